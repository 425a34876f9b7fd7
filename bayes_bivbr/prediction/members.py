"""The paper's three steps for a block of days and a group of members: the unit of parallel work.

Each day has its own random stream, keyed by the seed, its time and the group. Within a group, one
chain runs from each member's posterior draw on to the next, and the days share each factorisation.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayes_bivbr._utils.threads import serial_blas
from bayes_bivbr._utils.types import Array
from bayes_bivbr.prediction.days import Days
from bayes_bivbr.prediction.laws import laws
from bayes_bivbr.prediction.plan import Conditions, Lead, SimulationPlan
from bayes_bivbr.prediction.reports import REPORT_RANGE
from bayes_bivbr.prediction.tiles import Tile
from bayes_bivbr.simulation.conditional import draw_conditional, move_values, start_chains
from bayes_bivbr.simulation.exact import draw_fields
from bayes_bivbr.simulation.gibbs import conditionals
from bayes_bivbr.simulation.random import daily_streams

BURN_IN = 3  # before a chain's first member, times the sweeps between two members
_TILE_SWEEPS = 6


class _Group(NamedTuple):
    """Some members on some days."""

    plan: SimulationPlan
    lead: Lead
    days: Days
    members: range
    nugget: float = 0.0  # that these days' reports ask for

    def streams(self, *further: int) -> Array:
        """A random stream for each day."""
        several = len(self.plan.leads) > 1
        of_lead = [round(self.lead.hours * 60) % 2**32] if several else []
        day_seeds = self.days.times.astype(np.int64).astype(np.uint64)
        first = self.plan.first_member + self.members[0]
        return daily_streams(day_seeds, self.plan.seed, first, *of_lead, *further)


def _forecasts(group: _Group) -> Array:
    """Step 1: the forecasts that members depend on, as Gumbel values (members, time, sites)."""
    plan, lead, days, members, _ = group
    out = np.full((len(members), len(days.times), len(plan.sites.xy)), np.nan)
    sites = np.union1d(plan.given, lead.shift.cells) if lead.shift else plan.given
    for law in laws(plan, days, "forecast", sites, members) if len(sites) else ():
        here = sites[law.chunk]
        gumbel = law.to_gumbel(days.fields["forecast"][:, here])
        out[law.member][:, here] = gumbel.clip(*plan.gumbel_range)
    return out


def _reports(group: _Group) -> Array:
    """Likewise the reports, as (members, time, reporters)."""
    plan, _, days, members, _ = group
    assert days.reports is not None
    out = np.empty((len(members), *days.reports.shape))
    for law in laws(plan, days, "obs", plan.reporters, members):
        out[law.member, :, law.chunk] = law.to_gumbel(days.reports[:, law.chunk])
    return out.clip(*REPORT_RANGE)


def _exact(group: _Group, sites: Conditions, values: Array, sweeps: int, rng: Array) -> Array:
    """Observations (members, time, reporters and targets), given (members, time, ...) values."""
    chains, previous, out = None, None, []
    for member, own in zip(group.members, values, strict=True):
        if group.lead.variograms[member] != previous:
            previous = group.lead.variograms[member]
            variogram = replace(previous)  # a copy, whose table is freed
            field = group.plan.field(variogram, sites, group.nugget)
            law = conditionals(field, own.shape[1]) if own.size else None
        if law is None:
            out.append(draw_fields(field, rng))
            continue
        if chains is None:
            chains, count = start_chains(field, own, rng), BURN_IN * sweeps
        else:
            move_values(chains, own)
            count = sweeps
        out.append(draw_conditional(chains, field, law, count, 1, len(sites.forecasts))[:, 0])
    return np.array(out)


def _fill_tiles(group: _Group, tiles: tuple[Tile, ...], forecasts: Array, out: Array) -> None:
    """Draw the tiles into `out`. To share its factorisations, a group has one variogram here."""
    variogram = replace(group.lead.variograms[group.members[0]])
    rng = np.vstack([group.streams(member + 1) for member in group.members])
    forecasts, rows = (values.reshape(-1, out.shape[2]) for values in (forecasts, out))
    for tile in tiles:
        values = np.hstack([forecasts[:, tile.forecasts], rows[:, tile.anchors]])
        sites = Conditions(tile.forecasts, tile.anchors, tile.cells)
        field = group.plan.field(variogram, sites, group.nugget)
        known = values.shape[1]
        chains, law = start_chains(field, values, rng), conditionals(field, known)
        rows[:, tile.cells] = draw_conditional(chains, field, law, _TILE_SWEEPS, 1, known)[:, 0]


def _one_by_one(group: _Group) -> Array:
    """As in the paper: each site on its own, given its nearest forecasts."""
    plan, forecasts, columns = group.plan, _forecasts(group), []
    for site in plan.output:
        sites = plan.nearest_conditions(site)
        values = forecasts[..., sites.forecasts]
        columns.append(_exact(group, sites, values, group.lead.sweeps, group.streams(site)))
    return np.concatenate(columns, axis=2)


def _gumbel_members(group: _Group, with_reports: bool) -> Array:
    """Step 2: the observations on the Gumbel scale, as (members, time, output)."""
    plan, lead = group.plan, group.lead
    if plan.nearest and not with_reports:
        return _one_by_one(group)
    sites, forecasts = plan.conditions(with_reports), _forecasts(group)
    values, sweeps, tiles = forecasts[..., plan.given], lead.sweeps, plan.tiles
    if with_reports:
        values = np.concatenate([values, _reports(group)], axis=2)
        sweeps, tiles = lead.sweeps_with_reports, plan.tiles_with_reports
    out = np.full(forecasts.shape, np.nan)
    out[..., np.append(sites.obs, sites.targets)] = _exact(
        group, sites, values, sweeps, group.streams()
    )
    if tiles:
        _fill_tiles(group, tiles, forecasts, out)
    if lead.shift:
        out[..., lead.shift.cells] += [lead.shift(own) for own in forecasts]
    return out[..., plan.output]


def _ranks(members: Array) -> Array:
    return members.argsort(axis=0, kind="stable").argsort(axis=0)


def _scenarios(groups: list[_Group]) -> Iterator[Array]:
    """Each lead's Gumbel members, with the errors that persist from the lead before.

    Conditional members are not standard Gumbel. There the coupling acts on their ranks, and only
    decides which member gets which of the values.
    """
    state = None
    for group in groups:
        drawn = fresh = _gumbel_members(group, with_reports=False)
        by_ranks = len(group.plan.given) > 0
        if by_ranks:
            fresh = -np.log(-np.log((_ranks(drawn) + 0.5) / len(drawn)))
        state = fresh if state is None else group.lead.coupling(state, fresh)
        yield np.take_along_axis(np.sort(drawn, axis=0), _ranks(state), 0) if by_ranks else state


def _with_any_reports(group: _Group, scenario: Array | None) -> Array:
    """A lead's Gumbel members: given the reports on days that have some, and else as ever."""
    days = group.days
    reported: Any = np.zeros(len(days.times), bool)
    if days.reports is not None:
        reported = np.isfinite(days.reports).any(axis=1)
    out = np.empty((len(group.members), len(days.times), len(group.plan.output)))
    if scenario is not None:
        out[:] = scenario
    elif not reported.all():
        out[:, ~reported] = _gumbel_members(group._replace(days=days.select(~reported)), False)
    if days.nuggets is None:
        return out
    for nugget in np.unique(days.nuggets[reported]):
        rows = reported & (days.nuggets == nugget)
        out[:, rows] = _gumbel_members(group._replace(days=days.select(rows), nugget=nugget), True)
    return out


def draw_members(plan: SimulationPlan, run: list[Days], members: range) -> Array:
    """A group's members (time, leads, stations, members) in the fit's units: step 3."""
    out = np.empty((len(run[0].times), len(run), len(plan.output), len(members)), np.float32)
    groups = [_Group(plan, lead, days, members) for lead, days in zip(plan.leads, run, strict=True)]
    with serial_blas():
        scenarios = _scenarios(groups) if len(run) > 1 else [None]
        for place, (group, scenario) in enumerate(zip(groups, scenarios, strict=True)):
            gumbel = _with_any_reports(group, scenario)
            for law in laws(plan, group.days, "obs", plan.output, members, draw_new_sites=True):
                values = law.from_gumbel(gumbel[law.member, :, law.chunk])
                out[:, place, law.chunk, law.member] = np.maximum(values, plan.lower_bound)
    return out
