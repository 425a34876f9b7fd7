"""A national network, a national grid and a large table, all simulated; and a real storm's map.

python benchmarks/scale.py [network] [grid] [tiles] [cells] [memory] [table] [germany]
"""

import tempfile
from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr
from common import DATA, fitted, peak_gb, peak_of, run_parts, target, timed
from scipy.interpolate import RBFInterpolator

import bayes_bivbr as bb
from bayes_bivbr.prediction import ways


def network() -> None:
    data = bb.simulated_gusts(1000, 364, members=1)
    seconds, fit = timed(lambda: bb.fit(data.isel(time=slice(360)), seed=1, progress=False))
    print(fit)
    target("1,000 stations on 360 days: minutes", seconds / 60, high=15)
    target("GB", peak_gb(), high=4)
    target("R-hat", fit.diagnostics.rhat, high=1.02)
    target("ESS", fit.diagnostics.ess, low=300)
    target("50 members for one day, s", timed(lambda: fit.predict(data.isel(time=[360]), 50, 1))[0])


def on_grid(days: xr.Dataset, cells: int) -> xr.Dataset:
    axis = np.linspace(0, 400, cells)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    stations = np.column_stack([days["x"], days["y"]])
    fields = {
        name: RBFInterpolator(stations, days[name].values.T, kernel="linear")(points)
        for name in ("forecast", "mean_forecast")
    }
    variables = {
        name: (("y", "x", "time"), values.reshape(cells, cells, -1))
        for name, values in fields.items()
    }
    return xr.Dataset(variables, {"time": days["time"], "x": axis, "y": axis})


def summaries(ensemble: xr.Dataset) -> dict[str, float]:
    members = bb.to_grid(ensemble["ensemble"])
    anomaly = members - members.mean("member")
    return {
        "mean": members.mean(),
        "sd": members.std("member").mean(),
        "neighbours' correlation": (anomaly * anomaly.shift(grid_x=1)).mean() / (anomaly**2).mean(),
        "area maximum": members.max(["grid_x", "grid_y"]).mean(),
    }


def stations() -> tuple[bb.Fit, xr.Dataset]:
    """A fit that conditions on the forecast, which is the harder case, and four more days."""
    data = bb.simulated_gusts(119, 364, members=1)
    spec = bb.load_spec("quick").model_dump() | {"margins": {"route": "conditioning"}}
    return fitted("119-stations", data.isel(time=slice(360)), spec), data.isel(
        time=slice(360, None)
    )


def tiles() -> None:
    """Tiles against the exact sampler, on 625 cells of which 100 are the skeleton."""
    fit, days = stations()
    small = on_grid(days, 25)
    exact, again = (summaries(fit.predict(small, 400, seed)) for seed in (1, 2))
    with mock.patch.multiple(ways, MOST_EXACT=100, SKELETON=100):
        tiled = summaries(fit.predict(small, 400, 1))
    for name, found in {"exact": exact, "exact, another seed": again, "tiles": tiled}.items():
        print(f"{name}:", ", ".join(f"{key} {float(value):.3f}" for key, value in found.items()))
    both = {key: float(exact[key] + again[key]) / 2 for key in exact}
    target("shift of the mean, m/s", float(tiled["mean"]) - both["mean"], -0.05, 0.05)
    target("ratio of the spread", float(tiled["sd"]) / both["sd"], 0.95, 1.05)
    key = "neighbours' correlation"
    target(f"shift of {key}", float(tiled[key]) - both[key], -0.03, 0.03)


def cells() -> None:
    """A regression on each cell's own forecast against full conditioning, with a known truth."""
    data = bb.simulated_gusts(80, 440, members=1)
    spec = bb.load_spec("quick").model_dump() | {"margins": {"route": "conditioning"}}
    fit = fitted("30-of-80-stations", data.isel(time=slice(360), station=slice(30)), spec)
    days = data.isel(time=slice(360, None))
    as_cells = days.assign_coords(grid_y=0 * days["x"], grid_x=("station", np.arange(80)))
    for name, sites in {"as a list of stations": days, "as cells": as_cells}.items():
        members = fit.predict(sites, 50, seed=1)["ensemble"].isel(station=slice(30, None))
        scores = bb.verify(members, days)
        bias = float((members - days["obs"]).mean())
        print(
            f"{name}: CRPS {scores['crps']:.3f}, bias {bias:+.3f}, coverage "
            f"{scores['coverage']:.1%}"
        )


