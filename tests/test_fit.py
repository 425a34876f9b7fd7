import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayes_bivbr as bb
from bayes_bivbr._utils.compat import arviz
from bayes_bivbr.data.examples.simulated import VARIOGRAM
from bayes_bivbr.dependence.variogram import extremal_coefficient
from bayes_bivbr.fitting import models
from bayes_bivbr.fitting.diagnostics import rhat_and_ess
from bayes_bivbr.fitting.prepared import prepare
from bayes_bivbr.margins import gev
from bayes_bivbr.spec import built_in

QUICK = {"sampler": {"chains": 2, "draws": 250, "tune": 200}}
CONDITIONING = {"margins": {"route": "conditioning"}}
short_chains = pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.ConvergenceWarning")
lenient = pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")


def observations(values):
    xy = np.random.default_rng(0).uniform(0, 300, (2, values.shape[1]))
    return xr.Dataset(
        {"obs": (("time", "station"), values)},
        {"time": np.arange(len(values)), "x": ("station", xy[0]), "y": ("station", xy[1])},
    )


def test_converges(fit):
    assert fit.diagnostics.problems == ()


@short_chains
def test_recovers_the_truth(train):
    """The members' spread is made of the forecast, so margins that follow it have another truth."""
    one_run = train.assign(forecast=train["forecast"].max("member", keep_attrs=True))
    fit = bb.fit(one_run, QUICK | CONDITIONING, seed=1)
    theta = fit.extremal_coefficient([40, 150])
    truth = extremal_coefficient(VARIOGRAM.gamma(np.array([[40, 0], [150, 0]])))
    assert (np.abs(theta.mean("sample") - truth) < 3.5 * theta.std("sample")).all()
    assert theta.std("sample").max() < 0.06
    for name, shape in (("shape_obs", 0.03), ("shape_forecast", -0.02)):
        assert (
            abs(fit.idata.posterior[name].mean() - shape)
            < 3 * fit.idata.posterior[name].std()
            < 0.35  # the middle of the law alone decides this shape, whose prior has 0.6
        )


def test_goes_straight_into_arviz(fit):
    az = arviz()
    table = az.summary(fit.idata, var_names=["loc_obs", "correlation"])
    assert list(table.index[:2]) == ["loc_obs[S000]", "loc_obs[S001]"]
    az.plot_trace(fit.idata, var_names=["shape_obs"])
    az.plot_energy(fit.idata)
    assert len(plt.get_fignums()) >= 2
    plt.close("all")
    assert "R-hat at most 1.00" in repr(fit)


def test_predictive_groups_and_log_likelihood(fit, train):
    idata = fit.with_predictive(train, draws=20, log_likelihood=True, seed=1).idata
    replicas, seen = idata.posterior_predictive["obs"], idata.observed_data["obs"]
    assert replicas.mean() == pytest.approx(float(seen.mean()), abs=0.25)
    assert (
        idata.prior_predictive["obs"].mean(["time", "station"]).std()
        > 5 * replicas.mean(["time", "station"]).std()
    )
    assert set(idata.prior.data_vars) == set(idata.posterior.data_vars)
    assert idata["daily_log_likelihood"]["obs"].sizes == {"chain": 4, "draw": 1200, "time": 200}
    entropy = np.log(0.9 + 0.1 * 5.2) + np.euler_gamma + 1  # of the simulated Gumbel margins
    assert idata.log_likelihood["obs"].mean() == pytest.approx(-entropy, abs=0.15)


@pytest.mark.parametrize("gaps", [False, True])
def test_loo_and_its_pit(fit, train, gaps):
    az, days = arviz(), train.isel(time=slice(40)).copy(deep=True)
    days["obs"][: 5 * gaps, 0] = np.nan
    idata = fit.with_predictive(days, log_likelihood=True, seed=1).idata
    assert "elpd" in str(az.loo(idata, var_name="obs"))
    old = az.__version__ < "1"
    pit = np.ravel(az.loo_pit(idata, y="obs") if old else az.loo_pit(idata, var_names="obs")["obs"])
    assert len(pit) == 480 - 5 * gaps
    assert np.quantile(pit, [0.25, 0.75]) == pytest.approx([0.25, 0.75], abs=0.1)


