"""The Godambe adjustment of the margins' posterior, for dependence between stations and days.

The product likelihood gives the posterior the covariance A^-1, where A = H + P adds its information
H to the prior's precision P. The error of its centre has the covariance A^-1 (J + P) A^-1, where J
is the variance of the score, estimated from blocks of days. The draws keep their centre and get
the second covariance. Unlike a change to the likelihood's curvature, this never inverts J, which
has a lower rank than there are parameters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.likelihood import Regression, information, log_likelihood, on_days
from bayes_bivbr.inference.cholesky import Factor, factorise, sum_of_blocks
from bayes_bivbr.inference.hierarchy import SHAPE_LOW, SHAPE_WIDTH, Draws, Hierarchy

_NEWTON_STEPS = 2
_MOST_PULL = 3.0  # standard errors


class Margins(NamedTuple):
    """One component. Its parameters in a row are the coefficients, the trend and the shape."""

    data: Regression
    prior: Hierarchy
    draws: Draws

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.draws.coef[0].size + self.draws.trend[0].size + 1

    @property
    def slopes(self) -> Array:
        """The places (n, m - 2) of the coefficients that have no spatial prior."""
        places = np.arange(self.draws.coef[0].size).reshape(self.draws.coef.shape[1:])
        return np.delete(places, [0, self.prior.split], axis=1)

    @property
    def centre(self) -> Array:
        """The posterior mean as a point (n, m + 1)."""
        coef = self.draws.coef.mean(axis=0)
        return np.column_stack([coef, np.full(len(coef), self.draws.shape.mean())])


def _prior_precision(part: Margins) -> sparse.csr_array:
    """P, at the hyperparameters' posterior means."""
    prior, draws = part.prior, part.draws
    n, m = draws.coef.shape[1:]
    deviations = sparse.hstack(
        [
            sparse.kron(
                sparse.csr_array(np.hstack([np.eye(n), -prior.sites])), sparse.eye_array(m)
            ),
            sparse.csr_array((n * m, 1)),
        ],
        format="csr",
    )
    shared = np.append(prior.trend_prior[1], prior.shape_prior[1]) ** -2.0
    out = sparse.diags_array(np.append(np.zeros(n * m), shared), format="csr")
    for k, variance in enumerate((draws.spread**2).mean(axis=0)):
        deviation, precision = deviations[k::m], sparse.eye_array(n)
        if k == prior.split:
            deviation = deviation - draws.coupling.mean() * deviations[::m]
        if k in (0, prior.split):
            variances = prior.variances(draws.share[:, int(k > 0)].mean())
            precision = sparse.csr_array(prior.axes / variances @ prior.axes.T)
        out += deviation.T @ precision @ deviation / variance
    return out


def _station_information(part: Margins) -> Array:
    """H's blocks, with differences taken over the posterior's width to smooth over stray values."""
    coef, shape = part.draws.coef, part.draws.shape
    steps = np.column_stack([coef.std(axis=0), np.full(coef.shape[1], shape.std())]) / 2
    return information(part.centre, part.data, steps + 1e-9)


def _information(part: Margins) -> sparse.csr_array:
    """H."""
    n, m = part.draws.coef.shape[1:]
    places = np.column_stack([np.arange(n * m).reshape(n, m), np.full(n, part.size - 1)])
    return sum_of_blocks(_station_information(part), places, part.size)


def _block_scores(part: Margins, blocks: Array, shifts: Array, own: Array) -> Array:
    """Each block's score (blocks, size), at the posterior mean less its row of `shifts`.

    Near the end of the GEV's support a score has no bound, though the fit would hardly move. So a
    block's pull on a station is limited, by the covariance `own` of that station's fit alone.
    """
    centre, out = part.centre, np.zeros(shifts.shape)
    size = centre[:, :-1].size
    for block, shift in enumerate(shifts):
        point = centre - np.column_stack(
            [shift[:size].reshape(len(centre), -1), np.full(len(centre), shift[-1])]
        )
        gradient = log_likelihood(point, on_days(part.data, blocks == block))[1]
        pull = np.sqrt(np.einsum("ni,nij,nj->n", gradient, own, gradient))
        gradient /= np.maximum(pull / _MOST_PULL, 1)[:, None]
        out[block, :size], out[block, -1] = gradient[:, :-1].ravel(), gradient[:, -1].sum()
    return out - out.mean(axis=0)


