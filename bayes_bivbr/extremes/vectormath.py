"""`exp` and `log` as plain arithmetic, accurate to 1e-14, so that loops around them vectorise."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bayes_bivbr.extremes.jit import inline

_LOG_2 = math.log(2)
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(11, -1, -1))
_ATANH_SERIES = tuple(2 / n for n in range(17, 0, -2))


def _bit_cast(source: Any, target: Any) -> Any:
    def define(_context: Any, _value: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(define)


_as_bits = _bit_cast(types.float64, types.int64)
_from_bits = _bit_cast(types.int64, types.float64)


@intrinsic
def polynomial(_context: Any, coefficients: Any, x: Any) -> Any:
    """Horner's rule on a tuple, highest power first, unrolled."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        total = builder.extract_value(arguments[0], 0)
        multiply_add = builder.module.declare_intrinsic(
            "llvm.fmuladd", [total.type], ir.FunctionType(total.type, [total.type] * 3)
        )
        for place in range(1, coefficients.count):
            coefficient = builder.extract_value(arguments[0], place)
            total = builder.call(multiply_add, [total, arguments[1], coefficient])
        return total

    return types.float64(coefficients, x), generate


@inline
def exp(x: float) -> float:
    """The exponential of x clipped to [-700, 700]."""
    x = -700.0 if x < -700.0 else x
    x = 700.0 if x > 700.0 else x
    power = np.floor(x * (1 / _LOG_2) + 0.5)
    twos = _from_bits((np.int64(np.int32(power)) + 1023) << 52)
    return polynomial(_EXP_SERIES, x - power * _LOG_2) * twos


@inline
def log(x: float) -> float:
    """The logarithm of a positive normal number."""
    bits = _as_bits(x)
    power = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = _from_bits(bits - (power << 52))
    ratio = (mantissa - 1) / (mantissa + 1)
    return np.int32(power) * _LOG_2 + ratio * polynomial(_ATANH_SERIES, ratio * ratio)
