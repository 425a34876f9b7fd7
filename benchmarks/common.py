"""What the benchmarks share."""

import os
import re
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats
from scipy.special import logit, ndtr

import bayes_bivbr as bb
from bayes_bivbr.fitting.fitted import record_of
from bayes_bivbr.rivals.copula import fit_copula
from bayes_bivbr.verification.summary import skill_interval

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("BAYES_BIVBR_SHARED", ROOT.parent / "shared")) / "data"
DISTRICTS = DATA / "germany" / "districts.geojson"


def dwd(region: str = "north") -> tuple[xr.Dataset, xr.Dataset]:
    """The DWD gusts, from the shared folder where there is one, and else downloaded."""
    return bb.dwd_gusts(DATA / "dwd-gusts" if DATA.is_dir() else None, region)


def us_tmax() -> tuple[xr.Dataset, xr.Dataset]:
    """The US temperatures, likewise."""
    return bb.us_tmax(DATA / "us-tmax" if DATA.is_dir() else None)


def winter_storms() -> tuple[xr.Dataset, xr.Dataset]:
    """The storms of winters that begin in an odd year, and the others."""
    data = bb.read(DATA / "dwd-winter-storms" / "storms.csv")
    winter = data["time"].dt.year - (data["time"].dt.month < 7)
    odd = winter.values % 2 == 1
    return data.isel(time=odd), data.isel(time=~odd)


def annual_gusts() -> xr.Dataset:
    """The Dutch stations' highest gust of each year."""
    folder = DATA / "knmi-annual-gusts"
    return bb.read(
        folder / "wind.csv", stations=folder / "coord.csv", variable="obs", obs_units="0.1 m/s"
    )


def fitted(name: str, train: xr.Dataset, model: Any = "default") -> bb.Fit:
    """A fit with seed 1. If $BAYES_BIVBR_FITS names a folder, fits are kept there and reused."""
    kept = (
        Path(os.environ["BAYES_BIVBR_FITS"], f"{name}.nc")
        if "BAYES_BIVBR_FITS" in os.environ
        else None
    )
    if kept and kept.exists():
        fit, how = bb.load(kept), "reused"
    else:
        seconds, fit = timed(lambda: bb.fit(train, model, seed=1, progress=False))
        how = f"{seconds:.0f} s"
        if kept:
            fit.save(kept)
    print(f"{name}: {how}; {fit.diagnostics}", flush=True)
    return fit


def peak_of(script: str) -> float:
    """The largest memory, in GB, of a new process that runs some Python."""
    command = [
        sys.executable,
        "-W",
        "ignore",
        "-c",
        f"{script}; print(open('/proc/self/status').read())",
    ]
    return peak_gb(subprocess.check_output(command, text=True))


def run_parts(*parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or all."""
    warnings.simplefilter("ignore")
    by_name = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or by_name:
        print(f"\n== {name}", flush=True)
        by_name[name]()


def timed(call: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds of a call, and its last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return sorted(seconds)[repeats // 2], result


def peak_gb(status: str | None = None) -> float:
    """The largest resident memory so far (on Linux), of this process or of one with that status."""
    status = status or Path("/proc/self/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e9


def target(label: str, value: float, low: float | None = None, high: float | None = None) -> None:
    """Print a figure beside its target."""
    met = (low is None or value >= low) and (high is None or value <= high)
    bounds = " and ".join(
        f"{word} {x:g}" for word, x in (("at least", low), ("at most", high)) if x is not None
    )
    print(
        f"{label}: {value:.4g}" + (f"  ({bounds}: {'met' if met else 'MISSED'})" if bounds else ""),
        flush=True,
    )


def skill(scores: dict, rival: str, score: str = "crps") -> str:
    """The ensemble's skill against a rival, with its interval."""
    return _in_words(scores["skill_against"][rival][score])


def gain(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Likewise, from each day's total score."""
    return _in_words(skill_interval(ours, theirs))


def probability_of(obs: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Each observation's place among its members, between 0 and 1."""
    below = (members < obs[..., None]).sum(axis=2)
    return np.where(np.isnan(obs), np.nan, (below + 0.5) / (members.shape[2] + 1))


def copula_of(fit: bb.Fit, train: xr.Dataset) -> np.ndarray:
    """The correlations of a Gaussian copula on our own margins, fitted as the rivals' is."""
    members = fit.predict(train, 60, seed=2)["ensemble"].values
    places = probability_of(train["obs"].values, members)
    return fit_copula(logit(places), record_of(fit).layout.network)[1]


def _gaussian_fields(correlation: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.linalg.cholesky(correlation) @ np.random.default_rng(2).normal(size=shape)


def with_a_gaussian_copula(fit: bb.Fit, train: xr.Dataset, members: np.ndarray) -> np.ndarray:
    """Our own members at each station, put in the order of Gaussian fields."""
    ranks = _gaussian_fields(copula_of(fit, train), members.shape).argsort().argsort()
    return np.take_along_axis(np.sort(members), ranks, axis=2)


def skewed_emos_members(
    fit: bb.Fit, train: xr.Dataset, ensemble: xr.Dataset, members: int
) -> np.ndarray:
    """Full EMOS and its copula, with Johnson's SU law fitted to its training residuals."""
    past, later = (
        own.sel(reference="full_emos", baseline="full_emos")
        for own in (fit.predict(train, 2, seed=2), ensemble)
    )
    residuals = ((train["obs"] - past["reference_loc"]) / past["reference_scale"]).values
    law = stats.johnsonsu(*stats.johnsonsu.fit(residuals[np.isfinite(residuals)]))
    loc, scale = (later[f"reference_{name}"].values[..., None] for name in ("loc", "scale"))
    fields = _gaussian_fields(later["copula"].values.astype(float), (*loc.shape[:2], members))
    return np.maximum(loc + scale * law.ppf(ndtr(fields)), 0)


def _in_words(found: dict) -> str:
    return f"{found['skill']:+.1%} [{found['low']:+.1%}, {found['high']:+.1%}]"