@pytest.mark.long
def test_starved_chains_look_starved_to_arviz_and_are_reported(train):
    spec = CONDITIONING | {"sampler": {"tune": 50, "draws": 300, "max_depth": 1}}
    with pytest.warns(bb.ConvergenceWarning) as said:
        idata = bb.fit(train, spec, seed=1).idata
    assert all(
        word in " ".join(str(w.message) for w in said) for word in ("sampler.draws", "saturated")
    )
    assert arviz().rhat(idata, var_names=["loc_obs"])["loc_obs"].max() > 1.1
    assert idata.sample_stats["tree_depth"].max() == 1
    np.testing.assert_array_equal(idata.sample_stats["energy"], idata.sample_stats["energy_obs"])


def test_our_diagnostics_are_arvizs(fit):
    table, name = fit.idata["convergence"].sel(variable="loc_slope_obs"), ["loc_slope_obs"]
    theirs = arviz().rhat(fit.idata, var_names=name)[name[0]].values.ravel()
    assert rhat_and_ess(fit.idata.posterior[name[0]].values)[0] == pytest.approx(theirs, abs=1e-6)
    assert table["rhat"] == pytest.approx(theirs.max(), abs=1e-3)  # made before the draws' rounding
    assert table["ess"] == pytest.approx(
        float(arviz().ess(fit.idata, var_names=name)[name[0]].min()), rel=0.03
    )


def test_chains_that_fail_run_again_until_the_budget_ends(train, monkeypatch, caplog):
    monkeypatch.setattr("bayes_bivbr.fitting.models._DRAWS", 20)
    spec = {"margins": {"normalisation": "none"}, "dependence": {"variogram": "matern"}}
    with pytest.warns(bb.ConvergenceWarning), caplog.at_level("INFO", "bayes_bivbr"):
        bb.fit(train, spec | {"sampler": {"patience": 1}}, seed=1)
    assert "'obs': 4 chains of 40" in caplog.text
    assert "budget for the margins of 'obs' ran out" in caplog.text


def test_chains_that_only_diverge_run_again_with_shorter_steps(train, monkeypatch):
    efforts, run = [], models._run

    def diverging_at_first(prepared, name, stage, effort, *more):
        trace = run(prepared, name, stage, effort, *more)
        efforts.append(effort)
        trace.stats["diverging"][0, 0] = len(efforts) == 1
        return trace

    monkeypatch.setattr(models, "_run", diverging_at_first)
    [prepared] = prepare(bb.read(train), bb.load_spec("paper"))
    trace = models.sample_stage(prepared, "obs", seed=1, progress=False)
    assert [(own.draws, own.target_accept) for own in efforts] == [(1200, 0.7), (1200, 0.97)]
    assert trace.posterior.sizes["draw"] == 1200
    assert not trace.stats["diverging"].any()


@short_chains
@pytest.mark.long
def test_the_same_seed_gives_the_same_fit(train):
    first, again = (bb.fit(train, QUICK, seed=4).idata.posterior for _ in range(2))
    assert (first["rate"].values == again["rate"].values).all()


@short_chains
@pytest.mark.long
def test_units_do_not_matter(train, fit):
    """With full chains, since short ones leave the shape's mean uncertain by 0.004."""
    rescaled = train.map(lambda values: 273.0 + 1.9 * values, keep_attrs=False)
    first, other = fit.idata.posterior, bb.fit(rescaled, fit.spec, seed=4).idata.posterior
    assert other["scale_obs"].mean(["chain", "draw"]).values == pytest.approx(
        1.9 * first["scale_obs"].mean(["chain", "draw"]).values, rel=0.015
    )
    assert other["shape_obs"].mean() == pytest.approx(float(first["shape_obs"].mean()), abs=0.006)


@pytest.mark.long
@short_chains
def test_a_faulty_reading_is_named_and_does_not_distort_other_stations(train, fit):
    faulty = train.copy(deep=True)
    faulty["obs"][17, 3] = 89
    with pytest.warns(bb.DataWarning, match=r"S003 on 2020-01-18 \(89\)"):
        result = bb.fit(faulty, QUICK | CONDITIONING, seed=1).idata.posterior
    for name, slack in (("shape_obs", 0.006), ("scale_obs", 0.03), ("loc_obs", 0.05)):
        assert (
            abs(
                result[name].mean(["chain", "draw"])
                - fit.idata.posterior[name].mean(["chain", "draw"])
            ).max()
            < slack
        )


