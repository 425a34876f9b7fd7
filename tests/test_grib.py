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


def write_grib(path, grid, runs, value, ranges=((0, 24), (24, 48)), members=(1, 2), **further):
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
    with open(path, "ab") as file:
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
                    keys |= {"bitsPerValue": 24} | further
                    if "productDefinitionTemplateNumber" in further:
                        del keys["number"]  # such a product has no member
                    for key, setting in keys.items():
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
    monkeypatch.setitem(sys.modules, "eccodes", None)
    with pytest.raises(bb.InputError, match="pip install eccodes"):
        bb.read(tmp_path / "run.grib")


def northern(path, **options):
    """The northern station's forecast for the first day."""
    return bb.read(observations(RUNS), forecast=path, **options)["forecast"][0, 0].item()


def add(path, value, grid="regular 2", ranges=((0, 24),), **keys):
    write_grib(path, grid, RUNS, lambda *_: value + np.arange(4), ranges, [1], **keys)


@pytest.mark.parametrize(
    "other",
    [
        {"ranges": [(18, 24)]},
        {"productDefinitionTemplateNumber": 12, "derivedForecast": 4},
        {"productDefinitionTemplateNumber": 9, "probabilityType": 1},
    ],
    ids=["a shorter period", "the spread", "a probability"],
)
@pytest.mark.parametrize("first", [True, False])
def test_no_other_message_takes_the_place_of_the_days_maximum(tmp_path, other, first):
    for keys in [other, {}] if first else [{}, other]:
        add(tmp_path / "run.grib", 3 if keys else 20, **keys)
    assert northern(tmp_path / "run.grib") == 20


def test_a_spread_alone_is_refused_and_a_mean_is_taken(tmp_path):
    add(tmp_path / "run.grib", 3, productDefinitionTemplateNumber=12, derivedForecast=4)
    with pytest.raises(bb.InputError, match="not the values themselves, but: spread"):
        northern(tmp_path / "run.grib")
    add(tmp_path / "run.grib", 20, productDefinitionTemplateNumber=12, derivedForecast=0)
    assert northern(tmp_path / "run.grib") == 20


def test_a_duplicate_must_agree(tmp_path):
    for value in (20, 20):
        add(tmp_path / "run.grib", value)
    assert northern(tmp_path / "run.grib") == 20
    add(tmp_path / "run.grib", 21)
    with pytest.raises(bb.InputError, match="different values for one case"):
        northern(tmp_path / "run.grib")


def test_each_message_keeps_its_own_grid(tmp_path):
    add(tmp_path / "run.grib", 20)
    add(tmp_path / "run.grib", 30, ("regular_ll_sfc_grib2", corners(53, 7)), [(24, 48)])
    forecast = bb.read(observations(RUNS), forecast=tmp_path / "run.grib")["forecast"]
    assert forecast[1, :, 0].values.tolist() == [20, 31]
    with pytest.raises(bb.InputError, match="different grids"):
        bb.read(tmp_path / "run.grib")


def test_a_box_that_ends_at_greenwich(tmp_path):
    box = corners(53, 359) | {"longitudeOfLastGridPointInDegrees": 0}
    add(tmp_path / "run.grib", 20, ("regular_ll_sfc_grib2", box))
    data = bb.read(observations(RUNS).assign(lon=-1), forecast=tmp_path / "run.grib")
    assert data["forecast"][0].values.tolist() == [20, 22]


@pytest.mark.parametrize("by_columns", [0, 1])
@pytest.mark.parametrize("alternating", [0, 1])
def test_every_order_of_scanning(tmp_path, by_columns, alternating):
    field = np.array([[20.0, 21], [22, 23]])
    lines = field.T.copy() if by_columns else field.copy()
    lines[1] = lines[1, ::-1] if alternating else lines[1]
    flags = {"jPointsAreConsecutive": by_columns, "alternativeRowScanning": alternating}
    write_grib(
        tmp_path / "run.grib", "regular 2", RUNS, lambda *_: lines.ravel(), [(0, 24)], [1], **flags
    )
    data = bb.read(tmp_path / "run.grib")
    np.testing.assert_array_equal(
        data["forecast"][0], 20 + 2 * (53 - data["lat"]) + data["lon"] - 8
    )


