"""The paper's univariate model: gamma = (rate h)^exponent, which grows without bound."""

from typing import Any

from bayes_bivbr._utils.settings import Normal
from bayes_bivbr._utils.types import Tensor
from bayes_bivbr.dependence.family import Distances, Family, Values


def _parameters(free: Values, reference: Distances, xp: Any) -> Values:
    exponent = 2 * xp.sigmoid(free["logit_exponent"])
    return {
        "rate": xp.exp(free["log_level_obs"] / exponent) / reference.km[0],
        "exponent": exponent,
    }


def _gamma(given: Values, distances: Distances, xp: Any) -> list[Tensor]:
    apart = distances.km > 0
    km = distances.km + ~apart  # at 0 the power has no derivative
    return [apart * (given["rate"] * km) ** given["exponent"]]


FAMILY = Family(
    components=("obs",),
    priors={
        "log_level_obs": ("level_obs", Normal(mean=0, sd=1.5)),
        "logit_exponent": ("exponent", Normal(mean=-0.3, sd=1.3)),
    },
    names=("rate", "exponent"),
    parameters=_parameters,
    gamma=_gamma,
)
