"""Extremal coefficients from the values above a level, and their jackknife over blocks of days.

A max-stable process is as dependent at every level, but real weather is less so the higher it gets.
The F-madogram measures the middle. Like Schlather and Tawn (2003), we therefore raise all lower
values to a level u. With U and V the two stations' values as probabilities, a max-stable pair has

    E max(U, V, u) = 1 - (1 - u^(theta + 1)) / (theta + 1).

We take the madogram of the raised ranks, and solve for theta. It moves little when one day does,
as the jackknife needs, where a count of joint exceedances would jump.
"""

import numpy as np

from bayes_bivbr._kernels.jit import kernel, step
from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.madogram import NO_BLOCK, twice_the_ranks

_FEWEST_ABOVE = 10  # days; with fewer, the ranks' own noise makes stations look too independent
_THETAS = np.linspace(1, 6, 2001)  # noise can take an estimate past 2


def usable_level(level: float, days: float) -> float:
    """The level, lowered where a record of so many days has too few above it."""
    return float(np.clip(1 - _FEWEST_ABOVE / days, 0, level))


@step
def _unlikeness(left: Array, right: Array, days: int, level: float) -> float:
    """How far two series' raised ranks differ: 0 if they are alike, and 1 if independent."""
    least = 2 * level * days + 1  # twice the rank at the level
    seen = by_chance = 0.0
    for day in range(left.size):
        seen += abs(max(left[day], least) - max(right[day], least))
    for rank in range(1, days + 1):
        by_chance += 2 * (2 * rank - days - 1) * max(2 * rank, least) / days
    return seen / by_chance if days > 2 else np.nan


@kernel
def _of_pairs(
    series: Array, order: Array, pairs: Array, blocks: Array, left_out: Array, level: float
) -> Array:
    """The (left out, pairs) unlikeness. Each pair is ranked on its common days."""
    out = np.empty((len(left_out), len(pairs)))
    left, right = np.empty(len(blocks), np.int32), np.empty(len(blocks), np.int32)
    for pair in range(len(pairs)):
        a, b = pairs[pair, 0], pairs[pair, 1]
        common = ~np.isnan(series[a] + series[b])
        for place, block in enumerate(left_out):
            keep = common & (blocks != block)
            days = twice_the_ranks(series[a], order[a], keep, left)
            twice_the_ranks(series[b], order[b], keep, right)
            out[place, pair] = _unlikeness(left, right, days, level)
    return out


def _coefficient(unlikeness: Array, level: float) -> Array:
    def mean_of_the_highest(theta: Array | float) -> Array:
        return np.asarray(1 - (1 - level ** (theta + 1)) / (theta + 1))

    alike, independent = mean_of_the_highest(1.0), mean_of_the_highest(2.0)
    expected = (mean_of_the_highest(_THETAS) - alike) / (independent - alike)
    return np.interp(unlikeness, expected, _THETAS)


def coefficients_above(
    series: Array, pairs: Array, blocks: Array, level: float
) -> tuple[Array, Array]:
    """The estimates for (p, 2) pairs of the (m, t) series, and those without each block of days."""
    series = np.ascontiguousarray(series, dtype=float)
    pairs = np.ascontiguousarray(pairs, dtype=np.int64)
    labels, numbers = np.unique(blocks, return_inverse=True)
    left_out = np.append(NO_BLOCK, np.arange(len(labels)))
    unlikeness = _of_pairs(series, np.argsort(series, axis=1), pairs, numbers, left_out, level)
    theta = _coefficient(unlikeness, level)
    return theta[0], theta[1:]
