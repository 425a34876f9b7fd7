import numpy as np
import pytest
import xarray as xr

import bayes_bivbr as bb
from bayes_bivbr.data.normalise import drivers
from bayes_bivbr.margins.new_sites import NewSites
from bayes_bivbr.prediction import process, ways

lenient = pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")


def values(fit, data, **options):
    return fit.predict(data, **{"members": 50, "seed": 2} | options)["ensemble"]


def crps(members, data):
    return bb.crps_ensemble(
        data["obs"].sel(station=members["station"]).values, members=members.values
    ).mean()


def test_the_papers_m_s_and_forecast(train):
    fields, runs = drivers(train), train["mean_forecast"].values[5, 2]
    m = runs.mean(axis=1).max()
    assert fields["m"][5, 2] == pytest.approx(m)
    assert fields["s"][5, 2] == pytest.approx(np.sqrt(((runs - m) ** 2).sum() / (runs.size - 1)))
    assert fields["forecast"][5, 2] == train["forecast"].values[5, 2].max()
    assert set(drivers(bb.simulated_gusts(4, 3, members=1))) == {"m", "forecast"}
    assert (drivers(train.assign(m=train["obs"]))["m"] == train["obs"].values).all()


def test_the_ensemble_and_its_file(ensemble, files):
    assert ensemble["ensemble"].sizes == {"time": 80, "station": 12, "member": 50}
    assert ensemble["ensemble"].attrs["units"] == "m s-1"
    assert len(set(zip(ensemble["chain"].values, ensemble["draw"].values, strict=True))) == 50
    xr.testing.assert_equal(xr.load_dataset(files / "ensemble.nc"), ensemble)


def test_only_the_seed_changes_the_members(fit, held_out, ensemble, files):
    expected = ensemble["ensemble"]
    xr.testing.assert_equal(values(bb.load(files / "fit.nc"), held_out, threads=1), expected)
    xr.testing.assert_equal(values(fit, held_out.drop_vars("obs"), threads=3), expected)
    xr.testing.assert_equal(values(fit, held_out.isel(time=[7, 41])), expected.isel(time=[7, 41]))
    backwards = {"station": slice(None, None, -1)}
    xr.testing.assert_equal(values(fit, held_out.isel(backwards)), expected.isel(backwards))
    assert (values(fit, held_out, seed=3) != expected).mean() > 0.99


def test_observations_are_never_parsed(fit, held_out):
    table = held_out.isel(time=[0]).to_dataframe().assign(obs="not a number")
    assert np.isfinite(values(fit, table)).all()


@pytest.mark.long
def test_conditioning_on_more_stations_is_better(fit, held_out):
    none, own, every = (
        crps(values(fit, held_out, members=400, nearest=k), held_out) for k in (0, 1, None)
    )
    assert every < own < 0.8 * none


@pytest.mark.long
def test_warm_chains_agree_with_long_cold_ones(fit, held_out, monkeypatch):
    days = held_out.isel(time=slice(6))
    warm = values(fit, days, members=1500)
    monkeypatch.setattr(process, "BURN_IN", 50)
    monkeypatch.setattr(ways, "GROUP", 1)
    cold = values(fit, days, members=1500, seed=9)
    error = (warm.mean("member") - cold.mean("member")) / (cold.std("member") * np.sqrt(2 / 1500))
    assert np.sqrt((error**2).mean()) < 1.35
    assert (warm.std("member") / cold.std("member")).mean() == pytest.approx(1, abs=0.025)


def test_plug_in_members_share_one_estimate(fit, held_out, ensemble):
    plug_in = values(fit, held_out, plug_in=True)
    assert (plug_in["draw"] == -1).all()
    assert plug_in.std("member").mean() < ensemble["ensemble"].std("member").mean()
    assert bb.verify(plug_in, held_out)["coverage"] > 0.85


def test_stations_are_matched_by_label(fit, classical, held_out):
    data = held_out.isel(station=[2, 0, 5]).assign_coords(station=["S002", "S000", "new"])
    with pytest.warns(bb.DataWarning, match="new sites: new"):
        members = values(fit, data)
    assert list(members["station"].values) == ["S002", "S000", "new"]
    assert crps(members, data) < 0.8 * crps(values(fit, held_out, nearest=0), held_out)
    with pytest.raises(bb.InputError, match="no margins at new"):
        classical.predict(data)


