"""Do the 90% intervals cover? The product's own fit on simulated data sets with a known truth.

    python benchmarks/intervals.py [--sets 60] [--unadjusted 6] [--save FILE]

Each of four models is fitted to `--sets` data sets. Every second one has serially dependent days.
Of its 20 stations, 4 have short records and 6 have staggered ones. The learned models also get
three covariates that are the same at all stations, with true slopes of 0, 1.25 and 3 standard
errors. The default route, `auto`, gets data of the paper's process, as conditioning does. The first
`--unadjusted` sets are also fitted with the product likelihood as it is and the naive WLS target.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import numpy as np
import pandas as pd
import xarray as xr

import bayes_bivbr as bb
from bayes_bivbr._utils.threads import cores
from bayes_bivbr.data.examples.simulated import VARIOGRAM
from bayes_bivbr.dependence.variogram import Variogram, extremal_coefficient
from bayes_bivbr.fitting.fitted import record_of
from bayes_bivbr.margins import gev
from bayes_bivbr.margins.layout import Component

STATIONS, DAYS, PERSISTENCE = 20, 360, 0.3
RANGES = np.array([30.0, 120.0, 300.0])
RECORDS = np.repeat(["short", "staggered", "whole"], [4, 6, 10])
MODELS = {
    "paper": {"normalisation": "paper"},
    "conditioning": {"route": "conditioning"},
    "regression": {"route": "regression"},
    "auto": {"route": "auto"},
}
WEAK = {"none": 0.0, "weak": 1.25, "clear": 3.0}  # each covariate's slope, in standard errors


def simulate_days(
    gamma: np.ndarray, days: int, persistence: float, rng: np.random.Generator
) -> np.ndarray:
    """Brown-Resnick fields (days, sites) in a max-autoregression, which keeps their law."""
    fields = bb.simulate(gamma, days, rng)
    for day in range(1, days if persistence else 0):
        fields[day] = np.maximum(
            fields[day - 1] + np.log(persistence), fields[day] + np.log1p(-persistence)
        )
    return fields


def observed_days(rng: np.random.Generator) -> np.ndarray:
    """A short record is the last 20 to 40 days, and a staggered one any third of the period."""
    day, short, staggered = np.arange(DAYS)[:, None], RECORDS == "short", RECORDS == "staggered"
    first = np.select(
        [short, staggered], [DAYS - rng.integers(20, 41, STATIONS), rng.integers(0, 240, STATIONS)]
    )
    return (day >= first) & (day < np.where(staggered, first + DAYS // 3, DAYS))


def random_variogram(rng: np.random.Generator) -> Variogram:
    values = {name: v * np.exp(0.15 * rng.normal()) for name, v in VARIOGRAM.parameters.items()}
    return Variogram("bivariate", values | {"correlation": min(values["correlation"], 0.85)})


def standard_error(gumbel: np.ndarray, scale: np.ndarray, shape: float) -> float:
    """Of a shared slope on a covariate that is white noise from day to day: the sandwich's."""
    score = np.nan_to_num((1 + shape - np.exp(-gumbel)) * np.exp(-shape * gumbel) / scale)
    return np.sqrt((score.sum(axis=1) ** 2).sum()) / (score**2).sum()


def simulated(seed: int, model: str) -> tuple[xr.Dataset, dict, Variogram]:
    """A data set on a new network; its true margins at the covariates' means, and its variogram."""
    rng = np.random.default_rng([3, seed, list(MODELS).index(model)])
    xy = rng.uniform(0, 400, (STATIONS, 2))
    variogram = random_variogram(rng)
    seen = observed_days(rng)
    gamma = variogram.matrix(np.vstack([xy, xy]), np.repeat([0, 1], STATIONS))
    obs, forecast = np.split(simulate_days(gamma, DAYS, PERSISTENCE * (seed % 2), rng), 2, axis=1)
    if model == "regression":  # the forecast acts as a covariate alone
        forecast = simulate_days(gamma, DAYS, 0.0, rng)[:, STATIONS:]
    wind = bb.simulated_gusts(STATIONS, DAYS, 1, seed)["mean_forecast"].values * (model != "paper")
    coords = {
        "time": pd.date_range("2020-01-01", periods=DAYS),
        "x": ("station", xy[:, 0]),
        "y": ("station", xy[:, 1]),
    }
    data, truth = xr.Dataset(coords=coords), {}
    if model != "paper":
        data["mean_forecast"] = ("time", "station"), wind
    for name, gumbel, cases in (("forecast", forecast, seen | True), ("obs", obs, seen)):
        exposure = 0.12 * rng.normal(size=STATIONS)
        loc, slope = 5 * np.exp(exposure), 1.4 + 0.08 * rng.normal(size=STATIONS)
        scale = 2 * np.exp(0.7 * exposure + 0.06 * rng.normal(size=STATIONS))
        shape, anomaly = rng.uniform(-0.15, 0.15), wind - wind[cases].mean()
        daily, by_others = loc + slope * anomaly, 0 * anomaly
        if name == "obs" and model == "regression":
            by_others = 0.5 * (data["forecast"].values - data["forecast"].values[cases].mean())
        daily += by_others
        daily_scale = scale * np.exp(0.05 * anomaly)
        if name == "obs" and model != "paper":
            error = standard_error(np.where(cases, gumbel, np.nan), daily_scale, shape)
            truth["weak_slopes"] = error * np.array(list(WEAK.values()))
            for label, own in zip(WEAK, truth["weak_slopes"], strict=True):
                covariate = rng.normal(size=(DAYS, 1)) * np.ones(STATIONS)
                data[label] = ("time", "station"), covariate
                daily += own * (covariate - covariate[cases].mean())
                by_others += own * covariate
        values = gev.from_gumbel(gumbel, daily, daily_scale, shape)
        data[name] = ("time", "station"), np.where(cases, values, np.nan)
        truth |= {
            f"loc_{name}": loc,
            f"scale_{name}": scale,
            f"shape_{name}": shape,
        }
        if model != "paper":  # per standard deviation of m, with the others' part that follows m
            sd = anomaly[cases].std()
            truth[f"slope_{name}"] = slope * sd + (by_others * anomaly)[cases].mean() / sd
    return data, truth, variogram


