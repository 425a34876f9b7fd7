"""The fitted model as data, and what follows from its draws alone."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.periods import Beside, are_consecutive_days
from bayes_bivbr.data.units import is_speed
from bayes_bivbr.dependence.family import Distances
from bayes_bivbr.dependence.variogram import Variogram, extremal_coefficient, paper_names
from bayes_bivbr.errors import InputError, listing
from bayes_bivbr.margins.draws import MarginDraws, from_variables
from bayes_bivbr.margins.layout import Layout
from bayes_bivbr.rivals.baselines import Baselines
from bayes_bivbr.spec import Spec

_TABLE = np.append(0.0, np.geomspace(1e-3, 5e4, 500))  # km; theta is interpolated between these


@dataclass(frozen=True, repr=False, eq=False)
class FitRecord:
    """Everything that a fit file holds."""

    spec: Spec
    layout: Layout
    baselines: tuple[Baselines, ...]  # one for each lead time
    groups: Mapping[str, xr.Dataset]  # ArviZ's, and the package's own
    attrs: Mapping[str, str | int]

    @property
    def size(self) -> int:
        """The number of posterior draws."""
        return self.groups["posterior"].sizes["chain"] * self.groups["posterior"].sizes["draw"]

    @property
    def steps(self) -> Beside:
        """What the fit was trained on; None for parts of days, and for plain numbers as times."""
        trained = self.groups["constant_data"].get("training_time")
        if trained is None:  # format 1. A time of day would show in these labels.
            ends = (str(self.attrs[key]) for key in ("first_day", "last_day"))
            return "days" if all(len(end) == len("2011-04-30") for end in ends) else None
        if trained.dtype.kind != "M" or self.attrs.get("sub_daily") == "yes":
            return None
        return "days" if are_consecutive_days(trained.values) else "events"

    @property
    def lower_bound(self) -> float:
        """The least that a member can be."""
        if self.spec.margins.lower_bound is not None:
            return self.spec.margins.lower_bound
        units = self.layout.units
        return 0.0 if is_speed(units) or (not units and self.layout.non_negative) else -np.inf

    def at_lead(self, lead: float | None) -> "FitRecord":
        """The part of the model that serves a lead time; for None or NaN, the first."""
        leads, lead = self.layout.network.leads, None if lead is None or np.isnan(lead) else lead
        if lead is not None and len(leads) and lead not in leads:
            raise InputError(
                f"The fit has not seen the lead time {lead:g} h. It serves "
                f"{listing((f'{known:g}' for known in leads), 30)} h: choose one with "
                "--lead, or fit "
                "again."
            )
        if len(self.baselines) == 1:
            return self
        place = 0 if lead is None else list(leads).index(lead)
        groups = {
            name: group.isel(lead=place, drop=True, missing_dims="ignore")
            for name, group in self.groups.items()
        }
        if pairs := groups.get("extremal_coefficients"):
            groups["extremal_coefficients"] = pairs.isel(pair=pairs["pair_lead"] == leads[place])
        return replace(self, baselines=(self.baselines[place],), groups=groups)

    def routes(self) -> list[tuple["FitRecord", float]]:
        """The models that make the members, each with its share. Conditioning comes first."""
        share = self.layout.regression_share
        if self.layout.regression is None:
            return [(self, 1.0)]
        own = {"posterior": self.groups["regression"], "errors": self.groups["regression_errors"]}
        regression = replace(
            self,
            spec=self.spec.for_stacked_regression(),
            layout=self.layout.of_regression(),
            groups={**self.groups, **own},
        )
        return [(self, 1 - share), (regression, share)]

    def spaced(self, count: int) -> Array:
        """`count` draws spread evenly over the chains laid end to end."""
        return np.arange(count) * self.size // count

    def samples(self, draws: Array) -> xr.Dataset:
        """Those draws of the posterior, along the dimension `sample`."""
        chain, draw = np.divmod(draws, self.groups["posterior"].sizes["draw"])
        return self.groups["posterior"].isel(
            chain=xr.Variable("sample", chain), draw=xr.Variable("sample", draw)
        )

    def margins(self, draws: Array) -> dict[str, MarginDraws]:
        """Those draws of each component's margins."""
        samples = self.samples(draws)
        return {k: from_variables(samples, part) for k, part in self.layout.components.items()}

    def variograms(self, draws: Array) -> list[Variogram]:
        """Those draws of the variogram, at the first lead time."""
        family, posterior = self.spec.dependence.variogram, self.at_lead(None).groups["posterior"]
        flat = {name: posterior[name].values.ravel() for name in paper_names(family)}
        return [
            Variogram.from_paper(family, {name: values[draw] for name, values in flat.items()})
            for draw in draws
        ]

    def theta(self, lags: Array, count: int = 200) -> Array:
        """The extremal coefficient (draws, kinds, lags) at (l, 2) lags in km."""
        variograms = self.variograms(self.spaced(min(count, self.size)))
        if len(lags) <= len(_TABLE):
            return extremal_coefficient(np.array([v.gamma(lags) for v in variograms]))
        table = Distances(_TABLE)
        gamma = [
            [np.interp(v.distances(lags), _TABLE, row) for row in v.at(table)] for v in variograms
        ]
        return extremal_coefficient(np.array(gamma))

    def central_variogram(self) -> Variogram:
        """The draw whose extremal coefficients lie nearest their posterior mean.

        The mean of the parameters would leave the curved ridge that the posterior lies on.
        """
        network, angle = self.layout.network, np.arange(24) * 2.4
        length = np.append(np.geomspace(network.near / 2, 3 * network.far, 23), 0)
        theta = self.theta(length[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]), 100)
        best = ((theta - theta.mean(axis=0)) ** 2).sum(axis=(1, 2)).argmin()
        return self.variograms(self.spaced(len(theta))[[best]])[0]
