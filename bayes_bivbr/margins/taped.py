"""A part of a model's graph as one Op, which runs on a tape.

PyMC's own samplers then have hundreds of operations fewer to rewrite and compile. That saves them
minutes, and keeps them clear of a fault in PyTensor 2's FusionOptimizer on such graphs.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import node_rewriter

from bayes_bivbr._kernels.recording import record
from bayes_bivbr._utils.compat import reverse_mode
from bayes_bivbr._utils.types import Array, Tensor
from bayes_bivbr.margins.ops import VectorOp

Shapes = Sequence[tuple[int, ...]]


def joined(parts: Sequence[Tensor]) -> Tensor:
    """Tensors as one vector."""
    return pt.concatenate([part.ravel() for part in parts])


def split(vector: Tensor, shapes: Shapes) -> list[Tensor]:
    """The inverse of `joined`."""
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    parts = zip([0, *ends[:-1]], ends, shapes, strict=True)
    return [vector[start:end].reshape(shape) for start, end, shape in parts]


class Taped(VectorOp):
    """The function from a vector `point` of a known size to a vector `result`."""

    def __init__(self, point: Tensor, size: int, result: Tensor) -> None:
        self.point, self.size, self.result = point, size, result

    def __getstate__(self) -> dict[str, Any]:
        """A tape holds addresses, so each process records its own."""
        return {"point": self.point, "size": self.size, "result": self.result}

    @cached_property
    def _function(self) -> Callable[[Array], list[Array]]:
        return record({self.point: (self.size,)}, [self.result]).function()

    def compute(self, *inputs: Array) -> Array:
        return self._function(inputs[0])[0]

    @cached_property
    def pulled_back(self) -> "Taped":
        """From the point and the result's cotangent, joined, to the point's cotangent."""
        cotangent, both = pt.dvector(), pt.dvector()
        gradient: Any = pt.grad(None, self.point, known_grads={self.result: cotangent})
        parts = {self.point: both[: self.size], cotangent: both[self.size :]}
        size = self.size + len(self.compute(np.ones(self.size)))
        return Taped(both, size, graph_replace(gradient, parts))


def _pull_back(op: Taped, inputs: Any, _outputs: Any, cotangents: Any) -> list[Tensor]:
    return [op.pulled_back(joined([inputs[0], cotangents[0]]))]


for _name, _method in reverse_mode(_pull_back).items():
    setattr(Taped, _name, _method)


def taped(function: Callable[..., Sequence[Tensor]], shapes: Shapes) -> Taped:
    """A function of tensors with these shapes, as an Op from them `joined` to its results so."""
    point = pt.dvector()
    size = sum(int(np.prod(shape)) for shape in shapes)
    return Taped(point, size, joined(function(*split(point, shapes))))


@node_rewriter([Taped])
def open_up(_graph: Any, node: Apply) -> list[Any]:
    """Put the Op's own graph in its place, for a model that goes on a tape as a whole."""
    op: Any = node.op
    return [graph_replace(op.result, {op.point: node.inputs[0]})]
