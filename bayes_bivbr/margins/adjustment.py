"""Widening the margins' posterior for the dependence between stations and between days.

The likelihood takes all cases as independent, so the posterior is too narrow. We measure how far
each block of days really moves the estimate, and how far it would if the cases were independent.
The difference is the variance that the posterior lacks; with it, the posterior has the variances
of the Godambe, or sandwich, covariance (Ribatet, Cooley and Davison 2012). With the curvature H of
the log posterior, the score u_b of block b, and the information I of independent cases:

    real    = H^-1 (sum of u_b u_b') H^-1
    assumed = H^-1 I H^-1
    wanted  = the draws' variance + real - assumed + move^2

The *move* is that of `shrinkage.py`. The draws make that move, and are stretched about their mean
by sqrt(wanted / their variance), much as in Shaby's (2014) open-faced sandwich: first the shared
parameters, and then the stations' coefficients.

Nothing random is added, so a bad chain stays visible, and no variance is ever reduced.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins.common_errors import recorrelated
from bayes_bivbr.margins.curvature import Curvature, curvature
from bayes_bivbr.margins.draws import MarginDraws
from bayes_bivbr.margins.influence import (
    Influence,
    assumed_influence,
    real_influence,
    simulated_influence,
    variance,
)
from bayes_bivbr.margins.layout import Places
from bayes_bivbr.margins.likelihood import Regression
from bayes_bivbr.margins.pilot import pilot_of
from bayes_bivbr.margins.priors import MarginPriors
from bayes_bivbr.margins.shrinkage import shrinking_move

_TINY = 1e-300  # keeps a division finite where draws do not vary


def _shared(draws: MarginDraws) -> Array:
    return np.hstack([draws.trend.reshape(len(draws.shapes), -1), draws.shapes])


def _curvature(draws: MarginDraws, data: Regression, priors: MarginPriors) -> Curvature:
    """At the posterior mean. Draws that are narrower count, since a user may have set a prior."""
    centre = draws.mean()
    bend = curvature(centre.coefficients[0], centre.shapes[0], centre.spread[0], data, priors)
    drawn = 1.5 * _shared(draws).var(axis=0) + 1e-12  # 3.5 standard errors, at 100 draws
    firmer = np.maximum(1 / drawn - 1 / bend.shared_covariance.diagonal(), 0)
    precision = np.linalg.inv(bend.shared_covariance) + np.diag(firmer)
    return replace(bend, shared_covariance=np.linalg.inv(precision))


def _stretched(deviations: Array, real: Array, assumed: Array, prior_sd: Array) -> Array:
    """(draws, ...) deviations with the variance that they lack, but no wider than their prior.

    After a few dozen storms, blocks give the upper shape several times its prior's width.
    """
    own = deviations.var(axis=0) + _TINY
    wanted = np.minimum(own + variance(real) - variance(assumed), prior_sd**2)
    return deviations * np.sqrt(np.maximum(wanted / own, 1))


def _within(centre: Array, errors: Array, bounds: Array) -> Array:
    """Add errors to shapes on the logit scale, which keeps them within their bounds."""
    low = np.minimum(bounds[:, 0], centre - 0.01)  # a prior of the user's own may reach further
    width = np.maximum(bounds[:, 1], centre + 0.01) - low
    fraction = (centre - low) / width
    return low + width * expit(logit(fraction) + errors / (width * fraction * (1 - fraction)))


def _lacking(real: Influence, assumed: Influence) -> Array:
    """The (stations, terms) variances that the coefficients' posterior lacks.

    One station has too few blocks to show how much too narrow its posterior is. So that ratio is
    measured on all stations together.
    """
    if_independent = variance(assumed.stations)
    ratio = variance(real.stations).sum(axis=0) / if_independent.sum(axis=0)
    return np.maximum(ratio - 1, 0) * if_independent


def _with_coupling(lacking: Array, centre: MarginDraws, bend: Curvature, places: Places) -> Array:
    """Where its prior decides a log scale, it follows the location, and so does its error."""
    scale = places.log_scale
    left_to_prior = bend.covariance[:, scale, scale] / centre.spread[0, scale] ** 2
    out = lacking.copy()
    out[:, scale] += (centre.coupling[0] * left_to_prior) ** 2 * lacking[:, places.loc]
    return out


def _widen_term(
    deviations: Array, moved: Array, real: Array, assumed: Array, lacking: Array
) -> Array:
    """Widen one term's (draws, stations) deviations, which the shared parameters have `moved`."""
    sd = np.sqrt(deviations.var(axis=0) + lacking + _TINY)
    # Stations err together, so their average needs more widening than each one does.
    weights = 1 / (sd * len(sd))
    average = moved @ weights
    in_common = max(variance(weights @ real) - variance(weights @ assumed), 0)
    growth = np.sqrt(((deviations @ weights).var() + in_common) / (average.var() + _TINY))
    widened = moved + max(growth - 1, 0) * np.outer(average, sd)
    return widened * sd / (widened.std(axis=0) + _TINY)


def _adjusted(
    draws: MarginDraws, real: Influence, bend: Curvature, priors: MarginPriors, places: Places
) -> MarginDraws:
    estimate, assumed = pilot_of(draws), assumed_influence(bend)
    move = shrinking_move(estimate, bend, variance(real.shared) - variance(assumed.shared), priors)
    real = Influence(*(np.concatenate(both, axis=-1) for both in zip(real, move, strict=True)))

    deviations = _shared(draws) - _shared(draws.mean())
    errors = _stretched(deviations, real.shared, assumed.shared, priors.shared_sd)
    of_trend, of_shapes = np.hsplit(errors + move.shared[:, 0], [estimate.trend.size])
    trend = estimate.trend + of_trend.reshape(draws.trend.shape)
    shapes = _within(estimate.shapes, of_shapes, priors.shape_bounds)

    lacking = _with_coupling(_lacking(real, assumed), draws.mean(), bend, places)
    coefficients = np.empty_like(draws.coefficients)
    for term, middle in enumerate(estimate.coefficients.T):
        own = draws.coefficients[..., term] - middle
        moved = own + (errors - deviations) @ bend.response[:, term].T
        widened = _widen_term(
            own, moved, real.stations[:, term], assumed.stations[:, term], lacking[:, term]
        )
        coefficients[..., term] = middle + move.stations[:, term, 0] + widened
    return replace(draws, coefficients=coefficients, shapes=shapes, trend=trend)


def adjust(
    draws: MarginDraws, data: Regression, blocks: Array, priors: MarginPriors, places: Places
) -> MarginDraws:
    """The shrunk and widened draws. `blocks` gives each case's block of days."""
    bend = _curvature(draws, data, priors)
    real = real_influence(pilot_of(draws), data, blocks, bend)
    return _adjusted(draws, real, bend, priors, places)


def adjust_by_simulation(
    draws: MarginDraws,
    data: Regression,
    rows: Array,
    fields: Array,
    priors: MarginPriors,
    places: Places,
) -> MarginDraws:
    """Likewise for independent days, from the records that `simulated_influence` takes.

    A return level adds up the errors of location, scale and shape. So these also get their true
    correlations, which a few dozen real blocks could not tell.
    """
    bend = _curvature(draws, data, priors)
    real = simulated_influence(pilot_of(draws), data, rows, fields, bend)
    widened = _adjusted(draws, real, bend, priors, places)
    return recorrelated(widened, draws, real, assumed_influence(bend))
