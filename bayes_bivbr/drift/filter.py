"""What past errors say of a later day: Kalman filters, averaged over draws and regimes.

A series of errors is noise plus three *states*: a fast one, a slow one, and at a new station a
lasting bias. Training shows how much they usually move, but not when a mast will be moved. So each
series is also filtered in *regimes* whose slow state moves more, and each regime is weighed by how
well it has predicted lately.
"""

from typing import NamedTuple

import numpy as np

from bayes_bivbr._utils.types import Array

# The regimes: as in training, drifting, and after a break. The last two add to the slow state's
# variance this share of the series' variance, with a memory of two months. No training period has
# enough breaks to estimate these, so they are our prior. `benchmarks/history.py steps` measures how
# fast they learn a break, and `north` what they leave of the gain where there is none.
_FURTHER_SHARE = np.array([0.0, 0.05, 0.5])
_FURTHER_DAYS = 60.0
REGIME_PRIOR = np.array([0.8, 0.18, 0.02])
REGIME_DAYS = 100.0  # that a regime lasts


class Dynamics(NamedTuple):
    """How some series move. Each field is (draws, series), or broadcasts to that."""

    variance: Array
    fast_share: Array
    fast_days: Array
    slow_share: Array
    slow_days: Array
    bias_variance: Array


class Outlook(NamedTuple):
    """What is known of the errors on some days, each as (days, series)."""

    mean: Array
    explained: Array  # the variance that this takes from the error; a break can make it negative


class _Filters:
    """The filters (regimes, draws, series). The states come first in each array."""

    def __init__(self, given: Dynamics) -> None:
        further = _FURTHER_SHARE[:, None, None]
        slow_days = np.where(further > 0, _FURTHER_DAYS, given.slow_days)
        fast = given.variance * given.fast_share
        slow = given.variance * (given.slow_share + further)
        *variances, slow_days = np.broadcast_arrays(fast, slow, given.bias_variance, slow_days)
        self.memory = np.stack(np.broadcast_arrays(given.fast_days, slow_days, np.inf))
        self.usual = np.eye(3)[..., None, None, None] * np.array(variances)
        self.noise = given.variance * (1 - given.fast_share - given.slow_share)
        self.mean, self.covariance = np.zeros(self.memory.shape), self.usual
        self.weights = REGIME_PRIOR[:, None, None] * np.ones(slow_days.shape)

    def after(self, days: float) -> tuple[Array, Array, Array]:
        """The states' mean and covariance, and the regimes' weights, so many days on."""
        kept, lasting = np.exp(-days / self.memory), np.exp(-days / REGIME_DAYS)
        covariance = self.usual + (self.covariance - self.usual) * kept[:, None] * kept
        weights = lasting * self.weights + (1 - lasting) * REGIME_PRIOR[:, None, None]
        return kept * self.mean, covariance, weights

    def observe(self, errors: Array, more_noise: float, days_later: float) -> None:
        """Move on, and take in a day's errors (series,), which may have gaps."""
        mean, covariance, weights = self.after(days_later)
        seen, with_error = np.isfinite(errors), covariance.sum(axis=1)
        variance = with_error.sum(axis=0) + more_noise * self.noise
        surprise = np.nan_to_num(errors) - mean.sum(axis=0)
        gain = seen * with_error / variance
        self.mean = mean + gain * surprise
        self.covariance = covariance - gain[:, None] * with_error
        # A Student law with 5 degrees of freedom, so that no single day decides on a break.
        weights = weights * ((1 + surprise**2 / (4 * variance)) ** -3 / np.sqrt(variance)) ** seen
        self.weights = weights / weights.sum(axis=0)

    def outlook(self, days: float) -> tuple[Array, Array]:
        """The mean of the error (series,) so many days on, and the variance that is explained.

        That is the states' variance over the regimes without a history, less that with it.
        """
        mean, covariance, weights = self.after(days)
        means, variances = mean.sum(axis=0), covariance.sum(axis=(0, 1))
        overall = (weights * means).sum(axis=0).mean(axis=0)
        with_history = (weights * (variances + (means - overall) ** 2)).sum(axis=0)
        without = np.tensordot(REGIME_PRIOR, self.usual.sum(axis=(0, 1)), 1)
        return overall, (without - with_history).mean(axis=0)


def outlook(
    dynamics: Dynamics, errors: Array, more_noise: Array, steps: Array, wanted: Array, known: Array
) -> Outlook:
    """The outlook for the `wanted` steps, each from the errors up to its `known` step.

    `errors` (time, series) belong to the rising `steps`. Their noise has `more_noise` (time,) times
    its usual variance.
    """
    filters, last_row = _Filters(dynamics), steps.searchsorted(known, "right") - 1
    found = Outlook(*np.zeros((2, len(wanted), errors.shape[1])))
    for row in range(last_row.max(initial=-1) + 1):
        filters.observe(errors[row], more_noise[row], steps[row] - steps[max(row - 1, 0)])
        for place in np.flatnonzero(last_row == row):
            found.mean[place], found.explained[place] = filters.outlook(wanted[place] - steps[row])
    return found


def variance_of_mean(dynamics: Dynamics, days: Array) -> Array:
    """About how much each series' mean over so many consecutive days varies, as in training."""
    fast = dynamics.fast_share * np.minimum(2 * dynamics.fast_days / days, 1)
    shares = dynamics.slow_share + fast + (1 - dynamics.fast_share - dynamics.slow_share) / days
    return (dynamics.variance * shares + dynamics.bias_variance).mean(axis=0)
