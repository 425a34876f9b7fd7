"""Return levels and return periods: anywhere, in years, and with a trend."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.warp
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from maxima import maxima, network, standard_errors, true_law
from rasters import write_raster
from scipy import stats

import bayes_bivbr as bb
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.places import read_places
from bayes_bivbr.data.world_map import is_land
from bayes_bivbr.fitting.fitted import record_of
from bayes_bivbr.products.climate.laws import climate_at

CHANGE = ("change", "change_lower", "change_upper")
short_chains = pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.ConvergenceWarning")


def quick_fit(data, base="climate", **margins):
    spec = {"base": base, "margins": margins, "sampler": {"chains": 1, "draws": 300}}
    return bb.fit(data, spec, seed=1, progress=False)


def classical_fit(data):
    return bb.fit(data, {"base": "observations", "method": "classical"})


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.fixture(scope="module")
def places():
    sites = network(25, np.random.default_rng(5))
    sites["elevation"] = sites["elevation"].clip(150, 400)
    return sites.assign_coords(station=[f"P{k}" for k in range(25)])


def test_a_stations_level_is_the_quantile_of_its_posterior_gev(climate):
    posterior, found = climate.idata.posterior, climate.return_levels([50], unit="years")
    shape = posterior["shape_obs"].values[..., None]
    draws = stats.genextreme.ppf(0.98, -shape, posterior["loc_obs"], posterior["scale_obs"])
    for name, share in {"estimate": 0.5, "lower": 0.05, "upper": 0.95}.items():
        assert found[name].values[0] == pytest.approx(np.quantile(draws, share, (0, 1)), rel=1e-5)
    in_steps = climate.return_levels([50])
    np.testing.assert_array_equal(in_steps["estimate"], found["estimate"])
    assert [own["period"].attrs["units"] for own in (found, in_steps)] == ["years", "time steps"]


def test_a_climate_converges_and_takes_no_history(climate, annual):
    assert (climate.diagnostics.problems, "drift" in climate.idata) == ((), False)
    with pytest.raises(bb.InputError, match="takes no history"):
        climate.predict(annual.isel(time=[-1]), 2, history=annual)


def test_new_sites_follow_the_terrain_and_are_less_sure(climate, annual, places):
    found = climate.return_levels([10], sites=places.to_dataframe(), unit="years")
    assert rms(standard_errors(found, true_law(places).ppf(0.9))) < 3
    assert np.corrcoef(found["estimate"][0], places["elevation"])[0, 1] > 0.6
    twins = annual.assign_coords(station=[f"twin{k}" for k in range(annual.sizes["station"])])
    widths = [
        (own["upper"] - own["lower"]).mean()
        for own in (climate.return_levels([2]), climate.return_levels([2], sites=twins))
    ]
    assert widths[0] < widths[1]


def test_a_new_sites_draws_have_the_law_that_its_members_take(climate, places):
    """The members' coefficients come from kriged random fields, and share no formula with these."""
    record, count = record_of(climate), 4000
    sites = climate_at(
        record, bb.read(places.assign(obs=places["lat"].expand_dims(time=[1])))
    ).sites
    new = sites.unfitted(record.layout, record.layout.components["obs"], sites.output[:3])
    one = record.model.margins(np.zeros(count, int))["obs"]
    ours = new.each_alone(one, np.random.default_rng(0).normal(size=(count, 3)))
    theirs = np.array([new.coefficients(one, 0, (0, k)) for k in range(count)])
    error = theirs.std(axis=0) * np.sqrt(2 / count)
    assert (abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 4.5 * error).all()
    assert ours.std(axis=0) == pytest.approx(theirs.std(axis=0), rel=0.08)


def test_a_map_has_no_noise_and_no_site_depends_on_the_others(climate):
    line = pd.DataFrame({"lat": 52.6, "lon": np.linspace(10.4, 10.41, 50), "elevation": 200.0})
    found = climate.return_levels([50], sites=line)
    width = float((found["upper"] - found["lower"]).mean())
    for name in found:
        assert abs(found[name].diff("station")).max() < 0.001 * width
    alone = climate.return_levels([50], sites=line[7:8])
    assert alone["upper"].item() == pytest.approx(found["upper"][0, 7].item(), rel=1e-9)
    other_seed = climate.return_levels([50], seed=1, sites=line)
    assert abs(other_seed["estimate"] - found["estimate"]).max() < 0.05 * width


