"""The log likelihood of the margins' regressions at many stations, fused with its gradient.

A *case* is one station on one day. Row i of `coefficients` holds station i's coefficients of the
location and then those of the log scale. `shapes` is as `law.all_shapes` gives it.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import carray

from bayes_bivbr._kernels.jit import inline, kernel, part, step
from bayes_bivbr._kernels.packing import matrix, pack, single_matrix, vector
from bayes_bivbr._kernels.sums import dot, four_dots
from bayes_bivbr._kernels.vectormath import exp, log
from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins.density import (
    BY_BODY,
    BY_LOWER,
    BY_UPPER,
    BY_Z,
    LOG_DENSITY,
    ROWS,
    Z,
    of_gev,
    of_table,
    tabulate,
)
from bayes_bivbr.margins.law import Form, log_scale_effect
from bayes_bivbr.margins.skew import MEAN, MIDDLE, WIDTH

_LEAST_SINGLE_STRAY = 1e-8  # it must cover where the GEV's density underflows in single precision

# The rows of one station's work array that follow those of `density.py`.
_LOG_SCALE, _PRECISION, _EFFECT_SLOPE, _BY_LOC, _BY_LOG_SCALE, _BY_EFFECT = range(ROWS, ROWS + 6)
_LEVEL, _LEVEL_SLOPE, _STANDARD, _HYPERBOLA, _BY_SKEW, _ROWS = range(ROWS + 6, ROWS + 12)

_BY_SHAPES = (BY_BODY, BY_LOWER, BY_UPPER, _BY_SKEW)
SHAPES = len(_BY_SHAPES)


class Regression(NamedTuple):
    """The cases of one component, station by station.

    location = loc_offset + loc_design . coefficients. So is the log scale, except that the part of
    its slopes levels off.
    """

    values: Array  # (cases,)
    starts: Array  # (stations + 1,) each station's first case, and the number of cases
    loc_offset: Array  # (cases,)
    log_scale_offset: Array  # (cases,)
    loc_design: Array  # (terms, cases) in single precision, to fit the processor's cache
    scale_design: Array  # (terms, cases)
    stray: float  # the probability of a faulty value
    form: Form


def precision(data: Regression) -> type:
    """The precision of the cases' terms.

    Single precision is twice as fast, and its error of about 0.001 in the total is nothing to a
    sampler.
    """
    return np.float32 if data.stray >= _LEAST_SINGLE_STRAY else np.float64


def station_of_cases(data: Regression) -> Array:
    """Each case's station."""
    return np.repeat(np.arange(len(data.starts) - 1), np.diff(data.starts))


def some_cases(data: Regression, chosen: Array) -> Regression:
    """The cases where `chosen` is true. Every station stays, if need be with no cases."""
    return Regression(
        values=data.values[chosen],
        starts=np.append(0, np.cumsum(chosen))[data.starts],
        loc_offset=data.loc_offset[chosen],
        log_scale_offset=data.log_scale_offset[chosen],
        loc_design=np.compress(chosen, data.loc_design, axis=1),
        scale_design=np.compress(chosen, data.scale_design, axis=1),
        stray=data.stray,
        form=data.form,
    )


def loc_and_scale(coefficients: Array, data: Regression) -> tuple[Array, Array]:
    """Each case's location and scale."""
    loc, log_scale = data.loc_offset.copy(), data.log_scale_offset.copy()
    split = len(data.loc_design)
    for station, row in enumerate(coefficients):
        cases = slice(data.starts[station], data.starts[station + 1])
        loc[cases] += row[:split] @ data.loc_design[:, cases]
        linear = row[split + 1 :] @ data.scale_design[1:, cases]
        log_scale[cases] += row[split] + log_scale_effect(linear, data.form.reach)
    return loc, np.exp(log_scale)


@step
def _predict(coefficients: Array, design: Array, first: int, out: Array) -> None:
    count, last = len(design), first + out.size
    for case in range(out.size):
        out[case] = 0
    for k in range(0, count - 2, 3):  # three at a time, for fewer passes over the cases
        a, b, c = coefficients[k], coefficients[k + 1], coefficients[k + 2]
        one = design[k][first:last]
        two = design[k + 1][first:last]
        three = design[k + 2][first:last]
        for case in range(out.size):
            out[case] += a * one[case] + b * two[case] + c * three[case]
    for k in range(count - count % 3, count):
        slope, covariate = coefficients[k], design[k][first:last]
        for case in range(out.size):
            out[case] += slope * covariate[case]


