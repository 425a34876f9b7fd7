"""Units, spreadsheets, spellings of stations, and other things that real files hold."""

import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from test_reading import CLEAN, TABLE, assert_clean

import bayes_bivbr as bb
from bayes_bivbr.data import units

SPELLED = (
    "meters/second|m sec-1|km/hr|degree_F|degree_K|m s**-1|knots|m.s-1|ft/s|"
    "degrees_Celsius|m/s|km/h|kelvin|celsius|fahrenheit"
)


@pytest.mark.parametrize("spelling", SPELLED.split("|"))
def test_units_mean_what_they_mean_in_udunits(spelling):
    udunits = pytest.importorskip("cf_units")
    target = "m s-1" if units.is_speed(spelling) else "K"
    factor, offset = units.conversion(spelling, target)
    assert 10 * factor + offset == pytest.approx(udunits.Unit(spelling).convert(10.0, target))


@pytest.mark.parametrize(
    ("spelling", "target", "ten"),
    [
        ("kph", "m/s", 2.7778),
        ("kn", "m/s", 5.1444),
        ("mps", "m/s", 10),
        ("C", "K", 283.15),
        ("mph", "m/s", 4.4704),
    ],
)
def test_everyday_units_are_written_as_valid_cf(spelling, target, ten):
    written = bb.read(TABLE, units=spelling)["obs"].attrs["units"]
    assert pytest.importorskip("cf_units").Unit(written).convert(10.0, target) == pytest.approx(
        ten, abs=1e-4
    )


def workbook(path, rows, **sheets):
    book = openpyxl.Workbook()
    for title, content in (sheets | {"data": rows}).items():
        sheet = book.create_sheet(title)
        for row in content:
            sheet.append(row)
    book.save(path)
    return book


HEADER = ["time", "station", "obs"]


def test_spreadsheets(tmp_path):
    path, day = tmp_path / "book.xlsx", np.datetime64("2021-03-15")
    workbook(path, [HEADER, ["2021-03-15", "A", "=1+1"], ["2021-03-15", "B", 3]])
    with pytest.warns(bb.DataWarning, match="1 formula with no stored value.*C2"):
        bb.read(path)

    book = workbook(path, [HEADER, [42808, "A", 3]])
    book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    book.save(path)
    assert bb.read(path, date_format="excel")["time"][0] == day

    rows = [HEADER, [datetime(2021, 3, 15), "A", 3], ["16/03/2021", "A", 4]]
    workbook(path, rows, **{"Read me": [["Gusts of March"], ["Source", "the weather service"]]})
    assert list(bb.read(path, date_format="%d/%m/%Y")["time"].values) == [
        day,
        day + np.timedelta64(1, "D"),
    ]

    with zipfile.ZipFile(path) as whole, zipfile.ZipFile(tmp_path / "bad.xlsx", "w") as damaged:
        for name in whole.namelist():
            damaged.writestr(name, whole.read(name)[: -40 if "worksheets" in name else None])
    with pytest.raises(bb.InputError, match="damaged"):
        bb.read(tmp_path / "bad.xlsx")


def test_a_partitioned_parquet_folder(tmp_path):
    TABLE.to_parquet(tmp_path / "gusts", partition_cols=["station"])
    assert_clean(bb.read(tmp_path / "gusts"))


@pytest.mark.parametrize("kind", ["contiguous", "indexed"])
def test_ragged_time_series(tmp_path, kind):
    rows = TABLE.sort_values("station") if kind == "contiguous" else TABLE
    link = {
        "contiguous": ("site", [2, 2], {"sample_dimension": "sample"}),
        "indexed": ("sample", [0, 1, 0, 1], {"instance_dimension": "site"}),
    }
    xr.Dataset(
        {
            "link": link[kind],
            "code": ("site", ["00164", "NA"], {"cf_role": "timeseries_id"}),
            **{name: ("site", TABLE[name][:2]) for name in ("lat", "lon")},
            **{name: ("sample", rows[name]) for name in ("obs", "forecast")},
            "time": ("sample", pd.to_datetime(rows["time"])),
        }
    ).to_netcdf(tmp_path / "ragged.nc")
    assert_clean(bb.read(tmp_path / "ragged.nc"))
    spread = xr.load_dataset(tmp_path / "ragged.nc")
    spread["forecast"].attrs["cell_methods"] = "time: standard_deviation"
    with pytest.raises(bb.InputError, match="not the values themselves"):
        bb.read(spread)


