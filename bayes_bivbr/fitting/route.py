"""Choosing how the forecast enters the learned model, by a trial within the training days.

By *regression*, it is a covariate of the observations' margins, and the Brown-Resnick process ties
together what is left. By *conditioning*, it enters through that process alone, as in the paper.
"""

import logging
from dataclasses import dataclass

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.rows import row_leads
from bayes_bivbr.dependence.madogram import day_blocks
from bayes_bivbr.dependence.prior import variogram_prior
from bayes_bivbr.dependence.target import wls_optimum
from bayes_bivbr.errors import InputError
from bayes_bivbr.fitting.stages import Margins, margins_of, pairs_of
from bayes_bivbr.fitting.training import Training
from bayes_bivbr.margins import recipes, tails
from bayes_bivbr.margins.layout import GUMBEL_RANGE
from bayes_bivbr.margins.pilot import Pilot, find_pilot
from bayes_bivbr.simulation.conditional import draw_conditional, start_chains
from bayes_bivbr.simulation.field import factorise
from bayes_bivbr.simulation.gibbs import conditionals
from bayes_bivbr.simulation.random import daily_streams
from bayes_bivbr.spec import Spec

_log = logging.getLogger("bayes_bivbr")
_RUN = 5  # consecutive days that are held out together
_FOLDS = 3
_MANY_CASES = 30_000  # from here on, one fold tells enough
_STATIONS, _DAYS, _DRAWS, _BURN_IN = 100, 300, 40, 2  # of the trial of conditioning
_WORTH_A_TIER = 0.002  # the share of the CRPS that more covariates must gain
_WORTH_CONDITIONING = 0.003  # about twice the noise of its trial's members


@dataclass(frozen=True)
class Route:
    """How the forecast enters."""

    conditions: bool
    margins: dict[str, Margins]  # by component
    best_regression: recipes.Recipe  # the rival EMOS gets these covariates on either route


def _held_out(training: Training) -> list[Array]:
    """Each fold's rows."""
    many = np.isfinite(training.values["obs"][training.fitted_rows]).sum() > _MANY_CASES
    fold = training.days // _RUN % _FOLDS
    return [fold == number for number in range(1 if many else _FOLDS)]


def _without(margins: Margins, training: Training, held_out: Array) -> Pilot:
    return find_pilot(
        margins.on_rows(training.fitted_rows & ~held_out).data, margins.priors, rough=True
    )


def _regression_crps(margins: Margins, training: Training) -> Array:
    """The CRPS (rows, stations) of the held-out cases."""
    out = np.full(training.values["obs"].shape, np.nan)
    for rows in _held_out(training):
        pilot = _without(margins, training, rows)
        loc, scale = margins.on_rows(rows).laws(pilot.coefficients, out.shape)
        out[rows] = tails.crps(training.values["obs"][rows], loc[rows], scale[rows], pilot.law)
    return out


def _central_stations(training: Training) -> Array:
    xy = training.layout.network.xy
    return np.sort(np.argsort(np.linalg.norm(xy - np.median(xy, axis=0), axis=1))[:_STATIONS])


