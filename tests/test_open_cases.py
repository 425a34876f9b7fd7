"""Files in which a value can lose its period, place or name. They share the truth of `cases`."""

import bz2
import gzip
import json
import shutil
from pathlib import Path

import h5netcdf
import numpy as np
import openpyxl
import pandas as pd
import pyproj
import pytest
import xarray as xr
from test_service_files import CASES, DAYS, among_the_cases, assert_clean  # noqa: F401

import bayes_bivbr as bb

GUST = {"columns": {"obs": "gust"}}
END = {"columns": {"obs.time": "ob_end_time", "obs": "gust"}}


def beside_obs(name, **options):
    return bb.read("obs.csv", forecast=name, **options)


def beside_forecasts(name, **options):
    return bb.read(name, forecast="forecast.csv", **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("control_six_hours.grib", {}),
        ("daytime_maximum.grib", {}),
        ("columns_first.grib", {}),
        ("alternate_rows.grib", {}),
        ("percentiles_first.grib", {}),
        ("gust_components.grib", {}),
        ("compressed.grib2.bz2", {}),
        ("two_versions.nc", {}),
        ("projected_km.nc", {}),
        ("step_maxima.nc", {"lead": 0}),
        ("two_gust_names.grib", {"lead": 0}),
        ("lead_as_clock.txt", {"lead": 48}),
        ("lead_as_clock.txt", {"date_format": "forecast=%Y%m%d_%H%M%S"}),
        ("lead_as_clock.txt", {"date_format": "%Y%m%d_%H%M%S"}),
    ],
)
def test_clean_forecasts(name, options):
    assert_clean(beside_obs(name, **options))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("end_stamped.csv", END),
        ("hours_end_stamped.csv", END),
        (
            "row_for_each_quantity.csv",
            {"where": {"parameter": "wind_gust_max"}, "columns": {"obs": "value"}},
        ),
        ("gusts_in_gusty_hours.csv", GUST),
        ("gaps_as_m.csv", {"missing": ["M"]}),
        ("by_station/*.csv", {}),
        ("no_header.csv", {"header": ["station", "time", "obs"]}),
        ("unnamed_counts.txt", {"header": ["stn", "date", "temp", "n", "wind", "k", "obs", "max"]}),
        ("value_and_flag.csv", {"decimal": ".", "obs_units": "0.1 m/s"}),
    ],
)
def test_clean_observations(name, options):
    data = beside_forecasts(name, **options)
    assert list(data["time"].values) == list(DAYS)
    np.testing.assert_allclose(data["obs"][:3, 0], [12.0, 14.5, 16.6], atol=0.03)
    np.testing.assert_allclose(data["forecast"] - data["obs"], 0.5, atol=0.03)


@pytest.mark.parametrize("name", ["step_maxima.nc", "two_gust_names.grib"])
def test_the_second_day_of_a_run(name):
    found = beside_obs(name)["forecast"].sel(lead=24, station="11", time=DAYS[1:4])
    np.testing.assert_allclose(found, [15.0, 17.1, 16.8], atol=0.01)


@pytest.mark.parametrize(
    ("name", "hours"), [("one_hour_in_three.grib", 8), ("missing_steps.grib", 15)]
)
def test_a_day_says_how_many_of_its_hours_are_covered(name, hours):
    with pytest.warns(bb.DataWarning, match=f"at most {hours} of a day's 24 hours"):
        beside_obs(name)


def test_maxima_since_the_start_are_left_out_by_name():
    with pytest.warns(bb.DataWarning, match="0-48 h, 0-72 h, which is more than a day"):
        assert_clean(beside_obs("since_the_start.grib"))


def test_a_percentile_can_be_chosen():
    low = beside_obs("percentiles_first.grib", where={"kind": "percentile_10"})
    assert low["forecast"][0, 0] == pytest.approx(8.5)
    with pytest.raises(bb.InputError, match="kind is percentile_10, percentile_50"):
        beside_obs("percentiles_first.grib", where={"kind": "median"})


def test_codes_among_hours_are_gaps():
    with pytest.warns(bb.DataWarning) as said:
        obs = beside_forecasts("hourly_with_codes.nc")["obs"]
    np.testing.assert_allclose(obs[:3, 0], [np.nan, 14.5, 16.6], atol=1e-4)
    assert "-999" in str(said[0].message)


def test_a_time_named_like_an_end_is_questioned():
    table = pd.read_csv("end_stamped.csv").drop(columns="ob_hour_count")
    with pytest.warns(bb.DataWarning, match="--column period_end=ob_end_time"):
        beside_forecasts(table, **END)
    assert_clean(beside_forecasts(table, columns={"period_end": "ob_end_time"}))


