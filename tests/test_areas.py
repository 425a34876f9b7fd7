"""Named areas from tables and from the files of a GIS."""

import shutil
import sys

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from test_service_files import among_the_cases  # noqa: F401

import bayes_bivbr as bb

pyogrio = pytest.importorskip("pyogrio")


@pytest.fixture
def chance():
    """Each area's chance of 14 m/s on the first day, which stations 21 and 22 pass."""
    ensemble = bb.read("obs.csv")["obs"].expand_dims(member=2, axis=2)
    return lambda areas, **options: (
        bb.area_probability(ensemble, 14, areas=areas, **options)[0].to_series().to_dict()
    )


def write(path, crs="EPSG:25832", names=("Süd", "Nord"), **options):
    to_crs = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    boxes = [shapely.box(7.5, south, 9.5, south + 1) for south in (51.5, 52.5)]
    shapes = shapely.transform(boxes, lambda xy: np.column_stack(to_crs(*xy.T)))
    columns = [np.array(names, object), np.array([1.0, 2.0])]
    about = {"crs": crs, "geometry_type": "Polygon", "encoding": "UTF-8"} | options
    pyogrio.raw.write(path, shapely.to_wkb(shapes), columns, ["GEN", "code"], **about)
    return path


def test_a_geopackage(chance):
    assert chance("districts.gpkg") == {"Ahlwede": 0, "Bad Ossel": 0, "Krummsiel": 1, "Dornwik": 1}


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:25832", "EPSG:31467"])
def test_a_shapefile_in_any_projection_and_zipped(chance, tmp_path, crs):
    (tmp_path / "parts").mkdir()
    path = write(tmp_path / "parts" / "areas.shp", crs)
    assert chance(path) == {"Süd": 0, "Nord": 1}
    assert chance(path, area_name="code") == {"1": 0, "2": 1}
    assert chance(shutil.make_archive(tmp_path / "areas", "zip", path.parent)) == chance(path)


def test_a_shapefile_that_lacks_a_part(chance, tmp_path):
    path = write(tmp_path / "areas.shp")
    for suffix, message in ((".prj", "does not state its projection"), (".shx", "all its parts")):
        path.with_suffix(suffix).unlink()
        with pytest.raises(bb.InputError, match=message):
            chance(path)


def test_one_of_several_layers_must_be_chosen(chance, tmp_path):
    path = write(tmp_path / "areas.gpkg", layer="states")
    write(path, names=["a", "b"], layer="counties")
    with pytest.raises(bb.InputError, match=r"layers states, counties.*'areas\.gpkg:states'"):
        chance(path)
    assert chance(f"{path}:counties") == {"a": 0, "b": 1}


def test_no_part_of_a_shapefile_is_overwritten(cli, files, tmp_path):
    flags = ("--threshold", 14, "--areas", write(tmp_path / "areas.shp"))
    err = cli("risk", files / "ensemble.nc", "-o", tmp_path / "areas.dbf", *flags)[2]
    assert "would overwrite the input" in err


def test_without_pyogrio(chance, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(bb.InputError, match="pip install pyogrio"):
        chance("districts.gpkg")


def test_two_spellings_of_an_area_are_one_with_a_warning(chance, tmp_path):
    table = pd.DataFrame(
        {"area": ["Coast.", "Coast", "Coast", "Hill"], "station": [21, 11, 12, 11]}
    )
    with pytest.warns(bb.DataWarning, match="'Coast', 'Coast.' were taken as one area"):
        assert chance(table) == {"Coast": 1, "Hill": 0}
    with pytest.warns(bb.DataWarning, match="were taken as one area"):
        path = write(tmp_path / "areas.gpkg", names=["Coast", "COAST"])
        assert chance(path, area_name="GEN") == {"Coast": 1}