def inside(draws: np.ndarray, value: np.ndarray) -> np.ndarray:
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return (low <= value) & (value <= high)


def weak_slopes_inside(component: Component, trend: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """From the (draws, terms) mean trend. The fit's slopes are on whitened covariates."""
    whitened = np.linalg.solve(component.loc.whiten[-len(WEAK) :, -len(WEAK) :].T, slopes)
    draws = component.unit * trend[:, component.places.loc_slopes][:, -len(WEAK) :]
    return inside(draws, whitened)


def spec_of(model: str, adjusted: bool, draws: int) -> dict:
    covariates = [] if model == "paper" else list(WEAK)
    return {
        "margins": MODELS[model] | {"adjust": adjusted, "covariates": covariates},
        "dependence": {"target": "calibrated" if adjusted else "naive"},
        "sampler": {"chains": 1, "draws": draws},
    }


def covered(seed: int, model: str, adjusted: bool, draws: int = 600) -> dict:
    """The share of each group's 90% intervals that hold the truth, in one data set."""
    data, truth, variogram = simulated(seed, model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = bb.fit(data, spec_of(model, adjusted, draws), seed, progress=False)
    posterior = fit.idata.posterior
    row = {"posterior": "adjusted" if adjusted else "unadjusted", "model": model}
    stations = {name: posterior[f"{name}_obs"][0] for name in ("loc", "scale")}
    for (name, drawn), record in product(stations.items(), np.unique(RECORDS)):
        hits = inside(drawn, truth[f"{name}_obs"])
        row[f"{name}, {record} records"] = hits[record == RECORDS].mean()
    if "slope_obs" in truth:
        slopes = posterior["loc_slope_obs"][0].sel(loc_covariate_obs="m")
        row["slopes on m"] = inside(slopes, truth["slope_obs"]).mean()
        component, trend = record_of(fit).layout.components["obs"], posterior["trend_obs"].values
        hits = weak_slopes_inside(component, trend[0, :, 0], truth["weak_slopes"])
        for size, hit in zip(WEAK.values(), hits, strict=True):
            row[f"shared slope of {size:g} standard errors"] = float(hit)
    components = ["obs"] if model == "regression" else ["obs", "forecast"]
    row["shapes"] = np.mean(
        [
            inside(posterior[key][0], truth[f"shape_{name}"])
            for name in components
            for key in posterior.data_vars
            if key.endswith(f"shape_{name}")
        ]
    )
    theta = extremal_coefficient(variogram.gamma(np.column_stack([RANGES, 0 * RANGES])))
    hits = inside(fit.extremal_coefficient(RANGES, draws=300).values, theta)
    return row | {"extremal coefficients": hits[: 2 * len(components) - 1].mean()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=60)
    parser.add_argument("--unadjusted", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--save", help="a CSV file for each data set's row")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.sets)
    tasks = [
        *product(seeds, MODELS, [True]),
        *product(seeds[: options.unadjusted], MODELS, [False]),
    ]
    with ProcessPoolExecutor(cores(), get_context("spawn")) as pool:
        table = pd.DataFrame(pool.map(covered, *zip(*tasks, strict=True)))
    if options.save:
        table.to_csv(options.save)
    groups = table.groupby(["posterior", "model"])
    print((100 * groups.mean()).round(1).assign(data_sets=groups.size()).T.to_string())
    print("\nStandard errors:", (100 * groups.sem()).round(1).T.to_string(), sep="\n")


if __name__ == "__main__":
    main()
