"""Scoring what was issued: many ensembles, grids, and the districts' warnings."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from handmade import districts, on_a_grid

import bayes_bivbr as bb
from bayes_bivbr.rivals import attachment

AREAS = {"west": ["S000", "S001", "S002"], "east": ["S003", "S004"]}


@pytest.fixture(scope="module")
def week(run_ensemble):
    return run_ensemble.isel(issued=slice(4, 10), member=slice(30))


@pytest.mark.long
def test_runs_that_overlap_score_as_their_whole(week, runs, tmp_path, cli):
    whole = bb.verify(week, runs[1], areas=AREAS)
    for name, issued in {"a": slice(3), "b": slice(2, 5), "c": slice(5, 6)}.items():
        week.isel(issued=issued).to_netcdf(tmp_path / f"run_{name}.nc")
    runs[1].to_netcdf(tmp_path / "seen.nc")
    found = bb.verify(tmp_path / "run_*.nc", runs[1], areas=AREAS)
    for key in ("cases", "crps", "crps_raw", "coverage", "thresholds"):
        assert found[key] == pytest.approx(whole[key])
    assert found["by_lead"]["72"]["crps"] == pytest.approx(whole["by_lead"]["72"]["crps"])
    assert found["windows"]["scores"]["ensemble"] == pytest.approx(
        whole["windows"]["scores"]["ensemble"]
    )
    assert found["areas"]["warnings"]["ensemble"] == whole["areas"]["warnings"]["ensemble"]
    _, out, err = cli("verify", *sorted(tmp_path.glob("run_*")), tmp_path / "seen.nc", "--json")
    assert (json.loads(out)["crps"], "24 cases of one day and lead came twice" in err) == (
        found["crps"],
        True,
    )


def test_ensembles_may_differ_and_the_newest_may_lack_observations(week, runs):
    seen = runs[1].isel(time=slice(7))
    first, second = week.isel(issued=0).swap_dims(lead="time"), week.isel(issued=[1])
    one_lead = first.isel(time=[0]).drop_vars("issued").assign_coords(lead=24.0)[["ensemble"]]
    with pytest.warns(bb.DataWarning, match="Only some of the ensembles give .*climatology"):
        found = bb.verify([one_lead.isel(member=slice(20)), second, week.isel(issued=[5])], seen)
    assert (set(found["scores"]), found["members"], found["cases"]) == ({"ensemble", "raw"}, 20, 32)
    assert [own["cases"] for own in found["by_lead"].values()] == [16, 8, 8]
    with pytest.raises(bb.InputError, match="in m s-1 and in knot"):
        bb.verify([second, second["ensemble"].assign_attrs(units="knot")], seen)
    with pytest.raises(bb.InputError, match="No file matches"):
        bb.verify("nowhere/*.nc", seen)


def test_warnings_by_hand():
    """On the last day the windy station is silent, and so its members do not count."""
    coords = {"time": pd.date_range("2024-01-01", periods=4), "station": ["a", "b"]}
    obs = [[20, 5], [5, 5], [5, 20], [np.nan, 5]]
    raw = [[20, 5], [5, 5], [5, 5], [20, 20]]
    data = xr.Dataset({"obs": (tuple(coords), obs), "forecast": (tuple(coords), raw)}, coords)
    members = np.full((4, 2, 4), 5.0)
    members[0, 0, :2] = members[0, 1, 1:3] = members[1, 0, :2] = members[2, 1, 0] = members[
        3, 0
    ] = 20
    members = xr.DataArray(members, coords, (*coords, "member"))
    options = {"thresholds": [18], "estimator": "empirical", "areas": {"both": ["a", "b"]}}
    found = bb.verify(members, data, **options)["areas"]
    assert found["scores"]["ensemble"]["brier_18"] == pytest.approx(
        (0.25**2 + 0.5**2 + 0.75**2) / 4
    )
    assert found["scores"]["raw"]["brier_18"] == 0.5
    assert list(found["warnings"]["ensemble"]["18"].values()) == [1, 1, 1, 1]
    assert found["reliability"]["ensemble"]["18"]["events"] == [0, 0, 1, 0, 0, 0, 0, 1, 0, 0]
    of_both = bb.verify(members, data, share=1, **options)["areas"]
    assert of_both["scores"]["ensemble"]["brier_18"] == pytest.approx(0.25**2 / 4)


def test_a_grid_is_scored_at_the_stations():
    members = on_a_grid([52.0, 53.0], [8.0, 9.0], lambda lat, lon: lat + 10 * lon - 120 + [0, 0])
    rows = {
        "station": ["a", "b", "far"],
        "lat": [52.2, 52.8, 60],
        "lon": [8.7, 8.1, 8],
        "obs": [21, 16, 5],
    }
    areas = districts(south=(7, 51, 10, 52.5), north=(7, 52.5, 10, 54), empty=(0, 0, 1, 1))
    with pytest.warns(bb.DataWarning, match="1 station off the ensemble's grid.*far"):
        found = bb.verify(
            members, pd.DataFrame(rows).assign(time="2024-01-01"), thresholds=[15], areas=areas
        )
    assert [own["crps"] for own in found["by_station"].values()] == pytest.approx([1, 3])
    assert list(found["areas"]["warnings"]["ensemble"]["15"].values()) == [1, 1, 0, 0]
    assert found["areas"]["without_stations"] == ["empty"]


@pytest.mark.filterwarnings("ignore:The errors of the last 30 days")
def test_a_large_map_keeps_its_rivals_and_they_learn_from_a_history(
    hilly_fit, hilly, tmp_path, monkeypatch
):
    train, test = hilly
    day, lat, lon = test.isel(time=[9]), np.linspace(47.5, 54.5, 15), np.linspace(6.5, 14.5, 15)
    flat = {
        k: (("time", "lat", "lon"), np.full((1, 15, 15), day[k].mean()))
        for k in ("forecast", "mean_forecast")
    }
    grid = xr.Dataset(flat, {"time": day["time"], "lat": lat, "lon": lon})
    past = xr.concat([train, test], "time").pipe(lambda own: own.assign(obs=own["obs"] + 1))
    small = hilly_fit.predict(grid, 5, seed=1, history=past)

    def shift_at(sites):
        after, before = (hilly_fit.predict(sites, 1, seed=1, history=own) for own in (past, None))
        return (
            (after["reference_loc"] - before["reference_loc"]).sel(reference="climatology").values
        )

    of_cells, of_stations = shift_at(grid), shift_at(day)
    assert of_stations.min() < of_cells.min() < of_cells.max() < of_stations.max()
    monkeypatch.setattr(attachment, "MOST_SITES", 100)
    large = hilly_fit.predict_to(tmp_path / "map.nc", grid, 5, seed=1, history=past)
    assert xr.load_dataset(large)["reference_loc"].shape[1] <= 4 * 24
    ours, theirs = (bb.verify(own, day)["scores"]["full_emos"] for own in (small, large))
    assert ours == pytest.approx(theirs)


@pytest.mark.long
def test_the_report_of_many_names_their_fit(week, run_fit, fit, runs, tmp_path, cli):
    run_fit.save(tmp_path / "fit.nc")
    name = week.attrs["fit"]
    assert (name in repr(bb.load(tmp_path / "fit.nc")), name in repr(fit)) == (True, False)
    for number in range(2):
        week.isel(issued=slice(number, None, 2)).to_netcdf(tmp_path / f"run_{number}.nc")
    runs[1].to_netcdf(tmp_path / "seen.nc")
    (tmp_path / "areas.csv").write_text("area,station\nwest,S000\nwest,S001\n")
    inputs = (tmp_path / own for own in ("fit.nc", "run_*.nc", "seen.nc"))
    assert (
        cli("report", *inputs, "--areas", tmp_path / "areas.csv", "-o", tmp_path / "r.html")[0] == 0
    )
    page = (tmp_path / "r.html").read_text("utf-8")
    assert all(
        own in page for own in (f"Made by the fit {name}", "18 cases in 1 area", "False alarms")
    )
