"""The laws that an ensemble carries for `verify`: the model's margins and the baselines."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins import covariates
from bayes_bivbr.margins.law import three_shapes
from bayes_bivbr.prediction.days import Days
from bayes_bivbr.prediction.laws import central_law
from bayes_bivbr.prediction.plan import Lead, SimulationPlan
from bayes_bivbr.rivals import kriging
from bayes_bivbr.rivals.baselines import Baselines, decay_correlation, table_of

MOST_SITES = 2000  # a larger ensemble is a map, and carries no references


@dataclass(frozen=True)
class References:
    """One lead time's baselines."""

    baselines: Baselines
    tables: xr.Dataset
    shifts: Array | None = None  # from a history: (the job's steps, all sites, baselines)

    def of_steps(self, steps: slice) -> "References":
        """For a block of the job's steps."""
        return self if self.shifts is None else replace(self, shifts=self.shifts[steps])

    def rival_laws(self, plan: SimulationPlan, days: Days, sites: Array) -> Array:
        """The baselines' location and scale, as (2, time, sites, baselines)."""
        table = table_of(
            self.baselines,
            days.at(plan.sites, sites, of_rivals=True),
            covariates.build_table(plan.layout.network, days.at(plan.sites, sites), fill=True),
            plan.sites.design[sites],
        )
        rows = plan.sites.own[sites]
        laws = np.stack(
            [record.law(table, rows) for record in self.baselines.models.values()], axis=3
        )
        if self.shifts is not None:
            laws[0] += self.shifts[:, sites]
        return laws

    def daily(self, plan: SimulationPlan, days: Days) -> Array:
        """Location and scale (2, time, station, reference) on some days."""
        margins = [central_law(plan, days, name, plan.output) for name in plan.layout.components]
        ours = np.stack([(law.loc, law.scale) for law in margins], axis=3)
        return np.concatenate([ours, self.rival_laws(plan, days, plan.output)], axis=3, dtype="f")

    def _copulas(self, plan: SimulationPlan, sites: Array) -> Array:
        own = plan.sites.own[sites]
        if np.isin(own, plan.layout.components["obs"].stations).all():
            return self.tables["copula"].values[:, own[:, None], own]
        models, xy = self.baselines.models.values(), plan.sites.xy[sites]
        return np.array([decay_correlation(record.decay, xy) for record in models], np.float32)

    def kriged(self, plan: SimulationPlan, days: Days) -> Array:
        """Mean and sd (2, time, station) of the last baseline's normal scores, given reports."""
        assert days.reports is not None
        reporters, sites = plan.reporters, np.union1d(plan.reporters, plan.output)
        loc, scale = self.rival_laws(plan, days, reporters)[..., -1]
        residuals = np.full((len(days.times), len(sites)), np.nan)
        residuals[:, sites.searchsorted(reporters)] = (days.reports - loc) / scale
        only_climate = len(self.baselines.models) == 1
        quantiles = self.tables["climate_quantile"].values[plan.sites.own[sites]]
        scores = kriging.normal_scores(residuals, quantiles if only_climate else None)
        found = kriging.krige(scores, self._copulas(plan, sites)[-1])
        return found[..., sites.searchsorted(plan.output)].astype(np.float32)

    def fixed(self, plan: SimulationPlan, lead: Lead) -> xr.Dataset:
        """The part that does not change from day to day."""
        models, variogram = self.baselines.models, lead.central.to_paper()
        shapes = [three_shapes(centre.shapes[0]) for centre in plan.centres.values()]
        body, lower, upper = np.transpose(shapes + [three_shapes(np.nan)] * len(models))
        quantiles = self.tables["climate_quantile"].values[plan.sites.own[plan.output]]
        out = xr.Dataset(
            {
                "reference_shape": (
                    "reference",
                    body,
                    {"form": plan.layout.components["obs"].form},
                ),
                "reference_lower_shape": ("reference", lower),
                "reference_upper_shape": ("reference", upper),
                "copula": (
                    ("baseline", "station", "other_station"),
                    self._copulas(plan, plan.output),
                ),
                "climate_quantile": (("station", "probability"), quantiles),
                "variogram": (
                    "parameter",
                    list(variogram.values()),
                    {"family": lead.central.family},
                ),
            },
            {
                "reference": np.array(
                    [f"{name}_gev" for name in plan.centres] + list(models), object
                ),
                "baseline": np.array(list(models), object),
                "other_station": plan.sites.labels[plan.output],
                "parameter": np.array(list(variogram), object),
            },
        )
        if len(plan.leads) > 1:
            out["copula_persistence"] = self.tables["copula_persistence"]
        return out
