"""Learning from the errors of earlier days."""

import numpy as np
import pytest
import xarray as xr
from scipy import linalg

import bayes_bivbr as bb
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.drift import filter as kalman
from bayes_bivbr.drift.clock import Clock
from bayes_bivbr.drift.size import sizes


def shift(fit, today, past, station=0, members=30):
    """How far a history moves a station's mean."""
    plain, learnt = (
        fit.predict(today, members, 1, history=own)["ensemble"] for own in (None, past)
    )
    return (learnt - plain).isel(station=station).mean().item()


def stepped(data, size, days, station="S000"):
    """The data with a step in one station's observations over the last days."""
    late = (data["time"] >= data["time"][-days]) & (data["station"] == station)
    return data.assign(obs=(data["obs"] + size * late).assign_attrs(data["obs"].attrs))


def test_the_filter_is_gaussian_conditioning(monkeypatch):
    monkeypatch.setattr(kalman, "REGIME_PRIOR", np.array([1.0, 0, 0]))
    steps, errors = np.array([0, 1, 2, 5, 6]), np.array([1.0, -0.5, 2.0, np.nan, 0.7])
    dynamics = kalman.Dynamics(*np.array([1.0, 0.3, 2.0, 0.1, 40.0, 0.2]).reshape(6, 1, 1))
    found = kalman.outlook(
        dynamics, errors[:, None], np.ones(5), steps, np.array([8]), np.array([6])
    )
    seen = np.isfinite(errors)
    lags = np.abs(np.subtract.outer(*[np.append(steps[seen], 8)] * 2))
    covariance = 0.3 * np.exp(-lags / 2) + 0.1 * np.exp(-lags / 40) + 0.2 + 0.6 * np.eye(5)
    weights = linalg.solve(covariance[:4, :4], covariance[4, :4])
    assert found.mean.item() == pytest.approx(weights @ errors[seen])
    assert found.explained.item() == pytest.approx(weights @ covariance[4, :4])


@pytest.mark.parametrize(
    ("zone", "window", "hours_ahead", "last"),
    [
        ("UTC", None, 0, "2021-03-09"),
        ("UTC", None, 48, "2021-03-07"),
        ("UTC", None, 12, "2021-03-08"),
        ("America/New_York", None, 0, "2021-03-08"),
        ("Asia/Tokyo", None, 6, "2021-03-09"),
        ("UTC", "06-06", 0, "2021-03-08"),
    ],
)
def test_a_day_counts_only_once_it_is_over(zone, window, hours_ahead, last):
    clock, options = Clock(24.0), ReadOptions(time_zone=zone, day_window=window)
    found = clock.last_known(np.array(["2021-03-10"], "M8[ns]"), hours_ahead, options)
    assert found == clock.steps(np.array([last], "M8[ns]"))


@pytest.mark.filterwarnings("ignore:The errors of the last")
def test_no_later_observation_reaches_any_lead(run_fit, runs):
    test = runs[1].isel(time=slice(30))
    issued = test["time"].values[20]

    def members(first_changed):
        past = test.assign(obs=test["obs"].where(test["time"] < first_changed, test["obs"] + 3))
        return run_fit.predict(test, 5, seed=1, history=past)["ensemble"].sel(issued=issued)

    day = np.timedelta64(1, "D")
    unchanged = members(issued + 100 * day)
    assert members(issued).equals(unchanged)
    assert (members(issued - day) != unchanged).any(["station", "member"]).all()


def test_a_step_is_learnt_and_named(fit, held_out):
    today, past = held_out.isel(time=[-1]), stepped(held_out.isel(time=slice(-1)), 2, 30)
    with pytest.warns(bb.DataWarning, match=r"far outside what training saw at S000 \(\+"):
        assert 0.6 < shift(fit, today, past) < 2.1  # over data sets it is 1.34, with the sd 0.21
    assert bb.plots.station_drift(fit, past).get_lines()


def test_a_faulty_reading_counts_no_more_than_a_real_surprise(fit, held_out):
    today, past = held_out.isel(time=[-1]), held_out.isel(time=slice(-1))
    surprise, fault = (shift(fit, today, stepped(past, size, 1)) for size in (6, 80))
    assert fault == pytest.approx(surprise, abs=1e-3)


def test_an_old_history_fades_and_an_empty_one_says_so(fit, held_out):
    today = held_out.isel(time=[-1])
    past = stepped(held_out.isel(time=slice(-1)), 2, 30)
    old = past.assign_coords(time=past["time"] - np.timedelta64(730, "D"))
    assert abs(shift(fit, today, old)) < 0.02
    with pytest.warns(bb.DataWarning, match="members are as without it"):
        assert shift(fit, today, today) == 0


def test_other_units_and_stations_that_come_and_go(fit, held_out):
    today = held_out.isel(time=[-1])
    past = held_out.isel(time=slice(-20, -1), station=slice(9)).copy(deep=True)
    past["obs"][-2:] = past["obs"][:9, 0] = np.nan
    in_km = past.assign({k: (3.6 * v).assign_attrs(units="km/h") for k, v in past.items()})
    assert shift(fit, today, past) != 0
    assert shift(fit, today, in_km) == pytest.approx(shift(fit, today, past), abs=1e-4)


