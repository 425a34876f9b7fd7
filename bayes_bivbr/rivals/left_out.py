"""Giving the rival of left-out stations all that the model got, and adding its members."""

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import projection, terrain
from bayes_bivbr.margins.recipes import REGRESSIONS, Recipe
from bayes_bivbr.margins.site_covariates import site_values
from bayes_bivbr.record.fit_record import FitRecord
from bayes_bivbr.rivals.regression_kriging import Study, regression_kriging

NAME = "regression_kriging"


def _recipe(record: FitRecord) -> Recipe:
    """The usual covariates, and every one that a model's location follows."""
    ours = (name for model in record.models for name in model.layout.components["obs"].loc.names)
    names = dict.fromkeys([*REGRESSIONS["neighbourhood"].loc, *ours])
    return Recipe(tuple(names), ()).without(lambda name: name.startswith("lead"))


def _study(record: FitRecord, train: xr.Dataset, test: xr.Dataset, new: Array) -> Study:
    layout = record.layout
    sites = terrain.with_terrain(test.sel(station=new), layout.terrain)
    of_new = site_values(sites, layout.site_design, layout.site_values)[0]
    return Study(
        train=train.sel(station=list(layout.labels)),
        test=test.sel(station=[*layout.labels, *new]),
        network=layout.network,
        xy=np.vstack([layout.network.xy, projection.project(sites, layout.projection)]),
        site_values=np.vstack([layout.site_values, of_new]),
        recipe=_recipe(record),
        extra=tuple(set(record.spec.margins.covariates) & set(layout.network.climate)),
        starts_at_zero=record.model.lower_bound == 0,
    )


def with_regression_kriging(
    ensemble: xr.Dataset, record: FitRecord, train: xr.Dataset, test: xr.Dataset
) -> xr.Dataset:
    """An ensemble at stations that the fit lacks, with the rival's members beside its own.

    The observations in `test` are the reports. Each lead time gets a rival of its own.
    """
    rng, members = np.random.default_rng(0), ensemble["ensemble"]
    new, count = ensemble["station"].values, ensemble.sizes["member"]

    def on_days(times: Array, **lead: float) -> Array:
        study = _study(record, train.sel(lead), test.sel(lead).reindex(time=times), new)
        return regression_kriging(study, count, rng)

    if "lead" not in members.dims:
        return ensemble.assign({NAME: members.copy(data=on_days(ensemble["time"].values))})
    leads = ensemble["lead"].values
    by_lead = [on_days(ensemble["time"].sel(lead=lead).values, lead=lead) for lead in leads]
    return ensemble.assign({NAME: members.copy(data=np.stack(by_lead, axis=1))})
