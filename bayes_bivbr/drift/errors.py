"""A day's errors, in standard deviations, and their common, regional and own parts."""

from typing import NamedTuple

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins.layout import GUMBEL_RANGE
from bayes_bivbr.margins.network import Neighbourhood, Network

PARTS = ("common", "regional", "own")
# In standard deviations. A faulty reading counts as no more than a great surprise: one that a
# normal error brings once in 2,000 days.
MOST_ERROR = 3.5


class Expectation(NamedTuple):
    """The mean and standard deviation of (obs - loc) / scale, given the forecasts.

    By the route of conditioning the exact mean needs a simulation, which is too slow for every day
    of a history. A regression on the forecasts' surprises stands in for it.
    """

    slopes: Array  # on the predictors of `surprises`
    sd: float

    def mean(self, predictors: Array) -> Array:
        """The (time, sites) means. They are summed so that no day's rounding depends on another."""
        return (predictors * self.slopes).sum(axis=2)


def surprises(
    network: Network, xy: Array, own: Array, at_sites: Array, at_stations: Array
) -> Array:
    """(time, sites, 4): a constant, and the Gumbel forecasts at, near and far from each site."""
    here, everywhere = (v.clip(*GUMBEL_RANGE) - np.euler_gamma for v in (at_sites, at_stations))
    around = [Neighbourhood(network, xy, own, reach).mean(everywhere) for reach in ("near", "far")]
    return np.nan_to_num(np.stack([np.ones(here.shape), here, *around], axis=2))


def fit_expectation(residuals: Array, predictors: Array) -> Expectation:
    """Least squares on (time, stations) residuals, without the pull of the wildest."""
    present = np.isfinite(residuals)
    design, values = predictors[present], residuals[present]
    values = values.clip(*np.quantile(values, [0.0005, 0.9995]))
    slopes = np.linalg.lstsq(design, values)[0]
    return Expectation(slopes, float(np.std(values - design @ slopes)))


def _cautious_mean(weights: Array, values: Array) -> Array:
    """Weighted means over the stations. Where under half of the weight reports, they lean to 0."""
    present = np.isfinite(values)
    total, mass = (weights @ np.stack([np.nan_to_num(values), present], axis=2)).transpose(2, 0, 1)
    means = total / np.maximum(mass, weights.sum(axis=1) / 2)
    return np.where(present.any(axis=1, keepdims=True), means, np.nan)


def split(errors: Array, xy: Array, fitted: Array, network: Network) -> list[Array]:
    """The `PARTS` of (time, stations) errors, which add up to them. The common one has one column.

    Only `fitted` stations speak for others, since a new one has a bias that nobody knows yet.
    """
    errors = errors.clip(-MOST_ERROR, MOST_ERROR)
    common = _cautious_mean(np.ones((1, fitted.sum())), errors[:, fitted])
    squares = ((xy[:, None] - xy[fitted]) ** 2).sum(axis=2)
    weights = np.exp(-squares / (2 * network.bandwidths["middle"] ** 2)) + 1e-12
    regional = _cautious_mean(weights, (errors - common)[:, fitted])
    return [common, regional, errors - np.nan_to_num(common + regional)]
