"""What a file says of its own times and values is used. These share the truth of `cases`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from test_open_cases import beside_forecasts, beside_obs
from test_service_files import DAYS, among_the_cases, assert_clean  # noqa: F401

import bayes_bivbr as bb

OPEN_METEO = {"columns": {"forecast": "wind_gusts_10m"}, "obs_units": "m/s"}


@pytest.mark.parametrize(
    "name",
    [
        "local_clock.csv",
        "hourly_maxima_valid_time.nc",
        "gust_parts.nc",
        "gust_parts_edition_one.grib",
    ],
)
def test_clean_forecasts(name):
    assert_clean(beside_obs(name))


def test_bounds_that_repeat_their_coordinates_standard_name():
    storm = bb.read("storm_footprint.nc", variable="forecast")
    assert list(storm["time"].values) == [DAYS[2]]
    at_station = storm["forecast"].where((storm["lat"] == 52) & (storm["lon"] == 8)).max()
    assert at_station == pytest.approx(17.1)


def open_meteo(path, offset, write):
    """The case's values, with each UTC time written anew."""
    places, values = Path("local_clock.csv").read_text().split("\n\n")
    rows = pd.DataFrame([line.split(",") for line in values.splitlines()])
    rows.iloc[1:, 1] = [write(pd.Timestamp(t) - pd.Timedelta(hours=1)) for t in rows.iloc[1:, 1]]
    text = rows.to_csv(index=False, header=False, lineterminator="\n")
    path.write_text(places.replace(",3600,", f",{offset},") + "\n\n" + text)
    return path


@pytest.mark.parametrize(
    "write",
    [
        lambda utc: f"{utc - pd.Timedelta(hours=5):%Y-%m-%dT%H:%M}",
        lambda utc: f"{utc - pd.Timedelta(hours=5):%Y-%m-%dT%H:%M}-05:00",
        lambda utc: str(int(utc.timestamp())),
    ],
    ids=["local", "with its zone", "unix"],
)
def test_an_offset_counts_once(tmp_path, write):
    assert_clean(beside_obs(open_meteo(tmp_path / "west.csv", -18000, write)))


@pytest.mark.parametrize("hours", [-5, 1, 9])
def test_local_days_keep_their_dates_whatever_the_offset(hours):
    table = pd.read_csv("obs.csv").assign(utc_offset_seconds=3600 * hours)
    assert_clean(beside_forecasts(table))
    midnight = pd.to_datetime(table["time"]) - pd.Timedelta(hours=hours)
    assert_clean(beside_forecasts(table.assign(time=[str(int(t.timestamp())) for t in midnight])))


@pytest.mark.parametrize(
    ("header", "hour"), [("time (UTC+2)", 10), ("Datum [MEZ]", 11), ("time (ISO)", 12)]
)
def test_a_zone_in_the_header(header, hour):
    table = pd.DataFrame({header: ["2021-03-15 12:00", "2021-03-15 13:00"], "id": "a", "obs": 1})
    assert bb.read(table)["time"].dt.hour[0] == hour


def test_cell_methods_say_that_hours_end_their_periods_in_a_file_each(tmp_path):
    data = xr.load_dataset("hourly_maxima_valid_time.nc")
    data["fg10"].attrs = {"cell_methods": "area: mean time: maximum (interval: 1 minute)"}
    for hour in range(72):
        data.isel(valid_time=[hour]).to_netcdf(tmp_path / f"{hour}.nc", engine="scipy")
    found = beside_obs(tmp_path / "*.nc")["forecast"][:3, 0]
    np.testing.assert_allclose(found, [12.5, 15.0, 17.1], atol=1e-4)


@pytest.mark.parametrize("attrs", [{"cell_methods": "time: maximum"}, {"GRIB_stepType": "max"}])
def test_daily_maxima_without_bounds_keep_their_dates(attrs):
    data = beside_obs("forecast.csv").drop_attrs()
    assert_clean(bb.read(data.assign(forecast=data["forecast"].assign_attrs(attrs))))


