"""The hierarchical GEV margins as a PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import optimize
from scipy.special import expit, logit

from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.likelihood import Regression, log_likelihood
from bayes_bivbr.inference.hierarchy import SHAPE_BOUNDS, Draws, Hierarchy
from bayes_bivbr.inference.ops import GEVLikelihood
from bayes_bivbr.inference.sampling import Problem
from bayes_bivbr.inference.training import fitted_gev

_LOW, _WIDTH = SHAPE_BOUNDS[0], SHAPE_BOUNDS[1] - SHAPE_BOUNDS[0]


def _precision(data: Regression, point: Array) -> Array:
    """About how precisely a station's own days give each of its coefficients."""
    present = np.isfinite(data.values)
    weight = 1.1 * present / fitted_gev(data, point)[1] ** 2
    parts = [weight.sum(axis=1), np.einsum("nt,nkt->nk", weight, data.loc_design**2)]
    parts += [
        1.8 * present.sum(axis=1),
        np.einsum("nt,nkt->nk", 1.8 * present, data.scale_design**2),
    ]
    return np.column_stack(parts)


def pilot(data: Regression, prior: Hierarchy) -> Array:
    """A penalised maximum likelihood point (n, m + 1), found from Gumbel margins."""
    n, size = len(data.values), prior.spread_prior.shape[1]
    start = np.zeros((n, size + 1))
    start[:, 0] = np.nanmedian(data.values, axis=1)
    wide = np.exp(prior.spread_prior[0] + 1.5)
    step = np.append((_precision(data, start) + wide**-2).ravel(), 2.0 * data.values.size) ** -0.5
    robust = data._replace(stray=max(data.stray, 1e-12))

    def point(x: Array) -> Array:
        x = x * step
        return start + np.column_stack([x[:-1].reshape(n, size), np.full(n, x[-1])])

    def objective(x: Array) -> tuple[float, Array]:
        at = point(x)
        total, gradient = log_likelihood(at, robust)
        off = (at[:, :-1] - at[:, :-1].mean(axis=0)) / wide
        by_coef = off / wide - gradient[:, :-1]
        return (off**2).sum() / 2 - total.sum(), np.append(by_coef, -gradient[:, -1].sum()) * step

    bounds = [(None, None)] * (n * size) + [(-0.45 / step[-1], 0.4 / step[-1])]
    found = optimize.minimize(
        objective,
        np.zeros(len(step)),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxiter": 400},
    )
    return point(found.x)


def _coefficients(
    xp: Any, data: Mapping[str, Any], z: Any, mean: Any, spread: Any
) -> tuple[Any, Any]:
    """Coefficients from z, and their derivative in z.

    z is a coefficient's distance from its approximate conditional posterior mean, in standard
    deviations. That is a centred model where days are many and a non-centred one where they are
    few, so neither has a funnel. The approximation affects only the speed.
    """
    variance = 1 / (data["precision"] + spread**-2)
    centre = variance * (data["precision"] * data["pilot"] + mean * spread**-2)
    return centre + xp.sqrt(variance) * z, xp.sqrt(variance)


def _build(arrays: Mapping[str, Array], split: int) -> pm.Model:
    n, size = arrays["pilot"].shape
    with pm.Model(check_bounds=False) as model:
        fixed = ("values", "loc_design", "scale_design")  # their number of days may change
        data = {k: pm.Data(k, v) for k, v in arrays.items()}
        data |= {
            k: pt.specify_shape(data[k], v.shape)
            for k, v in arrays.items()
            if k not in fixed and v.ndim
        }

        def normal(name: str, prior: str, shape: tuple[int, ...]) -> Any:
            return pm.Normal(name, data[prior][0], data[prior][1], shape=shape)

        trend = normal("trend", "trend_prior", arrays["trend_prior"].shape[1:])
        log_spread = normal("log_spread", "spread_prior", (size,))
        share = pt.sigmoid(normal("logit_share", "share_prior", (2,)))
        coupling = normal("coupling", "coupling_prior", ())
        fraction = pt.sigmoid(pm.Flat("logit_shape"))
        z = pm.Flat("z", shape=(n, size))

        shape = pm.Deterministic("shape", _LOW + _WIDTH * fraction)
        shape_prior = -(((shape - data["shape_prior"][0]) / data["shape_prior"][1]) ** 2) / 2
        pm.Potential("shape_log_prior", shape_prior + pt.log(fraction * (1 - fraction)))

        mean, spread = (data["sites"][:, :, None] * trend).sum(axis=1), pt.exp(log_spread)
        coef, slope = _coefficients(pt, data, z, mean, spread)
        pm.Deterministic("coef", coef)
        deviation = coef - mean
        loc = deviation[:, 0]
        intercepts = pt.stack(
            [loc / spread[0], (deviation[:, split] - coupling * loc) / spread[split]]
        )
        variance = share[:, None] * (data["strengths"] - 1) + 1
        spatial = (intercepts @ data["axes"]) ** 2 / variance + pt.log(variance)
        is_slope = np.isin(np.arange(size), [0, split], invert=True).astype(float)
        squares = spatial.sum() + (is_slope * (deviation / spread) ** 2).sum()
        pm.Potential("coef_log_prior", pt.log(slope).sum() - squares / 2 - n * log_spread.sum())

        point = pt.concatenate([coef, pt.full((n, 1), shape)], axis=1)
        pm.Potential(
            "likelihood", GEVLikelihood()(point, *(data[k] for k in Regression._fields))[0]
        )
    return model


def problem(name: str, data: Regression, prior: Hierarchy) -> Problem:
    """The model of one component, with a start near its mode."""
    point = pilot(data, prior)
    coef = point[:, :-1]
    arrays = data._asdict() | vars(prior) | {"pilot": coef, "precision": _precision(data, point)}
    arrays = {key: np.asarray(value, float) for key, value in arrays.items() if key != "split"}
    trend = np.zeros(prior.trend_prior.shape[1:])
    trend[0] = coef.mean(axis=0)
    log_spread = (np.log(coef.std(axis=0) + 1e-3) + prior.spread_prior[0]) / 2
    hyper = [trend.ravel(), log_spread, [0.0, 0.0, 0.0, logit((point[0, -1] - _LOW) / _WIDTH)]]
    # With no stray values allowed, a start must stay inside the support, as the pilot is.
    loose = 1.0 if data.stray > 0 else 0.1
    jitter = [
        np.full(trend.size, 0.01),
        np.full(len(log_spread) + 3, 0.3),
        [0.01],
        np.ones(coef.size),
    ]
    return Problem(
        f"margins of '{name}'",
        ("margins", prior.split, trend.shape, coef.shape),
        lambda: _build(arrays, prior.split),
        arrays,
        np.concatenate([*hyper, np.zeros(coef.size)]),
        loose * np.concatenate(jitter),
    )


def to_draws(model: Problem, posterior: xr.Dataset) -> Draws:
    """The model's parameters from the sampler's, with chains laid end to end."""
    free = {str(k): v.values.reshape(-1, *v.shape[2:]) for k, v in posterior.items()}
    spread, coef = np.exp(free["log_spread"]), np.empty_like(free["z"])
    for draw, z in enumerate(free["z"]):
        mean = model.data["sites"] @ free["trend"][draw]
        coef[draw] = _coefficients(np, model.data, z, mean, spread[draw])[0]
    shape = _LOW + _WIDTH * expit(free["logit_shape"])
    return Draws(coef, shape, free["trend"], spread, expit(free["logit_share"]), free["coupling"])
