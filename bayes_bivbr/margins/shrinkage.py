"""Shrinking the slopes' trends, where the training days cannot tell them from 0.

Stations err together, so a shared slope has a real variance V well above the variance v that the
likelihood assumes. Noise then passes for an effect, and widening the draws afterwards cannot move
their centre. Two steps mend that:

1. The slope's prior variance is estimated from the data: t = b^2 - 2 V, for an estimate b.
2. The likelihood is tempered by v / V (Ribatet, Cooley and Davison, 2012). That must not touch the
   stations' own coefficients, which are as well known as it assumes. So the slope's prior is made
   firmer by that factor instead, which gives the same centre: b t / (t + V).
"""

from dataclasses import replace

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins.curvature import curvature
from bayes_bivbr.margins.influence import assumed_influence, in_blocks, real_influence, variance
from bayes_bivbr.margins.layout import Places
from bayes_bivbr.margins.likelihood import Regression
from bayes_bivbr.margins.pilot import Pilot
from bayes_bivbr.margins.priors import MarginPriors, Moments

_PRICE = 2.0  # of a slope, in units of V, as in Akaike's criterion; most covariates add little
_LEAST_PRIOR = 0.1  # of V; a slope that looks like 0 may still be a little more


def firmer_priors(
    pilot: Pilot, data: Regression, blocks: Array, priors: MarginPriors, places: Places
) -> MarginPriors:
    """The priors that the sampler gets. None is wider than the spec's."""
    bend = curvature(pilot.coefficients, pilot.shapes, pilot.spread, data, priors)
    trend = slice(pilot.trend.size)  # among the shared parameters
    by_blocks = variance(real_influence(pilot, in_blocks(data, blocks), bend).shared[trend])
    if_independent = variance(assumed_influence(bend).shared[trend])

    assumed = bend.shared_covariance.diagonal()[trend]
    real = assumed + np.maximum(by_blocks - if_independent, 0)
    estimate = (pilot.trend - priors.trend.mean).ravel()
    prior_variance = np.maximum(estimate**2 - _PRICE * real, _LEAST_PRIOR * real)
    firmer = np.sqrt(prior_variance * assumed / real).reshape(pilot.trend.shape)

    sd = np.where(places.are_slopes, np.minimum(priors.trend.sd, firmer), priors.trend.sd)
    return replace(priors, trend=Moments(priors.trend.mean, sd))
