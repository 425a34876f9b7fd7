"""Widening the margins' posterior for the dependence between stations and between days.

The likelihood takes all cases as independent, so the posterior is too narrow. We measure how far
each block of days really moves the estimate, and how far it would if the cases were independent.
The difference is the variance that the posterior lacks; with it, the posterior has the variances
of the Godambe, or sandwich, covariance (Ribatet, Cooley and Davison 2012). With the curvature H of
the log posterior, the score u_b of block b, and the information I of independent cases:

    real    = H^-1 (sum of u_b u_b') H^-1
    assumed = H^-1 I H^-1
    wanted  = the draws' variance + real - assumed

The draws are then stretched about their mean by sqrt(wanted / their variance), much as in Shaby's
(2014) open-faced sandwich: first the shared parameters, and then the stations' coefficients.

Nothing random is added, so a bad chain stays visible, and no variance is ever reduced.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins.curvature import Curvature, curvature
from bayes_bivbr.margins.draws import MarginDraws
from bayes_bivbr.margins.influence import (
    Influence,
    assumed_influence,
    in_blocks,
    real_influence,
    variance,
)
from bayes_bivbr.margins.layout import Places
from bayes_bivbr.margins.likelihood import Regression
from bayes_bivbr.margins.pilot import pilot_of
from bayes_bivbr.margins.priors import MarginPriors

_LIKENESS = 6  # a record of three quarters the length counts 0.75 to this power
_FAR = 3.0  # standard deviations


def _shared(draws: MarginDraws) -> Array:
    return np.hstack([draws.trend.reshape(len(draws.shapes), -1), draws.shapes])


def _curvature(draws: MarginDraws, data: Regression, priors: MarginPriors) -> Curvature:
    """At the posterior mean. Where the draws are narrower, as after a firmer prior, they count."""
    centre = draws.mean()
    bend = curvature(centre.coefficients[0], centre.shapes[0], centre.spread[0], data, priors)
    drawn = 1.5 * _shared(draws).var(axis=0) + 1e-12  # with room for the draws' own noise
    firmer = np.maximum(1 / drawn - 1 / bend.shared_covariance.diagonal(), 0)
    precision = np.linalg.inv(bend.shared_covariance) + np.diag(firmer)
    return replace(bend, shared_covariance=np.linalg.inv(precision))


def _tamed(deviations: Array) -> Array:
    """Deviations without the few far draws, which a stretch would send out of all reason."""
    reach = _FAR * deviations.std(axis=0)
    clipped = deviations.clip(-reach, reach)
    return clipped - clipped.mean(axis=0)


def _stretched(deviations: Array, real: Array, assumed: Array, prior_sd: Array) -> Array:
    """(draws, ...) deviations with the variance that they lack, but no wider than their prior."""
    own = np.maximum(deviations.var(axis=0), 1e-300)
    wanted = np.minimum(own + variance(real) - variance(assumed), prior_sd**2)
    return deviations + (np.sqrt(np.maximum(wanted / own, 1)) - 1) * _tamed(deviations)


def _within(centre: Array, errors: Array, bounds: Array) -> Array:
    """Add errors to shapes on the logit scale, which keeps them within their bounds."""
    low = np.minimum(bounds[:, 0], centre - 0.01)  # a prior of the user's own may reach further
    width = np.maximum(bounds[:, 1], centre + 0.01) - low
    fraction = (centre - low) / width
    return low + width * expit(logit(fraction) + errors / (width * fraction * (1 - fraction)))


def _weights_of_peers(blocks_seen: Array) -> Array:
    """How much each station (a column) tells about another (a row), by the blocks that they have.

    Records of like length tell most: a seasonal trend takes up much of the error of a part of the
    year, and none of that of the whole. A record of one or two blocks tells nothing.
    """
    lengths = np.maximum(blocks_seen, 1)
    likeness = np.minimum.outer(lengths, lengths) / np.maximum.outer(lengths, lengths)
    return likeness**_LIKENESS * np.maximum(lengths - 2, 0)


def _lacking(real: Influence, assumed: Influence, bend: Curvature, blocks_seen: Array) -> Array:
    """The (stations, terms) variances that the coefficients' posterior lacks.

    Part of a station's error comes to it from the shared parameters. All blocks measure that part,
    and it is most of the error where a record is short. For the rest, one station has too few
    blocks to show how much too narrow its posterior is. So we measure that ratio on all stations
    with records of a similar length, and use it for each of them.
    """
    real_shared = variance(bend.response @ real.shared)
    assumed_shared = variance(bend.response @ assumed.shared)
    real_rest = variance(real.stations) - real_shared
    assumed_rest = np.maximum(variance(assumed.stations) - assumed_shared, 1e-300)
    peers = _weights_of_peers(blocks_seen)
    ratio = (peers @ real_rest + 1e-300) / (peers @ assumed_rest + 1e-300)
    return np.maximum(real_shared - assumed_shared + (ratio - 1) * assumed_rest, 0)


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
    wanted = deviations.var(axis=0) + lacking
    # Stations err together, so their average needs more widening than each one does.
    sd = np.sqrt(wanted)
    weights = 1 / (sd * len(sd))
    average = moved @ weights
    in_common = max(variance(weights @ real) - variance(weights @ assumed), 0)
    growth = np.sqrt(((deviations @ weights).var() + in_common) / (average.var() + 1e-300))
    widened = moved + max(growth - 1, 0) * np.outer(_tamed(average), sd)
    widened += np.maximum(sd / (widened.std(axis=0) + 1e-300) - 1, 0) * _tamed(widened)
    return widened * sd / (widened.std(axis=0) + 1e-300)


def adjust(
    draws: MarginDraws, data: Regression, blocks: Array, priors: MarginPriors, places: Places
) -> MarginDraws:
    """The widened draws. `blocks` gives each case's block of days."""
    centre, bend = draws.mean(), _curvature(draws, data, priors)
    parts = in_blocks(data, blocks)
    real = real_influence(pilot_of(draws), parts, bend)
    assumed = assumed_influence(bend)

    count = draws.shapes.shape[1]
    deviations = _shared(draws) - _shared(centre)
    student = np.sqrt((len(parts) - 1) / (len(parts) - 3))  # the variance rests on few blocks
    errors = _stretched(deviations, student * real.shared, assumed.shared, priors.shared_sd)
    shapes = _within(centre.shapes[0], errors[:, -count:], priors.shape_bounds)
    trend = centre.trend + errors[:, :-count].reshape(draws.trend.shape)

    blocks_seen = np.sum([np.diff(part.starts) > 0 for part in parts], axis=0)
    lacking = _with_coupling(_lacking(real, assumed, bend, blocks_seen), centre, bend, places)
    coefficients = np.empty_like(draws.coefficients)
    for term in range(coefficients.shape[2]):
        middle = centre.coefficients[..., term]
        own = draws.coefficients[..., term] - middle
        moved = own + (errors - deviations) @ bend.response[:, term].T
        coefficients[..., term] = middle + _widen_term(
            own, moved, real.stations[:, term], assumed.stations[:, term], lacking[:, term]
        )
    return replace(draws, coefficients=coefficients, shapes=shapes, trend=trend)
