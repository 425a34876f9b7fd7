"""The rivals' use of a history: each is shifted by a decaying average of its own errors.

Like our model, they take each past day's error at its shortest lead time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.rows import row_leads, shortest_leads, stamp_hours
from bayes_bivbr.drift.clock import clock_of

_MEMORIES = np.array([1.0, 2, 4, 10, 30, 90])  # days
_MOST_ERROR = 6.0  # logistic scales: about as many standard deviations as our model allows


class Tuned(NamedTuple):
    """For each baseline, the average's memory in days, and the share of it that is added."""

    memory: Array
    weight: Array


def bounded_errors(obs: Array, loc: Array, scale: Array) -> Array:
    """Errors on which a faulty reading has a bounded pull."""
    return (obs - loc).clip(-_MOST_ERROR * scale, _MOST_ERROR * scale)


def decaying_average(
    errors: Array, steps: Array, memory: Array | float, wanted: Array, known: Array
) -> Array:
    """For each wanted step, the average of (time, stations, baselines) errors up to a known step.

    Half a memory's worth of days count as without error, so an old or a short history does little.
    """
    if not len(steps):
        return np.zeros((len(wanted), *errors.shape[1:]))
    sums = np.stack([np.nan_to_num(errors), np.isfinite(errors)], axis=1)
    for row in range(1, len(steps)):
        sums[row] += sums[row - 1] * np.exp((steps[row - 1] - steps[row]) / memory)
    rows = steps.searchsorted(known, "right") - 1
    age = np.where(rows >= 0, wanted - steps[rows], np.inf)[:, None, None, None]
    total, mass = (sums[rows] * np.exp(-age / memory)).swapaxes(0, 1)
    return total / (mass + memory / 2)


def tune(
    rows: xr.Dataset, errors: Array, at_leads: Sequence[Array | slice], options: ReadOptions
) -> list[Tuned]:
    """For the rows of each lead time, what leaves the least squares of the training errors."""
    times, leads = rows["time"].values, row_leads(rows)
    clock = clock_of(times)
    steps, found = clock.steps(times), []
    past = shortest_leads(steps, leads)
    for chosen in at_leads:
        known = clock.last_known(times[chosen], leads[chosen][0] - stamp_hours(rows), options)
        own, weights, gains = errors[chosen], [], []
        for memory in _MEMORIES:
            average = decaying_average(errors[past], steps[past], memory, steps[chosen], known)
            product = np.maximum(np.nansum(average * own, axis=(0, 1)), 0)
            weights.append(product / (np.nansum(average**2 + 0 * own, axis=(0, 1)) + 1e-30))
            gains.append(weights[-1] * product)
        best = np.argmax(gains, axis=0)
        found.append(Tuned(_MEMORIES[best], np.choose(best, weights)))
    return found
