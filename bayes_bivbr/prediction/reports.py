"""Judging the reports that members are drawn given: which are faulty, and how rough they are."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.variogram import gumbel_correlation
from bayes_bivbr.prediction.days import Days
from bayes_bivbr.prediction.plan import Plan
from bayes_bivbr.prediction.process import add_errors

REPORT_RANGE = (-3.0, 25.0)  # on the Gumbel scale; it leaves room for a record storm
_NUGGETS = np.array([0, 0.04, 0.1, 0.25, 0.6])  # few, since days with the same one share their work
# `benchmarks/faults.py` gives the rates at which the next three catch faults and drop true reports.
_FAULT = 9.0  # standard deviations from what the other reports suggest; showers reach that far
# A stuck cup reads next to nothing: under this share of what was expected. Such a reading is common
# as a fault, so it needs fewer standard deviations: those of a great surprise in a history.
_NEXT_TO_NOTHING, _DEAD = 0.1, 3.5
# Variances of an error, beyond the 1 that is expected.
_OF_THE_DAY = 1.0  # of all stations together, as in a storm that nobody saw coming; 4 judges alike
_OF_A_REPORT = 0.05  # of each alone, so that two reports from one place may differ
_MEDIAN_SURPRISE = 0.6745  # of a normal law, in standard deviations


def _surprises(errors: Array, covariance: Array, among: Array) -> Array:
    """How many standard deviations each of some errors lies from its kriging on the others."""
    precision = np.linalg.inv(covariance[np.ix_(among, among)])
    return np.abs(precision @ errors[among]) / np.sqrt(precision.diagonal())


def _faults(errors: Array, covariance: Array) -> list[int]:
    """One day's faults, the worst first. On a day when all reports scatter, more is allowed."""
    among, found = np.flatnonzero(np.isfinite(errors)), []
    while len(among) and (surprises := _surprises(errors, covariance, among)).max() > _FAULT:
        others = np.delete(among, surprises.argmax())
        usual = np.median(_surprises(errors, covariance, others)) if len(others) else 0.0
        if surprises.max() < _FAULT * usual / _MEDIAN_SURPRISE:
            break
        found.append(among[surprises.argmax()])
        among = others
    return found


def _semivariogram(plan: Plan, days: Days, sites: Array) -> Array:
    """Between the observations at some sites, at the posterior's centre."""
    variogram = replace(plan.process_at(days.lead).central)  # a copy, whose table is freed
    return variogram.matrix(plan.sites.xy[sites], np.zeros(len(sites), int))


class Expected:
    """What the forecast alone says of the observations (time, sites)."""

    def __init__(self, plan: Plan, days: Days, sites: Array) -> None:
        self.plan, self.days, self.sites = plan, days, sites
        law = plan.margins.central(days, "obs", sites)
        self.quantiles = law.standard.even_quantiles()
        self.mean = law.loc + law.scale * self.quantiles.mean()
        self.sd = law.scale * self.quantiles.std()

    def covariance(self, among: Array | slice = slice(None)) -> Array:
        """Of the errors at some of the sites, in standard deviations."""
        sites = self.sites[among]
        own_variance = _OF_A_REPORT + self.plan.obs_doubts[sites] / self.quantiles.var()
        correlation = gumbel_correlation(_semivariogram(self.plan, self.days, sites))
        return correlation + np.diag(own_variance) + _OF_THE_DAY


def _shortfalls(errors: Array, covariance: Array, low: Array) -> Array:
    """How many standard deviations the `low` errors lie below their kriging on all the others.

    Dead instruments must not vouch for one another.
    """
    others = np.isfinite(errors) & ~low
    between = covariance[np.ix_(others, low)]
    weights = np.linalg.solve(covariance[np.ix_(others, others)], between)
    variance = covariance.diagonal()[low] - (weights * between).sum(axis=0)
    return (errors[others] @ weights - errors[low]) / np.sqrt(variance)


def dead(expected: Expected, readings: Array) -> Array:
    """For a quantity that cannot be negative, the readings (time, sites) of a broken instrument.

    They are negative, or next to nothing on a day that was not calm. A day is calm if most of the
    other readings are under half the standard deviation of the training values.
    """
    plan, sites = expected.plan, expected.sites
    if plan.lower_bound < 0:
        return np.zeros(readings.shape, bool)
    out = readings < 0
    low = ~out & (readings <= _NEXT_TO_NOTHING * np.maximum(expected.mean, 0))
    errors = np.where(out, np.nan, (readings - expected.mean) / expected.sd)
    for day in np.flatnonzero(low.any(axis=1)):
        others = readings[day, np.isfinite(errors[day]) & ~low[day]]
        if len(others) and np.median(others) < plan.margins.layout.components["obs"].unit / 2:
            continue  # a calm, which a fit that has seen only storms does not expect on its summits
        among = low[day] | (plan.sites.own[sites] >= 0)
        covariance = expected.covariance(among)
        are_dead = _shortfalls(errors[day, among], covariance, low[day, among]) > _DEAD
        # Where every station reads nothing, either it was calm or the whole feed has failed.
        out[day, low[day]] = are_dead if len(others) else are_dead.mean() > 0.5
    return out


def faulty(plan: Plan, days: Days) -> Array:
    """The reports (time, reporters) that neither the forecast nor the other reports bear out."""
    if not days.reports.size:
        return np.zeros(days.reports.shape, bool)
    expected = Expected(plan, days, plan.sites.reporters)
    out = dead(expected, days.reports)
    errors = np.where(out, np.nan, (days.reports - expected.mean) / expected.sd)
    covariance = expected.covariance()
    for day, own in enumerate(errors):
        out[day, _faults(own, covariance)] = True
    return out


def _log_likelihood(values: Array, gamma: Array) -> float:
    """Of the increments from the first value, in a Gaussian field with the semivariogram gamma."""
    covariance = gamma[1:, :1] + gamma[:1, 1:] - gamma[1:, 1:]
    root = np.linalg.cholesky(covariance + 1e-8 * np.eye(len(covariance)))
    white = solve_triangular(root, values[1:] - values[0], lower=True)
    return float(-white @ white / 2 - np.log(root.diagonal()).sum())


def daily_nuggets(plan: Plan, days: Days) -> Array:
    """The nugget (time,) that each day's reports ask for, beyond the fitted variogram.

    A variogram is fitted to all distances and all days, and most families have no nugget. Where a
    day's neighbouring reports differ more than it allows, members between them would be too sure.
    A nugget must raise the likelihood of the reports by Akaike's price, so most days have none.
    """
    reporters = plan.sites.reporters
    gumbel = plan.margins.central(days, "obs", reporters).to_gumbel(days.reports)
    gamma = add_errors(_semivariogram(plan, days, reporters), plan.obs_doubts[reporters])
    out = np.zeros(len(gumbel))
    for day, values in enumerate(gumbel.clip(*REPORT_RANGE)):
        here = np.flatnonzero(np.isfinite(values))
        if len(here) > 1:
            own, apart = gamma[np.ix_(here, here)], 1 - np.eye(len(here))
            fits = [_log_likelihood(values[here], (own + nugget) * apart) for nugget in _NUGGETS]
            out[day] = _NUGGETS[np.argmax(fits - (_NUGGETS > 0))]
    return out
