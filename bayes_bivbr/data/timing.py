"""The model of time: `time` is the valid day. Any two of time, issued and lead give the third."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import pairing
from bayes_bivbr.data.checked import mask_codes
from bayes_bivbr.data.options import ROLES, ReadOptions
from bayes_bivbr.data.periods import HOUR
from bayes_bivbr.data.readers import cf, dates, names
from bayes_bivbr.data.readers.part import CLOCKS, NORTH, Part
from bayes_bivbr.data.rows import hours
from bayes_bivbr.data.units import conversion
from bayes_bivbr.errors import InputError, listing, tell, warn

_DAYS_TO_TELL = 20  # kept around --start and --end, for the observations to tell what a time means


def within(times: Array, options: ReadOptions, slack_hours: float = 0) -> Array:
    """Which times lie between --start and --end."""
    try:
        if dates.calendar(times) is None:
            first, last = float(options.start or "-inf"), float(options.end or "inf")
            return (times >= first) & (times <= last)
        keep, slack = np.ones(times.shape, bool), pd.Timedelta(hours=slack_hours)
        keep &= times >= pd.Period(options.start).start_time - slack if options.start else True
        keep &= times <= pd.Period(options.end).end_time + slack if options.end else True
    except ValueError:
        raise InputError(
            "--start and --end must be written like 2011-04-30, 2011-04 or 2011."
        ) from None
    return keep


def narrowed(part: Part, options: ReadOptions) -> Part:
    """Leave out times and leads that cannot be wanted, before a grid's values are loaded."""
    data = part.data
    leads = np.unique(data["lead"].values) if "lead" in data.coords else np.zeros(1)
    by_days = np.diff(leads).min(initial=24) >= 24
    if by_days and options.lead in leads and "lead" in data.coords and data["lead"].ndim == 1:
        data = data.isel({data["lead"].dims[0]: data["lead"].values == options.lead})
    clock = next(data[name] for name in ("stamp", "issued", "period_end") if name in data.coords)
    if clock.ndim and (options.start or options.end):
        doubt = _DAYS_TO_TELL * (part.time_is != "valid")
        slack = max(np.nanmax(leads), options.lead or 0) + 24 * (2 + doubt)
        keep = within(clock.values.ravel(), options, slack).reshape(len(clock), -1).any(axis=1)
        data = data.isel({clock.dims[0]: keep if keep.any() else [0]})
    return part.having(data)


def _stacked(data: xr.Dataset) -> xr.Dataset:
    """All dimensions of time as one, and a lone station or member as a dimension."""
    when = [dim for dim in data.dims if str(dim).startswith("row")]
    enforce("values in memory", max([0, *(variable.size for variable in data.values())]))
    data = data.compute()
    if len(when) == 1:
        data = data.rename_dims({when[0]: "time"})
    elif when:
        index = np.indices([data.sizes[dim] for dim in when]).reshape(len(when), -1)
        data = data.isel(
            {dim: xr.Variable("time", own) for dim, own in zip(when, index, strict=True)}
        )
    else:
        data = data.expand_dims("time")
    for name in set(ROLES) & set(data.data_vars):
        if "time" not in data[name].dims:  # one day's observations beside its forecasts' leads
            data[name] = data[name].expand_dims(time=data.sizes["time"])
    if "station" in data.coords and "station" not in data.dims:
        described = {
            k: ("station", v.values[None], v.attrs)
            for k, v in data.coords.items()
            if k in ("lat", "lon", "x", "y", "elevation")
        }
        data = data.expand_dims("station").assign_coords(described)
    if "member" in data.coords and "member" not in data.dims:
        label, data = data["member"].values[None], data.drop_vars("member")
        data = data.assign(
            {k: v.expand_dims(member=label) for k, v in data.items() if "forecast" in str(k)}
        )
    return data.transpose("time", "station", "member", "hour", missing_dims="ignore")