def test_a_cell_without_a_position_and_a_site_without_an_id():
    lat, lon = np.meshgrid([52.0, 53], [8.0, 9], indexing="ij")
    lat[1, 0] = np.nan
    grid = xr.Dataset(
        {"forecast": (("time", "j", "i"), np.ones((1, 2, 2)))},
        {"time": [1], "lat": (("j", "i"), lat), "lon": (("j", "i"), lon)},
    )
    with pytest.warns(bb.DataWarning, match="1 cell without a position.*cell_1_0"):
        assert bb.read(grid).sizes["station"] == 3
    with pytest.warns(bb.DataWarning, match="1 site with no id.*--column station="):
        assert bb.read(bb.read(TABLE).assign_coords(station=["A", ""])).sizes["station"] == 1


def test_units_a_total_and_remarks_in_a_wide_table(tmp_path):
    (tmp_path / "sites").write_text("id,lat,lon\nA,52,9\nB,53,10\n")
    (tmp_path / "wide").write_text(
        "date,A,Remarks,B\n,m/s,,km/h\n2011-04-03,11,iced,36\n2011-04-04,13,,72\nTotal,24,,108\n"
    )
    with pytest.warns(bb.DataWarning) as said:
        data = bb.read(tmp_path / "wide", stations=tmp_path / "sites", variable="obs")
    assert all(word in " ".join(str(w.message) for w in said) for word in ("Total", "Remarks"))
    assert data["obs"].to_pandas().to_dict("list") == {"A": [11, 13], "B": [10, 20]}


@pytest.mark.parametrize("variant", ["EMDEN", "Emden."])
def test_one_station_in_two_spellings(tmp_path, variant):
    table = pd.DataFrame(
        {
            "time": [1, 2, 3],
            "station": [variant, "Emden", "Emden"],
            "lat": 53,
            "lon": 7,
            "obs": [4, 5, 6],
        }
    )
    with pytest.warns(bb.DataWarning, match="one station, 'Emden'"):
        assert bb.read(table)["obs"].to_pandas().to_dict("list") == {"Emden": [4, 5, 6]}
    assert bb.read(table.assign(lat=[50, 53, 53])).sizes["station"] == 2
    (tmp_path / "sites").write_text("id,lat,lon\nEmden,53,7\n")
    with pytest.warns(bb.DataWarning, match="spells 1 station differently"):
        data = bb.read(table[["time", "obs"]].assign(station=variant), stations=tmp_path / "sites")
    assert data["lat"].item() == 53


def test_a_table_from_r_is_refused_with_its_columns(tmp_path):
    (tmp_path / "r.csv").write_text(
        '"","date.obs","site.name","gust"\n"1","2011-04-03","A",3\n"2","2011-04-04","A",4\n'
    )
    with pytest.raises(bb.InputError, match=r"no 'time' column; it has date.obs, site.name"):
        bb.read(tmp_path / "r.csv")


@pytest.mark.parametrize("in_one_file", [True, False])
@pytest.mark.parametrize(("choice", "kept"), [("larger", 12.0), ("drop", np.nan)])
def test_two_readings_for_one_day(tmp_path, choice, kept, in_one_file):
    second = "2011-04-03,00164,52.5,9.25,12,10.25\n"
    (tmp_path / "a.csv").write_text(CLEAN + second * in_one_file)
    (tmp_path / "b.csv").write_text(CLEAN.splitlines(keepends=True)[0] + second)
    source = tmp_path / ("a.csv" if in_one_file else "*.csv")
    with pytest.raises(bb.InputError, match="--duplicates larger or --duplicates drop"):
        bb.read(source)
    with pytest.warns(bb.DataWarning, match="different values in 1 case"):
        np.testing.assert_equal(bb.read(source, duplicates=choice)["obs"].values[0, 0], kept)


def test_a_table_of_nearly_all_gaps_is_refused_at_once():
    rows = np.arange(22_000)
    table = pd.DataFrame(
        {"time": pd.Timestamp("2000") + pd.to_timedelta(rows, "h"), "station": rows, "obs": 1.0}
    )
    with pytest.raises(bb.InputError, match=r"22,000 times and 22,000 stations.*numbers the rows"):
        bb.read(table)
