"""Data with several lead times as plain rows, so that the rest of the code needs no third axis."""

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array


def leads_of(data: xr.Dataset) -> Array:
    """The distinct lead times in hours; empty where the data do not say."""
    return np.unique(data["lead"].values) if "lead" in data.coords else np.zeros(0)


def row_leads(data: xr.Dataset) -> Array:
    """Each row's lead time, or NaN."""
    return np.broadcast_to(data.coords.get("lead", np.nan), data.sizes["time"]).astype(float)


def as_rows(data: xr.Dataset) -> xr.Dataset:
    """One row for each valid day and lead that has a forecast, along a `time` that may repeat."""
    if "lead" not in data.dims:
        return data
    forecast = next(values for values in data.data_vars.values() if "lead" in values.dims)
    present = forecast.notnull().any([dim for dim in forecast.dims if dim not in ("time", "lead")])
    day, lead = np.nonzero(present.transpose("time", "lead").values)
    rows = data.isel(time=xr.Variable("row", day), lead=xr.Variable("row", lead))
    return rows.swap_dims(row="time").transpose("time", "station", ...)


def hours(lead: float | Array) -> Array:
    """Lead times in hours as time spans."""
    return np.round(np.asarray(lead) * 3600).astype("timedelta64[s]").astype("timedelta64[ns]")


def stamp_hours(data: xr.Dataset) -> float:
    """Issue time + lead - time. It is 24 where a day's maximum has the lead of its period's end."""
    return float(data.attrs.get("stamp_hours", 0))


def issue_times(times: Array, leads: Array | float) -> Array:
    """When the forecasts of some valid times and leads were issued."""
    return times - hours(leads)


def next_in_run(rows: xr.Dataset, first: float, second: float) -> tuple[Array, Array]:
    """The rows at one lead time, and those of the same runs at another."""
    leads, issued = rows["lead"].values, issue_times(rows["time"].values, rows["lead"].values)
    earlier, later = np.flatnonzero(leads == first), np.flatnonzero(leads == second)
    _, left, right = np.intersect1d(issued[earlier], issued[later], return_indices=True)
    return earlier[left], later[right]


def shortest_leads(days: Array, leads: Array) -> Array:
    """Of rows with these days and leads, each day's with the shortest lead, in order of time."""
    order = np.lexsort((leads, days))
    return order[np.unique(days[order], return_index=True)[1]]


RUN = 5  # consecutive days that are held out together: errors of the weather fade within them


def held_out_folds(days: Array) -> list[Array]:
    """Three masks over numbered training days, each of which holds out every third `RUN`."""
    return [days // RUN % 3 == fold for fold in range(3)]
