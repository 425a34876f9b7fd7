"""Cross-validation within the training years, with point estimates of the full regression.

python benchmarks/within_training.py [storms] [leads]

A fold takes a second, so this is the place to try another covariate.
"""

from typing import NamedTuple

import numpy as np
from common import dwd, run_parts, target, us_tmax

import bayes_bivbr as bb
from bayes_bivbr.fitting.stages import Margins, margins_of
from bayes_bivbr.fitting.training import training_data
from bayes_bivbr.margins.pilot import find_pilot
from bayes_bivbr.margins.recipes import REGRESSIONS, Recipe

FULL = REGRESSIONS["full"]


class Cases(NamedTuple):
    """Each as (rows, stations)."""

    crps: np.ndarray
    error: np.ndarray
    covered: np.ndarray


def held_out(margins: Margins, obs: np.ndarray, usable: np.ndarray, folds: list) -> Cases:
    """Score each fold's rows with a fit to the other usable rows."""
    out = Cases(*np.full((3, *obs.shape), np.nan))
    for rows in folds:
        pilot = find_pilot(margins.on_rows(usable & ~rows).data, margins.priors, rough=True)
        loc, scale = (p[rows] for p in margins.on_rows(rows).laws(pilot.coefficients, obs.shape))
        law = margins.component.law(pilot.shapes)
        probability = np.exp(-np.exp(-law.to_gumbel(obs[rows], loc, scale)))
        out.crps[rows] = law.crps(obs[rows], loc, scale)
        out.error[rows] = loc + scale * law.even_quantiles().mean() - obs[rows]
        out.covered[rows] = np.abs(probability - 0.5) < 0.45
    return out


def storms() -> None:
    training = training_data(dwd()[0], bb.Spec())
    fold = (training.data["time"].dt.year.values - 2001) // 2 % 3
    margins, obs = margins_of(training, bb.Spec(), "obs", FULL), training.values["obs"]
    cases = held_out(margins, obs, training.fitted_rows(), [fold == number for number in range(3)])
    high = training.covariates.table["forecast"] > 20
    for name, values in cases._asdict().items():
        target(f"{name}, where the forecast is above 20 m/s", values[high].mean())


def leads() -> None:
    training = training_data(bb.read(us_tmax()[0]), bb.Spec())
    obs, lead = training.values["obs"], training.data["lead"].values
    folds = [training.days // 30 % 3 == number for number in range(2)]
    shared = held_out(
        margins_of(training, bb.Spec(), "obs", FULL), obs, training.fitted_rows(), folds
    )
    one_lead = Recipe(
        loc=tuple(name for name in FULL.loc if not name.startswith("lead")),
        scale=tuple(name for name in FULL.scale if not name.startswith("lead")),
    )
    margins, totals = margins_of(training, bb.Spec(), "obs", one_lead), np.zeros(2)
    for hours in np.unique(lead):
        own = held_out(margins, obs, lead == hours, folds)
        both = np.array([np.nanmean(cases.crps[lead == hours]) for cases in (shared, own)])
        target(f"CRPS at {hours:g} h, shared over separate", both[0] / both[1])
        totals += both
    target("over all leads", totals[0] / totals[1], high=1)


if __name__ == "__main__":
    run_parts(storms, leads)
