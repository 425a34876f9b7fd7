"""Chi: the chance that one station passes its quantile, given that another passes its own.

It is a mean over all pairs of stations, in which each pair counts by its common days.
"""

import numpy as np
from scipy.stats import rankdata

from bayes_bivbr._utils.types import Array

QUANTILES = np.array([0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99])
_RESAMPLES = 200


def chi_of_a_model(theta: Array, quantiles: Array) -> Array:
    """Of max-stable pairs with the extremal coefficient theta, as (quantiles, ...)."""
    quantile = quantiles.reshape(-1, *[1] * theta.ndim)
    return (1 - 2 * quantile + quantile**theta) / (1 - quantile)


class _Ranked:
    """(days, stations) values that are sorted once, so that a resample only weighs their days."""

    def __init__(self, values: Array) -> None:
        self.present = np.isfinite(values)
        last = np.where(self.present, values, np.inf)
        self.order = np.argsort(last, axis=0)
        self.below = rankdata(last, "min", axis=0).astype(int) - 1
        self.up_to = rankdata(last, "max", axis=0).astype(int)

    def probabilities(self, weights: Array) -> Array:
        """Each value's place in its station's record, between 0 and 1; 0 for a gap."""
        totals = np.pad(np.cumsum(weights[self.order], axis=0), ((1, 0), (0, 0)))
        below, up_to = (np.take_along_axis(totals, own, 0) for own in (self.below, self.up_to))
        return self.present * (below + up_to) / (2 * np.maximum(weights @ self.present, 1e-300))

    def chi(self, quantiles: Array, weights: Array) -> Array:
        """On a day when m of p stations pass, m (m - 1) of the m (p - 1) pairs do so together."""
        passing = (self.probabilities(weights) > quantiles[:, None, None]).sum(axis=2)
        together = (passing * (passing - 1)) @ weights
        possible = (passing * (self.present.sum(axis=1) - 1)) @ weights
        return together / np.where(possible > 0, possible, np.nan)


def chi_of_data(values: Array, blocks: Array, quantiles: Array) -> tuple[Array, Array]:
    """At each quantile of (days, stations) values: chi, and its standard error.

    That comes from resampling the `blocks` of days, and finding the quantiles anew each time.
    """
    ranked, count, rng = _Ranked(values), blocks.max() + 1, np.random.default_rng(0)
    resamples = rng.multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    resampled = [ranked.chi(quantiles, times[blocks].astype(float)) for times in resamples]
    spread = np.ma.masked_invalid(resampled).std(axis=0).filled(np.nan)
    return ranked.chi(quantiles, np.ones(len(values))), spread
