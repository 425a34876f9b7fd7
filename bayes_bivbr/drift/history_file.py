"""The history's file: which files `daily` may rewrite, and which days it may drop from them."""

from pathlib import Path

import numpy as np
import xarray as xr

from bayes_bivbr.data.daily import has_sub_daily_values
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers.containers import format_of, open_arrays
from bayes_bivbr.data.readers.dates import label
from bayes_bivbr.data.reading import by_date, read_with
from bayes_bivbr.errors import InputError, counted, listing, tell
from bayes_bivbr.record.fit_record import FitRecord

FORMAT_VERSION = 2
_KEPT_DAYS = 400  # errors have faded long before


def _not_ours(path: Path, reason: str, options: str = "") -> InputError:
    return InputError(
        f"--history {path} {reason}, so it was left as it is. Give a new name. To start a history "
        f"from this file, save a copy: bb.read('{path.name}'{options}).to_netcdf('NEW.nc')"
    )


def _variables_of_ours(path: Path) -> set[str]:
    """The variables of a file that `daily` or `read` made. Any other file is refused."""
    reason = "is not a history that `daily` keeps"
    if format_of(path) not in ("h5netcdf", "scipy"):
        raise _not_ours(path, reason)
    with open_arrays(path) as stored:
        if stored.attrs.get("checked_by") != "bayes_bivbr":
            raise _not_ours(path, reason)
        if int(stored.attrs.get("history_format", FORMAT_VERSION)) > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer bayes-bivbr. Upgrade to read it.")
        return set(map(str, stored.data_vars))


def open_history(record: FitRecord, path: Path) -> xr.Dataset:
    """A history that can be rewritten without a loss. Any other output of `read` starts one."""
    stored = _variables_of_ours(path)
    history = read_with(path, ReadOptions(), "observations")
    if lost := stored - set(map(str, history.variables)):
        raise _not_ours(path, f"has {listing(sorted(lost))}, which a history cannot keep")
    if record.steps and has_sub_daily_values(history):
        raise _not_ours(path, "is sub-daily, but the fit is of days", ", daily=True")
    history = by_date(history) if record.steps else history
    if "history_format" in history.attrs:
        return history
    return history.assign_attrs(archive_until=label(history["time"].values[-1]))


def without_old_days(history: xr.Dataset, run: xr.Dataset) -> xr.Dataset:
    """The history less those days that `daily` added and that have long been of no use.

    Days are counted that have both an observation and a forecast, and not measured from the run's
    date. So no wrong date, in the run or in the observations, can push the others out.
    """
    times = history["time"].values
    if times.dtype.kind != "M":
        return history
    paired = times < run["time"].values[0]
    for name in {"obs", "forecast"} & set(history.data_vars):
        paired &= history[name].notnull().values.reshape(len(times), -1).any(axis=1)
    days = np.unique(times[paired].astype("M8[D]"))
    if len(days) <= _KEPT_DAYS:
        return history
    of_the_archive = times <= np.datetime64(history.attrs.get("archive_until", "NaT"), "ns")
    if (old := (times < days[-_KEPT_DAYS]) & ~of_the_archive).any():
        tell(
            f"The history keeps {_KEPT_DAYS} days, and dropped {counted(old.sum(), 'older one')}: "
            f"{listing(map(label, times[old]), 3)}."
        )
    return history.isel(time=~old)


def days_to_learn_from(history: xr.Dataset, run: xr.Dataset) -> xr.Dataset:
    """The part of a history that can still matter to a run."""
    first = run["time"].values[0]
    if first.dtype.kind != "M":
        return history
    return history.sel(time=slice(first - np.timedelta64(_KEPT_DAYS, "D"), None))
