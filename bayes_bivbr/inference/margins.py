"""The hierarchical GEV margins as a PyMC model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.special import expit, logit

from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.likelihood import Regression, information
from bayes_bivbr.inference.entries import pack
from bayes_bivbr.inference.hierarchy import SHAPE_BOUNDS, Draws, Hierarchy
from bayes_bivbr.inference.ops import GEVLikelihood, HierarchicalGEV
from bayes_bivbr.inference.pilot import pilot, rough_precision
from bayes_bivbr.inference.posterior import Coordinates, transform, unpack
from bayes_bivbr.inference.sampling import Problem

_ANCHORED_FROM = 200  # stations


def _fused_likelihood(point: Any, data: Regression) -> Any:
    return GEVLikelihood().value(point.ravel(), pack(*data))


def readable_model(
    data: Regression,
    prior: Hierarchy,
    likelihood: Callable[[Any, Regression], Any] = _fused_likelihood,
) -> pm.Model:
    """The model in plain PyMC terms, to read and to change. `problem` samples faster."""
    n, start = len(prior.sites), pilot(data, prior)[0]
    with pm.Model() as model:
        trend = pm.Normal("trend", *prior.trend_prior)
        spread = pt.exp(pm.Normal("log_spread", *prior.spread_prior))
        share = pt.sigmoid(pm.Normal("logit_share", *prior.share_prior, shape=2))
        coupling = pm.Normal("coupling", *prior.coupling_prior)
        shape = pm.TruncatedNormal(
            "shape",
            *prior.shape_prior,
            lower=SHAPE_BOUNDS[0],
            upper=SHAPE_BOUNDS[1],
            initval=start[0, -1],
        )
        mean, correlation = prior.sites @ trend, prior.axes * prior.strengths @ prior.axes.T

        def intercept(name: str, k: int, centre: Any, fraction: Any) -> Any:
            covariance = spread[k] ** 2 * (fraction * correlation + (1 - fraction) * np.eye(n))
            return pm.MvNormal(name, centre, covariance, initval=start[:, k])[:, None]

        def slopes(name: str, k: slice) -> list[Any]:
            return (
                [pm.Normal(name, mean[:, k], spread[k], initval=start[:, k])]
                if k.start < k.stop
                else []
            )

        split = prior.split
        loc = intercept("loc", 0, mean[:, 0], share[0])
        log_scale = intercept(
            "log_scale", split, mean[:, split] + coupling * (loc[:, 0] - mean[:, 0]), share[1]
        )
        columns = [
            loc,
            *slopes("loc_slope", slice(1, split)),
            log_scale,
            *slopes("scale_slope", slice(split + 1, start.shape[1] - 1)),
        ]
        point = pt.concatenate([*columns, pt.full((n, 1), shape)], axis=1)
        pm.Potential("likelihood", likelihood(point, data))
    return model


def _coordinates(data: Regression, prior: Hierarchy, point: Array, spread: Array) -> Coordinates:
    """Whiten each station by the curvature at the pilot point."""
    steps = np.column_stack(
        [(rough_precision(data, point) + spread**-2) ** -0.5, np.full(len(point), 0.01)]
    )
    curvature = information(point, data, steps / 2)
    covariance = np.linalg.inv(curvature[:, :-1, :-1] + np.diag(spread**-2))
    sd = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    loading = -(covariance @ curvature[:, :-1, -1:])[..., 0] / sd
    stations = np.dstack(
        [
            point[:, :-1],
            np.maximum(sd**-2 - spread**-2, 0),
            loading,
            np.linalg.cholesky(covariance) / sd[..., None],
        ]
    )
    spectrum = np.column_stack([prior.axes.T, prior.strengths])
    arrays = stations, prior.sites, spectrum, np.append(point[0, -1], prior.shape_prior)
    stations, sites, spectrum, shape = map(np.ascontiguousarray, arrays)
    return Coordinates(stations, sites, spectrum, shape, len(sites) >= _ANCHORED_FROM)


def _sampled_model(arrays: Mapping[str, Array], rest: int) -> pm.Model:
    with pm.Model(check_bounds=False) as model:
        # Plain shared variables, since pm.Data refuses the NaN that mark gaps.
        moments, data = (pytensor.shared(value, name) for name, value in arrays.items())
        hyper = pm.Normal("hyper", moments[0], moments[1], shape=arrays["prior"].shape[1])
        free = pt.concatenate([hyper, pm.Flat("shape_and_stations", shape=rest)])
        pm.Potential("margins", HierarchicalGEV().value(free, data))
    return model


def problem(name: str, data: Regression, prior: Hierarchy) -> tuple[Problem, Coordinates]:
    """The model of one component in the sampler's coordinates, with a start near its mode."""
    point, spread = pilot(data, prior)
    coef, log_spread = point[:, :-1], np.log(spread)
    scalars = np.column_stack([prior.share_prior, prior.share_prior, prior.coupling_prior])
    moments = np.hstack([prior.trend_prior.reshape(2, -1), prior.spread_prior, scalars])
    at = _coordinates(data, prior, point, spread)
    arrays = {"prior": moments, "data": pack(*data, *at)}
    trend = np.zeros(prior.trend_prior.shape[1:])
    trend[0] = coef.mean(axis=0)
    shape = logit((point[0, -1] - SHAPE_BOUNDS[0]) / np.ptp(SHAPE_BOUNDS))
    # With no stray values allowed, a start must stay inside the support, as the pilot is.
    loose = 1.0 if data.stray > 0 else 0.1
    return Problem(
        f"margins of '{name}'",
        ("margins", moments.shape, coef.size),
        lambda: _sampled_model(arrays, 1 + coef.size),
        arrays,
        np.concatenate([trend.ravel(), log_spread, scalars[0], [shape], np.zeros(coef.size)]),
        loose * np.repeat([0.01, 0.3, 0.01, 1.0], [trend.size, len(log_spread) + 3, 1, coef.size]),
    ), at


def to_draws(at: Coordinates, split: int, free: Array) -> Draws:
    """The model's parameters from (draws, size) free vectors."""
    points = np.array([transform(row, at, split)[0] for row in free])
    trend, log_spread, scalars = map(
        np.array, zip(*(unpack(row, at)[:3] for row in free), strict=True)
    )
    return Draws(
        points[..., :-1],
        points[:, 0, -1],
        trend,
        np.exp(log_spread),
        expit(scalars[:, :2]),
        scalars[:, 2],
    )
