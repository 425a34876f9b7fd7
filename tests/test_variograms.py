import numpy as np
import pandas as pd
import pytest
from bayes_bivbr.extremes import madogram
from bayes_bivbr.extremes.parameters import FAMILIES, constrain
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special, stats

import bayes_bivbr as bb
from bayes_bivbr.dependence.variogram import extremal_coefficient, gamma_matrix, semivariogram
from bayes_bivbr.dependence.wls import theta_at

LAGS = np.vstack(
    [np.random.default_rng(0).normal(size=(40, 2)) * np.geomspace(0.5, 400, 40)[:, None], [0, 0]]
)


def from_prior(name, scores):
    priors = [getattr(bb.Spec().priors, key) for key in FAMILIES[name].priors]
    return np.array(
        [prior.mean + prior.sd * score for prior, score in zip(priors, scores, strict=False)]
    )


prior_scores = arrays(float, 12, elements=st.floats(-4, 4))
families = st.sampled_from(list(FAMILIES))


def paper_formula(p, lags):
    """The variograms as the paper prints them, with SciPy's Bessel function."""
    b, zeta = p["anisotropy_ratio"], p["anisotropy_angle"]
    h = np.linalg.norm(
        lags @ np.array([[np.cos(zeta), np.sin(zeta)], [-b * np.sin(zeta), b * np.cos(zeta)]]).T,
        axis=1,
    )
    if "exponent" in p:
        return np.array([(p["rate"] * h) ** p["exponent"]])

    def matern(nu):
        x = np.where(h > 0, p["rate"] * h, 1)
        return np.where(h > 0, 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x), 1)

    square, s1, s2, nu1, nu2 = (
        (p["common_rate"] * h) ** 2,
        p["sd_obs"],
        p["sd_forecast"],
        p["smoothness_obs"],
        p["smoothness_forecast"],
    )
    cross = (s1**2 + s2**2 + p["offset_sd"] ** 2) / 2 - p["correlation"] * s1 * s2 * matern(
        (nu1 + nu2) / 2
    )
    common = p["common_sd"] ** 2 * square / (square + 1) ** p["common_flattening"]
    return common + np.array([s1**2 * (1 - matern(nu1)), s2**2 * (1 - matern(nu2)), cross])


@given(families, prior_scores)
def test_is_the_papers_formula_in_the_papers_parameters(name, scores):
    internal = constrain(from_prior(name, scores / 2), 100.0)[0]
    paper = FAMILIES[name].to_paper(internal)
    assert abs(paper["anisotropy_angle"]) <= np.pi / 4
    assert FAMILIES[name].from_paper(paper) == pytest.approx(internal, abs=1e-12)
    expected = paper_formula(paper, LAGS)
    assert semivariogram(internal, LAGS) == pytest.approx(expected, rel=1e-5, abs=1e-7)
    assert theta_at(internal, LAGS) == pytest.approx(
        extremal_coefficient(expected).ravel(), abs=2e-5
    )


def least_eigenvalue(gamma):
    centring = np.eye(len(gamma)) - 1 / len(gamma)
    return np.linalg.eigvalsh(-centring @ gamma @ centring)[0] / gamma.max()


def test_valid_over_the_whole_prior():
    rng = np.random.default_rng(1)
    xy = np.tile(rng.uniform(0, 300, (30, 2)) * rng.random((30, 1)) ** 2, (2, 1))
    component = np.repeat([0, 1], 30)
    for scores in [*rng.normal(size=(150, 12)), *rng.choice([-4.0, 4.0], (150, 12))]:
        internal = constrain(from_prior("bivariate", scores), 100.0)[0]
        assert least_eigenvalue(gamma_matrix(internal, xy, component)) > -1e-8
    beyond_bound = np.array([0.1, 0.01, 0.5, 0, 1, 0.1, 1, 2.5, 0.02, 0.99, 0, 0])
    assert least_eigenvalue(gamma_matrix(beyond_bound, xy, component)) < -1e-4


@given(prior_scores)
def test_obeys_theorem_one(scores):
    internal = constrain(from_prior("bivariate", scores), 100.0)[0]
    obs, forecast, cross = np.sqrt(semivariogram(internal, np.vstack([LAGS * 1e3, LAGS])))
    assert np.abs(obs - forecast).max() <= 2 * cross[-1] + 1e-6
    assert np.abs(obs - cross).max() <= cross[-1] + 1e-6


@given(families, prior_scores)
def test_jacobian_of_the_free_coordinates(name, scores):
    free = from_prior(name, scores / 2)
    numeric = [
        (constrain(free + h, 80.0)[0] - constrain(free - h, 80.0)[0]) / 2e-5
        for h in 1e-5 * np.eye(len(free))
    ]
    assert constrain(free, 80.0)[1] == pytest.approx(np.transpose(numeric), rel=1e-4, abs=1e-6)


def test_madogram_matches_spatialextremes(shared):
    reference = pd.read_csv(
        shared / "reference" / "fmadogram.csv", dtype={"station_1": str, "station_2": str}
    )
    train = bb.dwd_gusts(shared / "data" / "dwd-gusts", "all")[0].isel(station=slice(8))
    place = train.indexes["station"].get_indexer
    pairs = np.column_stack([place(reference["station_1"]), place(reference["station_2"])])
    ours, days = (
        madogram.madogram((train["obs"] - train["mean_forecast"]).values.T, pairs),
        train.sizes["time"],
    )
    assert ours * (days - 1) / (days + 1) == pytest.approx(reference["madogram"], abs=1e-7)


@given(st.integers(0, 999), st.floats(0, 0.4))
def test_madogram_with_ties_and_gaps(seed, missing):
    rng = np.random.default_rng(seed)
    series = np.where(rng.random((2, 40)) < missing, np.nan, rng.integers(0, 6, (2, 40)))
    ranks = stats.rankdata(series[:, ~np.isnan(series).any(axis=0)], axis=1)
    days = ranks.shape[1]
    expected = np.abs(ranks[0] - ranks[1]).sum() / (2 * days * (days - 1))
    assert madogram.madogram(series, np.array([[0, 1]]))[0] == pytest.approx(expected)


def test_jackknife_error_is_the_spread_between_data_sets():
    fields = bb.simulate([[0, 1], [1, 0]], 200 * 300, seed=1).reshape(200, 300, 2)
    results = np.array(
        [madogram.jackknife(f.T, np.array([[0, 1]]), madogram.day_blocks(300, 30)) for f in fields]
    )
    assert results[:, 0].mean() == pytest.approx(extremal_coefficient(1.0), abs=0.01)
    assert results[:, 1].mean() == pytest.approx(results[:, 0].std(), rel=0.15)
