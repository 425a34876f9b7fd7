"""The rival for given observations: simple kriging of a baseline's residuals, by its copula."""

import numpy as np
from scipy.special import expit, ndtri

from bayes_bivbr._utils.types import Array
from bayes_bivbr.rivals.baselines import PROBABILITIES

_MOST_SCORE = 4.5


def normal_scores(residuals: Array, climate_quantiles: Array | None) -> Array:
    """Of (time, sites) residuals: logistic ones, or those with each site's quantiles."""
    if climate_quantiles is None:
        return ndtri(expit(residuals)).clip(-_MOST_SCORE, _MOST_SCORE)
    columns = zip(residuals.T, climate_quantiles, strict=True)
    return ndtri([np.interp(own, quantiles, PROBABILITIES) for own, quantiles in columns]).T


def krige(scores: Array, correlation: Array) -> Array:
    """The mean and sd (2, time, sites) of normal scores, given those that are no gap."""
    out = np.empty((2, *scores.shape))
    for day, own in enumerate(scores):
        given = np.isfinite(own)
        among = correlation[np.ix_(given, given)] + 1e-4 * np.eye(given.sum())
        weights = np.linalg.solve(among, correlation[given])
        out[0, day] = own[given] @ weights
        out[1, day] = np.sqrt(np.maximum(1 - (weights * correlation[given]).sum(axis=0), 0))
    return out
