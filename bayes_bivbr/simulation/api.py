"""Simulation from a semivariogram matrix: the checked public functions."""

import numpy as np
from numpy.typing import ArrayLike

from bayes_bivbr._utils.limits import enforce, whole_number
from bayes_bivbr._utils.threads import serial_blas
from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import InputError
from bayes_bivbr.simulation.conditional import draw_conditional, start_chains
from bayes_bivbr.simulation.exact import draw_fields
from bayes_bivbr.simulation.field import factorise
from bayes_bivbr.simulation.gibbs import conditionals
from bayes_bivbr.simulation.mixing import tune

Seed = int | np.random.Generator | None
_LOWEST, _HIGHEST = -10.0, 500.0


def _streams(seed: Seed, count: int) -> Array:
    if not (seed is None or isinstance(seed, np.random.Generator)):
        whole_number("seed", seed, 0)
    return np.random.default_rng(seed).integers(1, 2**64, (count, 4), np.uint64)


def _distinct_sites(gamma: ArrayLike, size: int) -> tuple[Array, Array, Array]:
    """The matrix of the distinct sites, their indices, and each site's place among them."""
    matrix = np.asarray(gamma)
    is_square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] > 0
    if not is_square or matrix.dtype.kind not in "fiub":
        raise InputError(
            f"gamma must be a square matrix of numbers, but has the shape {matrix.shape}."
        )
    enforce("sites in a matrix", len(matrix))
    enforce("values in memory", whole_number("size", size, 0) * len(matrix))
    matrix = matrix.astype(float)
    slack = 1e-9 * np.abs(matrix).max()
    valid = np.isfinite(slack) and matrix.min() >= -slack and matrix.diagonal().max() <= slack
    if not valid or np.abs(matrix - matrix.T).max() > slack:
        raise InputError(
            "gamma is not a valid semivariogram matrix: it must be finite, symmetric and "
            "non-negative, with a zero diagonal. For a covariance C, pass (C_ii + C_jj) / 2 - C_ij."
        )
    np.fill_diagonal(matrix, 0.0)
    twin = (matrix <= 1e-5 * slack).argmax(axis=1)
    if np.abs(matrix - matrix[twin]).max() > 1e3 * slack:
        raise InputError(
            "gamma is not a valid semivariogram matrix: sites with gamma 0 differ elsewhere."
        )
    first, place = np.unique(twin, return_inverse=True)
    return matrix[np.ix_(first, first)], first, place


def simulate(gamma: ArrayLike, size: int, seed: Seed = None) -> Array:
    """Draw a Brown-Resnick process exactly, with standard Gumbel margins.

    Parameters
    ----------
    gamma : array_like
        The (n, n) semivariogram matrix, so that Var(W_a - W_b) = 2 gamma_ab. A bivariate process
        is one process on twice the sites.
    size : int
        The number of fields.
    seed : int or numpy.random.Generator, optional
        Makes the draws repeatable.

    Returns
    -------
    ndarray
        The fields, of shape (size, n).

    Examples
    --------
    >>> simulate([[0, 1], [1, 0]], 5, seed=1).shape
    (5, 2)
    """
    matrix, _, place = _distinct_sites(gamma, size)
    with serial_blas():
        return draw_fields(factorise(matrix), _streams(seed, size))[:, place]


def simulate_conditional(
    gamma: ArrayLike, values: ArrayLike, size: int, seed: Seed = None
) -> Array:
    """Draw a Brown-Resnick process given its values at the first sites.

    The draws come from a Markov chain, thinned until they are practically independent.

    Parameters
    ----------
    gamma : array_like
        The (n, n) semivariogram matrix, as for `simulate`.
    values : array_like
        The values at the first k sites, on the standard Gumbel scale. NaN marks a missing one.
    size : int
        The number of draws.
    seed : int or numpy.random.Generator, optional
        Makes the draws repeatable.

    Returns
    -------
    ndarray
        The other sites' values, of shape (size, n - k).

    Examples
    --------
    >>> simulate_conditional([[0, 1], [1, 0]], [2.0], 5, seed=1).shape
    (5, 1)
    """
    matrix, first, place = _distinct_sites(gamma, size)
    given = np.asarray(values, dtype=float)
    if given.ndim != 1 or len(given) > len(place):
        raise InputError(
            f"values must be a vector of at most {len(place)} numbers, one for each first site."
        )
    if ((given < _LOWEST) | (given > _HIGHEST)).any():
        raise InputError(
            f"values must lie between {_LOWEST:g} and {_HIGHEST:g}. Put them on the standard "
            "Gumbel scale."
        )
    known, present = np.full(len(first), np.nan), ~np.isnan(given)
    known[place[: len(given)][present]] = given[present]
    if (np.abs(known[place[: len(given)]] - given) > 1e-6).any():
        raise InputError(
            "Two sites with gamma 0 are given different values. Keep one, or add a nugget."
        )
    order = np.argsort(np.isnan(known), kind="stable")
    k = int((~np.isnan(known)).sum())
    if k == 0:
        return simulate(gamma, size, seed)[:, len(given) :]
    out = np.tile(known, (size, 1))
    with serial_blas():
        field = factorise(matrix[np.ix_(order, order)], k)
        if k < len(order):
            law = conditionals(field, k)
            chains = start_chains(field, known[None, order[:k]], _streams(seed, 1))
            out[:, order[k:]] = draw_conditional(
                chains, field, law, tune(chains, field, law, size), size, k
            )[0]
    return out[:, place[len(given) :]]
