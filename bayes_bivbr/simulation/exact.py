"""Exact simulation by extremal functions (Dombry, Engelke and Oesting, 2016)."""

import math
from typing import Any

import numpy as np

from bayes_bivbr._kernels.jit import kernel, step
from bayes_bivbr._utils.types import Array
from bayes_bivbr.simulation.field import SCREEN, Field, continue_path, propose
from bayes_bivbr.simulation.random import exponential


@step
def _raise_maximum(field: Field, rng: Array, path: Array, start: int, maximum: Array) -> None:
    """Continue a function from `start` on, and take it into the maximum there."""
    continue_path(field, rng, path, start)
    tail, top = path[start:], maximum[start:]
    for a in range(tail.size):
        top[a] = max(top[a], tail[a])


@step
def complete_maximum(
    field: Field, rng: Array, start: int, maximum: Array, path: Array, scratch: Array
) -> None:
    """Site by site from `start`, add the functions that stay below `maximum` at earlier sites."""
    for site in range(start, maximum.size):
        arrival = exponential(rng)
        last = math.exp(-maximum[site])
        while arrival < last:
            level = -math.log(arrival)
            if propose(field, rng, site, level, maximum, path[: site + 1], scratch):
                maximum[site] = level
                _raise_maximum(field, rng, path, site + 1, maximum)
                break
            arrival += exponential(rng)


@kernel
def draw_fields(field: Field, streams: Array) -> Array:
    """One unconditional field, with standard Gumbel margins, for each of the (size, 4) streams."""
    n = len(field.gamma)
    out = np.full((len(streams), n), -np.inf)
    path, scratch = np.empty(n), np.empty((2, SCREEN))
    first: Any = np.intp(0)  # for a plain 0, numba would compile a copy of its own
    for draw in range(len(streams)):
        complete_maximum(field, streams[draw], first, out[draw], path, scratch)
    return out
