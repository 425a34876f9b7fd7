"""The coordinates in which a sampler moves the stations' coefficients. They affect only speed.

A free value is a coefficient's distance from its approximate posterior mean, in approximate
standard deviations, both given the trend and the spreads. That is a centred model where days are
many and a non-centred one where they are few, so neither has a funnel.

The intercepts come first, with the slopes integrated out and under their spatial prior. The slopes
then follow, given the intercepts. That order matters where stations differ in their climate, as
with temperature: there a station's intercept and its slopes can stand in for one another.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_bivbr._utils.types import Array, Tensor
from bayes_bivbr.margins.curvature import Curvature, scores
from bayes_bivbr.margins.layout import Places
from bayes_bivbr.margins.likelihood import Regression
from bayes_bivbr.margins.pilot import Pilot
from bayes_bivbr.margins.taped import joined, split, taped


class Approximation(NamedTuple):
    """A normal approximation of the stations' likelihoods, around the pilot's coefficients."""

    anchor: Array  # (stations, terms) the pilot's coefficients
    score: Tensor  # (stations, terms) the gradient there
    link: Array  # (stations, 2, terms) the intercepts' information with the slopes, after mixing
    data_precision: (
        Array  # (stations, terms) the data's precision of a slope, given the earlier ones
    )
    mixing: Array  # (stations, terms, terms) below the diagonal: the pull of those on it
    typical: Array  # (2, 2) the average information on the intercepts, with the slopes unknown


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def approximate(
    pilot: Pilot, bend: Curvature, data: Regression, places: Places, shapes: Tensor
) -> Approximation:
    """The approximation around the pilot point. Its score follows the model's `shapes`."""
    prior_precision, intercepts = pilot.spread**-2, places.intercepts
    information, with_shapes = np.split(
        bend.information[:, : len(prior_precision)], [len(prior_precision)], 2
    )
    among_slopes = np.outer(places.are_slopes, places.are_slopes)
    covariance = np.linalg.inv(information * among_slopes + np.diag(prior_precision))
    at_pilot = scores(pilot.coefficients, pilot.shapes, data)[1][:, : len(prior_precision)]
    by_shapes = pt.dot(with_shapes.reshape(at_pilot.size, -1), pilot.shapes - shapes)
    left = information - information @ (covariance * among_slopes) @ information
    root = np.linalg.cholesky(covariance)
    widths = root.diagonal(axis1=1, axis2=2)
    data_precision = np.maximum(widths**-2 - prior_precision, 0)
    mixing = np.tril(root / widths[:, None], -1) * (data_precision + prior_precision)[..., None]
    link = information[:, intercepts] * places.are_slopes
    return Approximation(
        anchor=pilot.coefficients,
        score=at_pilot + by_shapes.reshape(at_pilot.shape),
        link=link + (link / (data_precision + prior_precision)[:, None]) @ mixing,
        data_precision=data_precision,
        mixing=mixing,
        typical=left.mean(axis=0)[np.ix_(intercepts, intercepts)],
    )


class Inputs(NamedTuple):
    """The inputs of the stations' distribution: those of its prior, then an `Approximation`."""

    mean: Tensor
    spread: Tensor
    spatial_share: Tensor
    coupling: Tensor
    are_slopes: Tensor  # as a constant of all 0, it would send PyTensor's rewrites round in circles
    eigenvalues: Tensor
    eigenvectors: Tensor
    anchor: Tensor
    score: Tensor
    link: Tensor
    data_precision: Tensor
    mixing: Tensor
    typical: Tensor

    def variances(self, places: Places) -> list[Tensor]:
        """Each intercept's prior variances along the eigenvectors of the spatial correlation."""
        return [
            self.spread[term] ** 2 * (1 + self.spatial_share[which] * (self.eigenvalues - 1))
            for which, term in enumerate(places.intercepts)
        ]


