"""Inner products that use vector instructions and still add in one fixed order.

Left to choose an order itself, the compiler picks one for a fresh kernel and another for the copy
in its cache. A Markov chain then turns the last bit's difference into other draws.
"""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayes_bivbr._kernels.jit import inline
from bayes_bivbr._utils.types import Array

_LANES = 8
_INDEX = ir.IntType(32)


def _load(builder: Any, array: Any, element: Any, first: Any, vector: Any) -> Any:
    """Eight values of a float32 or float64 array, as a type of vector that is no less precise."""
    stored = ir.VectorType(element, _LANES)
    address = builder.gep(array.data, [first], source_etype=element)
    values = builder.load(address, align=4, typ=stored)
    return values if stored == vector else builder.fpext(values, vector)


def _numbers(kind: Any, values: Iterable[int]) -> Any:
    listed = list(values)
    return ir.VectorType(kind, len(listed))(listed)


def _add_lanes(builder: Any, vector: Any) -> Any:
    while half := vector.type.count // 2:
        halves = (_numbers(_INDEX, range(first, first + half)) for first in (0, half))
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, own) for own in halves))
    return builder.extract_element(vector, _INDEX(0))


def _lanes_from(builder: Any, first: Any) -> Any:
    """For each lane, whether its number is at least `first`."""
    numbers = _numbers(first.type, range(_LANES))
    in_one_lane = builder.insert_element(numbers, first, _INDEX(0))
    in_all = builder.shuffle_vector(in_one_lane, in_one_lane, _numbers(_INDEX, [0] * _LANES))
    return builder.icmp_signed(">=", numbers, in_all)


@intrinsic
def _long_dots(_context: Any, left: Any, rights: Any, size: Any) -> Any:
    """Inner products of `left` with each of a tuple of vectors, over at least 8 entries.

    They go in chunks of 8. The last one ends with the vectors, and skips what it would repeat.
    They are summed in double precision, except for several products of single-precision vectors.
    Those are the likelihood's gradient, which is then three times as fast.
    """
    if not all(array.ndim == 1 and array.layout == "C" for array in (left, rights.dtype)):
        return None
    single = rights.count > 1 and left.dtype == rights.dtype.dtype == types.float32
    vector = ir.VectorType(ir.FloatType() if single else ir.DoubleType(), _LANES)
    zeros = vector([0.0] * _LANES)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shared = context.make_array(left)(context, builder, arguments[0])
        rows = [
            context.make_array(rights.dtype)(context, builder, row)
            for row in cgutils.unpack_tuple(builder, arguments[1])
        ]
        sums = [cgutils.alloca_once_value(builder, zeros) for _ in rows]

        def add_chunk(first: Any, counted: Any = None) -> None:
            weights = _load(builder, shared, context.get_data_type(left.dtype), first, vector)
            for row, total in zip(rows, sums, strict=True):
                values = _load(
                    builder, row, context.get_data_type(rights.dtype.dtype), first, vector
                )
                product = builder.fmul(weights, values)
                product = product if counted is None else builder.select(counted, product, zeros)
                builder.store(builder.fadd(builder.load(total, typ=vector), product), total)

        whole = arguments[2].type
        last = builder.sub(arguments[2], whole(_LANES))
        with cgutils.for_range_slice(builder, whole(0), last, whole(_LANES)) as (first, _):
            add_chunk(first)
        repeated = builder.and_(builder.neg(last), whole(_LANES - 1))
        add_chunk(last, _lanes_from(builder, repeated))
        totals = [_add_lanes(builder, builder.load(total, typ=vector)) for total in sums]
        totals = [builder.fpext(total, ir.DoubleType()) for total in totals]
        return context.make_tuple(builder, signature.return_type, totals)

    return types.UniTuple(types.float64, rights.count)(left, rights, types.intp), generate


@inline
def dot(left: Array, right: Array, size: int) -> float:
    """Inner product of the first `size` entries of two contiguous vectors."""
    if size >= _LANES:
        return _long_dots(left, (right,), size)[0]
    total = 0.0
    for a in range(size):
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
    if left.size >= _LANES:
        return _long_dots(left, (p, q, r, s), left.size)
    with_p = with_q = with_r = with_s = 0.0
    for a in range(left.size):
        with_p += left[a] * p[a]
        with_q += left[a] * q[a]
        with_r += left[a] * r[a]
        with_s += left[a] * s[a]
    return with_p, with_q, with_r, with_s
