"""The models that users get: that they are what `fit` samples, and that their traces make a fit."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pytensor.graph import ancestors, rewrite_graph
from scipy import stats

import bayes_bivbr as bb
from bayes_bivbr._utils import compat
from bayes_bivbr.fitting import models as stages
from bayes_bivbr.fitting.prepared import prepare
from bayes_bivbr.fitting.sampling import log_density

SPEC = {"margins": {"route": "conditioning"}}
NO_COMPILER = {"mode": "FAST_COMPILE"}


@pytest.fixture(scope="module")
def models(train):
    return bb.pymc_models(train, SPEC)


@pytest.mark.parametrize("name", ["obs", "dependence"])
def test_the_sampler_sees_pymcs_own_density_and_gradient(train, name):
    prepared = prepare(bb.read(train.assign_coords(elevation=train["x"] ** 2)), bb.load_spec(SPEC))[
        0
    ]
    stage = (
        stages._margins_stage(prepared, name, for_users=True)
        if name == "obs"
        else stages._dependence_stage(prepared, name)[0]
    )
    model, rng = stage.model, np.random.default_rng(0)
    point = {
        model.rvs_to_values[rv].name: rng.normal(*stage.start[rv.name]) for rv in model.free_RVs
    }
    point = {key: np.asarray(value) for key, value in point.items()}
    value, gradient = log_density(stage).function()(
        np.concatenate([v.ravel() for v in point.values()])
    )
    assert value == pytest.approx(model.compile_logp(**NO_COMPILER)(point), abs=0.01)
    assert gradient == pytest.approx(model.compile_dlogp(**NO_COMPILER)(point), rel=1e-3, abs=1e-3)


def test_the_margins_are_the_model_of_the_manual(train):
    """Written again with SciPy. The sampler's coordinates must not change the density."""
    spec = bb.load_spec({"margins": {"normalisation": "none", "stray_probability": 0}})
    prepared = prepare(bb.read(train), spec)[0]
    model, layout = stages.model_of_stage(prepared, "obs"), prepared.layout
    names = [
        "loc_obs",
        "scale_obs",
        "shape_obs",
        "loc",
        "log_scale",
        "trend",
        "spread_obs",
        "spatial_share_obs",
        "coupling",
    ]
    outputs = [*model.replace_rvs_by_values([model[n] for n in names])]
    outputs += model.logp([model["obs"], model["coefficients"]], jacobian=False, sum=False)
    function = model.compile_fn(
        outputs, inputs=model.value_vars, on_unused_input="ignore", **NO_COMPILER
    )
    start = stages._margins_stage(prepared, "obs").start
    rng = np.random.default_rng(0)
    point = {
        model.rvs_to_values[rv].name: np.asarray(rng.normal(*start[rv.name]))
        for rv in model.free_RVs
    }
    loc, scale, shape, a, b, trend, spread, share, coupling, likelihood, prior = function(point)
    by_station = stats.genextreme.logpdf(train["obs"], -shape, loc, scale).T
    assert likelihood == pytest.approx(by_station.ravel(), abs=1e-6)
    near = layout.correlation(layout.network.xy, layout.network.xy)
    fields = a - trend[0, 0], b - trend[0, 1] - coupling * (a - trend[0, 0])
    expected = sum(
        stats.multivariate_normal(cov=sd**2 * (w * near + (1 - w) * np.eye(12))).logpdf(field)
        for field, sd, w in zip(fields, spread, share, strict=True)
    )
    assert prior == pytest.approx(expected)


def test_models_have_coordinates_named_priors_and_the_posteriors_names(models, fit):
    assert list(models) == ["obs", "forecast", "dependence"]
    assert [rv.name for rv in models["obs"].observed_RVs] == ["obs"]
    assert models["obs"].coords["station"][0] == "S000"
    named = {name for model in models.values() for name in model.named_vars}
    released = {
        "trend",
        "log_spread",
        "logit_share",
        "coupling",
        "shape",
        "loc",
        "log_scale",
        "free",
    }
    assert set(fit.idata.posterior.data_vars) | released <= named
    assert "coefficients -> obs" in pm.model_to_graphviz(models["obs"]).source


