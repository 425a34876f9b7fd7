"""The log likelihood of GEV regressions at many stations, fused with its gradient.

Row i of a `point` is station i's: the coefficients of the location, those of the log scale, and
the shape. With probability `stray` a value comes from a Cauchy law instead of the GEV. That bounds
the pull of a faulty reading, and leaves no edge of the support for a sampler to fall off.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_bivbr.extremes.jit import Array, kernel, step
from bayes_bivbr.extremes.sums import dot, four_dots
from bayes_bivbr.extremes.vectormath import by_precision, exp, log, polynomial

STRAY_WIDTH = 3.0  # of the Cauchy law, in GEV scales
LEAST_SINGLE_STRAY = 1e-8
_LOG1P_RATIO = tuple((-1.0) ** n / (n + 1) for n in range(5, -1, -1))
_LOG1P_RATIO_SLOPE = tuple((-1.0) ** n * n / (n + 1) for n in range(6, 0, -1))


class Regression(NamedTuple):
    """Data of one component at n stations on t days. The designs are float32, to fit the cache."""

    values: Array  # (n, t), NaN where missing
    loc_design: Array  # (n, p, t) covariates of the location, after its intercept
    scale_design: Array  # (n, q, t) covariates of the log scale, after its intercept
    stray: float


def on_days(data: Regression, days: Array) -> Regression:
    """The data of some days."""
    values, loc, scale = (
        np.ascontiguousarray(a[..., days])
        for a in (data.values, data.loc_design, data.scale_design)
    )
    return Regression(values, loc, scale, data.stray)


@step
def _predict(coef: Array, design: Array, out: Array) -> None:
    intercept = coef[0]
    for day in range(out.size):
        out[day] = intercept
    count = len(design)
    for k in range(0, count - 2, 3):  # three at a time, for fewer passes over the days
        a, b, c = coef[k + 1], coef[k + 2], coef[k + 3]
        first, second, third = design[k], design[k + 1], design[k + 2]
        for day in range(out.size):
            out[day] += a * first[day] + b * second[day] + c * third[day]
    for k in range(count - count % 3, count):
        slope, covariate = coef[k + 1], design[k]
        for day in range(out.size):
            out[day] += slope * covariate[day]


# The next four steps are one formula, in the precision of their arrays. Short loops keep the
# processor's pipelines full.


@step
def _standardise(values: Array, loc: Array, log_scale: Array, z: Array, precision: Array) -> None:
    real = z.dtype.type
    for day in range(values.size):
        precision[day] = rate = exp(-log_scale[day])
        value = real(values[day])
        z[day] = (value - loc[day]) * rate if value == value else real(0)


@step
def _to_gumbel(z: Array, shape: float, gumbel: Array, by_value: Array, by_shape: Array) -> None:
    """log1p(shape z) / shape and its derivatives. Outside the support, `by_value` is 0."""
    real = z.dtype.type
    zero, one, radius = real(0), real(1), real(by_precision(shape, 0.1, 3e-3))
    for day in range(z.size):
        value = z[day]
        u = shape * value
        inside, small, per_u = u > real(-1 + 1e-12), abs(u) < radius, one / u
        inverse = one / (one + u) if inside else one
        ratio = polynomial(_LOG1P_RATIO, u) if small else -log(inverse) * per_u
        slope = polynomial(_LOG1P_RATIO_SLOPE, u) if small else (inverse - ratio) * per_u
        inside &= value * ratio > real(-6.4)  # below this the density underflows
        gumbel[day] = value * ratio if inside else zero
        by_value[day] = inverse if inside else zero
        by_shape[day] = value * value * slope


@step
def _gumbel_density(gumbel: Array, t: Array, density: Array) -> None:
    for day in range(gumbel.size):
        t[day] = exp(-gumbel[day])
    for day in range(gumbel.size):
        density[day] = t[day] * exp(-t[day])


@step
def _mix(
    z: Array, t: Array, shape: float, stray: float, density: Array, by_value: Array, by_shape: Array
) -> None:
    """Turn the Gumbel density and the transform's derivatives into the mixture's and its log's."""
    real = z.dtype.type
    one, kept, height = real(1), real(1 - stray), real(stray * STRAY_WIDTH / math.pi)
    for day in range(z.size):
        value, inverse, excess = z[day], by_value[day], t[day] - one
        gev, cauchy = kept * density[day] * inverse, one / (real(STRAY_WIDTH**2) + value * value)
        total = gev + height * cauchy
        share = gev / (total + real(1e-305))
        density[day] = total
        by_value[day] = (
            share * (excess - shape) * inverse - (one - share) * (value + value) * cauchy
        )
        by_shape[day] = share * (excess * by_shape[day] - value * inverse)


