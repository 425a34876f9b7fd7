"""Ten times the paper's size, on simulated gusts.

python benchmarks/scale.py [network] [grid] [memory]
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr
from common import peak_gb, target, timed
from scipy.interpolate import RBFInterpolator

import bayes_bivbr as bb
from bayes_bivbr.prediction import plan

PEAK = (
    "import sys, bayes_bivbr as bb, common; bb.load('{0}/fit.nc').predict_to('{0}/e.nc', "
    "'{0}/days.nc', 200); print(common.peak_gb())"
)


def network() -> None:
    data = bb.simulated_gusts(1000, 364, members=1)
    seconds, fit = timed(lambda: bb.fit(data.isel(time=slice(360)), seed=1))
    print(fit.diagnostics)
    target("1,000 stations on 360 days: fit, minutes", seconds / 60, high=20)
    target("GB", peak_gb(), high=8)
    target(
        "50 members for one day, s",
        timed(lambda: fit.predict(data.isel(time=[360]), 50, seed=1))[0],
        high=30,
    )


def on_grid(days: xr.Dataset, cells: int) -> xr.Dataset:
    axis = np.linspace(0, 400, cells)
    points, stations = (
        np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2),
        np.column_stack([days["x"], days["y"]]),
    )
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


def grid() -> None:
    data = bb.simulated_gusts(119, 364, members=1)
    fit, days = (
        bb.fit(data.isel(time=slice(360)), "quick", seed=1),
        data.isel(time=slice(360, None)),
    )
    small, results = on_grid(days, 25), {}
    results["exact"], results["exact, another seed"] = (
        fit.predict(small, 100, seed) for seed in (1, 2)
    )
    with mock.patch.object(plan, "MOST_EXACT", 0):
        results["Vecchia"] = fit.predict(small, 100, 1)
        with mock.patch.multiple(plan, MOST_GIVEN=0, THINNED=200):
            results["Vecchia, given 200 of them"] = fit.predict(small, 100, 1)
    for name, ensemble in results.items():
        shift = (
            ensemble["ensemble"].mean("member")
            - results["exact, another seed"]["ensemble"].mean("member")
        ).std()
        print(
            f"625 cells, {name}:",
            ", ".join(f"{k} {float(v):.3f}" for k, v in summaries(ensemble).items()),
            f"rms shift of the mean {shift:.3f}",
        )
    seconds, ensemble = timed(lambda: fit.predict(on_grid(days.isel(time=[0]), 100), 50, seed=1))
    print(ensemble.attrs["approximation"])
    target("10,000 cells, 50 members for one day, s", seconds, high=120)
    target("GB", peak_gb())


def memory() -> None:
    data = bb.simulated_gusts(30, 4000, members=1)
    with tempfile.TemporaryDirectory() as folder:
        bb.fit(data.isel(time=slice(360)), "classical").save(Path(folder, "fit.nc"))
        for days in (500, 4000):
            data.isel(time=slice(days)).to_netcdf(Path(folder, "days.nc"))
            peak = subprocess.check_output(
                [sys.executable, "-W", "ignore", "-c", PEAK.format(folder)],
                cwd=Path(__file__).parent,
            )
            print(
                f"{days} days: {float(peak):.3f} GB for an output of "
                f"{Path(folder, 'e.nc').stat().st_size / 1e9:.3f} GB"
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("memory", "grid", "network"):
        print(f"== {part}")
        globals()[part]()
