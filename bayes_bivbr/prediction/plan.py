"""All that is settled before any day is drawn: sites, each member's parameters, and the sweeps."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_bivbr._utils.limits import enforce, whole_number
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.rows import leads_of
from bayes_bivbr.dependence.variogram import Variogram
from bayes_bivbr.errors import InputError, counted, listing, warn
from bayes_bivbr.margins.draws import MarginDraws
from bayes_bivbr.margins.layout import Layout
from bayes_bivbr.prediction.coupling import Coupling
from bayes_bivbr.prediction.local import LocalShift, local_shift
from bayes_bivbr.prediction.sites import Sites, in_chunks, match_sites
from bayes_bivbr.prediction.tiles import CELLS, Tile, make_tiles
from bayes_bivbr.record.fit_record import FitRecord
from bayes_bivbr.simulation.conditional import start_chains
from bayes_bivbr.simulation.exact import draw_fields
from bayes_bivbr.simulation.field import Field, factorise
from bayes_bivbr.simulation.gibbs import conditionals
from bayes_bivbr.simulation.mixing import PROBES, tune
from bayes_bivbr.simulation.random import daily_streams

MOST_EXACT = 1000  # new sites that are drawn without tiles
SKELETON = 400  # new sites that are drawn exactly past that
GROUP = 25  # members that share a chain
GROUP_ON_TILES = 5
_LEAST_SWEEPS_WITH_REPORTS = 4  # the pilot run has no gaps, and gaps mix more slowly


class Options(NamedTuple):
    """The arguments of `Fit.predict` that say which members to draw."""

    members: int
    seed: int
    nearest: int | None = None
    plug_in: bool = False


class Conditions(NamedTuple):
    """The sites of one conditional simulation."""

    forecasts: Array  # whose forecasts are given
    obs: Array  # whose observations are given
    targets: Array


@dataclass(frozen=True)
class Lead:
    """The dependence at one lead time."""

    hours: float  # NaN where neither the fit nor the data say
    variograms: list[Variogram]  # each member's
    central: Variogram
    coupling: Coupling
    sweeps: int = 0  # between two members
    sweeps_with_reports: int = 0
    shift: LocalShift | None = None  # for the sites whose own forecasts are not conditioned on


@dataclass(frozen=True)
class SimulationPlan:
    """How one route's members are drawn. Sites are given by their indices."""

    layout: Layout
    sites: Sites
    output: Array  # the data's stations that get members
    given: Array  # their forecasts are conditioned on
    targets: Array  # they are drawn exactly
    tiles: tuple[Tile, ...]  # the other sites
    reporters: Array  # their observations are conditioned on, on the days when they have one
    tiles_with_reports: tuple[Tile, ...]
    margins: dict[str, MarginDraws]  # each member's
    centres: dict[str, MarginDraws]  # the posterior mean
    doubts: dict[str, Array]  # by component: (sites,) a nugget where its margins were not fitted
    leads: tuple[Lead, ...]
    draws: Array  # each member's posterior draw, or -1 for the plug-in estimate
    seed: int
    first_member: int  # how many members the earlier plans have, which keeps their streams apart
    nearest: int | None
    lower_bound: float
    gumbel_range: tuple[float, float]

    @property
    def groups(self) -> list[range]:
        """The members, in the groups that are drawn together."""
        size, count = GROUP_ON_TILES if self.tiles else GROUP, len(self.draws)
        return [range(start, min(start + size, count)) for start in range(0, count, size)]

    def lead_of(self, hours: float) -> Lead:
        """The dependence at one of the plan's lead times."""
        return next((lead for lead in self.leads if lead.hours == hours), self.leads[0])

    def conditions(self, with_reports: bool) -> Conditions:
        """The sites that are drawn exactly, and what they are drawn given."""
        reporters = self.reporters if with_reports else self.reporters[:0]
        return Conditions(self.given, reporters, np.setdiff1d(self.targets, reporters))

    def nearest_conditions(self, target: int) -> Conditions:
        """The paper's conditioning of one site."""
        distance = np.linalg.norm(self.sites.xy[self.given] - self.sites.xy[target], axis=1)
        nearest = self.given[np.argsort(distance, kind="stable")[: self.nearest]]
        return Conditions(nearest, nearest[:0], np.array([target]))

    def field(self, variogram: Variogram, sites: Conditions, nugget: float = 0.0) -> Field:
        """The process on the given forecasts, the given observations and the targets.

        `nugget` is added to the semivariogram between any two observations.
        """
        sizes = list(map(len, sites))
        is_forecast = np.repeat([1, 0, 0], sizes)
        gamma = variogram.matrix(self.sites.xy[np.concatenate(sites)], is_forecast)
        of_reports = self.doubts["obs"][sites.obs] * np.isin(sites.obs, self.reporters)
        doubts = np.append(self.doubts["forecast"][sites.forecasts], of_reports)
        own = np.pad(doubts, (0, len(sites.targets))) + (1 - is_forecast) * nugget / 2
        if own.any():
            gamma += own[:, None]
            gamma += own
            np.fill_diagonal(gamma, 0.0)
        return factorise(gamma, len(doubts))

    @property
    def approximation(self) -> str:
        """The approximation in use, in words."""
        if not self.tiles:
            return "none"
        return (
            f"{len(self.targets)} sites are exact; the others are drawn in tiles of up to {CELLS}, "
            "each given the nearest sites drawn before it"
        )


