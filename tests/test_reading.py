import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bayes_bivbr as bb
from bayes_bivbr.data import projection

TABLE = pd.DataFrame(
    {
        "time": ["2011-04-03", "2011-04-03", "2011-04-13", "2011-04-13"],
        "station": ["00164", "NA", "00164", "NA"],
        "lat": [52.5, 53.125] * 2,
        "lon": [9.25, 10.0] * 2,
        "obs": [11.5, np.nan, 1234.5, 7.0],
        "forecast": [10.25, 9.0, 12.0, 8.125],
    }
)
CLEAN = TABLE.to_csv(index=False)


def assert_clean(data):
    assert list(data["station"].values) == ["00164", "NA"]
    assert list(data["time"].values) == list(pd.to_datetime(["2011-04-03", "2011-04-13"]))
    assert list(data["lat"].values) == [52.5, 53.125]
    np.testing.assert_allclose(data["obs"], [[11.5, np.nan], [1234.5, 7]])
    np.testing.assert_allclose(data["forecast"], [[10.25, 9], [12, 8.125]])


@pytest.fixture
def read(tmp_path):
    def from_content(content, **options):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return bb.read(tmp_path / "data", **options)

    return from_content


def dated(first, second):
    return CLEAN.replace("2011-04-03", first).replace("2011-04-13", second)


SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": TABLE.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "declared separator": "sep=|\n" + TABLE.to_csv(index=False, sep="|"),
    "aligned": TABLE.to_string(index=False),
    "aligned with row numbers": TABLE.to_string(),
    "aligned with clock": TABLE.assign(time=TABLE["time"] + " 00:00").to_string(index=False),
    "row numbers": TABLE.to_csv(),
    "row numbers with a name": TABLE.rename_axis("number").to_csv(),
    "row numbers named id": TABLE.rename(columns={"station": "name"}).rename_axis("ID").to_csv(),
    "title and blank rows": "Gusts, by station\n\n" + CLEAN.replace("\n", "\n,,,,,\n\n"),
    "comments": "# made, by, a, model, in, 2011\n" + CLEAN + "# end\n",
    "padding": CLEAN.replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "two files joined": CLEAN + CLEAN,
    "other names": CLEAN.replace(
        "time,station,lat,lon,obs,forecast",
        "Date,Station ID,LATITUDE,Longitude,Observed (m/s),FCST [m/s]",
    ),
    "row of units": CLEAN.replace("forecast\n", "forecast\n,,deg,deg,m/s,m/s\n"),
    "word for missing": CLEAN.replace(",,", ",n/a,"),
    "day first": dated("03/04/2011", "13/04/2011"),
    "month first": dated("4/3/2011", "4/13/2011"),
    "dots": dated("3.4.11", "13.4.11"),
    "compact": dated("2011040300", "2011041300"),
    "month names": dated("3 Apr 2011", "13 April 2011"),
    "time zone": dated("2011-04-03T02:00+02:00", "2011-04-13T00:00Z"),
    "year, month and day": dated("2011,4,3", "2011,4,13").replace("time", "year,month,day"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_one_table(read, name):
    assert_clean(read(SPELLINGS[name]))


@given(
    st.permutations(list(TABLE)),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-16", "utf-32"]),
    st.sampled_from([str.upper, str.title]),
)
def test_any_order_separator_and_case(tmp_path_factory, columns, separator, encoding, case):
    path = tmp_path_factory.getbasetemp() / "table"
    TABLE[columns].rename(columns=case).to_csv(path, sep=separator, encoding=encoding, index=False)
    assert_clean(bb.read(path))


def test_frames_spreadsheets_and_parquet(tmp_path):
    typed = TABLE.assign(time=pd.to_datetime(TABLE["time"]))
    typed.to_excel(tmp_path / "a.xlsx", startrow=2)
    typed.to_parquet(tmp_path / "a.parquet")
    for source in (
        TABLE,
        typed.set_index(["time", "station"]),
        tmp_path / "a.xlsx",
        tmp_path / "a.parquet",
    ):
        assert_clean(bb.read(source))
    with pd.ExcelWriter(tmp_path / "b.xlsx") as book:
        typed.iloc[:1].to_excel(book, sheet_name="old")
        typed.to_excel(book, sheet_name="new")
    with pytest.raises(bb.InputError, match="--sheet"):
        bb.read(tmp_path / "b.xlsx")
    assert_clean(bb.read(tmp_path / "b.xlsx", sheet="new"))


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (dated("03/04/2011", "03/05/2011"), "ambiguous.*--date-format", None),
        (dated("40636", "40646"), "--date-format excel", {"date_format": "excel"}),
        (dated("2011-04-03", "2011-02-30"), "row 4: '2011-02-30' is not a date", None),
        (
            CLEAN.replace(",,", ",kaputt,"),
            "row 3: 'kaputt' is not a number.*--missing",
            {"missing": ["kaputt"]},
        ),
        (
            CLEAN.replace("time", "Tag"),
            "no 'time' column.*--column time=",
            {"columns": {"time": "tag"}},
        ),
        (
            CLEAN + "2011-04-03,00164,52.5,9.25,12,10.25\n",
            "rows 2, 6 have the same time and station",
            None,
        ),
        (CLEAN.replace("52.5", "130"), "swapped", None),
        (CLEAN.replace("lon", "length"), "no 'lon'", {"columns": {"lon": "length"}}),
        (CLEAN.replace("obs,forecast", "Obs,OBS"), "--column obs=", None),
        (CLEAN + "2011-04-14,NA,53.125,10,1,2,3\n", "line 6 has 7 cells", None),
        ("", "empty", None),
        (CLEAN.splitlines()[0], "no rows", None),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text", None),
        (b"\x89HDF\r\n\x1a\n cut", "cut off", None),
    ],
)
def test_refusals_name_the_cause_and_the_option(read, content, message, options):
    with pytest.raises(bb.InputError, match=message):
        read(content)
    if options:
        assert_clean(read(content, **options))


