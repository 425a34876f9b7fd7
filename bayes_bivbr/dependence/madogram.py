"""Extremal coefficients from the rank F-madogram, and their jackknife over blocks of days."""

from collections.abc import Iterator

import numpy as np

from bayes_bivbr._kernels.jit import kernel, step
from bayes_bivbr._utils.types import Array


@step
def _rank(values: Array, order: Array, keep: Array, out: Array) -> int:
    """Write twice the average ranks among the kept days, 0 on the others; count the kept."""
    seen = first = 0
    while first < order.size:
        last, tied = first + 1, int(keep[order[first]])
        while last < order.size and values[order[last]] == values[order[first]]:
            tied += keep[order[last]]
            last += 1
        for place in range(first, last):
            out[order[place]] = 2 * seen + tied + 1 if keep[order[place]] else 0
        seen, first = seen + tied, last
    return seen


@step
def _distance(left: Array, right: Array) -> int:
    total = 0
    for day in range(left.size):
        total += abs(left[day] - right[day])
    return total


@kernel
def _madogram(series: Array, order: Array, usable: Array, pattern: Array, pairs: Array) -> Array:
    """Series with the same `pattern` of gaps are ranked once; other pairs on their common days."""
    ranks, counts = np.empty(series.shape, np.int32), np.empty(len(series))
    for a in range(len(series)):
        counts[a] = _rank(series[a], order[a], usable[a], ranks[a])
    out, both = np.empty(len(pairs)), usable[0].copy()
    own = np.empty((2, series.shape[1]), np.int32)
    for pair in range(len(pairs)):
        a, b = pairs[pair, 0], pairs[pair, 1]
        if pattern[a] == pattern[b]:
            days, total = counts[a], _distance(ranks[a], ranks[b])
        else:
            for day in range(both.size):
                both[day] = usable[a, day] & usable[b, day]
            _rank(series[a], order[a], both, own[0])
            days, total = _rank(series[b], order[b], both, own[1]), _distance(own[0], own[1])
        out[pair] = total / (4 * days * (days - 1)) if days > 2 else np.nan
    return out


def _madograms(series: Array, pairs: Array, subsets: Iterator[Array]) -> Iterator[Array]:
    series = np.ascontiguousarray(series, dtype=float)
    order, present = np.argsort(series, axis=1), ~np.isnan(series)
    pattern = np.unique(np.packbits(present, axis=1), axis=0, return_inverse=True)[1].ravel()
    pairs = np.ascontiguousarray(pairs, dtype=np.int64)
    return (_madogram(series, order, present & days, pattern, pairs) for days in subsets)


def madogram(series: Array, pairs: Array) -> Array:
    """The F-madogram of (p, 2) pairs of the (m, t) series, with the divisor 2n(n - 1).

    Ties get their average rank. Each pair is ranked on the n days that both have.
    """
    return next(_madograms(series, pairs, iter([np.ones(series.shape[1], bool)])))


def _coefficient(madogram: Array) -> Array:
    return (1 + 2 * madogram) / (1 - 2 * madogram)


def extremal_coefficients(series: Array, pairs: Array) -> Array:
    """Estimates for each pair. They are not clipped to [1, 2], which would bias a fit."""
    return _coefficient(madogram(series, pairs))


def replicates(series: Array, pairs: Array, blocks: Array) -> Array:
    """The (blocks, pairs) estimates without each block in turn; `blocks` labels the days."""
    subsets = (blocks != block for block in np.unique(blocks))
    return np.array([_coefficient(values) for values in _madograms(series, pairs, subsets)])


def jackknife_error(left_out: Array) -> Array:
    """The standard errors that replicates give."""
    return np.sqrt(left_out.var(axis=0) * (len(left_out) - 1))


def day_blocks(days: int, count: int) -> Array:
    """Label consecutive days with `count` blocks of nearly equal length."""
    return np.arange(days) * min(count, days) // days
