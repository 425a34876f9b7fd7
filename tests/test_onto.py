"""Members at a raster's cells or a table's rows, and the scores of left-out stations."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from rasters import write_raster

import bayes_bivbr as bb
from bayes_bivbr.crossvalidation import at_new_sites
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.places import places_beside
from bayes_bivbr.margins.network import Network
from bayes_bivbr.margins.recipes import Recipe
from bayes_bivbr.prediction import blend
from bayes_bivbr.rivals.regression_kriging import Study, regression_kriging

pytestmark = pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")
ROWS, COLUMNS = np.indices((6, 7)).reshape(2, -1)
CELLS = xr.Dataset(coords={"grid_y": ("station", ROWS), "grid_x": ("station", COLUMNS)})


def interpolated(data, xy, values, sites):
    usable = np.flatnonzero(np.isfinite(values))
    return blend.interpolating(data, xy, usable, np.asarray(sites))(values[None])[0]


@given(st.floats(0, 5), st.floats(0, 6), st.floats(0, 3), st.floats(0.4, 2.5))
def test_a_grid_is_interpolated_bilinearly_however_it_is_turned(row, column, angle, ratio):
    steps = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) * [
        [9],
        [9 * ratio],
    ]
    xy, values = np.column_stack([ROWS, COLUMNS]) @ steps, 3.0 + ROWS * COLUMNS - 2 * COLUMNS
    found = interpolated(CELLS, xy, values, [np.array([row, column]) @ steps])
    assert found == pytest.approx(3 + row * column - 2 * column, abs=1e-4)


@pytest.mark.parametrize("data", [CELLS, xr.Dataset()], ids=["rows and columns", "scattered"])
def test_there_are_no_steps_even_by_a_gap(data):
    xy, values = 10.0 * np.column_stack([ROWS, COLUMNS]), np.random.default_rng(0).random(42)
    values[(ROWS >= 2) & (ROWS <= 3) & (COLUMNS >= 3) & (COLUMNS <= 4)] = np.nan
    line = np.linspace([-4, 1], [54, 62], 20_000)
    found = interpolated(data, xy, values, line)
    assert np.ptp(found) > 0.3
    assert np.abs(np.diff(found)).max() < 0.01


def grid_of(days, slope=0.0):
    """The days' mean forecasts on a grid over Germany, rising to the east by `slope` a degree."""
    axes = {"lat": np.arange(47.0, 55.1, 0.5), "lon": np.arange(5.5, 15.1, 0.5)}
    plane = (
        xr.DataArray(np.ones((17, 20)), axes) * slope * (xr.DataArray(axes["lon"], dims="lon") - 10)
    )
    means = days[["forecast", "mean_forecast"]].mean("station")
    return (means + plane).drop_attrs()


@pytest.fixture
def relief(tmp_path):
    """A plain by Hanover, with one summit and a hole."""
    heights = np.full((8, 30), 60, np.int16)
    heights[4, 15], heights[0] = 600, -9999
    return write_raster(tmp_path / "relief.tif", heights, 9.2, 52.7, 0.04)


def test_a_rasters_cells_show_their_hills_and_no_cell_of_the_forecast(hilly_fit, hilly, relief):
    def locations(slope):
        ensemble = hilly_fit.predict(grid_of(hilly[1].isel(time=[0]), slope), 2, onto=relief)
        return bb.to_grid(ensemble["reference_loc"].sel(reference="obs_gev").squeeze("time"))

    level, sloping = locations(0.0), locations(2.0)
    assert level.shape == (7, 30)
    assert level.sel(grid_y=4, grid_x=15) > level.sel(grid_y=4, grid_x=14) + 5
    rises = np.diff((sloping - level).sel(grid_y=2))
    assert 0 < rises.max() < 2 * rises.mean()  # by nearest cells, two of the 29 would have it all


def test_the_stations_keep_their_forecasts_whatever_is_asked_for(hilly_fit, hilly, relief):
    """They lie outside the raster, but their forecasts are its cells' covariates."""
    grid = grid_of(hilly[1].isel(time=[0]), slope=2.0)
    on_a_cell = pd.DataFrame({"lat": [52.5], "lon": [9.5]})
    alone = hilly_fit.predict(grid, 2, onto=on_a_cell)["reference_loc"]
    whole = hilly_fit.predict(grid, 2)["reference_loc"].sel(station="cell_11_8")
    np.testing.assert_allclose(alone.squeeze(), whole.squeeze(), rtol=1e-4)