def test_ambiguous_marks_and_dates_are_settled_by_options(read):
    content = "time;station;x;y;obs\n03/04/2011;A;1;2;1,234\n"
    with pytest.raises(bb.InputError, match="--decimal"):
        read(content, date_format="%d/%m/%Y")
    data = read(content, date_format="%m/%d/%Y", decimal=",")
    assert (data["obs"].item(), data["time"].dt.month.item()) == (1.234, 3)
    assert read(content, date_format="%d/%m/%Y", decimal=".")["obs"].item() == 1234


def test_a_code_page_is_announced(read):
    content = CLEAN.replace("00164", "Münster").encode("cp1252")
    with pytest.warns(bb.DataWarning, match="--encoding"):
        assert read(content)["station"][0] == "Münster"
    assert read(content, encoding="cp1252")["station"][0] == "Münster"


@pytest.mark.parametrize("code", ["-999", "-9999.0", "9.97e36", "9999.9"])
def test_codes_for_missing_are_reported(read, code):
    with pytest.warns(bb.DataWarning, match="'obs' holds .* read as missing"):
        assert_clean(read(CLEAN.replace(",,", f",{code},")))


def test_members_in_rows_or_columns(read):
    long = pd.concat([TABLE.assign(member=k, forecast=TABLE["forecast"] + k) for k in range(3)])
    wide = TABLE.drop(columns="forecast").assign(
        **{f"ens_{k}": TABLE["forecast"] + k for k in range(3)}
    )
    named = wide.rename(columns={"ens_0": "GFS", "ens_1": "ETA", "ens_2": "JMA"})
    for data in (
        bb.read(long),
        read(wide.to_csv()),
        bb.read(named, member_columns=["GFS", "ETA", "JMA"]),
    ):
        assert data["forecast"].values[1, 1].tolist() == [8.125, 9.125, 10.125]


def test_stations_as_columns_and_separate_files(tmp_path):
    for name in ("obs", "forecast"):
        TABLE.pivot(index="time", columns="station", values=name).to_csv(
            tmp_path / f"wide_{name}.csv"
        )
        TABLE[["time", "station", name]].rename(columns={name: "gust"}).to_csv(
            tmp_path / f"long_{name}.csv"
        )
    TABLE[["station", "lat", "lon"]].iloc[1::-1].to_csv(tmp_path / "stations.csv", index=False)
    for form in ("wide", "long"):
        assert_clean(
            bb.read(
                tmp_path / f"{form}_obs.csv",
                forecast=tmp_path / f"{form}_forecast.csv",
                stations=tmp_path / "stations.csv",
            )
        )
    with pytest.raises(bb.InputError, match="--variable"):
        bb.read(tmp_path / "wide_obs.csv", stations=tmp_path / "stations.csv")


def test_lead_times_in_a_table():
    both = pd.concat([TABLE.assign(lead_time=24), TABLE.assign(lead_time=48, forecast=0)])
    assert bb.read(both)["forecast"].dims == ("time", "lead", "station")
    with pytest.raises(bb.InputError, match=r"24, 48 h, but not 72.*--lead"):
        bb.read(both, lead=72)
    assert_clean(bb.read(both, lead=24))


def test_a_station_that_moves_is_named():
    later = TABLE.iloc[:1].assign(time="2011-05-01", lat=53.5)
    with pytest.warns(bb.DataWarning, match=r"00164 \(111 km\)"):
        data = bb.read(pd.concat([TABLE, later]))
    assert data["lat"][0] == 52.5
    assert data["obs"][2, 0] == 11.5


def test_start_and_end():
    assert (
        bb.read(TABLE, end="2011-04-03").sizes["time"]
        == bb.read(TABLE, start="2011-04-04").sizes["time"]
        == 1
    )
    assert_clean(bb.read(TABLE, start="2011", end="2011-04"))


