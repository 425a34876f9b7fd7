"""Members given the day's observations."""

import numpy as np
import pytest
import xarray as xr

import bayes_bivbr as bb

REPORTING, OTHERS = slice(8), slice(8, None)


@pytest.fixture(scope="module")
def reports(held_out):
    return held_out[["obs"]].isel(station=REPORTING)


@pytest.fixture(scope="module")
def mapped(fit, held_out, reports):
    return fit.predict(held_out, 50, seed=2, given=reports)


def test_members_equal_the_reports_and_are_better_elsewhere(mapped, ensemble, held_out, reports):
    assert abs(mapped["ensemble"] - reports["obs"]).max() < 1e-4
    assert mapped["given"].sum("time").values.tolist() == [80] * 8 + [0] * 4
    given = bb.verify(mapped, held_out)
    plain = bb.verify(ensemble.isel(station=OTHERS), held_out)
    assert given["cases"] == plain["cases"] == 80 * 4
    assert given["crps"] < 0.95 * plain["crps"]
    assert given["crps"] < 1.03 * given["scores"]["kriging"]["crps"]
    assert given["coverage"] == pytest.approx(0.9, abs=0.05)


def test_a_gap_is_filled_and_a_day_without_reports_is_as_ever(fit, held_out, reports, ensemble):
    holes = reports.copy(deep=True)
    holes["obs"][0, 0] = holes["obs"][1] = np.nan
    members = fit.predict(held_out, 50, seed=2, given=holes)["ensemble"]
    assert members[0, 0].std() > 0.1
    assert members[0, 1].std() < 1e-4
    np.testing.assert_allclose(members[1], ensemble["ensemble"][1], rtol=1e-5)


def test_a_faulty_report_is_named_and_spoils_nothing(fit, held_out, reports):
    day = held_out.isel(time=[3])
    faulty, lacking = (reports.isel(time=[3]).copy(deep=True) for _ in range(2))
    faulty["obs"][0, 2], lacking["obs"][0, 2] = 89, np.nan
    with pytest.warns(bb.DataWarning, match="look faulty.*S002"):
        members = fit.predict(day, 20, seed=1, given=faulty)["ensemble"]
    assert members.equals(fit.predict(day, 20, seed=1, given=lacking)["ensemble"])


def test_a_record_storm_that_nobody_forecast_is_believed(fit, held_out, reports, ensemble):
    storm = reports.isel(time=[3]).copy(deep=True)
    storm["obs"] += 12
    members = fit.predict(held_out.isel(time=[3]), 50, seed=1, given=storm)["ensemble"]
    rise = members[0].median("member") - ensemble["ensemble"][3].median("member")
    assert rise[OTHERS].mean() > 5


@pytest.mark.filterwarnings("ignore:The fit has no margins")
def test_a_report_from_a_new_station_informs_a_new_site_beside_it(fit, held_out):
    day = held_out.isel(time=[3])

    def beside(name, km):
        return day.isel(station=[0]).assign_coords(
            station=[name], x=("station", day["x"].values[:1] + km)
        )

    data = xr.concat([day, beside("site", 31)], "station")
    low, high = (
        fit.predict(
            data, 50, seed=1, given=beside("mast", 30).assign(obs=lambda d, k=k: d["obs"] + k)
        )
        for k in (-1.5, 1.5)
    )
    assert (high["ensemble"] - low["ensemble"]).sel(station="site").mean() > 0.7


def test_the_regression_takes_reports_at_every_lead(run_fit, runs):
    test = runs[1].isel(time=slice(6))
    reported = test[["obs"]].isel(station=[0, 1])
    members = run_fit.predict(test, 10, seed=1, given=reported)["ensemble"].isel(station=[0, 1])
    errors = members - reported["obs"].sel(time=members["time"], method="nearest")
    assert errors.count() == 6 * 3 * 2 * 10
    assert abs(errors).max() < 1e-4


def test_rough_reports_widen_the_members_between_them(train, held_out):
    fit = bb.fit(
        train[["obs"]],
        {
            "method": "classical",
            **bb.load_spec("observations").model_dump(include={"margins", "dependence"}),
        },
    )
    day = held_out[["obs"]].isel(time=[0])
    level = train["obs"].quantile(0.8, "time").values
    spreads = []
    for roughness in (0, 5):
        reported = day.copy(data={"obs": [level + roughness * (-1) ** np.arange(12)]})
        members = fit.predict(day, 300, seed=1, given=reported.isel(station=REPORTING))
        spreads.append(members["ensemble"].isel(station=OTHERS).std("member").mean())
    assert spreads[1] > 1.2 * spreads[0]


def test_crossval_leaves_out_stations_in_turn(train):
    with pytest.warns(bb.DataWarning):
        scores = bb.crossval(train, "classical", folds=2, given=True, members=20, seed=1)
    assert (scores["rival"], scores["cases"]) == ("kriging", 200 * 12)
    assert scores["crps"] < scores["scores"]["full_emos"]["crps"]


def test_the_command_and_the_map(cli, files, held_out, reports, tmp_path):
    reports.isel(time=[0]).to_dataframe().to_csv(tmp_path / "reports.csv")
    held_out.isel(time=[0]).to_netcdf(tmp_path / "day.nc")
    out = tmp_path / "map.nc"
    status = cli(
        "predict",
        files / "fit.nc",
        tmp_path / "day.nc",
        "--given",
        tmp_path / "reports.csv",
        "-o",
        out,
    )[0]
    assert (status, xr.load_dataset(out)["given"].sum()) == (0, 8)
    assert bb.plots.footprint(out, data=held_out)[1].get_title().startswith("Width")
