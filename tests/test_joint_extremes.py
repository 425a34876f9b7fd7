"""Extremal coefficients from above a level, chi by level, and widening by the process."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from maxima import maxima
from scipy import stats

import bayes_bivbr as bb
from bayes_bivbr.dependence.above_a_level import coefficients_above
from bayes_bivbr.dependence.chi import chi_of_a_model, chi_of_data
from bayes_bivbr.dependence.madogram import day_blocks, extremal_coefficients, jackknife_error
from bayes_bivbr.dependence.variogram import extremal_coefficient
from bayes_bivbr.margins.classical import common_shape_fit

short_chains = pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.ConvergenceWarning")
SHORT = {"sampler": {"chains": 1, "draws": 300}}


def chi_by_pairs(fields, quantile):
    ranks = pd.DataFrame(fields).rank() / (np.isfinite(fields).sum(axis=0) + 1)
    high, present = (ranks > quantile).to_numpy(float), ranks.notnull().to_numpy(float)
    others = ~np.eye(high.shape[1], dtype=bool)
    return (high.T @ high)[others].sum() / (high.T @ present)[others].sum()


def in_pairs(fields, days):
    series = fields.reshape(-1, days, 2).transpose(0, 2, 1).reshape(-1, days)
    return series, np.arange(len(series)).reshape(-1, 2)


@pytest.mark.parametrize("gamma", [0.3, 3.0])
def test_a_max_stable_pair_has_its_coefficient_above_a_level_too(gamma):
    series, pairs = in_pairs(bb.simulate([[0, gamma], [gamma, 0]], 200 * 600, seed=1), 600)
    theta, left_out = coefficients_above(series, pairs, day_blocks(600, 40), 0.85)
    assert abs(theta.mean() - extremal_coefficient(gamma)) < 0.005 + 4 * stats.sem(theta)
    assert np.sqrt(np.mean(jackknife_error(left_out) ** 2)) == pytest.approx(theta.std(), rel=0.3)


def test_a_gaussian_pair_is_less_dependent_above_a_level():
    law = stats.multivariate_normal(cov=[[1, 0.7], [0.7, 1]])
    series, pairs = in_pairs(law.rvs(60 * 2000, np.random.default_rng(1)), 2000)
    at_90 = np.log(law.cdf([stats.norm.ppf(0.9)] * 2)) / np.log(0.9)
    theta = coefficients_above(series, pairs, np.zeros(2000, int), 0.85)[0]
    assert theta.mean() == pytest.approx(at_90, abs=0.025)
    assert extremal_coefficients(series, pairs).mean() < at_90 - 0.08


@given(st.integers(0, 1000), st.floats(0.3, 0.85))
def test_only_the_high_ranks_of_common_days_count(seed, level):
    rng, pair, blocks = np.random.default_rng(seed), np.array([[0, 1]]), np.zeros(60, int)
    series = rng.normal(size=(2, 60)) + rng.normal(size=60)
    plain = coefficients_above(series, pair, blocks, level)[0]
    changed = np.exp(series)
    low = series[0] < np.quantile(series[0], level - 0.03)
    changed[0, low] = rng.permutation(changed[0, low])
    with_lone_days = np.hstack([changed, [[99, np.nan], [np.nan, 99]]])
    assert coefficients_above(with_lone_days, pair, np.zeros(62, int), level)[0] == pytest.approx(
        plain
    )
    assert coefficients_above(series[[0, 0]], pair, blocks, level)[0] == 1


def test_chi_and_its_error():
    quantiles, gamma = np.array([0.5, 0.9]), 0.8 * (1 - np.eye(6))
    records = bb.simulate(gamma, 40 * 400, seed=1).reshape(40, 400, 6)
    records[:, :150, 0] = np.nan
    chi, error = np.transpose(
        [chi_of_data(own, day_blocks(400, 60), quantiles) for own in records], (1, 0, 2)
    )
    assert chi[0] == pytest.approx([chi_by_pairs(records[0], own) for own in quantiles], abs=0.01)
    expected = chi_of_a_model(np.array(extremal_coefficient(0.8)), quantiles)
    assert (abs(chi.mean(axis=0) - expected) < 0.005 + 4 * stats.sem(chi)).all()
    assert error.mean(axis=0) == pytest.approx(chi.std(axis=0), rel=0.4)


@short_chains
@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*(readings far|cannot reach|is irregular)")
@pytest.mark.parametrize("name", ["dwd-winter-storms/storms.csv", "knmi-summer-gusts/gusts.csv"])
def test_great_storms_are_as_wide_as_in_the_data(shared, name):
    data = bb.read(shared / "data" / name)
    observed = chi_by_pairs(data["obs"].values, 0.9)
    fields = bb.fit(data, {"base": "climate"} | SHORT, seed=1).simulate(3000, seed=1)
    assert abs(chi_by_pairs(fields.values, 0.9) - observed) < 0.1
    by_the_middle = bb.fit(data, {"base": "observations", "method": "classical"})
    with pytest.warns(bb.DataWarning, match=r"too wide.*Fit the model 'climate'"):
        fields = by_the_middle.simulate(3000, seed=1)
    assert chi_by_pairs(fields.values, 0.9) - observed > 0.1


def test_the_report_shows_chi_and_the_effects(climate, annual, tmp_path):
    kept = climate.idata["joint_extremes"].sel(quantile=0.8)
    assert kept["chi"] == pytest.approx(chi_by_pairs(annual["obs"].values, 0.8), abs=0.03)
    fields = climate.simulate(3000, seed=1)
    assert kept["fitted"] == pytest.approx(chi_by_pairs(fields.values, 0.8), abs=0.04)
    bb.report(climate, path=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("stays on the high side", "What each covariate adds"))


@short_chains
@pytest.mark.long
def test_the_posterior_has_the_errors_that_refits_have():
    """Of the shape and the network's mean log scale. Independent stations would give -0.4."""
    years, refits = np.arange(1961, 2021), []
    data = maxima(years, 20, km=200)
    xy = np.column_stack([111 * data["lat"], 67 * data["lon"]])
    gamma = np.sqrt(np.linalg.norm(xy[:, None] - xy, axis=2) / 200)
    for record in bb.simulate(gamma, 150 * 60, seed=2).reshape(150, 60, 20):
        refits.append(common_shape_fit(record.T)[:, 1:].mean(axis=0))
    posterior = bb.fit(data, {"base": "climate"} | SHORT, seed=1).idata.posterior
    draws = np.log(posterior["scale_obs"][0]).mean("station"), posterior["shape_obs"][0]
    assert np.std(draws, axis=1) == pytest.approx(np.std(refits, axis=0), rel=0.4)
    assert np.corrcoef(draws)[0, 1] == pytest.approx(
        np.corrcoef(np.transpose(refits))[0, 1], abs=0.3
    )
