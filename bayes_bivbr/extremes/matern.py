"""The Matérn semivariogram with derivatives, as a gamma mixture of Gaussian semivariograms.

1 - M(x) = E[1 - exp(-x^2 / 4T)] for T ~ Gamma(smoothness). The trapezoid rule in log T converges
geometrically, is itself a valid semivariogram, and unlike the Bessel function is easy to
differentiate in the smoothness.
"""

import math

import numpy as np

from bayes_bivbr.extremes.jit import Array, kernel
from bayes_bivbr.extremes.sums import dot
from bayes_bivbr.extremes.vectormath import exp

_STEP = 0.4
_LAST_NODE = 4.4


@kernel
def _mixture(nodes: Array, smoothness: float) -> tuple[Array, Array, float, float]:
    """Weights and their derivatives; then the same for the geometric tail below the nodes."""
    weights = np.empty(nodes.size)
    for q in range(nodes.size):
        weights[q] = exp(smoothness * nodes[q] - exp(nodes[q]))
    growth = math.expm1(smoothness * _STEP)
    tail, tail_node = weights[0] / growth, nodes[0] - _STEP * (1 + 1 / growth)
    total = weights.sum() + tail
    centre = ((weights * nodes).sum() + tail * tail_node) / total
    weights /= total
    return weights, weights * (nodes - centre), tail / total, tail / total * (tail_node - centre)


@kernel
def matern(x: Array, smoothness: Array) -> Array:
    """For each smoothness, 1 - M(x) and its derivatives in log x and the smoothness: (s, 3, x)."""
    least = 1e-3
    for value in x:
        least = min(least, max(value, 1e-12)) if value > 0 else least
    count = int((_LAST_NODE - math.log(least**2 / 160)) / _STEP) + 2
    nodes = _LAST_NODE - _STEP * np.arange(count - 1, -1, -1)
    rates = np.exp(-nodes) / 4
    mixtures = [_mixture(nodes, value) for value in smoothness]
    out, rise, slope = np.zeros((smoothness.size, 3, x.size)), np.empty(count), np.empty(count)
    for g in range(x.size):
        if x[g] == 0:
            continue
        square = x[g] ** 2
        for q in range(count):
            decay = exp(-min(square * rates[q], 100.0))
            rise[q], slope[q] = 1 - decay, 2 * min(square * rates[q], 100.0) * decay
        for s in range(smoothness.size):
            weights, changes, tail, tail_change = mixtures[s]
            out[s, 0, g] = tail + dot(weights, rise, count)
            out[s, 1, g] = dot(weights, slope, count)
            out[s, 2, g] = tail_change + dot(changes, rise, count)
    return out
