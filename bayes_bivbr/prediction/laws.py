"""The margins on the days of a prediction, at fitted and at new sites."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins import covariates
from bayes_bivbr.margins.covariates import Drivers
from bayes_bivbr.margins.tails import Shapes
from bayes_bivbr.prediction.plan import Plan
from bayes_bivbr.prediction.sites import in_chunks

# Times the scale at the posterior mean. After short training, an unsure slope of the log scale on
# an unusual day can multiply it tenfold, and a heavy tail then gives impossible members.
_MOST_SCALE = 3.0


@dataclass(frozen=True)
class Days:
    """Some days' drivers at one lead time, each as (time, all sites)."""

    times: Array
    lead: float
    fields: dict[str, Array]

    def at(self, plan: Plan, sites: Array) -> Drivers:
        """The drivers at some sites, and in the fitted network."""
        stations = len(plan.layout.labels)
        return Drivers(
            times=self.times,
            leads=np.full(len(self.times), self.lead),
            xy=plan.sites.xy[sites],
            own=plan.sites.own[sites],
            at_sites={name: values[:, sites] for name, values in self.fields.items()},
            at_stations={name: values[:, :stations] for name, values in self.fields.items()},
        )


@dataclass(frozen=True)
class Law:
    """One member's margins at a chunk of the sites that were asked for."""

    member: int  # its place among those asked for
    chunk: slice
    parameters: tuple[Array, Array, Shapes]  # location and scale (time, sites), and the shapes


def laws(
    plan: Plan, days: Days, name: str, sites: Array, members: Sequence[int] | None = None
) -> Iterator[Law]:
    """A component's margins for some members, or at the posterior mean.

    At a new site, a member draws the observations' coefficients and takes the forecast's mean ones.
    """
    layout, component = plan.layout, plan.layout.components[name]
    central = members is None or plan.draws[0] < 0
    draws = plan.centres[name] if central else plan.margins[name]
    needed = component.loc.names + component.scale.names
    for chunk in in_chunks(len(sites)):
        here = sites[chunk]
        table = covariates.build(layout.network, days.at(plan, here), fill=True, needed=needed)
        normalisation, fitted = (
            layout.normalisation(component, table),
            np.isin(here, component.stations),
        )
        new = plan.sites.unfitted(layout, component, here[~fitted]) if not fitted.all() else None

        own = component.stations.searchsorted(here[fitted])
        mean = np.full((len(here), len(component.terms)), np.nan)
        mean[fitted] = plan.centres[name].coefficients[0, own]
        if new is not None and draws.trend.size:
            mean[~fitted] = new.coefficients(plan.centres[name], 0, None)
        capped = component.own_tails and not central
        most_scale = _MOST_SCALE * normalisation.loc_and_scale(mean)[1] if capped else np.inf
        coefficients = mean.copy()
        for place, member in enumerate(members or [0]):
            draw = 0 if central else member
            coefficients[fitted] = draws.coefficients[draw, own]
            if new is not None and draws.trend.size and not central and name == "obs":
                coefficients[~fitted] = new.coefficients(draws, draw, (plan.seed, member))
            loc, scale = normalisation.loc_and_scale(coefficients)
            yield Law(place, chunk, (loc, np.minimum(scale, most_scale), draws.law(draw)))
