"""Extremal coefficients from the rank F-madogram, and their jackknife over blocks of days."""

from typing import Any

import numpy as np

from bayes_bivbr._kernels.jit import kernel, step
from bayes_bivbr._utils.parallel import in_order
from bayes_bivbr._utils.threads import cores
from bayes_bivbr._utils.types import Array

NO_BLOCK = -1
_MOST_RANKS = 25_000_000  # in memory at once


@step
def twice_the_ranks(values: Array, order: Array, keep: Array, out: Array) -> int:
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


@kernel
def _ranks_without(series: Array, order: Array, blocks: Array, left_out: Array) -> Array:
    """Twice the ranks (series, left out, days), with 0 for a gap and for the block that is out."""
    ranks = np.empty((len(series), len(left_out), series.shape[1]), np.int32)
    for a in range(len(series)):
        for place, block in enumerate(left_out):
            twice_the_ranks(
                series[a], order[a], ~np.isnan(series[a]) & (blocks != block), ranks[a, place]
            )
    return ranks


@step
def _add_rank_of(day: int, ranks: Array, sign: int, out: Array) -> None:
    """Add what one day's value adds to twice the rank of each other day, times a sign."""
    own = ranks[day]
    for other in range(ranks.size):
        out[other] += sign * ((ranks[other] > own) + (ranks[other] >= own))


@step
def _add_lone_day(day: Any, left: Array, right: Array, sign: int, out: Array) -> None:
    """Likewise to the difference of two series' ranks, for a day that only one of them has."""
    if left[day] > 0:
        _add_rank_of(day, left, sign, out)
    else:
        _add_rank_of(day, right, -sign, out)


@step
def _of_ranks(left: Array, right: Array, correction: Array) -> float:
    """The madogram of the days that both have."""
    total = days = 0
    for day in range(left.size):
        common = (left[day] > 0) & (right[day] > 0)
        total += common * abs(left[day] - right[day] + correction[day])
        days += common
    return total / (4 * days * (days - 1)) if days > 2 else np.nan


@kernel
def _madogram(series: Array, order: Array, pairs: Array, blocks: Array, left_out: Array) -> Array:
    """The (left out, pairs) madograms, each without one block of days.

    A pair is ranked on its common days. Ranking it anew for each block would take most of a fit's
    time. So each series is ranked on its own days, and a pair corrects that for the lone days,
    which only one of the two has.
    """
    whole = _ranks_without(series, order, blocks, np.array([NO_BLOCK]))
    ranks = _ranks_without(series, order, blocks, left_out)
    out = np.empty((len(left_out), len(pairs)))
    for pair in range(len(pairs)):
        a, b = pairs[pair, 0], pairs[pair, 1]
        left, right = whole[a, 0], whole[b, 0]
        lone = np.flatnonzero((left > 0) != (right > 0))
        for_all = np.zeros(len(blocks), np.int32)
        for day in lone:
            _add_lone_day(day, left, right, -1, for_all)
        for place, block in enumerate(left_out):
            correction = for_all.copy()
            for day in lone:
                if blocks[day] == block:  # it is out of the ranks already
                    _add_lone_day(day, left, right, 1, correction)
            out[place, pair] = _of_ranks(ranks[a, place], ranks[b, place], correction)
    return out


def _madograms(series: Array, pairs: Array, blocks: Array, left_out: Array) -> Array:
    series = np.ascontiguousarray(series, dtype=float)
    pairs = np.ascontiguousarray(pairs, dtype=np.int64)
    order = np.argsort(series, axis=1)
    rounds = 1 + series.size * len(left_out) // _MOST_RANKS
    parts = np.array_split(left_out, min(rounds * cores(), len(left_out)))
    tasks = [(order, pairs, blocks, part) for part in parts]
    return np.vstack(list(in_order(_madogram, series, tasks, cores())))


def madogram(series: Array, pairs: Array) -> Array:
    """The F-madogram of (p, 2) pairs of the (m, t) series, with the divisor 2n(n - 1).

    Ties get their average rank. Each pair is ranked on the n days that both have.
    """
    blocks = np.zeros(series.shape[1], np.int64)
    return _madograms(series, pairs, blocks, np.array([NO_BLOCK]))[0]


def _coefficient(madogram: Array) -> Array:
    return (1 + 2 * madogram) / (1 - 2 * madogram)


def extremal_coefficients(series: Array, pairs: Array) -> Array:
    """Estimates for each pair. They are not clipped to [1, 2], which would bias a fit."""
    return _coefficient(madogram(series, pairs))


def replicates(series: Array, pairs: Array, blocks: Array) -> Array:
    """The (blocks, pairs) estimates without each block in turn; `blocks` labels the days."""
    labels, numbers = np.unique(blocks, return_inverse=True)
    return _coefficient(_madograms(series, pairs, numbers, np.arange(len(labels))))


def jackknife_error(left_out: Array) -> Array:
    """The standard errors that replicates give."""
    return np.sqrt(left_out.var(axis=0) * (len(left_out) - 1))


def day_blocks(days: int, count: int) -> Array:
    """Label consecutive days with `count` blocks of nearly equal length."""
    return np.arange(days) * min(count, days) // days
