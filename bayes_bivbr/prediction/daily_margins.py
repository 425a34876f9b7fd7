"""A model's margins on the days of a prediction, at fitted and at new sites."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins import covariates
from bayes_bivbr.margins.draws import MarginDraws
from bayes_bivbr.margins.law import Law
from bayes_bivbr.margins.layout import Layout
from bayes_bivbr.prediction.days import Days
from bayes_bivbr.prediction.sites import Sites, in_chunks
from bayes_bivbr.record.model import Model

_DRAWS_FOR_THE_MEAN, _DRAWS_FOR_THE_SPREAD = 200, 32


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


@dataclass(frozen=True)
class DailyMargins:
    """Each component's margins: "obs", and perhaps "forecast"."""

    layout: Layout
    sites: Sites
    centres: dict[str, MarginDraws]  # the posterior mean
    draws: dict[str, MarginDraws]  # each member's; empty if all take the mean
    some_draws: dict[str, MarginDraws]  # the same for any members; empty likewise
    most_scale: float

    def of_members(
        self,
        days: Days,
        name: str,
        sites: Array,
        members: Sequence[int] | None,
        key: tuple[int, int] | None = None,
    ) -> Iterator[DailyLaw]:
        """A component's margins for some members, or for None at the posterior mean.

        A new site takes its mean coefficients. With a `key`, which is the seed and the number of
        the model's first member, each member draws its own.
        """
        layout, component, centre = self.layout, self.layout.components[name], self.centres[name]
        central = members is None or not self.draws
        draws = centre if central else self.draws[name]
        needed = component.loc.names + component.scale.names
        for chunk in in_chunks(len(sites)):
            here = sites[chunk]
            table = covariates.build(
                layout.network, days.at(self.sites, here), fill=True, needed=needed
            )
            normalisation = layout.normalisation(component, table)
            fitted = np.isin(here, component.stations)
            own, new = component.stations.searchsorted(here[fitted]), None
            coefficients = np.full((len(here), len(component.terms)), np.nan)
            coefficients[fitted] = centre.coefficients[0, own]
            if not fitted.all() and centre.trend.size:
                new = self.sites.unfitted(layout, component, here[~fitted])
                coefficients[~fitted] = new.coefficients(centre, 0, None)
            most_scale: Array | float = self.most_scale
            if np.isfinite(self.most_scale):
                most_scale = self.most_scale * normalisation.loc_and_scale(coefficients)[1]

            for place, member in enumerate(members or [0]):
                draw = 0 if central else member
                coefficients[fitted] = draws.coefficients[draw, own]
                if new is not None and key and not central:
                    coefficients[~fitted] = new.coefficients(draws, draw, (key[0], key[1] + member))
                loc, scale = normalisation.loc_and_scale(coefficients)
                scale = np.minimum(scale, most_scale)
                if days.correction and name == "obs":
                    offset, factor = (values[:, here] for values in days.correction)
                    loc, scale = offset + factor * loc, factor * scale
                yield DailyLaw(place, chunk, loc, scale, component.law(draws.shapes[draw]))

    def central(self, days: Days, name: str, sites: Array) -> DailyLaw:
        """A component's margins at the posterior mean, at all the sites at once."""
        parts = list(self.of_members(days, name, sites, None))
        loc, scale = np.concatenate([(part.loc, part.scale) for part in parts], axis=2)
        return DailyLaw(0, slice(None), loc, scale, parts[0].standard)

    def widening(self, days: Days, sites: Array) -> Array:
        """The members' variance (time, sites), over that of the observations' central law."""
        central = self.central(days, "obs", sites)
        if not self.some_draws:
            return np.ones(central.loc.shape)
        quantiles, total = central.standard.even_quantiles(), np.zeros(central.loc.shape)
        some = replace(self, draws=self.some_draws)
        for law in some.of_members(days, "obs", sites, range(_DRAWS_FOR_THE_SPREAD)):
            moved = (law.loc - central.loc[:, law.chunk]) / quantiles.std()
            total[:, law.chunk] += law.scale**2 + moved**2
        return total / (_DRAWS_FOR_THE_SPREAD * central.scale**2)

    def doubt(self, name: str) -> Array:
        """The variance of each site's location, in squared scales. It is 0 at a fitted station.

        A value whose margins are unknown is put on the Gumbel scale by their mean, and is trusted
        less by this much. Taken at face value, a site's own bias would pass for weather.
        """
        out, component = np.zeros(len(self.sites.xy)), self.layout.components[name]
        new = np.setdiff1d(np.arange(len(out)), component.stations)
        for chunk in in_chunks(len(new)) if self.centres[name].trend.size else ():
            unfitted = self.sites.unfitted(self.layout, component, new[chunk])
            out[new[chunk]] = unfitted.doubt(self.centres[name])
        return out


def daily_margins(model: Model, sites: Sites, draws: Array | None) -> DailyMargins:
    """For members with these posterior draws, or for None all with the posterior mean."""
    typical = model.margins(model.spaced(min(model.size, _DRAWS_FOR_THE_MEAN)))
    centres = {name: margins.mean() for name, margins in typical.items()}
    if draws is None:
        return DailyMargins(model.layout, sites, centres, {}, {}, model.most_scale)
    of_members, some = (model.margins(own) for own in (draws, model.spaced(_DRAWS_FOR_THE_SPREAD)))
    return DailyMargins(model.layout, sites, centres, of_members, some, model.most_scale)