def _time_and_lead(
    clocks: dict[str, Array], options: ReadOptions, source: str
) -> tuple[Array, Array | None]:
    time = clocks.get("stamp", clocks.get("period_end"))
    issued = clocks.get("issued")
    lead = clocks.get("lead")
    if issued is not None and issued.dtype.kind != "M":
        issued = None
    if time is None:
        if issued is None or (lead is None and options.lead is None):
            raise InputError(
                f"{source} says when its forecasts were issued, but not for which day. Name its "
                "lead time with --column lead=NAME, or state it with --lead HOURS."
            )
        lead = np.full(len(issued), options.lead) if lead is None else lead
        return issued + hours(np.nan_to_num(lead)), lead
    if "hour_of_day" in clocks:
        if time.dtype.kind != "M":
            raise InputError(f"{source} has hours, but its times are not dates. Give dates.")
        time = time + hours(clocks["hour_of_day"])
    if issued is None or time.dtype.kind != "M":
        return time, lead
    if (issued != issued.astype("M8[h]")).any() and dates.all_at_midnight(time):
        issued = issued.astype("M8[D]")  # bulletins go out at odd minutes
    return time, (time - issued) / HOUR if lead is None else lead


def _period(clocks: dict[str, Array], time: Array) -> dict[str, Array]:
    """The hours from each row's time to the start and the end of its period, if anything says."""
    unknown = np.full(len(time), np.nan)
    hours_of_day = clocks.get("hour_of_day", ())
    ends_with_its_time = "period_hours" in clocks or (24 in hours_of_day and 0 not in hours_of_day)
    if time.dtype.kind != "M" or not (ends_with_its_time or "period_end" in clocks):
        return {}
    until = (clocks.get("period_end", time) - time) / HOUR
    if "period_start" in clocks:
        return {"since": (clocks["period_start"] - time) / HOUR, "until": until}
    return {"since": until - clocks.get("period_hours", unknown), "until": until}


def _stamp_hours(clocks: dict[str, Array], time: Array) -> float:
    """Issue time + lead - time, where a file states all three."""
    has_all = {"issued", "stamp", "lead"} <= set(clocks)
    if not (has_all and clocks["issued"].dtype.kind == time.dtype.kind == "M"):
        return 0.0
    due = clocks["issued"] + hours(np.nan_to_num(clocks["lead"]))
    usual = float(np.nanmedian((due - time) / HOUR))
    return usual if abs(usual) <= 24 else 0.0


def _masked(name: str, values: xr.DataArray, part: Part, options: ReadOptions) -> xr.DataArray:
    """Without invalid values and codes for missing, which must not pass for an hour's value."""
    values = cf.mask_invalid(values, part.name)
    if name.removesuffix(NORTH) not in names.VALUES or values.dtype.kind not in "fiu":
        return values
    return values.copy(data=mask_codes(values.values, name, options.missing))


def _with_parts_joined(data: xr.Dataset, source: str) -> xr.Dataset:
    for name in names.VALUES:
        if name + NORTH in data:
            east, north = data[name], data[name + NORTH]
            factor = conversion(north.attrs.get("units"), east.attrs.get("units"))[0]
            length = (east.astype(float) ** 2 + (factor * north) ** 2) ** 0.5
            data = data.drop_vars(name + NORTH).assign({name: length.assign_attrs(east.attrs)})
            tell(f"{source}: the gust is the length of its east and north parts.")
    return data


def to_rows(part: Part, options: ReadOptions) -> Part:
    """A reader's part as rows, each with its time and, where known, its lead and its period."""
    data = _stacked(part.data)
    clocks = {
        k: np.broadcast_to(data[k].values, data.sizes["time"]) for k in CLOCKS if k in data.coords
    }
    time, lead = _time_and_lead(clocks, options, part.name)
    along = _period(clocks, time)
    if not along and lead is None and names.means_an_end(column := part.taken.get("time", "")):
        warn(
            f"{part.name}: '{column}' may be the end of each value's period, but was read as its "
            f"time. If it is the end, give --column period_end={column} in place of --column time."
        )
    if lead is not None and np.isfinite(lead).any():
        along["lead"] = lead
    data = data.drop_vars(CLOCKS, errors="ignore").assign_coords(time=time)
    data = data.assign_coords({name: ("time", own) for name, own in along.items()})
    data = data.assign({name: _masked(str(name), own, part, options) for name, own in data.items()})
    data = _with_parts_joined(data, part.name)
    return replace(
        part,
        data=data.isel(time=~pd.isna(time)) if pd.isna(time).any() else data,
        time_is="valid" if "period_end" in clocks else part.time_is,
        stamp_hours=part.stamp_hours + _stamp_hours(clocks, time),
    )


