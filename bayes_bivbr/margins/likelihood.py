"""The log likelihood of the margins' regressions at many stations, fused with its gradient.

A *case* is one station on one day. Row i of `coefficients` holds station i's coefficients of the
location and then those of the log scale. `shapes` holds those of the body, the lower tail and the
upper tail (`tails.py`). With probability `stray` a value comes from a Cauchy law instead. That
bounds the pull of a faulty reading, and leaves no edge of the support for a sampler to fall off.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from bayes_bivbr._kernels.jit import inline, kernel, part, step
from bayes_bivbr._kernels.packing import single_matrix, vector
from bayes_bivbr._kernels.sums import dot, four_dots
from bayes_bivbr._kernels.vectormath import by_precision, exp, like, log, polynomial
from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins.tails import LOWER_KNOT, UPPER_KNOT

STRAY_WIDTH = 3.0  # of the Cauchy law, in GEV scales
_LEAST_SINGLE_STRAY = 1e-8  # it must cover where the GEV's density underflows in single precision
_LOG1P_RATIO = tuple((-1.0) ** n / (n + 1) for n in range(5, -1, -1))
_LOG1P_RATIO_SLOPE = tuple((-1.0) ** n * n / (n + 1) for n in range(6, 0, -1))

# The rows of one station's work array: first the results, then the steps towards them.
LOG_DENSITY, BY_LOC, BY_LOG_SCALE, BY_BODY, BY_LOWER, BY_UPPER = range(6)
_LOC, _LOG_SCALE, _Z, _PRECISION, _KNOT, _SHAPE, _STRETCH, _PAST, _GUMBEL, _T = range(6, 16)


class Regression(NamedTuple):
    """The cases of one component, station by station.

    location = loc_offset + loc_design . coefficients, and likewise for the log scale.
    """

    values: Array  # (cases,)
    starts: Array  # (stations + 1,) each station's first case, and the number of cases
    loc_offset: Array  # (cases,)
    log_scale_offset: Array  # (cases,)
    loc_design: Array  # (terms, cases) in single precision, to fit the processor's cache
    scale_design: Array  # (terms, cases)
    stray: float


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
    )


def loc_and_scale(coefficients: Array, data: Regression) -> tuple[Array, Array]:
    """Each case's location and scale."""
    loc, log_scale = data.loc_offset.copy(), data.log_scale_offset.copy()
    split = len(data.loc_design)
    for station, row in enumerate(coefficients):
        cases = slice(data.starts[station], data.starts[station + 1])
        loc[cases] += row[:split] @ data.loc_design[:, cases]
        log_scale[cases] += row[split:] @ data.scale_design[:, cases]
    return loc, np.exp(log_scale)


@step
def _predict(coefficients: Array, design: Array, first: int, out: Array) -> None:
    count, last = len(design), first + out.size
    for case in range(out.size):
        out[case] = 0
    for k in range(0, count - 2, 3):  # three at a time, for fewer passes over the cases
        a, b, c = coefficients[k], coefficients[k + 1], coefficients[k + 2]
        one, two, three = (
            design[k][first:last],
            design[k + 1][first:last],
            design[k + 2][first:last],
        )
        for case in range(out.size):
            out[case] += a * one[case] + b * two[case] + c * three[case]
    for k in range(count - count % 3, count):
        slope, covariate = coefficients[k], design[k][first:last]
        for case in range(out.size):
            out[case] += slope * covariate[case]


@inline
def _edge(knot: float, shape: float) -> tuple[float, float]:
    """The standard GEV's value at a Gumbel value, and its derivative in the shape."""
    u = shape * knot
    if abs(u) < 1e-4:
        return knot * (1 + u / 2 + u * u / 6), knot * knot * (0.5 + u / 3)
    return math.expm1(u) / shape, (u * math.exp(u) - math.expm1(u)) / (shape * shape)


@inline
def _by_piece(
    z: float, low: float, high: float, below: float, inside: float, above: float
) -> float:
    """A choice of three without a branch, so that loops around it vectorise."""
    return inside + like(z, z < low) * (below - inside) + like(z, z > high) * (above - inside)


# The next steps are one formula, in the precision of the work array. Short loops keep the
# processor's pipelines full.


