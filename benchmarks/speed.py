"""The speed of simulation and prediction, after compilation. Run it on an idle machine.

python benchmarks/speed.py [ten_sites] [season] [start_up]
"""

import shutil
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import xarray as xr
from common import fitted, run_parts, target, timed
from scipy.spatial.distance import cdist

import bayes_bivbr as bb
from bayes_bivbr.fitting.fitted import record_of

QUOTED_R_SECONDS = 33.0
R_SCRIPT = """
x <- as.matrix(read.table(commandArgs(TRUE)[1])); given <- 1:10; library(SpatialExtremes)
cat("\\n", system.time(condrmaxstab(100, x[-given, 1:2], x[given, 1:2], exp(x[given, 3]),
    cov.mod = "brown", range = 100, smooth = 0.8))[["elapsed"]])
"""


def effective_share(draws: np.ndarray) -> float:
    """Effective draws per draw, from the mean lag-1 autocorrelation along the first axis."""
    centred = draws - draws.mean(axis=0)
    rho = ((centred[1:] * centred[:-1]).mean(axis=0) / centred.var(axis=0)).mean() + 1 / len(draws)
    return min(1.0, (1 - rho) / (1 + rho))


def r_seconds(xy: np.ndarray, values: np.ndarray) -> float:
    installed = (
        shutil.which("Rscript")
        and not subprocess.run(
            ["Rscript", "-e", "library(SpatialExtremes)"], capture_output=True
        ).returncode
    )
    if not installed:
        print(
            f"SpatialExtremes is not installed: its {QUOTED_R_SECONDS:g} s are quoted, not "
            "measured."
        )
        return QUOTED_R_SECONDS
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "sites"), np.column_stack([xy, values]))
        Path(folder, "run.R").write_text(R_SCRIPT)
        return float(
            subprocess.check_output(["Rscript", "run.R", "sites"], cwd=folder, text=True).split()[
                -1
            ]
        )


def ten_sites() -> None:
    xy = np.random.default_rng(0).uniform(0, 400, (20, 2))
    gamma = (cdist(xy, xy) / 100) ** 0.8
    values = bb.simulate(gamma, 1, seed=0)[0]
    share = effective_share(bb.simulate_conditional(gamma, values[:10], 20_000, seed=1))
    ours = timed(lambda: bb.simulate_conditional(gamma, values[:10], 100, seed=1), 51)[0]
    theirs = r_seconds(xy, values)
    print(f"100 draws: {1e3 * ours:.2f} ms, of which {share:.0%} effective; R: {theirs:.1f} s")
    target("times faster, per effective draw", theirs / ours * share, low=5000)


@cache
def papers_size() -> tuple[bb.Fit, xr.Dataset]:
    data = bb.simulated_gusts(119, 360 + 184, members=1)
    spec = bb.load_spec("quick").model_dump() | {"margins": {"route": "conditioning"}}
    return fitted("papers-size", data.isel(time=slice(360)), spec), data.isel(time=slice(360, None))


def season() -> None:
    fit, days = papers_size()
    model, count = record_of(fit).model, days.sizes["time"]
    predict = partial(fit.predict, seed=1)
    share = effective_share(
        predict(days.isel(time=slice(20)), 100)["ensemble"].transpose("member", ...).values
    )
    sites = np.tile(model.layout.network.xy, (2, 1))
    component = np.repeat([1, 0], 119)
    variograms = model.variograms(model.spaced(100))
    jobs = (
        partial(predict, days, 100, threads=1),
        partial(predict, days, 100, threads=2),
        lambda: [bb.simulate(v.matrix(sites, component), count, 1) for v in variograms],
    )
    # In turns, so that a slow spell of the machine falls on all three.
    one, both, exact = np.median([[timed(job)[0] for job in jobs] for _ in range(5)], axis=0)
    print(
        f"{share:.0%} of the members are effective; unconditional fields take {exact / count:.4f} "
        "s a day"
    )
    target("s a day for 100 effective members", both / count / share, high=0.15)
    target("times the unconditional fields, both on one core", one / exact / share, high=2)
    target("two cores against one", one / both, low=1.7)
    target(
        "half the days, share of the time",
        timed(partial(predict, days.isel(time=slice(count // 2)), 100))[0] / both,
    )
    target("twice the members, times the time", timed(partial(predict, days, 200))[0] / both)


def start_up() -> None:
    fit, days = papers_size()
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit.nc"))
        days.isel(time=[0]).to_netcdf(Path(folder, "day.nc"))

        def seconds(*arguments: str) -> float:
            command = [sys.executable, "-m", "bayes_bivbr", *arguments]
            return timed(
                lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True), 5
            )[0]

        target("--help, s", seconds("--help"), high=0.5)
        target(
            "one day as a whole process, s",
            seconds("predict", "fit.nc", "day.nc", "-o", "e.nc"),
            high=4,
        )


if __name__ == "__main__":
    run_parts(ten_sites, season, start_up)
