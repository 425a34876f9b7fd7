"""The sampler of large margins: against known laws, and against NUTS."""

from itertools import islice

import numpy as np
import pytest
from scipy import stats

import bayes_bivbr as bb
from bayes_bivbr._utils import compat
from bayes_bivbr.fitting import hamiltonian
from bayes_bivbr.fitting.diagnostics import rhat_and_ess
from bayes_bivbr.fitting.models import sample_stage
from bayes_bivbr.fitting.prepared import prepare


def draws_of(density, size, count):
    rng = np.random.default_rng(1)
    chain = hamiltonian.chain(density, list(rng.uniform(-0.3, 0.3, (16, size))), 200, 0.8, rng)
    return list(islice(chain, 200, 200 + count))


def test_it_draws_a_skewed_law_whose_scales_it_was_not_told():
    scales = np.geomspace(0.1, 10, 20)

    def gumbel(point):
        z = point / scales
        return -(z + np.exp(-z)).sum(), (np.exp(-z) - 1) / scales

    standard = np.array([draw.state.point for draw in draws_of(gumbel, 20, 8000)]) / scales
    assert rhat_and_ess(standard[None])[1].min() > 1500
    assert stats.kstest(standard[::8].ravel(), "gumbel_r").pvalue > 0.001
    assert stats.kstest(1.07 * standard[::8].ravel(), "gumbel_r").pvalue < 0.001


def test_no_coordinate_of_thousands_is_left_behind():
    draws = draws_of(lambda point: (-point @ point / 2, -point), 5000, 400)
    points = np.array([draw.state.point for draw in draws])
    assert points.var() == pytest.approx(1, abs=0.01)
    assert points.std(axis=0).min() > 0.7
    assert np.mean([draw.n_steps for draw in draws]) < 8


def test_a_path_that_leaves_the_support_is_rejected_and_reported():
    def cut_normal(point):
        return (-point @ point / 2 if point[0] < 2 else np.nan), -point

    draws = draws_of(cut_normal, 1, 2000)
    assert max(draw.state.point[0] for draw in draws) < 2
    assert any(draw.diverging for draw in draws)


@pytest.mark.long
def test_a_fit_by_paths_agrees_with_one_by_nuts(train, fit, monkeypatch):
    monkeypatch.setattr("bayes_bivbr.fitting.models.LARGE", 10)
    monkeypatch.setattr("bayes_bivbr.fitting.models._LARGE_DRAWS", 1200)
    trace = sample_stage(prepare(bb.read(train), fit.spec)[0], "obs", seed=2, progress=False)
    theirs = compat.group(fit.idata, "posterior")
    assert "energy" in trace.stats
    assert "tree_depth" not in trace.stats
    traces = {"obs": trace.posterior, "forecast": theirs, "dependence": theirs}
    ours = compat.group(bb.from_traces(train, traces, fit.spec).idata, "posterior")
    for name in ("loc_obs", "scale_obs", "loc_slope_obs", "shape_obs", "spread_obs"):
        sd = theirs[name].std(["chain", "draw"])
        shift = ours[name].mean(["chain", "draw"]) - theirs[name].mean(["chain", "draw"])
        assert abs(shift / sd).max() < 0.15
        assert (ours[name].std(["chain", "draw"]) / sd).values == pytest.approx(1, abs=0.15)


def test_it_draws_a_density_with_kinks():
    draws = draws_of(lambda point: (-np.abs(point).sum(), -np.sign(point)), 1000, 400)
    assert np.abs([draw.state.point for draw in draws]).mean() == pytest.approx(1, abs=0.02)
