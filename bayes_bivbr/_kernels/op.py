"""The base of the PyTensor Ops: a compiled kernel that gives a log density with its gradient.

A model calls the kernel as a plain C function. Linked in directly, numba would optimise the whole
kernel again for each layer that PyTensor and nutpie wrap around it, half a minute for each model.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, ClassVar

import numba
import numpy as np
import pytensor.tensor as pt
from llvmlite import binding
from numba import types
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from bayes_bivbr._kernels.jit import c_function
from bayes_bivbr._kernels.packing import check_lengths
from bayes_bivbr._utils.compat import reverse_mode
from bayes_bivbr._utils.types import Array, Tensor


class KernelOp(Op):
    """A scalar function of a parameter vector, given observed values and packed data.

    `entry(parameters, their number, observed, packed, out)` takes pointers. It writes the value
    and then the gradient to `out`.
    """

    __props__ = ()
    gufunc_signature = "(p),(o),(d)->(),(p)"
    entry: ClassVar[Callable[..., None]]

    def make_node(self, *arguments: Any) -> Apply:
        inputs = [pt.as_tensor_variable(value, ndim=1).astype("float64") for value in arguments]
        return Apply(self, inputs, [pt.dscalar(), inputs[0].type()])

    def value(self, parameters: Tensor, observed: Tensor, packed: Tensor) -> Tensor:
        """The function's value, as a scalar tensor."""
        return self.make_node(parameters, observed, packed).outputs[0]

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        arrays = [np.ascontiguousarray(values, float) for values in inputs]
        check_lengths(*arrays[1:])
        out = np.empty(arrays[0].size + 1)
        function = c_function(type(self).entry).ctypes
        pointers = [array.ctypes.data_as(function.argtypes[0]) for array in (*arrays, out)]
        function(pointers[0], arrays[0].size, *pointers[1:])
        storage[0][0], storage[1][0] = np.array(out[0]), out[1:]

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(), arguments[-1][0]]  # the input shapes come last in every PyTensor

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True], [False, False], [False, False]]


def _pull_back(op: KernelOp, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
    of_data = [DisconnectedType()(), DisconnectedType()()]
    if isinstance(cotangents[1].type, DisconnectedType):
        return [cotangents[0] * outputs[1], *of_data]
    return [grad_not_implemented(op, 0, inputs[0], "no second derivatives"), *of_data]


for _name, _method in reverse_mode(_pull_back).items():
    setattr(KernelOp, _name, _method)


@cache
def _caller(entry: Callable[..., None]) -> tuple[Any, str]:
    """A numba function that finds the entry by name, so that PyTensor may cache it on disk."""
    symbol = f"bayes_bivbr_{entry.__name__}"
    binding.add_symbol(symbol, c_function(entry).address)
    address = types.uintp
    function = types.ExternalFunction(
        symbol, types.void(address, types.intp, address, address, address)
    )

    check = numba.njit(check_lengths)

    def call(parameters: Array, observed: Array, packed: Array) -> tuple[Array, Array]:
        check(observed, packed)
        first = np.ascontiguousarray(parameters)
        second = np.ascontiguousarray(observed)
        third = np.ascontiguousarray(packed)
        out = np.empty(first.size + 1)
        function(
            first.ctypes.data, first.size, second.ctypes.data, third.ctypes.data, out.ctypes.data
        )
        # Using the inputs here keeps numba from freeing a copy of them before the call.
        intact = first[0] == first[0] and second[0] == second[0] and third[0] > 0
        return np.array(out[0] if intact else np.nan), out[1:].copy()

    return numba.njit(call), f"{symbol}_checked"


@register_funcify_and_cache_key(KernelOp)
def _numba_implementation(op: KernelOp, **_: Any) -> tuple[Any, str]:
    return _caller(type(op).entry)
