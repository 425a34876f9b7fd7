"""A Markov chain on the extremal functions behind given values of a Brown-Resnick process.

The state is a set of functions, each at most the given values, and for each site the one function
that hits it. Keeping the functions in the state avoids multivariate normal probabilities. A missing
value is +inf: it bounds nothing and nothing hits it, so gaps need no new factorisation.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from bayes_bivbr._kernels.jit import inline, kernel, step
from bayes_bivbr._kernels.sums import dot, four_dots
from bayes_bivbr._utils.types import Array
from bayes_bivbr.simulation.field import SCREEN, Field, draw_increments, propose
from bayes_bivbr.simulation.linalg import add_kriged, factor_increments, solve
from bayes_bivbr.simulation.random import normal_below, uniform

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_EDGE, _PER_UNIT = 8.0, 256
_MOST_HITS = 24  # of a function that is moved as a whole
_MOST_TRIES = 200  # for a new function in a chain's start
_NODES = np.arange(-_EDGE, _EDGE + 2 / _PER_UNIT, 1 / _PER_UNIT)
_RATIO = np.exp(-(_NODES**2) / 2 - _LOG_ROOT_2PI - log_ndtr(_NODES))


class Conditionals(NamedTuple):
    """A function's normal law at each of k sites, given its values at the others."""

    weights: Array  # (k, k)
    offset: Array  # (k,)
    sd: Array  # (k,)


class Chain(NamedTuple):
    """The state of one chain."""

    values: Array  # (k,)
    functions: Array  # (k + 1, k), of which the first used[0] are in use
    hits: Array  # (k + 1,) how many sites each function hits
    owner: Array  # (k,) the function that hits each site, or -1
    used: Array  # (1,)
    rng: Array


class Workspace(NamedTuple):
    """Scratch arrays for k sites."""

    vectors: Array
    sites: Array
    lower: Array
    screen: Array


def conditionals(field: Field, k: int) -> Conditionals:
    """Full conditionals, on the first k sites, of the intensity exp(-f'Pf / 2 + r'f)."""
    if k == 1:
        return Conditionals(np.zeros((1, 1)), np.zeros(1), np.ones(1))
    whiten = (np.eye(k) - field.dense[:k, :k])[1:] / field.sd[1:k, None]
    precision = whiten.T @ whiten
    linear = whiten.T @ (field.drift[1:k] / field.sd[1:k])
    linear[0] -= 1
    diagonal = precision.diagonal().copy()
    np.fill_diagonal(precision, 0.0)
    return Conditionals(-precision / diagonal[:, None], linear / diagonal, diagonal**-0.5)


@kernel
def workspace(k: int) -> Workspace:
    """Allocate scratch arrays."""
    return Workspace(
        np.empty((4, k + 1)), np.empty(k, np.uint32), np.empty((k, k)), np.empty((2, SCREEN))
    )


@step
def _log_ratio(t: float) -> float:
    """Log of the normal density over its distribution function."""
    if t < -30:
        return math.log(-t - 1 / t)
    return -t * t / 2 - _LOG_ROOT_2PI - math.log(0.5 * math.erfc(-t / math.sqrt(2)))


@inline
def _ratio(t: float) -> float:
    """The normal density over its distribution function, from a table; 0 where below 1e-14."""
    if t < -_EDGE:
        return math.exp(_log_ratio(t))
    position = (min(t, _EDGE) + _EDGE) * _PER_UNIT
    node = np.uint32(position)
    value = _RATIO[node] + (position - node) * (_RATIO[node + np.uint32(1)] - _RATIO[node])
    return value if t < _EDGE else 0.0


@inline
def _conditional_means(chain: Chain, weights: Array, offset: float, means: Array) -> None:
    """Each function's mean at one site."""
    f, count = chain.functions, chain.used[0]
    for j in range(0, count - 3, 4):
        p, q, r, s = four_dots(weights, f, j, 0)
        means[j], means[j + 1] = offset + p, offset + q
        means[j + 2], means[j + 3] = offset + r, offset + s
    for j in range(count - count % 4, count):
        means[j] = offset + dot(weights, f[j], weights.size)


@inline
def _weigh(chain: Chain, site: int, sd: float, means: Array, weights: Array) -> tuple[float, float]:
    """Weigh the functions that hit other sites. Return their total, and a lone one's weight."""
    value, count = chain.values[site], chain.used[0]
    total, per_sd = 0.0, 1 / sd
    for j in range(count):
        weights[j] = _ratio((value - means[j]) * per_sd) if chain.hits[j] else 0.0
        total += weights[j]
    lone = sd * math.exp(-value)
    if total > 1e-7:
        return total, lone
    # The table is too coarse when every weight is tiny: work in logs.
    top, total = -np.inf, 0.0
    for j in range(count):
        weights[j] = _log_ratio((value - means[j]) / sd) if chain.hits[j] else -np.inf
        top = max(top, weights[j])
    if top == -np.inf:
        return 0.0, 1.0
    for j in range(count):
        weights[j] = math.exp(weights[j] - top)
        total += weights[j]
    return total, math.exp(min(math.log(sd) - value - top, 600.0))


@inline
def _pick(rng: Array, weights: Array, count: int, total: float) -> int:
    left, chosen = uniform(rng) * total, 0
    for j in range(count):
        if weights[j] > 0:
            chosen = j
            left -= weights[j]
            if left <= 0:
                break
    return chosen


@inline
def _draw_below(chain: Chain, site: int, count: int, means: Array, sd: float) -> None:
    """Draw the first `count` functions at a site, below its value."""
    value, per_sd = chain.values[site], 1 / sd
    for j in range(count):
        noise = normal_below(chain.rng, (value - means[j]) * per_sd)
        chain.functions[j, site] = means[j] + sd * noise


