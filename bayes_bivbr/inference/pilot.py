"""Quick point estimates of the margins, from which everything slower starts."""

import numpy as np
from scipy import optimize

from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.likelihood import Regression, log_likelihood
from bayes_bivbr.inference.hierarchy import Hierarchy
from bayes_bivbr.inference.training import fitted_gev


def rough_precision(data: Regression, point: Array) -> Array:
    """About how precisely a station's own days give each of its coefficients."""
    present = np.isfinite(data.values)
    weight = 1.1 * present / fitted_gev(data, point)[1] ** 2
    parts = [weight.sum(axis=1), np.einsum("nt,nkt->nk", weight, data.loc_design**2)]
    parts += [
        1.8 * present.sum(axis=1),
        np.einsum("nt,nkt->nk", 1.8 * present, data.scale_design**2),
    ]
    return np.column_stack(parts)


def _rough_spread(data: Regression, prior: Hierarchy, point: Array) -> Array:
    """How far the stations' coefficients truly differ: their spread less its sampling noise."""
    noise = np.median(1 / (rough_precision(data, point) + 1), axis=0)
    return np.sqrt(
        np.maximum(point[:, :-1].var(axis=0) - noise, np.exp(2 * prior.spread_prior[0] - 1))
    )


def pilot(data: Regression, prior: Hierarchy) -> tuple[Array, Array]:
    """An empirical Bayes point (n, m + 1), and the spreads between stations that it pools with."""
    start = np.zeros((len(data.values), prior.spread_prior.shape[1] + 1))
    start[:, 0] = np.ma.median(np.ma.masked_invalid(data.values), axis=1).filled(0)
    loose = _penalised(data, start, np.exp(prior.spread_prior[0] + 1.5))
    spread = _rough_spread(data, prior, loose)
    return _penalised(data, loose, spread), spread


def _penalised(data: Regression, start: Array, spread: Array) -> Array:
    n, size = len(start), len(spread)
    step = (
        np.append((rough_precision(data, start) + spread**-2).ravel(), 2.0 * data.values.size)
        ** -0.5
    )
    robust = data._replace(stray=max(data.stray, 1e-12))

    def point(x: Array) -> Array:
        x = x * step
        return start + np.column_stack([x[:-1].reshape(n, size), np.full(n, x[-1])])

    def objective(x: Array) -> tuple[float, Array]:
        at = point(x)
        total, gradient = log_likelihood(at, robust)
        off = (at[:, :-1] - at[:, :-1].mean(axis=0)) / spread
        by_coef = off / spread - gradient[:, :-1]
        return (off**2).sum() / 2 - total.sum(), np.append(by_coef, -gradient[:, -1].sum()) * step

    bounds = [(None, None)] * (n * size) + [
        tuple((np.array([-0.45, 0.4]) - start[0, -1]) / step[-1])
    ]
    found = optimize.minimize(
        objective,
        np.zeros(len(step)),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxiter": 400},
    )
    return point(found.x)
