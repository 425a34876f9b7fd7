"""The covariates' effects, in the data's units."""

import numpy as np
import pytest
from maxima import PER_METRE, maxima, standard_errors

import bayes_bivbr as bb

short_chains = pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.ConvergenceWarning")
SHORT = {"sampler": {"chains": 1, "draws": 200}}


@short_chains
def test_correlated_covariates_and_the_elevation_get_their_own_slopes():
    rng = np.random.default_rng(3)
    data = maxima(np.arange(300), 16, km=2)
    data = data.assign_coords(x=data["lon"] * 67, y=data["lat"] * 111).drop_vars(["lat", "lon"])
    cape = rng.gamma(4, 200, (300, 16))
    shear = cape / 100 + rng.normal(0, 3, cape.shape)
    data["obs"] += 0.005 * cape - 0.2 * shear
    data["cape"] = data["obs"].dims, cape, {"units": "J/kg"}
    data["shear"] = data["obs"].dims, shear
    fit = bb.fit(data, {"base": "climate", "margins": {"covariates": ["shear", "cape"]}} | SHORT, 1)
    found = fit.effects().sel(covariate=["cape", "shear", "elevation"])
    truth = np.array([0.005, -0.2, PER_METRE])
    assert (abs(standard_errors(found, truth)) < 4).all()
    assert (abs(standard_errors(found, 2 * truth)) > 4).all()
    assert list(found["per"].values) == ["J/kg", "unit", "m"]
    assert found["sd"][0] == pytest.approx(cape.std())
    assert abs(standard_errors(fit.effects("scale").sel(covariate="cape"), 0)) < 4
    with pytest.raises(bb.InputError, match="a year has no known 'shear'"):
        fit.return_levels([50])


@pytest.mark.parametrize(("name", "column"), [("forecast", "forecast"), ("m", "mean_forecast")])
def test_by_regression_an_effect_is_what_moves_the_members(hilly_fit, hilly, name, column):
    day = hilly[1].isel(time=[0])
    usual = day.assign(
        {own: 0 * day[own] + hilly[0][own].mean("time") for own in ("forecast", "mean_forecast")}
    )
    before, after = (
        hilly_fit.predict(own, 2, seed=1)["reference_loc"].sel(reference="obs_gev").mean()
        for own in (usual, usual.assign({column: usual[column] + 0.1}))
    )
    found = hilly_fit.effects().sel(covariate=name)
    assert found["estimate"] == pytest.approx((after - before).item() / 0.1, abs=0.04)
    assert found["per"] == hilly[0]["obs"].attrs["units"]


def test_the_terrain_is_in_metres(hilly_fit):
    """The simulated summits gain 8 asinh(d / 400 m), which starts at 0.02 for each metre."""
    found = hilly_fit.effects()
    both = found["estimate"].sel(covariate=["prominence", "elevation"]).sum()
    assert 0.01 < both < 0.04


def test_by_conditioning_the_forecast_has_the_slope_of_the_residuals(fit, train):
    forecast, mean = (
        train["forecast"].max("member"),
        train["mean_forecast"].mean("hour").max("member"),
    )
    slopes = [
        np.linalg.lstsq(np.column_stack([own, m, np.ones(len(m))]), obs)[0][0]
        for own, m, obs in zip(forecast.T, mean.T, train["obs"].T, strict=True)
    ]
    found = fit.effects().sel(covariate="forecast")
    assert found["estimate"] == pytest.approx(np.mean(slopes), rel=0.3)
    assert 0 < found["lower"] < found["estimate"] < found["upper"]


def test_wrong_questions_are_refused(fit, classical):
    with pytest.raises(bb.InputError, match="'loc' or 'scale'"):
        fit.effects("shape")
    with pytest.raises(bb.InputError, match="classical fit has no covariates"):
        classical.effects()
