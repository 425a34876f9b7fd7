"""The log density of many standard values z = (value - loc) / scale, with its derivatives.

With probability `stray` a value comes from a Cauchy law instead. That bounds the pull of a faulty
reading, and leaves no edge of the support for a sampler to fall off.

A plain GEV is computed by its formula. Any other law is first tabulated, so that its cost does not
depend on its form. Both fill the rows of a work array, in that array's precision. Their loops are
short, which keeps the processor's pipelines full.
"""

import math

import numpy as np

from bayes_bivbr._kernels.jit import kernel, step
from bayes_bivbr._kernels.vectormath import by_precision, eight_cubics, exp, log, polynomial
from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins.law import log_densities

STRAY_WIDTH = 3.0  # of the Cauchy law, in scales

# The rows of the work array: the input, the results, and room for the steps between them.
Z, LOG_DENSITY, BY_Z, BY_BODY, BY_LOWER, BY_UPPER, _FIRST, _SECOND, _THIRD, ROWS = range(10)

_LOG1P_RATIO = tuple((-1.0) ** n / (n + 1) for n in range(5, -1, -1))
_LOG1P_RATIO_SLOPE = tuple((-1.0) ** n * n / (n + 1) for n in range(6, 0, -1))

# The table is even in asinh(z). Past its ends the Cauchy law's log density is linear in that.
_END, _PER_UNIT = 5, 24
_INTERVALS = 2 * _END * _PER_UNIT
_NODES = np.sinh(np.arange(-2, _INTERVALS + 3) / _PER_UNIT - _END)
_CAUCHY = STRAY_WIDTH / math.pi / (STRAY_WIDTH**2 + _NODES**2)
_LEAST_STRAY = 1e-12  # keeps the table finite


@step
def _to_gumbel(shape: float, size: int, work: Array) -> None:
    """log1p(shape z) / shape, and its derivatives in z and in the shape.

    They wait in the rows _FIRST, BY_Z and BY_BODY. Outside the support the one in z is 0.
    """
    real = work.dtype.type
    zero, one = real(0), real(1)
    radius = real(by_precision(one, 0.1, 3e-3))
    z, gumbel, by_z, by_shape = work[Z], work[_FIRST], work[BY_Z], work[BY_BODY]
    for case in range(size):
        value = z[case]
        u = real(shape) * value
        inside, small, per_u = u > real(-1 + 1e-12), abs(u) < radius, one / u
        inverse = one / (one + u) if inside else one
        ratio = polynomial(_LOG1P_RATIO, u) if small else -log(inverse) * per_u
        slope = polynomial(_LOG1P_RATIO_SLOPE, u) if small else (inverse - ratio) * per_u
        inside &= value * ratio > real(-6.4)  # below this the density underflows
        gumbel[case] = value * ratio if inside else zero
        by_z[case] = inverse if inside else zero
        by_shape[case] = value * value * slope


@step
def of_gev(shape: float, stray: float, size: int, work: Array) -> None:
    """Fill the results for a plain GEV."""
    _to_gumbel(shape, size, work)
    real = work.dtype.type
    zero, one, xi = real(0), real(1), real(shape)
    kept = real(1 - stray)
    height = real(stray * STRAY_WIDTH / math.pi)
    width = real(STRAY_WIDTH)
    z, density, by_z, by_shape = work[Z], work[LOG_DENSITY], work[BY_Z], work[BY_BODY]
    t, share = work[_FIRST], work[_SECOND]
    for case in range(size):
        t[case] = exp(-t[case])
    for case in range(size):
        density[case] = kept * t[case] * exp(-t[case]) * by_z[case]
    for case in range(size):
        total = density[case] + height / (width * width + z[case] * z[case])
        share[case] = density[case] / (total + real(1e-305))
        density[case] = total
    for case in range(size):
        value, inverse, excess = z[case], by_z[case], t[case] - one
        by_stray = (value + value) / (width * width + value * value)
        by_z[case] = share[case] * (excess - xi) * inverse - (one - share[case]) * by_stray
        by_shape[case] = share[case] * (excess * by_shape[case] - value * inverse)
    for case in range(size):
        total = density[case]
        density[case] = log(total) if total > zero else real(-np.inf)
    for case in range(size):
        work[BY_LOWER, case] = work[BY_UPPER, case] = zero


@kernel
def tabulate(blend: Array, shapes: Array, stray: float) -> Array:
    """The log density and its three derivatives in the shapes, as cubic splines.

    The table is (intervals, 4, 8): the coefficients of cubics, with the constant first. Those four
    have the first places, and the log density's slope within the interval has the fifth.
    """
    nodes = log_densities(blend, shapes, _NODES)
    for node in range(len(nodes)):
        own = (1 - stray) * math.exp(nodes[node, 0])
        total = own + max(stray, _LEAST_STRAY) * _CAUCHY[node]
        nodes[node, 0] = math.log(total)
        for k in range(1, 4):
            nodes[node, k] *= own / total
    table = np.zeros((_INTERVALS, 4, 8))
    for k in range(4):
        # B-splines with these weights pass through the nodes, up to the step's fourth power.
        weights = (8 * nodes[1:-1, k] - nodes[:-2, k] - nodes[2:, k]) / 6
        for interval in range(_INTERVALS):
            a, b = weights[interval], weights[interval + 1]
            c, d = weights[interval + 2], weights[interval + 3]
            table[interval, 0, k] = (a + 4 * b + c) / 6
            table[interval, 1, k] = (c - a) / 2
            table[interval, 2, k] = (a + c) / 2 - b
            table[interval, 3, k] = (d - a) / 6 + (b - c) / 2
    for interval in range(_INTERVALS):
        for power in range(3):
            table[interval, power, 4] = (power + 1) * table[interval, power + 1, 0]
    return table


@step
def of_table(table: Array, size: int, work: Array) -> None:
    """Fill the results from a table in the work array's precision."""
    real = work.dtype.type
    zero, one, last = real(0), real(1), real(_INTERVALS - 0.001)
    z, density, by_z = work[Z], work[LOG_DENSITY], work[BY_Z]
    by_body, by_lower, by_upper = work[BY_BODY], work[BY_LOWER], work[BY_UPPER]
    position, beyond, root = work[_FIRST], work[_SECOND], work[_THIRD]
    for case in range(size):
        root[case] = np.sqrt(one + z[case] * z[case])
    for case in range(size):
        beyond[case] = log(abs(z[case]) + root[case])
    for case in range(size):
        asinh = beyond[case] if z[case] > zero else -beyond[case]
        wanted = (asinh + real(_END)) * real(_PER_UNIT)
        inside = wanted if wanted > zero else zero  # also for NaN, which must not index the table
        inside = inside if inside < last else last
        position[case], beyond[case] = inside, wanted - inside
    for case in range(size):
        interval = np.uint32(position[case])
        found = eight_cubics(table, interval, position[case] - np.floor(position[case]))
        density[case], by_body[case], by_lower[case], by_upper[case], by_z[case] = found[:5]
    for case in range(size):
        density[case] += beyond[case] * by_z[case]
    for case in range(size):
        by_z[case] *= real(_PER_UNIT) / root[case]
