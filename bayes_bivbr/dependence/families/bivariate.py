"""The paper's bivariate model: an unbounded part in common, and a bivariate Matérn part."""

from typing import Any

from bayes_bivbr._utils.settings import Normal
from bayes_bivbr._utils.types import Tensor
from bayes_bivbr.dependence.family import Distances, Family, Values

_COMPONENTS = ("obs", "forecast")
_MOST_SMOOTHNESS = 3.0
_SHARPNESS = 8  # of the smooth minimum of the two levels


def _common_shape(rate: Tensor, flattening: Tensor, distances: Distances) -> Tensor:
    square = rate**2 * distances.km**2
    return square / (1 + square) ** flattening


def _parameters(free: Values, reference: Distances, xp: Any) -> Values:
    levels = {name: xp.exp(free[f"log_level_{name}"]) for name in _COMPONENTS}
    lower_level = sum(level**-_SHARPNESS for level in levels.values()) ** (-1 / _SHARPNESS)
    common_level = xp.sigmoid(free["logit_common_share"]) * lower_level
    common_rate = xp.exp(-free["log_common_range"]) / reference.km[0]
    flattening = xp.sigmoid(free["logit_common_flattening"])
    rate = xp.exp(-free["log_range"]) / reference.km[0]
    out = {
        "common_sd": xp.sqrt(common_level / _common_shape(common_rate, flattening, reference)[0]),
        "common_rate": common_rate,
        "common_flattening": flattening,
        "offset_sd": xp.exp(free["log_offset_sd"]),
        "rate": rate,
    }
    for name, level in levels.items():
        smoothness = _MOST_SMOOTHNESS * xp.sigmoid(free[f"logit_smoothness_{name}"])
        rise = reference.matern(rate, smoothness, xp)[0]
        out[f"sd_{name}"] = xp.sqrt((level - common_level) / rise)
        out[f"smoothness_{name}"] = smoothness
    first, second = out["smoothness_obs"], out["smoothness_forecast"]
    bound = 2 * xp.sqrt(first * second) / (first + second)  # past it the model is not valid
    return out | {"correlation": bound * (2 * xp.sigmoid(free["logit_correlation"]) - 1)}


def _gamma(given: Values, distances: Distances, xp: Any) -> list[Tensor]:
    shape = _common_shape(given["common_rate"], given["common_flattening"], distances)
    common = given["common_sd"] ** 2 * shape
    sd_obs, sd_forecast = given["sd_obs"], given["sd_forecast"]
    first, second = given["smoothness_obs"], given["smoothness_forecast"]
    obs, forecast, cross = (
        distances.matern(given["rate"], smoothness, xp)
        for smoothness in (first, second, (first + second) / 2)
    )
    sill = (sd_obs**2 + sd_forecast**2 + given["offset_sd"] ** 2) / 2
    return [
        common + sd_obs**2 * obs,
        common + sd_forecast**2 * forecast,
        common + sill - given["correlation"] * sd_obs * sd_forecast * (1 - cross),
    ]


FAMILY = Family(
    components=_COMPONENTS,
    priors={
        "log_level_obs": ("level_obs", Normal(mean=0, sd=1.5)),
        "log_level_forecast": ("level_forecast", Normal(mean=0, sd=1.5)),
        "logit_common_share": ("common_share", Normal(mean=-0.5, sd=1.2)),
        "log_common_range": ("common_range", Normal(mean=0, sd=1)),
        "logit_common_flattening": ("common_flattening", Normal(mean=0, sd=1)),
        "log_range": ("range", Normal(mean=0.3, sd=1)),
        "logit_smoothness_obs": ("smoothness_obs", Normal(mean=-1.7, sd=1)),
        "logit_smoothness_forecast": ("smoothness_forecast", Normal(mean=-1.7, sd=1)),
        "logit_correlation": ("correlation", Normal(mean=0.7, sd=1.2)),
        "log_offset_sd": ("offset_sd", Normal(mean=-0.7, sd=1.2)),
    },
    names=(
        *("common_sd", "common_rate", "common_flattening", "offset_sd", "sd_obs"),
        *("smoothness_obs", "sd_forecast", "smoothness_forecast", "rate", "correlation"),
    ),
    parameters=_parameters,
    gamma=_gamma,
)
