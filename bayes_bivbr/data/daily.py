"""From hourly and other sub-daily values to days: maxima, and the hours of a mean forecast."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.gusty import calm_hours
from bayes_bivbr.data.joining import join
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.periods import HOUR, SUB_DAILY, day_of, periods_of
from bayes_bivbr.data.readers import dates, names
from bayes_bivbr.data.readers.part import PERIOD, Part
from bayes_bivbr.data.rows import as_rows, hours
from bayes_bivbr.errors import InputError, counted, listing, tell, warn

LEAST_COVERAGE = 0.8  # of a day's window
# A variable beside `obs`. It is 0 for a whole day. For a part of a day, its bit 24 is set, and so
# is bit h if the day's hour h has no reading.
HOURS_LACKING = "obs_hours_lacking"
_ALL_HOURS = 2**25 - 1


def _present(values: xr.DataArray) -> Array:
    """Where there is a value, as (rows, stations)."""
    stations = values.sizes.get("station", 1)
    return np.isfinite(values.values).reshape(len(values), stations, -1).any(axis=2)


def _steps_in_runs(rows: xr.DataArray) -> Array | None:
    """The hours between each row and the nearest of its run; None unless runs have several."""
    if "lead" not in rows.coords:
        return None
    lead = rows["lead"].values
    issued = rows["time"].values - hours(lead)
    table = pd.DataFrame({"issued": issued, "lead": lead}).sort_values("lead")
    leads = table.groupby("issued")["lead"]
    table["step"] = np.fmin(leads.diff(), -leads.diff(-1))  # so a missing step is a gap
    if table["step"].isna().all():
        return None
    return table.groupby("lead")["step"].transform("min").sort_index().fillna(24).to_numpy()


def _steps(values: xr.DataArray) -> Array:
    """The hours that each value stands for, as (rows, 1) in runs and else as (1, stations)."""
    if (length := periods_of(values).length).size and (length > 0).all():
        return length[:, None]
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
    if (length := periods_of(values).length).size and (length > 0).all():
        return bool((length < SUB_DAILY).any())
    if dates.all_at_midnight(values["time"].values):
        return False
    steps = _steps(values)
    enough = 0.0 if len(steps) > 1 else 0.1  # a station of two odd readings does not decide
    return bool((steps < SUB_DAILY).mean() > enough)


def is_sub_daily_in(part: Part, name: str) -> bool:
    """Likewise for a file's variable. An hour with a wind but no gust is a report of the gust."""
    values = part.data[name]
    if name == "obs" and (calm := calm_hours(part.data)):
        values = values.copy(data=np.where(calm[1], 0.0, values.values))
    return is_sub_daily(values)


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
    short = len(issued) > 1 and np.median(np.diff(issued)) < SUB_DAILY * HOUR
    return values.drop_vars("lead") if short and values.indexes["time"].is_unique else values


def _on_the_days_clock(values: xr.DataArray, options: ReadOptions) -> pd.DatetimeIndex:
    """Each row's time, on a clock that shows midnight when the day's window starts."""
    instants = pd.DatetimeIndex(periods_of(values).middles(values["time"].values), tz="UTC")
    local = instants.tz_convert(options.zone).tz_localize(None)
    return local - pd.Timedelta(hours=options.window[0])


def _days(values: xr.DataArray, part: Part, options: ReadOptions) -> pd.DataFrame:
    """The rows inside the day's window: the day, and the lead from the run to that date."""
    times, length = values["time"].values, options.window[1]
    since = _on_the_days_clock(values, options)
    table = pd.DataFrame({"day": since.floor("D").as_unit("ns"), "lead": 0.0})
    if "lead" in values.coords:
        issued = times - hours(values["lead"].values - part.stamp_hours)
        table["lead"] = (table["day"] - issued) / HOUR
    in_window = since - since.floor("D") < pd.Timedelta(hours=length)
    return table[in_window].sort_values(["day", "lead"], kind="stable")


def _without_overlaps(values: xr.DataArray, day: Array) -> Array:
    """The hours (rows, 1) that each period adds to those that start before it in its day."""
    since, until = periods_of(values)
    time = (values["time"].values - values["time"].values.min()) / HOUR
    table = pd.DataFrame({"day": day, "start": time + since, "end": time + until})
    table = table.sort_values(["start", "end"], ascending=[True, False])
    reached = table.groupby("day")["end"].cummax().groupby(table["day"]).shift()
    added = (table["end"] - np.fmax(table["start"], reached)).clip(lower=0)
    return added.sort_index().to_numpy()[:, None]


