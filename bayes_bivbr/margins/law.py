"""The law of one value. The likelihood, the members and the scores all take it from here.

A value is loc + scale * h(g), where g is standard Gumbel and h is a rising curve with h(0) = 0 and
h'(0) = 1. For a GEV, the log of the slope h' grows at a constant rate: the shape. Here that rate is
a blend of three shapes, of the body and of each tail, and a `Form` gives the blend at each g.

Two things make the law differ from day to day. Its skew follows the location (`skew.py`), and near
a lower bound its values fall on a log scale (`floor.py`).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from bayes_bivbr._kernels.jit import kernel
from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins import gev, skew
from bayes_bivbr.margins.floor import NO_FLOOR, Floor

# The curve is made of short pieces of GEVs. The first and the last piece go on for ever.
_STEP = 0.125
_KNOTS = np.arange(-4, 12 + _STEP, _STEP)
_MIDDLES = _KNOTS[:-1] + _STEP / 2
_ZERO = int(np.searchsorted(_KNOTS, 0.0))

# Where the shapes take over, on the Gumbel scale. These, and the widths of the steps between them,
# were chosen by hand on the DWD gusts. They are the law's definition, which saved fits depend on.
_LOWER_TAIL = -0.5  # 19% of values lie below it
_UPPER_TAIL = 2.0  # 13% lie above it
_FAR_BELOW = -2.0  # one value in 1,600 lies below it
_FAR_ABOVE = 4.5  # one in 90 lies above it
_QUANTILES = 4000


class Form(NamedTuple):
    """All of a law that is not estimated."""

    blend: Array  # (pieces, 3) each shape's weight in each piece; no pieces for a plain GEV
    reach: float  # the most that covariates can add to a log scale, or take from it
    centre: float = 0.0  # the location at which the law has no more skew than h gives it
    unit: float = math.inf  # of a location's distance from there; infinite if the skew is fixed


def _blend(in_lower: Array, in_upper: Array) -> Array:
    return np.column_stack([1.0 - in_lower - in_upper, in_lower, in_upper])


def _smooth_blend() -> Array:
    """The shapes pass into each other, and fade out where data are too few to speak.

    The slope of h then levels off, so the far upper tail is exponential whatever the shapes are.
    """
    in_lower = expit((_LOWER_TAIL - _MIDDLES) / 0.25)
    in_upper = expit((_MIDDLES - _UPPER_TAIL) / 0.5)
    in_sight = expit((_MIDDLES - _FAR_BELOW) / 0.2) * expit((_FAR_ABOVE - _MIDDLES) / 0.6)
    in_sight[[0, -1]] = 0.0
    return _blend(in_lower, in_upper) * in_sight[:, None]


FORMS = {
    "gev": Form(np.zeros((0, 3)), math.inf),
    "smooth": Form(_smooth_blend(), 1.0),
    "kinked": Form(_blend(_MIDDLES < _LOWER_TAIL, _MIDDLES > _UPPER_TAIL), math.inf),
}


def log_scale_effect(linear: Array, reach: float) -> Array:
    """What covariates add to a log scale: their linear predictor, levelled off at `reach`.

    A log scale that stayed linear would be largest just where data are fewest.
    """
    return linear / np.sqrt(1 + (linear / reach) ** 2)


def log_scale_effect_slope(linear: Array, reach: float) -> Array:
    """The derivative of `log_scale_effect`."""
    return (1 + (linear / reach) ** 2) ** -1.5


@kernel
def curve(blend: Array, shapes: Array) -> tuple[Array, Array, Array, Array]:
    """h and log h' at the knots, and the derivatives (knots, 3) of each in the shapes."""
    count = _KNOTS.size
    height, log_slope = np.zeros(count), np.zeros(count)
    height_by, log_slope_by = np.zeros((count, 3)), np.zeros((count, 3))
    for turn in range(count - 1):  # from 0 upwards, and then from 0 downwards
        upwards = _ZERO + turn < count - 1
        known = _ZERO + turn if upwards else count - 1 - turn
        new = known + 1 if upwards else known - 1
        weights, step = blend[min(known, new)], _STEP if upwards else -_STEP
        u = step * (weights[0] * shapes[0] + weights[1] * shapes[1] + weights[2] * shapes[2])
        run = step * math.exp(log_slope[known])
        rise = run * (math.expm1(u) / u if u else 1.0)
        rise_by_u = run * (1 / 2 + u * (1 / 3 + u * (1 / 8 + u / 30)))
        height[new], log_slope[new] = height[known] + rise, log_slope[known] + u
        for k in range(3):
            moved = rise * log_slope_by[known, k] + rise_by_u * step * weights[k]
            height_by[new, k] = height_by[known, k] + moved
            log_slope_by[new, k] = log_slope_by[known, k] + step * weights[k]
    return height, log_slope, height_by, log_slope_by


