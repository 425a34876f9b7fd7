"""The margins on the days of a prediction, at fitted and at new sites."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins import covariates
from bayes_bivbr.margins.law import Law
from bayes_bivbr.prediction.days import Days
from bayes_bivbr.prediction.plan import SimulationPlan
from bayes_bivbr.prediction.sites import in_chunks

# A saved fit of format 2 has a log scale that never levels off. Its members' scales are at most so
# many times that at the posterior mean.
_MOST_SCALE = 3.0


@dataclass(frozen=True)
class DailyLaw:
    """One member's margins at a chunk of the sites that were asked for."""

    member: int  # its place among those asked for
    chunk: slice
    loc: Array  # (time, sites)
    scale: Array
    standard: Law

    def to_gumbel(self, values: Array) -> Array:
        """Transform (time, sites) values to the standard Gumbel scale."""
        return self.standard.to_gumbel(values, self.loc, self.scale)

    def from_gumbel(self, gumbel: Array) -> Array:
        """The inverse of `to_gumbel`."""
        return self.standard.from_gumbel(gumbel, self.loc, self.scale)


def laws(
    plan: SimulationPlan,
    days: Days,
    name: str,
    sites: Array,
    members: Sequence[int] | None,
    draw_new_sites: bool = False,
) -> Iterator[DailyLaw]:
    """A component's margins for some members, or at the posterior mean.

    A new site takes its mean coefficients. With `draw_new_sites`, each member draws its own.
    """
    layout, component, centre = plan.layout, plan.layout.components[name], plan.centres[name]
    central = members is None or plan.draws[0] < 0
    draws = centre if central else plan.margins[name]
    needed = component.loc.names + component.scale.names
    for chunk in in_chunks(len(sites)):
        here = sites[chunk]
        table = covariates.build(
            layout.network, days.at(plan.sites, here), fill=True, needed=needed
        )
        normalisation = layout.normalisation(component, table)
        fitted = np.isin(here, component.stations)
        own, new = component.stations.searchsorted(here[fitted]), None
        coefficients = np.full((len(here), len(component.terms)), np.nan)
        coefficients[fitted] = centre.coefficients[0, own]
        if not fitted.all() and centre.trend.size:
            new = plan.sites.unfitted(layout, component, here[~fitted])
            coefficients[~fitted] = new.coefficients(centre, 0, None)
        most_scale: Array | float = np.inf
        if component.form == "kinked" and not central:
            most_scale = _MOST_SCALE * normalisation.loc_and_scale(coefficients)[1]

        for place, member in enumerate(members or [0]):
            draw = 0 if central else member
            coefficients[fitted] = draws.coefficients[draw, own]
            if new is not None and draw_new_sites and not central:
                key = (plan.seed, plan.first_member + member)
                coefficients[~fitted] = new.coefficients(draws, draw, key)
            loc, scale = normalisation.loc_and_scale(coefficients)
            scale = np.minimum(scale, most_scale)
            if days.correction and name == "obs":
                offset, factor = (values[:, here] for values in days.correction)
                loc, scale = offset + factor * loc, factor * scale
            yield DailyLaw(place, chunk, loc, scale, component.law(draws.shapes[draw]))


def central_law(plan: SimulationPlan, days: Days, name: str, sites: Array) -> DailyLaw:
    """A component's margins at the posterior mean, at all the sites at once."""
    parts = list(laws(plan, days, name, sites, None))
    loc, scale = np.concatenate([(part.loc, part.scale) for part in parts], axis=2)
    return DailyLaw(0, slice(None), loc, scale, parts[0].standard)
