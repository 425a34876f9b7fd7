"""The law of one spectral function, factorised once for a semivariogram matrix.

A function that takes the value z at site i is z + W - W[i] - gamma[i]. Whatever i is, its value at
a site given its values at the earlier sites is normal, with kriging weights that sum to one. A
`Field` holds those regressions, and for each site a small screen of its nearest rivals.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayes_bivbr._kernels.jit import inline, kernel, step
from bayes_bivbr._kernels.sums import dot, four_dots
from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import InputError
from bayes_bivbr.simulation.linalg import factor_increments, solve
from bayes_bivbr.simulation.random import normal

SCREEN = 12  # rivals that a proposed function must pass before it is drawn in full
_AT_A_TIME = 32  # sites at which it is then drawn, before it is checked again


class Field(NamedTuple):
    """The regression of each of n sites on all earlier ones."""

    gamma: Array  # (n, n)
    dense: Array  # (n, n) weights
    root: Array  # (n, n) lower triangular: W less its first value is this times white noise
    drift: Array  # (n,)
    sd: Array  # (n,)
    rivals: Array  # (n, SCREEN)
    n_rivals: Array  # (n,)
    screens: Array  # (n, SCREEN, SCREEN) factors of the rivals' increments


def factorise(gamma: Array, n_given: int = 0) -> Field:
    """Factorise a matrix whose first `n_given` sites will be conditioned on."""
    n = len(gamma)
    field = Field(
        gamma=gamma,
        dense=np.zeros((n, n)),
        root=np.zeros((n, n)),
        drift=np.zeros(n),
        sd=np.zeros(n),
        rivals=np.zeros((n, SCREEN), np.uint32),
        n_rivals=np.zeros(n, np.int64),
        screens=np.zeros((n, SCREEN, SCREEN)),
    )
    if n > 1:
        to_first, weights = gamma[0, 1:], field.dense[1:, 1:]
        upper = _cholesky(to_first, gamma[1:, 1:])
        field.sd[1:], field.root[1:, :-1] = upper.diagonal(), upper.T
        np.multiply(-field.sd[1:, None], lapack.dtrtri(upper, overwrite_c=1)[0].T, out=weights)
        np.fill_diagonal(weights, 0.0)
        field.dense[1:, 0] = 1 - weights.sum(axis=1)
        field.drift[1:] = weights @ to_first - to_first
    _fill_screens(field, n_given)
    return field


def _cholesky(to_first: Array, among: Array) -> Array:
    """The increments' upper Cholesky factor, with the least nugget that rounding demands."""
    size = max(2 * float(to_first.max()), 1e-300)
    for nugget in (1e-12, 1e-10, 1e-8, 1e-6):
        covariance = to_first[:, None] + to_first
        covariance -= among
        covariance.flat[:: len(among) + 1] += nugget * size
        upper, failed = lapack.dpotrf(covariance.T, overwrite_a=1)  # LAPACK's order spares a copy
        if not failed:
            return upper
    raise InputError(
        "gamma is not a valid semivariogram matrix: it is not conditionally negative definite. "
        "Build it from a valid model, such as (distance / range) ** exponent with exponent <= 2."
    )


@step
def _nearest(row: Array, among: int, skip: int, out: Array) -> int:
    """Fill `out` with the sites before `among` that have the least gamma; return their number."""
    found, worst = 0, np.inf
    for b in range(among):
        if row[b] >= worst or b == skip:
            continue
        found = min(found + 1, out.size)
        slot = found - 1
        while slot > 0 and row[out[slot - 1]] > row[b]:
            out[slot] = out[slot - 1]
            slot -= 1
        out[slot] = b
        if found == out.size:
            worst = row[out[found - 1]]
    return found


@kernel
def _fill_screens(field: Field, n_given: int) -> None:
    gamma = field.gamma
    for a in range(len(gamma)):
        field.n_rivals[a] = _nearest(gamma[a], max(a, n_given), a, field.rivals[a])
        factor_increments(gamma, a, field.rivals[a], field.n_rivals[a], field.screens[a])


@inline
def continue_path(field: Field, rng: Array, path: Array, start: int) -> None:
    """Draw a function's `path[start:]` given the rest."""
    for a in range(start, path.size):
        mean = dot(field.dense[a], path, a)
        path[a] = mean + field.drift[a] + field.sd[a] * normal(rng)


@step
def continue_paths(field: Field, rng: Array, paths: Array, count: int, start: int) -> None:
    """Continue the first `count` functions from `start` on. Four at a time share the weights."""
    for first in range(0, count - 3, 4):
        for a in range(start, paths.shape[1]):
            means = four_dots(field.dense[a][:a], paths, first, 0)
            for j in range(4):
                paths[first + j, a] = means[j] + field.drift[a] + field.sd[a] * normal(rng)
    for j in range(count - count % 4, count):
        continue_path(field, rng, paths[j], start)


@inline
def _draw_noise(rng: Array, out: Array) -> None:
    """The noise of a free draw at `out.size` sites. The first site needs none."""
    for a in range(out.size - 1):
        out[a] = normal(rng)


@inline
def _free_value(field: Field, noise: Array, site: int) -> float:
    """W at a site. It takes only the noise before that site, so that can be overwritten."""
    return dot(field.root[site], noise, site)


@step
def draw_increments(field: Field, rng: Array, anchor: int, out: Array) -> None:
    """Draw W - W[anchor] at the first `out.size` sites."""
    _draw_noise(rng, out)
    origin = _free_value(field, out, anchor)
    for a in range(out.size - 1, -1, -1):
        out[a] = _free_value(field, out, a) - origin


@step
def propose(
    field: Field, rng: Array, site: int, level: float, bound: Array, out: Array, scratch: Array
) -> bool:
    """Draw a function with the value `level` at `site`; say if it is below `bound` elsewhere.

    Most proposals fail at a near rival, so the rivals are drawn first, one by one. Only a survivor
    is completed, by kriging a free draw onto them, and only until it fails somewhere. `scratch` has
    shape (2, SCREEN).
    """
    rivals, size, lower = field.rivals[site], field.n_rivals[site], field.screens[site]
    gamma, noise, dual = field.gamma[site], scratch[0], scratch[1]
    for a in range(size):
        noise[a] = normal(rng)
        own = noise[a] / lower[a, a] if lower[a, a] > 0 else 0.0
        dual[a] = dot(lower[a], noise, a) + own
        if level + dual[a] - gamma[rivals[a]] >= bound[rivals[a]]:
            return False

    _draw_noise(rng, out)
    origin = _free_value(field, out, site)
    for b in range(size):
        dual[b] -= _free_value(field, out, rivals[b]) - origin
    solve(lower, dual, size)
    # The covariance of the increments at a and b is gamma[site, a] + gamma[site, b] - gamma[a, b].
    total, start = 0.0, level - origin
    for b in range(size):
        total += dual[b]
        start += dual[b] * gamma[rivals[b]]
    for end in range(out.size, 0, -_AT_A_TIME):
        first = max(end - _AT_A_TIME, 0)
        for a in range(end - 1, first - 1, -1):
            out[a] = start + _free_value(field, out, a) + (total - 1) * gamma[a]
        part = out[first:end]
        for b in range(size):
            weight, row = dual[b], field.gamma[rivals[b]][first:end]
            for a in range(part.size):
                part[a] -= weight * row[a]
        for a in range(first, end):
            if out[a] >= bound[a] and a != site:
                return False
    out[site] = level
    return True
