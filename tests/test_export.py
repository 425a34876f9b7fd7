"""Each file lies where it should, as GDAL reads it."""

import json
import warnings

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from test_grib import GRIDS, RUNS, write_grib

import bayes_bivbr as bb

pytestmark = pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 40.0,
    "grid_north_pole_longitude": -170.0,
}
LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [48.0, 54.0],
    "longitude_of_central_meridian": 14.0,
    "latitude_of_projection_origin": 51.0,
}
STEPS = np.arange(6.0), np.arange(8.0)


def grid(axes, mapping=None):
    shape = (2, *(len(own[1]) for own in axes.values()))
    values = {
        name: (("time", *axes), np.full(shape, 9.0)) for name in ("forecast", "mean_forecast")
    }
    coords = {"time": pd.date_range("2020-05-01", periods=2), **axes}
    return xr.Dataset(values | ({"crs": ((), 0, mapping)} if mapping else {}), coords)


def projected(mapping, north, west, units, per_unit):
    y, x = (north + 20_000 * STEPS[0]) / per_unit, (west + 20_000 * STEPS[1]) / per_unit
    return grid({"y": ("y", y, {"units": units}), "x": ("x", x, {"units": units})}, mapping)


def regular(lat, lon):
    return grid({"lat": ("lat", lat), "lon": ("lon", lon)})


def curvilinear():
    rows, columns = np.meshgrid(*STEPS, indexing="ij")
    lat, lon = 51 + 0.2 * rows + 0.05 * columns, 8 + 0.3 * columns - 0.08 * rows
    plain = grid({"j": ("j", STEPS[0]), "i": ("i", STEPS[1])})
    return plain.assign_coords(lat=(("j", "i"), lat), lon=(("j", "i"), lon))


DEGREES = {"units": "degrees"}
# Each with the formats that must resample it.
CASES = {
    "north up": (regular(53 - 0.25 * STEPS[0], 8 + 0.25 * STEPS[1]), ()),
    "south up, single precision": (
        regular(np.float32(51.1 + 0.1 * STEPS[0]), np.float32(8.3 + 0.1 * STEPS[1])),
        (),
    ),
    "columns first": (
        regular(51 + STEPS[0] / 4, 8 + STEPS[1] / 4).transpose("time", "lon", "lat"),
        (),
    ),
    "over the zero meridian": (regular(51 + STEPS[0] / 4, (358 + STEPS[1] / 2) % 360), ()),
    "utm": (projected(pyproj.CRS(32632).to_cf(), 5.7e6, 4e5, "m", 1), ()),
    "lambert in km": (projected(LAMBERT, 0, -4e5, "km", 1000), ()),
    "rotated": (
        grid(
            {
                "rlat": ("rlat", 1 + STEPS[0] / 5, DEGREES),
                "rlon": ("rlon", STEPS[1] / 5 - 2, DEGREES),
            },
            POLE,
        ),
        (".tif",),
    ),
    "curvilinear": (curvilinear(), (".tif", ".nc")),
}


def numbered(ensemble):
    """Each cell's value tells the cell, the day and the member."""
    members = ensemble["ensemble"]
    return members.copy(data=np.arange(members.size, dtype="f").reshape(members.shape))


def as_gdal_reads(path, lat, lon):
    """The (bands, places) values."""
    with rasterio.open(path) as file:
        x, y = pyproj.Transformer.from_crs(4326, file.crs.to_wkt(), always_xy=True).transform(
            lon, lat
        )
        return np.array(list(file.sample(zip(x, y, strict=True)))).T


def check_placed(members, path, is_resampled):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        bb.export(members, path)
    assert any("was resampled" in str(own.message) for own in said) == is_resampled
    wanted = members.transpose(..., "station").values.reshape(-1, members.sizes["station"])
    # Two fifths of the way to a diagonal neighbour, so that half a cell's shift would show.
    lat, lon = (bb.to_grid(members[name]).values for name in ("lat", "lon"))
    lon = np.unwrap(np.unwrap((lon + 180) % 360 - 180, period=360), axis=0, period=360)
    for share in (0,) if is_resampled else (-0.4, 0.4):
        moved = (own + share * sum(np.gradient(own)) for own in (lat, lon))
        np.testing.assert_array_equal(as_gdal_reads(path, *(own.ravel() for own in moved)), wanted)