@step
def start(chain: Chain, field: Field, work: Workspace) -> None:
    """Fill an empty chain site by site, each given the earlier sites alone.

    That is close to the chain's own law. From one function, or from one for each site, the number
    of functions would need hundreds of sweeps to settle.
    """
    means, weights, seen = work.vectors[0], work.vectors[1], work.vectors[2]
    for site in range(chain.values.size):
        seen[site] = np.inf
    for site in range(chain.values.size):
        value, sd, count, chosen = chain.values[site], field.sd[site], chain.used[0], -1
        for j in range(count):
            means[j] = field.drift[site] + dot(field.dense[site], chain.functions[j], site)
        if value < np.inf:
            total, lone = _weigh(chain, site, sd, means, weights)
            for _ in range(_MOST_TRIES):
                if uniform(chain.rng) * (total + lone) > lone:
                    break
                if propose(
                    field, chain.rng, site, value, seen, chain.functions[count], work.screen
                ):
                    chosen = count
                    chain.used[0] += 1
                    break
            if chosen < 0:
                chosen = _pick(chain.rng, weights, count, total)
        _draw_below(chain, site, count, means, sd)
        chain.owner[site], seen[site] = chosen, value
        if chosen >= 0:
            chain.functions[chosen, site] = value
            chain.hits[chosen] += 1


@step
def _drop(chain: Chain, j: int) -> None:
    """Remove function j by moving the last one into its place."""
    last = chain.used[0] - 1
    for a in range(chain.values.size):
        chain.functions[j, a] = chain.functions[last, a]
        if chain.owner[a] == last:
            chain.owner[a] = j
    chain.hits[j] = chain.hits[last]
    chain.used[0] = last


@inline
def _update_site(chain: Chain, field: Field, law: Conditionals, site: int, work: Workspace) -> None:
    """Redraw which function hits a site, and all the others' values there."""
    means, weights, rng = work.vectors[0], work.vectors[1], chain.rng
    value, sd, count, previous = chain.values[site], law.sd[site], chain.used[0], chain.owner[site]
    _conditional_means(chain, law.weights[site], law.offset[site], means)
    chosen = -1
    if previous >= 0:
        chain.hits[previous] -= 1
        total, lone = _weigh(chain, site, sd, means, weights)
        # The lone candidate is drawn only if it would win, provided that it is admissible.
        if uniform(rng) * (total + lone) <= lone:
            if chain.hits[previous] == 0:
                chosen = previous
            elif propose(
                field, rng, site, value, chain.values, chain.functions[count], work.screen
            ):
                chosen = count
                chain.hits[count] = 0
                chain.used[0] += 1
        if chosen < 0:
            chosen = _pick(rng, weights, count, total)
    _draw_below(chain, site, count, means, sd)
    if previous >= 0:
        chain.functions[chosen, site] = value
        chain.owner[site] = chosen
        chain.hits[chosen] += 1
        if chain.hits[previous] == 0:
            _drop(chain, previous)


@step
def _update_function(chain: Chain, field: Field, j: int, work: Workspace) -> None:
    """Move all free values of function j together, by an elliptical slice step.

    The cost is cubic in the sites that it hits. Where they are many, they also hold its free values
    so firmly that moving those one at a time is enough.
    """
    values, function, k = chain.values, chain.functions[j], chain.values.size
    mean, noise, dual, sites = work.vectors[0, :k], work.vectors[1, :k], work.vectors[2], work.sites
    size = 0
    for a in range(k):
        if chain.owner[a] == j:
            sites[size] = a
            size += 1
    if size == k or size > _MOST_HITS:
        return
    size -= 1
    anchor = int(np.int64(sites[size]))
    factor_increments(field.gamma, anchor, sites, size, work.lower)
    draw_increments(field, chain.rng, anchor, noise)
    for b in range(size):
        dual[b] = -noise[sites[b]]
    solve(work.lower, dual, size)
    add_kriged(field.gamma, anchor, sites, size, dual, noise)
    for a in range(k):
        mean[a] = values[anchor] - field.gamma[anchor, a]
    for b in range(size):
        dual[b] = values[sites[b]] - mean[sites[b]]
    solve(work.lower, dual, size)
    add_kriged(field.gamma, anchor, sites, size, dual, mean)
    _slice_step(chain, j, function, mean, noise, work.vectors[3])


@step
def _slice_step(
    chain: Chain, j: int, function: Array, mean: Array, noise: Array, new: Array
) -> None:
    angle = 2 * math.pi * uniform(chain.rng)
    low, high = angle - 2 * math.pi, angle
    angle = low + 2 * math.pi * uniform(chain.rng)
    for _ in range(40):
        cos, sin, exceeded = math.cos(angle), math.sin(angle), 0
        for a in range(function.size):
            new[a] = mean[a] + (function[a] - mean[a]) * cos + noise[a] * sin
            exceeded += (new[a] >= chain.values[a]) & (chain.owner[a] != j)
        if exceeded == 0:
            for a in range(function.size):
                function[a] = function[a] if chain.owner[a] == j else new[a]
            return
        if angle < 0:
            low = angle
        else:
            high = angle
        angle = low + (high - low) * uniform(chain.rng)


@step
def advance(chain: Chain, field: Field, law: Conditionals, sweeps: int, work: Workspace) -> None:
    """Sweep over the sites `sweeps` times, moving whole functions before every second sweep."""
    for sweep in range(sweeps):
        if sweep % 2 == 0:
            for j in range(chain.used[0]):
                _update_function(chain, field, j, work)
        for site in range(chain.values.size):
            _update_site(chain, field, law, site, work)
