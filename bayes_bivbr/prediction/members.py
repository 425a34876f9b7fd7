"""The paper's three steps for a block of days and a group of members: the unit of parallel work.

Each day has its own random stream, keyed by the seed, its time and the group. Within a group, one
chain runs from each member's posterior draw on to the next, and the days share each factorisation.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_bivbr._utils.threads import serial_blas
from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins import tails
from bayes_bivbr.prediction.laws import Days, laws
from bayes_bivbr.prediction.plan import Lead, Plan
from bayes_bivbr.simulation.conditional import draw_conditional, move_values, start_chains
from bayes_bivbr.simulation.exact import draw_fields
from bayes_bivbr.simulation.gibbs import conditionals
from bayes_bivbr.simulation.random import daily_streams

BURN_IN = 3  # before a chain's first member, times the sweeps between two members
_TILE_SWEEPS = 6


def _forecasts(plan: Plan, lead: Lead, days: Days, members: range) -> Array:
    """Step 1: the forecasts that members depend on, as Gumbel values (members, time, sites)."""
    out = np.full((len(members), len(days.times), len(plan.sites.xy)), np.nan)
    sites = np.union1d(plan.given, lead.shift.cells) if lead.shift else plan.given
    for law in laws(plan, days, "forecast", sites, members) if len(sites) else ():
        here = sites[law.chunk]
        gumbel = tails.to_gumbel(days.fields["forecast"][:, here], *law.parameters)
        out[law.member][:, here] = gumbel.clip(*plan.gumbel_range)
    return out


def _exact(
    plan: Plan, lead: Lead, members: range, forecasts: Array, sites: tuple[Array, Array], rng: Array
) -> Iterator[Array]:
    """Each member's (time, targets), for `sites` that are the given ones and the targets."""
    (given, targets), chains, previous = sites, None, None
    for member, values in zip(members, forecasts[..., given], strict=True):
        if lead.variograms[member] != previous:
            previous = lead.variograms[member]
            field = plan.field(replace(previous), given, targets)  # a copy, whose table is freed
            law = conditionals(field, len(given)) if len(given) else None
        if law is None:
            yield draw_fields(field, rng)
        elif chains is None:
            chains = start_chains(field, values, rng)
            yield draw_conditional(chains, field, law, BURN_IN * lead.sweeps, 1)[:, 0]
        else:
            move_values(chains, values)
            yield draw_conditional(chains, field, law, lead.sweeps, 1)[:, 0]


def _fill_tiles(
    plan: Plan, lead: Lead, members: range, forecasts: Array, out: Array, rng: Array
) -> None:
    """Draw the tiles into `out`. To share its factorisations, a group has one variogram here."""
    variogram = replace(lead.variograms[members[0]])
    forecasts, rows = (values.reshape(-1, out.shape[2]) for values in (forecasts, out))
    for tile in plan.tiles:
        values = np.hstack([forecasts[:, tile.forecasts], rows[:, tile.anchors]])
        sites, known = np.append(tile.anchors, tile.cells), values.shape[1]
        field = plan.field(variogram, tile.forecasts, sites, len(tile.anchors))
        chains, law = start_chains(field, values, rng), conditionals(field, known)
        rows[:, tile.cells] = draw_conditional(chains, field, law, _TILE_SWEEPS, 1)[:, 0]


def _gumbel_members(plan: Plan, lead: Lead, days: Days, members: range) -> Array:
    """Step 2: the observations on the Gumbel scale, as (members, time, output)."""
    forecasts, times = (
        _forecasts(plan, lead, days, members),
        days.times.astype(np.int64).astype(np.uint64),
    )
    key = [
        plan.seed,
        members[0],
        *([round(lead.hours * 60) % 2**32] if len(plan.leads) > 1 else []),
    ]
    out = np.full(forecasts.shape, np.nan)
    if plan.nearest:
        for site in plan.output:
            sites, rng = (
                (plan.nearest_given(site), np.array([site])),
                daily_streams(times, *key, site),
            )
            out[..., [site]] = list(_exact(plan, lead, members, forecasts, sites, rng))
        return out[..., plan.output]
    sites, rng = (plan.given, plan.targets), daily_streams(times, *key)
    out[..., plan.targets] = list(_exact(plan, lead, members, forecasts, sites, rng))
    if plan.tiles:
        rng = np.vstack([daily_streams(times, *key, member + 1) for member in members])
        _fill_tiles(plan, lead, members, forecasts, out, rng)
    if lead.shift:
        out[..., lead.shift.cells] += [lead.shift(own) for own in forecasts]
    return out[..., plan.output]


def _carry_on(earlier: Array, fresh: Array, share: float) -> Array:
    """A step of a max-autoregression. It keeps standard Gumbel margins, and max-stability."""
    return np.maximum(earlier + np.log(share), fresh + np.log1p(-share)) if share else fresh


def _ranks(members: Array) -> Array:
    return members.argsort(axis=0, kind="stable").argsort(axis=0)


def _scenarios(plan: Plan, run: list[Days], members: range) -> Iterator[Array]:
    """Each lead's Gumbel members, with the errors that persist from the lead before.

    Conditional members are not standard Gumbel. There the process runs on their ranks, and only
    decides which member gets which of the values.
    """
    state = None
    for lead, days in zip(plan.leads, run, strict=True):
        drawn = fresh = _gumbel_members(plan, lead, days, members)
        by_ranks = len(plan.given) > 0 and len(run) > 1
        if by_ranks:
            fresh = -np.log(-np.log((_ranks(drawn) + 0.5) / len(members)))
        state = fresh if state is None else _carry_on(state, fresh, lead.persistence)
        yield np.take_along_axis(np.sort(drawn, axis=0), _ranks(state), 0) if by_ranks else state


def draw_members(plan: Plan, run: list[Days], members: range) -> Array:
    """A group's members (time, leads, stations, members) in the fit's units: step 3."""
    out = np.empty((len(run[0].times), len(run), len(plan.output), len(members)), np.float32)
    with serial_blas():
        for place, (days, gumbel) in enumerate(
            zip(run, _scenarios(plan, run, members), strict=True)
        ):
            for law in laws(plan, days, "obs", plan.output, members):
                values = tails.from_gumbel(gumbel[law.member, :, law.chunk], *law.parameters)
                out[:, place, law.chunk, law.member] = np.maximum(values, plan.lower_bound)
    return out
