"""Do the 90% intervals of the 50-year level cover? The spec `climate` on simulated networks.

    python benchmarks/level_intervals.py [--sets 200] [--first-seed 1000] [CASE ...]

Each network has 30 stations and 30 further sites in a square of 300 km. Its margins follow the
elevation, a smooth field and each site's own exposure, in shares that differ between networks. A
third of the stations start late. The values are Brown-Resnick fields, of a new strength each time.
"""

import argparse
import logging
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import bayes_bivbr as bb
from bayes_bivbr._utils.threads import cores

STATIONS, SITES, PERIOD = 30, 60, 50


class Case(NamedTuple):
    years: int = 40
    shapes: tuple[float, float] = (-0.2, 0.1)  # the range of a network's shape
    shape_sd: float = 0.0  # between its sites; the model takes it for 0
    storms: float = 0.0  # a year, in place of yearly maxima
    is_gaussian: bool = False  # whether a Gaussian copula ties the sites, in place of our process
    trend: float = 0.0  # the sd of the location's change per decade, in scales


CASES = {
    "40_years": Case(),
    "15_years": Case(years=15),
    "heavy_tails": Case(shapes=(0.05, 0.25)),
    "unlike_shapes": Case(shape_sd=0.05),
    "storms": Case(years=25, storms=3),
    "trend": Case(trend=0.15),
    "gaussian": Case(is_gaussian=True),
}


def deviations(distance: np.ndarray, sd: float, rng: np.random.Generator) -> np.ndarray:
    """A smooth field plus each site's own part."""
    share, reach = rng.uniform(0.2, 0.9), rng.uniform(40, 200)
    covariance = share * np.exp(-distance / reach) + (1 - share) * np.eye(len(distance))
    return sd * np.linalg.cholesky(covariance) @ rng.normal(size=len(distance))


def times_of(case: Case, rng: np.random.Generator) -> np.ndarray:
    if not case.storms:
        return np.arange(1981, 1981 + case.years)
    days = rng.choice(365 * case.years, rng.poisson(case.storms * case.years), replace=False)
    return np.datetime64("1981-01-01", "ns") + np.sort(days).astype("m8[D]")


def simulated(case: Case, seed: int) -> tuple[xr.Dataset, dict[str, np.ndarray]]:
    """Values at all sites, and the true level in the last year and its change per decade."""
    rng = np.random.default_rng([seed, list(CASES.values()).index(case)])
    xy, elevation = rng.uniform(0, 300, (SITES, 2)), rng.gamma(2, 150, SITES)
    distance, times = cdist(xy, xy), times_of(case, rng)
    exposure = rng.uniform(0, 0.0003) * elevation + deviations(
        distance, rng.uniform(0.03, 0.1), rng
    )
    scale = 3.2 * np.exp(
        rng.uniform(0, 1) * exposure + deviations(distance, rng.uniform(0.03, 0.12), rng)
    )
    shape = rng.uniform(*case.shapes) + deviations(distance, case.shape_sd, rng)
    change = case.trend * rng.normal() * scale
    decades = (np.arange(len(times)) - len(times) + 1)[:, None] / 10
    law = stats.genextreme(-shape, 25 * np.exp(exposure) + change * decades, scale)

    gamma = (distance / np.exp(rng.uniform(np.log(10), np.log(150)))) ** rng.uniform(0.3, 1)
    if case.is_gaussian:
        correlation = 0.9 * np.exp(-gamma / 2) + 0.1 * np.eye(SITES)
        fields = rng.multivariate_normal(np.zeros(SITES), correlation, len(times))
        values = law.ppf(stats.norm.cdf(fields))
    else:
        values = law.ppf(stats.gumbel_r.cdf(bb.simulate(gamma, len(times), rng)))
    start = np.where(np.arange(SITES) % 3, 0, rng.integers(0, len(times) - 10, SITES))
    values[np.arange(len(times))[:, None] < start] = np.nan
    places = {"x": xy[:, 0], "y": xy[:, 1], "elevation": elevation}
    coords = {"time": times, "station": [f"S{k:02}" for k in range(SITES)]}
    coords |= {name: ("station", own) for name, own in places.items()}
    data = xr.Dataset({"obs": (("time", "station"), values, {"units": "m/s"})}, coords)
    return data, {"level": law.ppf(1 - 1 / (PERIOD * (case.storms or 1)))[-1], "change": change}


def covered(name: str, seed: int) -> dict:
    """The share of the intervals that hold the truth, in one network."""
    warnings.simplefilter("ignore")
    logging.getLogger("bayes_bivbr").setLevel(logging.ERROR)
    case = CASES[name]
    data, truth = simulated(case, seed)
    spec = {
        "base": "climate",
        "margins": {"covariates": ["year"] * bool(case.trend)},
        "sampler": {"chains": 1, "draws": 1000},
    }
    fit = bb.fit(data.isel(station=slice(STATIONS)), spec, seed, progress=False)
    found = fit.return_levels([PERIOD], sites=data, unit="years").squeeze("period")
    row = {"case": name}
    for label, own in {"fitted": slice(STATIONS), "new": slice(STATIONS, None)}.items():
        low, high, level = (
            found["lower"].values[own],
            found["upper"].values[own],
            truth["level"][own],
        )
        row[label] = np.mean((low <= level) & (level <= high))
        row[f"{label}, truth above"] = np.mean(level > high)
        if case.trend:
            inside = (found["change_lower"] <= truth["change"]) & (
                truth["change"] <= found["change_upper"]
            )
            row[f"{label}, change"] = inside.values[own].mean()
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1000)
    options = parser.parse_args()
    tasks = product(options.cases, range(options.first_seed, options.first_seed + options.sets))
    with ProcessPoolExecutor(cores(), get_context("spawn")) as pool:
        table = pd.DataFrame(pool.map(covered, *zip(*tasks, strict=True)))
    groups = table.groupby("case", sort=False)
    print((100 * groups.mean()).round(1).to_string())
    print("\nStandard errors:", (100 * groups.sem()).round(1).to_string(), sep="\n")


if __name__ == "__main__":
    main()
