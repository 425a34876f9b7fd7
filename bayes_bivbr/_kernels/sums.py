"""Inner products that use vector instructions and still add in one fixed order.

Left to choose an order itself, the compiler picks one for a fresh kernel and another for the copy
in its cache. A Markov chain then turns the last bit's difference into other draws.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayes_bivbr._kernels.jit import inline
from bayes_bivbr._utils.types import Array

_LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), _LANES)


def _load(builder: Any, array: Any, chunk: Any) -> Any:
    """One chunk of a float32 or float64 array, as doubles."""
    stored = ir.VectorType(array.data.type.pointee, _LANES)
    address = builder.gep(builder.bitcast(array.data, stored.as_pointer()), [chunk])
    values = builder.load(address, align=4)
    return values if stored == _VECTOR else builder.fpext(values, _VECTOR)


def _add_lanes(builder: Any, vector: Any) -> Any:
    lanes = [builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(_LANES)]
    while half := len(lanes) // 2:
        lanes = [builder.fadd(a, b) for a, b in zip(lanes[:half], lanes[half:], strict=True)]
    return lanes[0]


@intrinsic
def _chunked_dots(_context: Any, left: Any, rights: Any, chunks: Any) -> Any:
    """Inner products of `left` with each of a tuple of vectors, over whole chunks of 8."""
    if not all(array.ndim == 1 and array.layout == "C" for array in (left, rights.dtype)):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shared = context.make_array(left)(context, builder, arguments[0])
        rows = [
            context.make_array(rights.dtype)(context, builder, row)
            for row in cgutils.unpack_tuple(builder, arguments[1])
        ]
        sums = [cgutils.alloca_once_value(builder, _VECTOR([0.0] * _LANES)) for _ in rows]
        with cgutils.for_range(builder, arguments[2]) as loop:
            weights = _load(builder, shared, loop.index)
            for row, total in zip(rows, sums, strict=True):
                product = builder.fmul(weights, _load(builder, row, loop.index))
                builder.store(builder.fadd(builder.load(total), product), total)
        totals = [_add_lanes(builder, builder.load(total)) for total in sums]
        return context.make_tuple(builder, signature.return_type, totals)

    return types.UniTuple(types.float64, rights.count)(left, rights, types.intp), generate


@inline
def dot(left: Array, right: Array, size: int) -> float:
    """Inner product of the first `size` entries of two contiguous vectors."""
    chunks = size // _LANES
    total = _chunked_dots(left, (right,), chunks)[0] if chunks > 0 else 0.0
    for a in range(max(chunks, 0) * _LANES, size):
        total += left[a] * right[a]
    return total


@inline
def four_dots(
    left: Array, rows: Array, first: int, start: int
) -> tuple[float, float, float, float]:
    """Inner products of `left` with four rows of a matrix, from the column `start` on.

    The four share the loads of `left`.
    """
    p, q = rows[first][start:], rows[first + 1][start:]
    r, s = rows[first + 2][start:], rows[first + 3][start:]
    chunks = left.size // _LANES
    with_p, with_q, with_r, with_s = _chunked_dots(left, (p, q, r, s), chunks)
    for a in range(max(chunks, 0) * _LANES, left.size):
        with_p += left[a] * p[a]
        with_q += left[a] * q[a]
        with_r += left[a] * r[a]
        with_s += left[a] * s[a]
    return with_p, with_q, with_r, with_s
