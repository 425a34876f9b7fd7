"""Conditional draws: run the chains of many days, and extend their functions to the targets."""

import math
from typing import NamedTuple

import numpy as np

from bayes_bivbr._kernels.jit import kernel, part, step
from bayes_bivbr._kernels.sums import dot
from bayes_bivbr._utils.types import Array
from bayes_bivbr.simulation.exact import complete_maximum
from bayes_bivbr.simulation.field import Field, continue_path, continue_paths, propose
from bayes_bivbr.simulation.gibbs import Chain, Conditionals, Workspace, advance, start, workspace
from bayes_bivbr.simulation.random import exponential


class Chains(NamedTuple):
    """The fields of `Chain`, each with a leading axis over days."""

    values: Array
    functions: Array
    hits: Array
    owner: Array
    used: Array
    rng: Array


def start_chains(field: Field, values: Array, streams: Array) -> Chains:
    """New chains for (days, k) values, NaN where missing, with (days, 4) random streams."""
    days, k = values.shape
    chains = Chains(
        np.ascontiguousarray(np.where(np.isnan(values), np.inf, values)),
        np.zeros((days, k + 1, k)),
        np.zeros((days, k + 1), np.int64),
        np.zeros((days, k), np.int64),
        np.zeros((days, 1), np.int64),
        streams,
    )
    _start_all(chains, field)
    return chains


@part
def _chain(chains: Chains, day: int) -> Chain:
    values, functions, hits, owner, used, rng = chains
    return Chain(values[day], functions[day], hits[day], owner[day], used[day], rng[day])


@kernel
def _start_all(chains: Chains, field: Field) -> None:
    work = workspace(chains.values.shape[1])
    for day in range(len(chains.values)):
        start(_chain(chains, day), field, work)


@step
def _fill_gaps(
    field: Field, rng: Array, first: int, maximum: Array, bound: Array, path: Array, scratch: Array
) -> None:
    """Make targets of the given sites, from `first` on, that have no value.

    `bound` starts as the given values. As in `complete_maximum`, each site then gets the function
    that reaches highest there while it stays below all that is settled.
    """
    k = bound.size
    for site in range(first, k):
        if bound[site] < np.inf:
            continue
        arrival = exponential(rng)
        while arrival < math.exp(-maximum[site]):
            if propose(field, rng, site, -math.log(arrival), bound, path[:k], scratch):
                continue_path(field, rng, path, k)
                for a in range(first, maximum.size):
                    maximum[a] = max(maximum[a], path[a])
                break
            arrival += exponential(rng)
        bound[site] = maximum[site]


@part
def _draw_targets(
    chain: Chain, field: Field, first: int, maximum: Array, paths: Array, work: Workspace
) -> None:
    """Fill `maximum` from `first` on. `paths` has room for each of the chain's functions."""
    k, count = chain.values.size, chain.used[0]
    bound = work.vectors[0, :k]
    for j in range(count):
        for a in range(k):
            paths[j, a] = chain.functions[j, a]
    continue_paths(field, chain.rng, paths, count, k)
    for a in range(k):
        bound[a] = chain.values[a]
    for a in range(maximum.size):
        maximum[a] = chain.values[a] if a < first else -np.inf
    for j in range(count):
        for a in range(first, maximum.size):
            maximum[a] = max(maximum[a], paths[j, a])
    _fill_gaps(field, chain.rng, first, maximum, bound, paths[0], work.screen)
    complete_maximum(field, chain.rng, k, maximum, paths[0], work.screen)


@kernel
def draw_conditional(
    chains: Chains, field: Field, law: Conditionals, sweeps: int, size: int, first: int
) -> Array:
    """Draw the sites from `first` on, each time after `sweeps` sweeps: (days, size, sites).

    A given site among them keeps its value, and on a day when it has none it is a target.
    """
    days, k = chains.values.shape
    n = len(field.gamma)
    out = np.empty((days, size, n - first))
    work, maximum, paths = workspace(k), np.empty(n), np.empty((k, n))
    for day in range(days):
        chain = _chain(chains, day)
        for draw in range(size):
            advance(chain, field, law, sweeps, work)
            _draw_targets(chain, field, first, maximum, paths, work)
            for a in range(n - first):
                out[day, draw, a] = maximum[first + a]
    return out


@kernel
def trace_envelope(
    chains: Chains, field: Field, law: Conditionals, probes: Array, sweeps: int, size: int
) -> Array:
    """Record the highest function's mean at the first targets, and a draw: (2, days, size, probes).

    Each row of `probes` holds a target's k kriging weights and then its drift.
    """
    days, k = chains.values.shape
    out = np.full((2, days, size, len(probes)), -np.inf)
    n = k + len(probes)
    work, maximum, paths = workspace(k), np.empty(n), np.empty((k, n))
    for day in range(days):
        chain = _chain(chains, day)
        for draw in range(size):
            advance(chain, field, law, sweeps, work)
            _draw_targets(chain, field, k, maximum, paths, work)
            for p in range(len(probes)):
                out[1, day, draw, p] = maximum[k + p]
                for j in range(chain.used[0]):
                    mean = probes[p, k] + dot(probes[p], chain.functions[j], k)
                    out[0, day, draw, p] = max(out[0, day, draw, p], mean)
    return out


@kernel
def move_values(chains: Chains, values: Array) -> None:
    """Give warm chains slightly different values, with the same gaps, by shifting functions."""
    for day in range(len(values)):
        for a in range(values.shape[1]):
            if chains.owner[day, a] >= 0:
                shift = values[day, a] - chains.values[day, a]
                for j in range(chains.used[day, 0]):
                    chains.functions[day, j, a] += shift
                chains.values[day, a] = values[day, a]
                chains.functions[day, chains.owner[day, a], a] = values[day, a]
