"""Observations alone, with a Matérn variogram and a nugget.

Unlike the power model it levels off, so distant stations stay somewhat dependent, as in a region
that one storm covers. The nugget lets two instruments on one spot differ.
"""

from typing import Any

from bayes_bivbr._utils.settings import Normal
from bayes_bivbr._utils.types import Tensor
from bayes_bivbr.dependence.family import Distances, Family, Values

_MOST_SMOOTHNESS = 3.0


def _parameters(free: Values, reference: Distances, xp: Any) -> Values:
    level = xp.exp(free["log_level_obs"])
    nugget = level * xp.sigmoid(free["logit_nugget_share"])
    rate = xp.exp(-free["log_range"]) / reference.km[0]
    smoothness = _MOST_SMOOTHNESS * xp.sigmoid(free["logit_smoothness_obs"])
    return {
        "nugget": nugget,
        "sd_obs": xp.sqrt((level - nugget) / reference.matern(rate, smoothness, xp)[0]),
        "smoothness_obs": smoothness,
        "rate": rate,
    }


def _gamma(given: Values, distances: Distances, xp: Any) -> list[Tensor]:
    rise = distances.matern(given["rate"], given["smoothness_obs"], xp)
    return [given["nugget"] * (distances.km > 0) + given["sd_obs"] ** 2 * rise]


FAMILY = Family(
    components=("obs",),
    priors={
        "log_level_obs": ("level_obs", Normal(mean=0, sd=1.5)),
        "logit_nugget_share": ("nugget_share", Normal(mean=-1.5, sd=1)),
        "log_range": ("range", Normal(mean=0.3, sd=1)),
        "logit_smoothness_obs": ("smoothness_obs", Normal(mean=-1.7, sd=1)),
    },
    names=("nugget", "sd_obs", "smoothness_obs", "rate"),
    parameters=_parameters,
    gamma=_gamma,
)