@kernel
def log_densities(blend: Array, shapes: Array, values: Array) -> Array:
    """At rising standard values: the log density, and its derivatives in the three shapes."""
    height, log_slope, height_by, log_slope_by = curve(blend, shapes)
    out, piece = np.zeros((values.size, 4)), 0
    for place, value in enumerate(values):
        while piece < len(blend) - 1 and height[piece + 1] <= value:
            piece += 1
        weights = blend[piece]
        rate = weights[0] * shapes[0] + weights[1] * shapes[1] + weights[2] * shapes[2]
        per_slope = math.exp(-log_slope[piece])
        past = (value - height[piece]) * per_slope  # a GEV value, in the scale at the knot
        u = rate * past
        along = math.log1p(u) / rate if u else past
        gumbel = _KNOTS[piece] + along
        if not (u > -1 and gumbel > -30):  # outside the support, or as good as
            out[place, 0] = -np.inf
            continue
        t = math.exp(-gumbel)
        out[place, 0] = -gumbel - t - log_slope[piece] - rate * along
        small = abs(u) < 1e-4
        along_by_rate = past**2 * (2 * u / 3 - 0.5) if small else (past / (1 + u) - along) / rate
        for k in range(3):
            past_by = -height_by[piece, k] * per_slope - past * log_slope_by[piece, k]
            along_by = past_by / (1 + u) + along_by_rate * weights[k]
            log_slope_here_by = log_slope_by[piece, k] + along * weights[k]
            out[place, 1 + k] = (t - 1 - rate) * along_by - log_slope_here_by
    return out


def shape_map(estimated: int) -> Array:
    """The matrix that gives all four shapes from so many estimated ones.

    They are those of the body, the lower tail and the upper tail, and the skew's slope. One shape
    alone serves the body and both tails, and a slope that is not estimated is 0.
    """
    return np.array([[1.0], [1.0], [1.0], [0.0]]) if estimated == 1 else np.eye(4, estimated)


def all_shapes(estimated: Array) -> Array:
    """All four shapes, as `shape_map` gives them."""
    return shape_map(len(estimated)) @ estimated


@dataclass(frozen=True)
class Law:
    """A form and its shapes, as `all_shapes` gives them."""

    form: Form
    shapes: Array
    floor: Floor = NO_FLOOR

    @property
    def is_gev(self) -> bool:
        """Whether the law is a plain GEV, which has the first shape."""
        return not len(self.form.blend)

    @cached_property
    def _pieces(self) -> tuple[Array, Array, Array]:
        """The location, scale and shape of each piece's GEV."""
        height, log_slope, _, _ = curve(self.form.blend, self.shapes)
        return height[:-1], np.exp(log_slope[:-1]), self.form.blend @ self.shapes[:3]

    def _height(self, gumbel: ArrayLike) -> Array:
        """The curve h at finite standard Gumbel values."""
        values = np.asarray(gumbel, float)
        if self.is_gev:
            return gev.from_gumbel(values, 0.0, 1.0, self.shapes[0])
        place = np.nan_to_num((values - _KNOTS[0]) / _STEP)
        piece = place.clip(0, len(_MIDDLES) - 1).astype(int)
        return gev.from_gumbel(values - _KNOTS[piece], *(own[piece] for own in self._pieces))

    def gumbel_of(self, residuals: Array) -> Array:
        """The inverse of the curve h; -inf below its range and +inf above it."""
        if self.is_gev:
            return gev.to_gumbel(residuals, 0.0, 1.0, self.shapes[0])
        piece = self._pieces[0][1:].searchsorted(residuals)
        return _KNOTS[piece] + gev.to_gumbel(residuals, *(own[piece] for own in self._pieces))

    def _skew(self, loc: ArrayLike) -> Array:
        return self.shapes[3] * skew.level(np.asarray(loc), self.form.centre, self.form.unit)

    def from_gumbel(self, gumbel: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
        """Transform finite standard Gumbel values to this law."""
        standard = self._height(gumbel)
        if self.shapes[3]:
            standard = standard + self._skew(loc) * skew.bend(standard)
        return self.floor.bent(np.asarray(loc) + np.asarray(scale) * standard, scale)

    def residuals(self, value: ArrayLike, loc: ArrayLike, scale: ArrayLike) -> Array:
        """The h(g) of some values, which has one law on all days."""
        straight = self.floor.straightened(np.asarray(value, float), scale)
        standard = (straight - np.asarray(loc)) / np.asarray(scale)
        return skew.removed(standard, self._skew(loc)) if self.shapes[3] else standard

    def to_gumbel(self, value: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
        """Transform to the standard Gumbel scale; -inf below the support and +inf above it."""
        return self.gumbel_of(self.residuals(value, loc, scale))

    def even_quantiles(self, count: int = _QUANTILES) -> Array:
        """Quantiles of the residuals, at the middles of equal steps of probability."""
        probability = (np.arange(count) + 0.5) / count
        return self._height(-np.log(-np.log(probability)))

    def crps(self, value: ArrayLike, loc: ArrayLike, scale: ArrayLike) -> Array:
        """The CRPS without a floor: in closed form for a GEV, and else from 4,000 quantiles."""
        if self.is_gev:
            return gev.crps(value, loc, scale, self.shapes[0])
        standard = (np.asarray(value, float) - np.asarray(loc)) / np.asarray(scale)
        quantiles, count, own_skew = self.even_quantiles(), _QUANTILES, self._skew(loc)
        below = np.searchsorted(quantiles, skew.removed(standard, own_skew))

        def part_of(terms: Array) -> Array:
            """The CRPS is linear in the quantiles, once it is known how many lie below."""
            sums = np.append(0.0, np.cumsum(terms))
            half_spread = terms @ (2 * np.arange(count) + 1 - count) / count**2
            return (sums[-1] - 2 * sums[below]) / count - half_spread

        of_quantiles = part_of(quantiles) + own_skew * part_of(skew.bend(quantiles))
        return np.asarray(scale) * ((2 * below / count - 1) * standard + of_quantiles)