@pytest.mark.filterwarnings("ignore:The errors of the last")
@pytest.mark.filterwarnings("ignore:The fit has no margins")
def test_a_new_station_learns_its_own_bias(fit, held_out):
    new = held_out.isel(station=[0]).assign_coords(
        station=["new"], x=("station", held_out["x"].values[:1] + 20)
    )
    data = xr.concat([held_out, new], "station")
    today, past = data.isel(time=[-1]), data.isel(time=slice(-22, -1))
    moved = [shift(fit, today, stepped(past, size, 21, "new"), station=-1) for size in (0, 1.5)]
    assert moved[1] - moved[0] > 0.75


def test_verify_says_so_and_reports_can_be_given_too(fit, held_out):
    reports = held_out.isel(station=[0])
    ensemble = fit.predict(held_out, 20, seed=1, history=held_out, given=reports)
    assert abs(ensemble["ensemble"] - reports["obs"]).max() < 1e-4
    assert "history" in " ".join(bb.verify(ensemble, held_out)["notes"])


def test_a_dead_anemometer_teaches_nothing(fit, held_out):
    today, past = held_out.isel(time=[-1]), held_out.isel(time=slice(-1))
    past = past.isel(time=past["obs"].min("station") > past["obs"].min("station").median())
    dead = stepped(past, -past["obs"], 5)
    lacking = past.assign(obs=past["obs"].where(dead["obs"] > 0))
    with pytest.warns(bb.DataWarning, match="dead instrument: S000"):
        assert shift(fit, today, dead) == shift(fit, today, lacking)


def test_earlier_days_of_a_run_that_have_only_observations(run_fit, runs):
    """That is the history of `daily` on its first morning."""
    earlier, today = runs[1].isel(time=[0, 1]), runs[1].isel(time=[9])
    earlier = earlier.assign(
        {name: earlier[name] * np.nan for name in ("forecast", "mean_forecast")}
    )
    with pytest.warns(bb.DataWarning, match="members are as without it"):
        members = run_fit.predict(today, 3, seed=1, history=earlier)
    assert members["ensemble"].equals(run_fit.predict(today, 3, seed=1)["ensemble"])


def test_after_a_break_the_variance_is_that_of_the_breaks_regime():
    dynamics = kalman.Dynamics(*np.array([1.0, 0.05, 2.0, 0.01, 40.0, 0.0]).reshape(6, 1, 1))
    steps = np.arange(40)
    arguments = dynamics, np.full((40, 1), 2.5), np.ones(40), steps, np.array([40]), steps[-1:]
    mixed = kalman.outlook(*arguments).explained.item()

    # The doubt that is left of a slow state with the further variance 0.5, by plain conditioning.
    lags = np.abs(np.subtract.outer(*[np.arange(41)] * 2))
    states = 0.05 * np.exp(-lags / 2) + 0.51 * np.exp(-lags / 60)
    weights = linalg.solve(states[:40, :40] + 0.94 * np.eye(40), states[40, :40])
    left = states[40, 40] - weights @ states[40, :40]
    without_history = 0.06 + kalman.REGIME_PRIOR @ [0, 0.05, 0.5]
    assert left > 0.15  # the calm regime would leave 0.055
    assert mixed == pytest.approx(without_history - left, abs=0.06)


@pytest.mark.parametrize("common_share", [0.1, 0.5])
@pytest.mark.parametrize("growth", [1 / 1.5, 1, 1.5])
def test_the_errors_size_is_learnt_in_20_days(growth, common_share):
    rng, steps, found = np.random.default_rng(0), np.arange(80), []
    for _ in range(20):
        shared, own = rng.normal(size=(80, 1)), rng.normal(size=(80, 20))
        errors = np.sqrt(common_share) * shared + np.sqrt(1 - common_share) * own
        errors[60:] *= growth
        found.append(sizes(errors, 1.0, steps, np.array([80, 1000]), np.array([79, 79])))
    soon, years_later = np.transpose(found)
    assert np.median(soon) == pytest.approx(growth, rel=0.02 if growth == 1 else 0.12)
    assert years_later == pytest.approx(1, abs=1e-3)


@pytest.mark.filterwarnings("ignore:The errors of the last")
def test_a_history_widens_the_members_where_errors_have_grown(fit, held_out, ensemble):
    mean = ensemble["ensemble"].mean("member").values
    grown = held_out.copy(deep=True)
    grown["obs"][:] = np.maximum(mean + 1.5 * (held_out["obs"].values - mean), 1)
    late = slice(20, None)

    def coverage(data, history):
        members = fit.predict(held_out.isel(time=late), 40, seed=1, history=history)
        return bb.verify(members["ensemble"], data)["coverage"]

    # Each has a standard error of about 0.015.
    assert coverage(grown, None) < 0.82
    assert 0.85 < coverage(grown, grown) < 0.95
    assert 0.85 < coverage(held_out, held_out) < 0.95
