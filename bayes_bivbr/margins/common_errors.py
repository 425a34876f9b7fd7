"""The correlations of the errors that all stations have in common.

For independent values, too high a scale goes with too low a shape, and the two errors cancel in a
return level. But one great storm raises both at every station, and then they add up.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh, solve_triangular

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins.draws import MarginDraws
from bayes_bivbr.margins.influence import Influence


def _common(draws: MarginDraws) -> Array:
    """The (draws, shapes + terms) deviations of the shapes, and of the stations' mean terms."""
    values = np.hstack([draws.shapes, draws.coefficients.mean(axis=1, dtype=float)])
    return values - values.mean(axis=0)


def _covariance(influence: Influence, shapes: int) -> Array:
    moves = np.vstack([influence.shared[-shapes:], influence.stations.mean(axis=0)])
    return moves @ moves.T


def _with_added(covariance: Array, lacking: Array) -> Array:
    """Their sum, except in the directions where that would be narrower than the first."""
    growth, directions = eigh(lacking, covariance)
    back = covariance @ directions
    return covariance + back * np.maximum(growth, 0) @ back.T


def recorrelated(
    widened: MarginDraws, sampled: MarginDraws, real: Influence, assumed: Influence
) -> MarginDraws:
    """The widened draws with the same variances, and with the sandwich's correlations.

    The map is linear, so a bad chain stays visible. It leaves the first shape as it is.
    """
    shapes, errors = widened.shapes.shape[1], _common(widened)
    if len(errors) <= 2 * errors.shape[1]:  # so few draws have no covariance to speak of
        return widened
    lacking = _covariance(real, shapes) - _covariance(assumed, shapes)
    wanted, present = _with_added(np.cov(_common(sampled).T), lacking), np.cov(errors.T)
    ratio = np.sqrt(present.diagonal() / wanted.diagonal())
    white = solve_triangular(np.linalg.cholesky(present), errors.T, lower=True)
    moved = (ratio[:, None] * np.linalg.cholesky(wanted) @ white).T
    of_shapes, of_terms = np.hsplit(moved - errors, [shapes])
    trend = widened.trend.copy()
    trend[:, 0] += of_terms
    coefficients = widened.coefficients + of_terms[:, None].astype(np.float32)
    return replace(
        widened, coefficients=coefficients, shapes=widened.shapes + of_shapes, trend=trend
    )