def test_a_row_with_a_fitted_name_is_that_station(climate, annual, places):
    mixed = pd.concat(
        [own.drop_dims("time", errors="ignore").to_dataframe()[:2] for own in (places, annual)]
    )
    found = climate.return_levels([50], sites=mixed)
    assert list(found["station"].values) == ["P0", "P1", "S00", "S01"]
    np.testing.assert_allclose(found["upper"][:, 2:], climate.return_levels([50])["upper"][:, :2])


@given(st.floats(1.2, 500))
def test_a_level_has_its_own_period(few_draws, period):
    levels = few_draws.return_levels([period], unit="years")
    assert few_draws.return_period(levels["estimate"])["estimate"].values == pytest.approx(
        period, rel=0.002
    )
    # The level's upper end has the period at the lower end of its own interval.
    assert few_draws.return_period(levels["upper"])["lower"].values == pytest.approx(
        period, rel=0.02
    )


@pytest.fixture(scope="module")
def few_draws(climate):
    record = record_of(climate)
    few = record.model.posterior.isel(chain=[0], draw=slice(101))
    models = (replace(record.model, posterior=few),)
    return bb.Fit(replace(record, models=models, groups=record.groups | {"posterior": few}))


def test_reports_in_every_form_give_the_same_periods(few_draws, annual, tmp_path):
    year = annual.sel(time=[1990])
    expected = few_draws.return_period(year)
    assert expected["estimate"].dims == ("time", "station")
    assert (
        (expected["lower"] < expected["estimate"]) & (expected["estimate"] < expected["upper"])
    ).all()
    table = year["obs"].to_series().reset_index()
    in_km_h = table.drop(columns=["time", "obs"]).assign(**{"obs (km/h)": 3.6 * table["obs"]})
    in_km_h.to_csv(tmp_path / "reports.csv", index=False)
    one = year.squeeze("time")
    forms = [table, in_km_h, tmp_path / "reports.csv", one, one["obs"], one["obs"].to_series()]
    for form in forms:
        found = few_draws.return_period(form)["estimate"]
        np.testing.assert_allclose(found.values.ravel(), expected["estimate"][0], rtol=1e-6)
    alone = few_draws.return_period(one["obs"].isel(station=3))
    assert alone["estimate"].item() == pytest.approx(expected["estimate"][0, 3].item())


@pytest.mark.filterwarnings("ignore:Maximum likelihood is irregular")
def test_the_units_of_a_specs_files_are_not_applied_twice(cli, annual, tmp_path):
    tenths = (10 * annual["obs"]).to_dataframe().reset_index()
    spec = {"base": "observations", "method": "classical", "data": {"obs_units": "0.1 m/s"}}
    fit, reports = bb.fit(tenths, spec), tenths.query("time == 1990")[["station", "obs"]]
    expected = fit.return_period(annual["obs"].sel(time=1990))["estimate"]
    assert expected.max() > 1.01
    fit.save(tmp_path / "fit.nc")
    reports.to_csv(tmp_path / "reports.csv", index=False)
    cli("rarity", tmp_path / "fit.nc", tmp_path / "reports.csv", "-o", tmp_path / "rare.nc")
    np.testing.assert_allclose(
        xr.load_dataset(tmp_path / "rare.nc")["estimate"], expected, rtol=1e-5
    )


@pytest.mark.filterwarnings("ignore:.*(is irregular|GEV cannot reach)")
def test_gaps_stay_gaps_and_what_cannot_be_is_named(annual):
    bounded = classical_fit(annual.assign(obs=70 - annual["obs"]))
    reports = pd.Series([np.nan, 0.0, 90.0], ["S00", "S01", "S02"])
    with pytest.warns(bb.DataWarning, match="its period is infinite: S02"):
        found = bounded.return_period(reports)
    np.testing.assert_allclose(found["estimate"], [np.nan, 1, np.inf])


