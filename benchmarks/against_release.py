"""This checkout beside an earlier commit, in one run. Run it on an idle machine.

python benchmarks/against_release.py [first_demo] [fit] [predict] [seven_leads]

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
from common import ROOT, dwd, run_parts, target, us_tmax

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


if __name__ == "__main__":
    run_parts(first_demo, fit, predict, seven_leads)