def test_a_lead_with_one_hour_in_three_is_named(tmp_path):
    add(tmp_path / "run.grib", 20, ranges=[(end - 3, end) for end in range(3, 25, 3)])
    add(tmp_path / "run.grib", 20, ranges=[(end - 1, end) for end in range(27, 49, 3)])
    with pytest.warns(bb.DataWarning, match="8 of a day's 24 hours at the lead times 24 h"):
        assert bb.read(observations(RUNS), forecast=tmp_path / "run.grib")["lead"] == 0


NO_MEMBER = {"productDefinitionTemplateNumber": 8}


@pytest.mark.parametrize(
    ("grid", "keys", "what"),
    [
        ("regular 2", NO_MEMBER | {"typeOfGeneratingProcess": 7}, "analysis error"),
        ("regular 2", NO_MEMBER | {"typeOfStatisticalProcessing": 12}, "return period"),
        ("regular 1", {"marsType": "efi"}, "index"),
        ("regular 1", {"marsType": "fp"}, "probability"),
        ("regular 1", {"marsType": "fc", "table2Version": 131}, "probability"),
        ("regular 1", {"marsType": "fc", "table2Version": 132}, "index"),
    ],
)
def test_what_is_no_forecast_is_refused_alone_and_passed_over_beside_one(
    tmp_path, grid, keys, what
):
    add(tmp_path / "run.grib", 3, grid, **keys)
    with pytest.raises(bb.InputError, match=f"not the values themselves, but: {what}"):
        northern(tmp_path / "run.grib")
    add(tmp_path / "run.grib", 20, grid)
    assert northern(tmp_path / "run.grib") == 20


def test_a_period_counts_whatever_its_type_of_increment(tmp_path):
    write_grib(tmp_path / "run.grib", "regular 2", RUNS, numbered, typeOfTimeIncrement=1)
    data = bb.read(observations(RUNS), forecast=tmp_path / "run.grib")
    assert data["forecast"].sel(time="2021-03-16", lead=48)[0, 0] == pytest.approx(115.48)


def test_plain_forecasts_of_grib_1_keep_their_numbers(tmp_path):
    write_grib(tmp_path / "run.grib", "regular 1", RUNS, numbered, [(0, 24)], [0, 1], marsType="fc")
    data = bb.read(observations(RUNS), forecast=tmp_path / "run.grib")
    np.testing.assert_allclose(data["forecast"][0, 0], [15.24, 115.24], atol=0.01)


def test_parameters_without_names_are_listed_and_chosen_by_number(tmp_path):
    for number, value in ((162, 3), (163, 4)):
        unnamed = {"marsType": "fc", "table2Version": 254, "indicatorOfParameter": number}
        add(tmp_path / "run.grib", value, "regular 1", **unnamed)
    with pytest.raises(bb.InputError, match=r"parameter_162, parameter_163.*EAST\+NORTH"):
        northern(tmp_path / "run.grib")
    assert northern(tmp_path / "run.grib", columns={"forecast": "parameter_162+parameter_163"}) == 5


def test_latitudes_and_longitudes_in_a_file_each(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    add("run.grib", 20, "unstructured")
    for name, number, values in (("clat", 1, [53, 53, 52, 52]), ("clon", 2, [8, 9, 8, 9])):
        keys = {"productDefinitionTemplateNumber": 0, "parameterCategory": 191}
        message = eccodes.codes_grib_new_from_samples("GRIB2")
        for key, setting in (GRIDS["unstructured"][1] | keys | {"parameterNumber": number}).items():
            eccodes.codes_set(message, key, setting)
        eccodes.codes_set_values(message, np.array(values, float))
        with open(f"icon_{name}.grib2", "wb") as file:
            eccodes.codes_write(message, file)
    assert northern("run.grib", grid="icon_*.grib2") == 20
    flags = ("--grid", "icon_clat.grib2", "--grid", "icon_clon.grib2")
    assert "lon       8 to 9" in cli("check", "run.grib", *flags)[1]
    assert "give --grid for both" in cli("check", "run.grib", *flags[:2])[2]
