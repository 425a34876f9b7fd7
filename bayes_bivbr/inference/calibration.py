"""The WLS optimum, and the estimating equations that turn it into a posterior that covers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse, special

from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.madogram import replicates
from bayes_bivbr.extremes.parameters import Family, constrain
from bayes_bivbr.extremes.variograms import cubic_weights
from bayes_bivbr.extremes.wls import Equations, Squares, theta_at
from bayes_bivbr.inference.pairs import Pairs

_STARTS = 6
_RING_STEP, _ANGLES = 0.2, 11


@dataclass(frozen=True)
class VariogramPrior:
    """Independent normal priors on a family's free coordinates."""

    family: Family
    reference: float  # km
    mean: Array
    sd: Array

    def internal(self, free: Array) -> Array:
        """The internal parameter vector at free coordinates."""
        return constrain(np.array(free, dtype=float), self.reference)[0]


def squares(pairs: Pairs, kinds: int) -> Squares:
    """The sum of squares, up to a constant, with the pairs that share a kind and lag merged."""
    size, weight = kinds * len(pairs.lags), pairs.error**-2
    precision = np.bincount(pairs.cell, weight, size)
    total = np.bincount(pairs.cell, weight * pairs.estimate, size)
    return Squares(pairs.lags, total / np.where(precision > 0, precision, 1.0), precision)


def _minimise(
    misfit: Callable[[Array], Array], prior: VariogramPrior, start: Array, penalty: float = 1.0
) -> tuple[float, Array]:
    """Minimise |misfit(internal)|^2 plus the prior's penalty, over the free coordinates."""

    def residuals(scaled: Array) -> Array:
        return np.concatenate(
            [misfit(prior.internal(prior.mean + prior.sd * scaled)), penalty**0.5 * scaled]
        )

    scaled = np.clip((start - prior.mean) / prior.sd, -7.9, 7.9)
    found = optimize.least_squares(residuals, scaled, bounds=(-8, 8), ftol=1e-7, max_nfev=100)
    return found.cost, prior.mean + prior.sd * found.x


def wls_optimum(pairs: Pairs, prior: VariogramPrior, penalty: float = 1.0) -> Array:
    """Free coordinates of the best of several WLS fits. The prior only settles flat ridges."""
    data = squares(pairs, prior.family.kinds)
    root = np.sqrt(data.precision)
    shifts = np.random.default_rng(0).normal(size=(_STARTS, len(prior.mean))) * 0.7
    shifts[0] = 0
    fits = [
        _minimise(lambda p: root * (data.estimate - theta_at(p, data.lags)), prior, start, penalty)
        for start in prior.mean + prior.sd * shifts
    ]
    return min(fits, key=lambda fit: fit[0])[1]


def equations(pairs: Pairs, prior: VariogramPrior, optimum: Array) -> Equations:
    """The WLS estimating equations at the optimum, whitened by their jackknife covariance."""

    def fitted(free: Array) -> Array:
        return theta_at(prior.internal(free), pairs.lags)[pairs.cell] / pairs.error

    steps = 1e-4 * np.eye(len(optimum))
    jacobian = np.column_stack([fitted(optimum + h) - fitted(optimum - h) for h in steps])
    basis, strength, _ = np.linalg.svd(jacobian, full_matrices=False)
    project = basis[:, strength > 1e-9 * strength[0]].T / pairs.error
    left_out = np.array([project @ r for r in replicates(pairs.series, pairs.index, pairs.blocks)])
    blocks = len(left_out)
    variance, axes = np.linalg.eigh(np.cov(left_out.T, ddof=0) * (blocks - 1))
    keep = variance > 1e-10 * variance[-1]
    project = (axes[:, keep] / np.sqrt(variance[keep])).T @ project
    size = prior.family.kinds * len(pairs.lags)
    weights = np.array([np.bincount(pairs.cell, row, size) for row in project])
    return Equations(pairs.lags, weights, project @ pairs.estimate, float(blocks))


def condense(full: Equations) -> Equations:
    """Move the weights onto a polar grid of lags, so that the cost does not grow with the pairs.

    Theta is smooth in log distance and periodic in direction, so its value at any lag is a
    fixed combination of its values on the grid. The last lag, which is 0, stays.
    """
    x, y = full.lags[:-1].T
    position = np.log(np.hypot(x, y)) / _RING_STEP
    ring = np.floor(position).astype(int)
    rings, slot = np.unique(ring[:, None] + np.arange(-1, 3), return_inverse=True)
    if len(rings) * _ANGLES >= len(x):
        return full
    angles = np.pi * np.arange(_ANGLES) / _ANGLES
    turn = 2 * (np.arctan2(y, x)[:, None] - angles)
    around = special.diric(turn, _ANGLES)
    along = np.column_stack(cubic_weights.py_func(position - ring))  # type: ignore[attr-defined]
    columns = slot.reshape(-1, 4, 1) * _ANGLES + np.arange(_ANGLES)
    rows = np.repeat(np.arange(len(x)), 4 * _ANGLES)
    spread = sparse.coo_array(
        ((along[:, :, None] * around[:, None]).ravel(), (rows, columns.ravel()))
    )
    by_lag = full.weights.reshape(-1, len(full.lags))
    weights = np.column_stack([by_lag[:, :-1] @ spread.tocsr(), by_lag[:, -1]])
    grid = np.exp(_RING_STEP * rings)[:, None, None] * np.column_stack(
        [np.cos(angles), np.sin(angles)]
    )
    lags = np.vstack([grid.reshape(-1, 2), [0.0, 0.0]])
    return full._replace(lags=lags, weights=weights.reshape(len(full.offset), -1).copy())


def posterior_mode(data: Equations, prior: VariogramPrior, start: Array) -> Array:
    """Where chains start: the mode of the calibrated target's Gaussian limit."""
    return _minimise(lambda p: data.offset - data.weights @ theta_at(p, data.lags), prior, start)[1]
