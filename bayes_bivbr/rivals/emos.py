"""EMOS: a logistic law for each station, fitted by minimum CRPS.

Each station is drawn towards the fit that pools all stations, by some days' worth of weight. A new
site gets the pooled fit.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import expit

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.rows import held_out_folds
from bayes_bivbr.margins.covariates import HALF_SEASON, SEASON
from bayes_bivbr.margins.design import fit_design
from bayes_bivbr.record.rivals import Emos

USUAL_POOLING = (10.0,)  # days
TUNED_POOLING = (30.0, 150.0, 750.0)
_MOST_POOLED_CASES = 60_000


def _standard_errors(coef: Array, y: Array, x: Array, z: Array) -> tuple[Array, Array]:
    split = x.shape[2]
    scale = np.exp((z @ coef[:, split:, None])[..., 0])
    return (y - (x @ coef[:, :split, None])[..., 0]) / scale, scale


def minimum_crps(y: Array, x: Array, z: Array, start: Array, prior_days: Array) -> Array:
    """Fisher scoring for y (n, t) with designs (n, t, p), (n, t, q), penalised about `start`."""
    present, split = np.isfinite(y), x.shape[2]
    x, z = (np.where(present[..., None], design, 0.0) for design in (x, z))
    y, coef, typical = np.nan_to_num(y), np.tile(start, (len(y), 1)), np.exp(start[split])
    penalty = prior_days * np.repeat([1 / (3 * typical), 0.43 * typical], [split, z.shape[2]])
    inverses = {}
    for step in range(60):
        error, scale = _standard_errors(coef, y, x, z)
        by_scale = scale * (2 * np.logaddexp(0, -error) - 1 + 2 * error * expit(-error))
        blocks: dict[str, tuple[Array, slice, Array, Array, Array | float]] = {
            "loc": (x, slice(0, split), 1 - 2 * expit(error), 1 / (3 * scale), typical),
            "scale": (z, slice(split, None), by_scale, 0.43 * scale, 0.3),
        }
        largest = 0.0
        for name, (design, part, slope, curvature, reach) in blocks.items():
            if step % 4 == 0:  # the curvature changes slowly, and costs the most
                hessian = (design * curvature[..., None]).transpose(0, 2, 1) @ design
                inverses[name] = np.linalg.inv(hessian + np.diag(penalty[part]))
            gradient = (slope[:, None] @ design)[:, 0] + penalty[part] * (coef - start)[:, part]
            move = (inverses[name] @ gradient[..., None])[..., 0] / reach
            size = np.abs(move).max(axis=1, keepdims=True)
            coef[:, part] -= 0.7 * reach * move / np.maximum(size, 1)
            largest = max(largest, size.max())
        if largest < 5e-4:
            break
    return coef


def _pooled(y: Array, x: Array, z: Array) -> Array:
    """The fit of all (cases,) together."""
    y, x, z = (values[:: -(-len(y) // _MOST_POOLED_CASES)] for values in (y, x, z))
    slopes = np.linalg.solve(x.T @ x + 1e-6 * np.eye(x.shape[1]), x.T @ y)
    width = np.abs(y - x @ slopes).mean() / 1.4 + 1e-9
    start = np.concatenate([slopes, [np.log(width)], np.zeros(z.shape[1] - 1)])
    return minimum_crps(y[None], x[None], z[None], start, np.full(len(start), 0.01))[0]


def fit_emos(
    obs: Array,
    table: Mapping[str, Array],
    loc_names: Sequence[str],
    scale_names: Sequence[str],
    poolings: Sequence[float] = USUAL_POOLING,
) -> Emos:
    """Fit (time, stations) observations. Among several `poolings`, held-out days choose."""
    loc_names, scale_names = (list(dict.fromkeys(names)) for names in (loc_names, scale_names))
    rows = np.isfinite(sum((table[name] for name in (*loc_names, *scale_names)), obs))
    loc = fit_design(table, loc_names, rows, clipped=(*SEASON, *HALF_SEASON))
    scale = fit_design(table, scale_names, rows, clipped=scale_names)
    y = np.where(rows, obs, np.nan).T
    x, z = (np.ascontiguousarray(d(table, obs.shape).transpose(1, 0, 2)) for d in (loc, scale))
    pooled = _pooled(y[rows.T], x[rows.T], z[rows.T])

    def local(days: Array | slice, pooling: float) -> Array:
        counts = [1, x.shape[2] - 1, 1, z.shape[2] - 1]
        weights = np.repeat([1.0, pooling, USUAL_POOLING[0], pooling], counts)
        return minimum_crps(y[:, days], x[:, days], z[:, days], pooled, weights)

    def held_out_crps(pooling: float) -> float:
        held = held_out_folds(np.arange(len(obs)))[0]
        error, width = _standard_errors(local(~held, pooling), y[:, held], x[:, held], z[:, held])
        return float(np.nansum(width * (np.abs(error) + 2 * np.log1p(np.exp(-np.abs(error))) - 1)))

    best = min(poolings, key=held_out_crps) if len(poolings) > 1 else poolings[0]
    return Emos(loc, scale, np.vstack([local(slice(None), best), pooled]), np.zeros(3))
