"""The log likelihood of GEV regressions at many stations, fused with its gradient.

Row i of a `point` is station i's: the coefficients of the location, those of the log scale, and
the shape. With probability `stray` a value comes from a Cauchy law instead of the GEV. That bounds
the pull of a faulty reading, and leaves no edge of the support for a sampler to fall off.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_bivbr.extremes.jit import Array, inline, kernel, step
from bayes_bivbr.extremes.vectormath import exp, log, polynomial

STRAY_WIDTH = 3.0  # of the Cauchy law, in GEV scales
_LOG1P_RATIO = tuple((-1.0) ** n / (n + 1) for n in range(5, -1, -1))
_LOG1P_RATIO_SLOPE = tuple((-1.0) ** n * n / (n + 1) for n in range(6, 0, -1))


class Regression(NamedTuple):
    """Data of one component at n stations on t days."""

    values: Array  # (n, t), NaN where missing
    loc_design: Array  # (n, p, t) covariates of the location, after its intercept
    scale_design: Array  # (n, q, t) covariates of the log scale, after its intercept
    stray: float


@inline
def _terms(z: float, shape: float, stray: float) -> tuple[float, float, float]:
    """Log density of a standardised value, and its derivatives in the value and the shape."""
    u = shape * z
    inside = u > -1 + 1e-12
    inverse = 1 / (1 + u) if inside else 1.0
    small, per_u = abs(u) < 3e-3, 1 / u
    ratio = polynomial(_LOG1P_RATIO, u) if small else -log(inverse) * per_u
    slope = polynomial(_LOG1P_RATIO_SLOPE, u) if small else (inverse - ratio) * per_u
    gumbel = z * ratio
    inside &= gumbel > -6.4  # below this the density underflows
    t = exp(-gumbel) if inside else 0.0
    gev = (1 - stray) * t * exp(-t) * inverse
    cauchy = 1 / (STRAY_WIDTH**2 + z * z)
    density = gev + stray * STRAY_WIDTH / math.pi * cauchy
    share = gev / density
    by_value = share * (t - 1 - shape) * inverse - (1 - share) * 2 * z * cauchy
    by_shape = share * ((t - 1) * z * z * slope - z * inverse)
    if density > 0:
        return log(density), by_value, by_shape
    return -np.inf, 0.0, 0.0


@step
def _predict(coef: Array, design: Array, out: Array) -> None:
    intercept = coef[0]
    for day in range(out.size):
        out[day] = intercept
    for k in range(len(design)):
        slope, covariate = coef[k + 1], design[k]
        for day in range(out.size):
            out[day] += slope * covariate[day]


@step
def _station_terms(coef: Array, data: Regression, station: int, out: Array) -> None:
    """Fill `out` (4, t): log density and its derivatives in location, log scale and shape."""
    density, by_loc, by_scale, by_shape = out[0], out[1], out[2], out[3]
    _predict(coef, data.loc_design[station], by_loc)
    _predict(coef[data.loc_design.shape[1] + 1 :], data.scale_design[station], by_scale)
    values, shape, stray = data.values[station], coef[-1], data.stray
    for day in range(values.size):
        present, log_scale = values[day] == values[day], by_scale[day]
        precision = exp(-log_scale)
        z = (values[day] - by_loc[day]) * precision if present else 0.0
        value, in_value, in_shape = _terms(z, shape, stray)
        density[day] = value - log_scale if present else 0.0
        by_loc[day] = -in_value * precision if present else 0.0
        by_scale[day] = -in_value * z - 1 if present else 0.0
        by_shape[day] = in_shape if present else 0.0


@step
def _sum(terms: Array) -> float:
    total = 0.0
    for day in range(terms.size):
        total += terms[day]
    return total


@step
def _pull_back(terms: Array, design: Array, out: Array) -> None:
    out[0] = _sum(terms)
    for k in range(len(design)):
        total, covariate = 0.0, design[k]
        for day in range(terms.size):
            total += terms[day] * covariate[day]
        out[k + 1] = total


@kernel
def log_likelihood(point: Array, data: Regression) -> tuple[Array, Array]:
    """Each station's log likelihood (n,) and its gradient (n, m)."""
    n, days = data.values.shape
    total, gradient = np.empty(n), np.empty(point.shape)
    terms, split = np.empty((4, days)), data.loc_design.shape[1] + 1
    for station in range(n):
        _station_terms(point[station], data, station, terms)
        total[station], gradient[station, -1] = _sum(terms[0]), _sum(terms[3])
        _pull_back(terms[1], data.loc_design[station], gradient[station])
        _pull_back(terms[2], data.scale_design[station], gradient[station, split:])
    return total, gradient


@kernel
def pointwise(point: Array, data: Regression) -> Array:
    """The (n, 4, t) log densities and their derivatives in location, log scale and shape."""
    n, days = data.values.shape
    out = np.empty((n, 4, days))
    for station in range(n):
        _station_terms(point[station], data, station, out[station])
    return out


def information(point: Array, data: Regression, steps: Array) -> Array:
    """Each station's observed information (n, m, m), by central differences of the gradient."""
    steps = np.broadcast_to(steps, point.shape)
    rows = [
        (
            log_likelihood(point - steps * unit, data)[1]
            - log_likelihood(point + steps * unit, data)[1]
        )
        / (2 * steps @ unit)[:, None]
        for unit in np.eye(point.shape[1])
    ]
    matrix = np.stack(rows, axis=1)
    return (matrix + matrix.transpose(0, 2, 1)) / 2