def _output_sites(record: FitRecord, data: xr.Dataset, sites: Sites) -> Array:
    """The sites of the data's stations that get members, in the data's order."""
    place = {label: index for index, label in enumerate(sites.labels)}
    output = np.array([place[label] for label in data["station"].values])
    if "forecast_only" in data.coords:
        output = output[data["forecast_only"].values != 1]
    fitted = np.isin(output, record.layout.components["obs"].stations)
    names = listing(sites.labels[output[~fitted]])
    if record.spec.method == "classical" and not fitted.all():
        if (sites.own[output] < 0).any() or not fitted.any():
            raise InputError(
                f"A classical fit has no margins at {names}. Remove them, or fit a Bayesian model."
            )
        warn(f"A classical fit has no margins for 'obs' at {names}, so they get no members.")
        return output[fitted]
    if not fitted.all() and "grid_y" not in data.coords:
        count = counted((~fitted).sum(), "station")
        warn(f"The fit has no margins for {count}. Predicted as new sites: {names}.")
    return output


def _doubt(layout: Layout, name: str, sites: Sites, centre: MarginDraws | None) -> Array:
    """The variance of each unfitted site's location, in squared scales; 0 without a `centre`.

    A value whose margins are unknown is put on the Gumbel scale by their mean, and is trusted less
    by this nugget. Taken at face value, a site's own bias would pass for weather.
    """
    out = np.zeros(len(sites.xy))
    if centre is None or not centre.trend.size:
        return out
    component = layout.components[name]
    new = np.setdiff1d(np.arange(len(out)), component.stations)
    for chunk in in_chunks(len(new)):
        out[new[chunk]] = sites.unfitted(layout, component, new[chunk]).doubt(centre)
    return out


