"""Design matrices: covariates made uncorrelated in training, and treated alike ever after."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_bivbr._utils.types import Array


@dataclass(frozen=True)
class Design:
    """Covariates made uncorrelated in order, each with unit variance in training."""

    names: tuple[str, ...]
    centre: Array
    whiten: Array  # (k, k) lower triangular
    low: Array  # each covariate is clipped to this range
    high: Array

    def __call__(self, covariates: Mapping[str, Array], shape: tuple[int, ...]) -> Array:
        """The (time, sites, 1 + k) design, whose first column is the intercept's."""
        centred = np.empty((*shape, len(self.names)))
        for k, name in enumerate(self.names):
            centred[..., k] = np.clip(covariates[name], self.low[k], self.high[k]) - self.centre[k]
        out = np.ones((*shape, 1 + len(self.names)))
        for day, rows in enumerate(centred):  # so that rounding does not depend on the other days
            out[day, ..., 1:] = rows @ self.whiten.T
        return out

    def covariates_of(self, values: Array) -> dict[str, Array]:
        """The covariates behind (sites, 1 + k) values of this design."""
        columns = np.linalg.solve(self.whiten, values[:, 1:].T) + self.centre[:, None]
        return dict(zip(self.names, columns, strict=True))


def fit_design(
    covariates: Mapping[str, Array], names: Sequence[str], rows: Array, clipped: Collection[str]
) -> Design:
    """Whiten over the (time, sites) `rows`, leaving out a covariate that earlier ones determine.

    The covariates named in `clipped` are later kept within their training range.
    """
    table = np.array([covariates[name][rows] for name in names]).reshape(len(names), rows.sum())
    centre = table.mean(axis=1)
    centred = table - centre[:, None]
    covariance = centred @ centred.T / rows.sum()
    kept: list[int] = []
    for k in range(len(names)):
        slopes = np.linalg.solve(covariance[np.ix_(kept, kept)], covariance[kept, k])
        unexplained = covariance[k, k] - covariance[k, kept] @ slopes
        if unexplained > 1e-6 * covariance[k, k] + 1e-20 * centre[k] ** 2:
            kept.append(k)
    clip = np.array([names[k] in clipped for k in kept], bool)
    return Design(
        names=tuple(names[k] for k in kept),
        centre=centre[kept],
        whiten=np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(kept, kept)])),
        low=np.where(clip, table[kept].min(axis=1), -np.inf),
        high=np.where(clip, table[kept].max(axis=1), np.inf),
    )
