"""The margins' hierarchical log posterior in the sampler's coordinates, fused with its gradient.

It is the model of `margins.readable_model`, less the hyperpriors, after a change of variables. The
free vector holds the trend, the log spreads, the two logit shares, the coupling, the logit shape,
and then z: each station's whitened distance from its approximate conditional posterior mean. That
is a centred model where days are many and a non-centred one where they are few, so neither has a
funnel. The approximation affects only the speed.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_bivbr.extremes.jit import Array, kernel
from bayes_bivbr.extremes.likelihood import LEAST_SINGLE_STRAY, Regression, log_likelihood
from bayes_bivbr.extremes.sums import dot
from bayes_bivbr.inference.hierarchy import SHAPE_LOW, SHAPE_WIDTH

PILOT, PRECISION, LOADING, MIXING = range(4)


class Coordinates(NamedTuple):
    """The fixed arrays of the change of variables and of the prior."""

    stations: Array  # (n, m, 3 + m): pilot estimate, its precision, shift per unit of shape, mixing
    sites: Array  # (n, r) design of the trend
    spectrum: Array  # (n, n + 1): each eigenvector of the spatial correlation, then its eigenvalue
    shape: Array  # the pilot's shape, and the mean and sd of its prior
    anchored: bool  # whether the stations stay put when the intercepts' level moves


@kernel
def unpack(free: Array, at: Coordinates) -> tuple[Array, Array, Array, Array]:
    """Views of the trend (r, m), the log spreads, the four scalars and z (n, m)."""
    (n, r), m = at.sites.shape, at.stations.shape[1]
    end = r * m + m
    return (
        free[: r * m].reshape(r, m),
        free[r * m : end],
        free[end : end + 4],
        free[end + 4 :].reshape(n, m),
    )


@kernel
def _expit(x: float) -> float:
    return 1 / (1 + math.exp(-x))


@kernel
def _level_shifts(free: Array, at: Coordinates, split: int) -> Array:
    """How far the prior's level of each intercept lies from the pilot's; 0 for the slopes.

    Data fix only the sum of that level and a spatial field's mean, and with many stations the
    chains would creep along that ridge. With few, anchoring would make a funnel, so all are 0.
    """
    trend, _, scalars, _ = unpack(free, at)
    n, shifts = len(at.sites), np.zeros(trend.shape[1])
    if not at.anchored:
        return shifts
    for k in (0, split):
        shifts[k] = trend[0, k]
        for i in range(n):
            shifts[k] -= at.stations[i, k, PILOT] / n
    shifts[split] -= scalars[2] * shifts[0]
    return shifts


@kernel
def transform(free: Array, at: Coordinates, split: int) -> tuple[Array, Array, Array, Array]:
    """The point (n, m + 1), its deviations from the prior mean, and their two ingredients."""
    trend, log_spread, scalars, z = unpack(free, at)
    (n, m), shape, tightness = (
        z.shape,
        SHAPE_LOW + SHAPE_WIDTH * _expit(scalars[3]),
        np.exp(-2 * log_spread),
    )
    point, deviation = np.full((n, m + 1), shape), np.empty((n, m))
    pulled, width, trends = np.empty((n, m)), np.empty((n, m)), trend.T.copy()
    shifts = _level_shifts(free, at, split)
    for i in range(n):
        for k in range(m):
            row, mean = at.stations[i, k], dot(at.sites[i], trends[k], len(trend))
            mean += scalars[2] * deviation[i, 0] if k == split else 0.0
            move = row[LOADING] * (shape - at.shape[0]) + dot(row[MIXING:], z[i], k + 1)
            width[i, k] = 1 / math.sqrt(row[PRECISION] + tightness[k])
            pulled[i, k] = width[i, k] ** 2 * row[PRECISION] * (row[PILOT] - mean + shifts[k])
            deviation[i, k] = pulled[i, k] + width[i, k] * move - shifts[k]
            point[i, k] = mean + deviation[i, k]
    return point, deviation, pulled, width


@kernel
def _spatial_priors(
    values: Array, log_spread: Array, logit_share: Array, spectrum: Array
) -> tuple[float, Array, Array, Array]:
    """The log density of two spatial fields (2, n), and its gradient in the first three arguments.

    The fields share one pass over the spectrum, which on a large network exceeds the cache.
    """
    n, total = values.shape[1], 0.0
    by_values, by_spread, by_share = np.zeros(values.shape), np.zeros(2), np.zeros(2)
    shares = _expit(logit_share[0]), _expit(logit_share[1])
    tightness = math.exp(-2 * log_spread[0]), math.exp(-2 * log_spread[1])
    for axis in range(n):
        vector, excess = spectrum[axis], spectrum[axis, n] - 1
        for field in range(2):
            share, out = shares[field], by_values[field]
            variance, along = 1 + share * excess, dot(vector, values[field], n)
            pull = along * tightness[field] / variance
            total -= (along * pull + math.log(variance)) / 2 + log_spread[field]
            by_spread[field] += along * pull - 1
            by_share[field] += (along * pull - 1) * excess / (2 * variance) * share * (1 - share)
            for i in range(n):
                out[i] -= pull * vector[i]
    return total, by_values, by_spread, by_share


@kernel
def _station_prior(
    free: Array, at: Coordinates, deviation: Array, split: int, gradient: Array
) -> tuple[float, Array]:
    """The deviations' log density and its gradient in them; the rest goes into `gradient`."""
    _, log_spread, scalars, _ = unpack(free, at)
    _, by_spread, by_scalars, _ = unpack(gradient, at)
    n, m = deviation.shape
    fields, spreads, by_deviation = np.empty((2, n)), np.empty(2), np.empty((n, m))
    spreads[0], spreads[1] = log_spread[0], log_spread[split]
    for i in range(n):
        fields[0, i], fields[1, i] = deviation[i, 0], deviation[i, split]
    total, by_fields, by_spreads, by_shares = _spatial_priors(fields, spreads, scalars, at.spectrum)
    for k in range(m):
        if k == 0 or k == split:
            field = int(k > 0)
            by_spread[k], by_scalars[field] = by_spreads[field], by_shares[field]
            for i in range(n):
                by_deviation[i, k] = by_fields[field, i]
            continue
        tightness, square = math.exp(-2 * log_spread[k]), 0.0
        for i in range(n):
            by_deviation[i, k] = -tightness * deviation[i, k]
            square += tightness * deviation[i, k] ** 2
        total -= square / 2 + n * log_spread[k]
        by_spread[k] = square - n
    return total, by_deviation


