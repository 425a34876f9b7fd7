"""Tables as archives lay them out. They share the truth of `cases`."""

import numpy as np
import pandas as pd
import pytest
from test_open_cases import beside_forecasts, beside_obs
from test_service_files import among_the_cases, assert_clean  # noqa: F401

import bayes_bivbr as bb

NDBC = ["year", "month", "day", "hour", "minute", "wind", "obs"]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("words_run_together.csv", {"columns": {"obs": "HourlyWindGustSpeed"}}),
        ("column_twice.csv", {"columns": {"obs": "gust"}}),
        ("column_twice.csv", {"columns": {"obs": "gust"}, "where": {"KIND": "day"}}),
        ("date_in_parts/*.txt", {"columns": {"obs": "GST"}}),
        ("date_in_parts/*.txt", {"header": NDBC}),
    ],
)
def test_clean_observations(name, options):
    assert_clean(beside_forecasts(name, **options))


def test_a_repeated_column_is_refused_only_where_it_is_needed_and_differs():
    table = pd.read_csv("obs.csv")

    def twice(name, first, second):
        return pd.concat([table.assign(**{name: first}), pd.Series(second, name=name)], axis=1)

    assert_clean(beside_forecasts(twice("obs", table["obs"], table["obs"])))
    assert_clean(beside_forecasts(twice("flag", table["obs"], table["obs"] + 1)))
    with pytest.raises(bb.InputError, match=r"column obs twice.*--header"):
        beside_forecasts(twice("obs", table["obs"], table["obs"] + 1))
    with pytest.raises(bb.InputError, match="column gust twice"):
        beside_forecasts(twice("gust", table["obs"], table["obs"] + 1).drop(columns="obs"))


def test_short_names_are_parts_of_a_date_only_side_by_side():
    parts = {"YY": 98, "MM": 3, "DD": 15, "hh": 6, "mm": [10, 40], "id": "a", "obs": [1, 2]}
    times = bb.read(pd.DataFrame(parts))["time"].values
    assert list(times) == list(pd.to_datetime(["1998-03-15 06:10", "1998-03-15 06:40"]))
    weather = pd.read_csv("obs.csv").assign(DD=270, mm=3)
    assert {"DD", "mm"} <= set(bb.read(weather))


def test_units_in_a_row_that_is_marked_as_a_comment():
    assert bb.read("date_in_parts/*.txt", header=NDBC)["obs"].attrs["units"] == "m/s"


def test_header_renames_only_the_file_that_it_describes(tmp_path):
    table = pd.read_csv("forecast.csv")[["time", "forecast (m/s)", "station"]]
    table.to_csv(tmp_path / "forecast.csv", index=False)
    for last in ("obs", "gust"):
        header = ["station", "time", last]
        assert_clean(bb.read("no_header.csv", forecast=tmp_path / "forecast.csv", header=header))
    table.set_axis(["a", "b", "c"], axis=1).to_csv(tmp_path / "abc.csv", index=False)
    assert_clean(beside_obs(tmp_path / "abc.csv", header=["time", "forecast", "station"]))


def test_header_overrules_known_names_with_a_warning():
    with pytest.warns(bb.DataWarning, match="reads 'lat' as 'lon', 'lon' as 'lat'"):
        data = bb.read("obs.csv", header=["time", "station", "lon", "lat", "obs"])
    assert data["lat"][0] == 8


@pytest.mark.parametrize("options", [{}, {"columns": {"obs": "VALUE1"}}])
def test_days_as_columns_are_refused_by_name(options):
    with pytest.raises(bb.InputError, match="the days are columns"):
        beside_forecasts("days_as_columns.csv", obs_units="0.1 m/s", **options)
    table = pd.read_csv("days_as_columns.csv").drop(columns=["year", "month"])
    with pytest.raises(bb.InputError, match="the days are columns"):
        beside_forecasts(table.assign(date="2021-03"), **options)


def test_31_members_are_not_days():
    table = pd.read_csv("obs.csv").assign(**{f"p{n}": 1.0 * n for n in range(1, 32)})
    assert bb.read(table, member_columns=[f"p{n}" for n in range(1, 32)]).sizes["member"] == 31


def test_positions_in_degrees_minutes_and_seconds():
    data = bb.read("obs_without_positions.csv", stations="stations_in_minutes.txt")
    assert (data["lat"][0], data["lon"][0]) == pytest.approx((52.125, 8.2625))


@pytest.mark.parametrize(
    ("cell", "degrees"),
    [
        ("-000:30:00", -0.5),
        ("8°15'45\"W", -8.2625),
        ("8° 15.75' E", 8.2625),
        ("W 8 15", -8.25),
        ("8,5 W", -8.5),
        ("8.5°", 8.5),
        ("1.5E1", 15),
    ],
)
def test_angles(cell, degrees):
    table = pd.read_csv("obs.csv").assign(lon=cell)
    np.testing.assert_allclose(bb.read(table)["lon"], degrees)


def test_an_angle_of_75_minutes_is_refused():
    with pytest.raises(bb.InputError, match="'8:75' is not a number"):
        bb.read(pd.read_csv("obs.csv").assign(lon="8:75"))


def test_an_empty_file_among_several_is_named(tmp_path):
    (tmp_path / "late.csv").write_text("time,station,obs\n")
    with pytest.warns(bb.DataWarning, match=r"no values left out: late\.csv"):
        assert_clean(beside_forecasts(["obs.csv", tmp_path / "late.csv"]))


def test_ids_that_were_saved_as_floats(tmp_path):
    table = pd.read_csv("forecast.csv")
    table.assign(station=1.0 * table["station"]).to_csv(tmp_path / "floats.csv", index=False)
    with pytest.warns(bb.DataWarning, match="Took '11.0' as '11'"):
        assert_clean(beside_obs(tmp_path / "floats.csv"))
