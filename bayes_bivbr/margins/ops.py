"""The margins' likelihood as PyTensor Ops: one log density for each value, and their fused sum.

A model holds `LogDensities`. Wherever a graph only sums them, as every sampler's does, `fuse_sums`
puts in the kernel that gives the sum and its gradient in one pass.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize

from bayes_bivbr._kernels.op import KernelOp
from bayes_bivbr._kernels.packing import check_lengths
from bayes_bivbr._utils.compat import reverse_mode
from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins import likelihood
from bayes_bivbr.margins.likelihood import Regression


class GEVLikelihood(KernelOp):
    """The margins' log likelihood. Compiled by hand, it is eight times as fast as plain numba."""

    entry = likelihood.single_entry


class DoubleGEVLikelihood(KernelOp):
    """The same in double precision, for a model without stray values."""

    entry = likelihood.double_entry


class VectorOp(Op):
    """A function from vectors to a vector, which every back end calls through Python."""

    def make_node(self, *arguments: Any) -> Apply:
        inputs = [pt.as_tensor_variable(value, ndim=1).astype("float64") for value in arguments]
        return Apply(self, inputs, [pt.dvector()])

    def compute(self, *inputs: Array) -> Array:
        """The function."""
        raise NotImplementedError

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        storage[0][0] = self.compute(*inputs)


class _OfCases(VectorOp):
    """A function of (parameters, values, packed data, ...) for one regression."""

    def __init__(self, data: Regression) -> None:
        self.data = data

    def kernel(self, *arguments: Any) -> Array:
        """The function, of the coefficients, the shapes, the regression and any further inputs."""
        raise NotImplementedError

    def compute(self, *inputs: Array) -> Array:
        parameters, values, packed, *further = inputs
        check_lengths(values, packed)
        terms, shapes = np.split(parameters.copy(), [-likelihood.SHAPES])
        coefficients = terms.reshape(len(self.data.starts) - 1, -1)
        data = self.data._replace(values=values.copy())
        return self.kernel(coefficients, shapes, data, *further)


class _WeightedGradient(_OfCases):
    def kernel(self, *arguments: Any) -> Array:
        return likelihood.weighted_gradient(*arguments)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0]]  # the parameters'; input shapes come last in every PyTensor


class LogDensities(_OfCases):
    """Each value's log density."""

    def kernel(self, *arguments: Any) -> Array:
        return likelihood.pointwise(*arguments)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][1]]  # the values'

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False], [False]]


def _pull_back(op: LogDensities, inputs: Any, _outputs: Any, cotangents: Any) -> list[Any]:
    gradient = _WeightedGradient(op.data)(*inputs, cotangents[0])
    return [gradient, DisconnectedType()(), DisconnectedType()()]


for _name, _method in reverse_mode(_pull_back).items():
    setattr(LogDensities, _name, _method)


@register_funcify_and_cache_key(VectorOp)
def _numba_implementation(op: VectorOp, **_: Any) -> tuple[Any, None]:
    compute = op.compute

    def call(*inputs: Array) -> Array:
        with numba.objmode(out="float64[::1]"):
            out = compute(*inputs)
        return out  # noqa: RET504, since numba allows no return inside the block

    return numba.njit(call), None


@register_canonicalize
@node_rewriter([Sum])
def fuse_sums(_graph: Any, node: Apply) -> list[Any] | None:
    """The sum of `LogDensities` becomes one call of the fast kernel."""
    summed = node.inputs[0].owner
    if summed is None or not isinstance(summed.op, LogDensities) or node.outputs[0].type.ndim:
        return None
    single = likelihood.precision(summed.op.data) is np.float32
    return [(GEVLikelihood() if single else DoubleGEVLikelihood()).value(*summed.inputs)]
