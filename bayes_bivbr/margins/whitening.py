"""The coordinates in which NUTS moves the stations' coefficients. They affect only its speed.

A free value is a coefficient's distance from its approximate posterior mean, in approximate
standard deviations, both given the trend and the spreads. That is a centred model where days are
many and a non-centred one where they are few, so neither has a funnel.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_bivbr._utils.types import Array, Tensor
from bayes_bivbr.margins.curvature import curvature
from bayes_bivbr.margins.layout import Places
from bayes_bivbr.margins.likelihood import Regression
from bayes_bivbr.margins.pilot import Pilot
from bayes_bivbr.margins.priors import MarginPriors


class Approximation(NamedTuple):
    """A normal approximation of the stations' likelihoods.

    Taken alone, each coefficient's data are summed up by an `estimate` with a `precision`. The
    intercepts take the network's typical precision, so that their posterior is independent along
    the eigenvectors of their prior. The last three give a station's terms their correlation.
    """

    estimate: Array  # (stations, terms)
    precision: Array  # (stations, terms)
    score: Tensor  # (stations, terms) the approximation's gradient at coefficients of 0
    information: Array  # (stations, terms, terms)
    mixing: Array  # (stations, terms, terms)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def approximate(
    pilot: Pilot, data: Regression, priors: MarginPriors, places: Places, shapes: Tensor
) -> Approximation:
    """The approximation around the pilot point. Its score follows the model's `shapes`."""
    bend = curvature(pilot.coefficients, pilot.shapes, pilot.spread, data, priors)
    variance, tightness = bend.covariance.diagonal(axis1=1, axis2=2), pilot.spread**-2
    precision = np.maximum(1 / variance - tightness, tightness / 50)
    precision[:, places.intercepts] = np.median(precision[:, places.intercepts], axis=0)
    at_pilot = (pilot.coefficients - priors.sites @ pilot.trend) * tightness
    information, with_shapes = np.split(bend.information[:, : len(tightness)], [len(tightness)], 2)
    by_shapes = pt.dot(with_shapes.reshape(precision.size, -1), pilot.shapes - shapes)
    return Approximation(
        estimate=pilot.coefficients + at_pilot / precision,
        precision=precision,
        score=at_pilot
        + _times(information, pilot.coefficients)
        + by_shapes.reshape(variance.shape),
        information=information,
        mixing=np.linalg.cholesky(bend.covariance) * np.sqrt(precision + tightness)[..., None],
    )


class Inputs(NamedTuple):
    """The inputs of the stations' distribution: those of its prior, then an `Approximation`."""

    mean: Tensor
    spread: Tensor
    spatial_share: Tensor
    coupling: Tensor
    eigenvalues: Tensor
    eigenvectors: Tensor
    estimate: Tensor
    precision: Tensor
    score: Tensor
    information: Tensor
    mixing: Tensor

    def variances(self, places: Places) -> list[Tensor]:
        """Each intercept's prior variances along the eigenvectors of the spatial correlation."""
        return [
            self.spread[term] ** 2 * (1 + self.spatial_share[which] * (self.eigenvalues - 1))
            for which, term in enumerate(places.intercepts)
        ]


class _Posterior:
    """The approximate posterior of the coefficients, given all that the stations share."""

    def __init__(self, places: Places, inputs: tuple[Tensor, ...]) -> None:
        self.places, self.given = places, Inputs(*inputs[-len(Inputs._fields) :])
        given, tightness = self.given, 1 / self.given.spread**2
        self.width = 1 / pt.sqrt(given.precision + tightness)
        self.intercept_widths = {  # along the eigenvectors
            term: 1 / pt.sqrt(given.precision[0, term] + 1 / variances)
            for term, variances in zip(places.intercepts, given.variances(places), strict=True)
        }
        # The mean of each term alone, and a Newton step from there to that of all together.
        shrunk = self.width**2 * given.precision * (given.estimate - given.mean)
        self.centre = given.mean + shrunk
        slope = given.score - _times(given.information, self.centre) - tightness * shrunk
        self.step = _times(given.mixing.transpose(0, 2, 1), self.width * slope)

    def intercept_centre(self, term: int, coefficients: Tensor) -> Tensor:
        """An intercept's mean under its spatial prior. The log scale's follows the location."""
        given, loc, axes = self.given, self.places.loc, self.given.eigenvectors
        mean = given.mean[:, term]
        if term != loc:
            mean += given.coupling * (coefficients[:, loc] - given.mean[:, loc])
        kept = self.intercept_widths[term] ** 2 * given.precision[0, term]
        return mean + axes @ (kept * ((given.estimate[:, term] - mean) @ axes))


class Whitening(Transform):
    """From free values to coefficients."""

    name = "whitened"
    ndim_supp = 2

    def __init__(self, places: Places) -> None:
        self.places = places

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        near = _Posterior(self.places, inputs)
        mixed, axes = _times(near.given.mixing, value + near.step), near.given.eigenvectors
        out = near.centre + near.width * mixed
        for term, widths in near.intercept_widths.items():
            deviation = axes @ (widths * (mixed[:, term] @ axes))
            out = out[:, term].set(near.intercept_centre(term, out) + deviation)
        return out

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        near = _Posterior(self.places, inputs)
        mixed, axes = (value - near.centre) / near.width, near.given.eigenvectors
        for term, widths in near.intercept_widths.items():
            deviation = value[:, term] - near.intercept_centre(term, value)
            mixed = mixed[:, term].set(axes @ (deviation @ axes / widths))
        return pt.linalg.solve(near.given.mixing, mixed, b_ndim=1) - near.step

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """Less the log determinant of the mixing, which is a constant."""
        near = _Posterior(self.places, inputs)
        of_slopes = (pt.log(near.width) * self.places.are_slopes).sum()
        return of_slopes + sum(pt.log(widths).sum() for widths in near.intercept_widths.values())
