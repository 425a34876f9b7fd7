import pickle
import subprocess
import sys
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from bayes_bivbr.extremes import wls
from bayes_bivbr.extremes.parameters import FAMILIES
from bayes_bivbr.inference import calibration, margins, posterior
from bayes_bivbr.inference.entries import pack
from bayes_bivbr.inference.hierarchy import SHAPE_LOW, SHAPE_WIDTH, hierarchy
from bayes_bivbr.inference.ops import CompositeWLS
from bayes_bivbr.inference.pilot import pilot
from pytensor.graph import vectorize_graph
from scipy.special import expit

import bayes_bivbr as bb
from bayes_bivbr.data.examples.simulated import VARIOGRAM
from bayes_bivbr.dependence.madogram import day_blocks
from bayes_bivbr.dependence.pairs import choose_station_pairs, estimate_pairs
from bayes_bivbr.dependence.variogram import extremal_coefficient, gamma_matrix, semivariogram
from bayes_bivbr.fitting.training import prepare
from bayes_bivbr.margins.likelihood import log_likelihood

PRIOR = calibration.VariogramPrior(FAMILIES["bivariate"], 80.0, np.zeros(12), np.ones(12))


@pytest.fixture(scope="module")
def pairs():
    xy = np.random.default_rng(0).uniform(0, 400, (40, 2))
    fields = bb.simulate(
        gamma_matrix(VARIOGRAM, np.vstack([xy, xy]), np.repeat([0, 1], 40)), 200, seed=1
    )
    return estimate_pairs(fields.T.reshape(2, 40, 200), xy, day_blocks(200, 40), 10_000)


@pytest.fixture(scope="module")
def optimum(pairs):
    return calibration.wls_optimum(pairs, PRIOR)


@pytest.fixture(scope="module")
def equations(pairs, optimum):
    return calibration.condense(calibration.equations(pairs, PRIOR, optimum))


def test_every_pair_of_series_is_estimated(pairs):
    assert len(np.unique(np.sort(pairs.index), axis=0)) == 40 * 79


def test_a_large_network_keeps_near_pairs_and_a_sample():
    xy = np.random.default_rng(0).uniform(0, 900, (500, 2))
    chosen = choose_station_pairs(xy, 5000)
    assert 3000 < len(chosen) <= 5000
    nearest = np.argsort(np.linalg.norm(xy - xy[0], axis=1))[1]
    assert [0, nearest] in chosen.tolist()


def test_naive_target_is_the_sum_of_squares(pairs):
    def direct(params):
        theta = extremal_coefficient(semivariogram(params, pairs.lags)).ravel()[pairs.cell]
        return -(((pairs.estimate - theta) / pairs.error) ** 2).sum() / 2

    squares = calibration.squares(pairs, 3)
    change = wls.naive_target(VARIOGRAM, squares)[0] - wls.naive_target(VARIOGRAM * 1.1, squares)[0]
    assert change == pytest.approx(direct(VARIOGRAM) - direct(VARIOGRAM * 1.1), rel=1e-3)


def test_the_polar_grid_does_not_change_the_target(pairs, optimum, equations):
    full = calibration.equations(pairs, PRIOR, optimum)
    assert len(equations.lags) < len(full.lags) / 2
    for params in (VARIOGRAM, PRIOR.internal(optimum)):
        assert wls.calibrated_target(params, equations)[0] == pytest.approx(
            wls.calibrated_target(params, full)[0], abs=0.02
        )


@pytest.mark.parametrize("kind", ["internal", "free", "naive"])
def test_gradient_matches_finite_differences(pairs, equations, optimum, kind):
    target = calibration.squares(pairs, 3) if kind == "naive" else equations
    at = optimum + 0.1 if kind == "free" else VARIOGRAM
    x = pt.dvector()
    value = CompositeWLS()(x, pack(80.0 * (kind == "free"), *target))[0]
    function = pytensor.function([x], [value, pt.grad(3 * value, x) / 3], mode="FAST_COMPILE")
    numeric = [
        (function(at + h)[0] - function(at - h)[0]) / (2 * h.sum()) for h in 1e-6 * np.diag(at)
    ]
    assert function(at)[1] == pytest.approx(numeric, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "FAST_RUN", "NUMBA"])
def test_back_ends_agree_when_vectorised_over_draws(equations, mode):
    x, many, draws = pt.dvector(), pt.dmatrix(), VARIOGRAM * np.array([[1.0], [0.9], [1.05]])
    value = CompositeWLS()(x, pack(0.0, *equations))[0]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode")
        values, gradients = pytensor.function(
            [many], vectorize_graph([value, pt.grad(value, x)], {x: many}), mode=mode
        )(draws)
    expected = [wls.calibrated_target(row, equations) for row in draws]
    assert values == pytest.approx([pair[0] for pair in expected])
    assert gradients == pytest.approx(np.array([pair[1] for pair in expected]))


