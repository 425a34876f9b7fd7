"""The paper's three steps for a block of days and a group of members: the unit of parallel work.

Each day has its own random stream, keyed by the seed, its time and the group. Within a group, one
chain runs from each member's posterior draw on to the next, and the days share each factorisation.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_bivbr.data import covariates
from bayes_bivbr.extremes import gev
from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.prediction.plan import Plan, nearest_given
from bayes_bivbr.simulation.conditional import draw_conditional, move_values, start_chains
from bayes_bivbr.simulation.exact import draw_fields
from bayes_bivbr.simulation.gibbs import conditionals
from bayes_bivbr.simulation.random import daily_streams
from bayes_bivbr.threads import serial_blas

GROUP = 25  # members that share a chain


@dataclass(frozen=True)
class Block:
    """Some days' drivers, as (time, sites)."""

    times: Array
    fields: dict[str, Array]

    def covariates(self, plan: Plan) -> dict[str, Array]:
        """The covariates at all sites, with gaps filled from the neighbours."""
        network = plan.layout.network
        sources = {name: values[:, : len(network.xy)] for name, values in self.fields.items()}
        return covariates.build(
            network, self.times, plan.sites.xy, plan.sites.own, self.fields, sources, fill=True
        )


def burn_in(sweeps: int, given: int) -> int:
    """Sweeps before a chain's first member. Surplus functions take longer to go on more sites."""
    return max(10 * sweeps, 20 + given // 6)


def _gumbel_members(
    plan: Plan, members: range, values: Array, given: Array, targets: Array, streams: Array
) -> Iterator[Array]:
    """Each member's (time, targets) on the Gumbel scale, given its (time, given) `values`."""
    chains, previous = None, None
    for member, forecast in zip(members, values, strict=True):
        if previous is None or not np.array_equal(previous, plan.variograms[member]):
            previous = plan.variograms[member]
            field = plan.field(previous, given, targets)
            law = conditionals(field, len(given)) if len(given) else None
        if law is None:
            yield draw_fields(field, streams)
        elif chains is None:
            chains = start_chains(field, forecast, streams)
            yield draw_conditional(chains, field, law, burn_in(plan.sweeps, len(given)), 1)[:, 0]
        else:
            move_values(chains, forecast)
            yield draw_conditional(chains, field, law, plan.sweeps, 1)[:, 0]


def draw_members(plan: Plan, block: Block, group: int) -> Array:
    """One group's members (time, stations, members), in the fit's units."""
    members = range(group * GROUP, min((group + 1) * GROUP, len(plan.draws)))
    keys = block.times.astype(np.int64).astype(np.uint64)
    with serial_blas():
        table = block.covariates(plan)
        values = np.empty((len(members), len(keys), len(plan.given)))
        if len(plan.given):
            days, forecast = (
                plan.layout.days("forecast", table, plan.given),
                block.fields["forecast"][:, plan.given],
            )
            for place, member in enumerate(members):
                values[place] = gev.to_gumbel(
                    forecast, *days.gev(plan.points["forecast"][member, plan.given])
                )
            values.clip(*plan.gumbel_range, out=values)
        output = plan.targets[plan.wanted]
        out = np.empty((len(members), len(keys), len(output)))
        if plan.nearest and len(plan.given):
            for column, site in enumerate(output):
                given = nearest_given(plan, site)
                streams = daily_streams(keys, plan.seed, group, site)
                drawn = _gumbel_members(
                    plan,
                    members,
                    values[..., np.searchsorted(plan.given, given)],
                    given,
                    output[[column]],
                    streams,
                )
                out[..., column] = [member[:, 0] for member in drawn]
        else:
            streams = daily_streams(keys, plan.seed, group)
            for place, drawn_member in enumerate(
                _gumbel_members(plan, members, values, plan.given, plan.targets, streams)
            ):
                out[place] = drawn_member[:, plan.wanted]
        days = plan.layout.days("obs", table, output)
        for place, member in enumerate(members):
            out[place] = gev.from_gumbel(out[place], *days.gev(plan.points["obs"][member, output]))
    return np.maximum(out, plan.lower_bound).transpose(1, 2, 0).astype(np.float32)
