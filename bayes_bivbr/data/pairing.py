"""The safety net for wrongly paired days."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr.data.readers import dates
from bayes_bivbr.errors import counted, listing, warn

_FEWEST_DAYS = 8
_MOST_UNPAIRED = 0.2
_SHIFTS = (-1, 1, -2, 2, -3, 3)  # days


def _by_day(values: xr.DataArray) -> pd.DataFrame:
    """Each day's largest value at each station."""
    cases = values.transpose("time", "station", ...).values
    largest = np.fmax.reduce(cases.reshape(*cases.shape[:2], -1), axis=2)
    table = pd.DataFrame(largest, columns=values["station"].values)
    return table.groupby(values["time"].values.astype("M8[D]").astype("M8[ns]")).max()


def _correlation(obs: pd.DataFrame, forecast: pd.DataFrame) -> float:
    obs, forecast = obs.align(forecast, join="inner")
    both = obs.notna() & forecast.notna()
    if both.any(axis=1).sum() < _FEWEST_DAYS:
        return np.nan
    ranks = [
        (own := table.where(both).rank()).to_numpy() - own.mean().to_numpy()
        for table in (obs, forecast)
    ]
    size = np.sqrt(np.nansum(ranks[0] ** 2) * np.nansum(ranks[1] ** 2))
    return float(np.nansum(ranks[0] * ranks[1]) / size) if size else np.nan


def correlation(obs: xr.DataArray, forecast: xr.DataArray) -> float:
    """The rank correlation of daily maxima within stations; NaN with too few days."""
    dated = obs["time"].dtype.kind == forecast["time"].dtype.kind == "M"
    return _correlation(_by_day(obs), _by_day(forecast)) if dated else np.nan


def clearly_better(one: float, other: float) -> bool:
    """Whether a correlation beats another by more than chance would."""
    return one > 0.4 and 1 - one < 0.8 * (1 - np.nan_to_num(other))


def warn_if_shifted(obs: xr.DataArray, forecast: xr.DataArray) -> bool:
    """Warn, and return True, if one lead's forecasts match other days' observations better."""
    if obs["time"].dtype.kind != "M":
        return False
    seen, said = _by_day(obs), _by_day(forecast)
    own = _correlation(seen, said)
    moved = pd.Series(
        {days: _correlation(seen, said.shift(days, "D")) for days in _SHIFTS}
    ).dropna()
    if len(moved) and np.isfinite(own) and clearly_better(moved.max(), own):
        days = int(moved.idxmax())
        warn(
            f"The forecasts match the observations better {counted(abs(days), 'day')} "
            f"{'later' if days > 0 else 'earlier'} (rank correlation {moved.max():.2f}, against "
            f"{own:.2f}), so the days may be shifted. Check whether a time is the issue time "
            "(--time-is issued), the end of a period, or local midnight (--time-zone)."
        )
        return True
    return False


def warn_if_unpaired(obs: xr.DataArray, forecast: xr.DataArray) -> None:
    """Warn if many days have only observations, or only forecasts."""
    seen, said = (
        v.notnull().any([d for d in v.dims if d != "time"]).values for v in (obs, forecast)
    )
    for own, other, have, lack in (
        (seen, said, "observations", "forecast"),
        (said, seen, "forecasts", "observation"),
    ):
        if other.any() and (alone := own & ~other).sum() > max(_MOST_UNPAIRED * own.sum(), 2):
            warn(
                f"{alone.sum()} of the {own.sum()} days with {have} find no partner: there is no "
                f"{lack} on {listing(map(dates.label, obs['time'].values[alone]), 3)}. Check the "
                "files' periods, and the hours of their times."
            )