def test_an_ensembles_spread_widens_the_interval(few_draws):
    level = few_draws.return_levels([10])["estimate"].squeeze("period", drop=True)
    members = level + xr.DataArray(stats.norm.ppf((np.arange(50) + 0.5) / 50, 0, 3), dims="member")
    sure, unsure = (
        few_draws.return_period(own) for own in (level, members.to_dataset(name="ensemble"))
    )
    assert unsure["estimate"].dims == ("station",)
    assert ((unsure["lower"] < sure["lower"]) & (sure["upper"] < unsure["upper"])).all()


@short_chains
def test_storms_count_by_their_rate(caplog):
    days = np.sort(np.random.default_rng(2).choice(365 * 30, 150, replace=False))
    data = maxima(np.datetime64("1981-01-01", "ns") + days.astype("m8[D]"))
    fit = quick_fit(data)
    found = fit.return_levels([20], unit="years")
    assert (found.attrs["steps_per_year"], "150 events in 30 years" in caplog.text) == (5, True)
    assert rms(standard_errors(found, true_law(data).ppf(1 - 1 / 100))) < 3
    in_steps = fit.return_levels([20, 100])["estimate"]
    assert found["estimate"].values[0] == pytest.approx(in_steps[1], abs=0.25)
    assert (found["estimate"].values[0] > in_steps[0] + 2).all()
    stated = fit.return_levels([10], unit="years", per_year=10)
    np.testing.assert_allclose(stated["estimate"][0], in_steps[1])
    assert fit.return_period(in_steps[1])["estimate"].values == pytest.approx(20, rel=0.1)


@short_chains
@pytest.mark.long
def test_clustered_days_give_the_levels_of_their_years(tmp_path):
    """Each value stands for ten days, so that a count of days would overstate every level."""
    days = pd.date_range("1981-01-01", "2010-12-31")
    spells = maxima(np.arange(len(days) // 10 + 1), 8)
    data = spells.isel(time=np.arange(len(days)) // 10).assign_coords(time=days)
    fit = quick_fit(data, first_month=1)
    found = fit.return_levels([5], unit="years")
    right, by_days = (true_law(data).ppf(0.8 ** (1 / count)) for count in (37.5, 365))
    assert rms(standard_errors(found, right)) < 3 < rms(standard_errors(found, by_days))
    assert "30 years from 1981 to 2010" in repr(fit)
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(bb.InputError, match="yearly maxima, so it cannot predict days"):
        bb.load(tmp_path / "fit.nc").predict(data.isel(time=[0]))
    assert fit.with_predictive(data, draws=5, seed=1).idata["observed_data"].sizes["time"] == 30


@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")
def test_times_that_do_not_tell_years_are_refused_with_the_way_out(annual):
    days = classical_fit(annual.assign_coords(time=pd.date_range("2001-01-01", periods=40)))
    with pytest.raises(bb.InputError, match=r"come in clusters.*Fit the model 'climate'"):
        days.return_levels([50], unit="years")
    numbered = classical_fit(annual.assign_coords(time=np.arange(40)))
    with pytest.raises(bb.InputError, match=r"plain numbers 0 to 39.*per_year"):
        numbered.return_period(annual)
    in_years = numbered.return_levels([50], unit="years", per_year=1)
    np.testing.assert_array_equal(in_years["estimate"], days.return_levels([50])["estimate"])
    with pytest.raises(bb.InputError, match="classical fit has no margins at row_1"):
        days.return_levels([50], sites=pd.DataFrame({"lat": [52.5], "lon": [10.0]}))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"periods": [1]}, "must exceed 1 time step"),
        ({"periods": []}, "must exceed 1 time step"),
        ({"periods": ["fifty"]}, "Give numbers"),
        ({"unit": "days"}, "'years' or 'steps'"),
        ({"level": 90}, "between 0 and 1"),
        ({"per_year": 3}, "goes with unit='years'"),
        ({"year": 2050}, "has no trend"),
        ({"covariates": {"warming": 2}}, "no covariate warming"),
        ({"spacing": 0}, "above 0 km"),
        ({"spacing": 500}, "smaller spacing"),
        ({"spacing": 0.001}, "more than the limit"),
        ({"spacing": 5, "sites": "places.csv"}, "not both"),
        ({"sites": pd.DataFrame({"x": [1.0], "y": [2.0]})}, "by lon and lat"),
    ],
)
def test_a_wrong_question_is_refused(few_draws, arguments, words):
    with pytest.raises(bb.InputError, match=words):
        few_draws.return_levels(**{"periods": [50]} | arguments)


