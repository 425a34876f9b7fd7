"""Choosing how the forecast enters the learned model, by a trial within the training days.

By *conditioning*, it enters through the Brown-Resnick process, as in the paper. By *regression*, it
is a covariate of the observations' margins, and the process ties together what is left. A *stacked*
fit has both models, and each makes a share of the members (Yao, Vehtari, Simpson and Gelman, 2018).
"""

import logging
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import InputError
from bayes_bivbr.fitting.stages import Margins, margins_of
from bayes_bivbr.fitting.training import Training
from bayes_bivbr.fitting.trial import Fold, Trial
from bayes_bivbr.margins import recipes
from bayes_bivbr.margins.recipes import Recipe
from bayes_bivbr.spec import Spec
from bayes_bivbr.verification.scores import crps_ensemble

_log = logging.getLogger("bayes_bivbr")
_STANDARD_ERRORS = 2.0  # that the gain of other covariates must exceed: the usual test of chance
_TIE = 0.003  # of the CRPS: about twice the noise of a trial's members
# Conditioning is the project's method, so we give it at least a quarter of the members. That is our
# choice and no estimate. In the trials of `benchmarks/settings.py` it costs under 0.1% of the CRPS,
# as long as conditioning alone is not clearly worse than the regression.
_LEAST_SHARE = 0.25
_CLEARLY_WORSE = 0.04  # of the CRPS; those trials lie either under 2.2% or over 5%


class Part(NamedTuple):
    """One whole model of a fit."""

    share: float  # of the members
    spec: Spec
    margins: dict[str, Margins]  # by component
    conditions: bool  # whether its members are drawn given the forecasts


class Route(NamedTuple):
    """How the forecast enters."""

    parts: list[Part]
    rival_recipe: Recipe  # the rival EMOS gets these covariates on any route


class _Tier(NamedTuple):
    name: str
    margins: Margins
    folds: list[Fold]
    crps: Array


class _Conditioned(NamedTuple):
    margins: dict[str, Margins]
    members: Array
    crps: Array


def _is_better(rival: Array, holder: Array, runs: Array) -> bool:
    """Whether a gain in (rows, stations) scores is more than chance.

    Stations and days err together, so the chance is judged from whole `runs` of days.
    """
    row, station = np.nonzero(np.isfinite(rival + holder))
    by_run = np.bincount(
        np.unique(runs[row], return_inverse=True)[1], (holder - rival)[row, station]
    )
    chance = _STANDARD_ERRORS * by_run.std() * np.sqrt(len(by_run))
    return bool(by_run.sum() > chance)


def _best_tier(trial: Trial, tiers: Iterable[tuple[str, Recipe]]) -> _Tier:
    """The first of the observations' margins, unless a later one clearly beats it."""
    best = None
    for name, recipe in tiers:
        margins = margins_of(trial.training, trial.spec, "obs", recipe)
        if best and margins.component.terms == best.margins.component.terms:
            continue
        folds = trial.folds(margins)
        tier = _Tier(name, margins, folds, trial.crps(folds))
        if best is None or _is_better(tier.crps, best.crps, trial.runs):
            best = tier
    assert best is not None
    return best


def _conditioned(trial: Trial, tier: _Tier, of_forecast: Recipe) -> _Conditioned:
    forecast = margins_of(trial.training, trial.spec, "forecast", of_forecast)
    members = trial.conditional_members(tier.folds, trial.folds(forecast))
    crps = crps_ensemble(trial.compared(trial.obs), members=members)
    return _Conditioned({"obs": tier.margins, "forecast": forecast}, members, crps)


def _on_the_mean(trial: Trial) -> _Conditioned:
    tier = _best_tier(trial, ((name, both.obs) for name, both in recipes.ON_THE_MEAN.items()))
    return _conditioned(trial, tier, recipes.ON_THE_MEAN[tier.name].forecast)


def _best_conditioning(trial: Trial) -> dict[str, Margins]:
    """Conditioning on its own. The regional averages must earn their place."""
    plain, region = _on_the_mean(trial), recipes.ON_THE_REGION
    regional = _conditioned(trial, _best_tier(trial, [("region", region.obs)]), region.forecast)
    runs = trial.runs[np.concatenate(trial.rows)]
    return (regional if _is_better(regional.crps, plain.crps, runs) else plain).margins


