"""All that is settled before any day is drawn: sites, each member's parameters, and the sweeps."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayes_bivbr._utils.limits import enforce, whole_number
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.rows import leads_of
from bayes_bivbr.data.units import is_speed
from bayes_bivbr.dependence.variogram import Variogram
from bayes_bivbr.errors import InputError, counted, listing, warn
from bayes_bivbr.fitting.record import Model
from bayes_bivbr.margins.draws import MarginDraws
from bayes_bivbr.margins.layout import Layout
from bayes_bivbr.prediction.local import LocalShift, local_shift
from bayes_bivbr.prediction.sites import Sites, in_chunks, match_sites
from bayes_bivbr.prediction.tiles import CELLS, Tile, make_tiles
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


@dataclass(frozen=True)
class Lead:
    """The dependence at one lead time."""

    hours: float  # NaN where neither the fit nor the data say
    variograms: list[Variogram]  # each member's
    central: Variogram
    persistence: float  # the share of an error that is carried on from the lead before
    sweeps: int = 0
    shift: LocalShift | None = None  # for the sites whose own forecasts are not conditioned on


@dataclass(frozen=True)
class Plan:
    """What a worker needs, besides the days' drivers. Sites are given by their indices."""

    layout: Layout
    sites: Sites
    output: Array  # the data's stations that get members
    given: Array  # their forecasts are conditioned on
    targets: Array  # they are drawn exactly
    tiles: tuple[Tile, ...]  # the other sites
    margins: dict[str, MarginDraws]  # each member's
    centres: dict[str, MarginDraws]  # the posterior mean
    nuggets: Array  # (sites,) added to gamma where the forecast's margins were not fitted
    leads: tuple[Lead, ...]
    draws: Array  # each member's posterior draw, or -1 for the plug-in estimate
    seed: int
    nearest: int | None
    lower_bound: float
    gumbel_range: tuple[float, float]

    @property
    def groups(self) -> list[range]:
        """The members, in the groups that are drawn together."""
        size, count = GROUP_ON_TILES if self.tiles else GROUP, len(self.draws)
        return [range(start, min(start + size, count)) for start in range(0, count, size)]

    def field(self, variogram: Variogram, forecasts: Array, obs: Array, known: int = 0) -> Field:
        """The process on some forecasts and then some observations, of which `known` are given."""
        count, xy = len(forecasts), self.sites.xy[np.append(forecasts, obs)]
        gamma = variogram.matrix(xy, np.repeat([1, 0], [count, len(obs)]))
        if (nuggets := self.nuggets[forecasts]).any():
            gamma[:count] += nuggets[:, None]
            gamma[:, :count] += nuggets
            np.fill_diagonal(gamma, 0.0)
        return factorise(gamma, count + known)

    def nearest_given(self, target: int) -> Array:
        """The forecasts that the paper's conditioning uses for one site."""
        distance = np.linalg.norm(self.sites.xy[self.given] - self.sites.xy[target], axis=1)
        return self.given[np.argsort(distance, kind="stable")[: self.nearest]]

    @property
    def approximation(self) -> str:
        """The approximation in use, in words."""
        if not self.tiles:
            return "none"
        return (
            f"{len(self.targets)} sites are exact; the others are drawn in tiles of up to {CELLS}, "
            "each given the nearest sites drawn before it"
        )


def _output_sites(model: Model, data: xr.Dataset, sites: Sites) -> Array:
    """The sites of the data's stations that get members, in the data's order."""
    place = {label: index for index, label in enumerate(sites.labels)}
    output = np.array([place[label] for label in data["station"].values])
    if "forecast_only" in data.coords:
        output = output[data["forecast_only"].values != 1]
    fitted = np.isin(output, model.layout.components["obs"].stations)
    names = listing(sites.labels[output[~fitted]])
    if model.spec.method == "classical" and not fitted.all():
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


def _doubt(layout: Layout, sites: Sites, centre: MarginDraws) -> Array:
    """The variance of each unfitted site's forecast location, in squared scales.

    A forecast whose margins are unknown is put on the Gumbel scale by their mean, and is trusted
    less by this nugget. Taken at face value, a site's own bias would pass for weather.
    """
    component, out = layout.components["forecast"], np.zeros(len(sites.xy))
    new = np.setdiff1d(np.arange(len(out)), component.stations)
    for chunk in in_chunks(len(new)):
        out[new[chunk]] = sites.unfitted(layout, component, new[chunk]).doubt(centre)
    return out


