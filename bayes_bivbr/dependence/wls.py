"""The composite weighted least squares targets, fused with their gradients.

Theta depends on a lag only through one distance. So the kernels take gamma at fixed `NODES` of
distance, whatever the family. They interpolate theta to the lags, and the gradient flows back along
the same path. Their `point` is gamma (kinds, nodes), flattened, and the anisotropy's coordinates.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from bayes_bivbr._kernels.jit import inline, kernel
from bayes_bivbr._kernels.packing import matrix, pack, vector
from bayes_bivbr._kernels.sums import dot
from bayes_bivbr._kernels.vectormath import log
from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.anisotropy import squared_distance, stretch
from bayes_bivbr.dependence.variogram import cubic_weights

_FIRST, _STEP, _NODES = -6.0, 0.125, 140  # log km; the interpolation's error in theta is 3e-5
NODES = np.append(0.0, np.exp(_FIRST + _STEP * np.arange(_NODES - 1)))


class Target(NamedTuple):
    """What the model's theta at some lags is compared with.

    With `blocks`, it is the calibrated target -(B / 2) log(1 + g'g / (B - 1)) of the estimating
    equations g = observed - weights . theta. With 0 blocks it is the naive target, the sum of
    -weights (observed - theta)^2 / 2, which as a posterior is far too narrow.
    """

    observed: Array  # (equations,), or naive (kinds * l,)
    lags: Array  # (l, 2)
    weights: Array  # (equations, kinds * l), or naive (1, kinds * l)
    blocks: float  # how many jackknife blocks estimated the equations' covariance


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
def _positions(point: Array, lags: Array) -> Array:
    """Each lag's place among the nodes; 0 for the lag 0."""
    cos, sin = point[-2], point[-1]
    even, odd, _ = stretch(cos, sin)
    out = np.empty(len(lags))
    for lag in range(len(lags)):
        square = squared_distance(lags[lag, 0], lags[lag, 1], cos, sin, even, odd)
        place = 1 + (log(square + 1e-300) / 2 - _FIRST) / _STEP
        out[lag] = min(max(place, 2.0), _NODES - 3.0) if square > 0 else 0.0
    return out


@kernel
def _theta_at_nodes(point: Array) -> Array:
    out = np.empty(point.size - 2)
    for node in range(out.size):
        out[node] = 1 + math.erf(math.sqrt(max(point[node], 0.0)) / 2)
    return out


@kernel
def _interpolate(nodes: Array, positions: Array) -> Array:
    kinds, size = nodes.size // _NODES, positions.size
    out = np.empty(kinds * size)
    for lag in range(size):
        node = int(positions[lag])
        w = cubic_weights(positions[lag] - node)
        for kind in range(kinds):
            at = kind * _NODES + node
            value = nodes[at]
            if node > 0:
                value = w[0] * nodes[at - 1] + w[1] * value
                value += w[2] * nodes[at + 1] + w[3] * nodes[at + 2]
            out[kind * size + lag] = value
    return out


@kernel
def _pull_back(point: Array, lags: Array, nodes: Array, positions: Array, by_theta: Array) -> Array:
    """Turn a gradient in theta at the lags into one in the point."""
    cos, sin = point[-2], point[-1]
    even, odd, odd_slope = stretch(cos, sin)
    out = np.zeros(point.size)
    for lag in range(len(lags)):
        node = int(positions[lag])
        w = cubic_weights(positions[lag] - node)
        slopes = _cubic_slopes(positions[lag] - node)
        by_position = 0.0
        for kind in range(nodes.size // _NODES):
            weight, at = by_theta[kind * len(lags) + lag], kind * _NODES + node
            if node == 0:
                out[at] += weight
                continue
            for a in range(4):
                out[at - 1 + a] += weight * w[a]
                by_position += weight * slopes[a] * nodes[at - 1 + a]
        if 2 < positions[lag] < _NODES - 3:
            x, y = lags[lag, 0], lags[lag, 1]
            by_square = by_position / (2 * _STEP * squared_distance(x, y, cos, sin, even, odd))
            radial = odd * (x * x + y * y) - odd_slope * (cos * (x * x - y * y) + 2 * sin * x * y)
            out[-2] += by_square * (radial * cos - odd * (x * x - y * y))
            out[-1] += by_square * (radial * sin - odd * 2 * x * y)
    for node in range(nodes.size):
        gamma = point[node]
        used = gamma > 0 and out[node] != 0
        out[node] *= math.exp(-gamma / 4) / (2 * math.sqrt(math.pi * gamma)) if used else 0.0
    return out


@kernel
def theta_at(point: Array, lags: Array) -> Array:
    """Theta (kinds * l,) at the lags, exactly as the targets see it."""
    return _interpolate(_theta_at_nodes(point), _positions(point, lags))


@kernel
def log_target(point: Array, target: Target) -> tuple[float, Array]:
    """The log target and its gradient."""
    if not math.hypot(point[-2], point[-1]) < 10:  # a wild point, tried while a sampler tunes
        return -np.inf, np.zeros(point.size)
    nodes, positions = _theta_at_nodes(point), _positions(point, target.lags)
    theta = _interpolate(nodes, positions)
    by_theta, square, blocks = np.zeros(theta.size), 0.0, target.blocks
    if blocks == 0:
        for cell in range(theta.size):
            residual = target.observed[cell] - theta[cell]
            by_theta[cell] = target.weights[0, cell] * residual
            square += by_theta[cell] * residual
        return -square / 2, _pull_back(point, target.lags, nodes, positions, by_theta)
    for row in range(len(target.weights)):
        weights = target.weights[row]
        misfit = target.observed[row] - dot(weights, theta, theta.size)
        square += misfit * misfit
        for cell in range(theta.size):
            by_theta[cell] += misfit * weights[cell]
    for cell in range(theta.size):
        by_theta[cell] *= blocks / (blocks - 1 + square)
    value = -blocks / 2 * math.log1p(square / (blocks - 1))
    return value, _pull_back(point, target.lags, nodes, positions, by_theta)


def packed_without_estimates(target: Target) -> Array:
    """A `Target` as the Op's entry point takes it."""
    return pack(target.lags, target.weights, target.blocks, observed=target.observed.size)


def wls_entry(point: Any, size: int, observed: Any, packed: Any, out: Any) -> None:
    """The Op's entry point. Packed is a `Target` less its observed values."""
    weights, blocks = matrix(packed, 1), vector(packed, 2)[0]
    count = len(weights) if blocks > 0 else weights.size
    target = Target(carray(observed, count), matrix(packed, 0), weights, blocks)
    out[0], gradient = log_target(carray(point, size), target)
    for place in range(size):
        out[place + 1] = gradient[place]
