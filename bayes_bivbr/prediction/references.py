"""The laws that an ensemble carries for `verify`: the GEV margins and the baselines."""

import numpy as np
import xarray as xr

from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.model import Model
from bayes_bivbr.prediction.members import Block
from bayes_bivbr.prediction.plan import Plan
from bayes_bivbr.verification.baselines import baseline_laws, decay_correlation, predictors

MOST_SITES = 2000  # a larger ensemble is a map, and carries no references


def daily_references(model: Model, plan: Plan, block: Block, data: xr.Dataset) -> dict[str, Array]:
    """Location and scale (time, station, reference) on a block's days, which `data` hold."""
    output, table, laws = plan.targets[plan.wanted], block.covariates(plan), []
    for name in plan.layout.components:
        laws.append(plan.layout.days(name, table, output).gev(plan.centres[name][output])[:2])
    available, absent = predictors(data), np.full((len(block.times), data.sizes["station"]), np.nan)
    fields = {
        name: plan.sites.gather(available.get(name, absent))
        for name in model.baselines.network.climate
    }
    sources = {name: values[:, : len(plan.layout.labels)] for name, values in fields.items()}
    fields = {name: values[:, output] for name, values in fields.items()}
    laws += baseline_laws(
        model.baselines, block.times, plan.sites.xy[output], plan.sites.own[output], fields, sources
    ).values()
    loc, scale = np.array(laws, np.float32).transpose(1, 2, 3, 0)
    return {"reference_loc": loc, "reference_scale": scale}


def fixed_references(model: Model, plan: Plan) -> xr.Dataset:
    """The part that does not change from day to day."""
    output, tables = plan.targets[plan.wanted], model.groups["baseline_tables"]
    own, xy, baselines = plan.sites.own[output], plan.sites.xy[output], model.baselines.models
    if np.isin(own, plan.layout.components["obs"].stations).all():
        copula = tables["copula"].values[:, own[:, None], own]
    else:
        copula = np.array([decay_correlation(b.decay, xy) for b in baselines.values()], np.float32)
    shapes = [centre[0, -1] for centre in plan.centres.values()] + [np.nan] * len(baselines)
    return xr.Dataset(
        {
            "reference_shape": ("reference", shapes),
            "copula": (("baseline", "station", "other_station"), copula),
            "climate_quantile": (
                ("station", "probability"),
                tables["climate_quantile"].values[own],
            ),
        },
        {
            "reference": np.array(
                [f"{name}_gev" for name in plan.centres] + list(baselines), object
            ),
            "baseline": np.array(list(baselines), object),
            "other_station": plan.sites.labels[output],
        },
        {"variogram": model.central_variogram()},
    )
