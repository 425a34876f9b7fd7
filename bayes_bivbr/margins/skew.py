"""A skew that follows the location: on a cold day a temperature's error has less room downwards.

A residual w becomes the standard value z = w + skew * bend(w). The bend is a hyperbola, so one tail
gets longer by the factor 1 + skew and the other shorter by 1 - skew. The skew is a slope, which is
estimated with the shapes, times the location's level.
"""

import numpy as np
from numpy.typing import ArrayLike

from bayes_bivbr._utils.types import Array

MIDDLE = 0.37  # of the hyperbola: the standard Gumbel law's median
WIDTH = 2.0  # of the hyperbola; 1 and 4 fit the US temperatures' training period about as well
MEAN = 2.3  # of the hyperbola under a Gumbel law. It is taken off, so a skew does not move the mean


def level(loc: Array, centre: float, unit: float) -> Array:
    """Where locations lie in the climate, between -1 and 1. A record's skew is thus no record."""
    distance = (loc - centre) / unit
    return distance / np.sqrt(1 + distance**2)


def bend(residuals: Array) -> Array:
    """What a skew of 1 would add to residuals."""
    return np.sqrt(WIDTH**2 + (residuals - MIDDLE) ** 2) - MEAN


def removed(standard: Array, skew: ArrayLike) -> Array:
    """The residuals of standard values: the root of the quadratic that z = w + skew bend(w) is."""
    skew = np.asarray(skew)
    shifted, room = standard - MIDDLE + skew * MEAN, 1 - skew**2
    return MIDDLE + (shifted - skew * np.sqrt(shifted**2 + WIDTH**2 * room)) / room
