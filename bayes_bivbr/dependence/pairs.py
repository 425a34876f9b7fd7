"""Estimated extremal coefficients of pairs of stations, the data of the dependence stage."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.above_a_level import coefficients_above, usable_level
from bayes_bivbr.dependence.madogram import extremal_coefficients, jackknife_error, replicates
from bayes_bivbr.dependence.variogram import KINDS
from bayes_bivbr.errors import InputError

MIN_COMMON_DAYS = 10


@dataclass(frozen=True)
class Pairs:
    """Extremal coefficients of p pairs of series, which share l lags."""

    stations: Array  # (p, 2) places in the network
    lags: Array  # (l, 2) in km
    cell: Array  # (p,) kind * l + lag
    estimate: Array  # (p,)
    error: Array  # (p,)
    common_days: Array  # (p,)
    replicates: Array  # (blocks, p) the estimates without each block of days
    above: float = 0.0  # the quantile above which the values counted


def choose_station_pairs(xy: Array, most: int) -> Array:
    """All pairs, or past `most`, each station's nearest neighbours and a fixed random choice."""
    n = len(xy)
    if n * (n - 1) // 2 <= most:
        return np.column_stack(np.triu_indices(n, 1))
    each = max(2, most // (2 * n))
    near = KDTree(xy).query(xy, each + 1)[1]
    partners = np.column_stack([near, np.random.default_rng(0).integers(n, size=(n, each))])
    pairs = np.sort(np.column_stack([np.repeat(np.arange(n), 2 * each + 1), partners.ravel()]))
    return np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)


def estimate_pairs(values: Array, xy: Array, blocks: Array, most: int, above: float = 0.0) -> Pairs:
    """Estimate the pairs of `values` (components, stations, days) that have enough common days.

    They are estimated from all values, or from those `above` a quantile.
    """
    components, n, days = values.shape
    stations = choose_station_pairs(xy, most)
    lags = np.vstack([xy[stations[:, 0]] - xy[stations[:, 1]], [0.0, 0.0]])
    lag, size = np.arange(len(stations)), len(lags)
    index, cell = stations, lag
    if components == 2:
        same = np.repeat(np.arange(n), 2).reshape(n, 2)
        to_forecast = np.array([0, n])
        crossed = np.vstack([stations, stations[:, ::-1], same]) + to_forecast
        index = np.vstack([stations, stations + n, crossed])
        cross = 2 * size + np.concatenate([lag, lag, np.full(n, size - 1)])
        cell = np.concatenate([lag, size + lag, cross])
    series = values.reshape(-1, days)
    present = (~np.isnan(series)).astype(np.float32)
    common_days = (present @ present.T)[index[:, 0], index[:, 1]]
    enough = common_days >= MIN_COMMON_DAYS
    index, cell, common_days = index[enough], cell[enough], common_days[enough]
    above = usable_level(above, float(np.median(common_days))) if enough.any() else 0.0
    if above:
        estimate, left_out = coefficients_above(series, index, blocks, above)
    else:
        estimate, left_out = extremal_coefficients(series, index), replicates(series, index, blocks)
    error = jackknife_error(left_out)
    usable = np.isfinite(estimate) & (error > 1e-9)
    # Stations in one grid cell have almost the same forecasts, and would outweigh all the rest.
    error = np.maximum(error, np.median(error[usable]) / 10 if usable.any() else 0)
    kinds = np.bincount(cell[usable] // size, minlength=2 * components - 1)
    if kinds.min() < 3:
        raise InputError(
            f"Too few pairs of distinct series share at least {MIN_COMMON_DAYS} days to estimate "
            "the dependence. Give more overlapping days, and check that no series copies another."
        )
    return Pairs(
        stations=index[usable] % n,
        lags=lags,
        cell=cell[usable],
        estimate=estimate[usable],
        error=error[usable],
        common_days=common_days[usable],
        replicates=left_out[:, usable],
        above=above,
    )


def as_group(pairs: Pairs) -> xr.Dataset:
    """The estimated extremal coefficients, as a fit keeps them."""
    kind, lag = np.divmod(pairs.cell, len(pairs.lags))
    columns = {
        "theta": pairs.estimate,
        "error": pairs.error,
        "kind": kind.astype(np.int8),
        "lag_x": pairs.lags[lag, 0],
        "lag_y": pairs.lags[lag, 1],
        "first": pairs.stations[:, 0].astype(np.int32),
        "second": pairs.stations[:, 1].astype(np.int32),
    }
    attrs = {"kinds": " ".join(KINDS), "blocks": len(pairs.replicates), "above": pairs.above}
    return xr.Dataset({name: ("pair", values) for name, values in columns.items()}, attrs=attrs)
