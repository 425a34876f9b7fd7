"""This checkout beside an earlier commit, in one run. Run it on an idle machine.

python benchmarks/against_release.py [first_demo] [fit] [predict] [seven_leads] [cells]

The commit is $BAYES_BIVBR_RELEASE, or else the last release.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr
from common import DATA, ROOT, dwd, run_parts, target, us_tmax, winter_storms

RELEASE = os.environ.get("BAYES_BIVBR_RELEASE", "52eb512")
SCRATCH = tempfile.TemporaryDirectory()


@cache
def trees() -> dict[str, Path]:
    """Copies with nothing compiled, as after installing."""
    then, now = (Path(SCRATCH.name, name) for name in ("then", "now"))
    then.mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=then, check=True)
    for folder in ("bayes_bivbr", "models"):
        shutil.copytree(ROOT / folder, now / folder, ignore=shutil.ignore_patterns("__pycache__"))
    return {RELEASE: then, "this checkout": now}


def moments(tree: Path, *arguments: str) -> np.ndarray:
    """The seconds at which a command printed each line, and at which it ended."""
    own_caches = {"PYTENSOR_FLAGS": f"base_compiledir={tree / 'compiled'}", "PYTHONPATH": str(tree)}
    command, start = [sys.executable, "-u", "-m", "bayes_bivbr", *arguments], time.perf_counter()
    with subprocess.Popen(
        command,
        cwd=tree,
        env=os.environ | own_caches,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ) as run:
        seconds = []
        for line in run.stdout:
            seconds.append(time.perf_counter() - start)
            if b"run again" in line or b"R-hat" in line:
                print(" ", line.decode().strip())
    if run.returncode:
        raise RuntimeError(f"{command} failed in {tree}")
    return np.append(seconds, time.perf_counter() - start)


def compare(most: float, *arguments: str) -> None:
    totals = []
    for name, tree in trees().items():
        seconds = moments(tree, *arguments)
        totals.append(seconds[-1])
        print(
            f"{name}: {seconds[-1]:.0f} s, first line after {seconds[0]:.1f} s, longest "
            f"silence {np.diff(seconds).max():.0f} s",
            flush=True,
        )
    target("ratio of the times", totals[1] / totals[0], high=most)


def first_demo() -> None:
    compare(1, "demo")


def fit() -> None:
    """After `first_demo`, the kernels are compiled on both sides."""
    dwd()[0].to_netcdf(path := Path(SCRATCH.name, "train.nc"))
    compare(1, "fit", str(path), "-o", "fit.nc", "--seed", "1")
    target("MB in the file", (trees()["this checkout"] / "fit.nc").stat().st_size / 1e6, high=25)


def predict() -> None:
    """With the fits of `fit`: all scored days, which are also the history."""
    dwd()[1].to_netcdf(path := Path(SCRATCH.name, "test.nc"))
    compare(1, "predict", "fit.nc", str(path), "--history", str(path), "-o", "e.nc", "--seed", "1")


def seven_leads() -> None:
    us_tmax()[0].to_netcdf(path := Path(SCRATCH.name, "runs.nc"))
    compare(1, "fit", str(path), "-o", "fit.nc", "--seed", "1")


ON_ONE_CORE = """
import time, warnings, bayes_bivbr as bb
warnings.simplefilter("ignore")
fit, cells, day = bb.load("storms.nc"), bb.read("../cells.nc"), bb.read("../day.nc")
fit.predict(cells.isel(station=slice(2000)), 2, given=day)  # compiles or loads the kernels
start = time.perf_counter()
fit.predict(cells, {members}, 1, given=day, threads=1)
print((time.perf_counter() - start) / {members} / cells.sizes["station"] * 1e6)
"""


def cells() -> None:
    """Kyrill on 100,000 cells, given its reports. Each side has its own fit; they take turns."""
    train, test = winter_storms()
    day = xr.concat([train, test], "time").sel(time=["2007-01-18"])
    with xr.open_dataset(DATA / "dwd-winter-storms" / "era5.nc") as era5:
        field = era5.sel(time=day["time"].values).load()
    finer = {name: np.linspace(*field[name].values[[0, -1]], 317) for name in ("lat", "lon")}
    files = {"train": train, "day": day, "cells": field.fillna(field.mean()).interp(finer)}
    for name, data in files.items():
        data.to_netcdf(Path(SCRATCH.name, f"{name}.nc"))
    for tree in trees().values():
        moments(tree, "fit", "../train.nc", "-o", "storms.nc", "--seed", "1")

    def microseconds(tree: Path, members: int) -> float:
        command = [sys.executable, "-c", ON_ONE_CORE.format(members=members)]
        return float(
            subprocess.check_output(command, cwd=tree, env=os.environ | {"PYTHONPATH": ""})
        )

    for members in (50, 100):
        times = np.array(
            [[microseconds(own, members) for own in trees().values()] for _ in range(3)]
        )
        print(f"{members} members, microseconds for a cell and member:", *times.T.round(2))
        target("ratio of the medians", np.divide(*np.median(times, axis=0)[::-1]), high=0.5)


if __name__ == "__main__":
    run_parts(first_demo, fit, predict, seven_leads, cells)
