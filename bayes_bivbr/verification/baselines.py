"""The forecaster's usual tools: climatology, and local and neighbourhood EMOS, with copulas.

EMOS is a logistic law for each station, fitted by minimum CRPS. Each station is drawn towards the
fit that pools all stations, by a few days' worth of weight, and a new site gets the pooled fit.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import expit, ndtri

from bayes_bivbr.data import covariates
from bayes_bivbr.data.covariates import Design, Network
from bayes_bivbr.data.normalise import drivers, station_means
from bayes_bivbr.extremes.jit import Array

NEIGHBOURS = 8
PROBABILITIES = (np.arange(200) + 0.5) / 200
_PRIOR_DAYS = (1.0, 10.0, 10.0)  # on the location's intercept, its slopes, and the log scale


@dataclass(frozen=True)
class Emos:
    """One regression for each station, and in the last row the pooled one."""

    loc: Design
    scale: Design
    coef: Array  # (n + 1, p + q + 2)
    decay: Array  # the copula's correlation at short range, and its range in km

    def law(self, table: Mapping[str, Array], rows: Array) -> tuple[Array, Array]:
        """Location and scale (time, sites)."""
        x, z = (_with_intercept(design, table) for design in (self.loc, self.scale))
        coef = self.coef[rows]
        return (x * coef[:, : x.shape[2]]).sum(axis=2), np.exp(
            (z * coef[:, x.shape[2] :]).sum(axis=2)
        )


@dataclass(frozen=True)
class Baselines:
    """The fitted baselines of a network."""

    network: Network
    positive: bool  # whether forecasts are, so that the log scale can follow their log
    models: Mapping[str, Emos]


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


def _table(
    network: Network,
    positive: bool,
    times: Array,
    xy: Array,
    own: Array,
    fields: Mapping[str, Array],
    sources: Mapping[str, Array],
) -> dict[str, Array]:
    table = covariates.build(network, times, xy, own, fields, sources, fill=True)
    count = min(NEIGHBOURS, len(network.xy) - 1)
    nearest = KDTree(network.xy).query(xy, count + 1)[1]
    nearest = np.where(own[:, None] >= 0, nearest[:, 1:], nearest[:, :-1])
    for name in {"level", "m"} & set(network.climate):
        anomaly = (sources[name] - network.climate[name])[:, nearest]
        mean = np.nansum(anomaly, axis=2) / np.maximum(np.isfinite(anomaly).sum(axis=2), 1)
        table[f"neighbours_{name}"] = mean + network.climate[name][nearest].mean(axis=1)
    if "level" in table:
        table["size"] = np.log(np.maximum(table["level"], 1e-9)) if positive else table["level"]
    return table


def _with_intercept(design: Design, table: Mapping[str, Array]) -> Array:
    return np.concatenate([table["one"][..., None], design(table, table["one"].shape)], axis=2)


def _minimum_crps(y: Array, x: Array, z: Array, start: Array, prior_days: Array) -> Array:
    """Fisher scoring for y (n, t) with designs (n, t, p), (n, t, q), penalised about `start`."""
    present, p = np.isfinite(y), x.shape[2]
    x, z, y = (
        np.nan_to_num(x) * present[..., None],
        np.nan_to_num(z) * present[..., None],
        np.nan_to_num(y),
    )
    coef, typical = np.tile(start, (len(y), 1)), np.exp(start[p])
    penalty = prior_days * np.repeat([1 / (3 * typical), 0.43 * typical], [p, z.shape[2]])
    for _ in range(60):
        scale = np.exp((z @ coef[:, p:, None])[..., 0])
        error = (y - (x @ coef[:, :p, None])[..., 0]) / scale
        by_scale = scale * (2 * np.logaddexp(0, -error) - 1 + 2 * error * expit(-error))
        blocks = (
            (x, slice(0, p), 1 - 2 * expit(error), 1 / (3 * scale), typical),
            (z, slice(p, None), by_scale, 0.43 * scale, 0.3),
        )
        largest = 0.0
        for design, part, slope, curvature, reach in blocks:
            gradient = (slope[:, None] @ design)[:, 0] + penalty[part] * (coef - start)[:, part]
            hessian = (design * curvature[..., None]).transpose(0, 2, 1) @ design + np.diag(
                penalty[part]
            )
            move = np.linalg.solve(hessian, gradient[..., None])[..., 0] / reach
            coef[:, part] -= (
                0.7 * reach * move / np.maximum(np.abs(move).max(axis=1, keepdims=True), 1)
            )
            largest = max(largest, np.abs(move).max())
        if largest < 1e-4:
            break
    return coef


def _fit_emos(
    obs: Array, table: Mapping[str, Array], loc_names: list[str], scale_names: list[str]
) -> Emos:
    rows = np.isfinite(obs)
    loc = covariates.fit_design(table, [n for n in loc_names if n in table], rows, bounded=False)
    scale = covariates.fit_design(table, [n for n in scale_names if n in table], rows, bounded=True)
    x, z = _with_intercept(loc, table), _with_intercept(scale, table)
    slopes = np.linalg.lstsq(x[rows], obs[rows])[0]
    width = np.abs(obs[rows] - x[rows] @ slopes).mean() / 1.4 + 1e-9
    start = np.concatenate([slopes, [np.log(width)], np.zeros(z.shape[2] - 1)])
    days = np.repeat(_PRIOR_DAYS, [1, x.shape[2] - 1, z.shape[2]])
    pooled = _minimum_crps(obs[rows][None], x[rows][None], z[rows][None], start, 1e-3 * days)
    local = _minimum_crps(obs.T, x.transpose(1, 0, 2), z.transpose(1, 0, 2), pooled[0], days)
    return Emos(loc, scale, np.vstack([local, pooled]), np.zeros(2))


def decay_correlation(decay: Array, xy: Array) -> Array:
    """The correlation matrix that falls exponentially with distance."""
    matrix = decay[0] * np.exp(-cdist(xy, xy) / decay[1])
    np.fill_diagonal(matrix, 1.0)
    return matrix


def _copula(residual: Array, network: Network) -> tuple[Array, Array]:
    """A decay with distance, and the normal scores' correlations shrunk towards it."""
    from scipy import optimize  # slow to import, and prediction does without

    present = np.isfinite(residual)
    rank = np.argsort(np.argsort(residual, axis=0), axis=0)
    scores = np.where(
        present, ndtri(np.minimum((rank + 0.5) / np.maximum(present.sum(axis=0), 1), 1 - 1e-9)), 0.0
    )
    common = present.T.astype(float) @ present
    observed, upper = scores.T @ scores / np.maximum(common, 1), np.triu_indices(len(common), 1)
    distance, weight = cdist(network.xy, network.xy)[upper], np.sqrt(common[upper])
    found = optimize.least_squares(
        lambda d: weight * (d[0] * np.exp(-distance / (d[1] * network.far)) - observed[upper]),
        [0.5, 1.0],
        bounds=([0, 1e-3], [0.999, 1e3]),
    )
    decay = found.x * [1, network.far]
    trust = common / (common + len(common))
    values, axes = np.linalg.eigh(
        trust * observed + (1 - trust) * decay_correlation(decay, network.xy)
    )
    matrix = axes * np.maximum(values, 1e-3) @ axes.T
    return decay, matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


