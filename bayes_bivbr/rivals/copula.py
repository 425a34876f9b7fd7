"""The rivals' Gaussian copula, by which they are also kriged.

Its *decay* has a part common to all sites, a field whose correlation falls exponentially with
distance, and a nugget. At the stations, the observed correlations are drawn towards the decay as
far as held-out days ask: all the way after a few dozen storms, and hardly after a thousand days.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.rows import held_out_folds
from bayes_bivbr.margins.network import Network

_DECAY_WORTH = (0.25, 1, 4, 16, np.inf)  # in days for each station, beside the observed days
_MOST_STATIONS = 200  # that the choices are made on, since each step factorises their matrix
_LEAST = 1e-3  # of a nugget or an eigenvalue, so that a matrix can be inverted


def decay_correlation(decay: Array, xy: Array) -> Array:
    """The correlations of a decay: the field's share, its range in km, and the common share."""
    matrix = decay[2] + decay[0] * np.exp(-cdist(xy, xy) / decay[1])
    np.fill_diagonal(matrix, 1.0)
    return matrix


def scores_by_rank(residuals: Array) -> Array:
    """Each station's (time, stations) residuals as standard normal values."""
    present = np.isfinite(residuals)
    rank = np.argsort(np.argsort(residuals, axis=0), axis=0)
    return ndtri(np.where(present, (rank + 0.5) / np.maximum(present.sum(axis=0), 1), np.nan))


class _Moments:
    """The products of (time, stations) normal scores, summed over each pair's common days."""

    def __init__(self, scores: Array) -> None:
        present, filled = np.isfinite(scores).astype(float), np.nan_to_num(scores)
        self.days, self.products = present.T @ present, filled.T @ filled

    def misfit(self, correlation: Array) -> float:
        """Twice the negative log likelihood of a day, with each gap taken as a 0.

        The covariance allows for those zeros, so gaps cost a little precision and cause no bias.
        """
        root = cho_factor(correlation * self.days + _LEAST * np.eye(len(self.days)))
        return float(2 * np.log(root[0].diagonal()).sum() + cho_solve(root, self.products).trace())

    def drawn_towards(self, decay: Array, worth: float) -> Array:
        """The observed correlations, drawn towards the matrix of a decay."""
        weight = 1 / (self.days + worth * len(decay))
        values, axes = np.linalg.eigh(decay + weight * (self.products - self.days * decay))
        matrix = axes * np.maximum(values, _LEAST) @ axes.T
        return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


def _fullest(scores: Array) -> Array:
    return np.argsort(np.isnan(scores).sum(axis=0), kind="stable")[:_MOST_STATIONS]


def likeliest_decay(scores: Array, xy: Array, far: float) -> Array:
    """Of (time, stations) standard normal values. `far` is a first guess of the range."""
    from scipy import optimize  # slow to import, and prediction does without

    fullest = _fullest(scores)
    moments, xy = _Moments(scores[:, fullest]), xy[fullest]

    def decay(point: Array) -> Array:
        without_nugget, common_part, log_range = point
        shares = without_nugget * np.array([1 - common_part, common_part])
        return np.array([shares[0], far * np.exp(log_range), shares[1]])

    found = optimize.minimize(
        lambda point: moments.misfit(decay_correlation(decay(point), xy)),
        [0.5, 0.2, 0.0],
        bounds=[(0, 1 - _LEAST), (0, 1), (-7, 7)],
        tol=1e-7,
    )
    return decay(found.x)


def fit_copula(residuals: Array, network: Network) -> tuple[Array, Array]:
    """The decay by maximum likelihood, and the stations' correlation matrix."""
    scores = scores_by_rank(residuals)
    decay, fullest = likeliest_decay(scores, network.xy, network.far), _fullest(scores)
    some, xy = scores[:, fullest], network.xy[fullest]

    of_decay, masks = decay_correlation(decay, xy), held_out_folds(np.arange(len(some)))
    folds = [(_Moments(some[~held]), _Moments(some[held])) for held in masks]

    def held_out_misfit(worth: float) -> float:
        return sum(held.misfit(rest.drawn_towards(of_decay, worth)) for rest, held in folds)

    worth = min(_DECAY_WORTH, key=held_out_misfit)
    return decay, _Moments(scores).drawn_towards(decay_correlation(decay, network.xy), worth)