def test_reports_move_the_rows_near_them(hilly_fit, hilly):
    day = hilly[1].isel(time=[0])
    station = day.isel(station=[3])
    sites = pd.DataFrame(
        {"name": ["near", "far"], "Breite": station["lat"].item() + np.array([0.02, 3])}
    ).assign(longitude=station["lon"].item(), elevation=station["elevation"].item())
    low, high = (
        hilly_fit.predict(
            grid_of(day), 100, 1, given=station.assign(obs=station["obs"] + change), onto=sites
        )
        for change in (0, 4)
    )
    near, far = (high - low)["ensemble"].mean("member").sel(station=["near", "far"]).values[0]
    assert near > max(1.5, far + 0.3)


def test_several_leads_and_a_history(run_fit, runs):
    sites, days = (
        pd.DataFrame({"x": [150.0, 151], "y": [200.0, 200]}),
        runs[1].isel(time=slice(40, 43)),
    )
    past = runs[1].isel(time=slice(37))
    plain, learnt = (
        run_fit.predict(days, 50, 1, onto=sites, history=past.assign(obs=past["obs"] + bias))[
            "ensemble"
        ]
        for bias in (0, 3)
    )
    assert plain.dims == ("issued", "lead", "station", "member")
    assert list(plain["station"].values) == ["row_1", "row_2"]
    assert 1.5 < (learnt - plain).mean() < 3.5


def test_a_table_may_have_a_row_of_units_and_rows_without_names(tmp_path):
    (tmp_path / "sites.csv").write_text(
        "name,lat,lon,alt\n,deg,deg,m\n,50,8,1\nHof,50,12,5\n,52,9,3\n"
    )
    sites = places_beside(xr.Dataset(), tmp_path / "sites.csv", ReadOptions())
    assert sites["elevation"].to_series().to_dict() == {"row_1": 1, "Hof": 5, "row_3": 3}


def test_a_mask_or_a_terrain_leaves_the_heights_to_the_map(hilly_fit, hilly, relief, tmp_path):
    grid = bb.read(grid_of(hilly[1].isel(time=[0])))
    mask = write_raster(tmp_path / "mask.tif", np.ones((2, 2), "f"), 11.5, 48.2, 0.04)
    assert hilly_fit.predict(grid, 2, onto=mask)["elevation"].values == pytest.approx(520, abs=40)
    people = write_raster(tmp_path / "people.tif", np.full((2, 2), 4000.0), 9.5, 52.6, 0.04)
    with pytest.warns(bb.DataWarning, match="people.tif were taken as heights"):
        hilly_fit.predict(grid, 2, onto=people)
    assert (
        hilly_fit.predict(bb.read(grid, terrain=relief), 2, onto=people)["elevation"] == 60
    ).all()


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        (pd.DataFrame({"lat": [-30.0], "lon": [20.0]}), "No site of `onto` lies on"),
        (pd.DataFrame({"station": ["S001"], "lat": [47.1], "lon": [6.0]}), "names of fitted"),
        (pd.DataFrame({"value": [3.0]}), "have no position"),
        (pd.DataFrame({"lat": [], "lon": []}), "has no rows"),
        ("absent.tif", "does not exist"),
        ([52.0, 9.0], "Cannot take sites from a list"),
    ],
)
def test_sites_that_cannot_serve_are_refused(hilly_fit, hilly, sites, message):
    with pytest.raises(bb.InputError, match=message):
        hilly_fit.predict(grid_of(hilly[1].isel(time=[0])), 2, onto=sites)


