"""The WLS optimum, and the estimating equations that turn it into a posterior that covers."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize, sparse, special

from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.families import FAMILIES
from bayes_bivbr.dependence.family import Distances
from bayes_bivbr.dependence.pairs import Pairs
from bayes_bivbr.dependence.prior import VariogramPrior
from bayes_bivbr.dependence.variogram import Variogram, cubic_weights
from bayes_bivbr.dependence.wls import NODES, Target, theta_at

NODE_DISTANCES = Distances(NODES)
_STARTS = 6
_RING_STEP, _ANGLES = 0.2, 11
_LEAST_THETA = 1.05  # so that two stations in one place keep an error


def point_of(variogram: Variogram) -> Array:
    """A variogram as the WLS kernels take it."""
    return np.append(variogram.at(NODE_DISTANCES), variogram.stretch)


def _theta(prior: VariogramPrior, free: Array, lags: Array) -> Array:
    return theta_at(point_of(prior.variogram(free)), lags)


def _by_cell(pairs: Pairs, prior: VariogramPrior, values: Array) -> Array:
    """The sum of the pairs' values for each kind and lag."""
    return np.bincount(pairs.cell, values, FAMILIES[prior.family].kinds * len(pairs.lags))


def _misfit(target: Target, prior: VariogramPrior) -> Callable[[Array], Array]:
    """A target's weighted residuals, as a function of the free coordinates."""

    def misfit(free: Array) -> Array:
        theta = _theta(prior, free, target.lags)
        if target.blocks == 0:
            return np.sqrt(target.weights[0]) * (target.observed - theta)
        return target.observed - target.weights @ theta

    return misfit


def naive(pairs: Pairs, prior: VariogramPrior) -> Target:
    """The sum of squares, up to a constant, with the pairs that share a kind and lag merged."""
    weight = pairs.error**-2
    precision = _by_cell(pairs, prior, weight)
    total = _by_cell(pairs, prior, weight * pairs.estimate)
    return Target(total / np.where(precision > 0, precision, 1.0), pairs.lags, precision[None], 0.0)


def _minimise(
    misfit: Callable[[Array], Array], prior: VariogramPrior, start: Array, penalty: float = 1.0
) -> tuple[float, Array]:
    """Minimise |misfit(free)|^2 plus the prior's penalty, over the free coordinates."""

    def residuals(scaled: Array) -> Array:
        return np.append(misfit(prior.mean + prior.sd * scaled), penalty**0.5 * scaled)

    scaled = np.clip((start - prior.mean) / prior.sd, -7.9, 7.9)
    with np.errstate(over="ignore", invalid="ignore"):  # a trial step that overflows is shortened
        found = optimize.least_squares(residuals, scaled, bounds=(-8, 8), ftol=1e-6, max_nfev=60)
    return found.cost, prior.mean + prior.sd * found.x


def wls_optimum(
    pairs: Pairs, prior: VariogramPrior, penalty: float = 1.0, starts: int = _STARTS
) -> Array:
    """Free coordinates of the best of several WLS fits. The prior only settles flat ridges."""
    misfit = _misfit(naive(pairs, prior), prior)
    shifts = np.random.default_rng(0).normal(size=(starts, len(prior.mean))) * 0.7
    shifts[0] = 0
    fits = [_minimise(misfit, prior, start, penalty) for start in prior.mean + prior.sd * shifts]
    return min(fits, key=lambda fit: fit[0])[1]


def with_smooth_errors(pairs: Pairs, prior: VariogramPrior) -> Pairs:
    """The pairs' errors, regressed on roughly fitted coefficients and on their numbers of days.

    A pair's own error is noisy, and tends to be low when its estimate is. As weights, such errors
    would pull theta down, and favour the pairs whose variance the jackknife happens to understate.
    """
    theta = _theta(prior, wls_optimum(pairs, prior, starts=1), pairs.lags)[pairs.cell]
    above_one = np.maximum(theta, _LEAST_THETA) - 1
    design = np.column_stack([np.ones(len(theta)), np.log(above_one), np.log(pairs.common_days)])
    slopes = np.linalg.lstsq(design, np.log(pairs.error))[0]
    return replace(pairs, error=np.exp(design @ slopes))


def equations(pairs: Pairs, prior: VariogramPrior, optimum: Array) -> Target:
    """The WLS estimating equations at the optimum, whitened by their covariance.

    That is the jackknife's, plus the square of what even the optimum leaves unsolved. No family
    fits real data exactly, and such a remainder would otherwise push the other equations aside.
    """

    def fitted(free: Array) -> Array:
        return _theta(prior, free, pairs.lags)[pairs.cell]

    steps = 1e-4 * np.eye(len(optimum))
    jacobian = np.column_stack([fitted(optimum + h) - fitted(optimum - h) for h in steps])
    basis, strength, _ = np.linalg.svd(jacobian / pairs.error[:, None], full_matrices=False)
    project = basis[:, strength > 1e-9 * strength[0]].T / pairs.error
    blocks = len(pairs.replicates)
    by_jackknife = np.cov(project @ pairs.replicates.T, ddof=0) * (blocks - 1)
    unsolved = project @ (pairs.estimate - fitted(optimum))
    variance, axes = np.linalg.eigh(by_jackknife + np.outer(unsolved, unsolved))
    keep = variance > 1e-10 * variance[-1]
    project = (axes[:, keep] / np.sqrt(variance[keep])).T @ project
    weights = np.array([_by_cell(pairs, prior, row) for row in project])
    return Target(project @ pairs.estimate, pairs.lags, weights, float(blocks))


def condense(full: Target) -> Target:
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
    return full._replace(lags=lags, weights=weights.reshape(len(full.observed), -1).copy())


def make_target(pairs: Pairs, prior: VariogramPrior, kind: str) -> tuple[Target, Array]:
    """The "calibrated" or "naive" target, and free coordinates near its mode."""
    if kind == "naive":
        return naive(pairs, prior), wls_optimum(pairs, prior, starts=3)
    pairs = with_smooth_errors(pairs, prior)
    optimum = wls_optimum(pairs, prior, starts=3)
    target = condense(equations(pairs, prior, optimum))
    return target, _minimise(_misfit(target, prior), prior, optimum)[1]