@pytest.mark.parametrize("case", CASES)
def test_a_grid_lies_where_it_should(hilly_fit, case, tmp_path):
    forecast, resampled = CASES[case]
    hilly_fit.predict_to(tmp_path / "ensemble.nc", bb.read(forecast), 3, seed=1)
    members = numbered(xr.load_dataset(tmp_path / "ensemble.nc"))
    for suffix in (".tif", ".nc"):
        check_placed(members, tmp_path / f"map{suffix}", suffix in resampled)
    assert sorted(own.name for own in tmp_path.iterdir()) == ["ensemble.nc", "map.nc", "map.tif"]


POLAR = {
    "Nx": 2,
    "Ny": 2,
    "DxInMetres": 40_000,
    "DyInMetres": 40_000,
    "latitudeOfFirstGridPointInDegrees": 52,
    "longitudeOfFirstGridPointInDegrees": 8,
    "LaDInDegrees": 60,
    "orientationOfTheGridInDegrees": 25,
    "scanningMode": 64,
}


@pytest.mark.parametrize(
    ("layout", "suffix"),
    [(GRIDS["rotated 2"], ".nc"), (("polar_stereographic_sfc_grib2", POLAR), ".tif")],
)
def test_grib_keeps_its_projection(hilly_fit, layout, suffix, tmp_path):
    write_grib(tmp_path / "run.grib", layout, RUNS[:1], lambda *_: np.full(4, 9.0), [(0, 24)], [1])
    run = bb.read(tmp_path / "run.grib")
    ensemble = hilly_fit.predict(run.assign(mean_forecast=run["forecast"] / 2), 2, seed=1)
    check_placed(numbered(ensemble), tmp_path / f"map{suffix}", is_resampled=False)


@pytest.fixture(scope="module")
def mapped(hilly_fit):
    return hilly_fit.predict(bb.read(CASES["north up"][0]), 20, seed=1)


def test_the_bands_say_what_they_hold(mapped, tmp_path):
    levels = bb.quantiles(mapped, [0.5, 0.9])
    for values in (levels, bb.to_grid(levels)):
        with rasterio.open(bb.export(values, tmp_path / "levels.tif")) as file:
            assert file.descriptions[1] == "value quantile=0.5 time=2020-05-02"
            assert (file.count, file.units[1], file.crs.to_epsg()) == (4, "m s-1", 4326)
            assert tuple(file.bounds) == (7.875, 51.625, 9.875, 53.125)
            np.testing.assert_allclose(file.read(2), bb.to_grid(levels)[0, 1], rtol=1e-6)


def test_the_netcdf_has_true_axes(mapped, tmp_path):
    chance = bb.exceedance(mapped, 15)
    found = xr.load_dataset(bb.export(chance, tmp_path / "chance.nc"))["probability"]
    assert (found.dims, found.attrs["grid_mapping"]) == (("time", "lat", "lon"), "crs")
    cell = chance.sel(station="cell_2_5")
    np.testing.assert_allclose(
        found.sel(lat=cell["lat"].item(), lon=cell["lon"].item()), cell, 1e-6
    )


def test_sites_as_points_and_as_rows(mapped, tmp_path):
    median = bb.quantiles(mapped, [0.5]).copy()
    median[0, 0, 0] = np.nan
    about, _, points, columns = pyogrio.raw.read(bb.export(median, tmp_path / "median.geojson"))
    table = pd.read_csv(bb.export(median, tmp_path / "median.csv"))
    assert (
        list(table)
        == ["time", "station", "lat", "lon", "quantile", "value"]
        == list(about["fields"])
    )
    np.testing.assert_allclose(
        shapely.get_coordinates(shapely.from_wkb(points)), table[["lon", "lat"]]
    )
    for values in (columns[-1], table["value"]):
        np.testing.assert_allclose(values, median.values.ravel(), rtol=1e-5)


