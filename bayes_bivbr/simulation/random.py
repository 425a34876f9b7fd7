"""Random numbers inside kernels: xoshiro256++ and a ziggurat for normals.

A stream is four 64-bit words, so one kernel call can serve many days, each with a stream of its
own. NumPy's generators can enter a kernel only one at a time, through a function pointer.
"""

import math
from collections.abc import Iterable

import numpy as np

from bayes_bivbr._kernels.jit import inline, step
from bayes_bivbr._utils.types import Array

_LAYERS = 256
_TAIL = 3.6541528853610088  # where the base layer ends when 256 layers have equal areas
_ULP = 2.0**-53


def _layer_edges() -> Array:
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / height, _TAIL]
    while len(edges) < _LAYERS:
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    return np.array([*edges, 0.0])


_EDGE = _layer_edges()
_HEIGHT = np.exp(-(_EDGE**2) / 2)


def daily_streams(days: Iterable[int], *key: int) -> Array:
    """The streams (days, 4) that belong to some days and a key, all non-negative integers."""
    return np.array(
        [np.random.SeedSequence((day, *key)).generate_state(4, np.uint64) for day in days]
    )


@inline
def _rotate(word: np.uint64, by: int) -> np.uint64:
    return (word << np.uint64(by)) | (word >> np.uint64(64 - by))


@inline
def _bits(rng: Array) -> np.uint64:
    a, b, c, d = rng[0], rng[1], rng[2] ^ rng[0], rng[3] ^ rng[1]
    result = _rotate(a + rng[3], 23) + a
    rng[0] = a ^ d
    rng[1] = b ^ c
    rng[2] = c ^ (b << np.uint64(17))
    rng[3] = _rotate(d, 45)
    return result


@inline
def uniform(rng: Array) -> float:
    """Uniform on (0, 1]."""
    return float(np.int64(_bits(rng) >> np.uint64(11)) + 1) * _ULP


@inline
def exponential(rng: Array) -> float:
    """Standard exponential."""
    return -math.log(uniform(rng))


@step
def _normal_above(rng: Array, bound: float) -> float:
    """Standard normal given that it exceeds a positive bound, by exponential rejection."""
    rate = (bound + math.sqrt(bound * bound + 4)) / 2
    while True:
        x = bound + exponential(rng) / rate
        if 2 * exponential(rng) >= (x - rate) ** 2:
            return x


@inline
def normal(rng: Array) -> float:
    """Standard normal."""
    while True:
        word = _bits(rng)
        layer = word & np.uint64(_LAYERS - 1)
        above = layer + np.uint64(1)
        x = float(np.int64(word) >> 10) * _ULP * _EDGE[layer]
        if abs(x) < _EDGE[above]:
            return x
        if layer == 0:
            return math.copysign(_normal_above(rng, _TAIL), x)
        if _HEIGHT[layer] + uniform(rng) * (_HEIGHT[above] - _HEIGHT[layer]) < math.exp(-x * x / 2):
            return x


@inline
def normal_below(rng: Array, bound: float) -> float:
    """Standard normal given that it lies below `bound`."""
    if bound < -0.8:
        return -_normal_above(rng, -bound)
    while True:
        x = normal(rng)
        if x < bound:
            return x
