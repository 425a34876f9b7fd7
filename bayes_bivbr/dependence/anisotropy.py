"""The paper's geometric anisotropy, which every family shares.

The paper stretches by a ratio b in a direction zeta. We use the point log b (cos 2 zeta,
sin 2 zeta), here `cos` and `sin`, which passes smoothly through isotropy. Our stretch keeps areas,
so our rates per km are the paper's times the root of b.
"""

import math
from typing import Any

from bayes_bivbr._kernels.jit import inline
from bayes_bivbr.dependence.family import Values

COORDINATES = ("anisotropy_cos", "anisotropy_sin")
PAPER_NAMES = ("anisotropy_ratio", "anisotropy_angle")


def _rescale_rates(parameters: Values, factor: Any) -> dict[str, Any]:
    return {
        name: value * factor if name.endswith("rate") else value
        for name, value in parameters.items()
        if name not in (*COORDINATES, *PAPER_NAMES)
    }


def to_paper(parameters: Values, xp: Any) -> Values:
    """The paper's parameters from ours, with the angle between -45 and 45 degrees."""
    cos, sin = (parameters[name] for name in COORDINATES)
    sign = xp.where(cos < 0, -1.0, 1.0)
    ratio = xp.exp(sign * xp.sqrt(cos**2 + sin**2))
    angle = xp.arctan2(sign * sin, sign * cos) / 2
    stretch_as_in_paper = dict(zip(PAPER_NAMES, (ratio, angle), strict=True))
    return _rescale_rates(parameters, 1 / xp.sqrt(ratio)) | stretch_as_in_paper


def from_paper(parameters: Values, xp: Any) -> Values:
    """The inverse of `to_paper`."""
    ratio, angle = (parameters[name] for name in PAPER_NAMES)
    point = xp.log(ratio) * xp.cos(2 * angle), xp.log(ratio) * xp.sin(2 * angle)
    return _rescale_rates(parameters, xp.sqrt(ratio)) | dict(zip(COORDINATES, point, strict=True))


@inline
def stretch(cos: float, sin: float) -> tuple[float, float, float]:
    """cosh(l), sinh(l) / l, and the latter's derivative over l, for l = |(cos, sin)|."""
    length = math.hypot(cos, sin)
    if length < 1e-3:
        return math.cosh(length), 1 + length**2 / 6, 1 / 3
    ratio = math.sinh(length) / length
    return math.cosh(length), ratio, (math.cosh(length) - ratio) / length**2


@inline
def squared_distance(x: float, y: float, cos: float, sin: float, even: float, odd: float) -> float:
    """Squared anisotropic length of the lag (x, y); `even` and `odd` come from `stretch`."""
    return even * (x * x + y * y) - odd * (cos * (x * x - y * y) + 2 * sin * x * y)
