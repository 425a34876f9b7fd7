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
from bayes_bivbr._kernels.vectormath import by_precision, exp, log, polynomial
from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins.law import log_densities

STRAY_WIDTH = 3.0  # of the Cauchy law, in scales

# The rows of the work array: the input, the results, and room for the steps between them.
Z, LOG_DENSITY, BY_Z, BY_BODY, BY_LOWER, BY_UPPER, _FIRST, _SECOND, ROWS = range(9)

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
    kept, height, width = real(1 - stray), real(stray * STRAY_WIDTH / math.pi), real(STRAY_WIDTH)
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

    The table is (intervals, 4, 4): for each of the four, a polynomial with the constant first.
    """
    nodes = log_densities(blend, shapes, _NODES)
    for node in range(len(nodes)):
        own = (1 - stray) * math.exp(nodes[node, 0])
        total = own + max(stray, _LEAST_STRAY) * _CAUCHY[node]
        nodes[node, 0] = math.log(total)
        for k in range(1, 4):
            nodes[node, k] *= own / total
    table = np.empty((_INTERVALS, 4, 4))
    for k in range(4):
        # B-splines with these weights pass through the nodes, up to the step's fourth power.
        weights = (8 * nodes[1:-1, k] - nodes[:-2, k] - nodes[2:, k]) / 6
        for interval in range(_INTERVALS):
            a, b = weights[interval], weights[interval + 1]
            c, d = weights[interval + 2], weights[interval + 3]
            table[interval, k, 0] = (a + 4 * b + c) / 6
            table[interval, k, 1] = (c - a) / 2
            table[interval, k, 2] = (a + c) / 2 - b
            table[interval, k, 3] = (d - a) / 6 + (b - c) / 2
    return table


@step
def of_table(table: Array, size: int, work: Array) -> None:
    """Fill the results from a table in the work array's precision."""
    real = work.dtype.type
    zero, one, two, three = real(0), real(1), real(2), real(3)
    z, position, position_by_z = work[Z], work[_FIRST], work[_SECOND]
    for case in range(size):
        value = z[case]
        root = np.sqrt(one + value * value)
        asinh = np.copysign(log(abs(value) + root), value)
        position[case] = (asinh + real(_END)) * real(_PER_UNIT)
        position_by_z[case] = real(_PER_UNIT) / root
    density, by_z = work[LOG_DENSITY], work[BY_Z]
    by_body, by_lower, by_upper = work[BY_BODY], work[BY_LOWER], work[BY_UPPER]
    for case in range(size):
        wanted = position[case]
        inside = min(wanted, real(_INTERVALS - 0.001)) if wanted > zero else zero
        interval = np.uint32(inside)
        c, f = table[interval], inside - real(interval)
        slope = c[0, 1] + f * (two * c[0, 2] + f * three * c[0, 3])
        value = c[0, 0] + f * (c[0, 1] + f * (c[0, 2] + f * c[0, 3]))
        density[case] = value + (wanted - inside) * slope
        by_z[case] = slope * position_by_z[case]
        by_body[case] = c[1, 0] + f * (c[1, 1] + f * (c[1, 2] + f * c[1, 3]))
        by_lower[case] = c[2, 0] + f * (c[2, 1] + f * (c[2, 2] + f * c[2, 3]))
        by_upper[case] = c[3, 0] + f * (c[3, 1] + f * (c[3, 2] + f * c[3, 3]))