def _coverage(present: Array, steps: Array, starts: Array, length: float) -> tuple[Array, Array]:
    """The hours that each (day, station, ...) has, and those that steps so long can give it."""
    steps = np.broadcast_to(np.nan_to_num(steps, nan=np.nanmedian(steps)), present.shape[:2])
    steps = steps.reshape(*present.shape[:2], *[1] * (present.ndim - 2))
    longest = np.maximum(np.maximum.reduceat(steps, starts), 1e-9)
    return np.add.reduceat(present * steps, starts), np.maximum(length // longest, 1) * longest


def _hours_lacking(
    present: Array, hour: Array, starts: Array, share: Array, length: float
) -> Array:
    """`HOURS_LACKING` (days, stations), from each row's hour and the `share` of each day covered.

    Extra readings within some hours raise that share, so the distinct hours must suffice too.
    """
    seen = np.bitwise_or.reduceat(present * (1 << hour.astype(np.int64))[:, None], starts)
    readings = np.maximum(np.add.reduceat(present.astype(int), starts), 1)
    hours_needed = np.minimum(readings / np.maximum(share, 1e-9), length)
    is_whole = (share > 1 - 1e-6) & (np.bitwise_count(seen) > hours_needed - 1e-6)
    return np.where(is_whole, 0.0, _ALL_HOURS - seen)


def _covered(have: Array, whole: Array, length: float, what: str) -> Array:
    """Whether each day has enough of its hours. Where none has, the fullest ones count."""
    if have.max() < LEAST_COVERAGE * whole.min():
        warn(
            f"{what} covers at most {have.max():g} of a day's {length:g} hours, so its daily "
            "values may be too low. If that is meant, give those hours with --day-window."
        )
        whole = np.minimum(whole, have.max())
    return have >= LEAST_COVERAGE * whole


def _served(
    leads: Array, covered: Array, have: Array, reach: Array, length: float, what: str
) -> Array:
    """The days at those leads at which some day is covered.

    The first and the last hours of every run fall short of a day, and that is no fault. But a lead
    whose rows `reach` over the day, and still cover too little of it, is named.
    """
    served = np.isin(leads, leads[covered.reshape(len(leads), -1).any(axis=1)])
    if (thin := ~served & (reach >= LEAST_COVERAGE * length)).any():
        warn(
            f"{what} covers at most {have[thin].max():g} of a day's {length:g} hours at the lead "
            f"times {listing(f'{lead:g}' for lead in np.unique(leads[thin]))} h. "
            "They were left out."
        )
    return served


def _reported(part: Part, name: str) -> Array:
    """Where a variable has a value, or where an observer saw no gust worth reporting."""
    present = np.isfinite(part.data[name].values)
    if name == "obs" and (calm := calm_hours(part.data)):
        tell(f"{part.name}: hours with '{calm[0]}' but no gust count as hours with a weaker one.")
        present |= calm[1]
    return present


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
    table, length = _days(values, part, options), options.window[1]
    if table.empty:
        raise InputError(
            f"{what} has no value within the hours {options.day_window}. Check "
            "--day-window and --time-zone."
        )
    present, starts = _reported(part, name), np.flatnonzero(~table.duplicated())
    steps = _steps(values.copy(data=np.where(present, 0.0, np.nan)))
    values = values.isel(time=table.index)
    steps = steps[table.index] if len(steps) > 1 else steps
    if (periods_of(values).length > 0).all():
        steps = _without_overlaps(values, np.cumsum(~table.duplicated().to_numpy()))
    days, daily = table.iloc[starts], _reduced(name, values, starts)
    out = part.data[[name]].drop_dims("time").assign_coords(time=days["day"].to_numpy())
    if "lead" in values.coords:
        out = out.assign_coords(lead=("time", days["lead"].to_numpy()))
    if name not in names.VALUES:
        return part.having(out.assign({name: daily}))
    have, whole = _coverage(present[table.index], steps, starts, length)
    covered = xr.Variable(values.dims, _covered(have, whole, length, what))
    times = values["time"].values
    reach = (np.maximum.reduceat(times, starts) - np.minimum.reduceat(times, starts)) / HOUR
    served = _served(days["lead"].to_numpy(), covered.values, have, reach, length, what)
    short = (daily.notnull() & ~covered).values.reshape(len(days), values.sizes["station"], -1)
    if (short := short.any(axis=2) & served[:, None]).any():
        labels, times = out["station"].values, out["time"].values
        cases = (f"{labels[site]} on {dates.label(times[day])}" for day, site in np.argwhere(short))
        warn(
            f"{what} has too few hours (under {LEAST_COVERAGE:.0%} of the day) in "
            f"{counted(short.sum(), 'case')}, left as gaps: {listing(cases)}."
        )
    out[name] = daily.where(covered)
    if name == "obs" and values.dims == ("time", "station"):
        hour = _on_the_days_clock(values, options).hour.to_numpy()
        lacking = _hours_lacking(present[table.index], hour, starts, have / whole, length)
        out[HOURS_LACKING] = values.dims, lacking
    if "hour" in out.dims:
        out = out.assign_coords(hour=np.arange(out.sizes["hour"]))
    return part.having(out.isel(time=served))


def floored(part: Part, options: ReadOptions) -> Part:
    """Daily values, labelled with their dates alone."""
    times = part.data["time"].values
    if dates.all_at_midnight(times):
        return part
    days = day_of(times, options)
    moved = float(np.median((times - days) / HOUR))
    rows = part.data.drop_vars(PERIOD, errors="ignore").assign_coords(time=days)
    dated = replace(part, data=rows, stamp_hours=part.stamp_hours + moved)
    return join([dated], options.duplicates)


def to_days(part: Part, options: ReadOptions) -> Part:
    """A part with one row for each day, or for each day of each run."""
    at_stations = [str(name) for name, values in part.data.items() if "station" in values.dims]
    often = [name for name in at_stations if is_sub_daily_in(part, name)]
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
    return replace(join(pieces, options.duplicates), stamp_hours=0.0)
