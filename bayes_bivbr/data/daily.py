"""From hourly and other sub-daily values to days: maxima, and the hours of a mean forecast."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.joining import join
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers import dates, names
from bayes_bivbr.data.readers.part import Part
from bayes_bivbr.data.rows import as_rows, hours
from bayes_bivbr.data.timing import HOUR, SECOND, day_of
from bayes_bivbr.errors import InputError, counted, listing, tell, warn

LEAST_COVERAGE = 0.8  # of a day's window
_SUB_DAILY = 20  # hours between values


def _present(values: xr.DataArray) -> Array:
    """Where there is a value, as (rows, stations)."""
    stations = values.sizes.get("station", 1)
    return np.isfinite(values.values).reshape(len(values), stations, -1).any(axis=2)


def _steps_in_runs(rows: xr.DataArray) -> Array | None:
    """The hours between each row and its run's previous one; None unless runs have several."""
    if "lead" not in rows.coords:
        return None
    lead = rows["lead"].values
    table = pd.DataFrame({"issued": rows["time"].values - hours(lead), "lead": lead}).sort_values(
        "lead"
    )
    table["step"] = table.groupby("issued")["lead"].diff()
    table["step"] = table.groupby("issued")["step"].bfill()
    if table["step"].isna().all():
        return None
    return table.groupby("lead")["step"].transform("min").sort_index().fillna(24).to_numpy()


def _steps(values: xr.DataArray) -> Array:
    """The hours that each value stands for, as (rows, 1) in runs and else as (1, stations)."""
    if (in_runs := _steps_in_runs(values)) is not None:
        return in_runs[:, None]
    present, times = _present(values), values["time"].values
    columns = present.T[:1] if (present == present[:, :1]).all() else present.T
    gaps = [np.diff(np.unique(times[column])) / HOUR for column in columns]
    return np.array([[np.median(own) if len(own) else np.nan for own in gaps]])


def is_sub_daily(values: xr.DataArray) -> bool:
    """Whether rows hold several values a day, at a station and within a run."""
    if "time" not in values.dims or values["time"].dtype.kind != "M":
        return False
    times = values["time"].values
    if dates.all_at_midnight(times):
        return False
    steps = _steps(values)
    enough = 0.0 if len(steps) > 1 else 0.1  # a station of two odd readings does not decide
    return bool((steps < _SUB_DAILY).mean() > enough)


def has_sub_daily_values(data: xr.Dataset) -> bool:
    """Whether checked data hold several values a day."""
    if data["time"].dtype.kind != "M" or (data["time"] == data["time"].dt.floor("D")).all():
        return False
    rows = as_rows(data[[name for name in ("obs", "forecast") if name in data]])
    rows = rows if "lead" in data.dims else rows.drop_vars("lead", errors="ignore")
    return any(map(is_sub_daily, rows.values()))


def _as_series(values: xr.DataArray) -> xr.DataArray:
    """Without the lead, where short runs follow one another and together make up the days."""
    if "lead" not in values.coords:
        return values
    issued = np.unique(values["time"].values - hours(values["lead"].values))
    short = len(issued) > 1 and np.median(np.diff(issued)) < _SUB_DAILY * HOUR
    return values.drop_vars("lead") if short and values.indexes["time"].is_unique else values


def _days(values: xr.DataArray, part: Part, options: ReadOptions) -> pd.DataFrame:
    """The rows inside the day's window: the day, and the lead from the run to that date."""
    times, (start, length) = values["time"].values, options.window
    instants = pd.DatetimeIndex(times - SECOND * part.period_ends, tz="UTC")
    since = instants.tz_convert(options.zone).tz_localize(None) - pd.Timedelta(hours=start)
    table = pd.DataFrame({"day": since.floor("D").as_unit("ns"), "lead": 0.0})
    if "lead" in values.coords:
        table["lead"] = (
            table["day"] - (times - hours(values["lead"].values - part.stamp_hours))
        ) / HOUR
    return table[since - since.floor("D") < pd.Timedelta(hours=length)].sort_values(
        ["day", "lead"], kind="stable"
    )


