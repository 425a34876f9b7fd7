"""Choosing one day of an ensemble, and its footprint: the median and how sure that is."""

from contextlib import suppress
from typing import Any

import xarray as xr

from bayes_bivbr.data.readers import dates
from bayes_bivbr.errors import InputError
from bayes_bivbr.products.summaries import quantiles
from bayes_bivbr.record.ensemble_file import EnsembleLike, open_ensemble


def select(members: xr.Dataset, dim: str, label: Any) -> xr.Dataset:
    """The ensemble at one label of a dimension."""
    try:
        chosen = members.sel({dim: label})
    except KeyError:
        first = dates.label(members[dim].values[0])
        raise InputError(f"The ensemble has no {dim} {label}. Its first is {first}.") from None
    return chosen.isel({dim: 0}) if dim in chosen.dims else chosen


def stormiest(members: xr.Dataset) -> Any:
    """The time whose first members are highest on average, at its shortest lead time."""
    level = members["ensemble"].isel(member=slice(10)).mean(["station", "member"])
    if "lead" not in level.dims:
        return level.idxmax().values[()]
    cases = level.to_dataframe("level").dropna(subset="level").sort_values("lead")
    return cases.groupby("time")["level"].first().idxmax().to_datetime64()


def by_day(members: xr.Dataset, lead: float | None) -> xr.Dataset:
    """The ensemble over its valid days, at one lead time: by default the first."""
    if "lead" not in members.dims:
        return members
    chosen = members.isel(lead=0) if lead is None else select(members, "lead", lead)
    return chosen.swap_dims(issued="time")


def _shortest_lead_for(members: xr.Dataset, time: Any) -> float:
    """The shortest lead time at which some run has members for a day."""
    for lead in members["lead"].values:
        days = by_day(members, lead)
        with suppress(InputError):
            if select(days, "time", time)["ensemble"].isel(member=0).notnull().any():
                return float(lead)
    first, last = map(dates.label, members["time"].values.flat[[0, -1]])
    raise InputError(f"The ensemble has no members for {time}. It runs from {first} to {last}.")


def one_day(ensemble: EnsembleLike, time: Any, lead: float | None) -> xr.Dataset:
    """A valid day at a lead time. By default the stormiest, at its shortest."""
    with open_ensemble(ensemble) as members:
        if "lead" in members.dims and lead is None:
            time = stormiest(members) if time is None else time
            lead = _shortest_lead_for(members, time)
        days = by_day(members, lead)
        return select(days, "time", stormiest(days) if time is None else time).load()


def footprint_of(day: xr.Dataset) -> xr.Dataset:
    """The members' `median`, and the `width` of their 90% interval."""
    low, median, high = (own.drop_vars("quantile") for own in quantiles(day, (0.05, 0.5, 0.95)))
    width = median.copy(data=(high - low).values)
    return xr.Dataset(
        {
            "median": median.assign_attrs(long_name="median of the members"),
            "width": width.assign_attrs(long_name="width of the members' 90% interval"),
        },
        {name: day[name].variable for name in ("time", "issued", "lead") if name in day.coords},
    )