def _clashes(obs: xr.DataArray, times: Array) -> float:
    """The share of repeated observations that differ, if they belong to these times."""
    groups = pd.DataFrame(obs.values.reshape(len(times), -1)).groupby(times)
    repeated = (groups.count() > 1).to_numpy()
    differ = (groups.min() < groups.max()).to_numpy()
    return float(differ[repeated].mean()) if repeated.any() else np.nan


def _as_observations_tell(part: Part, later: Array, observed: xr.DataArray | None) -> str | None:
    data = part.data
    if "obs" in data:  # a day's observation is the same at every lead
        as_valid, as_issued = (
            _clashes(data["obs"], times) for times in (data["time"].values, later)
        )
        return "issued" if as_issued < 0.1 and not as_valid < 0.5 else "valid"
    name = next((name for name in ("forecast", "mean_forecast") if name in data), None)
    if observed is None or name is None:
        return None
    valid, issued = (
        pairing.correlation(observed, data[name].assign_coords(time=times))
        for times in (data["time"].values, later)
    )
    if pairing.clearly_better(issued, valid):
        return "issued"
    return "valid" if pairing.clearly_better(valid, issued) else None


def settle_time(
    part: Part, observed: xr.DataArray | None, options: ReadOptions
) -> tuple[Part, str | None]:
    """Decide whether a bare time beside a lead is the valid or the issue time. Returns which."""
    data = part.data
    has_leads = "lead" in data.coords and data["lead"].any()
    if part.time_is == "valid" or data["time"].dtype.kind != "M" or not has_leads:
        return part, None
    later = data["time"].values + hours(np.nan_to_num(data["lead"].values))
    meaning = options.time_is or _as_observations_tell(part, later, observed)
    column = f"{part.name}: '{part.taken.get('time', 'time')}' beside a lead time"
    if meaning:
        reason = "as --time-is or the fit says" if options.time_is else "as the observations show"
        tell(
            f"{column} is read as the {'issue' if meaning == 'issued' else 'valid'} time, {reason}."
        )
    elif part.time_is == "unknown":
        warn(
            f"{column} could be the issue time, and nothing tells. It was read as the valid time. "
            "Settle it with --time-is issued or --time-is valid."
        )
    return part.having(data.assign_coords(time=later) if meaning == "issued" else data), meaning


def at_lead(part: Part, lead: float | None) -> Part:
    """The rows of one lead time, if one is asked for."""
    if lead is None or "lead" not in part.data.coords:
        return part
    leads = part.data["lead"].values
    if lead not in leads:
        raise InputError(
            f"{part.name} has the lead times "
            f"{listing((f'{x:g}' for x in np.unique(leads)), 12)} h, "
            f"but not {lead:g}. Choose one with --lead."
        )
    return part.having(part.data.isel(time=leads == lead))


def by_lead(rows: xr.Dataset) -> xr.Dataset:
    """Rows that do not repeat, over the dimensions time and lead."""
    if "lead" not in rows.coords:
        return rows
    (times, day), (leads, step) = (
        np.unique(rows[k].values, return_inverse=True) for k in ("time", "lead")
    )
    out = rows.drop_dims("time").assign_coords(time=times, lead=leads)
    for name, variable in rows.items():
        if "time" in variable.dims:
            enforce("values in memory", len(times) * len(leads) * variable[:1].size)
            values = np.full((len(times), len(leads), *variable.shape[1:]), np.nan)
            values[day, step] = variable.values
            out[name] = ("time", "lead", *variable.dims[1:]), values, variable.attrs
    return out
