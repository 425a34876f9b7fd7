"""Carrying a member's errors from one lead time to the next, on the Gumbel scale.

At each site, two consecutive leads are a Brown-Resnick pair. It is max-stable, keeps both leads'
margins, and allows a rise or a fall of any size. The later value is a quantile of its law given the
earlier one. The lead's own fresh field says which quantile, and so gives it its spatial dependence.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.special import log_ndtr, ndtr, ndtri

from bayes_bivbr._utils.types import Array

_STEP = 0.05
_NODES = np.arange(-3.5, 24, _STEP)  # no standard Gumbel draw lies outside


def _as_gumbel(later: Array, earlier: float, sd: float) -> Array:
    """The probability of at most `later`, given `earlier`, as a Gumbel value. sd^2 is 2 gamma."""
    up, down = sd / 2 + (later - earlier) / sd, sd / 2 + (earlier - later) / sd
    minus_log = np.exp(-later) * ndtr(down) - np.exp(-earlier) * ndtr(-up) - log_ndtr(up)
    return -np.log(np.maximum(minus_log, 1e-300))


@lru_cache(maxsize=32)
def _quantiles(persistence: float) -> Array:
    """The later value, over nodes of the earlier value and of the fresh one."""
    sd = 2 * float(ndtri(1 - persistence / 2))
    steps = np.clip(sd * np.sinh(np.linspace(-7, 7, 1500)), -30, 30)
    rows = []
    for earlier in _NODES:
        rising = np.maximum.accumulate(_as_gumbel(earlier + steps, earlier, sd))
        rows.append(np.interp(_NODES, rising, earlier + steps))
    return np.array(rows)


@dataclass(frozen=True)
class Coupling:
    """How a lead time follows the one before."""

    persistence: float  # 2 less their extremal coefficient

    def __call__(self, earlier: Array, fresh: Array) -> Array:
        """The later lead's standard Gumbel values."""
        if not self.persistence:
            return fresh
        places = (np.array([earlier, fresh]) - _NODES[0]) / _STEP
        return map_coordinates(_quantiles(self.persistence), places, order=1, mode="nearest")