class _Slopes:
    """The slopes' approximate posterior. An intercept has a width of 0 here, and stays put.

    Its covariance is C C', with C = (I + W^2 mixing) W and the widths W on a diagonal. A width is
    (the data's precision + the prior's)^(-1/2), so it follows the spreads as they are sampled.
    """

    def __init__(self, given: Inputs) -> None:
        prior_precision, self.given = 1 / given.spread**2, given
        self.any_width = 1 / pt.sqrt(given.data_precision + prior_precision)
        self.width = self.any_width * given.are_slopes
        gradient = given.score - prior_precision * (given.anchor - given.mean)
        passed_on = _times(given.mixing.transpose(0, 2, 1), self.width**2 * gradient)
        self.step = self.width * (gradient + passed_on)  # Newton's from the pilot, in free values

    def coloured(self, free: Tensor) -> Tensor:
        """C times free values."""
        own = self.width * free
        return own + self.width**2 * _times(self.given.mixing, own)


class _Posterior:
    """The approximate posterior of the coefficients, given all that the stations share.

    Along each eigenvector of the spatial correlation, the two intercepts are a normal pair. With
    the precision P and the pull b, which is P times the pair's mean,

        location             ~ N(loc_width^2 (b_loc + follows b_scale), loc_width^2)
        log scale | location ~ N(scale_width^2 b_scale + follows location, scale_width^2)

    where scale_width^-2 = P_scale, follows = -P_both / P_scale and
    loc_width^-2 = P_loc - follows^2 P_scale.
    """

    def __init__(self, places: Places, inputs: tuple[Tensor, ...]) -> None:
        self.places, given = places, Inputs(*inputs[-len(Inputs._fields) :])
        self.given, self.slopes = given, _Slopes(given)
        gradient = self.pair(given.score) - _times(given.link, self.slopes.width * self.slopes.step)
        self.pull = gradient + self.pair(given.anchor - given.mean) @ given.typical

        of_loc, of_scale = given.variances(places)
        data_on_loc, data_on_both, _, data_on_scale = (given.typical.ravel()[k] for k in range(4))
        loc_precision = data_on_loc + 1 / of_loc + given.coupling**2 / of_scale
        scale_precision = data_on_scale + 1 / of_scale
        both_precision = data_on_both - given.coupling / of_scale
        self.follows = -both_precision / scale_precision
        self.loc_width = 1 / pt.sqrt(loc_precision - self.follows**2 * scale_precision)
        self.scale_width = 1 / pt.sqrt(scale_precision)

    def pair(self, terms: Tensor) -> Tensor:
        """The (stations, 2) intercepts among (stations, terms)."""
        return pt.stack([terms[:, term] for term in self.places.intercepts], axis=1)

    def with_pair(self, terms: Tensor, pair: Tensor) -> Tensor:
        return terms[:, self.places.loc].set(pair[:, 0])[:, self.places.log_scale].set(pair[:, 1])

    def along_axes(self, pair: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A pair, and the means of the location and of the log scale given a location of 0."""
        turned = pt.concatenate([pair, self.pull], axis=1).T @ self.given.eigenvectors
        loc, log_scale, loc_pull, scale_pull = (turned[row] for row in range(4))
        loc_mean = self.loc_width**2 * (loc_pull + self.follows * scale_pull)
        scale_mean = self.scale_width**2 * scale_pull
        return loc, log_scale, loc_mean, scale_mean

    def at_stations(self, loc: Tensor, log_scale: Tensor) -> Tensor:
        return (pt.stack([loc, log_scale]) @ self.given.eigenvectors.T).T

    def slopes_centre(self, intercepts: Tensor) -> Tensor:
        """The slopes' mean, in free values. It makes up for intercepts that left the pilot's."""
        moved = intercepts - self.pair(self.given.anchor)
        response = _times(self.given.link.transpose(0, 2, 1), moved)
        return self.slopes.step - self.slopes.width * response


class Whitening(Transform):
    """From free values to coefficients."""

    name = "whitened"
    ndim_supp = 2

    def __init__(self, places: Places) -> None:
        self.places = places

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        near = _Posterior(self.places, inputs)
        free_loc, free_scale, loc_mean, scale_mean = near.along_axes(near.pair(value))
        loc = loc_mean + near.loc_width * free_loc
        log_scale = scale_mean + near.follows * loc + near.scale_width * free_scale
        intercepts = near.pair(near.given.mean) + near.at_stations(loc, log_scale)
        slopes = near.slopes.coloured(value + near.slopes_centre(intercepts))
        return near.with_pair(near.given.anchor + slopes, intercepts)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        near = _Posterior(self.places, inputs)
        loc, log_scale, loc_mean, scale_mean = near.along_axes(near.pair(value - near.given.mean))
        free_loc = (loc - loc_mean) / near.loc_width
        free_scale = (log_scale - scale_mean - near.follows * loc) / near.scale_width
        width, deviation = near.slopes.any_width, value - near.given.anchor
        mixing = pt.eye(value.shape[1]) + width[:, :, None] ** 2 * near.given.mixing
        slopes = pt.linalg.solve(mixing, deviation, b_ndim=1) / width
        return near.with_pair(
            slopes - near.slopes_centre(near.pair(value)), near.at_stations(free_loc, free_scale)
        )

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        near = _Posterior(self.places, inputs)
        of_slopes = (pt.log(near.slopes.any_width) * near.given.are_slopes).sum()
        return of_slopes + pt.log(near.loc_width * near.scale_width).sum()


class TapedWhitening(Whitening):
    """The same as one Op, for the models that users sample with PyMC."""

    _MOVING = ("mean", "spread", "spatial_share", "coupling", "score")  # the other inputs are fixed

    def __init__(self, places: Places, given: Inputs) -> None:
        super().__init__(places)
        self.shape = given.anchor.type.shape
        fixed = {
            name: pt.constant(shared.get_value())
            for name, shared in given._asdict().items()
            if name not in self._MOVING
        }

        def both(value: Tensor, *moving: Tensor) -> list[Tensor]:
            inputs = Inputs(**fixed, **dict(zip(self._MOVING, moving, strict=True)))
            plain = Whitening(places)
            return [plain.backward(value, *inputs), plain.log_jac_det(value, *inputs)]

        self.op = taped(both, [self.shape, self.shape, self.shape[1:], (2,), (), self.shape])

    def _both(self, value: Tensor, inputs: tuple[Tensor, ...]) -> list[Tensor]:
        given = Inputs(*inputs[-len(Inputs._fields) :])
        point = joined([value, *(getattr(given, name) for name in self._MOVING)])
        return split(self.op(point), [self.shape, ()])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._both(value, inputs)[0]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._both(value, inputs)[1]


class Decorrelation(Transform):
    """From free values to the trend, whose slopes the data may leave strongly correlated."""

    name = "decorrelated"
    ndim_supp = 2

    def __init__(self, pilot: Pilot, bend: Curvature, places: Places) -> None:
        slopes = np.tile(places.are_slopes, len(pilot.trend))
        kept = np.outer(slopes, slopes) | np.eye(len(slopes), dtype=bool)
        self.centre = pilot.trend
        self.root = np.linalg.cholesky(bend.shared_covariance[: len(slopes), : len(slopes)] * kept)

    def backward(self, value: Tensor, *_: Tensor) -> Tensor:
        return self.centre + pt.dot(self.root, value.ravel()).reshape(self.centre.shape)

    def forward(self, value: Tensor, *_: Tensor) -> Tensor:
        free = pt.dot(np.linalg.inv(self.root), (value - self.centre).ravel())
        return free.reshape(self.centre.shape)

    def log_jac_det(self, value: Tensor, *_: Tensor) -> Tensor:
        return pt.as_tensor_variable(np.log(self.root.diagonal()).sum())
