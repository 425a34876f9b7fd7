"""Several arrays in one vector, so that an Op can hand its kernel any data through one pointer."""

from typing import Any

import numpy as np
from numba import carray
from numpy.typing import ArrayLike

from bayes_bivbr._kernels.jit import part
from bayes_bivbr._utils.types import Array

_HEADER = 3  # numbers that describe each array: where it starts, its rows and its columns


def as_doubles(array: Array) -> Array:
    """An array's values in a row. Single-precision ones stay so, two in each place."""
    if array.dtype == np.float32:
        return np.pad(array.ravel(), (0, array.size % 2)).view(np.float64)
    return array.astype(float).ravel()


def pack(*arrays: ArrayLike, observed: int) -> Array:
    """The headers of numbers, vectors and matrices, and then all their values.

    At the end stand the number of `observed` values that they belong to, and the vector's own
    length. A kernel gets bare pointers, so its Op checks both.
    """
    parts = [as_doubles(np.asarray(array)) for array in arrays]
    starts = _HEADER * len(parts) + np.cumsum([0, *(part.size for part in parts[:-1])])
    headers = [
        (start, *np.shape(array), 1, 1)[:_HEADER]
        for start, array in zip(starts, arrays, strict=True)
    ]
    packed = np.concatenate([np.ravel(headers), *parts, [observed, 0]])
    packed[-1] = packed.size
    return packed


def check_lengths(observed: Array, packed: Array) -> None:
    """Refuse observed values that do not belong to the packed data. It also runs compiled."""
    if packed.size < 2 or packed[-1] != packed.size or packed[-2] != observed.size:
        raise ValueError(
            "The observed values differ in number from those that this model was built for. "
            "set_data can change them, but not their number: call pymc_models on the new data."
        )


@part
def _header(packed: Any, place: int) -> tuple[int, int, int]:
    first = _HEADER * place
    return int(packed[first]), int(packed[first + 1]), int(packed[first + 2])


@part
def vector(packed: Any, place: int) -> Array:
    """The array at a place, flattened. `packed` is a pointer."""
    start, rows, columns = _header(packed, place)
    return carray(packed, start + rows * columns)[start:]


@part
def matrix(packed: Any, place: int) -> Array:
    """The double-precision matrix at a place."""
    _, rows, columns = _header(packed, place)
    return vector(packed, place).reshape(rows, columns)


@part
def single_matrix(packed: Any, place: int) -> Array:
    """The single-precision matrix at a place."""
    start, rows, columns = _header(packed, place)
    size = rows * columns
    singles = carray(packed, start + (size + 1) // 2)[start:].view(np.float32)
    return singles[:size].reshape(rows, columns)
