"""All that is settled before any day is drawn: sites, each member's parameters, and the sweeps."""

import secrets
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayes_bivbr.data.units import is_speed
from bayes_bivbr.errors import InputError, listing, warn
from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.variograms import gamma_matrix
from bayes_bivbr.inference import hierarchy
from bayes_bivbr.inference.layout import Component, Layout
from bayes_bivbr.limits import enforce, whole_number
from bayes_bivbr.model import Model
from bayes_bivbr.prediction.sites import Sites, match_sites
from bayes_bivbr.simulation.conditional import start_chains
from bayes_bivbr.simulation.exact import draw_fields
from bayes_bivbr.simulation.field import PARENTS, Field, factorise
from bayes_bivbr.simulation.gibbs import conditionals
from bayes_bivbr.simulation.mixing import PROBES, tune
from bayes_bivbr.simulation.random import daily_streams

MOST_GIVEN = 1500  # forecasts that are conditioned on in full
THINNED = 600  # new sites whose forecasts are kept past that
MOST_EXACT = 3200  # sites of the process that are factorised exactly


@dataclass(frozen=True)
class Plan:
    """What a worker needs, besides the days' drivers."""

    layout: Layout
    sites: Sites
    given: Array  # sites whose forecast is conditioned on
    targets: Array  # sites that are simulated
    wanted: Array  # places among the targets of the output's stations
    points: dict[str, Array]  # each component's (members, sites, m + 1) coefficients and shape
    centres: dict[str, Array]  # and their posterior means
    nuggets: Array  # (sites,) added to gamma where the forecast's margins were not fitted
    variograms: Array  # (members, p)
    draws: Array  # each member's posterior draw, or -1 for the plug-in estimate
    seed: int
    nearest: int | None
    lower_bound: float
    gumbel_range: tuple[float, float]
    sweeps: int = 0

    def field(self, variogram: Array, given: Array, targets: Array) -> Field:
        """The factorised process on some forecasts and then some observations."""
        xy, size = self.sites.xy[np.concatenate([given, targets])], len(given) + len(targets)
        component = np.repeat([1, 0], [len(given), len(targets)])
        exact = size <= MOST_EXACT
        gamma = gamma_matrix(variogram, xy, component, np.float64 if exact else np.float32)
        if self.nuggets.any():
            gamma[: len(given)] += self.nuggets[given, None]
            gamma[:, : len(given)] += self.nuggets[given]
            np.fill_diagonal(gamma, 0.0)
        return factorise(gamma, len(given), None if exact else len(given))

    @property
    def approximation(self) -> str:
        """The approximations in use, in words."""
        notes = []
        if self.nearest is None and len(self.given) + len(self.targets) > MOST_EXACT:
            notes.append(f"Vecchia: each site is regressed on {PARENTS} earlier ones")
        if (
            0 < len(self.given) < len(self.sites.xy)
            and len(self.sites.xy) > MOST_GIVEN
            and self.nearest is None
        ):
            notes.append(f"conditioned on {len(self.given)} evenly spread forecasts")
        return "; ".join(notes) or "none"


def _points(
    model: Model, name: str, samples: xr.Dataset, sites: Sites, rng: np.random.Generator
) -> Array:
    """Coefficients and shape at every site: fitted, or else drawn from the spatial prior."""
    layout, component = model.layout, model.layout.components[name]
    fitted = hierarchy.station_points(samples, component)
    enforce("values in memory", len(fitted) * len(sites.xy) * fitted.shape[2])
    out = np.full((len(fitted), len(sites.xy), fitted.shape[2]), np.nan)
    out[:, component.stations], out[..., -1] = fitted, fitted[:, :1, -1]
    new = np.setdiff1d(np.arange(len(sites.xy)), component.stations)
    if len(new) and model.spec.method == "bayesian":
        prior, draws = (
            hierarchy.hierarchy(layout, name, model.spec.priors),
            hierarchy.from_variables(samples, component),
        )
        correlation = layout.correlation(sites.xy[new], sites.xy[component.stations])
        out[:, new, :-1] = hierarchy.draw_new_sites(
            prior, draws, sites.design[new], correlation, rng
        )
    return out


def _doubt(draws: Array, component: Component) -> Array:
    """The variance of each unfitted site's location, in squared scales; 0 at the fitted ones.

    A forecast whose margins are unknown is put on the Gumbel scale by their mean, and is trusted
    less by this nugget. Taken at face value, a site's own bias would pass for weather.
    """
    variance = draws[..., : component.split].var(axis=0).sum(axis=1)
    variance[component.stations] = 0.0
    return np.nan_to_num(variance / np.exp(2 * draws[..., component.split].mean(axis=0)))


