"""What follows from a quantity's zero: a wind starts there, and a temperature does not."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_bivbr as bb
from bayes_bivbr.fitting.training import training_data

pytestmark = pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.ConvergenceWarning")
OBSERVATIONS = {
    "method": "classical",
    "margins": {"normalisation": "none"},
    "dependence": {"variogram": "power"},
}


def summer(units, zero=0.0):
    """Simulated temperatures near 20 degC, whose errors have the sd 1 however hot it is."""
    rng = np.random.default_rng(0)
    forecast = zero + 20 + 2.5 * rng.normal(size=(120, 1)) + rng.normal(size=(120, 6))
    values = {"forecast": forecast, "obs": forecast + rng.normal(size=forecast.shape)}
    places = {name: ("station", rng.uniform(0, 300, 6)) for name in "xy"}
    coords = {"time": pd.date_range("2021-05-15", periods=120), "station": list("ABCDEF")}
    data = xr.Dataset({k: (("time", "station"), v) for k, v in values.items()}, coords | places)
    return bb.read(data, units=units)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")
def test_a_hot_day_has_the_same_spread_in_celsius_and_in_kelvin():
    spec = {"margins": {"route": "regression"}, "sampler": {"chains": 1, "draws": 200}}
    spreads = []
    for units, zero in (("degC", 0.0), ("K", 273.15)):
        data = summer(units, zero)
        hot = data.isel(time=[60]).copy(deep=True)
        hot["forecast"][:] = zero + 35
        members = bb.fit(data, spec, seed=1).predict(hot, 2000, seed=1, plug_in=True)["ensemble"]
        spreads.append(members.std("member").mean().item())
    assert spreads[0] == pytest.approx(spreads[1], rel=0.05)  # the storm rule would add 35%


@pytest.mark.parametrize(
    ("units", "margins", "has_storms"),
    [
        *[(units, {}, False) for units in ("°C", "℃", "degF", "K")],
        ("m/s", {}, True),
        (None, {}, True),
        (None, {"lower_bound": -100}, False),
    ],
)
def test_only_a_quantity_that_starts_at_zero_has_a_storm_level(units, margins, has_storms, caplog):
    training = training_data(summer(units), bb.load_spec({"margins": margins}))
    assert np.isfinite(training.layout.network.storm_level) == has_storms
    assert ("For a temperature, give --units" in caplog.text) == (has_storms and not units)


def test_a_negative_speed_is_not_fitted(train):
    data = train.copy(deep=True)
    data["obs"][4, 2] = -5
    with pytest.warns(bb.DataWarning, match=r"cannot be negative.*S002 on 2020-01-05 \(-5\)"):
        assert np.isnan(training_data(data, bb.Spec()).values["obs"][4, 2])


@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")
def test_simulated_gusts_and_their_levels_are_never_negative(train):
    low = train["obs"] - train["obs"].min("time")
    gusts, temperatures = (
        bb.fit(low.assign_attrs(units=units).to_dataset(), OBSERVATIONS)
        for units in ("m/s", "degC")
    )
    unbounded = temperatures.simulate(2000, seed=1)
    assert unbounded.min() < 0
    np.testing.assert_allclose(gusts.simulate(2000, seed=1), unbounded.clip(0))
    assert gusts.return_levels([1.00001])["lower"].min() == 0