@step
def _find_levels(data: Regression, first: int, size: int, work: Array) -> None:
    """From the location's linear predictor to `skew.level`, and that level's derivative."""
    real, loc_offset = work.dtype.type, data.loc_offset[first : first + size]
    one, centre, per_unit = real(1), data.form.centre, real(1 / data.form.unit)
    linear, level, level_slope = work[Z], work[_LEVEL], work[_LEVEL_SLOPE]
    for case in range(size):
        distance = (real(loc_offset[case] - centre) + linear[case]) * per_unit
        damping = one / np.sqrt(one + distance * distance)
        level[case] = distance * damping
        level_slope[case] = damping * damping * damping * per_unit


@step
def _remove_skew(slope: float, size: int, work: Array) -> None:
    """From z to the residual w, which takes its row, as in `skew.removed`."""
    real = work.dtype.type
    one, middle, mean, width = real(1), real(MIDDLE), real(MEAN), real(WIDTH)
    z, level, standard, hyperbola = work[Z], work[_LEVEL], work[_STANDARD], work[_HYPERBOLA]
    for case in range(size):
        standard[case] = z[case]
    for case in range(size):
        skew = real(slope) * level[case]
        shifted, room = z[case] - middle + skew * mean, one - skew * skew
        root, per_room = np.sqrt(shifted * shifted + width * width * room), one / room
        hyperbola[case] = (root - skew * shifted) * per_room
        z[case] = middle + (shifted - skew * root) * per_room


@step
def _restore_skew(slope: float, size: int, work: Array) -> None:
    """From the density of w back to that of z, with its derivatives in z and in the skew."""
    real = work.dtype.type
    one, middle, mean, width = real(1), real(MIDDLE), real(MEAN), real(WIDTH)
    z, level, standard, hyperbola = work[Z], work[_LEVEL], work[_STANDARD], work[_HYPERBOLA]
    density, by_z, by_skew = work[LOG_DENSITY], work[BY_Z], work[_BY_SKEW]
    for case in range(size):
        skew, per_hyperbola = real(slope) * level[case], one / hyperbola[case]
        bend_slope = (z[case] - middle) * per_hyperbola
        bend_curvature = width * width * per_hyperbola * per_hyperbola * per_hyperbola
        w_by_z = one / (one + skew * bend_slope)
        by_w = by_z[case] - skew * bend_curvature * w_by_z
        by_z[case] = by_w * w_by_z
        by_skew[case] = -w_by_z * (by_w * (hyperbola[case] - mean) + bend_slope)
        z[case] = w_by_z
    for case in range(size):
        density[case] += log(z[case])
    for case in range(size):
        z[case] = standard[case]


@step
def _through_the_level(slope: float, size: int, work: Array) -> None:
    """Pass the derivative in each case's skew on to its location, and to the skew's slope."""
    by_loc, by_skew = work[_BY_LOC], work[_BY_SKEW]
    level, level_slope = work[_LEVEL], work[_LEVEL_SLOPE]
    for case in range(size):
        by_loc[case] += by_skew[case] * work.dtype.type(slope) * level_slope[case]
    for case in range(size):
        by_skew[case] *= level[case]


@step
def _standardise(intercept: float, data: Regression, first: int, size: int, work: Array) -> None:
    """From the linear predictors to the log scale and z, as in `law.log_scale_effect`."""
    real, cases = work.dtype.type, slice(first, first + size)
    one, per_reach = real(1), real(1 / data.form.reach)
    values, loc_offset = data.values[cases], data.loc_offset[cases]
    scale_offset, log_scale = data.log_scale_offset[cases], work[_LOG_SCALE]
    z, precision, effect_slope = work[Z], work[_PRECISION], work[_EFFECT_SLOPE]
    for case in range(size):
        linear = log_scale[case]
        damping = one / np.sqrt(one + (linear * per_reach) * (linear * per_reach))
        log_scale[case] = real(scale_offset[case]) + real(intercept) + linear * damping
        effect_slope[case] = damping * damping * damping
    for case in range(size):
        precision[case] = exp(-log_scale[case])
    for case in range(size):
        z[case] = (real(values[case] - loc_offset[case]) - z[case]) * precision[case]