def _output_sites(model: Model, data: xr.Dataset, sites: Sites) -> Array:
    """The sites of the data's stations that get members, in the data's order."""
    place = {label: index for index, label in enumerate(sites.labels)}
    output = np.array([place[label] for label in data["station"].values])
    if "forecast_only" in data.coords:
        output = output[data["forecast_only"].values != 1]
    fitted = np.isin(output, model.layout.components["obs"].stations)
    if model.spec.method == "classical" and not fitted.all():
        names = listing(sites.labels[output[~fitted]])
        if (sites.own[output] < 0).any() or not fitted.any():
            raise InputError(
                f"A classical fit has no margins at {names}. Remove them, or fit a Bayesian model."
            )
        warn(
            f"A classical fit has no margins for the observations at {names}, so they get no "
            "members."
        )
        return output[fitted]
    if not fitted.all() and "grid_y" not in data.coords:
        warn(
            f"{(~fitted).sum()} stations were not fitted and are predicted as new sites: "
            f"{listing(sites.labels[output[~fitted]])}."
        )
    return output


def _conditioning_sites(model: Model, sites: Sites, nearest: int | None) -> Array:
    if "forecast" not in model.layout.components or nearest == 0:
        return np.zeros(0, int)
    if model.spec.method == "classical":
        return model.layout.components["forecast"].stations
    count = len(sites.xy)
    if count > MOST_GIVEN and nearest is None:  # new sites are ordered from coarse to fine
        count = min(count, len(model.layout.labels) + THINNED)
    return np.arange(count)


def _sweeps(plan: Plan, variogram: Array) -> int:
    """Tune on days simulated from the model, so that no real day affects another."""
    given = plan.given if plan.nearest is None else nearest_given(plan, plan.targets[0])
    probes = (
        plan.targets[:: max(1, len(plan.targets) // PROBES)][:PROBES]
        if plan.nearest is None
        else plan.targets[:1]
    )
    streams = daily_streams(range(int(np.clip(500 // len(given), 1, 8))))
    field = plan.field(variogram, given, probes)
    values = draw_fields(factorise(field.gamma[: len(given), : len(given)].copy()), streams)
    return tune(start_chains(field, values, streams), field, conditionals(field, len(given)))


def nearest_given(plan: Plan, target: int) -> Array:
    """The forecasts that the paper's conditioning uses for one site."""
    distance = np.linalg.norm(plan.sites.xy[plan.given] - plan.sites.xy[target], axis=1)
    return plan.given[np.argsort(distance, kind="stable")[: plan.nearest]]


def choose_seed(seed: int | None) -> int:
    """The seed as given, or a fresh one that the output then records."""
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, 0)


def make_plan(
    model: Model, data: xr.Dataset, members: int, seed: int, nearest: int | None, plug_in: bool
) -> Plan:
    """Plan a prediction for data that are already in the fit's units."""
    enforce("members", whole_number("members", members, 1))
    nearest = model.spec.nearest if nearest is None else whole_number("nearest", nearest, 0)
    sites, rng = match_sites(model.layout, data), np.random.default_rng([seed, 1])
    output = _output_sites(model, data, sites)
    # Simulating every fitted station keeps the random streams the same when some are absent.
    targets = np.union1d(model.layout.components["obs"].stations, output)
    draws = (model.spaced(members) + rng.integers(max(1, model.size // members))) % model.size
    samples, typical = model.samples(draws), model.samples(model.spaced(min(model.size, 200)))
    points, centres, nuggets = {}, {}, np.zeros(len(sites.xy))
    for name, component in model.layout.components.items():
        many = _points(model, name, typical, sites, np.random.default_rng(0))
        points[name], centres[name] = _points(model, name, samples, sites, rng), many.mean(axis=0)
        if name == "forecast":
            nuggets = _doubt(many, component)
            points[name][:, nuggets > 0, :-1] = centres[name][nuggets > 0, :-1]
    variograms, central = model.variograms(samples), model.central_variogram()
    if plug_in:
        points = {name: np.broadcast_to(centres[name], points[name].shape) for name in points}
        variograms, draws = np.tile(central, (members, 1)), np.full(members, -1)
    bound = model.spec.margins.lower_bound
    if bound is None:
        bound = 0.0 if is_speed(model.layout.units) else -np.inf
    given, wanted = _conditioning_sites(model, sites, nearest), np.searchsorted(targets, output)
    plan = Plan(
        model.layout,
        sites,
        given,
        targets,
        wanted,
        points,
        centres,
        nuggets,
        variograms,
        draws,
        seed,
        nearest,
        bound,
        model.layout.gumbel_range(int(model.attrs["days"])),
    )
    return replace(plan, sweeps=_sweeps(plan, central)) if len(given) else plan