def test_pytensor_can_simplify_a_model_without_covariates(train):
    """PyMC's samplers do this first, and a careless constant can make it loop for ever."""
    model = bb.pymc_models(train, "paper")["obs"]
    logp = rewrite_graph(model.logp(), include=["canonicalize", "stabilize"])
    assert set(model.value_vars) <= set(ancestors([logp]))


def test_prior_predictive_follows_the_specs_priors(train):
    model = bb.pymc_models(train, SPEC | {"priors": {"coupling": {"mean": 0.7, "sd": 0.01}}})["obs"]
    drawn = pm.sample_prior_predictive(20, model, random_seed=1, compile_kwargs=dict(NO_COMPILER))
    assert drawn.prior["coupling_obs"].mean() == pytest.approx(0.7, abs=0.01)
    assert drawn.prior_predictive["obs"].shape == (1, 20, 2400)


@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.ConvergenceWarning")
def test_a_fit_from_a_changed_model(train, held_out, fit, tmp_path):
    model = bb.pymc_models(train, SPEC)["obs"]
    with model:
        centre = pm.Normal("centre", -0.2, 0.005)
        pm.Potential("firm", pm.logp(pm.Normal.dist(centre, 0.005), model["shape"]))
    trace = bb.sample(model, 60, tune=150, chains=1, seed=1, progress=False)
    others = compat.group(fit.idata, "posterior").isel(chain=[0], draw=slice(60))
    own = bb.from_traces(train, {"obs": trace, "forecast": others, "dependence": others}, SPEC)
    assert own.idata.posterior["shape_obs"].mean() == pytest.approx(-0.2, abs=0.04)
    own.save(tmp_path / "fit.nc")
    assert (
        bb.verify(bb.load(tmp_path / "fit.nc").predict(held_out, 30, seed=1), held_out)["skill"]
        > 0.2
    )


def test_wrong_traces_are_refused_by_name(train, fit):
    posterior = compat.group(fit.idata, "posterior")
    traces = dict.fromkeys(["obs", "forecast", "dependence"], posterior)
    renamed = posterior.assign_coords(station=["X", *posterior["station"].values[1:]])
    for wrong, message in (
        ({"obs": posterior}, "no trace of forecast, dependence"),
        (traces | {"obs": posterior.drop_vars("scale_obs")}, "'obs' lacks scale_obs"),
        (traces | {"obs": renamed}, "other stations.*lacks S000.*in addition X"),
    ):
        with pytest.raises(bb.InputError, match=message):
            bb.from_traces(train, wrong, SPEC)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.ConvergenceWarning")
def test_the_adjustment_widens_and_never_narrows_a_short_record(train):
    data = train.assign(
        obs=train["obs"].where((train["time"] >= train["time"][-20]) | (train["station"] > "S002"))
    )
    spec = {"margins": {"normalisation": "paper"}, "sampler": {"chains": 2, "draws": 300}}
    unadjusted = spec | {"margins": spec["margins"] | {"adjust": False}}
    plain = compat.group(bb.fit(data, unadjusted, 1).idata, "posterior")
    traces = dict.fromkeys(["obs", "forecast", "dependence"], plain)
    adjusted = compat.group(bb.from_traces(data, traces, spec).idata, "posterior")
    ratio = adjusted.std(["chain", "draw"]) / plain.std(["chain", "draw"])
    assert ratio["loc_obs"].min() >= 1 - 1e-6
    assert ratio["trend_obs"].max() > 1.05
    xr.testing.assert_allclose(
        adjusted["loc_obs"].mean(["chain", "draw"]), plain["loc_obs"].mean(["chain", "draw"])
    )


