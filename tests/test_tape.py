"""The tape records the usual distributions, and gives PyMC's own density and gradient."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import bayes_bivbr as bb
from bayes_bivbr._kernels.recording import record
from bayes_bivbr.fitting.own_models import _stage
from bayes_bivbr.fitting.sampling import log_density

pytestmark = pytest.mark.filterwarnings("error:A tape has no")
Y, COUNTS = np.array([0.3, 0.5, 0.9]), np.array([0, 1, 1])


def on_the_line(a, b, m):
    pm.Normal("normal", m, a, observed=Y)
    pm.StudentT("t", nu=a, mu=m, sigma=b, observed=Y)
    pm.Cauchy("cauchy", m, a, observed=Y)
    pm.Laplace("laplace", m, a)
    pm.Logistic("logistic", m, a)
    pm.Gumbel("gumbel", m, a)
    pm.SkewNormal("skew", mu=m, sigma=a, alpha=b)


def positive(a, b, m):
    pm.HalfCauchy("half_cauchy", a)
    pm.HalfStudentT("half_t", nu=3, sigma=a)
    pm.Exponential("exponential", a)
    pm.Gamma("gamma", a, b, observed=Y)
    pm.InverseGamma("inverse_gamma", a, b)
    pm.LogNormal("log_normal", m, a)
    pm.Weibull("weibull", a, b)


def bounded(a, b, m):
    pm.Beta("beta", a, b)
    pm.Uniform("uniform", -1, a)
    pm.TruncatedNormal("both_ends", m, a, lower=0, upper=2)
    pm.TruncatedNormal("one_end", m, a, lower=0)
    pm.Censored("censored", pm.Normal.dist(m, a), lower=0.3, upper=None, observed=Y)


def counts(a, b, m):
    pm.Poisson("poisson", a, observed=COUNTS)
    pm.Bernoulli("bernoulli", logit_p=m, observed=COUNTS)
    pm.Binomial("binomial", 3, pm.math.sigmoid(m), observed=COUNTS)
    pm.NegativeBinomial("negative_binomial", mu=a, alpha=b, observed=COUNTS)


def vectors(a, b, m):
    weights, means = pm.Dirichlet("weights", np.ones(2)), pm.ZeroSumNormal("means", a, shape=2)
    pm.Categorical("category", weights, observed=COUNTS)
    pm.NormalMixture("mixture", weights, means, sigma=b, observed=Y)
    pm.MvNormal("joint", means, cov=np.array([[1, 0.5], [0.5, 1]]))
    pm.Normal("by_group", means[COUNTS] + pm.math.tanh(m), b, observed=Y)


@pytest.mark.parametrize("build", [on_the_line, positive, bounded, counts, vectors])
def test_the_density_and_the_gradient_are_pymcs(build):
    with pm.Model() as model:
        build(pm.HalfNormal("a"), pm.HalfNormal("b"), pm.Normal("m"))
    stage, rng = _stage(model), np.random.default_rng(0)
    point = {
        model.rvs_to_values[rv].name: np.asarray(rng.normal(*stage.start[rv.name]))
        for rv in model.free_RVs
    }
    flat = np.concatenate([values.ravel() for values in point.values()])
    value, gradient = log_density(stage).function()(flat)
    assert value == pytest.approx(model.compile_logp(mode="FAST_COMPILE")(point))
    assert gradient == pytest.approx(model.compile_dlogp(mode="FAST_COMPILE")(point))


def test_a_parameter_out_of_its_bounds_has_no_density():
    with pm.Model() as model:
        pm.Exponential("y", pm.Normal("rates", shape=3), observed=Y)
    density = log_density(_stage(model)).function()
    assert np.isfinite(density(np.ones(3))[0])
    assert density(np.array([1.0, 1.0, -1.0]))[0] == -np.inf


def test_erfcx_far_into_its_tail():
    x, points = pt.dvector(), np.array([-3, 0, 5, 24.9, 25.1, 1e3])
    (found,) = record({x: points.shape}, [pt.erfcx(x)]).function()(points)
    assert found == pytest.approx(special.erfcx(points), rel=1e-11)


def test_a_normal_with_a_half_normal_scale_is_sampled_right():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.HalfNormal("scale"), observed=Y)
    draws = bb.sample(model, 2000, chains=2, seed=1, progress=False).posterior["scale"]
    grid = np.linspace(0.01, 6, 2000)
    weights = stats.norm.pdf(grid) * stats.norm.pdf(Y[:, None], 0, grid).prod(axis=0)
    assert draws.mean() == pytest.approx(np.average(grid, weights=weights), abs=0.045)  # 4 se