def _mean_distance(first: Array, second: Array) -> Array:
    """E|X - Y| of each case, from members that are several places apart."""
    shifts = range(5, first.shape[2] - 4, 5)
    return np.mean(
        [np.abs(first - np.roll(second, k, axis=2)).mean(axis=2) for k in shifts], axis=0
    )


class _Stack(NamedTuple):
    """A share w of members from the law F and the rest from G have the CRPS

    w CRPS(F) + (1 - w) CRPS(G) - w (1 - w) D,   D = E|X - Y| - E|X - X'| / 2 - E|Y - Y'| / 2.
    """

    conditioning: float  # CRPS(F)
    regression: float  # CRPS(G)
    distance: float  # D, which says how much the two laws differ

    @property
    def best_share(self) -> float:
        return float(
            np.clip(0.5 + (self.regression - self.conditioning) / (2 * self.distance), 0, 1)
        )

    def crps(self, share: float) -> float:
        apart = share * self.conditioning + (1 - share) * self.regression
        return apart - share * (1 - share) * self.distance


def _stack(conditioned: _Conditioned, regression: _Tier, trial: Trial) -> _Stack:
    x, y = conditioned.members, trial.plain_members(regression.folds)
    distance = _mean_distance(x, y) - (_mean_distance(x, x) + _mean_distance(y, y)) / 2
    cases = np.array([conditioned.crps, trial.compared(regression.crps), distance])
    means = cases[:, np.isfinite(cases).all(axis=0)].mean(axis=1)
    return _Stack(*np.maximum(means, 1e-9 * means.max()))


def _share_of_conditioning(stack: _Stack, asked: str) -> float:
    if asked == "auto" and stack.conditioning < (1 + _TIE) * stack.crps(stack.best_share):
        return 1.0
    if asked == "auto" and stack.conditioning > (1 + _CLEARLY_WORSE) * stack.regression:
        return 0.0
    return round(float(np.clip(stack.best_share, _LEAST_SHARE, 1 - _LEAST_SHARE)), 2)


def _mixture(spec: Spec, conditioned: _Conditioned, regression: _Tier, rest: float) -> list[Part]:
    """Conditioning, and for any `rest` of the members a regression of the observations alone."""
    first = Part(1 - rest, spec, conditioned.margins, conditions=True)
    second = Part(
        rest, spec.with_variogram("matern"), {"obs": regression.margins}, conditions=False
    )
    return [first, second] if rest else [first]


def choose_route(training: Training, spec: Spec) -> Route:
    """The spec's route, or for "auto" as much conditioning as costs no skill on held-out days."""
    asked, usual_rival = spec.margins.route, recipes.REGRESSIONS["neighbourhood"]
    learned = spec.margins.normalisation == "learned"
    if not learned or "forecast" not in spec.components:
        recipe = recipes.ON_THE_MEAN["near"].obs if learned else recipes.PLAIN
        margins = {name: margins_of(training, spec, name, recipe) for name in spec.components}
        return Route([Part(1.0, spec, margins, conditions=True)], usual_rival)

    _log.info("Trying how the forecast serves best")
    trial = Trial(training, spec)
    regression = _best_tier(trial, recipes.REGRESSIONS.items())
    rival = recipes.REGRESSIONS[regression.name]
    if asked == "conditioning":
        return Route([Part(1.0, spec, _best_conditioning(trial), conditions=True)], rival)
    if asked != "regression":
        try:
            conditioned = _on_the_mean(trial)
        except InputError:
            if asked == "stacked":
                raise
            _log.info("There are too few pairs of stations to try conditioning")
        else:
            stack = _stack(conditioned, regression, trial)
            _log.debug("The trial's scores: %s", stack)
            if share := _share_of_conditioning(stack, asked):
                return Route(_mixture(spec, conditioned, regression, 1 - share), rival)
    bystander = margins_of(training, spec, "forecast", recipes.BYSTANDER)
    margins = {"obs": regression.margins, "forecast": bystander}
    return Route([Part(1.0, spec, margins, conditions=False)], rival)