@lenient
def test_new_sites_carry_the_uncertainty_of_their_margins(fit, held_out, monkeypatch):
    elsewhere = held_out.assign_coords(station=[f"N{n}" for n in range(12)], x=held_out["x"] + 15)
    drawn = values(fit, elsewhere)
    monkeypatch.setattr(NewSites, "_free_draw", lambda *_: (0.0, 0.0))
    taken_as_known = values(fit, elsewhere)
    assert drawn.std("member").mean() > taken_as_known.std("member").mean()
    # A member keeps its margins on all days, so its mean shows them without the weather.
    lasting = [own.mean("time").var("member").mean() for own in (drawn, taken_as_known)]
    assert lasting[0] > 1.5 * lasting[1]


@lenient
def test_a_record_storm(fit, held_out):
    def at_the_station(gust):
        day = held_out.isel(time=[0]).copy(deep=True)
        day["forecast"][0, 4] = gust + day["forecast"][0, 4] - day["forecast"][0, 4].max()
        return values(fit, day, members=400)[0, 4]

    with pytest.warns(
        bb.DataWarning, match="beyond the range of the fitted GEV: S004 on 2021-03-01"
    ):
        record = at_the_station(300)
    assert np.isfinite(record).all()
    assert at_the_station(12).median() < at_the_station(17).median() < record.median()


@lenient
def test_the_spread_never_falls_as_the_windiest_day_grows(fit, run_fit, train, runs):
    for model, data in ((fit, train), (run_fit, runs[0].sel(lead=24))):
        day = data.isel(time=[int(np.argmax(drivers(data)["m"].mean(axis=1)))]).drop_vars("obs")
        scaled = (day.map(lambda v, k=k: k * v, keep_attrs=True) for k in (1, 1.25, 1.5, 2))
        spreads = [values(model, own, nearest=0, plug_in=True).std("member") for own in scaled]
        assert (np.diff(spreads, axis=0) > 0).all()


def test_a_season_that_training_never_saw_and_training_days_are_pointed_out(fit, train):
    autumn = train.isel(time=[0]).assign_coords(time=[np.datetime64("2020-10-15", "ns")])
    with pytest.warns(bb.DataWarning, match="never saw the season of 1 day: 2020-10-15"):
        fit.predict(autumn, 2)
    with pytest.warns(bb.DataWarning, match="trained on 5 days that it is scored on"):
        bb.verify(fit.predict(train.isel(time=slice(5)), 5), train)


@lenient
def test_gusts_without_units_get_no_negative_members(train, held_out):
    bare = [data.drop_attrs() for data in (train, held_out.isel(time=[0]) * 0.01)]
    assert values(bb.fit(bare[0], "classical"), bare[1], members=500).min() >= 0


@lenient
def test_identical_members_and_a_calm_day(fit, classical, held_out):
    same = held_out.isel(time=[0]).copy(deep=True)
    same["mean_forecast"][:], same["forecast"][:] = 0.1, 0.2
    assert np.isfinite(values(classical, same)).all()
    calm = values(fit, same, members=300)
    assert 0 <= calm.min() < 1 < calm.max()


def test_a_missing_forecast_leans_on_the_other_stations(fit, held_out, ensemble):
    data = held_out.copy(deep=True)
    data["forecast"][:, 3], data["mean_forecast"][:, 3] = np.nan, np.nan
    with pytest.warns(bb.DataWarning, match="80 forecasts are missing: S003 on"):
        members = values(fit, data)
    assert np.isfinite(members).all()
    assert (
        np.corrcoef(members[:, 3].mean("member"), ensemble["ensemble"][:, 3].mean("member"))[0, 1]
        > 0.75
    )


def test_other_units_are_converted_or_refused(fit, held_out, ensemble):
    def stated(factor, units):
        return held_out.assign(
            {k: (v * factor).assign_attrs(units=units) for k, v in held_out.items()}
        )

    knots = values(fit, stated(3600 / 1852, "knots"))
    assert knots.attrs["units"] == "knots"
    assert knots.mean() == pytest.approx(
        float(ensemble["ensemble"].mean()) * 3600 / 1852, rel=0.003
    )
    with pytest.raises(bb.InputError, match="'K' to 'm s-1'"):
        values(fit, stated(1, "K"))


def grid_around(data, cells):
    axis = np.linspace(0, 400, cells)
    distance = np.hypot(
        axis[:, None, None] - data["y"].values, axis[None, :, None] - data["x"].values
    )
    nearest = xr.DataArray(distance.argmin(axis=2), dims=("row", "column"))
    grid = data.drop_vars(["obs", "x", "y", "station"]).isel(station=nearest)
    return grid.assign_coords(y=("row", axis), x=("column", axis))