def predict_in_a_process(fit: bb.Fit, data: xr.Dataset, members: int) -> tuple[float, float]:
    """Seconds and GB."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder, name)) for name in ("fit.nc", "ensemble.nc", "data.nc")]
        fit.save(paths[0])
        data.to_netcdf(paths[2])
        call = "import bayes_bivbr as bb; bb.load({!r}).predict_to({!r}, {!r}, {}, 1)"
        return timed(lambda: peak_of(call.format(*paths, members)))


def grid() -> None:
    fit, days = stations()
    for side in (100, 317):
        seconds, memory = predict_in_a_process(fit, on_grid(days.isel(time=[0]), side), 50)
        target(f"{side**2:,} cells, 50 members: s", seconds, high=300)
        target("GB", memory, high=4)


def memory() -> None:
    data = bb.simulated_gusts(30, 4000, members=1)
    fit = bb.fit(data.isel(time=slice(360)), "classical")
    for days in (500, 4000):
        target(
            f"{days} days to a file, GB",
            predict_in_a_process(fit, data.isel(time=slice(days)), 200)[1],
        )


def table() -> None:
    rows = bb.simulated_gusts(250, 2900, members=1).round(1).to_dataframe().round(3)
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder, "gusts.csv"))
        size, start = path.stat().st_size / 1e9, "from bayes_bivbr import read"
        idle = peak_of(start)
        (seconds, peak) = timed(lambda: peak_of(f"{start}; read({str(path)!r})"))
    print(
        f"{1e3 * size:.0f} MB in {seconds:.1f} s: {peak:.3f} GB, of which Python and the "
        f"imports take {idle:.3f}"
    )
    target("the whole process, times the file", peak / size, high=8)


def germany() -> None:
    """Kyrill on 660,000 cells of 1 km with 100 members: in one process, and on two Dask workers."""
    from distributed import Client, LocalCluster, get_task_stream

    storms, raster = DATA / "dwd-winter-storms", str(DATA / "germany" / "elevation.tif")
    fit = fitted("storms-to-2006", bb.read(storms / "storms.csv", end="2006"))
    with tempfile.TemporaryDirectory() as folder:
        fit.save(f"{folder}/fit.nc")
        for name, source in {"run": "era5.nc", "day": "storms.csv"}.items():
            day = bb.read(storms / source, start="2007-01-18", end="2007-01-18")
            day.to_netcdf(f"{folder}/{name}.nc")
        run, options = f"{folder}/run.nc", {"given": f"{folder}/day.nc", "onto": raster}
        scripts = {
            "predict": f"bb.load('{folder}/fit.nc')"
            f".predict_to('{folder}/e.nc', {run!r}, 100, 1, **{options})",
            "quantiles to GeoTIFF": f"bb.export(bb.quantiles('{folder}/e.nc'), '{folder}/q.tif')",
            "members to GeoTIFF": f"bb.export('{folder}/e.nc', '{folder}/e.tif')",
        }
        for name, script in scripts.items():
            seconds, memory = timed(lambda s=script: peak_of(f"import bayes_bivbr as bb; {s}"))
            target(f"{name}: {seconds:.0f} s; GB", memory, high=2)
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
            Client(cluster) as client,
        ):
            with get_task_stream(client) as stream:
                seconds, there = timed(lambda: fit.predict(run, 100, 1, client=client, **options))
            tasks = Counter(task["worker"] for task in stream.data if "draw" in task["key"])
        same = there["ensemble"].equals(xr.load_dataset(f"{folder}/e.nc")["ensemble"])
    print(f"on Dask: {seconds:.0f} s, tasks by worker {[*tasks.values()]}, same members: {same}")


if __name__ == "__main__":
    run_parts(table, memory, tiles, cells, grid, network, germany)
