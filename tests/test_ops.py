import pickle
import subprocess
import sys
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import vectorize_graph

import bayes_bivbr as bb
from bayes_bivbr.data.examples.simulated import VARIOGRAM
from bayes_bivbr.dependence import target as targets
from bayes_bivbr.dependence import wls
from bayes_bivbr.dependence.madogram import day_blocks
from bayes_bivbr.dependence.model import CompositeWLS, _within_reach, dependence_model, wls_target
from bayes_bivbr.dependence.pairs import choose_station_pairs, estimate_pairs
from bayes_bivbr.dependence.prior import variogram_prior
from bayes_bivbr.dependence.variogram import Variogram, extremal_coefficient, paper_names
from bayes_bivbr.dependence.wls import packed_without_estimates

PRIOR = variogram_prior("bivariate", bb.Spec().priors, 120.0)
POINT = targets.point_of(VARIOGRAM)


def op_value(point, target):
    return CompositeWLS().value(point, target.observed, packed_without_estimates(target))


@pytest.fixture(scope="module")
def pairs():
    xy = np.random.default_rng(0).uniform(0, 400, (40, 2))
    fields = bb.simulate(VARIOGRAM.matrix(np.vstack([xy, xy]), np.repeat([0, 1], 40)), 200, seed=1)
    return estimate_pairs(fields.T.reshape(2, 40, 200), xy, day_blocks(200, 40), 10_000)


@pytest.fixture(scope="module")
def optimum(pairs):
    return targets.wls_optimum(pairs, PRIOR)


@pytest.fixture(scope="module")
def equations(pairs, optimum):
    return targets.condense(targets.equations(pairs, PRIOR, optimum))


def test_every_pair_of_series_is_estimated(pairs):
    assert len(pairs.estimate) == 40 * 79
    assert len(np.unique(np.sort(pairs.stations), axis=0)) == 40 * 41 // 2


def test_a_large_network_keeps_near_pairs_and_a_sample():
    xy = np.random.default_rng(0).uniform(0, 900, (500, 2))
    chosen = choose_station_pairs(xy, 5000)
    assert 3000 < len(chosen) <= 5000
    nearest = np.argsort(np.linalg.norm(xy - xy[0], axis=1))[1]
    assert [0, nearest] in chosen.tolist()


def test_naive_target_is_the_sum_of_squares(pairs):
    def direct(variogram):
        theta = extremal_coefficient(variogram.gamma(pairs.lags)).ravel()[pairs.cell]
        return -(((pairs.estimate - theta) / pairs.error) ** 2).sum() / 2

    other, squares = PRIOR.variogram(PRIOR.mean), targets.naive(pairs, PRIOR)
    change = wls.log_target(POINT, squares)[0] - wls.log_target(targets.point_of(other), squares)[0]
    assert change == pytest.approx(direct(VARIOGRAM) - direct(other), rel=1e-3)


def test_the_polar_grid_does_not_change_the_target(pairs, optimum, equations):
    full = targets.equations(pairs, PRIOR, optimum)
    assert len(equations.lags) < len(full.lags) / 2
    for point in (POINT, targets.point_of(PRIOR.variogram(optimum))):
        assert wls.log_target(point, equations)[0] == pytest.approx(
            wls.log_target(point, full)[0], abs=0.02
        )


@pytest.mark.parametrize("ratio", [1, 15])
def test_the_nodes_that_the_model_leaves_out_do_not_matter(equations, ratio):
    parameters = VARIOGRAM.parameters | {"anisotropy_cos": np.log(ratio), "anisotropy_sin": 0.0}
    tensors = {name: pt.constant(value, dtype="float64") for name, value in parameters.items()}

    def value(used):
        target = wls_target(
            "bivariate", tensors, equations.observed, packed_without_estimates(equations), used
        )
        return target.eval(mode="FAST_COMPILE")

    used, whole = _within_reach(equations.lags), value(slice(1, None))
    assert value(used) == pytest.approx(whole)
    assert value(slice(used.start, used.stop - 20)) != pytest.approx(whole)


