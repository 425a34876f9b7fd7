"""The generalised extreme value distribution, smooth through shape 0.

The shape has the paper's sign: positive for a heavy tail, the opposite of SciPy's `c`.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bayes_bivbr._utils.types import Array

_NEAR_ZERO = 1e-5


def to_gumbel(value: ArrayLike, loc: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> Array:
    """Transform to the standard Gumbel scale; -inf below the support and +inf above it."""
    z = (np.asarray(value, float) - np.asarray(loc)) / np.asarray(scale)
    with np.errstate(divide="ignore", invalid="ignore"):
        u = np.asarray(shape) * z
        ratio = np.where(np.abs(u) < 1e-8, 1 - u / 2, np.log1p(np.maximum(u, -1)) / u)
        return np.where(np.isinf(z), z, z * ratio)


def from_gumbel(gumbel: ArrayLike, loc: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> Array:
    """Transform finite standard Gumbel values to the GEV."""
    x = np.asarray(gumbel, float)
    return np.asarray(loc) + np.asarray(scale) * x * special.exprel(np.asarray(shape) * x)


def quantile(probability: ArrayLike, loc: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> Array:
    """Quantile function, for probabilities strictly between 0 and 1."""
    return from_gumbel(-np.log(-np.log(probability)), loc, scale, shape)


def logpdf(value: ArrayLike, loc: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> Array:
    """Log density; -inf outside the support."""
    x = to_gumbel(value, loc, scale, shape)
    with np.errstate(over="ignore", invalid="ignore"):
        inside = -np.log(scale) - (1 + np.asarray(shape)) * x - np.exp(-x)
    return np.where(np.isinf(x), -np.inf, inside)


def _standard_crps(z: Array, shape: Array) -> Array:
    with np.errstate(over="ignore"):
        t = np.exp(-to_gumbel(z, 0.0, 1.0, shape))
    tail = special.gamma(1 - shape) * (2**shape - 2 * special.gammainc(1 - shape, t))
    return (z + 1 / shape) * (2 * np.exp(-t) - 1) - tail / shape


def crps(value: ArrayLike, loc: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> Array:
    """Closed-form CRPS for shapes below 1 (Friederichs and Thorarinsdottir, 2012)."""
    standard = (np.asarray(value, float) - np.asarray(loc)) / np.asarray(scale)
    z, xi = np.broadcast_arrays(standard, np.asarray(shape, float))
    small = np.abs(xi) < _NEAR_ZERO
    out = np.array(_standard_crps(z, np.where(small, _NEAR_ZERO, xi)))
    # The formula cancels near shape 0, where the score is linear in the shape to 1e-10.
    below = _standard_crps(z[small], np.array(-_NEAR_ZERO))
    out[small] = below + (out[small] - below) * (xi[small] / _NEAR_ZERO + 1) / 2
    return np.asarray(scale) * out