@pytest.mark.long
@lenient
def test_a_grid_and_its_named_approximation(fit, held_out, monkeypatch):
    grid = grid_around(held_out.isel(time=slice(3)), 12)
    exact = fit.predict(grid, 500, seed=1)
    assert exact.attrs["approximation"] == "none"
    assert bb.to_grid(bb.exceedance(exact, 12)).sizes == {"time": 3, "grid_y": 12, "grid_x": 12}
    monkeypatch.setattr(ways, "MOST_EXACT", 100)
    monkeypatch.setattr(ways, "SKELETON", 30)
    approximate = fit.predict(grid, 500, seed=1)
    assert "tiles" in approximate.attrs["approximation"]
    assert abs(approximate["ensemble"].mean() - exact["ensemble"].mean()) < 0.1
    assert approximate["ensemble"].std("member").mean() == pytest.approx(
        float(exact["ensemble"].std("member").mean()), rel=0.05
    )


@lenient
def test_a_cells_own_forecast_moves_it_and_no_other(fit, held_out):
    grid = grid_around(held_out.isel(time=[0]), 12).copy(deep=True)
    before = bb.to_grid(values(fit, grid))
    grid["forecast"][{"row": 0, "column": 0}] += 3
    change = (bb.to_grid(values(fit, grid)) - before).mean(["time", "member"]).values.ravel()
    assert 0.3 < change[0] < 4.5  # the observations' scale may be half again the forecast's
    assert not change[1:].any()


@lenient
def test_neighbouring_cells_are_conditioned_on_but_not_predicted(gusts, tmp_path):
    grid = grid_around(gusts, 30)[["forecast"]]
    grid["forecast"] = grid["forecast"] + np.random.default_rng(0).normal(
        0, 0.3, grid["forecast"].shape
    )
    grid.to_netcdf(tmp_path / "grid.nc")
    data = bb.read(gusts[["obs"]], forecast=tmp_path / "grid.nc", neighbour_cells=2)
    assert data.sizes["station"] > 30
    result = bb.fit(data, "classical").predict(data.isel(time=slice(40)), 30, seed=1, nearest=3)
    assert list(result["station"].values) == list(gusts["station"].values)
    assert bb.verify(result, data)["skill_against"]["obs_gev"]["crps"]["skill"] > 0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"members": 0}, "at least 1"),
        ({"members": 10**8}, "limit of 10,000"),
        ({"seed": -1}, "seed must"),
    ],
)
def test_bad_arguments(fit, held_out, options, message):
    with pytest.raises(bb.InputError, match=message):
        fit.predict(held_out, **options)


def test_products(ensemble):
    members = ensemble["ensemble"]
    assert bb.quantiles(ensemble, [0.5]).values[0] == pytest.approx(members.median("member").values)
    assert (bb.exceedance(ensemble, 12) == (members.values > 12).mean(axis=2)).all()
    area = ["S001", "S004", "S007"]
    any_of, all_of = (bb.area_probability(ensemble, 12, stations=area, at_least=k) for k in (1, 3))
    assert (any_of == (members.sel(station=area).max("station") > 12).mean("member")).all()
    assert (all_of == (members.sel(station=area).min("station") > 12).mean("member")).all()
    with pytest.raises(bb.InputError, match="no station X"):
        bb.area_probability(ensemble, 12, stations=["X"])


def test_fitted_stations_need_no_positions(fit, held_out, ensemble):
    bare = held_out.drop_vars(["x", "y"])
    assert (values(fit, bare).values == ensemble["ensemble"].values).all()
    assert bb.verify(ensemble, bare[["obs"]])["cases"] == 960
    with pytest.raises(bb.InputError, match="no 'lat' column"):
        bb.fit(bare)


def test_another_number_of_raw_members_is_pointed_out(fit, held_out):
    with pytest.warns(bb.DataWarning, match="trained on 4 raw members, but these data have 3"):
        fit.predict(held_out.isel(time=[0], member=slice(3)), 2)


@lenient
def test_the_share_of_strange_forecasts_is_of_those_that_were_judged(fit, held_out):
    grid = grid_around(held_out.isel(time=[0]), 4)
    with pytest.warns(bb.DataWarning, match="^100% of the forecasts are unlike"):
        fit.predict(grid.assign(forecast=grid["forecast"] + 300), 2)


@pytest.mark.parametrize("level", [np.nan, np.inf, "18"])
def test_a_threshold_must_be_a_number(ensemble, held_out, level):
    for call in (
        lambda: bb.exceedance(ensemble, level),
        lambda: bb.area_probability(ensemble, level),
        lambda: bb.verify(ensemble, held_out, thresholds=[12, level]),
        lambda: bb.crossval(held_out, "classical", thresholds=[level]),
    ):
        with pytest.raises(bb.InputError, match="threshold must be a finite number"):
            call()