def test_areas_keep_their_polygons(cli, mapped, tmp_path):
    boxes = {"Wêst": shapely.box(7, 51, 8.6, 54, ccw=False), "east": shapely.box(8.6, 51, 11, 54)}
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": box.__geo_interface__}
        for name, box in boxes.items()
    ]
    (tmp_path / "areas.json").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    mapped.to_netcdf(tmp_path / "ensemble.nc")
    flags = ["--threshold", 22, "--areas", tmp_path / "areas.json", "-o"]
    assert cli("risk", tmp_path / "ensemble.nc", *flags, tmp_path / "risk.geojson")[0] == 0
    chance = bb.area_probability(mapped, 22, areas=tmp_path / "areas.json")
    _, _, shapes, (_, names, values) = pyogrio.raw.read(tmp_path / "risk.geojson")
    np.testing.assert_allclose(values, chance.values.ravel())
    for name, shape in zip(names, shapely.from_wkb(shapes), strict=True):
        assert shape.equals(boxes[name])
        assert shape.exterior.is_ccw
    one = json.loads(bb.export(chance[0, 1], tmp_path / "one.geojson").read_text())["features"]
    assert [own["properties"]["area"] for own in one] == ["east"]
    status, _, error = cli("risk", tmp_path / "ensemble.nc", *flags, tmp_path / "risk.tif")
    assert (status, "not on one" in error) == (2, True)


def test_runs_go_into_every_format_that_can_hold_them(run_ensemble, tmp_path):
    chance = bb.exceedance(run_ensemble.isel(issued=slice(3, 5)), 12)
    table = pd.read_csv(bb.export(chance, tmp_path / "chance.csv"))
    assert list(table) == ["issued", "lead", "time", "station", "x", "y", "probability"]
    np.testing.assert_allclose(table["probability"], chance.values.ravel())
    xr.testing.assert_equal(xr.load_dataarray(bb.export(chance, tmp_path / "chance.nc")), chance)


def test_a_format_that_cannot_hold_the_result_is_refused(ensemble, mapped, tmp_path):
    named = bb.area_probability(mapped, 12, areas={"one": ["cell_0_0"]})
    cases = [
        (bb.exceedance(ensemble, 12), "a.tif", "not on one"),
        (bb.exceedance(ensemble, 12), "a.geojson", "needs sites with lat and lon"),
        (bb.area_probability(mapped, 12), "a.tif", "not on one"),
        (named, "a.geojson", "have no polygons"),
        (bb.exceedance(mapped, 12).isel(station=slice(8)), "a.tif", "makes no raster"),
        (mapped, "a.shp", "names no format"),
    ]
    for values, name, message in cases:
        (tmp_path / name).write_text("earlier")
        with pytest.raises(bb.InputError, match=message):
            bb.export(values, tmp_path / name)
        assert (tmp_path / name).read_text() == "earlier"


def test_every_command_goes_by_the_suffix(cli, files, tmp_path):
    fit, test, ensemble = (files / f"{name}.nc" for name in ("fit", "test", "ensemble"))
    refused = [
        ("fit", files / "train.nc", "-o", tmp_path / "fit.csv"),
        ("report", fit, "-o", tmp_path / "report.tif"),
        ("predict", fit, test, "-o", tmp_path / "members.tif"),
        ("footprint", ensemble, "-o", tmp_path / "map.geojson"),
    ]
    assert [cli(*words)[0] for words in refused] == [2] * 4
    assert not list(tmp_path.iterdir())
    assert cli("predict", fit, test, "--members", 3, "-o", tmp_path / "members.CSV")[0] == 0
    assert pd.read_csv(tmp_path / "members.CSV")["ensemble"].count() == 80 * 12 * 3
    for name in ("risk.txt", "risk.nc"):
        assert cli("risk", ensemble, "--threshold", 12, "-o", tmp_path / name)[0] == 0
    in_netcdf = xr.load_dataset(tmp_path / "risk.nc")["q50"].values.ravel()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "risk.txt")["q50"], in_netcdf, rtol=1e-5)
