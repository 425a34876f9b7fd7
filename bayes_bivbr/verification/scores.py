"""Proper scores of ensembles, whose members lie along the last axis. Lower is better."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from bayes_bivbr._kernels.jit import kernel
from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import InputError
from bayes_bivbr.margins import gev

Estimator = Literal["fair", "empirical"]


def _lost(estimator: str) -> int:
    if estimator not in ("fair", "empirical"):
        raise InputError(f"The estimator must be 'fair' or 'empirical', not '{estimator}'.")
    return int(estimator == "fair")


def crps_gev(obs: ArrayLike, *, loc: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> Array:
    """The CRPS of a GEV forecast in closed form (Friederichs and Thorarinsdottir, 2012).

    Parameters
    ----------
    obs : array_like
        The observations. A missing one gives NaN.
    loc, scale, shape : array_like
        The GEV's parameters. A positive shape is a heavy tail.

    Returns
    -------
    ndarray
        The scores, in the arguments' broadcast shape.

    Examples
    --------
    >>> round(float(crps_gev(0.3, loc=0, scale=1, shape=0)), 6)
    0.276441
    """
    if (np.asarray(scale) <= 0).any() or (np.asarray(shape) >= 1).any():
        raise InputError("The CRPS of a GEV needs a scale above 0 and a shape below 1.")
    return gev.crps(obs, loc, scale, shape)


def crps_ensemble(obs: ArrayLike, *, members: ArrayLike, estimator: Estimator = "fair") -> Array:
    """E|X - y| - E|X - X'| / 2 over the members that are not missing.

    Parameters
    ----------
    obs : array_like
        The observations, of shape (...).
    members : array_like
        The ensemble, of shape (..., members). One member scores its absolute error.
    estimator : {"fair", "empirical"}
        The fair one averages over distinct members, so it does not favour large ensembles. The
        other scores their empirical distribution.

    Returns
    -------
    ndarray
        The scores, of shape (...).

    Examples
    --------
    >>> float(crps_ensemble(1, members=[0, 2, np.nan], estimator="empirical"))
    0.5
    """
    errors = np.sort(np.asarray(members, float) - np.asarray(obs, float)[..., None], axis=-1)
    count = (~np.isnan(errors)).sum(axis=-1)
    errors[np.isnan(errors)] = 0.0
    gaps = errors @ (2.0 * np.arange(errors.shape[-1]) + 1) - count * errors.sum(axis=-1)
    total = np.abs(errors).sum(axis=-1) - gaps / np.maximum(count - _lost(estimator), 1)
    return np.where(count > 0, total / np.maximum(count, 1), np.nan)


def brier(obs: Array, members: Array, threshold: float, estimator: Estimator) -> Array:
    """The Brier score of exceeding a threshold, which is the CRPS of the indicator."""
    seen, said = (np.where(np.isnan(x), np.nan, x > threshold) for x in (obs, members))
    return crps_ensemble(seen, members=said, estimator=estimator)


def energy_score(obs: Array, members: Array, estimator: Estimator) -> float:
    """The energy score of one day's (sites, members)."""
    count, centred = members.shape[1], members - members.mean(axis=1, keepdims=True)
    products = centred.T @ centred  # gives the members' distances several times faster than pdist
    squares = products.diagonal()[:, None] + products.diagonal() - 2 * products
    spread = np.sqrt(np.maximum(squares, 0)).sum() / (2 * count * max(count - _lost(estimator), 1))
    return float(np.linalg.norm(members - obs[:, None], axis=0).mean() - spread)


@kernel
def variogram_score(obs: Array, members: Array, pairs: Array, fair: bool) -> float:
    """The mean over pairs of (|y_a - y_b|^0.5 - E|X_a - X_b|^0.5)^2, for one day."""
    total, count = 0.0, members.shape[1]
    for pair in range(len(pairs)):
        a, b = pairs[pair, 0], pairs[pair, 1]
        first = second = 0.0
        for member in range(count):
            gap = abs(members[a, member] - members[b, member])
            first, second = first + np.sqrt(gap), second + gap
        first, second = first / count, second / count
        total += (np.sqrt(abs(obs[a] - obs[b])) - first) ** 2
        if fair and count > 1:
            total -= (second - first**2) / (count - 1)
    return total / len(pairs) if len(pairs) else np.nan


@kernel
def pair_energy_scores(obs: Array, members: Array, pairs: Array) -> Array:
    """The energy score of each pair of sites, from members and their next two neighbours.

    That estimate is unbiased for independent members, and linear in their number.
    """
    out, count = np.zeros(len(pairs)), members.shape[1]
    for pair in range(len(pairs)):
        a, b, total = pairs[pair, 0], pairs[pair, 1], 0.0
        x, y = members[a], members[b]
        for member in range(count):
            total += np.sqrt((x[member] - obs[a]) ** 2 + (y[member] - obs[b]) ** 2)
        total /= count
        for lag in range(1, min(3, count)):
            spread = 0.0
            for member in range(count - lag):
                square = (x[member] - x[member + lag]) ** 2 + (y[member] - y[member + lag]) ** 2
                spread += np.sqrt(square)
            total -= spread / (4 * (count - lag))
        out[pair] = total
    return out


def interval(members: Array, level: float) -> Array:
    """The central interval (2, ...). Its plotting positions make the expected coverage `level`."""
    return np.quantile(members, [(1 - level) / 2, (1 + level) / 2], axis=-1, method="weibull")


def ranks(obs: Array, members: Array, step: Array, rng: np.random.Generator) -> Array:
    """The observation's rank from 0, among members rounded as it was; ties fall at random."""
    below = (members < (obs - step / 2)[..., None]).sum(axis=-1)
    not_above = (members <= (obs + step / 2)[..., None]).sum(axis=-1)
    return rng.integers(below, not_above + 1)