def _sweeps(plan: Plan, variogram: Variogram) -> int:
    """Tune on days simulated from the model, so that no real day affects another."""
    given, probes = plan.given, plan.targets[:: max(1, len(plan.targets) // PROBES)][:PROBES]
    if plan.nearest:
        given, probes = plan.nearest_given(plan.targets[0]), plan.targets[:1]
    streams = daily_streams(range(int(np.clip(500 // len(given), 1, 8))))
    field = plan.field(variogram, given, probes)
    values = draw_fields(factorise(field.gamma[: len(given), : len(given)].copy()), streams)
    return tune(start_chains(field, values, streams), field, conditionals(field, len(given)))


def _lead_times(model: Model, data: xr.Dataset) -> Array:
    """The leads to draw. A run is drawn at all the fit's, so that a missing one changes nothing."""
    fitted, given = model.layout.network.leads, leads_of(data)
    for lead in given:
        model.at_lead(lead)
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


def _lead(model: Model, hours: float, draws: Array) -> Lead:
    own = model.at_lead(None if np.isnan(hours) else hours)
    central = own.central_variogram()
    return Lead(
        hours=float(hours),
        variograms=[central] * len(draws) if draws[0] < 0 else own.variograms(draws),
        central=central,
        persistence=float(own.groups["constant_data"].get("persistence", 0.0)),
    )


def _lower_bound(model: Model) -> float:
    if model.spec.margins.lower_bound is not None:
        return model.spec.margins.lower_bound
    units = model.layout.units
    return 0.0 if is_speed(units) or (not units and model.layout.non_negative) else -np.inf


def make_plan(
    model: Model, data: xr.Dataset, members: int, seed: int, nearest: int | None, plug_in: bool
) -> Plan:
    """Plan a prediction for data that are already in the fit's units."""
    enforce("members", whole_number("members", members, 1))
    layout, bayesian = model.layout, model.spec.method == "bayesian"
    nearest = model.spec.nearest if nearest is None else whole_number("nearest", nearest, 0)
    conditions = "forecast" in layout.components and layout.conditions and nearest != 0
    hours, sites = _lead_times(model, data), match_sites(layout, data, MOST_EXACT)
    output, fitted = _output_sites(model, data, sites), len(layout.labels)

    tiled = bayesian and len(sites.xy) > fitted + MOST_EXACT and not (conditions and nearest)
    exact = fitted + SKELETON if tiled else len(sites.xy)
    # Simulating every fitted station keeps the random streams the same when some are absent.
    drawn = np.union1d(layout.components["obs"].stations, output)
    on_grid = tiled or ("grid_y" in data.coords and not nearest)
    given = np.zeros(0, int)
    if conditions:
        everywhere = bayesian and not on_grid
        given = np.arange(exact) if everywhere else layout.components["forecast"].stations

    shift = np.random.default_rng([seed, 1]).integers(max(1, model.size // members))
    draws = np.full(members, -1) if plug_in else (model.spaced(members) + shift) % model.size
    typical = model.margins(model.spaced(min(model.size, 200)))
    centres = {name: margins.mean() for name, margins in typical.items()}
    doubtful = conditions and bayesian
    plan = Plan(
        layout=layout,
        sites=sites,
        output=output,
        given=given,
        targets=drawn[drawn < exact],
        tiles=make_tiles(sites.xy, drawn[drawn < exact], drawn[drawn >= exact], given),
        margins=centres if plug_in else model.margins(draws),
        centres=centres,
        nuggets=_doubt(layout, sites, centres["forecast"]) if doubtful else np.zeros(len(sites.xy)),
        leads=tuple(_lead(model, lead, draws) for lead in hours),
        draws=draws,
        seed=seed,
        nearest=nearest if conditions else None,
        lower_bound=_lower_bound(model),
        gumbel_range=layout.gumbel_range(int(model.attrs["days"])),
    )
    if not conditions:
        return plan
    cells = output[output >= fitted] if on_grid else output[:0]

    def finished(lead: Lead) -> Lead:
        local = (
            local_shift(lead.central, sites.xy, given, cells, plan.nuggets) if len(cells) else None
        )
        return replace(lead, sweeps=_sweeps(plan, lead.central), shift=local)

    return replace(plan, leads=tuple(map(finished, plan.leads)))
