"""Linear algebra on matrices too small to be worth a call to LAPACK."""

import math

from bayes_bivbr._kernels.jit import step
from bayes_bivbr._kernels.sums import dot
from bayes_bivbr._utils.types import Array


@step
def factor_increments(gamma: Array, anchor: int, sites: Array, size: int, lower: Array) -> None:
    """Cholesky factor, into `lower`, of the covariance of W[sites[:size]] - W[anchor].

    The diagonal holds reciprocals. An increment that the earlier ones determine gets 0 there,
    which makes the solvers below ignore it.
    """
    for a in range(size):
        row = gamma[sites[a]]
        for b in range(a):
            covariance = row[anchor] + gamma[anchor, sites[b]] - row[sites[b]]
            lower[a, b] = (covariance - dot(lower[a], lower[b], b)) * lower[b, b]
        variance = 2.0 * row[anchor]
        left = variance - dot(lower[a], lower[a], a)
        lower[a, a] = 1 / math.sqrt(left) if left > 1e-13 * variance else 0.0


@step
def solve(lower: Array, vector: Array, size: int) -> None:
    """Overwrite `vector` with its product with the inverse of the factored covariance."""
    for a in range(size):
        vector[a] = (vector[a] - dot(lower[a], vector, a)) * lower[a, a]
    for a in range(size - 1, -1, -1):
        vector[a] *= lower[a, a]
        solved = vector[a]
        for b in range(a):
            vector[b] -= lower[a, b] * solved


@step
def add_kriged(gamma: Array, anchor: int, sites: Array, size: int, dual: Array, out: Array) -> None:
    """Add to each `out[a]` the sum over b of Cov(W[a] - W[anchor], W[b] - W[anchor]) dual[b]."""
    total = offset = 0.0
    for b in range(size):
        weight, row = dual[b], gamma[sites[b]]
        total += weight
        offset += weight * row[anchor]
        for a in range(out.size):
            out[a] -= weight * row[a]
    row = gamma[anchor]
    for a in range(out.size):
        out[a] += total * row[a] + offset
