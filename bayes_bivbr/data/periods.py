"""The period that each row of values covers, and which rows stand for a whole day.

A row's coordinates `since` and `until` are the hours from its time to its period's start and end.
Where a file does not say, they are NaN or absent. An end may be known without its start.
"""

from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers.part import PERIOD, Part
from bayes_bivbr.data.rows import hours
from bayes_bivbr.errors import InputError, listing, tell, warn

HOUR, SECOND = np.timedelta64(1, "h"), np.timedelta64(1, "s")
SUB_DAILY = 20  # hours; a shorter period is a part of a day
_LONGEST_DAY = 26
_SHORTEST_DAY = 12  # a daytime maximum, where it is the day's only value

# What some data will meet, where that has at most one value a day: the days of a daily series, or
# events such as storms, which may last longer.
Beside: TypeAlias = Literal["days", "events"] | None


def are_consecutive_days(times: Array) -> bool:
    """Whether most of some dates follow the one before within a day."""
    steps = np.diff(np.unique(times))
    return times.dtype.kind == "M" and len(steps) > 0 and bool(np.median(steps) <= 24 * HOUR)


class Periods(NamedTuple):
    """Each row's `since` and `until`."""

    since: Array
    until: Array

    @property
    def length(self) -> Array:
        """In hours."""
        return self.until - self.since

    def middles(self, times: Array) -> Array:
        """An instant that lies in the day which holds most of each period."""
        middle = np.where(np.isnan(self.since), self.until, (self.since + self.until) / 2)
        return times + hours(np.nan_to_num(middle)) - SECOND * np.isfinite(middle)


def periods_of(rows: xr.Dataset | xr.DataArray) -> Periods:
    """The periods of some rows."""
    unknown = np.full(rows.sizes["time"], np.nan)
    return Periods(*(rows[name].values if name in rows.coords else unknown for name in PERIOD))


def day_of(times: Array, options: ReadOptions) -> Array:
    """The date on which each instant falls, in the options' time zone."""
    wall = pd.DatetimeIndex(times, tz="UTC").tz_convert(options.zone).tz_localize(None)
    return wall.floor("D").as_unit("ns").to_numpy()


def _runs(rows: xr.Dataset) -> Array:
    """Each row's issue time; the same for all where there are no lead times."""
    if "lead" not in rows.coords:
        return np.zeros(rows.sizes["time"], "M8[ns]")
    return rows["time"].values - hours(np.nan_to_num(rows["lead"].values))


def _in_words(rows: xr.Dataset, chosen: Array) -> str:
    since, until = (own[chosen] for own in periods_of(rows))
    if "lead" not in rows.coords:
        return listing(f"{length:g} h" for length in np.unique(until - since))
    steps = np.unique(np.column_stack([since, until]) + rows["lead"].values[chosen, None], axis=0)
    return listing(f"{start:g}-{end:g} h" for start, end in steps)


def _without_long_periods(part: Part, beside_days: bool) -> Part:
    """A maximum over two days is no day's maximum. Years or storms throughout are left alone."""
    long = periods_of(part.data).length > _LONGEST_DAY
    if not long.any() or (long.all() and not beside_days and "lead" not in part.data.coords):
        return part
    found = f"{part.name} has values over {_in_words(part.data, long)}, which is more than a day"
    if long.all():
        raise InputError(f"{found}. Give values of single days, or of parts of them.")
    warn(f"{found}. They were left out.")
    return part.having(part.data.isel(time=~long))


def _with_lengths(rows: xr.Dataset) -> xr.Dataset:
    """Where only the ends are known and they are a day apart, each period is a day."""
    since, until = periods_of(rows)
    ends = np.unique(rows["time"].values)
    if len(ends) > 1 and np.median(np.diff(ends)) < SUB_DAILY * HOUR:
        return rows
    return rows.assign_coords(since=("time", np.where(np.isnan(since), until - 24, since)))


def _dated(part: Part, days: Array) -> Part:
    """Rows that each stand for a day or more, labelled with a date. They keep their lead."""
    rows, length = part.data, periods_of(part.data).length
    if np.nanmin(length) < 0.7 * 24:
        warn(
            f"{part.name} covers only {np.nanmin(length):g} of a day's 24 hours, so its daily "
            "values may be too low. If that is meant, give those hours with --day-window."
        )
    moved = float(np.median((rows["time"].values - days) / HOUR))
    dated = rows.drop_vars(PERIOD).assign_coords(time=days)
    return replace(part, data=dated, time_is="valid", stamp_hours=part.stamp_hours + moved)


def settled(part: Part, options: ReadOptions, beside_days: bool) -> Part:
    """The part with a date for each value of a whole day, or else with its parts of days."""
    if "until" not in part.data.coords or part.data["time"].dtype.kind != "M":
        return part
    part = _without_long_periods(part.having(_with_lengths(part.data)), beside_days)
    length = periods_of(part.data).length
    if (length > 0).any():  # a run's first message has a period of no length, and says nothing
        part = part.having(part.data.isel(time=~(length <= 0)))
    rows, periods = part.data, periods_of(part.data)
    if (periods.length > _LONGEST_DAY).all():  # storms or years, each on the date of its own time
        return _dated(part, day_of(rows["time"].values, options))
    if not (periods.length <= _LONGEST_DAY).any():
        return part

    days = day_of(periods.middles(rows["time"].values), options)
    table = pd.DataFrame({"run": _runs(rows), "day": days, "length": periods.length})
    of_the_day = table.assign(
        start=rows["time"].values + hours(np.nan_to_num(periods.since))
    ).groupby(["run", "day"])
    whole = periods.length >= SUB_DAILY
    has_whole = (of_the_day["length"].transform("max") >= SUB_DAILY).to_numpy()
    alone = (of_the_day["start"].transform("nunique") == 1).to_numpy()
    if options.window[1] < 24 and not whole.all():
        return part.having(rows.isel(time=~whole))
    if has_whole.all():
        if not whole.all():
            tell(f"{part.name}: whole days were taken, and not {_in_words(rows, ~whole)}.")
        return _dated(part.having(rows.isel(time=whole)), days[whole])
    if (alone & (periods.length >= _SHORTEST_DAY)).all():
        return _dated(part, days)
    return part