@step
def _standardise(data: Regression, first: int, size: int, work: Array) -> None:
    real, cases = work.dtype.type, slice(first, first + size)
    values, loc_offset = data.values[cases], data.loc_offset[cases]
    scale_offset, log_scale = data.log_scale_offset[cases], work[_LOG_SCALE]
    loc, z, precision = work[_LOC], work[_Z], work[_PRECISION]
    for case in range(size):
        log_scale[case] += real(scale_offset[case])
    for case in range(size):
        precision[case] = exp(-log_scale[case])
    for case in range(size):
        z[case] = (real(values[case] - loc_offset[case]) - loc[case]) * precision[case]


@step
def _enter_pieces(shapes: Array, size: int, work: Array) -> None:
    """Each case's knot and shape, and how far past the knot it lies in the scale there."""
    real = work.dtype.type
    body, lower, upper = real(shapes[0]), real(shapes[1]), real(shapes[2])
    low, high = real(_edge(LOWER_KNOT, shapes[0])[0]), real(_edge(UPPER_KNOT, shapes[0])[0])
    low_stretch = real(math.exp(-shapes[0] * LOWER_KNOT))
    high_stretch = real(math.exp(-shapes[0] * UPPER_KNOT))
    z, knot, shape, stretch, past = work[_Z], work[_KNOT], work[_SHAPE], work[_STRETCH], work[_PAST]
    for case in range(size):
        value = z[case]
        knot[case] = _by_piece(value, low, high, real(LOWER_KNOT), real(0), real(UPPER_KNOT))
    for case in range(size):
        shape[case] = _by_piece(z[case], low, high, lower, body, upper)
    for case in range(size):
        value = z[case]
        factor = _by_piece(value, low, high, low_stretch, real(1), high_stretch)
        past[case] = (value - _by_piece(value, low, high, low, real(0), high)) * factor
        stretch[case] = factor


@step
def _to_gumbel(size: int, work: Array) -> None:
    """knot + log1p(shape past) / shape, and its derivatives in `past` and in the shape.

    The derivatives wait in the rows BY_LOC and BY_BODY. Outside the support the first is 0.
    """
    real = work.dtype.type
    zero, one = real(0), real(1)
    radius = real(by_precision(one, 0.1, 3e-3))
    past, shape, knot = work[_PAST], work[_SHAPE], work[_KNOT]
    gumbel, by_past, by_shape = work[_GUMBEL], work[BY_LOC], work[BY_BODY]
    for case in range(size):
        value = past[case]
        u = shape[case] * value
        inside, small, per_u = u > real(-1 + 1e-12), abs(u) < radius, one / u
        inverse = one / (one + u) if inside else one
        ratio = polynomial(_LOG1P_RATIO, u) if small else -log(inverse) * per_u
        slope = polynomial(_LOG1P_RATIO_SLOPE, u) if small else (inverse - ratio) * per_u
        level = knot[case] + value * ratio
        inside &= level > real(-6.4)  # below this the density underflows
        gumbel[case] = level if inside else zero
        by_past[case] = inverse if inside else zero
        by_shape[case] = value * value * slope


@step
def _mix(stray: float, size: int, work: Array) -> None:
    """The density with its stray part, and its log's derivatives in `past` and the own shape."""
    real = work.dtype.type
    one, kept, height = real(1), real(1 - stray), real(stray * STRAY_WIDTH / math.pi)
    gumbel, t, z, past, shape = work[_GUMBEL], work[_T], work[_Z], work[_PAST], work[_SHAPE]
    density, by_past, by_shape, share = work[LOG_DENSITY], work[BY_LOC], work[BY_BODY], work[_LOC]
    stretch = work[_STRETCH]
    for case in range(size):
        t[case] = exp(-gumbel[case])
    for case in range(size):
        density[case] = kept * t[case] * exp(-t[case]) * by_past[case] * stretch[case]
    for case in range(size):
        total = density[case] + height / (real(STRAY_WIDTH**2) + z[case] * z[case])
        share[case] = density[case] / (total + real(1e-305))
        density[case] = total
    for case in range(size):
        inverse, excess = by_past[case], t[case] - one
        by_past[case] = share[case] * (excess - shape[case]) * inverse
        by_shape[case] = share[case] * (excess * by_shape[case] - past[case] * inverse)


