"""A small machine that evaluates a recorded PyTensor graph, one array operation at a time.

numba needs a minute to compile the margins' graph, and must start again for other data. This
machine is compiled once for all models, and runs them about as fast. `recording.py` writes its
tapes. An instruction reads and writes runs of one vector, the *memory*.
"""

import math
from enum import IntEnum, auto
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from bayes_bivbr._kernels.jit import inline, step
from bayes_bivbr._kernels.sums import dot, four_dots
from bayes_bivbr._utils.types import Array

WIDTH = 8  # of an instruction: its code, where it writes, how many values, and five arguments


class Code(IntEnum):
    """The instructions. From `Add` on they act value by value, and have PyTensor's names."""

    Gather = auto()
    Product = auto()
    SingleProduct = auto()  # its right-hand matrices are in single precision, two in a place
    Kernel = auto()
    Add = auto()
    Sub = auto()
    Mul = auto()
    TrueDiv = auto()
    Neg = auto()
    Sqrt = auto()
    Pow = auto()
    Exp = auto()
    Expm1 = auto()
    Log = auto()
    Log1p = auto()
    Sigmoid = auto()
    Softplus = auto()
    GammaLn = auto()
    Psi = auto()
    Sin = auto()
    Cos = auto()
    ArcTan2 = auto()
    Maximum = auto()
    Minimum = auto()
    LT = auto()
    LE = auto()
    EQ = auto()
    Erf = auto()
    Erfc = auto()
    Erfcx = auto()
    Switch = auto()


@intrinsic
def _call(_context: Any, function: Any, arguments: Any) -> Any:
    """Call the C function at an address with a tuple of addresses and integers."""

    kind = types.ExternalFunctionPointer(types.void(*arguments), get_pointer=None)

    def generate(context: Any, builder: Any, _signature: Any, given: Any) -> None:
        values = [builder.extract_value(given[1], place) for place in range(arguments.count)]
        pointer = builder.inttoptr(given[0], context.get_function_pointer_type(kind))
        context.call_function_pointer(builder, pointer, values)

    return types.void(function, arguments), generate


@inline
def _digamma(x: float) -> float:
    """For positive x: the recurrence up to 10, then the asymptotic series."""
    total = 0.0
    while 0 < x < 10:
        total -= 1 / x
        x += 1
    u = 1 / (x * x)
    return total + math.log(x) - 0.5 / x - u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u / 240)))


@inline
def _erfcx(x: float) -> float:
    """exp(x²) erfc(x). Before that overflows, the asymptotic series is exact to rounding."""
    if x < 25:
        return math.exp(x * x) * math.erfc(x)
    u = 1 / (2 * x * x)
    series = 1 - u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u * (1 - 9 * u))))
    return series / (x * math.sqrt(math.pi))


@inline
def _function(code: int, a: float, b: float, c: float) -> float:
    if code == Code.Exp:
        return math.exp(a)
    if code == Code.Log:
        return math.log(a)
    if code == Code.Pow:
        return a**b
    if code == Code.Expm1:
        return math.expm1(a)
    if code == Code.Log1p:
        return math.log1p(a)
    if code == Code.Sigmoid:
        return 1 / (1 + math.exp(-a))
    if code == Code.Softplus:
        return max(a, 0.0) + math.log1p(math.exp(-abs(a)))
    if code == Code.GammaLn:
        return math.lgamma(a)
    if code == Code.Psi:
        return _digamma(a)
    if code == Code.Sin:
        return math.sin(a)
    if code == Code.Cos:
        return math.cos(a)
    if code == Code.ArcTan2:
        return math.atan2(a, b)
    if code == Code.Maximum:
        return max(a, b)
    if code == Code.Minimum:
        return min(a, b)
    if code == Code.LT:
        return 1.0 if a < b else 0.0
    if code == Code.LE:
        return 1.0 if a <= b else 0.0
    if code == Code.EQ:
        return 1.0 if a == b else 0.0
    if code == Code.Erf:
        return math.erf(a)
    if code == Code.Erfc:
        return math.erfc(a)
    if code == Code.Erfcx:
        return _erfcx(a)
    return b if a != 0 else c


@inline
def _value_by_value(code: int, out: Array, a: Array, b: Array, c: Array) -> None:
    """Plain arithmetic has loops of its own, which the compiler vectorises."""
    if code == Code.Add:
        for i in range(out.size):
            out[i] = a[i] + b[i]
    elif code == Code.Sub:
        for i in range(out.size):
            out[i] = a[i] - b[i]
    elif code == Code.Mul:
        for i in range(out.size):
            out[i] = a[i] * b[i]
    elif code == Code.TrueDiv:
        for i in range(out.size):
            out[i] = a[i] / b[i]
    elif code == Code.Neg:
        for i in range(out.size):
            out[i] = -a[i]
    elif code == Code.Sqrt:
        for i in range(out.size):
            out[i] = math.sqrt(a[i])
    else:
        for i in range(out.size):
            out[i] = _function(code, a[i], b[i], c[i])


@inline
def _product(out: Array, left: Array, right: Array, rows: int, columns: int, inner: int) -> None:
    """out[n, i, j] is the inner product of left[n, i] and right[n, j]."""
    for n in range(out.size // (rows * columns)):
        matrix = right[n * columns * inner : (n + 1) * columns * inner].reshape(columns, inner)
        for j in range(0, columns, 4):  # outermost, so that a large matrix is read only once
            for i in range(n * rows, (n + 1) * rows):
                row, at = left[i * inner : (i + 1) * inner], i * columns + j
                if j + 4 <= columns:
                    out[at], out[at + 1], out[at + 2], out[at + 3] = four_dots(row, matrix, j, 0)
                    continue
                for k in range(columns - j):
                    out[at + k] = dot(row, matrix[j + k], inner)


@step
def run(instructions: Array, indices: Array, memory: Array) -> None:
    """Carry out the (n, WIDTH) instructions."""
    for row in instructions:
        code, out = row[0], memory[row[1] : row[1] + row[2]]
        if code == Code.Gather:
            sources = indices[row[3] :]
            for i in range(out.size):
                out[i] = memory[sources[i]]
        elif code == Code.Product:
            _product(out, memory[row[3] :], memory[row[4] :], row[5], row[6], row[7])
        elif code == Code.SingleProduct:
            singles = memory[row[4] :].view(np.float32)
            _product(out, memory[row[3] :], singles, row[5], row[6], row[7])
        elif code == Code.Kernel:
            parameters = np.intp(memory[row[3] :].ctypes.data)
            results = np.intp(out.ctypes.data)
            _call(row[4], (parameters, out.size - 1, row[5], row[6], results))
        else:
            _value_by_value(code, out, memory[row[3] :], memory[row[4] :], memory[row[5] :])
