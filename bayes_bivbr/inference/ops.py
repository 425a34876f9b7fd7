"""PyTensor Ops around the fused kernels. Each returns a log density and its gradient together."""

import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayes_bivbr import extremes
from bayes_bivbr.extremes.jit import Array, kernel
from bayes_bivbr.extremes.likelihood import Regression, log_likelihood
from bayes_bivbr.extremes.wls import Equations, Squares, calibrated_target, naive_target
from bayes_bivbr.inference.compat import reverse_mode

_dense = np.ascontiguousarray


@kernel
def _calibrated(
    params: Array, lags: Array, weights: Array, offset: Array, blocks: Array
) -> tuple[Array, Array]:
    data = Equations(_dense(lags), _dense(weights), _dense(offset), float(blocks[()]))
    value, gradient = calibrated_target(params.copy(), data)
    return np.array(value), gradient


@kernel
def _naive(params: Array, lags: Array, estimate: Array, precision: Array) -> tuple[Array, Array]:
    value, gradient = naive_target(
        params.copy(), Squares(_dense(lags), _dense(estimate), _dense(precision))
    )
    return np.array(value), gradient


@kernel
def _gev(
    point: Array, values: Array, loc_design: Array, scale_design: Array, stray: Array
) -> tuple[Array, Array]:
    data = Regression(_dense(values), _dense(loc_design), _dense(scale_design), float(stray[()]))
    total, gradient = log_likelihood(point.copy(), data)
    return np.array(total.sum()), gradient


class FusedOp(Op):
    """A scalar function of its first input, given the others, with the gradient as second output."""

    __props__ = ()
    ranks: ClassVar[tuple[int, ...]]
    function: ClassVar[Callable[..., tuple[Array, Array]]]

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        if tuple(tensor.ndim for tensor in tensors) != self.ranks:
            raise TypeError(f"{self} takes arrays with {self.ranks} dimensions.")
        return Apply(self, tensors, [pt.dscalar(), tensors[0].type()])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        storage[0][0], storage[1][0] = type(self).function(*map(np.asarray, inputs))

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(), arguments[-1][0]]  # the input shapes come last in every PyTensor

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index == 0] * 2 for index in range(len(node.inputs))]


def _pull_back(op: FusedOp, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
    if isinstance(cotangents[1].type, DisconnectedType):
        first = cotangents[0] * outputs[1]
    else:
        first = grad_not_implemented(op, 0, inputs[0], "second derivatives are not available")
    return [first, *(DisconnectedType()() for _ in inputs[1:])]


for _name, _method in reverse_mode(_pull_back).items():
    setattr(FusedOp, _name, _method)


class CalibratedWLS(FusedOp):
    """The calibrated WLS log target, at an internal parameter vector and the `Equations`."""

    gufunc_signature = "(p),(l,d),(q,m),(q),()->(),(p)"
    ranks = (1, 2, 2, 1, 0)
    function = _calibrated


class NaiveWLS(FusedOp):
    """Minus half the weighted sum of squares, at an internal parameter vector and the `Squares`."""

    gufunc_signature = "(p),(l,d),(m),(m)->(),(p)"
    ranks = (1, 2, 1, 1)
    function = _naive


class GEVLikelihood(FusedOp):
    """The margins' log likelihood, at each station's coefficients and shape, and a `Regression`."""

    gufunc_signature = "(n,m),(n,t),(n,p,t),(n,q,t),()->(),(n,m)"
    ranks = (2, 2, 3, 3, 0)
    function = _gev


@register_funcify_default_op_cache_key(FusedOp)
def _numba_implementation(op: FusedOp, **_: Any) -> tuple[Any, int]:
    function = type(op).function

    @numba_njit
    def fused(*inputs: Array) -> tuple[Array, Array]:
        return function(*inputs)

    # PyTensor's disk cache outlives an upgrade, so its key must follow the kernels' source.
    sources = [Path(__file__), *sorted(Path(extremes.__file__).parent.glob("*.py"))]
    return fused, zlib.crc32(b"".join(path.read_bytes() for path in sources))


def wls_op(target: Equations | Squares) -> FusedOp:
    """The Op that evaluates a target."""
    return CalibratedWLS() if isinstance(target, Equations) else NaiveWLS()
