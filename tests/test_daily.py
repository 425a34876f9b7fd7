"""The daily routine: it loses nothing, and joins its parts as the reader does."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bayes_bivbr as bb
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.reading import as_observations
from bayes_bivbr.drift import history_file, history_update
from bayes_bivbr.fitting.fitted import record_of

DAY = np.timedelta64(1, "D")


@pytest.fixture
def daily(cli, files, held_out, tmp_path, monkeypatch):
    """Run the command on one day's forecasts, and on a table of observations."""
    monkeypatch.chdir(tmp_path)

    def call(run, observed=None, *flags, status=0):
        run = held_out.isel(time=[run]) if isinstance(run, int) else run
        run.drop_vars("obs").to_netcdf("run.nc")
        if observed is not None:
            observed.to_csv("seen.csv", index=False)
            flags = ("--observed", "seen.csv", *flags)
        usual = {"--history": "past.nc", "-o": "risk.csv", "--threshold": 12, "--members": 10}
        words = [word for pair in usual.items() if pair[0] not in flags for word in pair]
        found, _, err = cli("daily", files / "fit.nc", "run.nc", *words, *flags)
        assert found == status, err
        return err

    return call


def seen(data, day):
    return data[["obs"]].isel(time=[day]).to_dataframe().reset_index()


def history():
    return xr.load_dataset("past.nc")


def test_it_predicts_with_the_days_that_it_has_kept(daily, fit, held_out):
    for day in (1, 2, 3):
        daily(day, seen(held_out, day - 1), "--ensemble", "members.nc")
    kept, table = history(), Path("risk.csv").read_bytes()
    assert "replace" not in daily(3, seen(held_out, 2))
    assert (history().equals(kept), Path("risk.csv").read_bytes()) == (True, table)
    expected = fit.predict(held_out.isel(time=[3]), 10, 0, history=held_out.isel(time=[1, 2]))
    found = xr.load_dataset("members.nc")
    np.testing.assert_allclose(found["ensemble"], expected["ensemble"], rtol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("years", [45, -45])
def test_no_wrong_date_discards_the_history(daily, held_out, years):
    held_out.isel(time=slice(60)).to_netcdf("past.nc")
    daily(60)
    before = (
        history().drop_attrs(deep=False).assign_attrs(checked_by="bayes_bivbr", history_format="2")
    )
    before.to_netcdf("past.nc")  # as if `daily` had added every day itself
    wrong = held_out.assign_coords(time=held_out["time"] + 365 * years * DAY)
    assert "history has no day before the run" in daily(wrong.isel(time=[61]), seen(wrong, 60))
    daily(61)
    xr.testing.assert_equal(history().sel(time=before["time"]), before)


@pytest.mark.long
def test_it_drops_only_old_days_of_its_own_and_says_so(daily, held_out, monkeypatch):
    monkeypatch.setattr(history_file, "_KEPT_DAYS", 2)
    start = held_out.isel(time=slice(10)).assign(roughness=("station", np.arange(12.0)))
    start = start.assign_coords(town=("station", list("abcdefghijkl")))
    start.assign_attrs(source="my archive").to_netcdf("past.nc")
    said = [daily(day, seen(held_out, day - 1)) for day in (10, 11, 12, 13, 13)]
    assert ["dropped 1 older one: 2021-03-11" in err for err in said] == [0, 0, 0, 1, 0]
    xr.testing.assert_equal(history().isel(time=slice(10)), start)
    assert (history().sizes["time"], history().attrs["source"]) == (13, "my archive")


@pytest.mark.parametrize(
    ("write", "reason"),
    [
        (lambda data, path: data[["obs"]].to_dataframe().to_csv(path), "is not a history"),
        (lambda data, path: data.drop_attrs().to_netcdf(path), "is not a history"),
        (lambda data, path: data.assign(note=("line", ["a"])).to_netcdf(path), "has note"),
        (lambda data, path: data.assign_attrs(history_format="3").to_netcdf(path), "Upgrade"),
        (
            lambda data, path: data.assign_coords(
                time=pd.date_range("2021-03-01", periods=80, freq="h")
            ).to_netcdf(path),
            "is sub-daily",
        ),
    ],
)
def test_a_file_that_it_cannot_keep_whole_is_left_alone(daily, held_out, write, reason):
    write(held_out, "mine")
    before = Path("mine").read_bytes()
    assert reason in daily(1, None, "--history", "mine", status=2)
    assert Path("mine").read_bytes() == before


@pytest.mark.parametrize("output", ["-o", "--history", "--ensemble"])
@pytest.mark.parametrize("source", ["--stations", "--grid", "--forecast", "--observed", "--areas"])
def test_no_output_replaces_an_input(daily, source, output):
    Path("mine.csv").write_text("mine")
    assert "overwrite the input" in daily(1, None, source, "mine.csv", output, "mine.csv", status=2)
    assert Path("mine.csv").read_text() == "mine"


def hourly(day, hours, peak_hour=2, peak=30.0):
    """Gusts of 8 m/s at two stations, but for one hour."""
    rows = [
        (day + np.timedelta64(hour, "h"), station, peak if hour == peak_hour else 8.0)
        for hour in hours
        for station in ("S000", "S001")
    ]
    return pd.DataFrame(rows, columns=["time", "station", "obs"])


@pytest.mark.long
def test_the_last_48_hours_never_lower_a_whole_day_but_a_correction_does(daily, held_out):
    day = held_out["time"].values[1]

    def after(observed):
        return daily(3, observed), history()["obs"].sel(time=day, station="S000").item()

    assert after(hourly(day, range(-20, 28)))[1] == 30
    said, kept = after(hourly(day, range(4, 52)))
    assert (kept, "keeps its higher readings" in said) == (30, True)
    assert after(hourly(day, range(4, 52), peak_hour=9, peak=33))[1] == 33
    said, kept = after(hourly(day, range(24), peak=13))
    assert (kept, "New values of 'obs' replace" in said) == (13, True)
    assert after(hourly(day, [0], peak_hour=0, peak=11))[1] == 11  # one value for the whole day


GAPS = st.sets(st.integers(0, 23), max_size=4)


@given(GAPS, GAPS)
def test_a_reading_replaces_one_only_if_it_has_all_its_hours(first_gaps, second_gaps):
    day = np.datetime64("2021-03-01", "ns")
    earlier, later = (
        as_observations(
            hourly(day, sorted(set(range(24)) - gaps)).assign(obs=gust), ReadOptions(), "days"
        )
        for gaps, gust in ((first_gaps, 30.0), (second_gaps, 8.0))
    )
    kept = history_update._readings(later, earlier)["obs"]
    assert (kept == (8 if second_gaps <= first_gaps else 30)).all()


def test_further_readings_within_some_hours_make_no_whole_day():
    day = np.datetime64("2021-03-01", "ns")
    part = hourly(day, range(4, 24))
    specials = part[:8].assign(time=part["time"][:8] + pd.Timedelta(minutes=20))
    whole, later = (
        as_observations(table, ReadOptions(), "days")
        for table in (hourly(day, range(24)), pd.concat([part, specials]))
    )
    assert (history_update._readings(later, whole)["obs"] == 30).all()


@pytest.mark.long
@pytest.mark.parametrize("columns", [["x", "y"], []], ids=["no positions", "a blank position"])
def test_a_stray_station_costs_no_position(daily, fit, held_out, columns):
    new = seen(held_out, 0)[:1].assign(station="new", x=100.0)
    daily(1, pd.concat([seen(held_out, 0), new]))
    stray = seen(held_out, 1)[:1].assign(station="S0O1", x=np.nan, y=np.nan)
    daily(2, pd.concat([seen(held_out, 1), stray]).drop(columns=columns))
    daily(3, seen(held_out, 2).drop(columns=["x", "y"]))
    kept = bb.read("past.nc")
    np.testing.assert_allclose(kept["x"].sel(station=held_out["station"]), held_out["x"])
    assert kept["x"].sel(station="new") == 100
    assert kept["obs"].sel(station="S0O1").count() == 1
    with pytest.warns(bb.DataWarning, match=r"new sites: new\.$"):
        assert bb.plots.station_drift(fit, "past.nc").get_lines()
    with pytest.raises(bb.InputError, match="no 'x' for S0O1"):
        bb.fit("past.nc")


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.assign(time=table["time"] + pd.Timedelta("18h")),
        lambda table: table.assign(time=table["time"] + pd.Timedelta("23h50min")),
        lambda table: table.assign(**{"obs (km/h)": 3.6 * table.pop("obs")}),
        lambda table: table.assign(station=table["station"].str.lower()),
    ],
    ids=["18:00", "23:50", "km/h", "spelling"],
)
def test_observations_join_their_forecasts(daily, held_out, change):
    daily(1)
    assert "history has no day" not in daily(2, change(seen(held_out, 1)))
    assert history()["obs"].shape == (2, 12)
    np.testing.assert_allclose(history()["obs"][0], held_out["obs"][1])


