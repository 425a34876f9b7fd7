"""The composite weighted least squares targets, fused with their gradients.

Theta depends on a lag only through one distance. So it is tabulated on a coarse grid of log
distance, interpolated to the lags, and the gradient flows back along the same path.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_bivbr.extremes.jit import Array, inline, kernel
from bayes_bivbr.extremes.sums import dot
from bayes_bivbr.extremes.variograms import cubic_weights, profile, squared_distance, stretch
from bayes_bivbr.extremes.vectormath import log

_STEP = 0.1  # of log distance; the interpolation error in theta is below 1e-5


class Equations(NamedTuple):
    """Estimating equations g = offset - weights . theta(lags), whitened by their covariance."""

    lags: Array  # (l, 2)
    weights: Array  # (p, kinds * l)
    offset: Array  # (p,)
    blocks: float  # how many jackknife blocks estimated the covariance


class Squares(NamedTuple):
    """The plain sum of squares, as sum(precision * (estimate - theta(lags))^2)."""

    lags: Array  # (l, 2)
    estimate: Array  # (kinds * l,)
    precision: Array  # (kinds * l,)


class _Table(NamedTuple):
    theta: Array  # (kinds, g); node 0 is distance 0
    jacobian: Array  # (kinds, g, p - 2)
    position: Array  # (l,) each lag's place among the nodes, 0 for the lag 0


@inline
def _cubic_slopes(f: float) -> tuple[float, float, float, float]:
    square = 3 * f * f
    return (
        (6 * f - square - 2) / 6,
        (square - 4 * f - 1) / 2,
        (2 * f - square + 2) / 2,
        (square - 1) / 6,
    )


@kernel
def _tabulate(params: Array, lags: Array) -> _Table:
    u, v = params[-2], params[-1]
    even, odd, _ = stretch(u, v)
    position, low, high = np.empty(len(lags)), np.inf, -np.inf
    for lag in range(len(lags)):
        square = squared_distance(lags[lag, 0], lags[lag, 1], u, v, even, odd)
        position[lag] = log(square) / (2 * _STEP) if square > 0 else -np.inf
    for place in position:
        if place > -np.inf:
            low, high = min(low, place), max(high, place)
    first = math.floor(low) - 2 if low <= high else 0
    last = math.floor(high) + 3 if low <= high else 1
    distance = np.exp(_STEP * np.arange(first, last))
    distance[0] = 0.0
    theta, jacobian = profile(params, distance)
    for kind in range(len(theta)):
        for g in range(distance.size):
            root = math.sqrt(max(theta[kind, g], 0.0))
            theta[kind, g] = 1 + math.erf(root / 2)
            slope = math.exp(-root * root / 4) / (2 * math.sqrt(math.pi) * root) if root else 0.0
            for p in range(jacobian.shape[2]):
                jacobian[kind, g, p] *= slope
    return _Table(theta, jacobian, np.maximum(position - first, 0.0))


@kernel
def _interpolate(table: _Table) -> Array:
    nodes, size = table.theta, table.position.size
    out = np.empty(len(nodes) * size)
    for lag in range(size):
        g = int(table.position[lag])
        w = cubic_weights(table.position[lag] - g)
        for kind in range(len(nodes)):
            value = nodes[kind, 0]
            if g > 0:
                value = w[0] * nodes[kind, g - 1] + w[1] * nodes[kind, g]
                value += w[2] * nodes[kind, g + 1] + w[3] * nodes[kind, g + 2]
            out[kind * size + lag] = value
    return out


@kernel
def _pull_back(params: Array, lags: Array, table: _Table, by_theta: Array) -> Array:
    """Turn a gradient in theta at the lags into one in the parameters."""
    u, v = params[-2], params[-1]
    even, odd, odd_slope = stretch(u, v)
    nodes, by_node, out = table.theta, np.zeros(table.theta.shape), np.zeros(params.size)
    by_u = by_v = 0.0
    for lag in range(len(lags)):
        g = int(table.position[lag])
        w, slopes = cubic_weights(table.position[lag] - g), _cubic_slopes(table.position[lag] - g)
        by_position = 0.0
        for kind in range(len(nodes)):
            weight = by_theta[kind * len(lags) + lag]
            if g == 0:
                by_node[kind, 0] += weight
                continue
            for a in range(4):
                by_node[kind, g - 1 + a] += weight * w[a]
                by_position += weight * slopes[a] * nodes[kind, g - 1 + a]
        if g > 0:
            x, y = lags[lag, 0], lags[lag, 1]
            by_square = by_position / (2 * _STEP * squared_distance(x, y, u, v, even, odd))
            radial = odd * (x * x + y * y) - odd_slope * (u * (x * x - y * y) + 2 * v * x * y)
            by_u += by_square * (radial * u - odd * (x * x - y * y))
            by_v += by_square * (radial * v - odd * 2 * x * y)
    for kind in range(len(nodes)):
        for g in range(nodes.shape[1]):
            for p in range(params.size - 2):
                out[p] += by_node[kind, g] * table.jacobian[kind, g, p]
    out[-2], out[-1] = by_u, by_v
    return out


@kernel
def _admissible(params: Array) -> bool:
    """Guard the table's size against the wild points that a sampler tries while it tunes."""
    return bool(np.isfinite(params).all()) and math.hypot(params[-2], params[-1]) < 10


@kernel
def theta_at(params: Array, lags: Array) -> Array:
    """Theta (kinds * l,) at the lags, exactly as the targets see it."""
    return _interpolate(_tabulate(params, lags))


@kernel
def calibrated_target(params: Array, data: Equations) -> tuple[float, Array]:
    """-(B / 2) log(1 + g'g / (B - 1)) and its gradient."""
    if not _admissible(params):
        return -np.inf, np.zeros(params.size)
    table = _tabulate(params, data.lags)
    theta = _interpolate(table)
    by_theta, square = np.zeros(theta.size), 0.0
    for row in range(data.offset.size):
        weights = data.weights[row]
        g = data.offset[row] - dot(weights, theta, theta.size)
        square += g * g
        for a in range(theta.size):
            by_theta[a] += g * weights[a]
    blocks = data.blocks
    gradient = _pull_back(params, data.lags, table, by_theta) * (blocks / (blocks - 1 + square))
    return -blocks / 2 * math.log1p(square / (blocks - 1)), gradient


@kernel
def naive_target(params: Array, data: Squares) -> tuple[float, Array]:
    """-|r|^2 / 2 and its gradient. As a posterior it is far too narrow: pairs share their days."""
    if not _admissible(params):
        return -np.inf, np.zeros(params.size)
    table = _tabulate(params, data.lags)
    residual = data.estimate - _interpolate(table)
    by_theta = data.precision * residual
    return -dot(by_theta, residual, residual.size) / 2, _pull_back(
        params, data.lags, table, by_theta
    )
