"""Quick point estimates of the margins, by empirical Bayes. Everything slower starts from them."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins.curvature import Curvature, curvature, scores
from bayes_bivbr.margins.draws import MarginDraws
from bayes_bivbr.margins.likelihood import Regression
from bayes_bivbr.margins.priors import MarginPriors

_MOST_STEPS = 40
_SETTLED = 1e-3  # gain in the log posterior, for each coefficient
_MOST_MOVE = 0.4  # of a log spread, in one step
_INSIDE = 0.04  # of its range, a shape keeps this share away from its bounds
_LEAST_GEV_SHAPE = -0.45  # where the likelihood of a plain GEV is still regular


@dataclass(frozen=True)
class Pilot:
    """A point near the posterior's mode, in standardised units."""

    coefficients: Array  # (stations, terms)
    shapes: Array  # as `Component.shape_names`
    trend: Array  # (site terms, terms)
    spread: Array  # (terms,)


def pilot_of(draws: MarginDraws) -> Pilot:
    """The mean of some posterior draws."""
    mean = draws.mean()
    return Pilot(mean.coefficients[0], mean.shapes[0], mean.trend[0], mean.spread[0])


def _start(data: Regression, priors: MarginPriors) -> Pilot:
    """Pooled least squares without the wildest values, and each station's own level and width."""
    unit, split = np.exp(data.log_scale_offset), len(data.loc_design)
    design, values = data.loc_design / unit, (data.values - data.loc_offset) / unit
    tame = np.clip(values, *np.quantile(values, [0.002, 0.998]))
    slopes = np.linalg.solve(design @ design.T + np.eye(split), design @ tame)
    residuals = values - slopes @ design
    coefficients = np.zeros((len(data.starts) - 1, split + len(data.scale_design)))
    coefficients[:, :split] = slopes
    typical = np.median(np.abs(residuals)) + 1e-6
    for row, own in zip(coefficients, np.split(residuals, data.starts[1:-1]), strict=True):
        own = own if len(own) else residuals
        level = np.quantile(own, 0.37)
        width = 1.3 * max(np.median(np.abs(own - level)), typical / 3)
        if data.stray == 0:  # every value must have a density from the start
            width = max(width, (level - own.min()) / 3)
        row[0], row[split] = row[0] + level, np.log(width)
    trend = np.zeros(priors.trend.mean.shape)
    trend[0] = coefficients.mean(axis=0)
    spread = np.maximum(coefficients.std(axis=0), np.exp(priors.log_spread.mean + 0.5))
    return Pilot(coefficients, np.zeros(len(priors.shapes.mean)), trend, spread)


def _log_posterior(
    point: Pilot, data: Regression, priors: MarginPriors
) -> tuple[float, Array, Array]:
    """The approximate log posterior, and its gradient for stations and for shared parameters."""
    total, by_station = scores(point.coefficients, point.shapes, data)
    off = (point.coefficients - priors.sites @ point.trend) / point.spread
    by_station[:, : off.shape[1]] -= off / point.spread
    shared_off = np.append(point.trend - priors.trend.mean, point.shapes - priors.shapes.mean)
    shared_off /= priors.shared_sd
    by_shared = -shared_off / priors.shared_sd
    by_shared[: point.trend.size] += (priors.sites.T @ (off / point.spread)).ravel()
    return total - ((off**2).sum() + (shared_off**2).sum()) / 2, by_station, by_shared


def inner_bounds(priors: MarginPriors) -> tuple[Array, Array]:
    """The least and the most that a point estimate of each shape can be."""
    low, high = priors.shape_bounds.T
    low, high = low + _INSIDE * (high - low), high - _INSIDE * (high - low)
    return np.maximum(low, _LEAST_GEV_SHAPE) if len(low) == 1 else low, high


def _climb(
    point: Pilot, bend: Curvature, data: Regression, priors: MarginPriors
) -> tuple[Pilot, float]:
    """One step of Fisher scoring, halved until it gains. Returns the new point and the gain."""
    before, by_station, by_shared = _log_posterior(point, data, priors)
    low, high = inner_bounds(priors)
    station_move, shared_move = bend.moves(by_station[..., None], by_shared[:, None])
    # A shape that would leave its range is pulled back, and all that follows it comes along.
    count = len(point.shapes)
    wanted = point.shapes + shared_move[-count:, 0]
    pull = np.zeros(shared_move.shape)
    pull[-count:, 0] = np.linalg.solve(
        bend.shared_covariance[-count:, -count:], np.clip(wanted, low, high) - wanted
    )
    station_move, shared_move = bend.moves(by_station[..., None], by_shared[:, None] + pull)
    for length in 0.5 ** np.arange(12):
        trial = replace(
            point,
            coefficients=point.coefficients + length * station_move[..., 0],
            trend=point.trend + length * shared_move[:-count].reshape(point.trend.shape),
            shapes=point.shapes + length * shared_move[-count:, 0],
        )
        gain = _log_posterior(trial, data, priors)[0] - before
        if gain > 0:
            return trial, gain
    return point, 0.0


def _spread(point: Pilot, bend: Curvature, priors: MarginPriors) -> Array:
    """A Newton step for how far the stations differ. Each counts as far as its data decide."""
    deviation = point.coefficients - priors.sites @ point.trend
    decided = 1 - bend.covariance.diagonal(axis1=1, axis2=2) / point.spread**2
    squares, counted = (deviation**2).sum(axis=0), decided.sum(axis=0)
    prior, log_spread = priors.log_spread, np.log(point.spread)
    seen = squares / point.spread**2
    slope = seen - counted - (log_spread - prior.mean) / prior.sd**2
    bend_of_spread = 2 * np.maximum(seen, counted) * decided.mean(axis=0) + prior.sd**-2
    return np.exp(log_spread + np.clip(slope / bend_of_spread, -_MOST_MOVE, _MOST_MOVE))


def find_pilot(data: Regression, priors: MarginPriors, rough: bool = False) -> Pilot:
    """Alternate between the coefficients and their spreads. If `rough`, stop sooner."""
    point = _start(data, priors)
    for step in range(_MOST_STEPS):
        bend = curvature(point.coefficients, point.shapes, point.spread, data, priors)
        point, gain = _climb(point, bend, data, priors)
        spread = _spread(point, bend, priors)
        still = np.abs(np.log(spread / point.spread)).max() < _MOST_MOVE / 4
        if gain < _SETTLED * point.coefficients.size and step > 2 and (still or rough):
            break
        point = replace(point, spread=spread)
    return point