@step
def _chain_rule(size: int, work: Array) -> None:
    """From the density of z to that of the value, and its derivatives in the predictors."""
    one = work.dtype.type(1)
    density, by_z, z = work[LOG_DENSITY], work[BY_Z], work[Z]
    log_scale, precision, effect_slope = work[_LOG_SCALE], work[_PRECISION], work[_EFFECT_SLOPE]
    by_loc, by_log_scale, by_effect = work[_BY_LOC], work[_BY_LOG_SCALE], work[_BY_EFFECT]
    for case in range(size):
        density[case] -= log_scale[case]
    for case in range(size):
        by_loc[case] = -by_z[case] * precision[case]
    for case in range(size):
        by_log_scale[case] = -by_z[case] * z[case] - one
    for case in range(size):
        by_effect[case] = by_log_scale[case] * effect_slope[case]


@part
def _table(shapes: Array, data: Regression, work: Array) -> Array:
    """The law's table in the precision of the work array; empty for a plain GEV."""
    if len(data.form.blend) == 0:
        return np.empty((0, 4, 8), work.dtype)
    return tabulate(data.form.blend, shapes, data.stray).astype(work.dtype)


@part
def _station_terms(
    row: Array, shapes: Array, table: Array, data: Regression, station: int, work: Array
) -> None:
    """Fill `work` for one station's cases."""
    first, split = data.starts[station], len(data.loc_design)
    size = data.starts[station + 1] - first
    _predict(row, data.loc_design, first, work[Z][:size])
    _predict(row[split + 1 :], data.scale_design[1:], first, work[_LOG_SCALE][:size])
    is_skewed = np.isfinite(data.form.unit)
    if is_skewed:
        _find_levels(data, first, size, work)
    _standardise(row[split], data, first, size, work)
    if is_skewed:
        _remove_skew(shapes[3], size, work)
    if len(table):
        of_table(table, size, work)
    else:
        of_gev(shapes[0], data.stray, size, work)
    if is_skewed:
        _restore_skew(shapes[3], size, work)
    _chain_rule(size, work)
    if is_skewed:
        _through_the_level(shapes[3], size, work)


@step
def _pull_back(terms: Array, design: Array, first: int, out: Array) -> None:
    count = len(design)
    for k in range(0, count - 3, 4):
        out[k], out[k + 1], out[k + 2], out[k + 3] = four_dots(terms, design, k, first)
    for k in range(count - count % 4, count):
        out[k] = dot(terms, design[k][first:], terms.size)


@inline
def _most_cases(data: Regression) -> int:
    most = 0
    for station in range(data.starts.size - 1):
        most = max(most, data.starts[station + 1] - data.starts[station])
    return most


@kernel
def log_likelihood(coefficients: Array, shapes: Array, data: Regression) -> tuple[Array, Array]:
    """Each station's log likelihood, and its gradient in the coefficients and then the shapes.

    The cases' terms have the precision of `coefficients`, and their sums double.
    """
    stations, terms = coefficients.shape
    total, gradient = np.empty(stations), np.empty((stations, terms + SHAPES))
    work = np.zeros((_ROWS, _most_cases(data)), coefficients.dtype)
    ones = np.ones(work.shape[1], coefficients.dtype)
    split, table = len(data.loc_design), _table(shapes, data, work)
    for station in range(stations):
        first = data.starts[station]
        size = data.starts[station + 1] - first
        _station_terms(coefficients[station], shapes, table, data, station, work)
        total[station] = dot(work[LOG_DENSITY], ones, size)
        _pull_back(work[_BY_LOC][:size], data.loc_design, first, gradient[station])
        gradient[station, split] = dot(work[_BY_LOG_SCALE], ones, size)
        by_slopes = gradient[station][split + 1 :]
        _pull_back(work[_BY_EFFECT][:size], data.scale_design[1:], first, by_slopes)
        for shape in range(SHAPES):
            gradient[station, terms + shape] = dot(work[_BY_SHAPES[shape]], ones, size)
    return total, gradient


