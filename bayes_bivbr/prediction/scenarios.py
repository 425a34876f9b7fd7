"""Joining the lead times of a run, so that each member is one scenario over them.

A `Coupling` acts on standard Gumbel values. Members that are drawn given forecasts have another
law, which is known only by its draws. So they are drawn in *pools*, and the coupling acts on their
ranks in the pool. It then only decides which member gets which value, and leaves each lead's law.
"""

from dataclasses import replace

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.coupling import Coupling
from bayes_bivbr.prediction.sites import in_chunks

# Every pool is this large, so that every member persists alike. A small ensemble pays for a whole
# pool. `benchmarks/scenarios.py` shows what other sizes would keep of the coupling.
POOL = 50
_TRIAL_VALUES = 200_000  # they measure a persistence to about 0.003
_MOST_PERSISTENCE = 0.99


def _ranks(members: Array) -> Array:
    return members.argsort(axis=0, kind="stable").argsort(axis=0)


class Scenarios:
    """Some members' errors so far, which persist to the next lead time."""

    def __init__(self, by_ranks: bool) -> None:
        self.by_ranks = by_ranks
        self.states: dict[int, Array] = {}  # standard Gumbel values, by each chunk's first site

    def continued(self, drawn: Array, coupling: Coupling) -> Array:
        """The next lead's members (members, ..., sites), from some that were drawn on their own."""
        out, levels = np.empty(drawn.shape), (np.arange(len(drawn)) + 0.5) / len(drawn)
        for chunk in in_chunks(drawn.shape[-1]):
            own, earlier = drawn[..., chunk], self.states.get(chunk.start)
            fresh = -np.log(-np.log(levels))[_ranks(own)] if self.by_ranks else own
            state = fresh if earlier is None else coupling(earlier, fresh)
            self.states[chunk.start] = state
            if self.by_ranks:
                state = np.take_along_axis(np.sort(own, axis=0), _ranks(state), axis=0)
            out[..., chunk] = state
        return out


def for_ranks(coupling: Coupling, pool: int = POOL) -> Coupling:
    """The coupling of ranks that makes the values persist as `coupling` says.

    Equal ranks in two pools are not equal values, so some persistence is lost. A trial on Gumbel
    values measures that loss, and it is added beforehand. The mean of the larger of two leads then
    is what it should be: Euler's constant plus the log of their extremal coefficient.
    """
    if not coupling.persistence:
        return coupling
    scenarios = Scenarios(by_ranks=True)
    drawn = np.random.default_rng(0).gumbel(size=(2, pool, _TRIAL_VALUES // pool))
    earlier, later = (scenarios.continued(own, coupling) for own in drawn)
    kept = 2 - np.exp(np.abs(later - earlier).mean() / 2)
    raised = np.clip(2 * coupling.persistence - kept, coupling.persistence, _MOST_PERSISTENCE)
    return replace(coupling, persistence=float(raised))