@step
def _finish(body: float, size: int, work: Array) -> None:
    """The log density, and the chain rule back to location, log scale and the three shapes."""
    real = work.dtype.type
    zero, one = real(0), real(1)
    low_slope, high_slope = real(_edge(LOWER_KNOT, body)[1]), real(_edge(UPPER_KNOT, body)[1])
    density, by_loc, by_scale = work[LOG_DENSITY], work[BY_LOC], work[BY_LOG_SCALE]
    by_body, by_lower, by_upper = work[BY_BODY], work[BY_LOWER], work[BY_UPPER]
    z, knot, stretch, past, share = work[_Z], work[_KNOT], work[_STRETCH], work[_PAST], work[_LOC]
    log_scale, precision = work[_LOG_SCALE], work[_PRECISION]
    for case in range(size):
        total = density[case]
        value = log(total) - log_scale[case]
        density[case] = value if total > zero else real(-np.inf)
    for case in range(size):
        own, side = by_body[case], knot[case]
        by_lower[case], by_upper[case] = own * like(own, side < zero), own * like(own, side > zero)
    for case in range(size):  # in a tail, the body's shape acts by moving the knot's value
        own, side = by_body[case], knot[case]
        edge_slope = _by_piece(side, zero, zero, low_slope, zero, high_slope)
        moved = by_loc[case] * (edge_slope * stretch[case] + past[case] * side)
        by_body[case] = own * like(own, side == zero) - moved - share[case] * side
    for case in range(size):
        value = z[case]
        by_stray = (value + value) / (real(STRAY_WIDTH**2) + value * value)
        by_loc[case] = by_loc[case] * stretch[case] - (one - share[case]) * by_stray
    for case in range(size):
        by_scale[case] = -by_loc[case] * z[case] - one
        by_loc[case] *= -precision[case]


@part
def _station_terms(row: Array, shapes: Array, data: Regression, station: int, work: Array) -> None:
    """Fill the first six rows of `work` for one station's cases."""
    first = data.starts[station]
    size = data.starts[station + 1] - first
    _predict(row, data.loc_design, first, work[_LOC][:size])
    _predict(row[len(data.loc_design) :], data.scale_design, first, work[_LOG_SCALE][:size])
    _standardise(data, first, size, work)
    _enter_pieces(shapes, size, work)
    _to_gumbel(size, work)
    _mix(data.stray, size, work)
    _finish(shapes[0], size, work)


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
    total, gradient = np.empty(stations), np.empty((stations, terms + 3))
    work = np.empty((_T + 1, _most_cases(data)), coefficients.dtype)
    ones = np.ones(work.shape[1], coefficients.dtype)
    split = len(data.loc_design)
    for station in range(stations):
        first = data.starts[station]
        size = data.starts[station + 1] - first
        _station_terms(coefficients[station], shapes, data, station, work)
        total[station] = dot(work[LOG_DENSITY], ones, size)
        _pull_back(work[BY_LOC][:size], data.loc_design, first, gradient[station])
        _pull_back(work[BY_LOG_SCALE][:size], data.scale_design, first, gradient[station][split:])
        for shape in range(3):
            gradient[station, terms + shape] = dot(work[BY_BODY + shape], ones, size)
    return total, gradient


@kernel
def pointwise(coefficients: Array, shapes: Array, data: Regression) -> Array:
    """Each case's log density."""
    out = np.empty(data.values.size)
    work = np.empty((_T + 1, _most_cases(data)), coefficients.dtype)
    for station in range(len(coefficients)):
        _station_terms(coefficients[station], shapes, data, station, work)
        first = data.starts[station]
        for case in range(data.starts[station + 1] - first):
            out[first + case] = work[LOG_DENSITY, case]
    return out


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
    )
    coefficients = rounded[: size - 3].reshape(data.starts.size - 1, -1)
    total, gradient = log_likelihood(coefficients, point[size - 3 :], data)
    terms = coefficients.shape[1]
    out[0] = out[size - 2] = out[size - 1] = out[size] = 0.0
    for station in range(len(coefficients)):
        out[0] += total[station]
        for term in range(terms):
            out[1 + station * terms + term] = gradient[station, term]
        for shape in range(3):
            out[size - 2 + shape] += gradient[station, terms + shape]


def single_entry(parameters: Any, size: int, observed: Any, packed: Any, out: Any) -> None:
    """The Op's entry point in single precision."""
    point = carray(parameters, size)
    _enter(point, point.astype(np.float32), observed, packed, out)


def double_entry(parameters: Any, size: int, observed: Any, packed: Any, out: Any) -> None:
    """The same in double precision. Apart from the other, it is compiled only if it is needed."""
    point = carray(parameters, size)
    _enter(point, point, observed, packed, out)
