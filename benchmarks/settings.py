"""The default model away from its home ground.
DWD cases use the training years alone.

python benchmarks/settings.py [winter_storms] [no_mean] [few_months] [temperature] ...
"""

import sys
import warnings
from functools import partial

import numpy as np
import xarray as xr
from common import DATA, dwd, fitted, skill, us_tmax, winter_storms
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import bayes_bivbr as bb

Split = tuple[xr.Dataset, xr.Dataset]


def within_training_years() -> Split:
    train = dwd()[0]
    held_out = train["time"].dt.year.isin([2005, 2011, 2017]).values
    return train.isel(time=~held_out), train.isel(time=held_out)


def no_mean() -> Split:
    return tuple(part.drop_vars("mean_forecast") for part in within_training_years())


def few_months() -> Split:
    train, test = within_training_years()
    return train.sel(time=slice("2009-05", "2009-08")), test


def small_network(seed: int) -> Split:
    """Simulated gusts that share nine tenths of their noise, at 15 stations within 30 km."""
    rng = np.random.default_rng(seed)
    xy, days = rng.uniform(0, 30, (15, 2)), 700
    root = np.linalg.cholesky(0.9 * np.exp(-cdist(xy, xy) / 60) + 0.1 * np.eye(15))
    wind, signal, error, own = rng.normal(size=(4, days, 15)) @ root.T
    m = np.exp(1.5 + 0.4 * wind)
    obs = (1.5 * m + 3) * np.exp(0.1 * rng.normal(size=15) + 0.15 * signal + 0.12 * error)
    forecast = (1.7 * m + 2) * np.exp(0.15 * signal + 0.08 * own)
    return halves({"obs": obs.round(), "forecast": forecast, "mean_forecast": m}, xy)


def temperature() -> Split:
    """Simulated Gaussian daily maxima in kelvin, with seasons and 10 members. No part is a GEV."""
    rng = np.random.default_rng(2)
    xy, days = rng.uniform(0, 500, (25, 2)), 900
    large, small = (
        np.linalg.cholesky(np.exp(-cdist(xy, xy) / km) + 0.02 * np.eye(25)) for km in (900, 120)
    )
    weather = lfilter([2.5], [1, -0.75], rng.normal(size=(days, 25)) @ large.T, axis=0)
    truth = (
        286
        + 9 * np.sin(2 * np.pi * np.arange(days) / 365)[:, None]
        + 2 * rng.normal(size=25)
        + weather
    )
    difficulty = np.exp(0.3 * rng.normal(size=(days, 1)))
    centre = (
        truth + rng.normal(size=25) - 1 + 1.2 * difficulty * (rng.normal(size=(days, 25)) @ small.T)
    )
    members = centre[..., None] + 0.7 * difficulty[..., None] * (
        small @ rng.normal(size=(days, 25, 10))
    )
    return halves(
        {"obs": (truth + 0.5 * rng.normal(size=truth.shape)).round(1), "forecast": members}, xy
    )


def dense_temperature(seed: int) -> Split:
    """Simulated summer maxima at 25 stations within 30 km; three summers of two months train."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 30, (25, 2))
    summers = [xr.date_range(f"{year}-06-30", periods=62) for year in range(2013, 2018)]
    times = np.concatenate(summers)
    days, km = len(times), cdist(xy, xy)
    root = np.linalg.cholesky(0.65 * np.exp(-km / 150) + 0.15 * np.exp(-km / 10) + 0.2 * np.eye(25))
    weather = lfilter([2.2], [1, -0.7], rng.normal(size=(days, 1)), axis=0)
    forecast = weather + 30 + rng.normal(size=25) + 0.5 * rng.normal(size=(days, 25))
    student = rng.normal(size=(days, 25)) @ root.T * np.sqrt(8 / rng.chisquare(8, (days, 1)))
    error = lfilter([1.2], [1, -0.35], student, axis=0)
    obs = 30 + 0.9 * (forecast - 30) + error + 0.8 * rng.normal(size=25)
    data = xr.Dataset(
        {
            "obs": (("time", "station"), obs.round(1)),
            "forecast": (("time", "station"), forecast - 0.6),
        },
        {"time": times, "x": ("station", xy[:, 0]), "y": ("station", xy[:, 1])},
        {"units": "degC"},
    )
    return data.isel(time=slice(186)), data.isel(time=slice(186, None))


def few_storms(seed: int) -> Split:
    """Seven of the training winters at 41 stations, and the other training winters."""
    data, rng = winter_storms()[0], np.random.default_rng(seed)
    winter = (data["time"].dt.year - (data["time"].dt.month < 7)).values
    chosen = np.isin(winter, rng.permutation(np.unique(winter))[:7])
    data = data.isel(station=np.sort(rng.permutation(data.sizes["station"])[:41]))
    return data.isel(time=chosen), data.isel(time=~chosen)


def nine_months() -> Split:
    """The US cities one day ahead, within the training period."""
    data = bb.read(us_tmax()[0], lead=24)
    return data.sel(time=slice("2014-07", "2015-03")), data.sel(time=slice("2015-04", "2015-09"))


def srft() -> Split:
    """A real temperature ensemble at 969 stations, from the R package ensembleBMA."""
    members = ["CMCG", "ETA", "GASP", "GFS", "JMA", "NGPS", "TCWB", "UKMO"]
    data = bb.read(DATA / "uwme-temperature" / "srft.csv", member_columns=members)
    return data.sel(time=slice("2004-02-10")), data.sel(time=slice("2004-02-11", None))


def halves(fields: dict[str, np.ndarray], xy: np.ndarray) -> Split:
    days = len(fields["obs"])
    coords = {
        "time": xr.date_range("2020-01-01", periods=days),
        "x": ("station", xy[:, 0]),
        "y": ("station", xy[:, 1]),
    }
    data = xr.Dataset(
        {k: (("time", "station", "member")[: v.ndim], v) for k, v in fields.items()}, coords
    )
    return data.isel(time=slice(days // 2)), data.isel(time=slice(days // 2, None))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    plain = (winter_storms, nine_months, no_mean, few_months, temperature, srft)
    cases = {case.__name__: case for case in plain}
    for seeded in (few_storms, dense_temperature, small_network):
        cases |= {f"{seeded.__name__}_{seed}": partial(seeded, seed) for seed in (1, 2, 3)}
    print("| case | CRPS | against the best rival | area maximum | coverage | past the record |")
    for name in sys.argv[1:] or cases:
        train, test = cases[name]()
        fit = fitted(
            name.replace("winter_", "winter-"), train, "quick" if name == "no_mean" else "default"
        )
        # In a small network, the noise of 100 members would be as large as the differences.
        members = 500 if test["obs"].size < 20_000 else 100
        ensemble = fit.predict(test, members, seed=2)
        scores = bb.verify(ensemble, test)
        skills = [
            skill(scores, scores["best_rivals"][own], own) for own in ("crps", "area_max_crps")
        ]
        low = train["obs"].min()
        high = train["obs"].max()
        drawn = ensemble["ensemble"]
        past = max(drawn.max() - high, low - drawn.min()) / (high - low)
        print(
            f"| {name} | {scores['crps']:.3f} | {' | '.join(skills)} | {scores['coverage']:.1%} "
            f"| {float(past):.2f} |",
            flush=True,
        )