def test_values_below_a_limit():
    for options in ({}, {"missing": ["<45"]}):
        with pytest.warns(bb.DataWarning, match="<45.*biases the fit"):
            assert np.isnan(beside_forecasts("below_the_limit.csv", **options)["obs"][0, 0])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("value_and_flag.csv", {}, "a value and its quality flag"),
        ("row_for_each_quantity.csv", {"columns": {"obs": "value"}}, "--where parameter=VALUE"),
        (
            "row_for_each_quantity.csv",
            {"where": {"parameter": "gust"}},
            "only precipitation_height",
        ),
        ("obs.csv", {"where": {"paramter": "gust"}}, "--where paramter: there is no such column"),
        ("no_header.csv", {}, "has no header.*--header"),
        ("unnamed_counts.txt", {}, "some have no name.*--header"),
    ],
)
def test_refusals_name_the_way_out(name, options, message):
    with pytest.raises(bb.InputError, match=message):
        beside_forecasts(name, **options)


def test_where_as_a_flag_and_on_arrays(cli):
    flags = "--where parameter=wind_gust_max --column obs=value --forecast forecast.csv"
    assert cli("check", "row_for_each_quantity.csv", *flags.split())[::2] == (0, "")
    data = beside_obs("forecast.csv")[["obs"]].drop_attrs()
    levels = xr.concat([data + 5, data], pd.Index([100, 10], name="level"))
    with pytest.raises(bb.InputError, match="--where level=VALUE"):
        bb.read(levels)
    assert_clean(beside_forecasts(levels, where={"level": 10}))


@pytest.mark.parametrize("name", ["control_six_hours.grib", "period_end.nc", "forecast.csv"])
@pytest.mark.parametrize("packer", [gzip, bz2])
def test_packed_files(tmp_path, name, packer):
    (tmp_path / "packed").write_bytes(packer.compress(Path(name).read_bytes()))
    assert_clean(beside_obs(tmp_path / "packed"))


def test_full_width_brackets():
    table = pd.read_csv("obs.csv").rename(columns={"obs": "obs\uff08m/s\uff09"})
    assert bb.read(table)["obs"].attrs["units"] == "m/s"


LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [48.0, 54.0],
    "longitude_of_central_meridian": 9.0,
    "latitude_of_projection_origin": 51.0,
}
SHIFTED = LAMBERT | {
    "semi_major_axis": 6377397.155,
    "inverse_flattening": 299.15,
    "towgs84": [598.1, 73.7, 418.2],
}
IN_KM = pyproj.CRS("+proj=utm +zone=32 +datum=WGS84 +units=km")


@pytest.mark.parametrize(
    ("mapping", "crs", "units", "per_unit"),
    [
        (LAMBERT, pyproj.CRS.from_cf(LAMBERT), "kilometers", 1000),
        (
            LAMBERT | {"false_easting": 400.0},
            pyproj.CRS.from_cf(LAMBERT | {"false_easting": 4e5}),
            "km",
            1000,
        ),
        ({"crs_wkt": IN_KM.to_wkt()}, IN_KM, "km", 1),
        ({"crs_wkt": IN_KM.to_wkt()}, IN_KM, "m", 0.001),
        (pyproj.CRS("EPSG:27572").to_cf(), pyproj.CRS("EPSG:27572"), "m", 1),
        (SHIFTED, pyproj.CRS.from_cf(SHIFTED), "m", 1),
    ],
    ids=["kilometers", "false origin", "wkt in km", "wkt in km, axes in m", "grads", "towgs84"],
)
def test_a_grid_mapping_places_its_cells(tmp_path, mapping, crs, units, per_unit):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(8.0, 50.0)
    axes = {
        name: (name, np.array([at, at + 5]) / per_unit, {"units": units})
        for name, at in (("x", x), ("y", y))
    }
    values = {"forecast": (("time", "y", "x"), np.ones((1, 2, 2))), "crs": ((), 0, mapping)}
    xr.Dataset(values, {"time": DAYS[:1], **axes}).to_netcdf(tmp_path / "grid.nc")
    data = bb.read(tmp_path / "grid.nc")
    assert (data["lon"][0], data["lat"][0]) == pytest.approx((8.0, 50.0), abs=1e-4)


def test_cdf5_names_its_reader(tmp_path, monkeypatch):
    (tmp_path / "big.nc").write_bytes(b"CDF\x05" + bytes(100))
    monkeypatch.setattr("bayes_bivbr.data.readers.containers.find_spec", lambda _: None)
    with pytest.raises(bb.InputError, match=r"CDF-5.*pip install netCDF4"):
        bb.read(tmp_path / "big.nc")


@pytest.mark.parametrize(
    "sizes",
    [
        {"time": 10**9, "station": 4},
        {"time": 20_000, "station": 20_000},
        {"time": 9, "lat": 9000, "lon": 9000},
    ],
)
def test_a_small_file_with_huge_dimensions_is_refused_from_its_header(tmp_path, sizes):
    with h5netcdf.File(tmp_path / "huge.nc", "w") as file:
        file.dimensions = sizes
        for name, dims in {"forecast": tuple(sizes), **{dim: (dim,) for dim in sizes}}.items():
            file.create_variable(name, dims, "f4", chunks=(2,) * len(dims))
    with pytest.raises(bb.InputError, match="limit"):
        beside_obs(tmp_path / "huge.nc")


