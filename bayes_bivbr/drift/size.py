"""How large the errors have become, as when a fit from summer runs into autumn.

The errors' *size* is their standard deviation over the expected one, and all stations share it. It
is mostly 1, but jumps now and then, as a series' regime does in `filter.py`. A day's mean squared
error is the squared size times a gamma variable. Its degrees of freedom are few where stations err
together, and are learnt along with the size.
"""

import numpy as np
from scipy.special import gammaln

from bayes_bivbr._utils.types import Array
from bayes_bivbr.drift.errors import MOST_ERROR
from bayes_bivbr.drift.filter import REGIME_DAYS, REGIME_PRIOR

_LOG_SIZES = np.arange(-12, 13)[:, None] / 10
_FREEDOMS = 2.0 ** np.arange(7)
_JUMP = np.log(2) / 2  # the sd of a changed log size: it seldom doubles or halves


def _prior() -> Array:
    changed, unchanged = np.exp(-((_LOG_SIZES / _JUMP) ** 2) / 2), _LOG_SIZES == 0
    return REGIME_PRIOR[0] * unchanged + (1 - REGIME_PRIOR[0]) * changed / changed.sum()


_PRIOR = _prior()


def _after(weights: Array, days: float) -> Array:
    """The weights (sizes, freedoms) so many days on."""
    lasting = np.exp(-days / REGIME_DAYS)
    return lasting * weights + (1 - lasting) * _PRIOR * weights.sum(axis=0)


def _size(weights: Array) -> float:
    return float(np.exp((weights * _LOG_SIZES).sum()))


def mean_square(errors: Array, size: float = 1.0) -> float:
    """Of errors that each count as no more than a great surprise at this size."""
    return float(np.mean(np.minimum(errors**2, (MOST_ERROR * size) ** 2)))


def _observed(weights: Array, errors: Array, usual_square: float) -> Array:
    """The weights given one day's errors."""
    square = mean_square(errors, _size(weights)) / usual_square / np.exp(2 * _LOG_SIZES)
    shape = 0.5 / (1 / _FREEDOMS + 1 / len(errors))  # no more degrees of freedom than errors
    log_density = shape * (np.log(shape * square + 1e-300) - square) - gammaln(shape)
    weights = weights * np.exp(log_density - log_density.max()) + 1e-300
    return weights / weights.sum()


def sizes(errors: Array, usual_square: float, steps: Array, wanted: Array, known: Array) -> Array:
    """The size on the `wanted` steps, each from the errors up to its `known` step.

    `errors` (time, stations) are in expected standard deviations, and belong to the rising `steps`.
    At the size 1, their `mean_square` is `usual_square`.
    """
    weights = np.tile(_PRIOR / len(_FREEDOMS), len(_FREEDOMS))
    found, last_row = np.ones(len(wanted)), steps.searchsorted(known, "right") - 1
    for row in range(last_row.max(initial=-1) + 1):
        weights = _after(weights, steps[row] - steps[max(row - 1, 0)])
        if (seen := np.isfinite(errors[row])).any():
            weights = _observed(weights, errors[row, seen], usual_square)
        for place in np.flatnonzero(last_row == row):
            found[place] = _size(_after(weights, wanted[place] - steps[row]))
    return found
