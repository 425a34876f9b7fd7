"""The forecaster's usual tools: climatology and three kinds of EMOS, each with a copula.

Local EMOS sees a station's own forecast, and neighbourhood EMOS also its neighbours'. Full EMOS
gets every covariate that the model gets, and is the rival to beat.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from bayes_bivbr._utils.parallel import in_order
from bayes_bivbr._utils.threads import cores
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.normalise import drivers, station_means
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.rows import next_in_run, row_leads
from bayes_bivbr.data.units import is_temperature
from bayes_bivbr.margins import covariates
from bayes_bivbr.margins.covariates import SEASON, Drivers, Table
from bayes_bivbr.margins.layout import Layout
from bayes_bivbr.margins.network import Network
from bayes_bivbr.margins.recipes import Recipe
from bayes_bivbr.record.rivals import Baselines
from bayes_bivbr.rivals import recent_errors
from bayes_bivbr.rivals.copula import fit_copula, scores_by_rank
from bayes_bivbr.rivals.emos import TUNED_POOLING, USUAL_POOLING, fit_emos

NEIGHBOURS = 8
PROBABILITIES = (np.arange(200) + 0.5) / 200
_LOCAL = Recipe(loc=("level", "m"), scale=("size", "spread"))
_NEIGHBOURHOOD = Recipe((*_LOCAL.loc, "neighbours_level", "neighbours_m"), _LOCAL.scale)


def predictors(data: xr.Dataset) -> dict[str, Array]:
    """The ensemble's mean and spread, and the mean forecast, as (time, station)."""
    fields = drivers(data)
    out = {"m": fields["m"]} if "m" in fields else {}
    if "forecast" in fields:
        out["level"] = fields["forecast"] - fields.get("member_spread", 0.0)
    if "member_spread" in fields:
        squares = (data["forecast"].values - out["level"][..., None]) ** 2
        out["spread"] = np.sqrt(
            np.nansum(squares, axis=2) / np.maximum(np.isfinite(squares).sum(axis=2), 1)
        )
    return out


def table_of(baselines: Baselines, given: Drivers, of_model: Table, site_values: Array) -> Table:
    """The baselines' own covariates, the model's, and those that describe the sites."""
    network = baselines.network
    table = covariates.build_table(network, given, fill=True)
    nearest = KDTree(network.xy).query(given.xy, min(NEIGHBOURS, len(network.xy) - 1) + 1)[1]
    nearest = np.where(given.own[:, None] >= 0, nearest[:, 1:], nearest[:, :-1])
    for name in {"level", "m"} & set(network.climate):
        anomaly = (given.at_stations[name] - network.climate[name])[:, nearest]
        mean = np.nansum(anomaly, axis=2) / np.maximum(np.isfinite(anomaly).sum(axis=2), 1)
        table[f"neighbours_{name}"] = mean + network.climate[name][nearest].mean(axis=1)
    if "level" in table:
        level = table["level"]
        table["size"] = np.log(np.maximum(level, 1e-9)) if baselines.positive else level
    sites = {f"site_{k}": table["one"] * site_values[:, k] for k in range(1, site_values.shape[1])}
    return of_model | table | sites


def _climate_quantiles(anomalies: Array) -> Array:
    """Each station's quantiles, drawn a little towards the pooled ones of the last row."""
    filled = np.where(np.isnan(anomalies).all(axis=0), 0.0, anomalies)  # a point may have none
    local = np.nanquantile(filled, PROBABILITIES, axis=0, method="hazen").T
    pooled = np.nanquantile(anomalies, PROBABILITIES)
    trust = (count := np.isfinite(anomalies).sum(axis=0)[:, None]) / (count + 20)
    return np.vstack([trust * local + (1 - trust) * pooled, pooled]).astype("f")


def _recipes(layout: Layout, table: Table, rival: Recipe) -> dict[str, Recipe]:
    found = {"climatology": Recipe(SEASON, SEASON)}
    if "level" in table:
        ours, sites = layout.components["obs"], tuple(n for n in table if n.startswith("site_"))
        loc = (*rival.loc, *ours.loc.names, *_NEIGHBOURHOOD.loc, *sites)
        scale = (*_LOCAL.scale, *rival.scale, *ours.scale.names, *sites)
        full = Recipe(loc, scale).without(lambda name: name.startswith("lead"))
        found |= {"local_emos": _LOCAL, "neighbourhood_emos": _NEIGHBOURHOOD, "full_emos": full}
    return found


