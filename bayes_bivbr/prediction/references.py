"""The laws that an ensemble carries for `verify`: the model's margins and the baselines."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins import covariates
from bayes_bivbr.prediction.laws import Days, laws
from bayes_bivbr.prediction.plan import Lead, Plan
from bayes_bivbr.verification.baselines import Baselines, decay_correlation, predictors, table_of

MOST_SITES = 2000  # a larger ensemble is a map, and carries no references


@dataclass(frozen=True)
class References:
    """One lead time's baselines."""

    baselines: Baselines
    tables: xr.Dataset

    def daily(self, plan: Plan, days: Days, data: xr.Dataset) -> Array:
        """Location and scale (2, time, station, reference) on some days, which `data` hold."""
        output = plan.output
        found = [
            np.concatenate([law.parameters[:2] for law in laws(plan, days, name, output)], axis=2)
            for name in plan.layout.components
        ]
        available, absent = (
            predictors(data),
            np.full((len(days.times), data.sizes["station"]), np.nan),
        )
        needed = self.baselines.network.climate
        fields = {name: plan.sites.gather(available.get(name, absent)) for name in needed}
        table = table_of(
            self.baselines,
            Days(days.times, days.lead, fields).at(plan, output),
            covariates.build_table(plan.layout.network, days.at(plan, output), fill=True),
            plan.sites.design[output],
        )
        rows = plan.sites.own[output]
        found += [np.array(model.law(table, rows)) for model in self.baselines.models.values()]
        return np.stack(found, axis=3).astype(np.float32)

    def fixed(self, plan: Plan, lead: Lead) -> xr.Dataset:
        """The part that does not change from day to day."""
        own, xy, models = (
            plan.sites.own[plan.output],
            plan.sites.xy[plan.output],
            self.baselines.models,
        )
        if np.isin(own, plan.layout.components["obs"].stations).all():
            copula = self.tables["copula"].values[:, own[:, None], own]
        else:
            copula = np.array([decay_correlation(m.decay, xy) for m in models.values()], np.float32)
        shapes = [centre.law(0) for centre in plan.centres.values()] + [[np.nan] * 3] * len(models)
        names = ("reference_shape", "reference_lower_shape", "reference_upper_shape")
        variogram = lead.central.to_paper()
        out = xr.Dataset(
            {
                **{
                    name: ("reference", v)
                    for name, v in zip(names, np.array(shapes, float).T, strict=True)
                },
                "copula": (("baseline", "station", "other_station"), copula),
                "climate_quantile": (
                    ("station", "probability"),
                    self.tables["climate_quantile"].values[own],
                ),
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
