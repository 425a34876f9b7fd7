"""The Godambe adjustment of the margins' posterior, for dependence between stations and days.

The product likelihood gives the posterior the covariance A^-1, where A = H + P adds its information
H to the prior's precision P. The error of its centre has the covariance A^-1 (J + P) A^-1, where J
is the variance of the score, estimated from blocks of days. The draws are mapped linearly from the
first covariance to the second; with J = H they would not move. Unlike a change to the likelihood's
curvature, this never inverts J, which has a lower rank than there are parameters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import blas
from scipy.special import expit, logit

from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.likelihood import Regression, information, log_likelihood, on_days
from bayes_bivbr.inference.hierarchy import SHAPE_LOW, SHAPE_WIDTH, Draws, Hierarchy

_NEWTON_STEPS = 2
_JOINT = 6000  # parameters up to which the components are adjusted together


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
    def centre(self) -> Array:
        """The posterior mean as a point (n, m + 1)."""
        coef = self.draws.coef.mean(axis=0)
        return np.column_stack([coef, np.full(len(coef), self.draws.shape.mean())])


def _add_prior(part: Margins, out: Array) -> None:
    """Add P, at the hyperparameters' posterior means."""
    prior, draws = part.prior, part.draws
    (n, m), rows = draws.coef.shape[1:], prior.sites.shape[1]
    deviation = np.hstack([np.eye(n), -prior.sites])
    for k, spread in enumerate(np.sqrt((draws.spread**2).mean(axis=0))):
        root, columns = deviation / spread, np.arange(n + rows) * m + k
        if k == prior.split:
            root, columns = (
                np.hstack([root, -draws.coupling.mean() * root]),
                np.append(columns, columns - k),
            )
        if k in (0, prior.split):
            root = (
                prior.axes.T
                @ root
                / np.sqrt(prior.variances(draws.share[:, int(k > 0)].mean()))[:, None]
            )
        out[np.ix_(columns, columns)] += root.T @ root
    shared = np.arange(n * m, part.size)
    out[shared, shared] += np.append(prior.trend_prior[1], prior.shape_prior[1]) ** -2.0


def _add_information(part: Margins, out: Array) -> None:
    """Add H, with differences taken over the posterior's width to smooth over stray values."""
    n, m = part.draws.coef.shape[1:]
    steps = np.column_stack([part.draws.coef.std(axis=0), np.full(n, part.draws.shape.std())]) / 2
    for station, block in enumerate(information(part.centre, part.data, steps + 1e-9)):
        columns = np.append(station * m + np.arange(m), part.size - 1)
        out[np.ix_(columns, columns)] += block


def _block_scores(part: Margins, blocks: Array, shifts: Array) -> Array:
    """Each block's score (blocks, size), at the posterior mean less its row of `shifts`."""
    centre, out = part.centre, np.zeros(shifts.shape)
    size = centre[:, :-1].size
    for block, shift in enumerate(shifts):
        point = centre - np.column_stack(
            [shift[:size].reshape(len(centre), -1), np.full(len(centre), shift[-1])]
        )
        gradient = log_likelihood(point, on_days(part.data, blocks == block))[1]
        out[block, :size], out[block, -1] = gradient[:, :-1].ravel(), gradient[:, -1].sum()
    return out - out.mean(axis=0)


def _jackknife_scores(
    parts: Sequence[Margins], spans: list[slice], blocks: Array, bread: Array
) -> Array:
    """Rows S with S'S = J, given the Cholesky factor of A.

    A block with a storm pulls the fit towards itself and so hides its own score. Each is therefore
    scored at the fit without it, which Newton steps find.
    """
    count = blocks.max() + 1
    scores = np.zeros((count, len(bread)))
    for _ in range(_NEWTON_STEPS + 1):
        shifts = linalg.cho_solve((bread, True), scores.T, check_finite=False).T
        scores = np.hstack(
            [_block_scores(p, blocks, shifts[:, s]) for p, s in zip(parts, spans, strict=True)]
        )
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


def adjust(parts: Sequence[Margins], blocks: Array) -> list[Draws]:
    """Adjusted draws. Adjusted together, the components' errors also get their correlation."""
    ends = np.cumsum([part.size for part in parts])
    if len(parts) > 1 and ends[-1] > _JOINT:
        return [adjust([part], blocks)[0] for part in parts]
    spans = [slice(end - part.size, end) for part, end in zip(parts, ends, strict=True)]
    bread = np.zeros((ends[-1], ends[-1]), order="F")
    for part, span in zip(parts, spans, strict=True):
        _add_prior(part, bread[span, span])
    meat = bread.copy(order="F")
    for part, span in zip(parts, spans, strict=True):
        _add_information(part, bread[span, span])
    bread = linalg.cholesky(bread, lower=True, overwrite_a=True, check_finite=False)
    scores = _jackknife_scores(parts, spans, blocks, bread)
    influence = linalg.cho_solve((bread, True), scores.T, check_finite=False)
    meat = blas.dsyrk(1.0, scores, 1.0, meat, trans=1, lower=1, overwrite_c=1)
    meat = linalg.cholesky(meat, lower=True, overwrite_a=True, check_finite=False)
    rows = np.hstack([_deviations(part.draws) for part in parts]).T
    rows = blas.dtrmm(1.0, bread, rows, lower=1, trans_a=1, overwrite_b=1)  # now white
    rows = blas.dtrmm(1.0, meat, rows, lower=1, overwrite_b=1)
    rows = linalg.cho_solve((bread, True), rows, overwrite_b=True, check_finite=False).T
    return [
        _moved(part.draws, rows[:, span], influence[span.stop - 1])
        for part, span in zip(parts, spans, strict=True)
    ]