@short_chains
@pytest.mark.parametrize("name", ["year", pytest.param("time", marks=pytest.mark.long)])
def test_a_trend_in_time(name, places):
    years = np.arange(1961, 2021)
    times = pd.to_datetime([f"{year}-01-01" for year in years])
    data = maxima(times, shift=0.15 * (years - 2020), km=2)
    fit = quick_fit(data, covariates=[name])
    found = fit.return_levels([5], unit="years", year=[1970, 2020, 2030])
    truths = [true_law(data, 0.15 * (year - 2020)).ppf(0.8) for year in (1970, 2020, 2030)]
    assert (
        rms(standard_errors(found, np.array(truths))) < 3 < rms(standard_errors(found, truths[0]))
    )
    assert rms(standard_errors(found, 1.5, CHANGE)) < 3 < rms(standard_errors(found, 0.15, CHANGE))
    by_default = fit.return_levels([5], sites=places, unit="years")
    assert (by_default["year"].item(), by_default["change"].dims) == (2020, ("period", "station"))
    assert (by_default["change_lower"] > 0).all()

    effect = fit.effects().sel(covariate=name)
    assert (effect["per"].item(), abs(standard_errors(effect, 0.15)) < 4) == ("year", True)
    same_gust = xr.full_like(data["obs"].isel(time=[9, 59]), 30.0)
    early, late = fit.return_period(same_gust)["estimate"]
    assert (early > 2 * late).all()
    np.testing.assert_allclose(fit.return_period(same_gust, year=1970)["estimate"][1], early)
    assert fit.simulate(200, seed=1).median() > data["obs"].median() + 2
    first, last = fit.predict(data.isel(time=[0, 59]), 20, seed=1)["ensemble"].mean(
        ["station", "member"]
    )
    assert last > first + 4


@short_chains
def test_a_trend_in_a_covariate(cli, tmp_path):
    years = np.arange(1961, 2021)
    warming = ((years - 1961) / 59) ** 2
    data = maxima(years, shift=8 * warming, km=2).assign(warming=("time", warming, {"units": "K"}))
    rows = data.to_dataframe().reset_index().rename(columns={"warming": "warming (K)"})
    rows = rows[(rows["station"] > "S03") | (rows["time"] > 1990)]  # four stations start late
    quick_fit(rows.rename(columns={"warming (K)": "warming"}), covariates=["warming"]).save(
        tmp_path / "fit.nc"
    )
    fit = bb.load(tmp_path / "fit.nc")
    data = data.sel(station=fit.idata.posterior["station"].values)
    then = fit.return_levels([5], unit="years", year=1980)
    assert rms(standard_errors(then, true_law(data, 8 * warming[19]).ppf(0.8))) < 3
    stated = fit.return_levels([5], unit="years", covariates={"warming": warming[19]})
    np.testing.assert_allclose(stated["estimate"], then["estimate"])
    per_decade = 80 * np.polyfit(years, warming, 1)[0]
    assert (
        rms(standard_errors(then, per_decade, CHANGE)) < 3 < rms(standard_errors(then, 0, CHANGE))
    )
    with pytest.raises(bb.InputError, match=r"does not know 'warming' in 2050\. Give its value"):
        fit.return_levels([5], year=2050)

    later = data.isel(time=[19]).assign_coords(time=[2050])  # it brings its own covariate
    np.testing.assert_allclose(
        *(fit.return_period(own)["estimate"] for own in (later, data[["obs"]].isel(time=[19])))
    )
    status, out, _ = cli("levels", tmp_path / "fit.nc", "--covariate", "warming=1.5")
    assert (status, "with warming=1.5" in out, "change per decade" in out) == (0, True, True)


