"""The fused Ops against plain ways to compute the same, on DWD north. Run it on an idle machine.

python benchmarks/inference.py
"""

import warnings

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
from bayes_bivbr.inference import bayesian, calibration, compat, margins, sampling, stages
from bayes_bivbr.inference.entries import pack
from bayes_bivbr.inference.hierarchy import hierarchy
from bayes_bivbr.inference.ops import CompositeWLS
from common import dwd, target, timed
from scipy import special

import bayes_bivbr as bb
from bayes_bivbr.dependence.pairs import Pairs
from bayes_bivbr.fitting.training import Training, prepare
from bayes_bivbr.margins.likelihood import STRAY_WIDTH, Regression
from bayes_bivbr.spec import SamplerSpec

SAMPLER = SamplerSpec(chains=2, draws=150, tune=150)


def plain_likelihood(point: pt.TensorVariable, data: Regression) -> pt.TensorVariable:
    split, shape = data.loc_design.shape[1] + 1, point[0, -1]
    loc = point[:, :1] + (point[:, 1:split, None] * data.loc_design).sum(axis=1)
    log_scale = point[:, split, None] + (point[:, split + 1 : -1, None] * data.scale_design).sum(
        axis=1
    )
    z = (data.values - loc) * pt.exp(-log_scale)
    gumbel = pt.maximum(pt.log1p(pt.maximum(shape * z, -1 + 1e-9)) / shape, -6.4)
    density = pt.exp(-(1 + shape) * gumbel - pt.exp(-gumbel))
    return (
        pt.log(
            (1 - data.stray) * density + data.stray * STRAY_WIDTH / np.pi / (STRAY_WIDTH**2 + z**2)
        )
        - log_scale
    ).sum()


def median_ess(draws: np.ndarray) -> float:
    return float(
        np.median([compat.arviz().ess(draws[..., station]) for station in range(draws.shape[2])])
    )


def the_margins(training: Training, spec: bb.Spec) -> None:
    data, prior = training.regressions["obs"], hierarchy(training.layout, "obs", spec.priors)
    problem, coordinates = margins.problem("obs", data, prior)
    sampling.sample(problem, SamplerSpec(chains=1, draws=10, tune=50), 0, False)
    seconds, (free, _) = timed(lambda: sampling.sample(problem, SAMPLER, 1, False))
    ours = (
        median_ess(
            np.array([margins.to_draws(coordinates, prior.split, c).coef[..., 0] for c in free])
        )
        / seconds
    )
    model: pm.Model = margins.readable_model(data, prior, plain_likelihood)
    compiled = nutpie.compile_pymc_model(model, jitter_rvs=set())
    seconds, trace = timed(
        lambda: nutpie.sample(
            compiled, seed=1, progress_bar=False, **SAMPLER.model_dump(exclude_none=True)
        )
    )
    plain = median_ess(trace.posterior["loc"].values) / seconds
    print(f"effective draws a second of a station's location: {ours:.1f}, plain graph {plain:.2f}")
    target("margins, times the plain graph", ours / plain, low=3)


def scipy_theta(params: np.ndarray, pairs: Pairs) -> np.ndarray:
    sigma, kappa, beta, c, s1, nu1, s2, nu2, a, rho, u, v = params
    length, (x, y) = np.hypot(u, v), pairs.lags.T
    h = np.sqrt(
        np.cosh(length) * (x * x + y * y)
        - np.sinh(length) / length * (u * (x * x - y * y) + 2 * v * x * y)
    )
    m1, m2, m12 = (
        np.append(
            2 ** (1 - nu) / special.gamma(nu) * (a * h[:-1]) ** nu * special.kv(nu, a * h[:-1]), 1
        )
        for nu in (nu1, nu2, (nu1 + nu2) / 2)
    )
    own = [s1**2 * (1 - m1), s2**2 * (1 - m2), (s1**2 + s2**2 + c**2) / 2 - rho * s1 * s2 * m12]
    return (
        2
        * special.ndtr(
            np.sqrt(
                (sigma**2 * (kappa * h) ** 2 / (1 + (kappa * h) ** 2) ** beta + np.array(own)) / 2
            )
        ).ravel()
    )


def the_op(training: Training, spec: bb.Spec) -> None:
    pairs, prior = (
        bayesian.pilot_pairs(training, spec),
        stages.variogram_prior(training.layout, spec),
    )
    optimum = calibration.wls_optimum(pairs, prior)
    full, params = calibration.equations(pairs, prior, optimum), prior.internal(optimum + 0.02)

    def direct(at: np.ndarray) -> float:
        g = full.offset - full.weights @ scipy_theta(at, pairs)
        return -full.blocks / 2 * np.log1p(g @ g / (full.blocks - 1))

    x = pt.dvector()
    value = CompositeWLS()(x, pack(0.0, *calibration.condense(full)))[0]
    op = pytensor.function([x], [value, pt.grad(value, x)], mode="NUMBA")
    print(f"log target: {op(params)[0]:.4f}, SciPy {direct(params):.4f}")
    ours = timed(lambda: op(params), 1001)[0]
    theirs = timed(lambda: [direct(params + h) for h in 1e-7 * np.eye(13, 12)], 11)[0]
    print(
        f"value and gradient: {1e6 * ours:.0f} us, SciPy with forward differences "
        f"{1e3 * theirs:.1f} ms"
    )
    target("the Op, times SciPy", theirs / ours, low=20)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    default = bb.Spec()
    north = dwd()[0]
    the_op(prepare(north, default), default)
    # On all of it, the plain graph would take many minutes.
    the_margins(prepare(north.isel(time=slice(360), station=slice(20)), default), default)
