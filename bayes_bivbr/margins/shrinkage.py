"""Shrinking the slopes that stations share, where the training days cannot tell them from 0.

Stations err together, so such a slope has a real variance V well above the variance v that the
likelihood assumes, and noise can pass for an effect. Of all multiples of an estimate b, the best
is b t / (t + V), where t is the true slope's square. We take b^2 for t (Thompson, 1968).
The effects of the terrain are shrunk by the same rule, since a few stations hardly tell them.

That moves the estimate, but adds no knowledge. So `adjustment.py` counts the move as a further
error, and intervals still hold a slope that was shrunk by mistake.
"""

from dataclasses import replace

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins.curvature import Curvature, curvature
from bayes_bivbr.margins.influence import Influence, assumed_influence, real_influence, variance
from bayes_bivbr.margins.likelihood import Regression
from bayes_bivbr.margins.pilot import Pilot, inner_bounds
from bayes_bivbr.margins.priors import MarginPriors


def shrinking_move(
    estimate: Pilot, bend: Curvature, lacking: Array, priors: MarginPriors
) -> Influence:
    """How far shrinking moves every parameter, in the form of one block's influence.

    Slopes may stand in for one another, so they move together, as they would under priors of the
    variance t v / V. For one slope alone, that gives the formula above. `lacking` is V - v
    of every shared parameter.
    """
    slopes = np.flatnonzero(priors.shrunk)
    size = (estimate.trend - priors.trend.mean).ravel()[slopes]
    with_slopes = bend.shared_covariance[:, slopes]
    assumed = with_slopes[slopes].diagonal()
    prior_variance = size**2 * assumed / (assumed + np.maximum(lacking[slopes], 0))
    pull = np.linalg.solve(with_slopes[slopes] + np.diag(prior_variance), -size[:, None])
    shared = with_slopes @ pull
    return Influence(bend.response @ shared, shared)


def shrunk(pilot: Pilot, data: Regression, blocks: Array, priors: MarginPriors) -> Pilot:
    """A point estimate, shrunk as its posterior will be. `blocks` gives each case's block."""
    bend = curvature(pilot.coefficients, pilot.shapes, pilot.spread, data, priors)
    real, assumed = real_influence(pilot, data, blocks, bend), assumed_influence(bend)
    lacking = variance(real.shared) - variance(assumed.shared)
    move = shrinking_move(pilot, bend, lacking, priors)
    of_trend, of_shapes = np.split(move.shared[:, 0], [pilot.trend.size])
    return replace(
        pilot,
        coefficients=pilot.coefficients + move.stations[..., 0],
        trend=pilot.trend + of_trend.reshape(pilot.trend.shape),
        shapes=np.clip(pilot.shapes + of_shapes, *inner_bounds(priors)),
    )
