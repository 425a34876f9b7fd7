"""The default model away from its home ground.
DWD cases use the training years alone.

python benchmarks/settings.py [no_mean] [few_months] [temperature] [srft] [small_network_1] ...
"""

import sys
import warnings
from functools import partial

import numpy as np
import xarray as xr
from common import DATA, dwd, fitted, skill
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
    cases = {case.__name__: case for case in (no_mean, few_months, temperature, srft)}
    cases |= {f"small_network_{seed}": partial(small_network, seed) for seed in range(1, 11)}
    rivals = ("obs_gev", "local_emos", "neighbourhood_emos", "full_emos")
    print(f"| case | CRPS | raw | against {' | '.join(rivals)} | coverage |")
    for name in sys.argv[1:] or cases:
        train, test = cases[name]()
        fit = fitted(name, train, "quick" if name == "no_mean" else "default")
        # In a small network, the noise of 100 members would be as large as the differences.
        members = 100 if test.sizes["station"] > 30 else 1000
        scores = bb.verify(fit.predict(test, members, seed=2), test)
        skills = " | ".join(skill(scores, rival) for rival in rivals)
        means = f"{scores['crps']:.3f} | {scores['crps_raw']:.3f}"
        print(f"| {name} | {means} | {skills} | {scores['coverage']:.1%} |", flush=True)