@pytest.mark.parametrize("kind", ["calibrated", "naive"])
def test_gradient_matches_finite_differences(pairs, equations, kind):
    x = pt.dvector()
    value = op_value(x, targets.naive(pairs, PRIOR) if kind == "naive" else equations)
    function = pytensor.function([x], [value, pt.grad(3 * value, x) / 3], mode="FAST_COMPILE")
    steps = 1e-6 * POINT * np.random.default_rng(0).normal(size=(20, len(POINT)))
    numeric = [(function(POINT + h)[0] - function(POINT - h)[0]) / 2 for h in steps]
    assert steps @ function(POINT)[1] == pytest.approx(numeric, rel=1e-4, abs=1e-9)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "FAST_RUN", "NUMBA"])
def test_back_ends_agree_when_vectorised_over_draws(equations, mode):
    x, many, draws = pt.dvector(), pt.dmatrix(), POINT * np.array([[1.0], [0.9], [1.05]])
    value = op_value(x, equations)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode")
        graph = vectorize_graph([value, pt.grad(value, x)], {x: many})
        values, gradients = pytensor.function([many], graph, mode=mode)(draws)
    expected = [wls.log_target(row, equations) for row in draws]
    assert values == pytest.approx([pair[0] for pair in expected])
    assert gradients == pytest.approx(np.array([pair[1] for pair in expected]))


SPAWNING = """
import pickle, sys, warnings
import pymc as pm

if __name__ == "__main__":
    warnings.filterwarnings("error", ".*object mode")
    op, observed, packed, point = pickle.loads(open(sys.argv[1], "rb").read())
    with pm.Model():
        free = pm.Normal("free", 1, 0.01)
        pm.Potential("wls", op.value(free * point, observed, packed))
        pm.Deterministic("target", op.value(free * point, observed, packed) + 0)
        trace = pm.sample(5, tune=5, chains=2, cores=2, mp_ctx="spawn", nuts_sampler="pymc",
                          progressbar=False, compute_convergence_checks=False,
                          init="adapt_diag", random_seed=1)
    draws = [trace.posterior[name].values for name in ("free", "target")]
    open(sys.argv[1], "wb").write(pickle.dumps(draws))
"""


@pytest.mark.long
@pytest.mark.compiled
def test_pickled_into_a_new_process_with_two_spawned_chains(equations, tmp_path):
    (tmp_path / "chains.py").write_text(SPAWNING)
    (tmp_path / "op").write_bytes(
        pickle.dumps(
            (CompositeWLS(), equations.observed, packed_without_estimates(equations), POINT)
        )
    )
    subprocess.run(
        [sys.executable, tmp_path / "chains.py", tmp_path / "op"], check=True, timeout=400
    )
    free, target = pickle.loads((tmp_path / "op").read_bytes())
    assert target.shape == (2, 5)
    assert target[:, -1] == pytest.approx(
        [wls.log_target(f * POINT, equations)[0] for f in free[:, -1]]
    )


def test_the_op_in_a_model_of_ones_own(train):
    paper = VARIOGRAM.to_paper()
    with pm.Model() as model:
        pm.Potential("wls", bb.wls_term(train, paper | {"correlation": pm.Flat("rho")}))
    logp, slope = model.compile_logp(mode="FAST_COMPILE"), model.compile_dlogp(mode="FAST_COMPILE")
    assert logp({"rho": 0.6}) > logp({"rho": 0.0}) + 10
    assert slope({"rho": 0.0}) > 0
    with pytest.raises(bb.InputError, match="must be exactly"):
        bb.wls_term(train, {"rate": 1})


def test_the_model_holds_the_target_of_its_own_parameters(equations):
    model = dependence_model(PRIOR, equations)
    names = paper_names("bivariate")
    *values, found = pm.draw(
        [*(model[n] for n in names), model.potentials[0]], random_seed=1, mode="FAST_COMPILE"
    )
    point = targets.point_of(
        Variogram.from_paper("bivariate", dict(zip(names, values, strict=True)))
    )
    assert found == pytest.approx(wls.log_target(point, equations)[0])
