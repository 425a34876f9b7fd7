"""The Brown-Resnick process at the sites of a prediction, and one conditional simulation of it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.variogram import Variogram
from bayes_bivbr.simulation.conditional import draw_conditional, move_values, start_chains
from bayes_bivbr.simulation.exact import draw_fields
from bayes_bivbr.simulation.field import Field, factorise
from bayes_bivbr.simulation.gibbs import conditionals
from bayes_bivbr.simulation.mixing import PROBES, tune
from bayes_bivbr.simulation.random import daily_streams

BURN_IN = 3  # before a chain's first member, times the sweeps between two members


def add_errors(gamma: Array, variances: Array) -> Array:
    """Give each site of a semivariogram matrix an independent error, in place.

    Gamma is half the variance of a difference, so it gains half of each of the two variances.
    """
    if variances.any():
        gamma += variances[:, None] / 2
        gamma += variances / 2
        np.fill_diagonal(gamma, 0.0)
    return gamma


class Roles(NamedTuple):
    """The sites of one conditional simulation, by their indices."""

    forecasts: Array  # their forecasts are conditions
    obs: Array  # their observations are conditions
    targets: Array  # their observations are drawn


@dataclass(frozen=True)
class Process:
    """The process at one lead time."""

    xy: Array  # of all sites
    forecast_doubts: Array  # (sites,) the variance of a condition's error, from unknown margins
    report_doubts: Array  # likewise
    variograms: list[Variogram]  # each member's
    central: Variogram

    def field(self, variogram: Variogram, roles: Roles, nugget: float = 0.0) -> Field:
        """The process on the sites in their roles' order.

        `nugget` is the variance of a further error in each observation.
        """
        is_forecast = np.repeat([1, 0, 0], list(map(len, roles)))
        gamma = variogram.matrix(self.xy[np.concatenate(roles)], is_forecast)
        doubts = np.append(self.forecast_doubts[roles.forecasts], self.report_doubts[roles.obs])
        add_errors(gamma, np.pad(doubts, (0, len(roles.targets))) + (1 - is_forecast) * nugget)
        return factorise(gamma, len(doubts))

    def sweeps(self, roles: Roles) -> int:
        """The Gibbs sweeps that a chain needs between two members.

        They are tuned on days simulated from the model, so that no real day affects another.
        """
        count = len(roles.forecasts) + len(roles.obs)
        if not count or not len(roles.targets):
            return 0
        probes = roles.targets[:: max(1, len(roles.targets) // PROBES)][:PROBES]
        streams = daily_streams(range(int(np.clip(500 // count, 1, 8))))
        field = self.field(self.central, roles._replace(targets=probes))
        values = draw_fields(factorise(field.gamma[:count, :count].copy()), streams)
        return tune(start_chains(field, values, streams), field, conditionals(field, count))

    def draw(
        self, members: range, roles: Roles, values: Array, sweeps: int, nugget: float, rng: Array
    ) -> Array:
        """Observations (members, time, `obs` and `targets`), given (members, time, ...) values.

        One chain runs from each member's posterior draw on to the next, and the days share each
        factorisation. `rng` has a stream for each day.
        """
        chains, previous, out = None, None, []
        for member, own in zip(members, values, strict=True):
            if self.variograms[member] != previous:
                previous = self.variograms[member]
                field = self.field(replace(previous), roles, nugget)  # a copy, whose table is freed
                law = conditionals(field, own.shape[1]) if own.size else None
            if law is None:
                out.append(draw_fields(field, rng))
                continue
            if chains is None:
                chains, count = start_chains(field, own, rng), BURN_IN * sweeps
            else:
                move_values(chains, own)
                count = sweeps
            out.append(draw_conditional(chains, field, law, count, 1, len(roles.forecasts))[:, 0])
        return np.array(out)
