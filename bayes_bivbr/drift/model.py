"""How fast errors fade, as a PyMC model.

Each part of the errors is a fast autoregression (weather), a slow one (a mast that moved, a weather
model that changed) and noise. Its autocorrelation at a lag of k days is then

    fast_share exp(-k / fast_days) + slow_share exp(-k / slow_days).

That is fitted to the training errors' autocorrelations, with errors from blocks of days.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.madogram import day_blocks
from bayes_bivbr.drift.clock import on_every_step
from bayes_bivbr.drift.errors import PARTS

_LAG_EDGES = np.array([1, 2, 3, 5, 9, 17, 33, 65, 129, 257])  # of lag classes, which double
_BLOCKS = 12  # as few as the margins' adjustment takes, so that they are long beside most lags

# Normal priors: each share's odds against the noise, and each memory, all as logs. They keep the
# two parts apart: weather fades within 4 days, and drift in 20 to 200. Both are small at first.
PRIORS = {
    "fast_log_odds": (-2.5, 1.2),
    "fast_log_days": (0.4, 0.5),
    "slow_log_odds": (-4.5, 1.2),
    "slow_log_days": (4.1, 0.6),
}
VARIABLES = ("fast_share", "fast_days", "slow_share", "slow_days")


class Autocorrelations(NamedTuple):
    """Estimates for each class of lags. A class that has no pair of days has a huge error."""

    lag: Array
    estimate: Array
    error: Array


def autocorrelations(series: Array, steps: Array) -> Autocorrelations:
    """Of (time, stations) values with gaps, pooled over the stations."""
    dense = on_every_step(series / np.sqrt(np.nanmean(series**2) + 1e-30), steps)
    values, present = np.nan_to_num(dense), np.isfinite(dense)
    day, blocks = steps - steps[0], day_blocks(len(steps), _BLOCKS)
    edges = np.minimum(day + _LAG_EDGES[:, None], len(dense))

    def by_block(earlier: Array, later: Array) -> Array:
        """(classes, blocks): the sum of products over all pairs of days."""
        running = np.pad(later, ((1, 0), (0, 0))).cumsum(axis=0)
        up_to = [(earlier[day] * running[edge]).sum(axis=1) for edge in edges]
        return np.array([np.bincount(blocks, row) for row in np.diff(up_to, axis=0)])

    products, pairs = by_block(values, values), by_block(present, present)
    dated = present * np.arange(len(dense))[:, None]
    count = np.maximum(pairs.sum(axis=1), 1e-6)
    lag = (by_block(present, dated) - by_block(dated, present)).sum(axis=1) / count
    estimate = products.sum(axis=1) / count
    by_blocks = np.sqrt(((products - estimate[:, None] * pairs) ** 2).sum(axis=1)) / count
    return Autocorrelations(lag, estimate, np.maximum(by_blocks, count**-0.5))


def drift_model(parts: list[Array], steps: Array) -> pm.Model:
    """The model of the parts of some errors, each (time, series)."""
    lag, estimate, error = np.stack([autocorrelations(part, steps) for part in parts], axis=1)
    coords = {"part": PARTS, "least_lag": _LAG_EDGES[:-1]}
    with pm.Model(coords=coords, check_bounds=False) as model:
        free = {
            name: pt.exp(pm.Normal(name, *prior, dims="part")) for name, prior in PRIORS.items()
        }
        total = 1 + free["fast_log_odds"] + free["slow_log_odds"]
        expected = 0.0
        for speed in ("fast", "slow"):
            share = pm.Deterministic(
                f"{speed}_share", free[f"{speed}_log_odds"] / total, dims="part"
            )
            days = pm.Deterministic(f"{speed}_days", free[f"{speed}_log_days"], dims="part")
            expected += share[:, None] * pt.exp(-lag / days[:, None])
        pm.Normal("autocorrelation", expected, error, observed=estimate, dims=("part", "least_lag"))
    return model