def test_the_commands_write_a_map_that_covers_the_raster(
    cli, hilly_fit, hilly, relief, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    hilly_fit.save("fit.nc")
    grid_of(hilly[1].isel(time=[0, 1])).to_netcdf("run.nc")
    usual = ("fit.nc", "run.nc", "--onto", relief, "--members", 5, "--seed", 1)
    assert cli("predict", *usual, "-o", "members.tif")[0] == 0
    routine = ("--history", "past.nc", "--threshold", 15, "--ensemble", "members.nc")
    assert cli("daily", *usual, *routine, "-o", "risk.tif")[0] == 0
    assert cli("footprint", "members.nc", "-o", "footprint.tif")[0] == 0
    for name, bands in {"members": 2 * 5, "risk": 2 * 5, "footprint": 2}.items():
        with rasterio.open(f"{name}.tif") as ours, rasterio.open(relief) as theirs:
            assert (ours.count, ours.crs, ours.shape) == (bands, theirs.crs, theirs.shape)
            assert ours.transform.almost_equals(theirs.transform, 1e-9)
            assert (ours.read_masks(1) == theirs.read_masks(1)).all()
            assert ours.read(1)[4, 15] == np.nanmax(ours.read(1)[3:6, 14:17])
    with rasterio.open("footprint.tif") as file:
        assert file.descriptions[1].startswith("width time=2020-0")
    assert not list(tmp_path.glob("*.parts")) + list(tmp_path.glob("*.xml"))
    assert "would overwrite the input" in cli("predict", *usual, "-o", relief)[2]


def test_a_left_out_stations_observations_reach_neither_forecast(hilly_fit, hilly):
    test = hilly[1].isel(time=slice(5))
    extra = test.isel(station=[0]).assign_coords(station=["new"], lat=("station", [51.0]))
    test = xr.concat([test, extra], "station", data_vars="minimal")
    new = test["station"].values == "new"

    def members(change):
        days = test.assign(obs=test["obs"] + xr.Variable("station", change))
        found = at_new_sites(hilly_fit, hilly[0], days, new, True, members=10, seed=1)
        return np.array([found["ensemble"], found["regression_kriging"]])

    usual = members(0.0 * new)
    assert (members(3.0 * new) == usual).all()
    assert ((members(2.0 * ~new) - usual).mean(axis=(1, 2, 3)) > 0.7).all()


def test_regression_kriging_comes_near_the_law_that_made_the_data():
    rng, fitted, days = np.random.default_rng(1), 60, 300
    xy, hills = rng.uniform(0, 400, (100, 2)), rng.normal(size=100)
    km = np.linalg.norm(xy[:, None] - xy, axis=2)
    daily = 0.01 + 0.02 * np.exp(-km / 120) + 0.005 * np.eye(100)
    forecast = rng.lognormal(2.5, 0.4, (days, 1)) * rng.lognormal(0, 0.1, (days, 100))
    mean = 0.5 + 0.8 * np.log(forecast) + 0.15 * hills
    errors = rng.multivariate_normal(np.zeros(100), daily, days)
    obs = np.exp(mean + errors)
    dims = ("time", "station")
    data = xr.Dataset({"obs": (dims, obs), "forecast": (dims, forecast)}, {"time": np.arange(days)})
    train, test = (
        data.isel(time=slice(200), station=slice(fitted)),
        data.isel(time=slice(200, None)),
    )
    reports = test.assign(obs=test["obs"].where(test["station"] < fitted))
    network = Network(xy[:fitted], 30.0, 100.0, {"forecast": np.zeros(fitted)})
    terrain = np.column_stack([np.ones(100), hills])
    study = Study(train, reports, network, xy, terrain, Recipe(("forecast",), ()), (), True)

    weights = np.linalg.solve(daily[:fitted, :fitted], daily[:fitted, fitted:])
    sd = np.sqrt(daily.diagonal()[fitted:] - (weights * daily[:fitted, fitted:]).sum(axis=0))
    centre = mean[200:, fitted:] + errors[200:, :fitted] @ weights
    ideal = np.exp(centre[..., None] + sd[:, None] * rng.normal(size=(100, 40, 100)))
    untold = study._replace(test=reports.assign(obs=np.nan * reports["obs"]))
    best, ours, without_reports = (
        bb.crps_ensemble(obs[200:, fitted:], members=own).mean()
        for own in (ideal, *(regression_kriging(own, 100, rng) for own in (study, untold)))
    )
    assert ours < 1.03 * best < 0.8 * without_reports


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.ConvergenceWarning")
def test_crossval_leaves_the_stations_out_of_the_fit(cli, runs, tmp_path, monkeypatch):
    monkeypatch.setattr("bayes_bivbr.crossvalidation._STATION_FOLDS", 2)
    fitted, real_fit = {}, bb.fit

    def once_for_each_network(train, spec, *arguments, **options):
        key = tuple(train["station"].values)
        if key not in fitted:  # to save time; the scores then flatter it
            fitted[key] = real_fit(train, spec, *arguments, **options)
        return fitted[key]

    monkeypatch.setattr("bayes_bivbr.crossvalidation.fit", once_for_each_network)
    runs[0].isel(time=slice(80), lead=[0, 1]).to_netcdf(tmp_path / "runs.nc")
    spec = tmp_path / "short.toml"
    spec.write_text('margins.route = "conditioning"\nsampler = {chains = 2, draws = 20, tune = 60}')
    flags = ["--new-sites", "--folds", 2, "--members", 20, "--seed", 1, "--json"]
    status, out, _ = cli("crossval", tmp_path / "runs.nc", *flags, "--given", "--model", spec)
    scores = json.loads(out)
    assert (status, scores["rival"], scores["cases"]) == (0, "regression_kriging", 80 * 2 * 8)
    assert sorted(fitted) == [("S000", "S002", "S004", "S006"), ("S001", "S003", "S005", "S007")]
    assert abs(scores["skill_against"]["regression_kriging"]["crps"]["skill"]) < 0.3
    refusal = cli("crossval", tmp_path / "runs.nc", *flags, "--model", "classical")
    assert "no margins at new sites" in refusal[2]
