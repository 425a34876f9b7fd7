import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special, stats

import bayes_bivbr as bb
from bayes_bivbr.data.examples.simulated import VARIOGRAM
from bayes_bivbr.dependence import madogram
from bayes_bivbr.dependence.families import FAMILIES
from bayes_bivbr.dependence.prior import variogram_prior
from bayes_bivbr.dependence.target import point_of
from bayes_bivbr.dependence.variogram import Variogram, extremal_coefficient
from bayes_bivbr.dependence.wls import theta_at

LAGS = np.vstack(
    [np.random.default_rng(0).normal(size=(40, 2)) * np.geomspace(0.5, 400, 40)[:, None], [0, 0]]
)


def from_prior(name, scores):
    prior = variogram_prior(name, bb.Spec().priors, 150.0)
    return prior.variogram(prior.mean + prior.sd * scores[: len(prior.mean)])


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

    if "nugget" in p:
        return np.array(
            [p["nugget"] * (h > 0) + p["sd_obs"] ** 2 * (1 - matern(p["smoothness_obs"]))]
        )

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
    variogram = from_prior(name, scores / 2)
    paper = variogram.to_paper()
    assert abs(paper["anisotropy_angle"]) <= np.pi / 4
    assert Variogram.from_paper(name, paper).parameters == pytest.approx(
        variogram.parameters, abs=1e-12
    )
    expected = paper_formula(paper, LAGS)
    assert variogram.gamma(LAGS) == pytest.approx(expected, rel=1e-5, abs=1e-7)
    assert theta_at(point_of(variogram), LAGS) == pytest.approx(
        extremal_coefficient(expected).ravel(), abs=5e-5
    )


def least_eigenvalue(gamma):
    centring = np.eye(len(gamma)) - 1 / len(gamma)
    return np.linalg.eigvalsh(-centring @ gamma @ centring)[0] / gamma.max()


def test_valid_over_the_whole_prior():
    rng = np.random.default_rng(1)
    xy = np.tile(rng.uniform(0, 300, (30, 2)) * rng.random((30, 1)) ** 2, (2, 1))
    component = np.repeat([0, 1], 30)
    for scores in [*rng.normal(size=(150, 12)), *rng.choice([-4.0, 4.0], (150, 12))]:
        assert least_eigenvalue(from_prior("bivariate", scores).matrix(xy, component)) > -1e-8
    too_close = {
        "smoothness_obs": 0.1,
        "smoothness_forecast": 2.5,
        "correlation": 0.99,
        "offset_sd": 0,
    }
    invalid = Variogram("bivariate", {**VARIOGRAM.parameters, **too_close})
    assert least_eigenvalue(invalid.matrix(xy, component)) < -1e-4


@given(prior_scores)
def test_obeys_theorem_one(scores):
    obs, forecast, cross = np.sqrt(
        from_prior("bivariate", scores).gamma(np.vstack([LAGS * 1e3, LAGS]))
    )
    assert np.abs(obs - forecast).max() <= 2 * cross[-1] + 1e-6
    assert np.abs(obs - cross).max() <= cross[-1] + 1e-6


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
    fields = bb.simulate([[0, 1], [1, 0]], 1000 * 300, seed=1).reshape(1000, 300, 2)
    pair, blocks = np.array([[0, 1]]), madogram.day_blocks(300, 30)
    results = np.array(
        [
            (
                madogram.extremal_coefficients(f.T, pair),
                madogram.jackknife_error(madogram.replicates(f.T, pair, blocks)),
            )
            for f in fields
        ]
    )
    assert results[:, 0].mean() == pytest.approx(extremal_coefficient(1.0), abs=0.01)
    assert results[:, 1].mean() == pytest.approx(results[:, 0].std(), rel=0.15)
