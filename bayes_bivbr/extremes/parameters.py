"""Three views of a variogram's parameters: free, internal and the paper's.

*Free* coordinates range over all reals, always give a valid model, and carry the priors. They use
gamma at a reference distance, which data pin down, in place of variances, which data do not.
*Internal* vectors are what `variograms` takes. The *paper's* have b and zeta for (u, v).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_bivbr.extremes.jit import Array, kernel
from bayes_bivbr.extremes.matern import matern

MAX_SMOOTHNESS = 3.0
_SHARPNESS = 8  # of the smooth minimum of the two levels


@kernel
def _power(free: Array, reference: float, out: Array, by: Array) -> None:
    exponent = 2 / (1 + math.exp(-free[1]))
    out[0], out[1] = math.exp(free[0] / exponent) / reference, exponent
    by[1, 1] = 1 - exponent / 2
    by[0, 0], by[0, 1] = 1 / exponent, -free[0] / exponent * by[1, 1]


@kernel
def _bivariate(free: Array, reference: float, out: Array, by: Array) -> None:
    positive = np.exp(free)
    fraction, weight = positive / (1 + positive), np.exp(-_SHARPNESS * free[:2])
    common = fraction[2] * (weight[0] + weight[1]) ** (-1 / _SHARPNESS)
    by_common = (
        weight[0] / (weight[0] + weight[1]),
        weight[1] / (weight[0] + weight[1]),
        1 - fraction[2],
    )
    common_rate, flattening, rate = 1 / positive[3], fraction[4], 1 / positive[5]
    bend, nu = math.log1p(common_rate**2), MAX_SMOOTHNESS * fraction[6:8]
    own = matern(np.full(1, rate), nu)[:, :, 0]

    out[0] = math.sqrt(common * math.exp(flattening * bend)) / common_rate
    by[0, 3] = 1 - flattening * common_rate**2 / (1 + common_rate**2)
    by[0, 4] = bend * flattening * (1 - flattening) / 2
    out[1], out[2], out[3], out[8] = (
        common_rate / reference,
        flattening,
        positive[9],
        rate / reference,
    )
    by[1, 3], by[2, 4], by[3, 9], by[8, 5] = -1.0, 1 - flattening, 1.0, -1.0
    for kind in range(2):
        row, rest = 4 + 2 * kind, positive[kind] - common
        out[row], out[row + 1] = math.sqrt(rest / own[kind, 0]), nu[kind]
        for column in range(3):
            by[0, column] = by_common[column] / 2
            by[row, column] = ((column == kind) * positive[kind] - common * by_common[column]) / (
                2 * rest
            )
        by[row + 1, 6 + kind] = by_nu = 1 - fraction[6 + kind]
        by[row, 5] = own[kind, 1] / (2 * own[kind, 0])
        by[row, 6 + kind] = -own[kind, 2] * nu[kind] * by_nu / (2 * own[kind, 0])
        by[9, 6 + kind] = (0.5 - nu[kind] / (nu[0] + nu[1])) * by_nu
    out[9] = (2 * fraction[8] - 1) * _correlation_bound(nu[0], nu[1])


@kernel
def _correlation_bound(first: float, second: float) -> float:
    return 2 * math.sqrt(first * second) / (first + second)


@kernel
def constrain(free: Array, reference: float) -> tuple[Array, Array]:
    """The internal vector at free coordinates, and its Jacobian; `reference` is in km."""
    size = free.size
    out, jacobian = free.copy(), np.zeros((size, size))
    if not (np.abs(free) < 30).all():  # far outside any prior, where fractions round to 0 or 1
        return np.full(size, np.nan), jacobian
    if size == 4:  # each fills in the derivatives of the logs
        _power(free, reference, out, jacobian)
    else:
        _bivariate(free, reference, out, jacobian)
    for row in range(size - 2):
        for column in range(size):
            jacobian[row, column] *= out[row]
    jacobian[-2, -2] = jacobian[-1, -1] = 1.0
    if size > 4:  # the correlation has a sign, and so no log
        jacobian[9, 8] = _correlation_bound(out[5], out[7]) / (1 + math.cosh(free[8]))
    return out, jacobian


@dataclass(frozen=True)
class Family:
    """A variogram model."""

    kinds: int
    priors: tuple[str, ...]  # the spec's prior for each free coordinate
    names: tuple[str, ...]  # of the paper's parameters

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
    ),
}
