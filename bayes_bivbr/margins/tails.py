"""The law of the margins: a GEV whose shape may change in each tail.

A GEV is a standard Gumbel value g, sent through a curve whose slope grows like exp(shape * g).
Here the slope grows at the rate `lower` below one knot and at the rate `upper` above another. The
density stays continuous, and with three equal shapes the law is the GEV.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins import gev

LOWER_KNOT = -0.5  # on the Gumbel scale; 19% of values lie below it
UPPER_KNOT = 2.0  # 13% lie above it


class Shapes(NamedTuple):
    """The shape in the body and in each tail: numbers, or arrays that broadcast."""

    body: ArrayLike
    lower: ArrayLike
    upper: ArrayLike


def _piece(below: Array, above: Array, shapes: Shapes) -> tuple[Array, Array, Array, Array]:
    """Each value's knot (0 in the body), and the location, scale and shape of the GEV past it."""
    knot = LOWER_KNOT * below + UPPER_KNOT * above
    shape = np.where(below, shapes.lower, np.where(above, shapes.upper, shapes.body))
    edge = gev.from_gumbel(knot, 0.0, 1.0, shapes.body)
    return knot, edge, np.exp(knot * np.asarray(shapes.body)), shape


def from_gumbel(gumbel: ArrayLike, loc: ArrayLike, scale: ArrayLike, shapes: Shapes) -> Array:
    """Transform finite standard Gumbel values to this law."""
    values = np.asarray(gumbel, float)
    knot, *piece = _piece(values < LOWER_KNOT, values > UPPER_KNOT, shapes)
    return np.asarray(loc) + np.asarray(scale) * gev.from_gumbel(values - knot, *piece)


def to_gumbel(value: ArrayLike, loc: ArrayLike, scale: ArrayLike, shapes: Shapes) -> Array:
    """Transform to the standard Gumbel scale; -inf below the support and +inf above it."""
    standard = (np.asarray(value, float) - np.asarray(loc)) / np.asarray(scale)
    below = standard < gev.from_gumbel(LOWER_KNOT, 0.0, 1.0, shapes.body)
    above = standard > gev.from_gumbel(UPPER_KNOT, 0.0, 1.0, shapes.body)
    knot, *piece = _piece(below, above, shapes)
    return knot + gev.to_gumbel(standard, *piece)


def even_quantiles(shapes: Shapes, count: int) -> Array:
    """Quantiles at the middles of `count` equal steps of probability, for location 0, scale 1."""
    probability = (np.arange(count) + 0.5) / count
    return from_gumbel(-np.log(-np.log(probability)), 0.0, 1.0, shapes)


def crps(value: ArrayLike, loc: ArrayLike, scale: ArrayLike, shapes: Shapes) -> Array:
    """The CRPS for one set of shapes: in closed form for a GEV, and else from 4,000 quantiles."""
    if shapes.lower == shapes.body == shapes.upper:
        return gev.crps(value, loc, scale, shapes.body)
    standard = (np.asarray(value, float) - np.asarray(loc)) / np.asarray(scale)
    quantiles = even_quantiles(shapes, 4000)
    count = len(quantiles)
    below = np.searchsorted(quantiles, standard)
    sums = np.append(0.0, np.cumsum(quantiles))
    distance = ((2 * below - count) * standard + sums[-1] - 2 * sums[below]) / count
    half_spread = quantiles @ (2 * np.arange(count) + 1 - count) / count**2
    return np.asarray(scale) * (distance - half_spread)