@pytest.mark.parametrize(
    ("attrs", "what"),
    [
        ({"cell_methods": "time: standard_deviation"}, "standard deviation"),
        ({"cell_methods": "time: maximum realization: variance"}, "variance"),
        ({"GRIB_stepType": "sd"}, "standard deviation"),
        ({"standard_name": "wind_speed_of_gust standard_error"}, "standard error"),
        ({"standard_name": "probability_of_wind_speed_of_gust_above_threshold"}, "probability"),
    ],
)
def test_other_statistics_are_refused_in_netcdf_too(attrs, what):
    data = beside_obs("forecast.csv")
    with pytest.raises(bb.InputError, match=f"not the values themselves, but: {what}"):
        bb.read(data.assign(forecast=data["forecast"].assign_attrs(attrs)))


def test_a_standard_deviation_over_time_is_refused():
    with pytest.raises(bb.InputError, match="but: standard deviation over time"):
        beside_obs("statistic_six.grib")


def in_parts(east, north):
    table = pd.read_csv("forecast.csv")
    gust = table.pop("forecast (m/s)")
    return table.assign(**{east: -0.6 * gust, north: 0.8 * gust})


@pytest.mark.parametrize(
    "parts", [("u_gust", "v_gust"), ("UGST", "VGST"), ("EastwardWindGust", "NorthwardWindGust")]
)
def test_a_gusts_parts_in_a_table(tmp_path, parts):
    in_parts(*parts).to_csv(tmp_path / "parts.csv", index=False)
    assert_clean(beside_obs(tmp_path / "parts.csv"))


def test_parts_can_be_named_and_one_alone_is_questioned(tmp_path):
    in_parts("a", "b").to_csv(tmp_path / "parts.csv", index=False)
    assert_clean(beside_obs(tmp_path / "parts.csv", columns={"forecast": "a+b"}))
    both = {"forecast": "x_wind_gust_10m+y_wind_gust_10m"}
    assert_clean(beside_obs("gust_parts.nc", columns=both))
    with pytest.warns(bb.DataWarning, match="only one part of a gust"):
        beside_obs("gust_parts.nc", columns={"forecast": "x_wind_gust_10m"})


def test_a_code_in_one_part_is_a_gap(tmp_path):
    data = xr.load_dataset("gust_parts.nc")
    data["y_wind_gust_10m"][0] = -999
    data.to_netcdf(tmp_path / "parts.nc")
    with pytest.warns(bb.DataWarning, match="-999"):
        found = beside_obs(tmp_path / "parts.nc")["forecast"][:3, 0]
    np.testing.assert_allclose(found, [np.nan, 15.0, 17.1], atol=1e-4)


def test_several_fields_in_one_message():
    forecast = beside_obs("fields_in_one_message.grib")["forecast"].sel(station="11")
    assert forecast["lead"].values.tolist() == [24, 48]
    np.testing.assert_allclose(forecast.sel(lead=24)[:3], [12.5, 15.0, 17.1], atol=0.01)
    np.testing.assert_allclose(forecast.sel(lead=48)[1:3], [15.0, 17.1], atol=0.01)


@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")
@pytest.mark.parametrize(("days_apart", "accepted"), [(9, True), (1, False)])
def test_a_storms_footprint_serves_a_fit_of_storms_but_none_of_days(train, days_apart, accepted):
    data = train[["obs"]].assign(forecast=train["forecast"].max("member"))
    data = data.assign_coords(time=pd.date_range("2015", periods=200, freq=f"{days_apart}D"))
    fit, storm = bb.fit(data, "classical"), data.isel(time=[0]).drop_attrs(deep=False)
    storm["time_bnds"] = ("time", "ends"), [pd.to_datetime(["2014-12-31", "2015-01-03"]).values]
    if accepted:
        assert fit.predict(storm, 2)["time"] == data["time"][0]
    else:
        with pytest.raises(bb.InputError, match="more than a day"):
            fit.predict(storm, 2)