@step
def _station_terms(coef: Array, data: Regression, station: int, out: Array, work: Array) -> None:
    """Fill `out` (4, t): log density and its derivatives in location, log scale and shape."""
    density, by_loc, by_scale, by_shape = out[0], out[1], out[2], out[3]
    loc, log_scale, z, precision, gumbel, t = work[0], work[1], work[2], work[3], work[4], work[5]
    values, shape, real = data.values[station], coef[-1], out.dtype.type
    _predict(coef, data.loc_design[station], loc)
    _predict(coef[data.loc_design.shape[1] + 1 :], data.scale_design[station], log_scale)
    _standardise(values, loc, log_scale, z, precision)
    _to_gumbel(z, shape, gumbel, by_loc, by_shape)
    _gumbel_density(gumbel, t, density)
    _mix(z, t, shape, data.stray, density, by_loc, by_shape)
    for day in range(values.size):
        value = log(density[day]) - log_scale[day]
        value = value if density[day] > real(0) else real(-np.inf)
        density[day] = value if values[day] == values[day] else real(0)
    for day in range(values.size):
        present = real(1) if values[day] == values[day] else real(0)
        by_scale[day] = -present * (by_loc[day] * z[day] + real(1))
        by_loc[day] *= -present * precision[day]
        by_shape[day] *= present


@step
def _pull_back(terms: Array, ones: Array, design: Array, out: Array) -> None:
    out[0], count = dot(terms, ones, terms.size), len(design)
    for k in range(0, count - 3, 4):
        out[k + 1], out[k + 2], out[k + 3], out[k + 4] = four_dots(terms, design, k)
    for k in range(count - count % 4, count):
        out[k + 1] = dot(terms, design[k], terms.size)


@kernel
def log_likelihood(point: Array, data: Regression) -> tuple[Array, Array]:
    """Each station's log likelihood (n,) and its gradient (n, m).

    The days' terms have the precision of `point`, and their sums double. Single precision is twice
    as fast. It needs `stray` of at least LEAST_SINGLE_STRAY, to cover where the GEV underflows.
    """
    n, days = data.values.shape
    total, gradient, ones = np.empty(n), np.empty(point.shape), np.ones(days, point.dtype)
    terms, work = np.empty((4, days), point.dtype), np.empty((6, days), point.dtype)
    split = data.loc_design.shape[1] + 1
    for station in range(n):
        _station_terms(point[station], data, station, terms, work)
        total[station], gradient[station, -1] = dot(terms[0], ones, days), dot(terms[3], ones, days)
        _pull_back(terms[1], ones, data.loc_design[station], gradient[station])
        _pull_back(terms[2], ones, data.scale_design[station], gradient[station, split:])
    return total, gradient


@kernel
def pointwise(point: Array, data: Regression) -> Array:
    """The (n, 4, t) log densities and their derivatives in location, log scale and shape."""
    n, days = data.values.shape
    out, work = np.empty((n, 4, days)), np.empty((6, days))
    for station in range(n):
        _station_terms(point[station], data, station, out[station], work)
    return out


def information(point: Array, data: Regression, steps: Array) -> Array:
    """Each station's observed information (n, m, m), by central differences of the gradient.

    Negative curvature, which a station's few days can have away from their own mode, becomes 0.
    """
    steps, data = np.broadcast_to(steps, point.shape), data._replace(stray=max(data.stray, 1e-30))
    rows = [
        (
            log_likelihood(point - steps * unit, data)[1]
            - log_likelihood(point + steps * unit, data)[1]
        )
        / (2 * steps @ unit)[:, None]
        for unit in np.eye(point.shape[1])
    ]
    matrix = np.stack(rows, axis=1)
    values, axes = np.linalg.eigh((matrix + matrix.transpose(0, 2, 1)) / 2)
    return axes * np.maximum(values, 0)[:, None] @ axes.transpose(0, 2, 1)