def _sweeps(plan: SimulationPlan, variogram: Variogram, sites: Conditions) -> int:
    """Tune on days simulated from the model, so that no real day affects another."""
    given = len(sites.forecasts) + len(sites.obs)
    if not given or not len(sites.targets):
        return 0
    probes = sites.targets[:: max(1, len(sites.targets) // PROBES)][:PROBES]
    streams = daily_streams(range(int(np.clip(500 // given, 1, 8))))
    field = plan.field(variogram, sites._replace(targets=probes))
    values = draw_fields(factorise(field.gamma[:given, :given].copy()), streams)
    return tune(start_chains(field, values, streams), field, conditionals(field, given))


def _tuned(plan: SimulationPlan, lead: Lead, cells: Array) -> Lead:
    """The lead with its sweeps, and with the regressions of some cells on their own forecasts."""
    usual = plan.nearest_conditions(plan.targets[0]) if plan.nearest else plan.conditions(False)
    lead = replace(lead, sweeps=_sweeps(plan, lead.central, usual))
    if len(plan.reporters):
        probes = plan.reporters[::5]
        sites = Conditions(plan.given, np.setdiff1d(plan.reporters, probes), probes)
        sweeps = max(_sweeps(plan, lead.central, sites), _LEAST_SWEEPS_WITH_REPORTS)
        lead = replace(lead, sweeps_with_reports=sweeps)
    if len(cells):
        shift = local_shift(lead.central, plan.sites.xy, plan.given, cells, plan.doubts["forecast"])
        lead = replace(lead, shift=shift)
    return lead


def _lead_times(record: FitRecord, data: xr.Dataset) -> Array:
    """The leads to draw. A run is drawn at all the fit's, so that a missing one changes nothing."""
    fitted, given = record.layout.network.leads, leads_of(data)
    for lead in given:
        record.at_lead(lead)
    if len(given) > 1 and not len(fitted):
        raise InputError(
            f"The data have the lead times {listing(f'{lead:g}' for lead in given)} h, but the fit "
            "did not record its own. Choose it with --lead."
        )
    if len(fitted) > 1 and not len(given):
        raise InputError(
            f"The fit serves the lead times {listing(f'{lead:g}' for lead in fitted)} h, but the "
            "data do not say theirs. Add 'lead' or 'issued' to them, or give --lead."
        )
    return fitted if len(given) > 1 else np.append(given, [*fitted, np.nan])[:1]


def _lead(record: FitRecord, hours: float, draws: Array) -> Lead:
    own = record.at_lead(hours)
    central, of_old_format = own.central_variogram(), "errors" not in own.groups
    persistence = own.groups["constant_data" if of_old_format else "errors"].get("persistence", 0.0)
    return Lead(
        hours=float(hours),
        variograms=[central] * len(draws) if draws[0] < 0 else own.variograms(draws),
        central=central,
        coupling=Coupling(float(persistence), by_maximum=of_old_format),
    )


class _Shared(NamedTuple):
    """What the plans of all routes have in common."""

    sites: Sites
    output: Array
    reporters: Array
    hours: Array
    on_grid: bool


def _make_plan(
    record: FitRecord, shared: _Shared, options: Options, first_member: int
) -> SimulationPlan:
    layout, (sites, output, reporters, hours, on_grid) = record.layout, shared
    members, seed, nearest, plug_in = options
    bayesian, fitted = record.spec.method == "bayesian", len(layout.labels)
    conditions = layout.conditions_on_forecast and nearest != 0

    tiled = (
        bayesian and sites.without_reports > fitted + MOST_EXACT and not (conditions and nearest)
    )
    exact = fitted + SKELETON if tiled else sites.without_reports
    # Simulating every fitted station keeps the random streams the same when some are absent.
    drawn = np.union1d(layout.components["obs"].stations, output)
    targets, cells = drawn[drawn < exact], drawn[drawn >= exact]
    on_grid = tiled or (on_grid and not nearest)
    given = np.zeros(0, int)
    if conditions:
        everywhere = bayesian and not on_grid
        given = np.arange(exact) if everywhere else layout.components["forecast"].stations
    tiles = tiles_with_reports = make_tiles(sites.xy, targets, cells, given)
    if len(skeleton := np.union1d(targets, reporters)) > len(targets):
        tiles_with_reports = make_tiles(sites.xy, skeleton, np.setdiff1d(cells, reporters), given)

    shift = np.random.default_rng([seed, 1]).integers(max(1, record.size // members))
    draws = np.full(members, -1) if plug_in else (record.spaced(members) + shift) % record.size
    typical = record.margins(record.spaced(min(record.size, 200)))
    centres = {name: margins.mean() for name, margins in typical.items()}
    plan = SimulationPlan(
        layout=layout,
        sites=sites,
        output=output,
        given=given,
        targets=targets,
        tiles=tiles,
        reporters=reporters,
        tiles_with_reports=tiles_with_reports,
        margins=centres if plug_in else record.margins(draws),
        centres=centres,
        doubts={
            "obs": _doubt(layout, "obs", sites, centres["obs"]),
            "forecast": _doubt(
                layout, "forecast", sites, centres["forecast"] if conditions else None
            ),
        },
        leads=tuple(_lead(record, lead, draws) for lead in hours),
        draws=draws,
        seed=seed,
        first_member=first_member,
        nearest=nearest if conditions else None,
        lower_bound=record.lower_bound,
        gumbel_range=layout.gumbel_range(int(record.attrs["days"])),
    )
    shifted = output[output >= fitted] if on_grid and conditions else output[:0]
    return replace(plan, leads=tuple(_tuned(plan, lead, shifted) for lead in plan.leads))


def make_plans(
    record: FitRecord, data: xr.Dataset, reports: xr.Dataset | None, options: Options
) -> tuple[SimulationPlan, ...]:
    """A plan for each route that makes members, for data that are already in the fit's units."""
    enforce("members", members := whole_number("members", options.members, 1))
    nearest = (
        record.spec.nearest
        if options.nearest is None
        else whole_number("nearest", options.nearest, 0)
    )
    hours = _lead_times(record, data)
    sites = match_sites(record.layout, data, reports, MOST_EXACT)
    reporters = np.zeros(0, int)
    if reports is not None:  # with all fitted stations, one day's reports do not affect another day
        reporting = np.flatnonzero(reports.indexes["station"].get_indexer(sites.labels) >= 0)
        reporters = np.union1d(record.layout.components["obs"].stations, reporting)
    shared = _Shared(
        sites, _output_sites(record, data, sites), reporters, hours, "grid_y" in data.coords
    )

    routes = record.routes() if nearest is None else [(record, 1.0)]
    first = max(1, round(routes[0][1] * members))
    return tuple(
        _make_plan(route, shared, options._replace(members=count, nearest=nearest), before)
        for (route, _), count, before in zip(
            routes, (first, members - first), (0, first), strict=False
        )
        if count
    )


def member_order(plans: tuple[SimulationPlan, ...]) -> Array:
    """The order of the plans' members in the output, in which any run of them has both routes."""
    places = [(np.arange(len(plan.draws)) + 0.5) / len(plan.draws) for plan in plans]
    return np.argsort(np.concatenate(places), kind="stable")
