"""How far each block of days moves the margins' estimate: really, and as the likelihood assumes.

Squared and summed over the blocks, the real influence is the estimate's sandwich variance, and the
assumed one is its variance if all cases were independent (Ribatet, Cooley and Davison, 2012). Where
days are few and independent, the real influence is better taken from simulated ones.
"""

from typing import NamedTuple

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins.curvature import Curvature, scores
from bayes_bivbr.margins.law import Law, all_shapes
from bayes_bivbr.margins.likelihood import Regression, loc_and_scale, some_cases, station_of_cases
from bayes_bivbr.margins.pilot import Pilot

_NEWTON_STEPS = 2  # with one, intervals cover up to 4 points less in `benchmarks/intervals.py`
_MOST_PULL = 3.0  # standard errors, of a block on a station; the usual limit for an outlier
_IMAGINED_BLOCKS = 300  # their variance then has an error of 8%, and that of 12 real ones of 43%


class Influence(NamedTuple):
    """Each block's move of the stations' coefficients, and of the shared parameters."""

    stations: Array  # (stations, terms, blocks)
    shared: Array  # (shared, blocks)


def variance(moves: Array) -> Array:
    """The variance that the blocks' moves, along the last axis, stand for."""
    return (moves**2).sum(axis=-1)


def _bounded(gradient: Array, bend: Curvature) -> Array:
    """Limit each station's score. Near the end of a support it has no bound, though the fit has.

    After a few dozen storms or days, one value could otherwise double a standard error.
    """
    terms = bend.covariance.shape[1]
    own = gradient[..., :terms]
    pull = np.sqrt(np.einsum("...sj,sjk,...sk->...s", own, bend.covariance, own))
    return gradient / np.maximum(pull / (_MOST_PULL + np.sqrt(terms) / 2), 1)[..., None]


def real_influence(estimate: Pilot, data: Regression, blocks: Array, bend: Curvature) -> Influence:
    """A jackknife over the blocks. `blocks` gives each case's block.

    A block with a storm pulls the fit towards itself and so hides its own score. Each is therefore
    scored at the fit without it, which Newton steps find. The lower tail has no such events, and
    the steps would double its shape's error, so that shape is scored at the whole fit.
    """
    parts = [some_cases(data, blocks == block) for block in np.unique(blocks)]
    coefficients, shapes, count = estimate.coefficients, estimate.shapes, len(parts)

    def step(earlier: Influence) -> Influence:
        found = []
        for place, block in enumerate(parts):
            own = coefficients - earlier.stations[..., place]
            own_shapes = shapes - earlier.shared[-len(shapes) :, place]
            found.append(_bounded(scores(own, own_shapes, block)[1], bend))
        block_scores = np.stack(found, axis=2)
        return Influence(*bend.moves(block_scores - block_scores.mean(axis=2, keepdims=True), 0.0))

    nothing = Influence(np.zeros((*coefficients.shape, count)), np.zeros((len(shapes), count)))
    influence = at_the_fit = step(nothing)
    for _ in range(_NEWTON_STEPS):
        influence = step(influence)
    if len(shapes) > 1:
        lower_shape = 1 - len(shapes)  # the shared parameters end with the shapes
        influence.shared[lower_shape] = at_the_fit.shared[lower_shape]
    return influence


def simulated_influence(
    estimate: Pilot, data: Regression, rows: Array, fields: Array, bend: Curvature
) -> Influence:
    """The influence of each day in some simulated records, scaled to stand for one record.

    `fields` is (records, days, stations) on the Gumbel scale, and `rows` gives each case's day.
    """
    station, law = station_of_cases(data), Law(data.form, all_shapes(estimate.shapes))
    loc, scale = loc_and_scale(estimate.coefficients, data)
    each_alone = data._replace(starts=np.arange(len(station) + 1))
    found = np.zeros((*fields.shape, bend.information.shape[1]))
    for of_record, gumbel in zip(found, fields, strict=True):
        cases = each_alone._replace(values=law.from_gumbel(gumbel[rows, station], loc, scale))
        of_record[rows, station] = scores(estimate.coefficients[station], estimate.shapes, cases)[1]
    by_day = _bounded(found.reshape(-1, *found.shape[2:]), bend) / np.sqrt(len(fields))
    return Influence(*bend.moves(by_day.transpose(1, 2, 0), 0.0))


def assumed_influence(bend: Curvature) -> Influence:
    """The influence of imagined blocks whose cases are independent."""
    values, axes = np.linalg.eigh(bend.information)
    noise = np.random.default_rng(0).normal(size=(*values.shape, _IMAGINED_BLOCKS))
    imagined = axes @ (np.sqrt(np.maximum(values, 0) / _IMAGINED_BLOCKS)[..., None] * noise)
    return Influence(*bend.moves(imagined, 0.0))
