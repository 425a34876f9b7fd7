"""The fused kernels behind plain C entry points, with their data packed into one vector.

A model calls them through a pointer. Linked in directly, numba would optimise a whole kernel again
for each layer that PyTensor and nutpie wrap around it, which takes half a minute for each model.
Each entry takes parameters, their number, packed data, and room for the value and the gradient.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import carray, cfunc, types
from numpy.typing import ArrayLike

from bayes_bivbr.extremes.jit import Array, kernel
from bayes_bivbr.extremes.likelihood import Regression, log_likelihood
from bayes_bivbr.extremes.parameters import constrain
from bayes_bivbr.extremes.wls import Equations, Squares, calibrated_target, naive_target
from bayes_bivbr.inference.posterior import Coordinates, log_posterior

_DOUBLES = types.CPointer(types.float64)
_EQUATION_FIELDS = Equations._fields


def _as_doubles(array: Array) -> Array:
    if array.dtype == np.float32:
        return np.pad(array.ravel(), (0, array.size % 2)).view(np.float64)
    return array.astype(float).ravel()


def pack(*arrays: ArrayLike) -> Array:
    """One vector: for each array its start and three sizes, and then all their values.

    Single-precision values stay so, two in each place.
    """
    parts = [_as_doubles(np.asarray(array)) for array in arrays]
    starts = 4 * len(parts) + np.cumsum([0, *(part.size for part in parts[:-1])])
    header = [(s, *np.shape(array), 1, 1, 1)[:4] for s, array in zip(starts, arrays, strict=True)]
    return np.concatenate([np.ravel(header), *parts])


@kernel
def _vector(data: Any, index: int) -> Array:
    start, size = (
        int(data[4 * index]),
        int(data[4 * index + 1] * data[4 * index + 2] * data[4 * index + 3]),
    )
    return carray(data, start + size)[start:]


@kernel
def _matrix(data: Any, index: int) -> Array:
    return _vector(data, index).reshape(int(data[4 * index + 1]), int(data[4 * index + 2]))


@kernel
def _cube(data: Any, index: int) -> Array:
    return _vector(data, index).reshape(
        int(data[4 * index + 1]), int(data[4 * index + 2]), int(data[4 * index + 3])
    )


@kernel
def _design(data: Any, index: int) -> Array:
    start, n, p, t = data[4 * index], data[4 * index + 1], data[4 * index + 2], data[4 * index + 3]
    size = int(n * p * t)
    singles = carray(data, int(start) + (size + 1) // 2)[int(start) :].view(np.float32)
    return singles[:size].reshape(int(n), int(p), int(t))


@kernel
def _regression(data: Any) -> Regression:
    return Regression(_matrix(data, 0), _design(data, 1), _design(data, 2), _vector(data, 3)[0])


@kernel
def _write(value: float, gradient: Array, out: Any) -> None:
    out[0] = value
    for index in range(gradient.size):
        out[index + 1] = gradient[index]


def wls(x: Any, size: int, data: Any, out: Any) -> None:
    """Data: a reference distance, and `Equations` or `Squares`.

    The parameters are free coordinates, or with the reference 0 an internal vector.
    """
    params, reference, jacobian = carray(x, size).copy(), _vector(data, 0)[0], np.eye(size)
    if reference > 0:
        params, jacobian = constrain(params, reference)
    if data[0] == 4 * (1 + len(_EQUATION_FIELDS)):
        target = Equations(
            _matrix(data, 1), _matrix(data, 2), _vector(data, 3), _vector(data, 4)[0]
        )
        value, gradient = calibrated_target(params, target)
    else:
        value, gradient = naive_target(
            params, Squares(_matrix(data, 1), _vector(data, 2), _vector(data, 3))
        )
    chained = np.zeros(size)
    for row in range(size):
        for column in range(size):
            chained[column] += gradient[row] * jacobian[row, column]
    _write(value, chained, out)


def gev_likelihood(x: Any, size: int, data: Any, out: Any) -> None:
    """Data: a `Regression`. The parameters are a flattened point."""
    regression = _regression(data)
    total, gradient = log_likelihood(
        carray(x, size).copy().reshape(len(regression.values), -1), regression
    )
    _write(total.sum(), gradient.ravel(), out)


def hierarchical_gev(x: Any, size: int, data: Any, out: Any) -> None:
    """Data: a `Regression` and `Coordinates`. The parameters are the free vector."""
    anchored = _vector(data, 8)[0] > 0
    at = Coordinates(_cube(data, 4), _matrix(data, 5), _matrix(data, 6), _vector(data, 7), anchored)
    value, gradient = log_posterior(carray(x, size).copy(), at, _regression(data))
    _write(value, gradient, out)


@cache
def compiled(entry: Callable[..., None]) -> Any:
    """An entry point, compiled or loaded from the cache on first use."""
    signature = types.void(_DOUBLES, types.intp, _DOUBLES, _DOUBLES)
    return cfunc(signature, cache=True, error_model="numpy")(entry)