def test_the_commands_write_maps_that_name_their_units(cli, few_draws, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    few_draws.save("fit.nc")
    heights = np.tile(np.linspace(50, 110, 8), (6, 1))
    heights[0, 0] = np.nan
    write_raster("heights.tif", heights, 10.0, 53.0, 0.1)
    for suffix in ("tif", "nc", "csv", "geojson", "png"):
        status, out, err = cli(
            "levels", "fit.nc", "--sites", "heights.tif", "--period", 50, "-o", f"levels.{suffix}"
        )
        assert (status, err) == (0, "")
        assert "Return levels in m/s for 50 years at 47 sites" in out
    expected = few_draws.return_levels([50], sites="heights.tif", unit="years")
    with rasterio.open("levels.tif") as file:
        assert (file.descriptions[0], file.units[0]) == ("estimate period=50 years", "m/s")
        np.testing.assert_allclose(file.read(3).ravel()[1:], expected["upper"][0], rtol=1e-6)
    assert xr.load_dataset("levels.nc")["period"].attrs["units"] == "years"
    row = pd.read_csv("levels.csv").iloc[0]
    assert row[["period", "period_unit", "level_unit"]].tolist() == [50, "years", "m/s"]

    # As a footprint, the map of the 50-year level has that period, in each of its formats.
    cells = read_places("heights.tif", ReadOptions(terrain="heights.tif"))
    footprint = few_draws.return_levels([50], sites=cells)["estimate"].squeeze("period", drop=True)
    for name in ("footprint.tif", "footprint.nc", "footprint.csv"):
        bb.export(footprint.expand_dims(time=[2020]).rename("median"), name)
        flags = ["--terrain", "heights.tif", *["--column", "obs=median"] * name.endswith("csv")]
        assert cli("rarity", "fit.nc", name, *flags, "-o", "rare.csv")[0] == 0
        found = pd.read_csv("rare.csv").dropna()
        assert (len(found), set(found["period_unit"])) == (47, {"years"})
        assert found["estimate"].values == pytest.approx(50, rel=0.01)
    assert cli("rarity", "fit.nc", "footprint.tif", "-o", "rare.png")[0] == 0
    assert "Use .png" in cli("levels", "fit.nc", "-o", "levels.pdf")[2]
    table = cli("levels", "fit.nc", "--period", 10)[1].splitlines()
    first = few_draws.return_levels([10])["estimate"][0, 0]
    assert table[2].split()[:3] == ["S00", "10", f"{first:.1f}"]


@short_chains
@pytest.mark.long
def test_a_covariate_of_the_weather_has_no_value_in_a_year():
    rng = np.random.default_rng(2)
    days = np.sort(rng.choice(365 * 15, 80, replace=False)).astype("m8[D]")
    data = maxima(np.datetime64("1981-01-01", "ns") + days, 6)
    fit = quick_fit(data.assign(cape=("time", rng.gamma(4, 200, 80))), covariates=["cape"])
    with pytest.raises(bb.InputError, match="'cape' changes within years"):
        fit.return_levels([10], unit="years")
    assert "change" not in fit.return_levels([10], unit="years", covariates={"cape": 800})


def test_a_spacing_covers_the_network_with_cells_that_a_gis_can_place(few_draws, annual, tmp_path):
    found = few_draws.return_levels([50], spacing=10)
    with rasterio.open(bb.export(found, tmp_path / "levels.tif")) as file:
        assert file.res == pytest.approx((10_000, 10_000))
        x, y = rasterio.warp.transform("EPSG:4326", file.crs, found["lon"], found["lat"])
        sampled = [own[0] for own in file.sample(zip(x, y, strict=True))]
    np.testing.assert_allclose(sampled, found["estimate"][0], rtol=1e-6)
    apart = np.hypot(
        111 * (found["lat"].values[:, None] - annual["lat"].values),
        67 * (found["lon"].values[:, None] - annual["lon"].values),
    )
    assert apart.min(axis=0).max() < 8


def test_the_sea_is_no_land():
    north_sea, lake, hannover, pacific = is_land(
        *np.array([(54.5, 6), (52.8, 5.35), (52.4, 9.7), (0, 180)]).T
    )
    assert (north_sea, lake, hannover, pacific) == (False, False, True, False)
