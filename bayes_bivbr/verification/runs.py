"""Scores of whole runs: the maximum over three lead times, at a station and anywhere."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.rivals.members import space_time_members
from bayes_bivbr.verification import scores

WINDOW = 3  # lead times
_LEVEL = 0.9
_BLOCK = 4_000_000  # values at a time


def _independent_days(members: Array) -> Array:
    """The same members, with each lead's taken from other scenarios."""
    by_lead = enumerate(members.swapaxes(0, 1))
    return np.stack([np.roll(lead, place, axis=2) for place, lead in by_lead], axis=1)


def _window_maxima(values: Array) -> Array:
    """Over the second axis. A window with a gap has none."""
    width = min(WINDOW, values.shape[1])
    return np.lib.stride_tricks.sliding_window_view(values, width, axis=1).max(axis=-1)


def _run_means(values: Array, present: Array) -> Array:
    axes = tuple(range(1, values.ndim))
    count = present.sum(axis=axes)
    return np.where(present, values, 0).sum(axis=axes) / np.where(count > 0, count, np.nan)


def _scores(obs: Array, members: Array, estimator: scores.Estimator) -> Iterator[tuple[str, Array]]:
    """Each run's mean scores, from maxima (runs, windows, stations) with NaN for gaps."""
    present = np.isfinite(obs)
    anywhere = np.fmax.reduce(obs, axis=2), np.where(present[..., None], members, -1e30).max(axis=2)
    for place, (seen, said) in {"station": (obs, members), "area": anywhere}.items():
        crps = scores.crps_ensemble(seen, members=said, estimator=estimator)
        yield f"{place}_crps", _run_means(crps, np.isfinite(seen))
        low, high = scores.interval(said, _LEVEL)
        yield f"{place}_coverage", _run_means((low <= seen) & (seen <= high), np.isfinite(seen))


def run_scores(
    ensemble: xr.Dataset, data: xr.Dataset, estimator: scores.Estimator, seed: int
) -> Iterator[tuple[tuple[str, str], pd.Series]]:
    """By forecast and score, the values of some runs at a time."""
    runs, rng = ensemble.sizes["issued"], np.random.default_rng(seed)
    size = max(1, _BLOCK * runs // ensemble["ensemble"].size)
    for start in range(0, runs, size):
        part = ensemble.isel(issued=slice(start, start + size)).load()
        members = part["ensemble"].values
        times = part["time"].values
        place = data.indexes["time"].get_indexer(times.ravel()).reshape(times.shape)
        obs = np.where((place >= 0)[..., None], data["obs"].values[place], np.nan)
        if "given" in part:
            obs[part["given"].values == 1] = np.nan
        obs = _window_maxima(np.where(np.isfinite(members).all(axis=3), obs, np.nan))
        forecasts = {"ensemble": members, "independent_days": _independent_days(members)}
        for name, values in (forecasts | space_time_members(part, rng)).items():
            for score, means in _scores(obs, _window_maxima(values), estimator):
                yield (name, score), pd.Series(means, part.indexes["issued"])
