"""The morning page."""

import html
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from browser import on_a_phone
from handmade import districts, on_a_grid
from matplotlib.colors import to_rgb
from test_daily import daily  # noqa: F401

import bayes_bivbr as bb
from bayes_bivbr.plots.morning import SHADES

LAT, LON = np.arange(47, 55.3, 0.25), np.arange(5.5, 15.3, 0.25)
SPREAD = np.arange(0.05, 10, 0.1)
ODD_NAME = "<b>x</b> & </title><script>alert(1)</script>"
AREAS = districts(
    **{"South": (6, 48, 14, 50.1), ODD_NAME: (6, 50.1, 14, 52.1), "Höhe": (6, 52.1, 14, 54.1)}
)


def windy_north(days):
    """On the first day, the members at 54 degrees run from 14 to 24."""
    return on_a_grid(LAT, LON, lambda lat, _: lat - 40 + SPREAD, days)


def words(path):
    return html.unescape(
        " ".join(re.sub(r"<[^>]*>", " ", path.read_text("utf-8").partition("<h1>")[2]).split())
    )


def test_in_chromium(tmp_path):
    path = bb.outlook(windy_north(2), [25, 14, 18], areas=AREAS, path=tmp_path / "today.html")
    assert all(
        own[0] == "#"
        for own in re.findall(r'(?:src=|href=|url\()"?([^")]*)', path.read_text("utf-8"))
    )
    shown = on_a_phone(
        path,
        """{
        overflow: [document.body, ...document.querySelectorAll('.wide')].some(
            own => own.scrollWidth > own.clientWidth),
        injected: document.querySelectorAll('b').length + document.scripts.length - 1,
        rows: [...document.querySelectorAll('tbody tr')]
            .map(r => [...r.cells].map(c => c.innerText)),
        maps: [...document.querySelectorAll('figure')].map(map => [...map.querySelectorAll('use')]
            .sort((a, b) => a.getBoundingClientRect().y - b.getBoundingClientRect().y)
            .map(own => [own.textContent, getComputedStyle(own).fill,
                own.getBoundingClientRect().width])),
        }""",
    )
    assert (shown["overflow"], shown["injected"], len(shown["maps"])) == (False, 0, 6)
    assert shown["rows"][:3] == [
        ["Höhe", "100%", "60%", "0%", "19.0", "23.5"],
        [ODD_NAME, "80%", "40%", "0%", "17.0", "21.5"],
        ["South", "60%", "20%", "0%", "15.0", "19.5"],
    ]
    names, fills, widths = zip(*shown["maps"][4], strict=True)  # 18 m/s on the second day
    assert names == ("Höhe: 70%", f"{ODD_NAME}: 50%", "South: 30%")
    assert fills == ("rgb(184, 66, 3)", "rgb(184, 66, 3)", "rgb(246, 140, 35)")
    assert min(widths) > 100


def test_the_colour_blind_can_tell_the_shades_apart():
    """By the lightness that is left in Machado, Oliveira and Fernandes's (2009) simulations."""
    seen_as = {
        "usual": np.eye(3),
        "no red": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
        "no green": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
        "no blue": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
    }
    light = np.array([to_rgb(shade.fill) for shade in SHADES]) ** 2.2
    for matrix in seen_as.values():
        luminance = np.clip(light @ np.transpose(matrix), 0, 1) @ [0.2126, 0.7152, 0.0722]
        assert np.diff(116 * np.cbrt(luminance)).max() < -10


def test_germanys_districts(shared, tmp_path):
    areas = shared / "data" / "germany" / "districts.geojson"
    path = bb.outlook(windy_north(3), [14, 18, 25], areas=areas, path=tmp_path / "today.html")
    page = path.read_text("utf-8")
    assert (page.count("<use "), page.count("no forecast</title>")) == (9 * 434, 0)
    assert path.stat().st_size < 3e6


def test_a_district_without_members_is_not_shown_as_calm(tmp_path):
    members = windy_north(1)
    path = bb.outlook(members.where(members["lat"] < 52), 18, areas=AREAS, path=tmp_path / "o.html")
    assert 'class="gap"><title>Höhe: no forecast' in path.read_text("utf-8")
    assert "no members in Höhe" in words(path)


def test_one_run_is_shown(run_ensemble, tmp_path):
    issued = pd.DatetimeIndex(run_ensemble["issued"].values)
    for start, day in ((None, issued[-1]), (f"{issued[9]:%Y-%m-%d}", issued[9])):
        page = words(bb.outlook(run_ensemble, 14, path=tmp_path / "o.html", start=start))
        assert f"Issued {day:%Y-%m-%d} 00:00 UTC" in page
        valid = [f"{day + pd.Timedelta(days=k):%Y-%m-%d}" for k in (1, 2, 3)]
        assert re.findall(r"day (\S+) Above 14", page) == valid


def test_a_single_lead_says_when_it_was_issued(run_fit, runs, tmp_path):
    day = runs[1].sel(lead=48).isel(time=[5]).assign_attrs(stamp_hours="24")
    issued = pd.Timestamp(day["time"].values[0]) - pd.Timedelta(days=1)
    path = bb.outlook(run_fit.predict(day, 5, seed=1), 14, path=tmp_path / "o.html")
    assert f"Issued {issued:%Y-%m-%d}" in words(path)


def test_the_daily_page_warns_of_old_observations_and_of_drift(daily, held_out, tmp_path):  # noqa: F811
    held_out.isel(time=slice(31)).to_netcdf("past.nc")
    daily(31, None, "--page", "today.html", "--threshold", 12, "--threshold", 16)
    page = words(tmp_path / "today.html")
    yesterday = pd.Timestamp(held_out["time"].values[30])
    assert f"are of {yesterday:%Y-%m-%d}, from 12 of 12 stations." in page
    assert ("Warning" in page, set(pd.read_csv("risk.csv")["threshold"])) == (False, {12, 16})

    moved = held_out.isel(time=slice(30)).copy(deep=True)
    moved["obs"].loc[{"station": "S004"}] += 6
    moved.to_netcdf("past.nc")
    daily(33, None, "--page", "today.html")
    page = words(tmp_path / "today.html")
    assert re.search(
        r"Warning. Observations:.* 3 later days lack.*Warning. Drift:.* at S004 \(\+", page
    )


def test_a_day_that_was_cut_from_a_hindcast_claims_no_later_observations(fit, held_out, tmp_path):
    hindcast = fit.predict(held_out.isel(time=[3, 6]), 2, seed=1, history=held_out)
    first, last = (
        words(bb.outlook(hindcast.isel(time=k), 14, path=tmp_path / "o.html")) for k in (0, 1)
    )
    assert ("were used are of" in first, "were used are of" in last) == (False, True)


def test_refusals(cli, files, tmp_path):
    with pytest.raises(bb.InputError, match="Give their polygons with --areas"):
        bb.outlook(windy_north(1), 18, path=tmp_path / "o.html")
    for output, message in ((files / "ensemble.nc", "overwrite"), (tmp_path / "o.csv", "is HTML")):
        status, _, err = cli("outlook", files / "ensemble.nc", "--threshold", 14, "-o", output)
        assert (status, message in err) == (2, True)
    assert (
        cli("outlook", files / "ensemble.nc", "--threshold", 14, "-o", tmp_path / "o.html")[0] == 0
    )
    last = xr.load_dataset(files / "ensemble.nc")["time"].dt.strftime("%Y-%m-%d").values[-10:]
    assert re.findall(r"day (\S+) Above 14", words(tmp_path / "o.html")) == list(last)