class _OneLead(NamedTuple):
    baselines: Baselines
    tables: xr.Dataset
    residuals: Array  # (time, stations) of the fullest baseline
    errors: Array  # (time, stations, baselines)


def _fit_one_lead(layout: Layout, data: xr.Dataset, of_model: Table, rival: Recipe) -> _OneLead:
    obs, times, own = data["obs"].values, data["time"].values, np.arange(data.sizes["station"])
    fields = {k: v for k, v in predictors(data).items() if not np.isnan(v).all()}
    climate = {name: station_means(values) for name, values in fields.items()}
    network = Network(layout.network.xy, layout.network.near, layout.network.far, climate)
    positive = "level" in fields and bool(np.nanmin(fields["level"]) > 0)
    bare = Baselines(network, positive and not is_temperature(layout.units), {})
    given = Drivers(times, row_leads(data), network.xy, own, fields, fields)
    table = table_of(bare, given, of_model, layout.site_values)
    models, copulas, residuals, errors = {}, [], [], []
    for name, recipe in _recipes(layout, table, rival).items():
        usable = recipe.available(table, times, (*_NEIGHBOURHOOD.loc, *_NEIGHBOURHOOD.scale))
        poolings = TUNED_POOLING if name == "full_emos" else USUAL_POOLING
        model = fit_emos(obs, table, usable.loc, usable.scale, poolings)
        loc, scale = model.law(table, own)
        residuals.append((obs - loc) / scale)
        errors.append(recent_errors.bounded_errors(obs, loc, scale))
        decay, copula = fit_copula(residuals[-1], network)
        models[name] = replace(model, decay=decay)
        copulas.append(copula.astype(np.float32))
    tables = {
        "copula": (("baseline", "point", "other_point"), np.array(copulas)),
        "climate_quantile": (("point_or_pooled", "probability"), _climate_quantiles(residuals[0])),
    }
    labelled = xr.Dataset(tables, {"baseline": np.array(list(models), object)})
    return _OneLead(replace(bare, models=models), labelled, residuals[-1], np.stack(errors, axis=2))


def fit_baselines(
    rows: xr.Dataset, layout: Layout, of_model: Table, rival: Recipe, options: ReadOptions
) -> tuple[tuple[Baselines, ...], xr.Dataset]:
    """Fit each lead time's baselines. The Dataset holds their copulas and other tables."""
    leads = layout.network.leads
    at_leads = [rows["lead"].values == lead for lead in leads] if len(leads) > 1 else [slice(None)]
    tasks = (
        (rows.isel(time=chosen), {name: values[chosen] for name, values in of_model.items()}, rival)
        for chosen in at_leads
    )
    by_lead = list(in_order(_fit_one_lead, layout, tasks, cores()))
    fits = tuple(own.baselines for own in by_lead)
    tables = [own.tables for own in by_lead]
    scores = np.empty(rows["obs"].shape)
    errors = np.empty((*scores.shape, len(fits[0].models)))
    for chosen, own in zip(at_leads, by_lead, strict=True):
        scores[chosen] = scores_by_rank(own.residuals)
        errors[chosen] = own.errors
    for own_tables, tuned in zip(
        tables, recent_errors.tune(rows, errors, at_leads, options), strict=True
    ):
        own_tables["memory"] = "baseline", tuned.memory
        own_tables["memory_weight"] = "baseline", tuned.weight
    if len(leads) < 2:
        return fits, tables[0]
    correlations = [0.0]
    for earlier, later in (next_in_run(rows, *pair) for pair in pairwise(leads)):
        products = scores[earlier] * scores[later]
        correlations.append(np.nansum(products) / max(np.isfinite(products).sum(), 1))
    joined = xr.concat(tables, "lead").assign_coords(lead=leads)
    joined["copula_persistence"] = "lead", np.clip(correlations, -0.99, 0.99)
    return fits, joined