@short_chains
@pytest.mark.long
def test_unusable_stations_are_named_and_the_rest_is_fitted(train, held_out):
    data = train.copy(deep=True)
    data["obs"][::2, 0], data["obs"][:, 1], data["obs"][:, 2], data["obs"][5:, 3] = (
        np.nan,
        np.nan,
        7.0,
        np.nan,
    )
    with pytest.warns(bb.DataWarning) as said:
        result = bb.fit(data, QUICK, seed=1)
    text = "\n".join(str(warning.message) for warning in said)
    for reason, station in (
        ("no values", "S001"),
        ("constant", "S002"),
        ("fewer than 10 days", "S003"),
    ):
        assert any(reason in line and station in line for line in text.splitlines())
    assert list(result.idata.posterior["station"].values[:2]) == ["S000", "S004"]
    assert result.idata.posterior.sizes["forecast_station"] == 12
    with pytest.warns(bb.DataWarning, match="new sites: S001, S002, S003"):
        assert bb.verify(result.predict(held_out, 30, seed=1), held_out)["skill"] > 0.2


@lenient
@pytest.mark.parametrize("stray", [1e-4, 0])
@short_chains
@pytest.mark.long
def test_chains_start_and_finish_with_a_value_beyond_the_end_point(stray):
    values = gev.quantile(np.random.default_rng(1).random((41, 4)), 20, 3, -0.3)
    values[40, 0] = 45
    spec = QUICK | {
        "margins": {"normalisation": "none", "stray_probability": stray},
        "dependence": {"variogram": "power"},
    }
    result = bb.fit(observations(values), spec, seed=1)
    assert result.idata.posterior["loc_obs"].mean() == pytest.approx(20, abs=1)
    assert f"{int(result.idata.sample_stats['diverging'].sum())} divergence" in repr(result)


@lenient
def test_data_that_do_not_suit_the_model(train):
    rng = np.random.default_rng(0)
    with pytest.raises(bb.InputError, match="exactly 0, as in rainfall"):
        bb.fit(train.assign(obs=train["obs"].where(rng.random(train["obs"].shape) < 0.5, 0)))
    with pytest.warns(bb.DataWarning, match="hardly depend on the forecast"):
        bb.fit(train[["obs", "forecast"]].assign(obs=train["obs"].roll(time=70)), "classical")
    two_humps = observations(rng.normal(size=(300, 6)) + 12 * rng.integers(2, size=(300, 6)))
    with pytest.warns(bb.DataWarning, match="fits 'obs' poorly"):
        bb.fit(two_humps, {"method": "classical", "dependence": {"variogram": "power"}})


@lenient
@short_chains
@pytest.mark.long
def test_further_covariates_are_learned(train, held_out):
    def with_showers(data, seed):
        showers = data["obs"].copy(data=np.random.default_rng(seed).normal(size=data["obs"].shape))
        return data.assign(
            obs=data["obs"] + 2 * showers + 5,
            showers=showers,
            roughness=(data["x"] ** 2).broadcast_like(showers),
        )

    result = bb.fit(
        with_showers(train, 1),
        QUICK | {"margins": {"covariates": ["showers", "roughness"]}},
        seed=1,
    )
    assert result.idata.posterior["loc_slope_obs"].sel(
        loc_covariate_obs="showers"
    ).mean() == pytest.approx(2, abs=0.15)
    assert "roughness" in result.idata.posterior["site_term"]
    test = with_showers(held_out, 2)
    assert (
        bb.verify(result.predict(test, 30, seed=1), test)["skill_against"]["local_emos"]["crps"][
            "skill"
        ]
        > 0.3
    )
    rivals = bb.verify(result.predict(test, 30, seed=1), test)["scores"]
    assert rivals["full_emos"]["crps"] < 0.7 * rivals["local_emos"]["crps"]
    with pytest.raises(bb.InputError, match="trained with 'showers'"):
        result.predict(held_out)


@lenient
@pytest.mark.parametrize("name", ["paper", "classical", "observations", "matern", "quick"])
@short_chains
@pytest.mark.long
def test_each_other_built_in_spec_gives_a_calibrated_ensemble(name, train, held_out):
    spec = bb.load_spec(built_in().get(name, "observations")).model_dump()
    spec |= {"quick": {}, "matern": QUICK | {"dependence": {"variogram": name}}}.get(name, QUICK)
    if name in ("observations", "matern"):  # with no forecast, 80 days are mostly a few spells
        years = bb.simulated_gusts(stations=12, days=1200, members=1, seed=3)
        train, held_out = (years.isel(time=slice(first, None, 2)) for first in (0, 1))
    scores = bb.verify(bb.fit(train, spec, seed=1).predict(held_out, 40, seed=1), held_out)
    assert 0.83 < scores["coverage"] < 0.94
    assert name in ("observations", "matern") or scores["skill"] > 0.1


