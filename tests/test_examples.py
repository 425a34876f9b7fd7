"""The notebooks, at a small size, and every example in the docs and docstrings."""

import doctest
import inspect
import json
import re
import shlex
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from rasters import write_raster

import bayes_bivbr as bb

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")
short_chains = pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.ConvergenceWarning")
OWN_FILES = ("daily", "running", "storm", "rarity")  # pages whose examples have tests of their own
PUBLIC = {
    **{name: getattr(bb, name) for name in bb.__all__ if inspect.isfunction(getattr(bb, name))},
    **{name: getattr(bb.plots, name) for name in bb.plots.__all__},
    **{f"Fit.{k}": v for k, v in vars(bb.Fit).items() if inspect.isfunction(v) and k[0] != "_"},
}


@pytest.fixture(scope="module")
def names(fit, train, held_out, ensemble, run_ensemble, runs, annual, climate):
    """What the docstrings' examples take as given."""
    given = {"bb": bb, "np": np, "xr": xr, "train": train, "test": held_out, "fit": fit}
    scores = {
        "scores": bb.verify(ensemble, held_out),
        "run_scores": bb.verify(run_ensemble, runs[1]),
    }
    return given | scores | {"ensemble": ensemble, "annual": annual, "climate": climate}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name, names, request, tmp_path, monkeypatch):
    function, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    listed = " ".join(re.findall(r"^[*\w, ]+(?= : |$)", text.partition("Parameters\n")[2], re.M))
    assert set(inspect.signature(function).parameters) - {"self"} <= set(re.findall(r"\w+", listed))
    monkeypatch.chdir(tmp_path)
    given = function.__globals__ | names
    if "shared /" in text:
        given["shared"] = request.getfixturevalue("shared")
    example = doctest.DocTestParser().get_doctest(text, given, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert (failed, attempted > 0) == (0, True)


@short_chains
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
@pytest.mark.long
def test_notebook(path, request, monkeypatch):
    """Cells run in this process, which has the models compiled already."""
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in cells), "commit it with its outputs"
    if any(re.search("BAYES_BIVBR_SHARED", cell.source) for cell in cells):
        monkeypatch.setenv("BAYES_BIVBR_SHARED", str(request.getfixturevalue("shared")))
    monkeypatch.setenv("BAYES_BIVBR_SMALL", "1")
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)  # notebooks replace it
    namespace = {}
    for cell in cells:
        exec(cell.source, namespace)
    plt.close("all")


def run_page(page, cli, namespace):
    """Run the blocks that are marked python, toml or console, and count them."""
    blocks = re.findall(
        r"```(python|toml|console)\n(.*?)```", page.read_text(encoding="utf-8"), re.S
    )
    for language, code in blocks:
        if language == "python":
            exec(code, namespace)
        elif language == "toml":
            Path("my.toml").write_text(code)
        for line in code.replace("\\\n", "").splitlines() if language == "console" else ():
            status, _, err = cli(*shlex.split(line.removeprefix("$ bayes-bivbr"), comments=True))
            assert status == 0, f"{page.name}: {line}\n{err}"
    plt.close("all")
    return len(blocks)


