"""Time zones, periods, sub-daily data, several files, and the safety net for wrong days."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bayes_bivbr as bb
from bayes_bivbr.data import quality


def hourly(start="2021-03-26", days=5, seed=0):
    times = pd.date_range(start, periods=24 * days, freq="h")
    values = np.random.default_rng(seed).gamma(9, size=(len(times), 2))
    coords = {
        "time": times,
        "station": ["A", "B"],
        "lat": ("station", [52, 53]),
        "lon": ("station", [8, 9]),
    }
    return xr.Dataset({"obs": (("time", "station"), values)}, coords)


def as_table(data):
    return data.to_dataframe().reset_index()


FORMS = pytest.mark.parametrize("form", [lambda data: data, as_table], ids=["arrays", "table"])


@FORMS
def test_sub_daily_data_stay_as_they_are_unless_asked(form):
    data = hourly()
    assert bb.read(form(data)).sizes["time"] == 120
    np.testing.assert_array_equal(
        bb.read(form(data), daily=True)["obs"], data["obs"].resample(time="D").max()
    )


def test_check_points_to_the_option(cli, tmp_path):
    hourly().to_netcdf(tmp_path / "hourly.nc")
    assert "--daily" in cli("check", tmp_path / "hourly.nc")[2]
    assert "days      5:" in cli("check", tmp_path / "hourly.nc", "--daily")[1]


@given(st.integers(0, 20), st.integers(3, 12))
def test_the_days_window(start, length):
    data, end = hourly(), min(start + length, 24)
    inside = data["obs"].where((data["time.hour"] >= start) & (data["time.hour"] < end))
    found = bb.read(data, day_window=f"{start:02}-{end:02}")["obs"]
    np.testing.assert_array_equal(found, inside.resample(time="D").max())


@FORMS
def test_local_days_across_a_clock_change(form):
    data = hourly("2021-03-25 23:00").isel(time=slice(119))
    local = (
        data["obs"].to_pandas().tz_localize("UTC").tz_convert("Europe/Berlin").resample("D").max()
    )
    found = bb.read(form(data), time_zone="Europe/Berlin")["obs"]
    np.testing.assert_array_equal(found, local)
    assert list(found["time"].values) == list(local.index.tz_localize(None))


@FORMS
def test_a_day_with_too_few_hours_is_a_named_gap(form):
    data = hourly()
    data["obs"][24:34, 1], data["obs"][50:52, 0] = np.nan, np.nan
    with pytest.warns(bb.DataWarning, match="too few hours.* 1 case.*B on 2021-03-27"):
        found = bb.read(form(data), daily=True)["obs"]
    assert np.argwhere(found.isnull().values).tolist() == [[1, 1]]


def test_hours_from_1_to_24_end_their_periods():
    data = hourly()
    table = as_table(data)
    knmi = table.assign(time=table["time"].dt.strftime("%Y%m%d"), HH=table["time"].dt.hour + 1)
    clock = table.assign(date=table["time"].dt.date, time=table["time"].dt.strftime("%H:%M"))
    for written in (knmi, clock):
        xr.testing.assert_equal(bb.read(written, daily=True), bb.read(data, daily=True))


def test_an_hourly_mean_wind_becomes_m_and_s(tmp_path):
    from bayes_bivbr.data.normalise import drivers

    wind = xr.concat([hourly(seed=seed) for seed in (1, 2)], "member").rename(obs="wind")
    wind.to_netcdf(tmp_path / "wind.nc")
    data = bb.read(bb.read(hourly(), daily=True), mean_forecast=tmp_path / "wind.nc")
    by_day = wind["wind"].values.reshape(2, 5, 24, 2)
    m = by_day.mean(axis=2).max(axis=0)
    np.testing.assert_allclose(drivers(data)["m"], m)
    np.testing.assert_allclose(
        drivers(data)["s"] ** 2, ((by_day - m[:, None]) ** 2).sum(axis=(0, 2)) / 47
    )


def test_each_run_gets_its_own_daily_maxima():
    series, issued = hourly(days=8), pd.date_range("2021-03-26 12:00", periods=4)
    steps = pd.to_timedelta(range(0, 66, 3), unit="h")
    valid = xr.DataArray(issued.values[:, None] + steps.values, {"issued": issued, "step": steps})
    runs = series["obs"].sel(time=valid).drop_vars("time") + valid["issued.day"]
    data = bb.read(runs.to_dataset(name="forecast"), daily=True)
    assert data["lead"].values.tolist() == [12, 36]
    expected = series["obs"].sel(time="2021-03-28")[::3].max("time")
    np.testing.assert_allclose(
        data["forecast"].sel(time="2021-03-28"), [expected + 27, expected + 26]
    )


def test_the_fit_remembers_the_window(tmp_path):
    stations = bb.simulated_gusts(6, 90, members=1)
    cycle = xr.DataArray(
        np.where(np.arange(24) == 3, 9.0, -1.0 * (np.arange(24) != 12)), dims="hour"
    )
    data = (stations[["obs", "forecast"]] + cycle).assign_coords(hour=np.arange(24))
    with pytest.warns(bb.DataWarning):
        bb.fit(bb.read(data, day_window="08-18"), "classical").save(tmp_path / "fit.nc")
        fit = bb.load(tmp_path / "fit.nc")
        ensemble = fit.predict(data, 5, seed=1)
        np.testing.assert_array_equal(
            ensemble["ensemble"], fit.predict(stations, 5, seed=1)["ensemble"]
        )
        assert bb.verify(ensemble, data)["crps"] == bb.verify(ensemble, stations)["crps"]


@pytest.mark.parametrize("zone", ["UTC+2", "CEST", "+02:00", "GMT+0200"])
def test_time_zones_in_text(zone):
    def times(*clocks):
        table = pd.DataFrame(
            {"time": [f"2021-03-16 {c} {zone}" for c in clocks], "station": "A", "obs": 1}
        )
        return [str(time)[:16] for time in bb.read(table)["time"].values]

    assert times("00:00", "01:00") == ["2021-03-15T22:00", "2021-03-15T23:00"]
    assert times("00:00") == ["2021-03-16T00:00"]


@pytest.mark.parametrize(
    "lead",
    [
        {"lead": "2 days"},
        {"step": pd.Timedelta(days=2)},
        {"lead (d)": 2},
        {"lead_time": "P2D"},
        {"lead": "48h"},
    ],
)
def test_any_two_of_time_issued_and_lead(tmp_path, lead):
    table = pd.DataFrame({"issued": ["2021-03-13"], "station": "A", "forecast": 1.0, **lead})
    table.to_parquet(tmp_path / "run.parquet")
    for source in (
        tmp_path / "run.parquet",
        table.drop(columns=list(lead)).assign(date="2021-03-15"),
    ):
        data = bb.read(source)
        assert (data["time"][0], data["lead"]) == (np.datetime64("2021-03-15"), 48)


def test_period_bounds_in_a_table():
    table = pd.DataFrame(
        {
            "valid_from": ["2021-03-15 06:00"],
            "valid_to": "2021-03-16 06:00",
            "station": "A",
            "obs": 1,
        }
    )
    assert bb.read(table)["time"][0] == np.datetime64("2021-03-15")


def test_daily_files_with_other_hours_are_paired_by_date(tmp_path, train):
    noon = train[["forecast"]].assign_coords(time=train["time"] + np.timedelta64(12, "h"))
    noon.to_netcdf(tmp_path / "noon.nc")
    with pytest.warns(bb.DataWarning, match="different hours"):
        data = bb.read(train[["obs"]], forecast=tmp_path / "noon.nc")
    np.testing.assert_array_equal(data["forecast"], train["forecast"])


@pytest.mark.parametrize(
    ("days", "word"), [(1, "1 day earlier"), (-1, "1 day later"), (2, "2 days earlier")]
)
def test_shifted_days_are_noticed(train, days, word):
    quality.inspect(bb.read(train))
    with pytest.warns(bb.DataWarning) as said:
        quality.inspect(bb.read(train.assign(forecast=train["forecast"].shift(time=days))))
    assert any(word in str(warning.message) for warning in said)


def test_days_without_a_partner_are_noticed(train):
    with pytest.warns(
        bb.DataWarning, match="100 of the 200 days with observations find no partner"
    ):
        quality.inspect(bb.read(train.assign(forecast=train["forecast"][::2])))


@pytest.mark.parametrize("dim", ["time", "station", "member", "lead"])
def test_files_are_joined_over_any_dimension(tmp_path, dim):
    whole = bb.read(bb.simulated_gusts(4, 6, members=2, leads=[24, 48]))
    labelled = whole.assign_coords(member=[0, 1])
    for place in range(whole.sizes[dim]):
        labelled.isel({dim: place}).to_netcdf(tmp_path / f"part_{place}.nc")
    xr.testing.assert_equal(bb.read(tmp_path / "part_*.nc"), whole)
