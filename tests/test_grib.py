"""GRIB files that eccodes writes here: two members, two steps of 24 hours, three runs."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_bivbr as bb

eccodes = pytest.importorskip("eccodes")
RUNS = pd.date_range("2021-03-15", periods=3)
CORNERS = {"Ni": 2, "Nj": 2, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}


def corners(north, west):
    return CORNERS | {
        "latitudeOfFirstGridPointInDegrees": north,
        "latitudeOfLastGridPointInDegrees": north - 1,
        "longitudeOfFirstGridPointInDegrees": west,
        "longitudeOfLastGridPointInDegrees": west + 1,
    }


# The rotated origin lies at 52 N, 8 E.
POLE = {"latitudeOfSouthernPoleInDegrees": -38, "longitudeOfSouthernPoleInDegrees": 8}
GRIDS = {
    "regular 1": ("regular_ll_sfc_grib1", corners(53, 8)),
    "regular 2": ("regular_ll_sfc_grib2", corners(53, 8)),
    "rotated 1": ("rotated_ll_sfc_grib1", corners(1, 0) | POLE),
    "rotated 2": ("rotated_ll_sfc_grib2", corners(1, 0) | POLE),
    "unstructured": ("GRIB2", {"gridDefinitionTemplateNumber": 101, "numberOfDataPoints": 4}),
}
STATIONS = pd.DataFrame({"station": ["north", "south"], "lat": [53, 52], "lon": [8, 8]})


def write_grib(path, grid, runs, value, ranges=((0, 24), (24, 48)), members=(1, 2)):
    """`value(run, end, member)` gives a message's values, from north-west to south-east."""
    sample, geometry = GRIDS[grid] if isinstance(grid, str) else grid
    ensemble = (
        {
            "setLocalDefinition": 1,
            "localDefinitionNumber": 1,
            "marsType": "pf",
            "marsStream": "enfo",
        }
        if sample.endswith("1")
        else {"productDefinitionTemplateNumber": 11}
    )
    with open(path, "wb") as file:
        for run in runs:
            for start, end in ranges:
                for member in members:
                    message = eccodes.codes_grib_new_from_samples(sample)
                    keys = (
                        geometry | ensemble | {"paramId": 49, "stepType": "max", "number": member}
                    )
                    keys |= {
                        "dataDate": int(f"{run:%Y%m%d}"),
                        "dataTime": 0,
                        "stepRange": f"{start}-{end}",
                    }
                    for key, setting in (keys | {"bitsPerValue": 24}).items():
                        eccodes.codes_set(message, key, setting)
                    eccodes.codes_set_values(message, np.asarray(value(run, end, member), float))
                    eccodes.codes_write(message, file)
                    eccodes.codes_release(message)


def numbered(run, end, member):
    return run.day + end / 100 + 100 * member + 1000 * np.arange(4)


def observations(days):
    return pd.concat([STATIONS.assign(time=day, obs=10.0) for day in days])


@pytest.mark.parametrize("grid", GRIDS)
def test_members_and_steps(tmp_path, grid):
    write_grib(tmp_path / "run.grib", grid, RUNS, numbered)
    options = {"forecast": tmp_path / "run.grib"}
    if grid == "unstructured":
        with pytest.raises(bb.InputError, match="--grid"):
            bb.read(observations(RUNS), **options)
        cells = {"clat": [53, 53, 52, 52], "clon": [8, 9, 8, 9]}
        cells = {
            name: ("cell", np.radians(own), {"units": "radian"}) for name, own in cells.items()
        }
        xr.Dataset(cells).to_netcdf(options.setdefault("grid", tmp_path / "cells.nc"))
    data = bb.read(observations(RUNS), **options)
    assert data["forecast"].dims == ("time", "lead", "station", "member")
    # The maximum from hour 24 to 48 of the run of the 15th belongs to the 16th.
    found = data["forecast"].sel(time="2021-03-16", lead=48)
    np.testing.assert_allclose(found, [[115.48, 215.48], [2115.48, 2215.48]], atol=0.01)
    assert {path.suffix for path in tmp_path.iterdir()} <= {".grib", ".nc"}


def test_six_hourly_maxima_in_a_file_each_become_days(tmp_path):
    for end in range(6, 54, 6):
        write_grib(
            tmp_path / f"step_{end}.grib", "regular 2", RUNS, numbered, [(end - 6, end)], [1]
        )
    data = bb.read(observations(RUNS), forecast=tmp_path / "step_*.grib")
    assert data["lead"].values.tolist() == [0, 24]
    np.testing.assert_allclose(
        data["forecast"].sel(time="2021-03-16")[:, 0], [116.24, 115.48], atol=0.01
    )


def test_a_grid_alone_is_a_forecast_at_every_cell(tmp_path):
    write_grib(tmp_path / "run.grib", "regular 2", RUNS[:1], numbered)
    assert dict(bb.read(tmp_path / "run.grib", lead=24)["forecast"].sizes) == {
        "time": 1,
        "station": 4,
        "member": 2,
    }


def test_a_damaged_file_and_a_missing_extra(tmp_path, monkeypatch):
    write_grib(tmp_path / "run.grib", "regular 2", RUNS, numbered)
    (tmp_path / "cut.grib").write_bytes((tmp_path / "run.grib").read_bytes()[:-30])
    with pytest.raises(bb.InputError, match="cut off"):
        bb.read(tmp_path / "cut.grib")
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    with pytest.raises(bb.InputError, match=r"pip install 'bayes-bivbr\[grib\]'"):
        bb.read(tmp_path / "run.grib")