def _covered(values: xr.DataArray, steps: Array, starts: Array, length: float, what: str) -> Array:
    """Whether each (day, station, ...) has enough of its hours."""
    steps = np.broadcast_to(np.nan_to_num(steps, nan=np.nanmedian(steps)), _present(values).shape)
    steps = steps.reshape(*values.shape[:2], *[1] * (values.ndim - 2))
    have = np.add.reduceat(np.isfinite(values.values) * steps, starts)
    longest = np.maximum.reduceat(steps, starts)
    whole = np.maximum(length // longest, 1) * longest
    if have.max() < LEAST_COVERAGE * whole.min():
        warn(
            f"{what} covers at most {have.max():g} of a day's {length:g} hours, so its "
            "daily values "
            "may be too low. If that is meant, give those hours with --day-window."
        )
        whole = np.minimum(whole, have.max())
    return have >= LEAST_COVERAGE * whole


def _reduced(name: str, values: xr.DataArray, starts: Array) -> xr.Variable:
    cases = values.values
    if name in ("obs", "forecast"):
        return xr.Variable(values.dims, np.fmax.reduceat(cases, starts), values.attrs)
    if name != "mean_forecast" or "hour" in values.dims:
        count = np.add.reduceat(np.isfinite(cases), starts)
        mean = np.add.reduceat(np.nan_to_num(cases), starts) / np.where(count, count, np.nan)
        return xr.Variable(values.dims, mean, values.attrs)
    day = np.searchsorted(starts, np.arange(len(cases)), "right") - 1
    slot = np.arange(len(cases)) - starts[day]
    out = np.full((len(starts), *cases.shape[1:], slot.max() + 1), np.nan)
    out[day, ..., slot] = cases
    return xr.Variable((*values.dims, "hour"), out, values.attrs)


def _variable_by_day(part: Part, name: str, options: ReadOptions) -> Part:
    values, what = _as_series(part.data[name]), f"'{name}' in {part.name}"
    steps, table = _steps(values), _days(values, part, options)
    if table.empty:
        raise InputError(
            f"{what} has no value within the hours {options.day_window}. Check "
            "--day-window and --time-zone."
        )
    values, steps = values.isel(time=table.index), steps[table.index] if len(steps) > 1 else steps
    starts = np.flatnonzero(~table.duplicated())
    days, daily = table.iloc[starts], _reduced(name, values, starts)
    out = part.data[[name]].drop_dims("time").assign_coords(time=days["day"].to_numpy())
    if "lead" in values.coords:
        out = out.assign_coords(lead=("time", days["lead"].to_numpy()))
    if name not in names.VALUES:
        return part.having(out.assign({name: daily}))
    covered = xr.Variable(values.dims, _covered(values, steps, starts, options.window[1], what))
    # The first and the last hours of every run fall short of a day. That is no gap.
    served = (
        days["lead"]
        .isin(days["lead"][covered.values.reshape(len(days), -1).any(axis=1)])
        .to_numpy()
    )
    short = (
        (daily.notnull() & ~covered)
        .values.reshape(len(days), values.sizes["station"], -1)
        .any(axis=2)
    )
    if (short := short & served[:, None]).any():
        labels, times = out["station"].values, out["time"].values
        cases = (
            f"{labels[station]} on {dates.label(times[day])}" for day, station in np.argwhere(short)
        )
        warn(
            f"{what} has too few hours (under {LEAST_COVERAGE:.0%} of the day) in "
            f"{counted(short.sum(), 'case')}, left as gaps: {listing(cases)}."
        )
    out = out.assign({name: daily.where(covered)}).isel(time=served)
    return part.having(
        out.assign_coords(hour=np.arange(out.sizes["hour"])) if "hour" in out.dims else out
    )


def floored(part: Part, options: ReadOptions) -> Part:
    """Daily values, labelled with their dates alone."""
    times = part.data["time"].values
    if dates.all_at_midnight(times) and not part.period_ends:
        return part
    days = day_of(times - SECOND * part.period_ends, options)
    moved = float(np.median((times - days) / HOUR))
    dated = replace(
        part,
        data=part.data.assign_coords(time=days),
        period_ends=False,
        stamp_hours=part.stamp_hours + moved,
    )
    return join([dated], options.duplicates)


def to_days(part: Part, options: ReadOptions) -> Part:
    """A part with one row for each day, or for each day of each run."""
    often = [
        str(name)
        for name, values in part.data.items()
        if is_sub_daily(values) and "station" in values.dims
    ]
    if not set(often) & set(names.VALUES):
        return floored(part, options)
    pieces = [_variable_by_day(part, name, options) for name in often]
    if rest := [name for name in part.data if name not in often]:
        others = part.data[rest] if "time" in part.data[rest].dims else None
        if others is None:
            pieces[0] = pieces[0].having(pieces[0].data.assign(part.data[rest]))
        elif "lead" not in others.coords and others.dropna("time", how="all").sizes["time"]:
            pieces.append(floored(part.having(others.dropna("time", how="all")), options))
    made = {"obs": "daily maxima", "forecast": "daily maxima", "mean_forecast": "m and s"}
    window = f"{options.day_window or '00-24'} {options.time_zone or 'UTC'}"
    for name in often:
        if name in made:
            tell(f"{part.name}: '{name}' is sub-daily, and became {made[name]} over {window}.")
    return replace(join(pieces, options.duplicates), period_ends=False, stamp_hours=0.0)
