"""A law near its lower bound: on a calm day a gust cannot go far down.

Below a *knee*, which lies some scales above the bound, values fall on a log scale. So they never
reach the bound.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayes_bivbr._utils.types import Array

_TINY = 1e-30  # stands for a height of 0 above the bound, in a log


class Floor(NamedTuple):
    """A lower bound, and the knee's height above it in scales. With no height, nothing changes."""

    bound: float
    scales: float

    def bent(self, values: Array, scale: ArrayLike) -> Array:
        """Values of a law that knows no bound, brought above it."""
        if not self.scales:
            return values
        height, knee = values - self.bound, self.scales * np.asarray(scale)
        on_log_scale = knee * np.exp(np.minimum(height / knee - 1, 0))
        return np.where(height < knee, self.bound + on_log_scale, values)

    def straightened(self, values: Array, scale: ArrayLike) -> Array:
        """The inverse of `bent`."""
        if not self.scales:
            return values
        height, knee = values - self.bound, self.scales * np.asarray(scale)
        on_log_scale = knee * (1 + np.log(np.maximum(height, _TINY) / knee))
        return np.where(height < knee, self.bound + on_log_scale, values)


NO_FLOOR = Floor(-math.inf, 0.0)
