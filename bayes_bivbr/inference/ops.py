"""PyTensor Ops around the fused kernels. Each returns a log density and its gradient together."""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.inference import entries
from bayes_bivbr.inference.compat import reverse_mode

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_void_p, ctypes.c_void_p)


def _caller(entry: Callable[..., None]) -> Callable[[Array, Array], tuple[Array, Array]]:
    """A function on arrays that both Python and numba can run."""
    function = _ENTRY(entries.compiled(entry).address)

    def call(params: Array, packed: Array) -> tuple[Array, Array]:
        x, data, out = (
            np.ascontiguousarray(params),
            np.ascontiguousarray(packed),
            np.empty(params.size + 1),
        )
        function(x.ctypes.data, x.size, data.ctypes.data, out.ctypes.data)
        # Using the inputs here keeps numba from freeing a copy of them before the call.
        return np.array(out[0] if x[0] == x[0] and data[0] > 0 else np.nan), out[1:].copy()

    return call


class FusedOp(Op):
    """A scalar function of a parameter vector, given data from `entries.pack`, and its gradient."""

    __props__ = ()
    gufunc_signature = "(p),(d)->(),(p)"
    entry: ClassVar[Callable[..., None]]

    def make_node(self, *arguments: Any) -> Apply:
        inputs = [pt.as_tensor_variable(value, ndim=1).astype("float64") for value in arguments]
        return Apply(self, inputs, [pt.dscalar(), inputs[0].type()])

    def value(self, params: Any, packed: Any) -> Any:
        """The function's value, as a scalar tensor."""
        return self.make_node(params, packed).outputs[0]

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        storage[0][0], storage[1][0] = _caller(type(self).entry)(*inputs)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(), arguments[-1][0]]  # the input shapes come last in every PyTensor

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True], [False, False]]


def _pull_back(op: FusedOp, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
    if isinstance(cotangents[1].type, DisconnectedType):
        return [cotangents[0] * outputs[1], DisconnectedType()()]
    return [grad_not_implemented(op, 0, inputs[0], "no second derivatives"), DisconnectedType()()]


for _name, _method in reverse_mode(_pull_back).items():
    setattr(FusedOp, _name, _method)


@numba_funcify.register(FusedOp)
def _numba_implementation(op: FusedOp, **_: Any) -> Any:
    return numba.njit(_caller(type(op).entry))


class CompositeWLS(FusedOp):
    """The log target of the composite weighted least squares."""

    entry = entries.wls


class GEVLikelihood(FusedOp):
    """The margins' log likelihood."""

    entry = entries.gev_likelihood


class HierarchicalGEV(FusedOp):
    """The margins' log posterior, less its hyperpriors."""

    entry = entries.hierarchical_gev
