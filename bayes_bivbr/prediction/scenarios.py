"""Joining the lead times of a run, so that each member is one scenario over them."""

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.coupling import Coupling


def _ranks(members: Array) -> Array:
    return members.argsort(axis=0, kind="stable").argsort(axis=0)


class Scenarios:
    """Some members' errors so far, which persist to the next lead time.

    Conditional members are not standard Gumbel. There the coupling acts on their ranks, and only
    decides which member gets which of the values.
    """

    def __init__(self, by_ranks: bool) -> None:
        self.by_ranks = by_ranks
        self.state: Array | None = None

    def continued(self, drawn: Array, coupling: Coupling) -> Array:
        """The next lead's members (members, ...), from some that were drawn on their own."""
        fresh = -np.log(-np.log((_ranks(drawn) + 0.5) / len(drawn))) if self.by_ranks else drawn
        self.state = fresh if self.state is None else coupling(self.state, fresh)
        if not self.by_ranks:
            return self.state
        return np.take_along_axis(np.sort(drawn, axis=0), _ranks(self.state), 0)
