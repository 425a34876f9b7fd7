"""The paper's semivariograms, as functions of one anisotropic distance.

A parameter vector ends with (u, v) = log b (cos 2 zeta, sin 2 zeta), for the anisotropy matrix
scaled to determinant 1. The vector's length tells the family:

- power: rate, exponent, u, v
- bivariate: common_sd, common_rate, common_flattening, offset_sd, sd_obs, smoothness_obs,
  sd_forecast, smoothness_forecast, rate, correlation, u, v

The kinds of pair are 0 obs-obs, 1 forecast-forecast and 2 obs-forecast.
"""

import math

import numpy as np
from scipy.special import ndtr

from bayes_bivbr.extremes.jit import Array, inline, kernel
from bayes_bivbr.extremes.matern import matern
from bayes_bivbr.extremes.vectormath import log

KINDS = ("obs", "forecast", "cross")
_FINE_STEP = 0.005  # of log distance; a coarser table can make a smooth model's matrix invalid


@kernel
def _power(params: Array, distance: Array) -> tuple[Array, Array]:
    rate, exponent = params[0], params[1]
    gamma, jacobian = np.zeros((1, distance.size)), np.zeros((1, distance.size, 2))
    for g in range(distance.size):
        if distance[g] > 0:
            gamma[0, g] = (rate * distance[g]) ** exponent
            jacobian[0, g, 0] = gamma[0, g] * exponent / rate
            jacobian[0, g, 1] = gamma[0, g] * math.log(rate * distance[g])
    return gamma, jacobian


@kernel
def _bivariate(params: Array, distance: Array) -> tuple[Array, Array]:
    common_sd, common_rate, flattening, offset, sd1, nu1, sd2, nu2, rate, rho = params[:10]
    own = matern(rate * distance, np.array([nu1, nu2, (nu1 + nu2) / 2]))
    gamma, jacobian = np.empty((3, distance.size)), np.zeros((3, distance.size, 10))
    for g in range(distance.size):
        square = (common_rate * distance[g]) ** 2
        bend = math.log1p(square)
        common = common_sd**2 * square * math.exp(-flattening * bend)
        for kind in range(3):
            jacobian[kind, g, 0] = 2 * common / common_sd
            jacobian[kind, g, 1] = (
                2 * common / common_rate * (1 - flattening * square / (1 + square))
            )
            jacobian[kind, g, 2] = -common * bend
        for kind in range(2):
            sd = params[4 + 2 * kind]
            gamma[kind, g] = common + sd**2 * own[kind, 0, g]
            jacobian[kind, g, 4 + 2 * kind] = 2 * sd * own[kind, 0, g]
            jacobian[kind, g, 5 + 2 * kind] = sd**2 * own[kind, 2, g]
            jacobian[kind, g, 8] = sd**2 * own[kind, 1, g] / rate
        shared, joint = 1 - own[2, 0, g], rho * sd1 * sd2
        gamma[2, g] = common + (sd1**2 + sd2**2 + offset**2) / 2 - joint * shared
        jacobian[2, g, 3] = offset
        jacobian[2, g, 4] = sd1 - rho * sd2 * shared
        jacobian[2, g, 6] = sd2 - rho * sd1 * shared
        jacobian[2, g, 5] = jacobian[2, g, 7] = joint * own[2, 2, g] / 2
        jacobian[2, g, 8] = joint * own[2, 1, g] / rate
        jacobian[2, g, 9] = -sd1 * sd2 * shared
    return gamma, jacobian


@kernel
def profile(params: Array, distance: Array) -> tuple[Array, Array]:
    """Gamma (kinds, g) at anisotropic distances, and its Jacobian in all but (u, v)."""
    return _power(params, distance) if params.size == 4 else _bivariate(params, distance)


@inline
def stretch(u: float, v: float) -> tuple[float, float, float]:
    """cosh(l), sinh(l) / l, and the latter's derivative over l, for l = |(u, v)|."""
    length = math.hypot(u, v)
    if length < 1e-3:
        return math.cosh(length), 1 + length**2 / 6, 1 / 3
    ratio = math.sinh(length) / length
    return math.cosh(length), ratio, (math.cosh(length) - ratio) / length**2


@inline
def squared_distance(x: float, y: float, u: float, v: float, even: float, odd: float) -> float:
    """Squared anisotropic length of the lag (x, y); `even` and `odd` come from `stretch`."""
    return even * (x * x + y * y) - odd * (u * (x * x - y * y) + 2 * v * x * y)


@inline
def cubic_weights(f: float) -> tuple[float, float, float, float]:
    """Lagrange weights of the nodes -1, 0, 1, 2 at f."""
    inner, outer = f * (f - 1) * (1 / 6), (f + 1) * (f - 2) / 2
    return -inner * (f - 2), outer * (f - 1), -outer * f, inner * (f + 1)


@kernel
def distances(params: Array, lags: Array) -> Array:
    """Anisotropic lengths of (l, 2) lags."""
    u, v = params[-2], params[-1]
    even, odd, _ = stretch(u, v)
    out = np.empty(len(lags))
    for lag in range(len(lags)):
        out[lag] = math.sqrt(squared_distance(lags[lag, 0], lags[lag, 1], u, v, even, odd))
    return out


def semivariogram(params: Array, lags: Array) -> Array:
    """Gamma (kinds, l) at (l, 2) lags in km."""
    params = np.array(params, dtype=float)
    return profile(params, distances(params, np.array(lags, dtype=float, order="C")))[0]


def extremal_coefficient(gamma: Array) -> Array:
    """Theta of a Brown-Resnick pair with the semivariogram value gamma."""
    return 2 * ndtr(np.sqrt(gamma / 2))


@kernel
def fill_matrix(params: Array, xy: Array, component: Array, out: Array) -> None:
    """Write gamma between sites into `out` (n, n); `component` is 0 for obs and 1 for forecast."""
    u, v = params[-2], params[-1]
    even, odd, _ = stretch(u, v)
    x, y = xy[:, 0].copy(), xy[:, 1].copy()
    far = math.log(math.hypot(np.ptp(x), np.ptp(y)) + 1e-9) + math.hypot(u, v) / 2
    count = int(14 / _FINE_STEP)
    first = far - (count - 4) * _FINE_STEP
    table = profile(params, np.exp(first + _FINE_STEP * np.arange(count)))[0]
    at_zero = profile(params, np.zeros(1))[0]
    position = np.empty(len(x))
    for a in range(len(x)):
        for b in range(len(x)):
            square = squared_distance(x[a] - x[b], y[a] - y[b], u, v, even, odd)
            position[b] = (log(square + 1e-300) / 2 - first) * (1 / _FINE_STEP)
        for b in range(len(x)):
            kind = component[a] if component[a] == component[b] else 2
            if position[b] < 1:  # closer than a millionth of the extent
                out[a, b] = at_zero[kind, 0]
                continue
            node = int(position[b])
            w, near = cubic_weights(position[b] - node), table[kind, node - 1 :]
            out[a, b] = w[0] * near[0] + w[1] * near[1] + w[2] * near[2] + w[3] * near[3]


def gamma_matrix(params: Array, xy: Array, component: Array, dtype: type = np.float64) -> Array:
    """The semivariogram matrix of sites at `xy` (n, 2) that belong to `component` (n,)."""
    out: Array = np.empty((len(xy), len(xy)), dtype)
    xy = np.array(xy, dtype=float, order="C")
    fill_matrix(np.array(params, dtype=float), xy, np.array(component, dtype=np.int64), out)
    return out
