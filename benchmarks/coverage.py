"""Do the 90% intervals cover? The product's own fit on simulated data sets with a known truth.

    python benchmarks/coverage.py [--sets 120] [--unadjusted 20]

Every second data set has serially dependent days. The first `--unadjusted` are also fitted with
the product likelihood as it is and the naive WLS target.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import xarray as xr

import bayes_bivbr as bb
from bayes_bivbr._utils.threads import cores, serial_blas
from bayes_bivbr.data.examples.simulated import VARIOGRAM, simulate_days
from bayes_bivbr.dependence.variogram import (
    KINDS,
    extremal_coefficient,
    gamma_matrix,
    semivariogram,
)
from bayes_bivbr.margins import gev

STATIONS, DAYS, PERSISTENCE = 20, 360, 0.3
RANGES = {"short": 30.0, "middle": 120.0, "long": 300.0}


def simulated(seed: int, persistence: float) -> tuple[xr.Dataset, dict, np.ndarray]:
    """A data set on a new network with new parameters; its true margins and variogram."""
    rng = np.random.default_rng([2, seed])
    xy = rng.uniform(0, 400, (STATIONS, 2))
    variogram = VARIOGRAM * np.exp(0.15 * rng.normal(size=12))
    variogram[9] = min(variogram[9], 0.85)
    gamma = gamma_matrix(variogram, np.vstack([xy, xy]), np.repeat([0, 1], STATIONS))
    fields = np.split(simulate_days(gamma, DAYS, persistence, rng), 2, axis=1)
    data = xr.Dataset(
        coords={
            "time": pd.date_range("2020-01-01", periods=DAYS),
            "x": ("station", xy[:, 0]),
            "y": ("station", xy[:, 1]),
        }
    )
    truth = {}
    for name, field in zip(("obs", "forecast"), fields, strict=True):
        exposure = 0.12 * rng.normal(size=STATIONS)
        law = (
            5 * np.exp(exposure),
            2 * np.exp(0.7 * exposure + 0.06 * rng.normal(size=STATIONS)),
            rng.uniform(-0.15, 0.15),
        )
        truth |= {
            f"{key}_{name}": value
            for key, value in zip(("loc", "scale", "shape"), law, strict=True)
        }
        data[name] = ("time", "station"), gev.from_gumbel(field, *law)
    return data, truth, variogram


def covered(seed: int, adjusted: bool) -> dict:
    """The share of each quantity's 90% intervals that hold the truth, in one data set."""
    serial = seed % 2 == 1
    data, truth, variogram = simulated(seed, PERSISTENCE * serial)
    spec = {
        "margins": {"normalisation": "paper", "adjust": adjusted},
        "dependence": {"target": "calibrated" if adjusted else "naive"},
        "sampler": {"chains": 2, "draws": 400, "tune": 250},
    }
    with warnings.catch_warnings(), serial_blas():
        warnings.simplefilter("ignore")
        fit = bb.fit(data, spec, seed, progress=False)

    def inside(draws: np.ndarray, value: np.ndarray) -> np.ndarray:
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        return (low <= value) & (value <= high)

    row = {
        "posterior": "adjusted" if adjusted else "unadjusted",
        "days": "serial" if serial else "independent",
    }
    for name, value in truth.items():
        row[name] = inside(np.concatenate(fit.idata.posterior[name].values), value).mean()
    km = np.array(list(RANGES.values()))
    theta = extremal_coefficient(semivariogram(variogram, np.column_stack([km, 0 * km])))
    hits = inside(fit.extremal_coefficient(km, draws=800).values, theta)
    return row | {
        f"theta_{kind}_{name}": float(hits[k, r])
        for k, kind in enumerate(KINDS)
        for r, name in enumerate(RANGES)
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=120)
    parser.add_argument("--unadjusted", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.sets)
    tasks = [(seed, True) for seed in seeds] + [
        (seed, False) for seed in seeds[: options.unadjusted]
    ]
    with ProcessPoolExecutor(cores(), get_context("spawn")) as pool:
        table = pd.DataFrame(pool.map(covered, *zip(*tasks, strict=True)))
    both = pd.concat([table, table.assign(days="all")]).groupby(["posterior", "days"])
    print((100 * both.mean()).round(1).assign(data_sets=both.size()).T.to_string())


if __name__ == "__main__":
    main()