@short_chains
@pytest.mark.long
def test_the_examples_in_the_docs(cli, train, held_out, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    train.to_netcdf("train.nc")
    held_out.to_netcdf("test.nc")
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    assert sum(run_page(page, cli, {}) for page in pages if page.stem not in OWN_FILES) >= 12


@short_chains
@pytest.mark.long
def test_the_daily_routine(cli, tmp_path, monkeypatch):
    from test_grib import corners, write_grib

    monkeypatch.chdir(tmp_path)
    days, rng = pd.date_range("2021-01-01", periods=63), np.random.default_rng(0)
    weather = 12 + 3 * rng.gumbel(size=(63, 1)) + rng.gumbel(size=(63, 16))
    sides = {"Ni": 4, "Nj": 4, "latitudeOfLastGridPointInDegrees": 51}
    grid = (
        "regular_ll_sfc_grib2",
        corners(54, 8) | sides | {"longitudeOfLastGridPointInDegrees": 11},
    )

    def forecast(run, end, _):
        return weather[days.get_loc(run) + end // 24 - 1] + rng.normal(0, end / 48, 16)

    Path("archive").mkdir()
    for name, runs in {
        "archive/a": days[:30],
        "archive/b": days[30:60],
        "today": days[60:61],
    }.items():
        write_grib(f"{name}.grib", grid, runs, forecast, [(0, 24), (24, 48), (48, 72)], [1])
    rows = [
        (day, f"S{cell}", 54 - cell // 4, 8 + cell % 4, weather[t, cell] + rng.normal())
        for t, day in enumerate(days)
        for cell in range(0, 16, 3)
    ]
    table = pd.DataFrame(rows, columns=["time", "station", "lat", "lon", "obs"])
    table[: 6 * 60].to_csv("observed.csv")
    table[6 * 59 :].to_csv("yesterday.csv")  # with the later days, which only the scores may use
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": shapely.box(west, 50, west + 2, 55).__geo_interface__,
        }
        for name, west in (("west", 7.5), ("east", 9.5))
    ]
    Path("districts.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    assert run_page(ROOT / "docs" / "daily.md", cli, {}) == 4
    assert run_page(ROOT / "docs" / "running.md", cli, {}) == 2
    assert "earlier days" in xr.load_dataset("corrected.nc").attrs["recent_errors"]
    risk, members = pd.read_csv("risk.csv"), xr.load_dataset("issued/2021-03-02.nc")["ensemble"]
    assert list(risk["area"][:6]) == ["west"] * 3 + ["east"] * 3
    passing = (members.isel(station=members["lon"] < 9.5) > 18).sum("station")  # of eight cells
    chances = risk.query("area == 'west' and threshold == 18")["area_probability"]
    assert ((passing >= 3).mean("member")[0] - 1e-6 <= chances.values).all()
    assert ((passing >= 2).mean("member")[0] + 1e-6 >= chances.values).all()
    page = Path("today.html").read_text(encoding="utf-8")
    assert all(own in page for own in ("Issued 2021-03-02 00:00", "of 2021-03-01, from 6 of 6"))
    found = bb.verify("issued/*.nc", "history.nc", areas="districts.geojson")
    assert (found["cases"], found["areas"]["cases"], "full_emos" in found["scores"]) == (
        18,
        6,
        True,
    )


@short_chains
@pytest.mark.long
def test_the_map_of_a_storm(cli, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("districts.geojson").symlink_to(shared / "data" / "germany" / "districts.geojson")
    for name in ("storms.csv", "era5.nc"):
        Path(name).symlink_to(shared / "data" / "dwd-winter-storms" / name)
    with rasterio.open(shared / "data" / "germany" / "elevation.tif") as whole:
        heights = whole.read(1)[4::9, 4::9]  # fewer cells, to save time
        write_raster(
            "elevation.tif", heights, whole.bounds.left, whole.bounds.top, 9 * whole.res[0]
        )
    assert run_page(ROOT / "docs" / "storm.md", cli, {}) == 4
    whole = pd.read_csv("loss.csv").iloc[0]
    assert whole[["storm", "area", "addresses_left_out"]].tolist() == ["Kyrill", "all", 0]
    assert 0.001 < whole["mean"] / whole["value"] < 0.01  # the curve's shares at 30 and 40 m/s
    reports = bb.read("storms.csv", start="2007-01-18", end="2007-01-18").squeeze("time")
    low = reports.isel(station=reports["elevation"].values < 200)
    with rasterio.open("kyrill.tif") as file:
        assert (np.isfinite(file.read(1)) == (heights != -9999)).mean() > 0.999
        medians = [
            own[0] for own in file.sample(zip(low["lon"].values, low["lat"].values, strict=True))
        ]
    errors = (medians - low["obs"]).dropna("station")
    assert len(errors) > 15
    assert abs(errors.mean()) < 1.5  # cells that stood on the network's mean ground gave 3.6
    day = ("--start", "2007-01-18", "--end", "2007-01-18", "--given", "storms.csv")
    assert cli("predict", "storms.nc", "era5.nc", *day, "-o", "coarse.nc", "--members", 50)[0] == 0
    members = bb.to_grid(xr.load_dataset("coarse.nc")["ensemble"]).squeeze("time")
    era5 = xr.load_dataset("era5.nc")["forecast"].sel(time="2007-01-18")
    assert members.isnull().all("member").sum() == era5.isnull().sum() > 0
    assert 25 < members.median() < 35
    assert Path("kyrill.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_the_page_of_return_levels(cli, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("wind.csv", "coord.csv"):
        Path(name).symlink_to(shared / "data" / "knmi-annual-gusts" / name)
    namespace = {}
    assert run_page(ROOT / "docs" / "rarity.md", cli, namespace) == 5
    periods = namespace["fit"].return_period(namespace["maxima"])["estimate"]
    assert 0.06 < (periods > 10).sum() / periods.count() < 0.14
    assert all(
        Path(name).read_bytes().startswith(b"\x89PNG")
        for name in ("gust_50.png", "rarity_1990.png")
    )