@pytest.mark.parametrize("kind", ["netcdf4", "netcdf3", "zarr"])
def test_cf_names_any_order_fill_values_and_units(tmp_path, kind):
    data = (
        bb.read(TABLE)
        .drop_attrs()
        .transpose()
        .rename(time="valid_time", lat="latitude", lon="longitude", station="site")
    )
    data = data.assign_coords(site=data["site"].astype(object))
    data["obs"].attrs["units"] = "m s-1"
    data["forecast"] = (
        (3.6 * data["forecast"])
        .expand_dims(realization=[0], height=[10])
        .assign_attrs(units="km h-1")
    )
    encoding = {"obs": {"_FillValue": -1, "scale_factor": 0.5, "dtype": "int16"}}
    if kind == "zarr":
        data.to_zarr(tmp_path / "data", encoding=encoding, consolidated=False)
    else:
        data.to_netcdf(
            tmp_path / "data",
            encoding=encoding,
            engine="scipy" if kind == "netcdf3" else "h5netcdf",
        )
    assert_clean(bb.read(tmp_path / "data"))


def test_a_grid_with_lead_times_is_matched_by_nearest_cell(tmp_path):
    lat, lon, step = (
        np.arange(54.0, 51, -0.125),
        np.arange(8, 11, 0.25),
        pd.to_timedelta([24, 48], unit="h"),
    )
    grid = xr.Dataset(
        coords={
            "time": pd.to_datetime(["2011-04-02", "2011-04-12"]),
            "step": step,
            "number": [0, 1],
            "latitude": lat,
            "longitude": lon,
        }
    )
    grid.coords["valid_time"] = grid["time"] + grid["step"]
    grid["fg10"] = (
        grid["latitude"]
        + 100 * grid["longitude"]
        + grid["number"] * 1e4
        + 0 * grid["valid_time"].dt.day
    )
    grid.to_netcdf(tmp_path / "grid.nc")
    stations = TABLE.drop(columns="forecast")
    assert bb.read(stations, forecast=tmp_path / "grid.nc")["lead"].values.tolist() == [24, 48]
    data = bb.read(stations, forecast=tmp_path / "grid.nc", lead=24)
    assert data["forecast"].values.tolist() == [[[977.5, 10977.5], [1053.125, 11053.125]]] * 2
    assert data["obs"][0, 0] == 11.5


def test_repeated_times_in_a_dataset():
    data = bb.read(TABLE)
    assert_clean(bb.read(xr.concat([data, data], "time")))
    with pytest.raises(bb.InputError, match="2011-04-03 stands at the positions 0, 2"):
        bb.read(xr.concat([data, data + 1], "time"))


@given(st.floats(-180, 360))
def test_distances_do_not_depend_on_longitude(centre):
    def distance(lon):
        data = bb.read(TABLE.assign(lon=[*lon, *lon]))
        return np.linalg.norm(
            np.diff(projection.project(data, projection.choose_projection(data)), axis=0)
        )

    lon = centre + np.array([-1.0, 1.0])
    assert distance(lon % 360) == pytest.approx(151.7, abs=0.3)
    assert distance((lon + 180) % 360 - 180) == pytest.approx(distance(lon % 360), rel=1e-6)


def test_limits_hold_before_anything_is_allocated(tmp_path):
    huge = xr.Dataset(
        {"forecast": (("time", "lat", "lon"), np.broadcast_to(1.0, (1, 3000, 3000)))},
        {"time": [0], "lat": np.linspace(0, 9, 3000), "lon": np.linspace(0, 9, 3000)},
    )
    with pytest.raises(bb.InputError, match="9,000,000 sites"):
        bb.read(huge)
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(600_000_000)
    with pytest.raises(bb.InputError, match="bytes in a table"):
        bb.read(tmp_path / "sparse.csv")
    many = xr.Dataset(
        dict.fromkeys(["obs", "forecast"], (("time", "station"), np.ones((2, 2000)))),
        {"time": [0, 1], "x": ("station", np.ones(2000)), "y": ("station", np.ones(2000))},
    )
    with pytest.raises(bb.InputError, match="2,000 stations in a fit"):
        bb.fit(many)


@pytest.mark.parametrize("counter", ["id", "row", "Nr."])
def test_row_numbers_and_decomposed_accents_in_a_wide_table(read, tmp_path, counter):
    (tmp_path / "sites").write_text("id,lat,lon\nA,52,9\nM\xfcnster,53,10\n", encoding="utf-8")
    table = f"{counter},date,A,Mu\u0308nster\n1,2011-04-03,11,12\n2,2011-04-04,13,14\n"
    data = read(table, stations=tmp_path / "sites", variable="obs")
    assert list(data["station"].values) == ["A", "M\xfcnster"]
    assert data["obs"].values.tolist() == [[11, 12], [13, 14]]