SPAWNING = """
import pickle, sys, warnings
import pymc as pm

if __name__ == "__main__":
    warnings.filterwarnings("error", ".*object mode")
    op, packed, start = pickle.loads(open(sys.argv[1], "rb").read())
    with pm.Model():
        free = pm.Normal("free", shape=12, initval=start)
        pm.Potential("wls", op.value(free, packed))
        pm.Deterministic("target", op.value(free, packed) + 0)
        trace = pm.sample(5, tune=5, chains=2, cores=2, mp_ctx="spawn", nuts_sampler="pymc",
                          progressbar=False, compute_convergence_checks=False,
                          init="adapt_diag", random_seed=1)
    draws = [trace.posterior[name].values for name in ("free", "target")]
    open(sys.argv[1], "wb").write(pickle.dumps(draws))
"""


def test_pickled_into_a_new_process_with_two_spawned_chains(equations, optimum, tmp_path):
    (tmp_path / "chains.py").write_text(SPAWNING)
    (tmp_path / "op").write_bytes(pickle.dumps((CompositeWLS(), pack(80.0, *equations), optimum)))
    subprocess.run(
        [sys.executable, tmp_path / "chains.py", tmp_path / "op"], check=True, timeout=400
    )
    free, target = pickle.loads((tmp_path / "op").read_bytes())
    assert target.shape == (2, 5)
    assert target[:, -1] == pytest.approx(
        [wls.calibrated_target(PRIOR.internal(f), equations)[0] for f in free[:, -1]]
    )


def test_the_op_in_a_model_of_ones_own(train):
    paper = {
        name: float(value) for name, value in FAMILIES["bivariate"].to_paper(VARIOGRAM).items()
    }
    with pm.Model() as model:
        pm.Potential("wls", bb.wls_term(train, paper | {"correlation": pm.Flat("rho")}))
    logp, slope = model.compile_logp(mode="FAST_COMPILE"), model.compile_dlogp(mode="FAST_COMPILE")
    assert logp({"rho": 0.6}) > logp({"rho": 0.0}) + 10
    assert slope({"rho": 0.0}) > 0
    with pytest.raises(bb.InputError, match="must be exactly"):
        bb.wls_term(train, {"rate": 1})


def test_single_precision_is_close_to_double(train):
    training = prepare(train, bb.Spec())
    data = training.regressions["obs"]
    data.values[0, :4] = -30, 300, np.nan, -3
    point = pilot(data, hierarchy(training.layout, "obs", bb.Spec().priors))[0].astype(np.float32)
    for shape in (-0.7, -0.02, 0, 1e-6, 0.1, 0.45):
        point[:, -1] = shape
        single, double = (log_likelihood(point.astype(t), data) for t in (np.float32, float))
        assert 0 < np.abs(single[0] - double[0]).max() < 2e-3
        assert single[1] == pytest.approx(double[1], rel=5e-3, abs=0.02)


@pytest.mark.parametrize("anchored_from", [1, 200])
def test_the_sampled_margins_are_the_readable_model(train, anchored_from, monkeypatch):
    monkeypatch.setattr(margins, "_ANCHORED_FROM", anchored_from)
    spec = bb.load_spec({"margins": {"stray_probability": 1e-9}})  # for double precision
    training = prepare(train.assign_coords(elevation=train["x"] ** 2), spec)
    data, prior = training.regressions["obs"], hierarchy(training.layout, "obs", spec.priors)
    problem, at = margins.problem("obs", data, prior)
    sampled = problem.build().compile_logp(mode="FAST_COMPILE")
    readable = margins.readable_model(data, prior).compile_logp(mode="FAST_COMPILE")
    hyper, split, differences = problem.data["prior"].shape[1], prior.split, []
    for free in problem.start + problem.jitter * np.random.default_rng(0).normal(
        size=(3, len(problem.start))
    ):
        (trend, log_spread, scalars, _), (point, *_, width) = (
            posterior.unpack(free, at),
            posterior.transform(free, at, split),
        )
        assert point[0, -1] == pytest.approx(SHAPE_LOW + SHAPE_WIDTH * expit(scalars[3]))
        values = {
            "trend": trend,
            "log_spread": log_spread,
            "logit_share": scalars[:2],
            "coupling": scalars[2],
            "shape_interval__": scalars[3],
        }
        values |= {
            "loc": point[:, 0],
            "loc_slope": point[:, 1:split],
            "log_scale": point[:, split],
            "scale_slope": point[:, split + 1 : -1],
        }
        differences.append(
            sampled({"hyper": free[:hyper], "shape_and_stations": free[hyper:]})
            - readable(values)
            - np.log(width).sum()
        )
    assert np.ptp(differences) < 1e-6
    steps = 1e-6 * np.eye(len(free))
    numeric = [
        (
            posterior.log_posterior(free + h, at, data)[0]
            - posterior.log_posterior(free - h, at, data)[0]
        )
        / 2e-6
        for h in steps
    ]
    assert posterior.log_posterior(free, at, data)[1] == pytest.approx(numeric, rel=1e-4, abs=1e-4)


def test_users_get_the_pymc_models(train):
    models = bb.pymc_models(
        train,
        {"margins": {"normalisation": "paper"}, "priors": {"coupling": {"mean": 7, "sd": 0.01}}},
    )
    assert list(models) == ["obs", "forecast", "dependence"]
    assert pm.draw(models["obs"]["coupling"], random_seed=1, mode="FAST_COMPILE") == pytest.approx(
        7, abs=0.1
    )
