"""The law of one spectral function, factorised once for a semivariogram matrix.

A function that takes the value z at site i is z + W - W[i] - gamma[i]. Whatever i is, its value at
a site given its values at the earlier sites is normal, with kriging weights that sum to one. A
`Field` holds those regressions, and for each site a small screen of its nearest rivals.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayes_bivbr.errors import InputError
from bayes_bivbr.extremes.jit import Array, kernel, step
from bayes_bivbr.extremes.sums import dot
from bayes_bivbr.simulation.linalg import add_kriged, factor_increments, solve
from bayes_bivbr.simulation.random import normal

SCREEN = 12  # rivals that a proposed function must pass before it is drawn in full
PARENTS = 30  # earlier sites that a site is regressed on in the Vecchia approximation; 3 divides it


class Field(NamedTuple):
    """Regressions for n sites: the first d on all earlier sites, the rest on their parents."""

    gamma: Array  # (n, n)
    dense: Array  # (d, d) weights
    parents: Array  # (n - d, PARENTS)
    sparse: Array  # (n - d, PARENTS) weights
    drift: Array  # (n,)
    sd: Array  # (n,)
    rivals: Array  # (n, SCREEN)
    n_rivals: Array  # (n,)
    screens: Array  # (n, SCREEN, SCREEN) factors of the rivals' increments


def factorise(gamma: Array, n_given: int = 0, n_exact: int | None = None) -> Field:
    """Factorise a matrix whose first `n_given` sites will be conditioned on.

    Sites past the first `n_exact` (default: none) use the Vecchia approximation.
    """
    n = len(gamma)
    d = n if n_exact is None else min(n, max(n_exact, n_given) + PARENTS)
    field = Field(
        gamma,
        np.zeros((d, d)),
        np.zeros((n - d, PARENTS), np.uint32),
        np.zeros((n - d, PARENTS)),
        np.zeros(n),
        np.zeros(n),
        np.zeros((n, SCREEN), np.uint32),
        np.zeros(n, np.int64),
        np.zeros((n, SCREEN, SCREEN)),
    )
    if d > 1:
        to_first, weights = gamma[0, 1:d].astype(float), field.dense[1:, 1:]
        upper = _cholesky(to_first, gamma[1:d, 1:d])
        field.sd[1:d] = upper.diagonal()
        np.multiply(-field.sd[1:d, None], lapack.dtrtri(upper, overwrite_c=1)[0].T, out=weights)
        np.fill_diagonal(weights, 0.0)
        field.dense[1:, 0] = 1 - weights.sum(axis=1)
        field.drift[1:d] = weights @ to_first - to_first
    _fill_neighbourhoods(field, n_given)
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


@step
def _choose_parents(row: Array, site: int, n_given: int, out: Array) -> None:
    """The nearest earlier sites. A third are given ones, which a dense grid would crowd out."""
    own = PARENTS - min(PARENTS // 3, n_given)
    _nearest(row[n_given:], site - n_given, -1, out[:own])
    for b in range(own):
        out[b] += n_given
    if own < PARENTS:
        _nearest(row, n_given, -1, out[own:])


@kernel
def _fill_neighbourhoods(field: Field, n_given: int) -> None:
    gamma, d = field.gamma, len(field.dense)
    lower = np.empty((PARENTS, PARENTS))
    for a in range(len(gamma)):
        field.n_rivals[a] = _nearest(gamma[a], max(a, n_given), a, field.rivals[a])
        factor_increments(gamma, a, field.rivals[a], field.n_rivals[a], field.screens[a])
        if a < d:
            continue
        parents, weights = field.parents[a - d], field.sparse[a - d]
        _choose_parents(gamma[a], a, n_given, parents)
        anchor, others = int(np.int64(parents[0])), parents[1:]
        factor_increments(gamma, anchor, others, PARENTS - 1, lower)
        covariance = np.empty(PARENTS - 1)
        for b in range(PARENTS - 1):
            covariance[b] = float(gamma[a, anchor]) + gamma[anchor, others[b]] - gamma[a, others[b]]
            weights[b + 1] = covariance[b]
        solve(lower, weights[1:], PARENTS - 1)
        weights[0] = 1 - weights[1:].sum()
        explained = dot(weights[1:], covariance, PARENTS - 1)
        field.sd[a] = np.sqrt(max(2.0 * gamma[a, anchor] - explained, 0.0))
        field.drift[a] = -gamma[a, anchor]
        for b in range(1, PARENTS):
            field.drift[a] += weights[b] * gamma[anchor, parents[b]]


@step
def continue_path(field: Field, rng: Array, path: Array, start: int, drift: float) -> None:
    """Draw `path[start:]` given the rest: a function for `drift` 1, the field W for 0."""
    d = len(field.dense)
    for a in range(start, min(d, path.size)):
        mean = dot(field.dense[a], path, a)
        path[a] = mean + drift * field.drift[a] + field.sd[a] * normal(rng)
    for a in range(max(start, d), path.size):
        parents, weights = field.parents[a - d], field.sparse[a - d]
        first = second = third = 0.0  # three sums, so that the additions overlap
        for b in range(0, PARENTS, 3):
            first += weights[b] * path[parents[b]]
            second += weights[b + 1] * path[parents[b + 1]]
            third += weights[b + 2] * path[parents[b + 2]]
        path[a] = first + second + third + drift * field.drift[a] + field.sd[a] * normal(rng)


@step
def draw_increments(field: Field, rng: Array, anchor: int, out: Array) -> None:
    """Draw W - W[anchor] at the first `out.size` sites."""
    out[0] = 0.0
    continue_path(field, rng, out, 1, 0.0)
    origin = out[anchor]
    for a in range(out.size):
        out[a] -= origin


@step
def propose(
    field: Field, rng: Array, site: int, level: float, bound: Array, out: Array, scratch: Array
) -> bool:
    """Draw a function with the value `level` at `site`; say if it is below `bound` elsewhere.

    Most proposals fail at a near rival, so the rivals are drawn first, one by one. Only a survivor
    is completed, by kriging a free draw onto them. `scratch` has shape (2, SCREEN).
    """
    rivals, size, lower = field.rivals[site], field.n_rivals[site], field.screens[site]
    gamma, noise, increments = field.gamma[site], scratch[0], scratch[1]
    for a in range(size):
        noise[a] = normal(rng)
        own = noise[a] / lower[a, a] if lower[a, a] > 0 else 0.0
        increments[a] = dot(lower[a], noise, a) + own
        if level + increments[a] - gamma[rivals[a]] >= bound[rivals[a]]:
            return False
    draw_increments(field, rng, site, out)
    for a in range(size):
        increments[a] -= out[rivals[a]]
    solve(lower, increments, size)
    add_kriged(field.gamma, site, rivals, size, increments, out)
    out[site] = -np.inf
    exceeded = 0
    for a in range(out.size):
        out[a] += level - gamma[a]
        exceeded += out[a] >= bound[a] and out[a] > -np.inf
    out[site] = level
    return exceeded == 0
