"""Whole runs: several lead times in one fit, with members as scenarios."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_bivbr as bb
from bayes_bivbr.prediction import job

AREAS = {"west": ["S000", "S001"], "east": ["S002", "S003", "S004"]}


@pytest.fixture(scope="module")
def scores(run_ensemble, runs):
    return bb.verify(run_ensemble, runs[1])


def test_the_layout_of_a_run(run_ensemble, run_fit):
    assert run_ensemble["ensemble"].dims == ("issued", "lead", "station", "member")
    ahead = (run_ensemble["time"] - run_ensemble["issued"]) / np.timedelta64(1, "h")
    assert (ahead == run_ensemble["lead"]).all()
    assert run_ensemble["draw"].dims == ("member",)
    assert run_fit.idata.posterior["rate"].dims == ("chain", "draw", "lead")


def test_each_lead_is_calibrated_and_skill_falls_with_it(scores):
    crps = [own["crps"] for own in scores["by_lead"].values()]
    assert list(scores["by_lead"]) == ["24", "48", "72"]
    assert crps[0] < crps[1] < crps[2]
    assert all(0.85 < own["coverage"] < 0.95 for own in scores["by_lead"].values())


@pytest.mark.long
def test_members_keep_the_persistence_of_training(runs):
    """Here each run's errors are almost the same at all its leads."""
    weather = runs[0]["obs"].rolling(time=15, center=True, min_periods=1).mean()
    noise = runs[0]["forecast"].copy(
        data=np.random.default_rng(0).normal(size=runs[0]["forecast"].shape)
    )
    data = runs[0].assign(obs=weather, forecast=weather + 3 * noise).drop_vars("mean_forecast")
    with pytest.warns((bb.ConvergenceWarning, bb.DataWarning)):
        fit = bb.fit(data, {"sampler": {"chains": 2, "draws": 100}}, seed=1)
        windows = bb.verify(fit.predict(data, 50, seed=1), data)["windows"]["scores"]
    assert windows["ensemble"]["station_crps"] < 0.95 * windows["independent_days"]["station_crps"]
    assert (
        windows["ensemble"]["station_coverage"]
        > 0.85
        > windows["independent_days"]["station_coverage"]
    )


def test_one_lead_gives_days_and_an_unseen_one_is_refused(run_fit, runs, fit, train):
    single = run_fit.predict(bb.read(runs[1], lead=48), 5, seed=1)
    assert (single["ensemble"].dims, single["lead"]) == (("time", "station", "member"), 48)
    with pytest.raises(bb.InputError, match=r"not seen the lead time 96 h. It serves 24, 48, 72"):
        run_fit.predict(runs[1].assign_coords(lead=[24, 48, 96]))
    with pytest.raises(bb.InputError, match="do not say theirs"):
        run_fit.predict(runs[1].isel(lead=0, drop=True))
    with pytest.raises(bb.InputError, match="not seen the lead time 48 h"):
        bb.fit(bb.read(train, lead=24), "classical").predict(bb.read(train, lead=48))


def test_a_run_does_not_depend_on_other_runs_or_on_missing_leads(run_fit, runs, run_ensemble):
    expected = run_ensemble["ensemble"].isel(issued=[10])
    issued = runs[1]["time"] - runs[1]["lead"] * np.timedelta64(1, "h")
    table = runs[1].drop_vars("obs").assign(issued=issued).to_dataframe().reset_index()
    table = table[table["issued"] == expected["issued"].values[0]]
    np.testing.assert_array_equal(run_fit.predict(table, 100, seed=2)["ensemble"], expected)
    fewer = run_fit.predict(table[table["lead"] != 48], 100, seed=2)
    np.testing.assert_array_equal(fewer["ensemble"], expected.sel(lead=[24, 72]))


def test_streaming_and_saving(run_fit, runs, run_ensemble, tmp_path, monkeypatch):
    monkeypatch.setattr(job, "_MOST_DAYS", 50)
    run_fit.save(tmp_path / "fit.nc")
    path = bb.load(tmp_path / "fit.nc").predict_to(
        tmp_path / "e.nc", runs[1], 100, seed=2, threads=1
    )
    xr.testing.assert_equal(xr.load_dataset(path, decode_timedelta=False), run_ensemble)


def test_a_window_of_leads_over_named_areas(run_ensemble, cli, tmp_path):
    chance = bb.area_probability(run_ensemble, 14, leads=(24, 48), areas=AREAS)
    highest = (
        run_ensemble["ensemble"].sel(lead=[24, 48], station=AREAS["east"]).max(["lead", "station"])
    )
    np.testing.assert_allclose(chance.sel(area="east")[2:-2], (highest > 14).mean("member")[2:-2])
    run_ensemble.to_netcdf(tmp_path / "e.nc")
    rows = [(area, station) for area, stations in AREAS.items() for station in stations]
    pd.DataFrame(rows, columns=["area", "station"]).to_csv(tmp_path / "areas.csv", index=False)
    flags = ("--threshold", 14, "--leads", "24-48", "--areas", tmp_path / "areas.csv")
    assert cli("risk", tmp_path / "e.nc", "-o", tmp_path / "risk.csv", *flags)[0] == 0
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "risk.csv")["area_probability"], chance.values.ravel()
    )
    with pytest.raises(bb.InputError, match="does not cover the lead times 24 to 96"):
        bb.area_probability(run_ensemble, 14, leads=(24, 96))


def test_areas_from_polygons(run_ensemble, tmp_path):
    placed = run_ensemble.assign_coords(
        lat=("station", [50.5] * 8), lon=("station", np.arange(8) + 0.5)
    )

    def box(name, west, east):
        ring = [[west, 50], [east, 50], [east, 51], [west, 51], [west, 50]]
        return {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": {"type": "Polygon", "coordinates": [ring]},
        }

    features = [box("west", 0, 2), box("east", 2, 5), box("sea", 20, 21)]
    (tmp_path / "areas.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    with pytest.warns(bb.DataWarning, match="1 area without a site.*sea"):
        found = bb.area_probability(placed, 14, areas=tmp_path / "areas.geojson")
    np.testing.assert_array_equal(found, bb.area_probability(placed, 14, areas=AREAS))


@pytest.mark.filterwarnings(
    "ignore::bayes_bivbr.errors.ConvergenceWarning", "ignore:.*Training never saw"
)
@pytest.mark.long
def test_crossval_by_lead(runs):
    spec = {"sampler": {"chains": 1, "draws": 30, "tune": 60}}
    result = bb.crossval(runs[1], spec, folds=2, members=10, seed=1)
    assert [own["days"] for own in result["by_lead"].values()] == [120] * 3
