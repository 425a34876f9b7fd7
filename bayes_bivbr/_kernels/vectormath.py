"""`exp`, `log` and polynomials as plain arithmetic, so that they use vector instructions.

They keep their argument's precision: about 1e-14 in double and 2e-7 in single.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayes_bivbr._kernels.jit import inline

_LOG_2 = math.log(2)
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(11, -1, -1))
_ATANH_SERIES = tuple(2 / n for n in range(17, 0, -2))
_ROOT_HALF = math.sqrt(0.5)


@intrinsic
def like(_context: Any, x: Any, value: Any) -> Any:
    """A number in the precision of x. With a plain constant, numba would compute in double."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.cast(builder, arguments[1], signature.args[1], x)

    return x(x, value), generate


@intrinsic
def by_precision(_context: Any, x: Any, single: Any, double: Any) -> Any:
    """One of two values, chosen when compiling by the precision of x."""
    place = 1 if x == types.float32 else 2

    def generate(_context: Any, _builder: Any, _signature: Any, arguments: Any) -> Any:
        return arguments[place]

    return (x, single, double)[place](x, single, double), generate


def _format(x: Any) -> tuple[Any, Any]:
    """A float type's integer type of the same width, and the place of its exponent's bits."""
    integer = ir.IntType(x.bitwidth)
    return integer, integer(np.finfo(x.name).nmant)


@intrinsic
def _power_of_2(_context: Any, x: Any) -> Any:
    """2^x, for a whole x that gives a normal number."""
    integer, shift = _format(x)

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        whole = builder.sext(builder.fptosi(arguments[0], ir.IntType(32)), integer)
        bits = builder.shl(builder.add(whole, integer(np.finfo(x.name).maxexp - 1)), shift)
        return builder.bitcast(bits, arguments[0].type)

    return x(x), generate


@intrinsic
def _split(_context: Any, x: Any, least: Any) -> Any:
    """The mantissa in [least, 2 least) and the power of 2 of a positive normal number."""
    integer, shift = _format(x)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits, floor = (builder.bitcast(value, integer) for value in arguments)
        power = builder.ashr(builder.sub(bits, floor), shift)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(power, shift)), arguments[0].type)
        power = builder.sitofp(builder.trunc(power, ir.IntType(32)), mantissa.type)
        return context.make_tuple(builder, signature.return_type, [mantissa, power])

    return types.UniTuple(x, 2)(x, least), generate


@intrinsic
def polynomial(_context: Any, coefficients: Any, x: Any) -> Any:
    """A polynomial from a tuple, highest power first, by Estrin's scheme: its steps overlap."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        doubles, power = cgutils.unpack_tuple(builder, arguments[0]), arguments[1]
        terms = [context.cast(builder, value, types.float64, x) for value in reversed(doubles)]
        multiply_add = builder.module.declare_intrinsic(
            "llvm.fmuladd", [power.type], ir.FunctionType(power.type, [power.type] * 3)
        )
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            paired = [builder.call(multiply_add, [high, power, low]) for low, high in pairs]
            terms = paired + terms[2 * len(paired) :]
            power = builder.fmul(power, power)
        return terms[0]

    return x(coefficients, x), generate


@inline
def exp(x: float) -> float:
    """The exponential of x clipped to [-700, 700], or in single precision to [-40, 40]."""
    edge = like(x, by_precision(x, 40.0, 700.0))
    x = -edge if x < -edge else x
    x = edge if x > edge else x
    power = np.floor(x * like(x, 1 / _LOG_2) + like(x, 0.5))
    series = by_precision(x, _EXP_SERIES[-7:], _EXP_SERIES)
    return polynomial(series, x - power * like(x, _LOG_2)) * _power_of_2(power)


@inline
def log(x: float) -> float:
    """The logarithm of a positive normal number."""
    (mantissa, power), one = _split(x, like(x, _ROOT_HALF)), like(x, 1)
    ratio = (mantissa - one) / (mantissa + one)
    series = by_precision(x, _ATANH_SERIES[-4:], _ATANH_SERIES)
    return power * like(x, _LOG_2) + ratio * polynomial(series, ratio * ratio)


@intrinsic
def eight_cubics(_context: Any, table: Any, row: Any, x: Any) -> Any:
    """At x, the cubics in a row of a contiguous (rows, 4, 8) table whose constants come first."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(table)(context, builder, arguments[0]).data
        vector = ir.VectorType(arguments[2].type, 8)
        lanes = list(map(ir.IntType(32), range(8)))
        place, at = builder.zext(arguments[1], ir.IntType(64)), vector(None)
        for lane in lanes:
            at = builder.insert_element(at, arguments[2], lane)
        row_type = ir.ArrayType(vector, 4)
        powers = (builder.gep(start, [place, k], source_etype=row_type) for k in lanes[:4])
        *lower, values = (builder.load(address, align=4, typ=vector) for address in powers)
        for coefficients in reversed(lower):
            values = builder.fadd(builder.fmul(values, at), coefficients)
        found = [builder.extract_element(values, lane) for lane in lanes]
        return context.make_tuple(builder, signature.return_type, found)

    return types.UniTuple(table.dtype, 8)(table, types.uint32, table.dtype), generate
