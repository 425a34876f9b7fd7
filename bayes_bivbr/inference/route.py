"""Choosing how the forecast enters the learned model, by a trial within the training days.

By *conditioning*, it enters through the Brown-Resnick process alone, which suits data whose
extremes come together, as gusts do. By *regression*, it is also a covariate of the observations'
margins and the process takes what is left, which suits errors that are nearer to Gaussian.
"""

import logging
import warnings
from dataclasses import replace

import numpy as np
import xarray as xr

from bayes_bivbr.errors import InputError
from bayes_bivbr.extremes import gev
from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.likelihood import on_days
from bayes_bivbr.extremes.variograms import gamma_matrix
from bayes_bivbr.inference import calibration, stages
from bayes_bivbr.inference.hierarchy import hierarchy
from bayes_bivbr.inference.pilot import pilot
from bayes_bivbr.inference.training import Training, fitted_gev, prepare
from bayes_bivbr.simulation.conditional import draw_conditional, start_chains
from bayes_bivbr.simulation.field import factorise
from bayes_bivbr.simulation.gibbs import conditionals
from bayes_bivbr.simulation.random import daily_streams
from bayes_bivbr.spec import Spec

_log = logging.getLogger("bayes_bivbr")
_STATIONS, _DAYS, _DRAWS, _SWEEPS = 100, 240, 30, 2
_TIE = 0.02  # about twice the trial's own noise


def _on_days(training: Training, days: Array) -> Training:
    regressions = {name: on_days(data, days) for name, data in training.regressions.items()}
    return replace(training, data=training.data.isel(time=days), regressions=regressions)


def _trial_crps(training: Training, spec: Spec) -> float:
    """Fit point estimates without every third run of five days, and score those."""
    layout, held_out = training.layout, np.arange(training.data.sizes["time"]) // 5 % 3 == 1
    days = np.flatnonzero(held_out)
    first, second = (
        _on_days(training, ~held_out),
        _on_days(training, days[:: -(-len(days) // _DAYS)]),
    )
    points = {
        name: pilot(data, hierarchy(layout, name, spec.priors))[0]
        for name, data in first.regressions.items()
    }
    prior = stages.variogram_prior(layout, spec)
    optimum = calibration.wls_optimum(
        stages.dependence_pairs(first, spec, stages.residuals(first, points)), prior
    )

    given, targets = (layout.components[name].stations for name in ("forecast", "obs"))
    xy, component = (
        layout.network.xy[np.append(given, targets)],
        np.repeat([1, 0], [len(given), len(targets)]),
    )
    field = factorise(gamma_matrix(prior.internal(optimum), xy, component), len(given))
    forecast = gev.to_gumbel(
        stages.residuals(second, points)[1, given].T, 0, 1, points["forecast"][0, -1]
    )
    chains = start_chains(
        field,
        forecast.clip(*layout.gumbel_range(first.data.sizes["time"])),
        daily_streams(range(len(forecast))),
    )
    draws = draw_conditional(chains, field, conditionals(field, len(given)), _SWEEPS, 15 + _DRAWS)[
        :, 15:
    ].T
    loc, scale = fitted_gev(second.regressions["obs"], points["obs"])
    members = gev.from_gumbel(draws, loc[:, None], scale[:, None], points["obs"][0, -1])
    errors = np.abs(members - second.regressions["obs"].values[:, None]).mean(axis=1)
    spread = np.abs(members - np.roll(members, _DRAWS // 2, axis=1)).mean(axis=1)
    return float(np.nanmean(errors - spread / 2)) * layout.components["obs"].unit


def _with_route(spec: Spec, route: str) -> Spec:
    return spec.model_copy(update={"margins": spec.margins.model_copy(update={"route": route})})


def _choose(training: Training, spec: Spec, usual: str) -> str:
    """The route that scores better at the most central stations; in a near tie, the usual one."""
    stations = training.layout.components["obs"].stations
    xy = training.layout.network.xy[stations]
    central = stations[np.argsort(np.linalg.norm(xy - np.median(xy, axis=0), axis=1))[:_STATIONS]]
    trial, scores = training.data.isel(station=np.sort(central)), {}
    for route in ("conditioning", "regression"):
        try:
            scores[route] = _trial_crps(prepare(trial, _with_route(spec, route)), spec)
        except InputError:
            _log.info("There are too few data for a trial, so the forecast enters by %s", usual)
            return usual
    best = min(scores, key=lambda route: scores[route] * (1 if route == usual else 1 + _TIE))
    _log.info(
        "The forecast enters by %s (trial CRPS: conditioning %.4g, regression %.4g)",
        best,
        *scores.values(),
    )
    return best


def prepare_with_route(data: xr.Dataset, spec: Spec) -> Training:
    """Prepare the data, with the route "auto" settled."""
    undecided = spec.margins.route == "auto" and spec.margins.normalisation == "learned"
    if not undecided or len(spec.components) == 1:
        return prepare(data, spec)
    usual = "conditioning" if "mean_forecast" in data or "m" in data else "regression"
    training = prepare(data, _with_route(spec, usual))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they have been given once
        route = _choose(training, spec, usual)
    return training if route == usual else prepare(data, _with_route(spec, route))