@lenient
def test_classical_estimates_match_evd(shared):
    train = bb.dwd_gusts(shared / "data" / "dwd-gusts", "all")[0].isel(station=slice(8))
    reference, result = (
        pd.read_csv(shared / "reference" / "gev_mle.csv"),
        bb.fit(train, "classical"),
    )
    table = result.station_tests
    assert table["estimate_obs"].values == pytest.approx(
        reference[["loc", "scale", "shape"]].values, abs=1e-3
    )
    assert table["error_obs"].values == pytest.approx(
        reference[["se_loc", "se_scale", "se_shape"]].values, abs=1e-4
    )
    assert table["neg_log_lik_obs"].values == pytest.approx(
        reference["neg_log_lik"].values, abs=1e-3
    )
    assert result.idata.posterior["shape_obs"].item() == pytest.approx(
        reference["shape"].mean(), abs=1e-4
    )
    assert result.idata["extremal_coefficients"].attrs["blocks"] == 54  # months


@lenient
@pytest.mark.long
def test_classical_refit_and_tests():
    values = gev.quantile(
        np.random.default_rng(2).random((300, 60)), np.linspace(8, 12, 60), 2, 0.1
    )
    result = bb.fit(
        observations(values), {"method": "classical", "dependence": {"variogram": "power"}}
    )
    loc, scale, shape = result.station_tests["constancy_p_obs"].values
    assert loc < 0.001 < min(scale, shape)
    assert result.station_tests["gumbel_p_obs"].min() > 0.001
    ours = result.idata.posterior
    expected = stats.genextreme.fit(values[:, 0], f0=-ours["shape_obs"].item(), loc=8, scale=2)[1:]
    assert (ours["loc_obs"][0, 0, 0], ours["scale_obs"][0, 0, 0]) == pytest.approx(
        expected, abs=1e-3
    )
    levels = result.return_levels([50])
    truth = gev.quantile(0.98, np.linspace(8, 12, 60), 2, 0.1)
    claimed_sd = (levels["upper"] - levels["lower"]) / (2 * stats.norm.ppf(0.95))
    errors = ((levels["estimate"] - truth) / claimed_sd).values.ravel()
    # Its standard error is 0.18. Intervals half or twice as wide would make it 4 or 0.25.
    assert 0.45 < (errors**2).mean() < 1.8
    assert (levels["upper"] - levels["lower"]).max() < 3


@lenient
@pytest.mark.parametrize("method", ["bayesian", "classical"])
def test_annual_maxima_without_a_forecast(shared, method):
    folder = shared / "data" / "knmi-annual-gusts"
    data = bb.read(folder / "wind.csv", stations=folder / "coord.csv", variable="obs")
    result = bb.fit(data, bb.load_spec("observations").model_dump() | {"method": method}, seed=1)
    levels = result.return_levels([10, 50])
    assert ((levels["lower"] < levels["estimate"]) & (levels["estimate"] < levels["upper"])).all()
    above = (data["obs"] > levels["estimate"].sel(period=10)).sum() / data["obs"].count()
    assert 0.06 < above < 0.14
    fields = result.simulate(2000, seed=1)
    assert (fields > levels["estimate"].sel(period=10)).mean() == pytest.approx(0.1, abs=0.025)
    assert np.corrcoef(fields.values.T).mean() > 0.3


def test_return_levels_need_margins_that_stay_put(fit):
    with pytest.raises(bb.InputError, match="change from day to day"):
        fit.return_levels([10])


def test_predicting_and_verifying_load_no_pymc(files):
    script = (
        "import sys, bayes_bivbr as bb; bb.verify(bb.load('fit.nc').predict('test.nc', 5), "
        "'test.nc');"
        "print(sorted({'pymc', 'pytensor', 'arviz'} & set(sys.modules)))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", script], cwd=files, text=True).strip()
        == "[]"
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")
@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.ConvergenceWarning")
def test_the_prior_predictive_of_storms_stays_near_their_range(shared):
    storms = bb.read(shared / "data" / "dwd-winter-storms" / "storms.csv")
    spec = {"margins": {"route": "regression"}, "sampler": {"chains": 1, "draws": 20}}
    idata = bb.fit(storms, spec, seed=1).with_predictive(storms, draws=50, seed=1).idata
    drawn, low, high = idata.prior_predictive["obs"], storms["obs"].min(), storms["obs"].max()
    assert drawn.min() >= 0
    assert drawn.quantile(0.99) < high + (high - low)
    assert drawn.quantile(0.99) > storms["obs"].quantile(0.9)  # and it is not too firm either
