"""A normal approximation of the margins' posterior, which needs no sampling.

It takes the stations as independent around their trend. The *shared* parameters are the trend,
row by row, and then the shapes. Given those, each station is a small problem of its own. The
pilot fit, the sampler's coordinates and the adjustment all rest on it.
"""

from dataclasses import dataclass

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins import likelihood, skew
from bayes_bivbr.margins.law import Law, all_shapes, log_scale_effect_slope, shape_map
from bayes_bivbr.margins.likelihood import Regression
from bayes_bivbr.margins.priors import MarginPriors

_QUANTILES = 400


def scores(coefficients: Array, shapes: Array, data: Regression) -> tuple[float, Array]:
    """The log likelihood, and each station's gradient in its terms and then in the shapes."""
    totals, gradient = likelihood.log_likelihood(
        np.ascontiguousarray(coefficients, likelihood.precision(data)), all_shapes(shapes), data
    )
    by_terms, by_shapes = np.split(gradient, [coefficients.shape[1]], axis=1)
    return totals.sum(), np.hstack([by_terms, by_shapes @ shape_map(len(shapes))])


def _standard_information(shapes: Array, like: Regression) -> Array:
    """The Fisher information of one value in location, log scale and shapes.

    It is taken at the scale 1, with no skew, and so far above the centre that the level is 1.
    """
    shapes, form = shapes * (np.arange(len(shapes)) < 3), like.form
    if np.isfinite(form.unit):
        form = form._replace(centre=-1e3, unit=1.0)
    values = Law(form, all_shapes(shapes)).even_quantiles(_QUANTILES)
    zeros, ones = np.zeros(_QUANTILES), np.ones((1, _QUANTILES), np.float32)
    starts = np.arange(_QUANTILES + 1)
    data = Regression(values, starts, zeros, zeros, ones, ones, like.stray, form)
    slopes = scores(np.zeros((_QUANTILES, 2)), shapes, data)[1]  # each value is a station here
    return slopes.T @ slopes / _QUANTILES


def information(coefficients: Array, shapes: Array, data: Regression) -> Array:
    """Each station's Fisher information in its terms and then in the shapes."""
    standard = _standard_information(shapes, data)
    kind = np.repeat(
        np.arange(len(standard)), [len(data.loc_design), len(data.scale_design), *[1] * len(shapes)]
    )
    loc, scale = likelihood.loc_and_scale(coefficients, data)
    out = np.empty((len(coefficients), len(kind), len(kind)))
    for station in range(len(coefficients)):
        cases = slice(data.starts[station], data.starts[station + 1])
        of_shapes = np.ones((len(shapes), len(scale[cases])))
        of_shapes[3:] = skew.level(loc[cases], data.form.centre, data.form.unit)
        of_scale = data.scale_design[:, cases].astype(float)
        linear = coefficients[station, len(data.loc_design) + 1 :] @ of_scale[1:]
        of_scale[1:] *= log_scale_effect_slope(linear, data.form.reach)
        design = np.vstack([data.loc_design[:, cases] / scale[cases], of_scale, of_shapes])
        out[station] = design @ design.T * standard[np.ix_(kind, kind)]
    return out


@dataclass(frozen=True)
class Curvature:
    """The approximate posterior's covariance, in parts."""

    information: Array  # (stations, terms + shapes, terms + shapes) from the data alone
    covariance: Array  # (stations, terms, terms) of a station, given the shared parameters
    response: Array  # (stations, terms, shared) how a station's mean follows those
    shared_covariance: Array  # (shared, shared)

    def moves(self, station_scores: Array, shared_scores: Array | float) -> tuple[Array, Array]:
        """How far scores move the stations (stations, terms, k) and the shared parameters.

        `station_scores` is (stations, terms + shapes, k), for k sets of scores at once.
        """
        terms = self.covariance.shape[1]
        by_terms, by_shapes = station_scores[:, :terms], station_scores[:, terms:].sum(axis=0)
        pull = np.tensordot(self.response, by_terms, ((0, 1), (0, 1))) + shared_scores
        pull[-len(by_shapes) :] += by_shapes
        shared = self.shared_covariance @ pull
        return self.covariance @ by_terms + self.response @ shared, shared


def curvature(
    coefficients: Array, shapes: Array, spread: Array, data: Regression, priors: MarginPriors
) -> Curvature:
    """The approximation at a point, with given spreads between stations."""
    terms, count = len(spread), len(shapes)
    known = information(coefficients, shapes, data)
    tightness = np.diag(spread**-2.0)
    covariance = np.linalg.inv(known[:, :terms, :terms] + tightness)
    to_trend = np.einsum("sr,jk->sjrk", priors.sites, tightness).reshape(len(known), terms, -1)
    link = np.concatenate([to_trend, -known[:, :terms, terms:]], axis=2)
    response = covariance @ link
    precision = np.diag(priors.shared_sd**-2.0)
    precision[:-count, :-count] += np.kron(priors.sites.T @ priors.sites, tightness)
    precision[-count:, -count:] += known[:, terms:, terms:].sum(axis=0)
    precision -= np.tensordot(link, response, ((0, 1), (0, 1)))
    return Curvature(known, covariance, response, np.linalg.inv(precision))
