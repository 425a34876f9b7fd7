"""Three views of a variogram's parameters: free, internal and the paper's.

*Free* coordinates range over all reals, always give a valid model, and carry the priors. They use
gamma at a reference distance, which data pin down, in place of variances, which data do not.
*Internal* vectors are what `variograms` takes. The *paper's* have b and zeta for (u, v).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.matern import LAST_NODE, NODE_STEP

MAX_SMOOTHNESS = 3.0
_NODES = LAST_NODE - NODE_STEP * np.arange(64)


def _expit(xp: Any, x: Any) -> Any:
    return (1 + xp.tanh(x / 2)) / 2


def _power(xp: Any, free: Any, reference: Any) -> Any:
    exponent = 2 * _expit(xp, free[1])
    return xp.stack([xp.exp(free[0] / exponent) / reference, exponent, free[2], free[3]])


def _matern(xp: Any, x: Any, smoothness: Any) -> Any:
    """The mixture of `matern.matern` at one distance, in a form that PyTensor can differentiate."""
    weights = xp.exp(smoothness * _NODES - np.exp(_NODES))
    tail = xp.exp(smoothness * _NODES[-1]) / xp.expm1(smoothness * NODE_STEP)
    rise = -xp.expm1(-(x**2) * np.exp(-_NODES) / 4)
    return ((weights * rise).sum() + tail) / (weights.sum() + tail)


def _bivariate(xp: Any, free: Any, reference: Any) -> Any:
    positive, fraction = xp.exp(free), _expit(xp, free)
    level1, level2, common_rate, rate = positive[0], positive[1], 1 / positive[3], 1 / positive[5]
    common = fraction[2] * (level1**-8 + level2**-8) ** (-1 / 8)  # a smooth minimum
    flattening, nu1, nu2 = fraction[4], MAX_SMOOTHNESS * fraction[6], MAX_SMOOTHNESS * fraction[7]
    return xp.stack(
        [
            xp.sqrt(common * (1 + common_rate**2) ** flattening) / common_rate,
            common_rate / reference,
            flattening,
            positive[9],
            xp.sqrt((level1 - common) / _matern(xp, rate, nu1)),
            nu1,
            xp.sqrt((level2 - common) / _matern(xp, rate, nu2)),
            nu2,
            rate / reference,
            (2 * fraction[8] - 1) * 2 * xp.sqrt(nu1 * nu2) / (nu1 + nu2),
            free[10],
            free[11],
        ]
    )


@dataclass(frozen=True)
class Family:
    """A variogram model."""

    kinds: int
    priors: tuple[str, ...]  # the spec's prior for each free coordinate
    names: tuple[str, ...]  # of the paper's parameters
    constrain: Callable[[Any, Any, Any], Any]  # (numpy or pytensor.tensor, free, km) -> internal

    def to_paper(self, internal: Array) -> dict[str, Array]:
        """The paper's parameters of (..., p) internal vectors."""
        u, v = internal[..., -2], internal[..., -1]
        sign = np.where(u < 0, -1.0, 1.0)
        ratio, angle = np.exp(sign * np.hypot(u, v)), np.arctan2(sign * v, sign * u) / 2
        columns = [*np.moveaxis(internal[..., :-2], -1, 0), ratio, angle]
        return {
            name: column / np.sqrt(ratio) if name.endswith("rate") else column
            for name, column in zip(self.names, columns, strict=True)
        }

    def internal_columns(self, xp: Any, paper: Mapping[Any, Any]) -> list[Any]:
        """The internal parameters, one by one, from the paper's."""
        ratio, angle = (paper[name] for name in self.names[-2:])
        radial = [
            paper[n] * xp.sqrt(ratio) if n.endswith("rate") else paper[n] for n in self.names[:-2]
        ]
        return [*radial, xp.log(ratio) * xp.cos(2 * angle), xp.log(ratio) * xp.sin(2 * angle)]

    def from_paper(self, paper: Mapping[Any, Any]) -> Array:
        """The inverse of `to_paper`."""
        columns = {name: np.asarray(paper[name], float) for name in self.names}
        return np.stack(self.internal_columns(np, columns), axis=-1)


_ANISOTROPY = ("anisotropy_ratio", "anisotropy_angle")
FAMILIES = {
    "power": Family(
        1,
        ("level_obs", "exponent", "anisotropy", "anisotropy"),
        ("rate", "exponent", *_ANISOTROPY),
        _power,
    ),
    "bivariate": Family(
        3,
        (
            *("level_obs", "level_forecast", "common_share", "common_range", "common_flattening"),
            *("range", "smoothness_obs", "smoothness_forecast", "correlation", "offset_sd"),
            *("anisotropy", "anisotropy"),
        ),
        (
            *("common_sd", "common_rate", "common_flattening", "offset_sd", "sd_obs"),
            *("smoothness_obs", "sd_forecast", "smoothness_forecast", "rate", "correlation"),
            *_ANISOTROPY,
        ),
        _bivariate,
    ),
}