def _jackknife_scores(part: Margins, blocks: Array, bread: Factor) -> Array:
    """Columns S with SS' = J, given the factor of A.

    A block with a storm pulls the fit towards itself and so hides its own score. Each is therefore
    scored at the fit without it, which Newton steps find.
    """
    count = blocks.max() + 1
    prior = np.append(part.draws.spread.mean(axis=0), part.prior.shape_prior[1]) ** -2.0
    own = np.linalg.inv(_station_information(part) + np.diag(prior))
    scores = np.zeros((part.size, count))
    for _ in range(_NEWTON_STEPS + 1):
        scores = _block_scores(part, blocks, bread.solve(scores).T, own).T
    # The jackknife's factor, and the variance of Student's t, since J is itself estimated.
    return scores * np.sqrt((count - 1) / count * (count - 1) / (count - 3))


def _deviations(draws: Draws) -> Array:
    size = len(draws.shape)
    rows = np.column_stack(
        [draws.coef.reshape(size, -1), draws.trend.reshape(size, -1), draws.shape]
    )
    rows -= rows.mean(axis=0)
    return rows


def _skewed(errors: Array, influence: Array) -> Array:
    """Bend a symmetric error by the skewness of the blocks' influence on it.

    A period that happens to lack a great storm gives both a low shape and a low standard error, so
    a symmetric interval misses upwards. This is the monotone cubic that removes the first-order
    skewness of a studentised mean.
    """
    skewness, z = (influence**3).sum() / (influence**2).sum() ** 1.5, errors / errors.std()
    return errors.std() * (z + skewness * (2 * z**2 + 1) / 6 + skewness**2 * z**3 / 27)


def _moved(draws: Draws, rows: Array, influence: Array) -> Draws:
    coef, trend, shape = np.split(rows, [draws.coef[0].size, -1], axis=1)
    fraction = (
        draws.shape.mean() - SHAPE_LOW
    ) / SHAPE_WIDTH  # moving the logit keeps the shape in bounds
    moved = logit(fraction) + _skewed(shape[:, 0], influence) / (
        SHAPE_WIDTH * fraction * (1 - fraction)
    )
    return draws._replace(
        coef=draws.coef.mean(axis=0) + coef.reshape(draws.coef.shape),
        trend=draws.trend.mean(axis=0) + trend.reshape(draws.trend.shape),
        shape=SHAPE_LOW + SHAPE_WIDTH * expit(moved),
    )


def adjust(parts: Sequence[Margins], blocks: Array, seed: int) -> list[Draws]:
    """Adjusted draws. The components share their days, so their errors become correlated too.

    An error is A^-1 (prior's part + blocks' part). The first is a draw of the sampler, whitened and
    given the covariance P. The second is a sum of the blocks' scores with fresh normal weights:
    taken from the draws, those would magnify whatever one station's posterior has of odd shape.
    """
    weights = np.random.default_rng(seed).normal(size=(blocks.max() + 1, len(parts[0].draws.shape)))
    weights -= weights.mean(axis=1, keepdims=True)
    adjusted = []
    for part in parts:
        precision = _prior_precision(part)
        prior = factorise(precision, part.slopes)
        bread = factorise(precision + _information(part), part.slopes)
        influence = bread.solve(_jackknife_scores(part, blocks, bread))
        errors = bread.solve(prior.colour(bread.whiten(_deviations(part.draws).T)))
        errors += influence @ weights
        adjusted.append(_moved(part.draws, errors.T, influence[-1]))
    return adjusted
