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


@pytest.mark.long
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


@pytest.mark.filterwarnings("ignore:.* of the forecasts are unlike")
@pytest.mark.parametrize("reading", [0, 0.3, -5])
def test_dead_instruments_on_a_windy_day_are_gaps(fit, held_out, reading):
    day = held_out.isel(time=[int(held_out["obs"].min("station").argmax("time"))])
    broken, lacking = (day[["obs"]].copy(deep=True) for _ in range(2))
    broken["obs"][0, :4], lacking["obs"][0, :4] = reading, np.nan
    with pytest.warns(bb.DataWarning, match="look faulty(.*S00[0-3]){4}"):
        members = fit.predict(day, 20, seed=1, given=broken)["ensemble"]
    assert members.equals(fit.predict(day, 20, seed=1, given=lacking)["ensemble"])


def test_a_feed_of_zeros_in_a_storm_is_no_calm(fit, held_out):
    storm = held_out.isel(time=[3]).copy(deep=True)
    storm["mean_forecast"] += 12
    storm["forecast"] += 19
    storm["obs"][:] = 0
    with pytest.warns(bb.DataWarning) as said:
        assert not fit.predict(storm, 5, seed=1, given=storm)["given"].any()
    assert "look faulty" in str(said[-1].message)


@pytest.mark.filterwarnings("ignore:.* of the forecasts are unlike")
@pytest.mark.parametrize("others", [0, 1])
def test_a_true_calm_is_a_report_but_a_negative_speed_never(fit, held_out, others):
    calm = held_out.isel(time=[3]).map(lambda values: 0.15 * values, keep_attrs=True)
    calm["obs"][:] = others
    calm["obs"][0, 0] = 0
    assert fit.predict(calm, 5, seed=1, given=calm)["given"].all()
    calm["obs"][0, 0] = -0.5
    with pytest.warns(bb.DataWarning, match="look faulty.*S000"):
        assert fit.predict(calm, 5, seed=1, given=calm)["given"].sum() == 11


def stamped(data, hours):
    return data.assign_coords(time=data["time"] + np.timedelta64(int(60 * hours), "m"))


@pytest.mark.parametrize(("of_the_run", "of_reports"), [(0, 18), (0, 23.85), (12, 0), (12, 18)])
def test_reports_are_paired_by_date(fit, held_out, reports, of_the_run, of_reports):
    run, seen = stamped(held_out.isel(time=[3, 4]), of_the_run), reports.isel(time=[2, 3])
    found = fit.predict(run, 10, seed=1, given=stamped(seen, of_reports))
    assert found["given"].sum("station").values.tolist() == [8, 0]
    assert found.equals(fit.predict(run, 10, seed=1, given=stamped(seen, of_the_run)))


@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")
def test_with_a_fit_of_no_units_reports_take_those_of_the_run(train, held_out, reports):
    fit, day = bb.fit(train.drop_attrs(), "classical"), held_out.isel(time=[3])
    in_km = (3.6 * reports["obs"]).assign_attrs(units="km/h").to_dataset()
    found, expected = (fit.predict(day, 10, seed=1, given=own) for own in (in_km, reports))
    np.testing.assert_allclose(found["ensemble"], expected["ensemble"], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")
def test_ids_without_their_zeros_are_the_fitted_stations(train, held_out):
    def numbered(data, digits):
        return data.assign_coords(station=[f"{160 + n:0{digits}}" for n in range(12)])

    fit, short = bb.fit(numbered(train, 5), "classical"), numbered(held_out, 3)
    members = fit.predict(short, 5, seed=1)
    assert members.equals(fit.predict(numbered(held_out, 5), 5, seed=1))
    assert bb.verify(members, short)["stations"] == 12
    chance = bb.area_probability(members, 12, stations=["164"])
    assert (chance == bb.exceedance(members, 12).sel(station="00164")).all()


def test_too_many_reports_are_refused_before_any_work(fit, held_out, monkeypatch):
    monkeypatch.delattr("bayes_bivbr.prediction.job.make_mixture")
    places = {"x": ("station", np.arange(3000) / 10), "y": ("station", np.zeros(3000))}
    coords = {"time": held_out["time"].values[:1], "station": np.arange(3000), **places}
    many = xr.Dataset({"obs": (("time", "station"), np.ones((1, 3000)))}, coords)
    with pytest.raises(bb.InputError, match=r"3,000 stations that report .* limit of 1,500"):
        fit.predict(held_out, given=many)


def test_a_map_of_a_later_day_of_a_run(cli, run_ensemble, tmp_path):
    run = run_ensemble.isel(issued=[10]).copy(deep=True)
    run["ensemble"][0, 1] += 30
    days = [str(day)[:10] for day in run["time"].values[0]]
    for asked, shown in ((None, 1), (days[0], 0), (days[2], 2)):
        median = bb.plots.footprint(run, asked)[0]
        assert median.get_title() == f"Median, {days[shown]}"
    run.to_netcdf(tmp_path / "run.nc")
    command = ("footprint", tmp_path / "run.nc", "-o", tmp_path / "map.png", "--day")
    assert cli(*command, days[2])[0] == 0
    assert cli(*command, days[2], "--lead", 24)[0] == 2
    assert f"runs from {days[0]} to {days[2]}" in cli(*command, "1999-01-01")[2]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")
@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.ConvergenceWarning")
def test_a_zero_is_a_gap_in_kyrill_and_a_report_in_a_calm(shared):
    storms = bb.read(shared / "data" / "dwd-winter-storms" / "storms.csv")
    spec = {"margins": {"route": "regression"}, "sampler": {"chains": 1, "draws": 50}}
    fit = bb.fit(storms.sel(time=slice("2006")), spec, seed=1)
    kyrill = storms.sel(time=["2007-01-18"]).dropna("station", subset=["obs"])
    for third in range(3):
        alive = np.arange(kyrill.sizes["station"]) % 3 != third
        for strength, expected in ((1, alive), (0.1, True)):
            day = kyrill.map(lambda values, k=strength: k * values, keep_attrs=True)
            taken = fit.predict(day, 1, seed=1, given=day[["obs"]].where(alive, 0))["given"]
            assert (taken.values[0] == expected).all()
