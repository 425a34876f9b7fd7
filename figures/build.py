"""Rebuild the figures: python figures/build.py. It shares the benchmarks' data and kept fits."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import rasterio
import xarray as xr
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

import bayes_bivbr as bb
from bayes_bivbr import plots
from bayes_bivbr.plots import gallery
from bayes_bivbr.plots.style import as_png

HERE = Path(__file__).parent
sys.path += [str(HERE.parent / "benchmarks"), str(HERE.parent / "tests")]
from browser import FLAGS  # noqa: E402
from common import DATA, DISTRICTS, annual_gusts, dwd, fitted, us_tmax, winter_storms  # noqa: E402
from districts import era5_on  # noqa: E402

KM_PER_DEGREE = np.array([111.0, 67.0])  # of latitude, and of longitude at 53 degrees north
REACH = 85  # km from a station, past which the map stays blank


def save(name: str, axes: object) -> None:
    (HERE / f"{name}.png").write_bytes(as_png(axes))
    print(f"Wrote {name}.png", flush=True)


def storm_on_a_grid(fit: bb.Fit, test: xr.Dataset) -> None:
    """The data have the model's values only at the stations, so those are interpolated."""
    day = test.isel(time=[int(test["forecast"].mean("station").argmax("time"))])
    lat, lon = np.arange(50.9, 55.1, 0.04), np.arange(6.0, 15.1, 0.065)
    cells = np.stack(np.meshgrid(lat, lon, indexing="ij"), axis=-1).reshape(-1, 2) * KM_PER_DEGREE
    stations = np.column_stack([day["lat"], day["lon"]]) * KM_PER_DEGREE
    grid = xr.Dataset(coords={"time": day["time"], "lat": lat, "lon": lon})
    for name in ("forecast", "mean_forecast"):
        field = RBFInterpolator(stations, day[name].values[0], kernel="linear")(cells)
        grid[name] = ("time", "lat", "lon"), field.reshape(1, len(lat), -1), day[name].attrs
    ensemble = fit.predict(grid, 300, seed=2)
    near = xr.DataArray(KDTree(stations).query(cells)[0] < REACH, dims="station")
    ensemble["ensemble"] = ensemble["ensemble"].where(near)
    ax = plt.subplots(figsize=(8.5, 6.2), layout="constrained")[1]
    save("storm_probability", plots.exceedance_map(ensemble, 21, data=day, ax=ax))


def gusts() -> None:
    train, test = dwd()
    fit = fitted("dwd-north", train)
    storm_on_a_grid(fit, test)
    ensemble = fit.predict(test, seed=2)
    scores = bb.verify(ensemble, test, thresholds=[14, 18])
    for figure in (*gallery.fit_figures(fit), *gallery.forecast_figures(ensemble, test, scores)):
        save(figure.name, figure.axes)
    univariate = bb.fit(train, {"method": "classical", "dependence": {"variogram": "power"}})
    left, right = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")[1]
    plots.extremal_coefficients(univariate, ax=left)
    save("extremal_coefficients_univariate", plots.extremal_contours(univariate, ax=right))


def kyrill() -> None:
    """Fitted on the storms of other winters."""
    train, test = winter_storms()
    day = test.sel(time=["2007-01-18"])
    grid = bb.read(DATA / "dwd-winter-storms" / "era5.nc", start="2007-01-18", end="2007-01-18")
    raster = DATA / "germany" / "elevation.tif"
    ensemble = fitted("winter-storms", train).predict(grid, 200, seed=2, given=day, onto=raster)
    save("kyrill", plots.footprint(ensemble, data=day))


def storm_losses() -> None:
    """A simulated portfolio and an invented curve, on the scored storms given their reports."""
    train, test = winter_storms()
    rng, raster = np.random.default_rng(1), DATA / "germany" / "elevation.tif"
    with rasterio.open(raster) as file:
        rows, columns = np.nonzero(file.read_masks(1))
        some = rng.choice(len(rows), 2000, replace=False)
        lon, lat = file.xy(rows[some], columns[some])
    portfolio = pd.DataFrame(
        {"lat": lat, "lon": lon, "value (EUR)": rng.lognormal(12.5, 0.5, 2000)}
    )
    era5 = bb.read(DATA / "dwd-winter-storms" / "era5.nc").sel(time=test["time"])
    places = portfolio[["lat", "lon"]]
    ensemble = fitted("winter-storms", train).predict(era5, 200, seed=2, given=test, onto=places)
    curve = [(20, 0), (25, 0.0002), (30, 0.001), (40, 0.01), (60, 0.1)]
    ax = plots.loss_exceedance(bb.loss(ensemble, portfolio, curve))
    ax.set_title("The costliest storms for a simulated portfolio")
    save("losses", ax)


def morning_page() -> None:
    """ERA5 plays the forecast of Kyrill."""
    train, _ = winter_storms()
    run = era5_on(0.1, np.array(["2007-01-18"], "M8[ns]")).assign(storm=("time", ["Kyrill"]))
    ensemble = fitted("winter-storms", train).predict(run, 200, seed=2)
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder, "today.html")
        bb.outlook(ensemble, [29, 33, 37], areas=DISTRICTS, share=0.25, path=page)
        flags = [*FLAGS, f"--user-data-dir={folder}", "--hide-scrollbars", "--window-size=860,1160"]
        command = ["chromium", *flags, f"--screenshot={HERE / 'outlook.png'}", page.as_uri()]
        subprocess.run(command, check=True, capture_output=True)


def rarity() -> None:
    levels = fitted("annual-gusts", annual_gusts(), "climate").return_levels(
        [50], spacing=2, unit="years"
    )
    save("return_levels", plots.return_level_map(levels))
    storms = bb.read(DATA / "dwd-winter-storms" / "storms.csv")
    fits = {
        spec: fitted(f"all-storms-{spec}", storms, spec) for spec in ("observations", "climate")
    }
    save(
        "return_periods",
        plots.return_period_map(fits["climate"].return_period(storms), "1999-12-25"),
    )
    axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)[1]
    for ax, (spec, fit) in zip(axes, fits.items(), strict=True):
        plots.joint_extremes(fit, ax=ax).set_title(f"Winter storms, by the spec {spec}")
    save("joint_extremes_of_storms", axes)


def drift() -> None:
    train, test = dwd()
    save("station_drift", plots.station_drift(fitted("dwd-north", train), test.sel(time="2018")))


def model_graph() -> None:
    model = bb.pymc_models(bb.simulated_gusts(), {"margins": {"route": "conditioning"}})["obs"]
    graph = pm.model_to_graphviz(model, var_names=["obs"])
    (HERE / "model_graph.png").write_bytes(graph.pipe(format="png"))


def temperatures() -> None:
    train, test = us_tmax()
    scores = bb.verify(fitted("us-tmax", train).predict(test, 20, seed=2), test)
    save("skill_by_lead", plots.skill_by_lead(scores))


if __name__ == "__main__":
    warnings.simplefilter("ignore", bb.DataWarning)
    figures = (gusts, kyrill, storm_losses, morning_page, rarity, drift, model_graph, temperatures)
    for figure in figures:
        if figure.__name__ in sys.argv[1:] or not sys.argv[1:]:
            figure()
