"""Simulated data with a known truth, for the demo, the tests and the studies."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from scipy.special import exprel

from bayes_bivbr._utils.limits import enforce, whole_number
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.normalise import drivers
from bayes_bivbr.data.reading import read
from bayes_bivbr.dependence.variogram import Variogram
from bayes_bivbr.simulation.api import simulate

# About the dependence of German gusts.
VARIOGRAM = Variogram(
    "bivariate",
    {
        "common_sd": 0.7,
        "common_rate": 1 / 130,
        "common_flattening": 0.4,
        "offset_sd": 0.3,
        "sd_obs": 0.9,
        "smoothness_obs": 0.35,
        "sd_forecast": 0.8,
        "smoothness_forecast": 0.6,
        "rate": 1 / 90,
        "correlation": 0.6,
        "anisotropy_cos": 0.15,
        "anisotropy_sin": -0.1,
    },
)
_HOURS = 4


def _as_gev(gumbel: Array, loc: Array, scale: Array, shape: float) -> Array:
    return loc + scale * gumbel * exprel(shape * gumbel)


def _mean_wind(xy: Array, days: int, members: int, rng: np.random.Generator) -> Array:
    """Hourly mean winds (days, stations, members, hours) around a slowly changing weather."""
    root = np.linalg.cholesky(np.exp(-cdist(xy, xy) / 600) + 1e-6 * np.eye(len(xy)))
    weather = lfilter([0.8], [1, -0.6], rng.normal(size=(days, len(xy))) @ root.T, axis=0)
    noise = 0.06 * rng.normal(size=(days, len(xy), members, 1))
    noise = noise + 0.1 * rng.normal(size=(days, len(xy), members, _HOURS))
    return np.exp(1.5 + 0.35 * weather[..., None, None] + noise)


def _with_leads(
    data: xr.Dataset, xy: Array, leads: list[float], rng: np.random.Generator
) -> xr.Dataset:
    """Multiply the forecasts by an error that wanders off as each run goes on."""
    root = np.linalg.cholesky(np.exp(-cdist(xy, xy) / 300) + 1e-6 * np.eye(len(xy)))
    ahead = np.round(np.array(leads) / 24).astype(int)
    steps = rng.normal(size=(data.sizes["time"] + ahead[-1], len(leads), len(xy))) @ root.T
    by_run = 0.08 * np.cumsum(steps, axis=1)
    run = np.arange(data.sizes["time"])[:, None] + ahead[-1] - ahead
    error = np.exp(by_run[run, np.arange(len(leads))])
    factor = xr.DataArray(error, {"lead": leads}, ("time", "lead", "station"))
    out = data.assign({name: data[name] * factor for name in ("forecast", "mean_forecast")})
    return out.assign_attrs(checked_by="bayes_bivbr")  # so `time` is known to be the valid day


def simulated_gusts(
    stations: int = 20,
    days: int = 400,
    members: int = 8,
    seed: int | None = 0,
    *,
    leads: Sequence[float] | None = None,
) -> xr.Dataset:
    """Simulated gusts in m/s, with a biased and too narrow ensemble forecast of them.

    Observations and the largest member are a bivariate Brown-Resnick process with GEV margins
    that follow the mean wind, in a square 400 km wide. With one member there is a single run.

    Parameters
    ----------
    stations, days, members : int
        The sizes.
    seed : int, optional
        Makes the data repeatable.
    leads : sequence of float, optional
        Lead times in hours, whole days apart. The forecasts then worsen with the lead, and their
        errors persist within a run.

    Returns
    -------
    Dataset
        `obs(time, station)`, `forecast(time, station, member)` and `mean_forecast(time, station,
        member, hour)`. With `leads`, the last two have the dimension `lead` after `time`.

    Examples
    --------
    >>> bb.simulated_gusts(5, 30, members=3)["forecast"].shape
    (30, 5, 3)
    """
    enforce("sites in a matrix", 2 * whole_number("stations", stations, 1))
    cases = whole_number("days", days, 1) * stations
    enforce("values in memory", cases * whole_number("members", members, 1) * _HOURS)
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 400, (stations, 2))
    wind = _mean_wind(xy, days, members, rng)
    data = xr.Dataset(
        {
            "mean_forecast": (("time", "station", "member", "hour"), wind)
            if members > 1
            else (("time", "station"), wind.mean(axis=(2, 3)))
        },
        {
            "time": pd.date_range("2020-01-01", periods=days),
            "station": [f"S{number:03d}" for number in range(stations)],
            "x": ("station", xy[:, 0]),
            "y": ("station", xy[:, 1]),
        },
        {"source": "simulated"},
    )
    m = drivers(data)["m"]
    gamma = VARIOGRAM.matrix(np.vstack([xy, xy]), np.repeat([0, 1], stations))
    gumbel = simulate(gamma, days, rng)
    exposure = np.exp(0.15 * rng.normal(size=stations) + 0.1 * np.sin(xy[:, 0] / 100))
    obs = _as_gev(gumbel[:, :stations], 1.4 * m + 2.5 * exposure, exposure * (0.9 + 0.1 * m), 0.03)
    largest = _as_gev(gumbel[:, stations:], 1.6 * m + 2.5, 0.8 + 0.1 * m, -0.02)
    shortfall = rng.normal(0, 0.04, (days, stations, members))
    forecast = largest[..., None] * np.exp(shortfall - shortfall.max(axis=2, keepdims=True))
    data["obs"] = ("time", "station"), np.maximum(obs, 0)
    data["forecast"] = ("time", "station", "member"), np.maximum(forecast, 0)
    return read(data if leads is None else _with_leads(data, xy, sorted(leads), rng), units="m s-1")
