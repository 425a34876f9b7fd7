"""Several warning levels, and the chance that a share of an area passes one."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from handmade import districts, on_a_grid
from hypothesis import given
from hypothesis import strategies as st

import bayes_bivbr as bb
from bayes_bivbr.products.area_values import Enough

FRONTS = np.linspace(8.0025, 8.9975, 200)  # in each member, the wind blows west of one of these


def fronts(step):
    lat, lon = np.arange(51.8, 52.7, step), np.arange(7.8, 9.3, step)
    return on_a_grid(lat, lon, lambda lat, lon: 20 + FRONTS - lon + 0 * lat)


@pytest.mark.parametrize("step", [0.1, 0.03])
def test_a_share_is_of_the_surface(step):
    """A quarter of the triangle lies west of 8.5, and a quarter of the box west of 8.25."""
    areas = districts(box=(8, 52, 9, 52.5), triangle=shapely.Polygon([(8, 52), (9, 52), (9, 52.5)]))
    found = bb.area_probability(fronts(step), 20, areas=areas, share=0.25)
    np.testing.assert_allclose(found[0], [0.75, 0.5], atol=step / 2 + 0.01)
    assert found.attrs["share"] == 0.25


def test_any_cell_grows_with_the_grid_and_a_share_does_not():
    rng, found = np.random.default_rng(0), {}
    level = rng.normal(20, 3, 400)
    for step in (0.1, 0.03):
        lat, lon = np.arange(51.95, 52.6, step), np.arange(7.95, 8.6, step)
        members = on_a_grid(lat, lon, lambda lat, _: level + rng.normal(size=(len(lat), 400)))
        for share in (None, 0.25):
            chance = bb.area_probability(
                members, 22, areas=districts(a=(8, 52, 8.5, 52.5)), share=share
            )
            found[step, share] = chance.item()
    assert abs(found[0.03, 0.25] - found[0.1, 0.25]) < 0.05 < found[0.03, None] - found[0.1, None]


@pytest.mark.parametrize("share", [None, 0.25, 1])
def test_a_district_smaller_than_a_cell_gets_its_chance(share):
    members = fronts(0.1)
    areas = districts(town=(8.42, 52.01, 8.43, 52.02), abroad=(9.4, 52, 9.5, 52.1))
    with pytest.warns(bb.DataWarning, match="1 area without a site.*abroad"):
        found = bb.area_probability(members, 20, areas=areas, share=share)
    assert found.sel(area="town").item() == pytest.approx(0.6)


def test_cells_without_members_do_not_count_and_northern_ones_count_less():
    members = on_a_grid([0, 30, 60], [0, 30], lambda lat, _: np.where(lat == 60, 25, 10))
    north = 0.5 / (1 + np.sqrt(0.75) + 0.5)
    chances = [bb.area_probability(members, 20, share=north + off).item() for off in (-0.01, 0.01)]
    assert chances == [1, 0]
    assert bb.area_probability(members.where(members["lat"] > 0), 20, share=0.36).item() == 1


@given(st.lists(st.integers(0, 9), min_size=1, max_size=12), st.integers(1, 10), st.integers(0, 9))
def test_an_area_passes_a_level_exactly_if_its_value_does(values, tenths, level):
    values, above = np.array([*values, np.nan]), sum(value > level for value in values)
    by_share = Enough(share=tenths / 10).value(values, np.ones(len(values)))
    assert (by_share > level) == (10 * above >= tenths * (len(values) - 1))
    assert (Enough(tenths).value(values, np.ones(len(values))) > level) == (above >= tenths)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"share": 25}, "25% as 0.25"),
        ({"share": 0}, "above 0"),
        ({"share": 0.5, "at_least": 2}, "not both"),
    ],
)
def test_a_wrong_share(options, message):
    with pytest.raises(bb.InputError, match=message):
        bb.area_probability(fronts(0.1), 20, **options)


def test_a_threshold_for_each_station(ensemble):
    levels = xr.DataArray(np.linspace(12, 20, 12), {"station": ensemble["station"].values})
    expected = (ensemble["ensemble"] > levels).any("station").mean("member")
    np.testing.assert_array_equal(bb.area_probability(ensemble, levels), expected)


def test_several_levels_repeat_the_table_of_one(cli, files, tmp_path):
    def table(*levels):
        flags = [word for level in levels for word in ("--threshold", level)]
        assert (
            cli("risk", *flags, files / "ensemble.nc", "-o", tmp_path / "r.csv", "--share", 0.25)[0]
            == 0
        )
        return pd.read_csv(tmp_path / "r.csv")

    one, both = table(14), table(14, 10)
    assert list(one) == ["time", "station", "q05", "q50", "q95", "probability", "area_probability"]
    assert list(both["threshold"][:2]) == [10, 14]
    higher = both[both["threshold"] == 14].drop(columns="threshold").reset_index(drop=True)
    pd.testing.assert_frame_equal(higher, one)
    members = xr.load_dataset(files / "ensemble.nc")["ensemble"]
    expected = ((members > 14).sum("station") >= 3).mean("member")
    np.testing.assert_allclose(one["area_probability"][::12], expected)