@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.ConvergenceWarning")
@pytest.mark.long
def test_a_slope_that_is_shrunk_keeps_its_standard_error(train):
    """All stations share each day's error, so the slope's standard error is that of 200 values."""
    rng = np.random.default_rng(4)
    shared, covariate = rng.normal(size=(2, 200, 1))
    covariate -= shared * (covariate * shared).sum() / (shared**2).sum()
    error = 1 / np.sqrt(200)
    data = train.drop_vars("mean_forecast").assign(
        obs=train["forecast"].max("member") + 5 + shared + 0.2 * rng.normal(size=(200, 12)),
        extra=(("time", "station"), covariate * np.ones(12)),
    )
    data["obs"] += 0.7 * error * data["extra"]
    margins = {"route": "regression", "covariates": ["extra"]}
    fit = bb.fit(data, {"margins": margins, "sampler": {"chains": 1, "draws": 200}}, seed=1)
    slope = fit.idata.posterior["loc_slope_obs"].sel(loc_covariate_obs="extra").mean("station")
    assert 0.55 * error < slope.std() < 2 * error  # the plain posterior's is 0.3 of it


@pytest.mark.long
@pytest.mark.compiled
def test_pymcs_own_sampler_runs_compiled_and_quietly(train, caplog, capfd):
    model = bb.pymc_models(train.isel(station=slice(5)), SPEC)["obs"]
    trace = pm.sample(
        20,
        tune=20,
        chains=1,
        model=model,
        nuts_sampler="pymc",
        nuts={"max_treedepth": 4, "early_max_treedepth": 4},
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
    )
    assert np.isfinite(trace.sample_stats["lp"]).all()
    assert "Traceback" not in caplog.text + capfd.readouterr().err


def test_the_log_likelihood_has_one_value_for_each_case(models):
    model = models["obs"]
    trace = bb.sample(model, 3, tune=30, chains=1, seed=1, progress=False)
    pm.compute_log_likelihood(
        trace, model=model, progressbar=False, compile_kwargs=dict(NO_COMPILER)
    )
    cases = trace.log_likelihood["obs"]
    assert cases.shape == (1, 3, 2400)
    np.testing.assert_allclose(cases.sum("case"), trace.posterior["likelihood"], atol=0.05)


def test_a_samplers_graph_has_the_fused_sum_alone(models):
    logp = rewrite_graph(models["obs"].logp(), include=["canonicalize"])
    ops = {type(own.owner.op).__name__ for own in ancestors([logp]) if own.owner}
    assert "GEVLikelihood" in ops
    assert "LogDensities" not in ops


@pytest.mark.parametrize(("name", "variable"), [("obs", "values"), ("dependence", "estimates")])
def test_fewer_values_are_refused(train, name, variable):
    model = bb.pymc_models(train, SPEC)[name]
    model[variable].set_value(model[variable].get_value()[:-2])
    point = {own.name: np.zeros(own.type.shape or ()) for own in model.value_vars if name != "obs"}
    with pytest.raises(ValueError, match="differ in number"):
        bb.sample(model, 3, tune=3, progress=False)
    if point:
        with pytest.raises(ValueError, match="differ in number"):
            model.compile_logp(**NO_COMPILER)(point)


def test_sample_says_when_it_hands_over_to_pymc(monkeypatch):
    with pm.Model() as model:
        pm.Potential("odd", pm.math.sinh(pm.Normal("x")))
    monkeypatch.setattr(pm, "sample", lambda **settings: settings)
    with pytest.warns(UserWarning, match="no instruction for (Sinh|Cosh).*pm.sample runs instead"):
        handed_over = bb.sample(model, 7, seed=3)
    assert (handed_over["model"], handed_over["draws"], handed_over["random_seed"]) == (model, 7, 3)


@pytest.mark.parametrize("tested_version", [True, False])
def test_sample_finds_a_known_posterior_by_either_interface(tested_version, monkeypatch):
    if not tested_version:
        monkeypatch.setattr("bayes_bivbr.fitting.nuts.TESTED_VERSIONS", ())
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean", 0, 1), 1, observed=[2.0, 2.0, 2.0])
        pm.HalfNormal("spread", 2, shape=2)
    posterior = bb.sample(model, chains=2, seed=1, progress=False).posterior
    assert (posterior["mean"].mean(), posterior["mean"].std()) == pytest.approx(
        (1.5, 0.5), abs=0.05
    )
    assert posterior["spread"].mean() == pytest.approx(stats.halfnorm(0, 2).mean(), abs=0.1)