def _conditioning_crps(margins: dict[str, Margins], training: Training, spec: Spec) -> Array:
    """The same for some of those cases: at the central stations, and at the middle lead time."""
    out = np.full(training.values["obs"].shape, np.nan)
    central, leads = _central_stations(training), np.nan_to_num(row_leads(training.data))
    at_lead, xy = leads == np.sort(leads)[len(leads) // 2], training.layout.network.xy[central]
    prior, count = variogram_prior(spec, training.layout.network.far), len(central)
    field = None
    for rows in _held_out(training):
        pilots = {name: _without(part, training, rows) for name, part in margins.items()}
        obs, forecast = (
            part.residuals(pilots[name].coefficients, out.shape)[:, central]
            for name, part in margins.items()
        )
        if field is None:  # its few parameters cannot overfit, so one variogram serves all folds
            blocks = day_blocks(at_lead.sum(), 10)
            pairs = pairs_of([obs[at_lead], forecast[at_lead]], xy, spec, blocks)
            variogram = prior.variogram(wls_optimum(pairs, prior, starts=1))
            field = factorise(
                variogram.matrix(np.vstack([xy, xy]), np.repeat([1, 0], count)), count
            )
        days = np.flatnonzero(rows & at_lead)
        days = days[:: -(-len(days) // _DAYS) or 1]
        given = tails.to_gumbel(forecast[days], 0.0, 1.0, pilots["forecast"].law)
        chains = start_chains(field, given.clip(*GUMBEL_RANGE), daily_streams(days))
        gumbel = draw_conditional(chains, field, conditionals(field, count), 2, _BURN_IN + _DRAWS)
        members = tails.from_gumbel(gumbel[:, _BURN_IN:], 0.0, 1.0, pilots["obs"].law)
        error = np.abs(members - obs[days, None]).mean(axis=1)
        spread = np.abs(members - np.roll(members, _DRAWS // 2, axis=1)).mean(axis=1)
        cases, scale = (
            np.ix_(days, central),
            margins["obs"].laws(pilots["obs"].coefficients, out.shape)[1],
        )
        out[cases] = scale[cases] * (error - spread / 2)
    return out


def _is_better(rival: Array, holder: Array, margin: float) -> bool:
    both = np.isfinite(rival + holder)
    return bool(rival[both].sum() < (1 - margin) * holder[both].sum())


def _is_clearly_better(rival: Array, holder: Array, days: Array) -> bool:
    """Whether a gain passes its standard error, taken over runs of days.

    The two routes differ from day to day far more than two regressions do. Where stations err
    together, chance alone can then give the worse one a lead.
    """
    gains = np.nansum(holder - rival, axis=1)
    runs = np.bincount(days // _RUN, gains)[np.unique(days[gains != 0] // _RUN)]
    return bool(runs.sum() > np.sqrt(len(runs)) * runs.std())


def _best_regression(training: Training, spec: Spec) -> tuple[str, Margins, Array]:
    """The name, the regression and the held-out CRPS of the simplest tier that no other beats."""
    tried = []
    for tier, recipe in recipes.REGRESSIONS.items():
        margins = margins_of(training, spec, "obs", recipe)
        tried.append((tier, margins, _regression_crps(margins, training)))
        if len(tried) == 2:
            tried = [tried[_is_better(tried[1][2], tried[0][2], _WORTH_A_TIER)]]
    return tried[0]


def choose_route(training: Training, spec: Spec) -> Route:
    """The spec's route, or for "auto" the one with the lower CRPS on held-out days."""
    learned, asked = spec.margins.normalisation == "learned", spec.margins.route
    recipe = recipes.WITHOUT_FORECAST if learned else recipes.PLAIN
    margins = {name: margins_of(training, spec, name, recipe) for name in spec.components}
    if not learned or "forecast" not in margins or asked == "conditioning":
        return Route(True, margins, recipes.REGRESSIONS["neighbourhood"])

    _log.info("Trying how the forecast serves best")
    tier, regression, score = _best_regression(training, spec)
    conditions = False
    if asked == "auto":
        try:
            rival = _conditioning_crps(margins, training, spec)
            ahead = _is_better(rival, score, _WORTH_CONDITIONING)
            conditions = ahead and _is_clearly_better(rival, score, training.days)
        except InputError:
            _log.info("There are too few pairs of stations to try conditioning")
    _log.info("The forecast enters by %s", "conditioning" if conditions else f"regression ({tier})")
    if not conditions:
        margins = {
            "obs": regression,
            "forecast": margins_of(training, spec, "forecast", recipes.BYSTANDER),
        }
    return Route(conditions, margins, recipes.REGRESSIONS[tier])
