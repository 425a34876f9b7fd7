"""Files in the layouts of weather services. All are simulated, and hold one truth.

Stations 11, 12, 21 and 22 observe on the 22 days from 2021-03-15, and forecast = obs + 0.5 m/s.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_bivbr as bb

CASES = Path(__file__).parent / "cases"
DAYS = pd.date_range("2021-03-15", periods=22)
pytestmark = pytest.mark.filterwarnings("ignore:'FM' holds -999")


@pytest.fixture(autouse=True)
def among_the_cases(monkeypatch):
    monkeypatch.chdir(CASES)


def assert_clean(data):
    assert list(data["time"].values) == list(DAYS)
    assert list(data["station"].values) == ["11", "12", "21", "22"]
    np.testing.assert_allclose(data["obs"][:3, 0], [12.0, 14.5, 16.6], atol=1e-4)
    difference = data["forecast"] - data["obs"]
    np.testing.assert_allclose(difference.max(set(difference.dims) & {"member"}), 0.5, atol=0.01)


WRF = {"time": "XTIME", "lat": "XLAT", "lon": "XLONG", "forecast": "WSPD10MAX"}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("forecast.csv", {}),
        ("control_rotated_with_lat_lon.nc", {}),
        ("control_benchmark.nc", {"lead": 48}),
        ("issued_grid.nc", {"lead": 48}),
        ("issued_grid.nc", {"lead": 48, "columns": {"issued": "time"}}),
        ("issued_grid.nc", {"lead": pd.Timedelta(days=2), "time_is": "issued"}),
        ("issued_and_valid.csv", {}),
        ("issued_and_lead.csv", {}),
        ("issued_step_text.csv", {}),
        ("period_end.nc", {}),
        ("subdaily_grid.nc", {}),
        ("cell_list.nc", {}),
        ("wrf.nc", {"columns": WRF}),
        ("wrf.nc", {"columns": {"forecast.time": "Times"}}),
        ("rotated_only.nc", {}),
        (
            "two_blocks.csv",
            {
                "columns": {"station": "location_id", "forecast": "wind_gusts_10m_max"},
                "obs_units": "m/s",
            },
        ),
    ],
)
def test_forecasts_beside_observations(name, options):
    assert_clean(bb.read("obs.csv", forecast=name, **options))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("produkt_all.txt", {}),
        ("midnight_cet.csv", {}),
        ("fog_and_snow_flags.csv", {}),
        ("short_dimension.xlsx", {}),
        ("subdaily_hour_column.csv", {}),
        ("radians.nc", {}),
        ("tenths.txt", {"columns": {"time": "YYYYMMDD", "obs": "FXX"}, "obs_units": "0.1 m/s"}),
    ],
)
def test_observations_beside_forecasts(name, options):
    data = bb.read(name, forecast="forecast.csv", **options)
    assert_clean(data)
    assert data["lat"][0] == pytest.approx(52)
    assert not {"m", "s"} & set(data.data_vars)


def test_what_a_bare_time_means_is_said(caplog):
    bb.read("obs.csv", forecast="issued_grid.nc", lead=48)
    assert "issue time, as the observations show" in caplog.text
    with pytest.warns(bb.DataWarning, match="could be the issue time.*--time-is"):
        alone = bb.read("issued_grid.nc", variable="forecast", lead=48)
    assert alone["time"][0] == np.datetime64("2021-03-13")


def test_all_leads_are_kept_by_valid_day():
    data = bb.read("obs.csv", forecast="issued_grid.nc")
    assert data["forecast"].dims == ("time", "lead", "station")
    assert data["obs"].dims == ("time", "station")
    assert_clean(data.sel(lead=48, time=DAYS))
    xr.testing.assert_equal(bb.read(data), data)


def test_local_midnights_keep_their_dates():
    data = bb.read("midnight_cet.csv", start="2021-03-15", end="2021-03-16")
    assert data["obs"][:, 0].values.tolist() == [12.0, 14.5]


@pytest.mark.parametrize(
    "arguments",
    [
        "tenths.txt --column time=YYYYMMDD --column obs=FXX --forecast forecast.csv",
        "produkt_all.txt --forecast forecast_kelvin.csv",
    ],
)
def test_check_shows_the_columns_and_warns_of_unlike_levels(cli, arguments):
    status, out, err = cli("check", *arguments.split())
    assert status == 0
    assert "obs from 'FX" in out
    assert all(word in err for word in (arguments.split()[0], arguments.split()[-1], "--obs-units"))


def test_check_is_quiet_on_clean_files(cli):
    assert cli("check", "obs.csv", "--forecast", "forecast.csv")[::2] == (0, "")


@pytest.mark.parametrize(("name", "gaps"), [("valid_range.nc", 2), ("default_fill.nc", 1)])
def test_invalid_values_are_gaps(name, gaps):
    with pytest.warns(bb.DataWarning, match="read as missing"):
        obs = bb.read(name)["obs"]
    assert obs.isnull().sum() == gaps
    assert 5 < obs.min() < obs.max() < 30


def test_a_grid_elsewhere_is_refused_with_both_extents():
    with pytest.raises(bb.InputError, match=r"lat 40 to 41 and lon -4 to -3.*lat 52 to 53"):
        bb.read("obs.csv", forecast="grid_elsewhere.nc")


def test_unix_seconds_and_reforecast_years():
    assert_clean(bb.read("unix_seconds.nc", lead=48).sel(time=DAYS))
    data = bb.read("reforecast_years.nc", variable="forecast", lead=48)
    assert dict(data.sizes) == {"time": 22, "station": 4, "member": 2}


@pytest.mark.parametrize("name", ["stations_padded.csv", "stations_fixed_width.txt"])
def test_lists_of_stations(name):
    assert bb.read("produkt_all.txt", stations=name)["lat"].values.tolist() == [52, 52, 53, 53]


def test_patterns_and_lists_are_joined():
    whole = bb.read("produkt_all.txt")["obs"][:, :2]
    for source in ("produkt_000*.txt", ["produkt_00011.txt", CASES / "produkt_00012.txt"]):
        xr.testing.assert_equal(bb.read(source)["obs"], whole)
    with pytest.raises(bb.InputError, match="No file matches"):
        bb.read("produkt_9*.txt")