@kernel
def pointwise(coefficients: Array, shapes: Array, data: Regression) -> Array:
    """Each case's log density."""
    out = np.empty(data.values.size)
    work = np.zeros((_ROWS, _most_cases(data)), coefficients.dtype)
    table = _table(shapes, data, work)
    for station in range(len(coefficients)):
        _station_terms(coefficients[station], shapes, table, data, station, work)
        first = data.starts[station]
        for case in range(data.starts[station + 1] - first):
            out[first + case] = work[LOG_DENSITY, case]
    return out


@kernel
def weighted_gradient(
    coefficients: Array, shapes: Array, data: Regression, weights: Array
) -> Array:
    """The gradient of a weighted sum of `pointwise`, in the coefficients and then the shapes."""
    by_coefficients = np.zeros(coefficients.shape)
    by_shapes = np.zeros(SHAPES)
    work = np.zeros((_ROWS, _most_cases(data)), coefficients.dtype)
    split = len(data.loc_design)
    table = _table(shapes, data, work)
    for station, row in enumerate(by_coefficients):
        _station_terms(coefficients[station], shapes, table, data, station, work)
        for own, case in enumerate(range(data.starts[station], data.starts[station + 1])):
            weight = weights[case]
            for term in range(split):
                row[term] += weight * work[_BY_LOC, own] * data.loc_design[term, case]
            row[split] += weight * work[_BY_LOG_SCALE, own]
            for term in range(1, len(data.scale_design)):
                row[split + term] += weight * work[_BY_EFFECT, own] * data.scale_design[term, case]
            for shape in range(SHAPES):
                by_shapes[shape] += weight * work[_BY_SHAPES[shape], own]
    return np.append(by_coefficients.ravel(), by_shapes)


def packed_without_values(data: Regression) -> Array:
    """A `Regression` as the Op's entry point takes it."""
    return pack(
        data.starts,
        data.loc_offset,
        data.log_scale_offset,
        data.loc_design,
        data.scale_design,
        data.stray,
        *data.form,
        observed=data.values.size,
    )


@part
def _enter(point: Array, rounded: Array, observed: Any, packed: Any, out: Any) -> None:
    """Unpack a `Regression` less its values, and write the total and its gradient to `out`.

    The point is the coefficients, row by row, and the shapes. `rounded` is it in some precision.
    """
    loc_offset, size = vector(packed, 1), point.size
    data = Regression(
        carray(observed, loc_offset.size),
        vector(packed, 0).astype(np.int64),
        loc_offset,
        vector(packed, 2),
        single_matrix(packed, 3),
        single_matrix(packed, 4),
        vector(packed, 5)[0],
        Form(matrix(packed, 6), vector(packed, 7)[0], vector(packed, 8)[0], vector(packed, 9)[0]),
    )
    coefficients = rounded[: size - SHAPES].reshape(data.starts.size - 1, -1)
    total, gradient = log_likelihood(coefficients, point[size - SHAPES :], data)
    terms = coefficients.shape[1]
    first_shape = 1 + coefficients.size
    out[0] = 0.0
    for shape in range(SHAPES):
        out[first_shape + shape] = 0.0
    for station in range(len(coefficients)):
        out[0] += total[station]
        for term in range(terms):
            out[1 + station * terms + term] = gradient[station, term]
        for shape in range(SHAPES):
            out[first_shape + shape] += gradient[station, terms + shape]


def single_entry(parameters: Any, size: int, observed: Any, packed: Any, out: Any) -> None:
    """The Op's entry point in single precision."""
    point = carray(parameters, size)
    _enter(point, point.astype(np.float32), observed, packed, out)


def double_entry(parameters: Any, size: int, observed: Any, packed: Any, out: Any) -> None:
    """The same in double precision. Apart from the other, it is compiled only if it is needed."""
    point = carray(parameters, size)
    _enter(point, point, observed, packed, out)
