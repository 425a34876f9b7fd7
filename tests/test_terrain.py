"""Terrain from the built-in map and from a user's raster, and what the margins make of it."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from rasters import write_raster

import bayes_bivbr as bb
from bayes_bivbr.data.terrain import terrain_at, with_terrain
from bayes_bivbr.fitting.fitted import record_of
from bayes_bivbr.fitting.prepared import prepare
from bayes_bivbr.margins.site_covariates import fit_site_design, site_values

lenient = pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")


def at(lat, lon, *source):
    found = terrain_at(np.atleast_1d(lat) * 1.0, np.atleast_1d(lon) * 1.0, *map(str, source))
    return pd.DataFrame(found)


def table(**columns):
    rows = pd.DataFrame(columns)
    return rows.assign(station=[f"P{n}" for n in rows.index], time="2020-01-01", obs=9.0)


@pytest.mark.parametrize(
    ("lat", "lon", "metres", "water"),
    [
        (39.74, -104.99, 1610, 0),  # Denver
        (48.14, 11.58, 520, 0),  # Munich
        (-26.20, 28.05, 1720, 0),  # Johannesburg
        (55.5, 4.0, 0, 1),  # the North Sea
        (-40.0, 180.0, 0, 1),
    ],
)
def test_the_built_in_map_knows_the_world(lat, lon, metres, water):
    found = at(lat, lon).iloc[0]
    assert found["elevation"] == pytest.approx(metres, abs=50)
    assert found["ground_around"] == pytest.approx(metres, abs=100)
    assert found["water_share"] == pytest.approx(water, abs=0.02)


def test_a_shore_has_water_on_one_side_and_a_lake_counts():
    chicago, zandvoort = at([41.88, 52.37], [-87.61, 4.52])["water_share"]
    assert 0.25 < chicago < 0.75
    assert 0.25 < zandvoort < 0.75


@given(st.floats(-90, 90), st.floats(-180, 180))
def test_a_places_terrain_is_its_own(lat, lon):
    """Other sites do not change it, and nor does the way in which its longitude is written."""
    alone = at(lat, lon).iloc[0]
    assert np.isfinite(alone).all()
    np.testing.assert_allclose(at([3, lat], [8, lon % 360]).iloc[1], alone, atol=1e-3)


def test_the_terrain_has_no_steps_between_the_boxes_that_it_is_worked_out_in():
    across_the_alps = at(np.full(8001, 46.6), np.linspace(6, 14, 8001))
    for name in ("elevation", "ground_around"):
        assert np.ptp(across_the_alps[name]) > 1000
        assert np.abs(np.diff(across_the_alps[name])).max() < 20


@pytest.fixture
def hill(tmp_path):
    """In UTM, near Celle: a plain at 240 m, with a summit of 900 m and a hole."""
    heights = np.full((120, 120), 240, np.int16)
    heights[59:61, 59:61], heights[:20, :20] = 900, -9999
    path = write_raster(tmp_path / "hill.tif", heights, 540_000, 5_860_000, 500, "EPSG:32632")
    to_degrees = pyproj.Transformer.from_crs(32632, 4326, always_xy=True)
    lon, lat = to_degrees.transform(
        [570_100, 576_000, 542_000, 7e5], [5_829_900, 5.83e6, 5.858e6, 5.83e6]
    )
    return path, np.array(lat), np.array(lon)


def test_a_raster_in_any_projection_counts_and_the_map_fills_its_holes(hill):
    path, lat, lon = hill
    found, built_in = at(lat, lon, path), at(lat, lon)
    assert list(found["elevation"]) == [900, 240, *built_in["elevation"][2:]]
    assert 240 < found["ground_around"][0] < 250
    assert built_in["ground_around"][0] < 100
    assert found["ground_around"][3] == pytest.approx(built_in["ground_around"][3])


def test_a_stated_elevation_counts_first_and_a_file_keeps_the_terrain(hill, tmp_path):
    path, lat, lon = hill
    data = bb.read(table(lat=lat[:2], lon=lon[:2], elevation=[np.nan, 333]), terrain=path)
    assert list(data["elevation"].values) == [900, 333]
    data.to_netcdf(tmp_path / "kept.nc")
    path.unlink()
    xr.testing.assert_allclose(with_terrain(bb.read(tmp_path / "kept.nc"), str(path)), data)


def test_feet_packing_a_sea_floor_and_longitudes_past_180(tmp_path):
    feet = np.full((40, 40), 2000, np.int16)
    path = write_raster(tmp_path / "a.tif", feet, 264, 41, 0.05, units="ft", scales=0.5)
    found = at(40, -95, path).iloc[0]
    assert (found["elevation"], found["ground_around"]) == pytest.approx((304.8, 304.8))
    floor = write_raster(tmp_path / "b.tif", np.full((40, 40), -60.0), 3, 56.5, 0.05)
    assert list(at(55.5, 4, floor).iloc[0]) == pytest.approx([0, 0, 1])


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_terrain_that_cannot_serve_is_named(tmp_path):
    sites, flat = table(lat=[52.0], lon=[9.0]), np.full((4, 4), 50.0)
    (tmp_path / "text.tif").write_text("no raster")
    refused = {
        "does not exist": tmp_path / "absent.tif",
        "cannot be read as a raster": tmp_path / "text.tif",
        "does not say where it lies": write_raster(tmp_path / "a.tif", flat, 8, 53, 0.5, None),
        "holds -32768.*no data": write_raster(tmp_path / "b.tif", 0 * flat - 32768, 8, 53, 0.5),
    }
    for message, path in refused.items():
        with pytest.raises(bb.InputError, match=message):
            bb.read(sites, terrain=path)
    elsewhere = write_raster(tmp_path / "c.tif", flat, 100, 10, 0.5)
    with pytest.warns(bb.DataWarning, match="No site lies on the terrain"):
        bb.read(sites, terrain=elsewhere)
    with pytest.warns(bb.DataWarning, match="needs sites with lat and lon"):
        bb.read(table(x=[1.0], y=[2.0]), terrain=elsewhere)


def test_an_unknown_elevation_stands_on_typical_ground():
    heights = np.append(np.linspace(20, 300, 17), [1200, 1800, 2900])
    design, values = fit_site_design(xr.Dataset(coords={"elevation": ("station", heights)}), ())
    sites = xr.Dataset(coords={"elevation": ("station", [np.nan, np.median(heights)])})
    with pytest.warns(bb.DataWarning, match="no 'elevation' at 0.*median of 186"):
        (unknown, typical), doubts = site_values(sites, design, values)
    np.testing.assert_allclose(unknown, typical)
    assert doubts[0].any()
    assert not doubts[1].any()


def test_exposure_that_the_stations_share_is_left_out():
    inland = bb.read(table(lat=np.linspace(52.2, 52.6, 6), lon=np.linspace(8.9, 9.9, 6)))
    inland = with_terrain(inland)
    level = inland.assign_coords(elevation=inland["ground_around"] + np.arange(6))
    assert fit_site_design(level, ())[0].names == ("elevation", "elevation_squared")


def test_the_trend_finds_the_hills_and_shrinks_what_does_not_help(hilly):
    spec = bb.load_spec({"margins": {"route": "regression"}})
    model = prepare(hilly[0], spec)[0]
    own, names = model.components["obs"], ["mean", *model.layout.site_design.names]
    before, after = own.pilot.trend, own.margins.shrunk(own.pilot, own.blocks).trend
    useful = names.index("prominence")
    idle = [names.index(name) for name in ("water_share", "elevation", "elevation_squared")]
    assert after[useful, 0] == pytest.approx(before[useful, 0], rel=0.1)
    assert after[useful, 0] > 3 * np.abs(after[idle, 0]).max()
    assert np.abs(after[idle, 0]).sum() < 0.9 * np.abs(before[idle, 0]).sum()


@lenient
def test_new_sites_follow_their_height_above_the_land_around(hilly_fit, hilly):
    """Munich lies as high as the simulated summit by Hanover, but it is no summit."""
    day = hilly[1].isel(time=[0])
    sites = pd.DataFrame({"lat": [52.4, 52.4, 48.14], "lon": [9.7, 9.7, 11.58]})
    flat = day.assign({name: 0 * own + own.mean() for name, own in day.items()})
    ensemble = hilly_fit.predict(flat, 200, 1, onto=sites.assign(elevation=[np.nan, 520, np.nan]))
    plain, summit, plateau = ensemble["ensemble"].median("member").values[0]
    assert ensemble["elevation"].values == pytest.approx([55, 520, 520], abs=30)
    assert summit - plain == pytest.approx(8 * np.arcsinh(465 / 400), abs=2)
    assert abs(plateau - plain) < 2.5


@lenient
def test_an_unknown_elevation_widens_the_members(hilly_fit, hilly, monkeypatch):
    """Without a map, as for sites with only x and y."""
    monkeypatch.setattr("bayes_bivbr.data.terrain.with_terrain", lambda sites, _: sites)
    design = record_of(hilly_fit).layout.site_design
    typical = np.median(design.covariates_of(record_of(hilly_fit).layout.site_values)["elevation"])
    sites = xr.Dataset(
        coords={"station": ["new"], "lat": ("station", [52.4]), "lon": ("station", [9.7])}
    )
    known = sites.assign_coords(
        elevation=("station", [typical]),
        ground_around=("station", [typical]),
        water_share=("station", [0.0]),
    )
    day = hilly[1].isel(time=[0])
    unknown, stated = (
        hilly_fit.predict(day, 300, 1, onto=own)["ensemble"] for own in (sites, known)
    )
    assert unknown.std() > 1.1 * stated.std()
    assert abs(unknown.median() - stated.median()) < 1


@lenient
def test_a_fit_records_its_terrain_and_new_sites_take_it(hilly_fit, hilly, hill, tmp_path):
    path, lat, lon = hill
    assert "terrain: the built-in map" in repr(hilly_fit)
    classical = bb.fit(bb.read(hilly[0], terrain=path), "classical")
    assert "prominence" not in repr(classical)  # it fits each station by itself
    classical.save(tmp_path / "classical.nc")
    recorded = record_of(bb.load(tmp_path / "classical.nc")).layout.terrain
    assert recorded == str(path.resolve())

    hilly_fit.save(tmp_path / "fit.nc")
    fit = bb.load(tmp_path / "fit.nc")
    object.__setattr__(record_of(fit).layout, "terrain", recorded)
    day, summit = hilly[1].isel(time=[0]), pd.DataFrame({"lat": lat[:1], "lon": lon[:1]})
    assert fit.predict(day, 2, onto=summit)["elevation"] == 900
    path.unlink()
    with pytest.warns(bb.DataWarning, match="hill.tif is not there any more"):
        assert fit.predict(day, 2, onto=summit)["elevation"] < 100
