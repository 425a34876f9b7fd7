"""What a record's time steps are, and its yearly maxima."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from maxima import maxima

import bayes_bivbr as bb
from bayes_bivbr.data.yearly_maxima import yearly_maxima
from bayes_bivbr.data.years import pace_of, usual_count, year_of


def dates(frequency, count, start="1980-01-01"):
    return pd.date_range(start, periods=count, freq=frequency).to_numpy("M8[ns]")


def random_days(count, years):
    days = np.random.default_rng(0).choice(365 * years, count, replace=False)
    return np.datetime64("1900-01-01", "ns") + np.sort(days).astype("m8[D]")


MONTHS = dates("MS", 360)
PACES = {
    "years as numbers": (np.arange(1971, 2013), "years"),
    "a count": (np.arange(1, 673), "numbers"),
    "a count past 1500": (np.arange(1, 2000), "numbers"),
    "years as dates": (dates("YS", 30), "years"),
    "every third year": (dates("3YS", 30), "years"),
    "three centuries": (dates("YS", 320, "1700-01-01"), "years"),
    "winters by the day of their peak": (
        dates("YS", 30) + np.tile([-40, 40], 15).astype("m8[D]"),
        "years",
    ),
    "seasons": (dates("QS", 100), "blocks"),
    "summer months": (MONTHS[np.isin(np.arange(360) % 12, (5, 6, 7))], "blocks"),
    "weeks": (dates("7D", 500), "blocks"),
    "storms": (random_days(78, 25), "events"),
    "rare storms": (random_days(12, 110), "events"),
    "days": (dates("D", 900), "days"),
    "hours": (dates("6h", 900), "days"),
    "every third day": (dates("3D", 900), "days"),
    "days with many gaps": (random_days(1500, 10), "days"),
}


@pytest.mark.parametrize("name", PACES)
def test_the_kind_of_time_steps(name):
    times, kind = PACES[name]
    assert pace_of(times).kind == kind


def test_a_usual_year_of_blocks():
    assert [usual_count(PACES[name][0]) for name in ("seasons", "summer months")] == [4, 3]


@given(st.integers(1, 12), st.integers(0, 2000))
def test_a_year_has_twelve_months_and_the_number_of_most_of_them(first_month, start):
    months = (np.datetime64("1900-01") + start + np.arange(36)).astype("M8[ns]")
    years = year_of(months, first_month)
    whole = pd.DatetimeIndex(months[years == years[18]])
    assert (len(whole), whole[0].month) == (12, first_month)
    assert (whole.year == years[18]).sum() >= 6


def daily(peak_month, years=12, first="1990-01-01"):
    days = pd.date_range(first, f"{1989 + years}-12-31")
    season = 6 * np.cos(2 * np.pi * (days.month.to_numpy() - peak_month) / 12)
    return bb.read(maxima(days, 5, season))


def test_stormy_winters_are_not_cut_in_two(caplog):
    data = daily(peak_month=1)
    with pytest.warns(bb.DataWarning, match="1990 at all stations; 2002 at all stations"):
        found = yearly_maxima(data, None)
    assert list(found["time"].values) == list(range(1991, 2002))
    winter = data["obs"].sel(time=slice("1994-07-01", "1995-06-30")).max("time")
    np.testing.assert_array_equal(found["obs"].sel(time=1995), winter)
    assert "July to June, numbered by its end" in caplog.text


def test_summers_and_a_stated_first_month():
    data = daily(peak_month=7)
    by_calendar = data["obs"].groupby("time.year").max()
    np.testing.assert_array_equal(yearly_maxima(data, None)["obs"], by_calendar)
    with pytest.warns(bb.DataWarning, match="too incomplete"):
        water_years = yearly_maxima(data, 10)
    one = data["obs"].sel(time=slice("1994-10-01", "1995-09-30")).max("time")
    np.testing.assert_array_equal(water_years["obs"].sel(time=1995), one)


def test_a_year_is_incomplete_without_its_peak_or_without_much_of_the_rest():
    data = daily(peak_month=7)
    lacking = {"S01": ("1993-06-20", "1993-08-15"), "S02": ("1995-01-01", "1995-04-15")}
    lacking["S03"] = ("1997-01-01", "1997-02-25")  # as long as the first, but calm
    for station, days in lacking.items():
        data["obs"].loc[slice(*days), station] = np.nan
    with pytest.warns(bb.DataWarning, match=r"left out: 1993 at S01; 1995 at S02\. "):
        found = yearly_maxima(data, None)["obs"]
    assert found.isnull().sum() == 2


def test_a_record_of_summers_is_complete_and_says_so(caplog):
    data = daily(peak_month=7)
    summers = data.isel(time=data["time"].dt.month.isin([6, 7, 8]))
    assert yearly_maxima(summers, None)["obs"].count() == 12 * 5
    assert "92 values, all in June, July, August" in caplog.text


def test_too_few_years_stay_days_with_a_warning():
    data = daily(peak_month=7, years=3)
    with pytest.warns(bb.DataWarning, match="a maximum for 3 years, but a fit needs 10"):
        assert yearly_maxima(data, None) is data


def test_seasons_count_as_they_are_unless_they_differ():
    seasons = dates("QS", 120)
    alike = bb.read(maxima(seasons, 5))
    assert yearly_maxima(alike, None) is alike
    unlike = bb.read(maxima(seasons, 5, np.tile([0, 0, 8, 0], 30)))
    assert yearly_maxima(unlike, None).sizes["time"] == 30
    storms = bb.read(maxima(random_days(60, 20), 5))
    assert yearly_maxima(storms, None) is storms


def test_maxima_that_carry_the_day_of_each_stations_peak():
    annual = maxima(np.arange(1981, 2001), 5)
    rows = annual.to_dataframe().reset_index()
    day = pd.to_timedelta(np.random.default_rng(0).integers(0, 365, len(rows)), "D")
    rows["time"] = pd.to_datetime(rows["time"].astype(str)) + day
    found = yearly_maxima(bb.read(rows), None)
    np.testing.assert_array_equal(found["obs"], annual["obs"])


def test_a_covariate_becomes_its_yearly_mean():
    data = daily(peak_month=7)
    data["warming"] = xr.DataArray(np.arange(data.sizes["time"]) / 365.25, dims="time")
    found = yearly_maxima(data, None, ("warming",))["warming"]
    assert found.values == pytest.approx(np.arange(12) + 0.5, abs=0.01)


def test_check_calls_years_years_and_points_to_climate(cli, annual, tmp_path):
    short = annual.copy(deep=True)
    short["obs"][5:, 0] = np.nan
    short.to_netcdf(tmp_path / "annual.nc")
    status, out, err = cli("check", tmp_path / "annual.nc")
    assert (status, "years     40: 1981 to 2020" in out, "--model climate" in out) == (
        0,
        True,
        True,
    )
    assert err == "warning: 1 station with fewer than 10 years in 'obs' left out of its fit: S00.\n"
    assert "day" not in out


def test_check_judges_daily_rainfall_by_its_yearly_maxima(cli, tmp_path):
    data = daily(peak_month=7)
    data["obs"] = (data["obs"] - 30).clip(0).assign_attrs(units="mm")
    data.to_netcdf(tmp_path / "rain.nc")
    status, _, err = cli("check", tmp_path / "rain.nc")
    assert (status, "Took the maximum of each year" in err) == (0, True)
    assert (
        "as the model 'climate' does"
        in cli("check", tmp_path / "rain.nc", "--model", "observations")[2]
    )