@kernel
def log_posterior(free: Array, at: Coordinates, data: Regression) -> tuple[float, Array]:
    """Likelihood, the priors of stations and shape, and the Jacobian; and their gradient."""
    split, (_, log_spread, scalars, _) = data.loc_design.shape[1] + 1, unpack(free, at)
    point, deviation, pulled, width = transform(free, at, split)
    gradient, (n, m), shape = np.zeros(free.size), width.shape, point[0, -1]
    if data.stray >= LEAST_SINGLE_STRAY:  # its error of about 0.001 is nothing to a sampler
        likelihood, by_point = log_likelihood(point.astype(np.float32), data)
    else:
        likelihood, by_point = log_likelihood(point, data)
    total, by_deviation = _station_prior(free, at, deviation, split, gradient)
    by_trend, by_spread, by_scalars, by_z = unpack(gradient, at)
    tightness, off = np.exp(-2 * log_spread), (shape - at.shape[1]) / at.shape[2]
    by_shape = -off / at.shape[2]
    shifts, by_shifts = _level_shifts(free, at, split), np.zeros(m)
    for i in range(n):
        total += likelihood[i]
        by_shape += by_point[i, m]
        for k in range(m - 1, -1, -1):  # backwards, since the log scale's mean uses the location
            row, by_coef = at.stations[i, k], by_point[i, k] + by_deviation[i, k]
            prior_share, by_move = tightness[k] * width[i, k] ** 2, by_coef * width[i, k]
            total += math.log(width[i, k])
            by_spread[k] += prior_share * (
                by_coef * (pulled[i, k] + deviation[i, k] + shifts[k]) + 1
            )
            by_shifts[k] -= by_coef * prior_share
            by_shape += by_move * row[LOADING]
            by_mean = by_coef * prior_share - by_deviation[i, k]
            if k == split:
                by_deviation[i, 0] += by_mean * scalars[2]
                by_scalars[2] += by_mean * deviation[i, 0]
            for r in range(len(by_trend)):
                by_trend[r, k] += by_mean * at.sites[i, r]
            for j in range(k + 1):
                by_z[i, j] += by_move * row[MIXING + j]
    if at.anchored:
        by_trend[0, 0] += by_shifts[0] - scalars[2] * by_shifts[split]
        by_trend[0, split] += by_shifts[split]
        by_scalars[2] -= shifts[0] * by_shifts[split]
    fraction = (shape - SHAPE_LOW) / SHAPE_WIDTH
    by_scalars[3] = by_shape * SHAPE_WIDTH * fraction * (1 - fraction) + 1 - 2 * fraction
    return total - off**2 / 2 + math.log(fraction * (1 - fraction)), gradient