def fit_baselines(data: xr.Dataset, network: Network) -> tuple[Baselines, xr.Dataset]:
    """Fit at the network's stations. The Dataset holds the copulas and climatological quantiles."""
    obs, times = data["obs"].values, data["time"].values
    fields = {k: v for k, v in predictors(data).items() if not np.isnan(v).all()}
    network = Network(
        network.xy, network.near, network.far, {k: station_means(v) for k, v in fields.items()}
    )
    positive = "level" in fields and bool(np.nanmin(fields["level"]) > 0)
    own = np.arange(obs.shape[1])
    table = _table(network, positive, times, network.xy, own, fields, fields)
    season = list(covariates.SEASON) if covariates.has_seasons(times) else []
    recipes = {"climatology": (season, season)}
    if "level" in fields:
        obs = np.where(np.isfinite([table[name] for name in fields]).all(axis=0), obs, np.nan)
        recipes["local_emos"] = (["level", "m"], ["size", "spread"])
        recipes["neighbourhood_emos"] = (
            ["level", "m", "neighbours_level", "neighbours_m"],
            ["size", "spread"],
        )
    models, copulas, residuals = {}, [], {}
    for name, (loc_names, scale_names) in recipes.items():
        model = _fit_emos(obs, table, loc_names, scale_names)
        loc, scale = model.law(table, own)
        residuals[name] = (obs - loc) / scale
        decay, copula = _copula(residuals[name], network)
        models[name] = Emos(model.loc, model.scale, model.coef, decay)
        copulas.append(copula.astype(np.float32))
    anomalies = residuals["climatology"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # points with no observations
        local = np.nanquantile(anomalies, PROBABILITIES, axis=0, method="hazen").T
    pooled = np.nanquantile(anomalies, PROBABILITIES)
    trust = (count := np.isfinite(anomalies).sum(axis=0)[:, None]) / (count + 20)
    quantiles = np.vstack([trust * np.nan_to_num(local) + (1 - trust) * pooled, pooled])
    tables = {
        "copula": (("baseline", "point", "other_point"), np.array(copulas)),
        "climate_quantile": (("point_or_pooled", "probability"), quantiles.astype(np.float32)),
    }
    return Baselines(network, positive, models), xr.Dataset(
        tables, {"baseline": np.array(list(models), object)}
    )


def baseline_laws(
    baselines: Baselines,
    times: Array,
    xy: Array,
    own: Array,
    fields: Mapping[str, Array],
    sources: Mapping[str, Array],
) -> dict[str, tuple[Array, Array]]:
    """Each baseline's location and scale (time, sites); `own` is -1 at a new site."""
    table = _table(baselines.network, baselines.positive, times, xy, own, fields, sources)
    return {name: model.law(table, own) for name, model in baselines.models.items()}
