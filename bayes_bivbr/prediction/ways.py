"""The four ways to draw observations given their conditions, and the choice between them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.prediction.cell_shift import CellShift, cell_shift
from bayes_bivbr.prediction.process import Process, Roles
from bayes_bivbr.prediction.sites import Sites
from bayes_bivbr.prediction.tiles import Tile, make_tiles
from bayes_bivbr.record.model import Model
from bayes_bivbr.simulation.conditional import draw_conditional, start_chains
from bayes_bivbr.simulation.gibbs import conditionals
from bayes_bivbr.simulation.random import daily_streams

# `benchmarks/scale.py tiles` measures what the tiles cost in accuracy.
MOST_EXACT = 1000  # new sites that are drawn without tiles
SKELETON = 400  # new sites that are drawn exactly past that
GROUP = 25  # members that share a chain, and in the tiles a variogram
_TILE_SWEEPS = 2
_LEAST_SWEEPS_WITH_REPORTS = 4  # the pilot run has no gaps, and gaps mix more slowly
_NO_SITES = np.zeros(0, int)


class Way(StrEnum):
    """How the sites are drawn."""

    EXACTLY = "all at once, given every site's forecast"
    SITE_BY_SITE = "each on its own, given its nearest forecasts, as in the paper"
    ON_A_GRID = "all at once, given the stations' forecasts; then shifted by each cell's own"
    IN_TILES = "as on a grid, but only a skeleton at once, and then tile by tile"


def takes_forecasts(model: Model, nearest: int | None) -> bool:
    """Whether any forecast is a condition."""
    return model.layout.conditions_on_forecast and nearest != 0


def choose_way(model: Model, sites: Sites, nearest: int | None) -> Way:
    """The way that a request calls for."""
    if nearest and model.layout.conditions_on_forecast:
        return Way.SITE_BY_SITE
    new_sites = sites.without_reports - len(model.layout.labels)
    if new_sites > MOST_EXACT and model.spec.method == "bayesian":
        return Way.IN_TILES
    return Way.ON_A_GRID if sites.on_grid else Way.EXACTLY


class Conditions(NamedTuple):
    """What some members are drawn given on some days, on the Gumbel scale."""

    members: range
    times: Array
    key: tuple[int, ...]  # the seed, the model's first member, and in a run the lead
    forecasts: Array  # (members, time, all sites); it has no sites if none is a condition
    reports: Array  # (members, time, reporters)
    nugget: float = 0.0  # that these days' reports ask for

    def on_days(self, chosen: Array, nugget: float = 0.0) -> "Conditions":
        """Those of the days where `chosen` is true."""
        days = slice(None) if chosen.all() else chosen
        forecasts, reports = self.forecasts[:, days], self.reports[:, days]
        return Conditions(self.members, self.times[days], self.key, forecasts, reports, nugget)

    def in_groups(self, size: int) -> Iterator["Conditions"]:
        """Those of so many members at a time."""
        for start in range(0, len(self.members), size):
            own = slice(start, start + size)
            forecasts, reports = self.forecasts[own], self.reports[own]
            yield self._replace(members=self.members[own], forecasts=forecasts, reports=reports)

    def streams(self, *further: int) -> Array:
        """A random stream for each day, which no other day, lead or group of members has."""
        seed, first_member, *lead = self.key
        days = self.times.astype(np.int64).astype(np.uint64)
        return daily_streams(days, seed, first_member + self.members[0], *lead, *further)


@dataclass(frozen=True)
class Sampler:
    """A way to draw, settled for the sites of a prediction and for one lead time."""

    way: Way
    process: Process
    roles: Roles  # of the sites that are not in tiles
    output: Array  # the sites that get members
    nearest: int
    tiles: tuple[Tile, ...]
    shift: CellShift | None
    sweeps: int = 0

    @property
    def forecast_sites(self) -> Array:
        """The sites whose forecasts the members depend on."""
        return np.union1d(self.roles.forecasts, self.shift.cells if self.shift else _NO_SITES)

    @property
    def group(self) -> int:
        """How many members are drawn together. A large map makes two tasks at the least."""
        if self.way == Way.IN_TILES:
            return min(GROUP, math.ceil(len(self.process.variograms) / 2))
        return GROUP

    def draw(self, conditions: Conditions) -> Array:
        """The observations on the Gumbel scale, as (members, time, output)."""
        parts = [self._draw(own) for own in conditions.in_groups(self.group)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _draw(self, conditions: Conditions) -> Array:
        if self.way == Way.SITE_BY_SITE:
            return self._site_by_site(conditions)
        out = self._at_once(conditions)
        if self.way == Way.IN_TILES:
            self._fill_tiles(conditions, out)
        if self.shift:
            out[..., self.shift.cells] += [self.shift(own) for own in conditions.forecasts]
        return out[..., self.output]

    def roles_around(self, site: int) -> Roles:
        """One site and its nearest forecasts."""
        xy, forecasts = self.process.xy, self.roles.forecasts
        order = np.argsort(np.linalg.norm(xy[forecasts] - xy[site], axis=1), kind="stable")
        return Roles(forecasts[order[: self.nearest]], _NO_SITES, np.array([site]))

    def _site_by_site(self, conditions: Conditions) -> Array:
        members, columns = conditions.members, []
        for site in self.output:
            roles, rng = self.roles_around(site), conditions.streams(site)
            values = conditions.forecasts[..., roles.forecasts]
            columns.append(self.process.draw(members, roles, values, self.sweeps, 0.0, rng))
        return np.concatenate(columns, axis=2)

    def _at_once(self, conditions: Conditions) -> Array:
        """(members, time, all sites), with NaN where a site has no role."""
        roles, values = self.roles, conditions.forecasts[..., self.roles.forecasts]
        if len(roles.obs):
            values = np.concatenate([values, conditions.reports], axis=2)
        out = np.full((*values.shape[:2], len(self.process.xy)), np.nan, np.float32)
        out[..., np.append(roles.obs, roles.targets)] = self.process.draw(
            conditions.members, roles, values, self.sweeps, conditions.nugget, conditions.streams()
        )
        return out

    def _fill_tiles(self, conditions: Conditions, out: Array) -> None:
        """Draw the tiles into `out`. The members share one variogram, and so its factorisations."""
        variogram = replace(self.process.variograms[conditions.members[0]])
        rng = np.vstack([conditions.streams(member + 1) for member in conditions.members])
        forecasts = conditions.forecasts.reshape(len(rng), conditions.forecasts.shape[2])
        rows = out.reshape(len(rng), -1)
        for tile in self.tiles:
            values = np.hstack([forecasts[:, tile.forecasts], rows[:, tile.anchors]], dtype=float)
            roles, known = Roles(tile.forecasts, tile.anchors, tile.cells), values.shape[1]
            field = self.process.field(variogram, roles, conditions.nugget)
            chains, law = start_chains(field, values, rng), conditionals(field, known)
            rows[:, tile.cells] = draw_conditional(chains, field, law, _TILE_SWEEPS, 1, known)[:, 0]


def make_samplers(
    model: Model, sites: Sites, nearest: int | None, processes: list[Process]
) -> list[Sampler]:
    """For each lead time's process, the sampler of days without reports."""
    way, layout = choose_way(model, sites, nearest), model.layout
    fitted = len(layout.labels)
    # Simulating every fitted station keeps the random streams the same when some are absent.
    drawn = np.union1d(layout.components["obs"].stations, sites.output)
    in_tiles = (drawn >= fitted + SKELETON) & (way == Way.IN_TILES)

    forecasts = shifted = _NO_SITES
    if takes_forecasts(model, nearest):
        forecasts = layout.components["forecast"].stations
        if way in (Way.ON_A_GRID, Way.IN_TILES):
            shifted = sites.output[sites.output >= fitted]
        elif model.spec.method == "bayesian":  # it has margins at any site
            forecasts = np.arange(sites.without_reports)

    roles = Roles(forecasts, _NO_SITES, drawn[~in_tiles])
    tiles, samplers = make_tiles(sites.xy, roles.targets, drawn[in_tiles], forecasts), []
    for process in processes:
        shift = cell_shift(process, forecasts, shifted) if len(shifted) else None
        sampler = Sampler(way, process, roles, sites.output, nearest or 0, tiles, shift)
        usual = sampler.roles_around(drawn[0]) if way == Way.SITE_BY_SITE else roles
        samplers.append(replace(sampler, sweeps=process.sweeps(usual)))
    return samplers


def with_reports(samplers: list[Sampler], reporters: Array) -> list[Sampler]:
    """The samplers of days that have reports. These tie the sites together, and join a skeleton."""
    first = samplers[0]
    way = Way.EXACTLY if first.way == Way.SITE_BY_SITE else first.way
    forecasts, _, targets = first.roles
    tiles, skeleton = first.tiles, np.union1d(targets, reporters)
    if tiles and len(skeleton) > len(targets):
        tiles = make_tiles(
            first.process.xy, skeleton, np.setdiff1d(first.output, skeleton), forecasts
        )
    roles = Roles(forecasts, reporters, np.setdiff1d(targets, reporters))
    probes = reporters[::5]
    of_the_pilot = Roles(forecasts, np.setdiff1d(reporters, probes), probes)
    sweeps = [max(own.process.sweeps(of_the_pilot), _LEAST_SWEEPS_WITH_REPORTS) for own in samplers]
    return [
        replace(own, way=way, roles=roles, tiles=tiles, sweeps=count)
        for own, count in zip(samplers, sweeps, strict=True)
    ]