def test_a_ragged_series_that_counts_too_much():
    counts = ("station", [2, 2 * 10**9], {"sample_dimension": "sample"})
    data = xr.Dataset(
        {"row_size": counts, "obs": ("sample", [1.0, 2]), "time": ("sample", DAYS[:2])}
    )
    with pytest.raises(bb.InputError, match="counts 2,000,000,002 samples"):
        bb.read(data)


def test_a_styled_cell_in_the_last_column_costs_nothing(tmp_path):
    from bayes_bivbr.data.options import ReadOptions
    from bayes_bivbr.data.readers.sheets import sheet_rows

    pd.read_csv("obs.csv").to_excel(tmp_path / "obs.xlsx", index=False)
    book = openpyxl.load_workbook(tmp_path / "obs.xlsx")
    book.active["XFD1"].font = openpyxl.styles.Font(bold=True)
    book.save(tmp_path / "obs.xlsx")
    assert {len(cells) for _, cells in sheet_rows(tmp_path / "obs.xlsx", ReadOptions())[0]} == {5}
    assert_clean(beside_forecasts(tmp_path / "obs.xlsx"))


def test_the_station_is_what_tells_the_files_names_apart(tmp_path):
    for path in Path("by_station").iterdir():
        shutil.copy(path, tmp_path / f"smhi-daily_{path.stem}_2021.csv")
    assert_clean(beside_forecasts(tmp_path / "*.csv"))


@pytest.fixture
def members():
    return bb.read("obs.csv")["obs"].expand_dims(member=2, axis=2)


def area_names(members, areas, **options):
    return list(bb.area_probability(members, 14, areas=areas, **options)["area"].values)


@pytest.mark.parametrize("name", ["districts_in_a_region.geojson", "districts_by_level.geojson"])
def test_areas_are_named_by_what_tells_them_apart(members, name, caplog):
    assert area_names(members, name) == ["Ahlwede", "Bad Ossel", "Krummsiel", "Dornwik"]
    assert "named by their property" in caplog.text


def test_areas_merge_only_when_asked(members):
    apart = area_names(members, "districts_of_one_name.geojson")
    assert (len(apart), apart[0]) == (4, "Ahlwede (01001)")
    assert area_names(members, "districts_in_a_region.geojson", area_name="region") == ["Nordland"]


def box(west, east):
    return [[[west, 51], [east, 51], [east, 52.5], [west, 52.5], [west, 51]]]


def test_every_kind_of_geometry(members):
    polygon, point = (
        {"type": "Polygon", "coordinates": box(8.5, 9.5)},
        {"type": "Point", "coordinates": [0, 0]},
    )
    geometries = {
        "nowhere": None,
        "overlap": {"type": "MultiPolygon", "coordinates": [box(7.5, 8.4), box(7.6, 8.5)]},
        "mixed": {"type": "GeometryCollection", "geometries": [polygon, point]},
    }
    features = [
        {"type": "Feature", "properties": {"AREA": 1.5 * len(name), "nom": name}, "geometry": own}
        for name, own in geometries.items()
    ]
    with pytest.warns(bb.DataWarning, match="without a geometry left out: nowhere"):
        found = bb.area_probability(
            members, 13, areas={"type": "FeatureCollection", "features": features}
        )
    assert found[0].to_series().to_dict() == {"overlap": 0, "mixed": 1}


def test_geojson_has_a_limit_of_nesting(members, tmp_path):
    (tmp_path / "deep.json").write_text('{"type": ' + "[" * 100_000)
    with pytest.raises(bb.InputError, match="levels of nesting"):
        area_names(members, tmp_path / "deep.json")
    brackets_in_text = {
        "type": "Feature",
        "id": "[" * 99,
        "geometry": {"type": "Polygon", "coordinates": box(7, 9)},
    }
    (tmp_path / "fine.json").write_text(json.dumps(brackets_in_text))
    assert len(area_names(members, tmp_path / "fine.json")) == 1


def test_one_gust_among_many_other_fields():
    assert beside_obs("many_fields.grib")["forecast"].values.ravel()[0] == pytest.approx(12.5)


def test_gusts_in_knots_that_are_reported_only_when_gusty():
    data = beside_forecasts("gust_only_when_gusty.csv")
    np.testing.assert_allclose(data["obs"][:3, 0] * 1852 / 3600, [12.0, 14.5, 16.6], atol=0.03)
    np.testing.assert_allclose((data["forecast"] - data["obs"]) * 1852 / 3600, 0.5, atol=0.03)
