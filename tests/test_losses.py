"""A damage curve over a portfolio."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from handmade import districts, on_a_grid
from hypothesis import given
from hypothesis import strategies as st

import bayes_bivbr as bb
from bayes_bivbr.products import losses

CURVE = [(10, 0), (20, 0.1), (40, 0.5)]
# The gust is 10, 20 and 30 from west to east, 5 more in the second member, and 1 more each day.
MAP = on_a_grid([52.0, 52.1, 52.2], [8.0, 8.1, 8.2], lambda _, lon: 100 * lon - 790 + [0, 5], 2)
HOUSES = pd.DataFrame(
    {
        "id": ["a", "b", "c"],
        "lat": [52.0, 52.04, 52.24],
        "lon": [8.04, 8.06, 8.2],
        "value": [1e3, 1e4, 1e5],
    }
)
FIRST_DAY = [0 + 1e3 + 3e4, 50 + 2e3 + 4e4]


def test_by_hand():
    found = bb.loss(MAP, HOUSES, CURVE)
    assert found.dims == ("time", "member")
    np.testing.assert_allclose(found[0], FIRST_DAY)
    for function in (
        lambda v: np.interp(v, *np.transpose(CURVE)),
        lambda v: max((v - 10) / 100, (v - 15) / 50),
    ):
        np.testing.assert_allclose(bb.loss(MAP, HOUSES, function), found, atol=1e-6)


def test_with_a_threshold_the_curve_is_of_the_ratio():
    houses = HOUSES.assign(**{"threshold (km/h)": [72, 72, 90]})
    found = bb.loss(MAP, houses, lambda ratio: np.maximum(ratio - 1, 0) ** 3)
    np.testing.assert_allclose(found[0], [1e5 * 0.2**3, 1e4 * 0.25**3 + 1e5 * 0.4**3])


@given(st.integers(0, 1000), st.sampled_from([1, 40, 500, 10**6]))
def test_any_size_of_chunk_gives_the_plain_sum(seed, size):
    rng = np.random.default_rng(seed)
    members = xr.DataArray(
        rng.uniform(0, 40, (3, 2, 7, 4)), dims=("issued", "lead", "station", "member")
    )
    members = members.assign_coords(lead=[24, 48], station=list("abcdefg"))
    sites, value, threshold = rng.integers(7, size=9), rng.uniform(size=9), rng.choice([1, 2], 9)
    houses = pd.DataFrame(
        {"station": members["station"][sites], "value": value, "threshold": threshold}
    )
    window = (24, 48) if seed % 2 else None
    gusts = (members.max("lead") if window else members).values[..., sites, :] / threshold[:, None]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(losses, "_AT_ONCE", size)
        found = bb.loss(members, houses, CURVE, leads=window)
    np.testing.assert_allclose(found, value @ np.interp(gusts, *np.transpose(CURVE)))


@pytest.mark.parametrize("hole", ["no members", "no cell"])
def test_an_address_without_members_is_named_and_never_no_loss(hole):
    at_sea = MAP["station"] == "cell_1_1"
    members = MAP.where(~at_sea) if hole == "no members" else MAP.isel(station=~at_sea.values)
    more = {"id": ["ship", "abroad"], "lat": [52.1, 52.0], "lon": [8.1, 8.26], "value": [7e6, 5.0]}
    houses = pd.concat([HOUSES, pd.DataFrame(more)])
    areas = districts(
        land=(7.9, 51.9, 8.25, 52.05), sea=(8.05, 52.05, 8.15, 52.15), empty=(0, 0, 1, 1)
    )
    with pytest.warns(
        bb.DataWarning, match=r"ship \(7,000,000\).*abroad \(5\).*98.4% of the value"
    ):
        whole, by_area = (bb.loss(members, houses, CURVE, areas=own)[0] for own in (None, areas))
    np.testing.assert_allclose(whole, FIRST_DAY)
    assert (whole["addresses_left_out"], whole["value_left_out"], whole["value"]) == (
        2,
        7000005,
        111000,
    )
    np.testing.assert_allclose(by_area[:, 0], [1e3, np.nan, 0], atol=1e-6)


def test_areas_add_up_even_with_an_address_on_their_border():
    areas = districts(west=(7.9, 51.9, 8.06, 52.3), east=(8.06, 51.9, 8.3, 52.3))
    found = bb.loss(MAP, HOUSES, CURVE, areas=areas)
    assert found.dims == ("time", "area", "member")
    np.testing.assert_allclose(found[0].sum("area"), FIRST_DAY)


def test_stations_by_name_or_by_position():
    where = {
        "station": ["1", "2", "3"],
        "x": ("station", [0, 100, 0]),
        "y": ("station", [0, 0, 100]),
    }
    members = xr.DataArray([[20.0], [30], [40]], where, ("station", "member"))
    assert bb.loss(members, pd.DataFrame({"id": [2], "value": [1]}), CURVE) == pytest.approx(0.3)
    placed = pd.DataFrame({"id": [2, 3], "x": [10, 900], "y": [20, 0], "value": [1, 1]})
    for houses, reason in ((placed, "outside the map"), (placed.replace(900, np.nan), "without a")):
        with pytest.warns(bb.DataWarning, match=f"1 address is {reason}"):
            assert bb.loss(members, houses, CURVE) == pytest.approx(0.1)
    by_station = bb.loss(
        members, placed.rename(columns={"id": "station"}), CURVE, areas={"a": [1, 3]}
    )
    assert by_station.item() == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("houses", "curve", "message"),
    [
        (HOUSES, [(10, 0), (20, 0.3), (30, 0.2)], "falls from 0.3 at 20"),
        (HOUSES, [(10, 0), (20, 30)], "between 0 and 1"),
        (HOUSES, [(10, -0.1), (20, 0.3)], "between 0 and 1"),
        (HOUSES, [(10, 0), (20, np.nan)], "Fill its gaps"),
        (HOUSES, [(10, 0, 0), (20, 1, 1)], "two columns"),
        (HOUSES, lambda v: abs(v - 22) / 50, "falls"),
        (HOUSES, lambda v: v / 30, "between 0 and 1"),
        (HOUSES, lambda v: v * np.nan, "is nan"),
        (HOUSES.assign(value=[1, -1, 1]), CURVE, "negative in 1 row: 1"),
        (HOUSES.assign(value=[1, np.nan, 1]), CURVE, "missing"),
        (HOUSES.assign(threshold=0), CURVE, "not above 0"),
        (HOUSES.drop(columns="value"), CURVE, "no 'value' column"),
        (HOUSES[["value"]], CURVE, "does not say where"),
        (HOUSES.rename(columns={"lat": "lon", "lon": "lat"}), CURVE, "not swapped"),
        (HOUSES.rename(columns={"lat": "y", "lon": "x"}), CURVE, "by lat and lon"),
    ],
)
def test_refusals(houses, curve, message):
    with pytest.raises(bb.InputError, match=message):
        bb.loss(MAP, houses, curve)


@pytest.mark.parametrize(
    "text",
    [
        "10,0\n20,0.1\n40,0.5\n",
        "10;0\n20;0,1\n40;0,5\n",
        "gust;share\n10;0\n20;0,1\n40;0,5\n",
        "gust (km/h),loss (%)\n144,50\n72,10\n36,0\n",
        "gust,loss\n10,0%\n20,10%\n40,50%\n",
        ",gust,share\n0,10,0\n1,20,0.1\n2,40,0.5\n",
    ],
)
def test_a_curve_as_people_write_it(text, tmp_path):
    (tmp_path / "curve.csv").write_text(text)
    np.testing.assert_allclose(bb.loss(MAP, HOUSES, tmp_path / "curve.csv")[0], FIRST_DAY)


def test_the_command(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MAP.assign_coords(storm=("time", ["", "=Kyrill"])).to_dataset(name="ensemble").to_netcdf("e.nc")
    abroad = pd.DataFrame({"id": ["far"], "lat": [40], "lon": [8], "value": [1234567.5]})
    pd.concat([HOUSES, abroad]).rename(columns={"value": "VS"}).to_csv(
        "p.csv", sep=";", decimal=","
    )
    pd.DataFrame(CURVE, columns=["gust", "share"]).to_csv("c.csv", index=False)
    areas = districts(west=(7.9, 51.9, 8.1, 52.3), east=(8.1, 51.9, 8.3, 52.3))
    (tmp_path / "areas.json").write_text(json.dumps(areas))
    usual = ("loss", "e.nc", "p.csv", "c.csv", "--column", "value=VS", "--areas", "areas.json")
    status, out, err = cli(*usual, "-o", "l.csv", "--figure", "l.png", "--left-out", "out.csv")
    assert (status, out.splitlines()[1].split()[:2], "far (1,234,567.5)" in err) == (
        0,
        ["1", "=Kyrill"],
        True,
    )
    table = pd.read_csv("l.csv", keep_default_na=False)
    assert list(table["storm"] + table["area"]) == [
        *(f"'=Kyrill{k}" for k in ("all", "west", "east")),
        "all",
        "west",
        "east",
    ]
    assert list(table["rank"]) == [1, 1, 1, 2, 2, 2]
    np.testing.assert_allclose(table["mean"][3:], [np.mean(FIRST_DAY), 1525, 35000])
    assert list(table["value_left_out"][:2]) == [1234567.5, 0]
    assert pd.read_csv("out.csv").loc[0, ["address", "value"]].tolist() == ["far", 1234567.5]
    assert (tmp_path / "l.png").read_bytes().startswith(b"\x89PNG")
    assert [cli(*usual, "-o", name)[0] for name in ("l.nc", "l.geojson", "l.tif", "p.csv")] == [
        0,
        0,
        2,
        2,
    ]
    assert xr.load_dataset("l.nc")["mean"].sel(area="east")[0] == pytest.approx(35000)


def test_the_figure_gives_the_chance_of_a_higher_loss():
    lines = bb.plots.loss_exceedance(bb.loss(MAP, HOUSES, CURVE)).get_lines()
    assert [line.get_label() for line in lines] == ["2024-01-02", "2024-01-01"]
    np.testing.assert_allclose(lines[1].get_data(), [[0, *FIRST_DAY], [1, 0.5, 0]])


@pytest.mark.parametrize("source", ["the forecasts", "the reports"])
def test_a_storms_name_reaches_the_loss(fit, held_out, source, tmp_path):
    days = held_out.isel(time=slice(3))
    rows = days[["obs"]].to_dataframe().reset_index()
    rows.assign(Storm=np.where(rows["time"] == days["time"].values[1], "Ylva", "")).to_csv(
        tmp_path / "s.csv"
    )
    if source == "the forecasts":
        days.assign(storm=bb.read(tmp_path / "s.csv")["storm"].variable).to_netcdf(
            tmp_path / "days.nc"
        )
        path = fit.predict_to(tmp_path / "e.nc", tmp_path / "days.nc", 2, seed=1)
    else:
        path = fit.predict_to(tmp_path / "e.nc", days, 2, seed=1, given=tmp_path / "s.csv")
    found = bb.loss(path, pd.DataFrame({"station": ["S000"], "value": [1]}), CURVE)
    assert list(found["storm"].values) == ["", "Ylva", ""]


def test_named_and_unnamed_days_can_be_joined_and_numbers_are_no_names(held_out):
    rows = held_out[["obs"]].isel(time=slice(2)).to_dataframe().reset_index()
    named = rows.assign(storm=np.where(rows["time"] == rows["time"][0], "Ylva", None))
    days = [bb.read(named, start=day, end=day) for day in rows["time"].astype(str).unique()]
    assert list(xr.concat(map(bb.read, days), "time")["storm"].values) == ["Ylva", ""]
    assert bb.read(rows.assign(storm="1"))["storm"].dims == ("time", "station")