def test_a_runs_hour_and_spelling_do_not_part_it_from_its_observations(daily, held_out):
    run = held_out.assign_coords(
        time=held_out["time"] + np.timedelta64(12, "h"), station=held_out["station"].str.lower()
    )
    daily(run.isel(time=[1]))
    assert "history has no day" not in daily(run.isel(time=[2]), seen(held_out, 1))
    assert history()["obs"].shape == (2, 12)


def test_observations_that_were_kept_apart_from_their_days_are_joined(daily, held_out):
    past = held_out.isel(time=slice(5))
    evening = past[["obs"]].assign_coords(time=past["time"] + np.timedelta64(18, "h"))
    xr.merge([past.drop_vars("obs"), evening], join="outer", compat="equals").to_netcdf("past.nc")
    daily(5)
    xr.testing.assert_equal(history().isel(time=slice(5)), past)


@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")
def test_with_a_fit_of_no_units_the_history_takes_those_of_the_run(train, held_out, tmp_path):
    record, day = record_of(bb.fit(train.drop_attrs(), "classical")), held_out.isel(time=[1])
    in_km = (3.6 * day["obs"]).assign_attrs(units="km/h").to_dataset()
    kept = history_update.updated(record, tmp_path / "past.nc", day.drop_vars("obs"), in_km)
    xr.testing.assert_allclose(kept, day)


@pytest.mark.parametrize("content", ["", "time,station,obs\n", "time,station,obs\n,,m/s\n"])
def test_observations_with_no_rows_do_not_stop_the_forecast(daily, content):
    Path("empty.csv").write_text(content)
    assert "empty.csv has no values" in daily(1, None, "--observed", "empty.csv")
    assert len(pd.read_csv("risk.csv")) == 12


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda table: table.rename(columns={"obs": "forecast"}), (), "no 'obs' column"),
        (lambda table: table.drop(columns="obs"), (), "no 'obs' column"),
        (lambda table: table.assign(time=7), (), "Only one of the data and --observed has dates"),
        (lambda table: table, ("--threshold", "nan"), "threshold must be a finite number"),
    ],
)
def test_a_wrong_input_gets_a_message_and_changes_nothing(daily, held_out, change, flags, message):
    assert message in daily(1, change(seen(held_out, 0)), *flags, status=2)
    assert sorted(path.name for path in Path().iterdir()) == ["run.nc", "seen.csv"]
