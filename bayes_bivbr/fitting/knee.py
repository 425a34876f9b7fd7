"""Estimating the knee of a law's floor, given a point estimate of all else."""

from dataclasses import replace

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins.floor import Floor
from bayes_bivbr.margins.law import Law

_KNEES = np.arange(51) / 10  # in scales; higher ones would bend a gust's whole law on most days
_LEAST_STEP = 0.01  # of a scale, for readings that are not rounded
_FAULTY = 1e-6  # the least density of a reading, per scale, so that a fault has a bounded pull


def likeliest_floor(
    law: Law, bound: float, values: Array, steps: Array, loc: Array, scale: Array
) -> Floor:
    """The floor under which some readings are likeliest. Each is rounded to its step.

    Rounding matters here, since the density is steep near the bound. Where true readings lie at
    the bound, as in a calm, the likeliest floor is none, or has its knee within a step.
    """
    steps = np.maximum(steps, _LEAST_STEP * scale)
    near = values - steps / 2 < bound + _KNEES[-1] * scale
    values, steps, loc, scale = (own[near] for own in (values, steps, loc, scale))
    ends = values + np.outer([-0.5, 0.5], steps)

    def log_likelihood(floor: Floor) -> float:
        gumbel = replace(law, floor=floor).to_gumbel(ends, loc, scale)
        below = np.where(ends > bound, np.exp(-np.exp(-gumbel.clip(min=-30))), 0.0)
        return np.log(below[1] - below[0] + _FAULTY * steps / scale).sum()

    return max((Floor(bound, scales) for scales in _KNEES.tolist()), key=log_likelihood)
