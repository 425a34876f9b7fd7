"""What a morning page shows: the days of one run, and each district's chances and gusts on them."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_bivbr.data.rows import hours, stamp_hours
from bayes_bivbr.errors import InputError
from bayes_bivbr.products.area_values import Enough
from bayes_bivbr.products.areas import Areas, Named
from bayes_bivbr.products.footprint import select
from bayes_bivbr.products.summaries import chance_above, quantiles

LIKELY, HIGH = 0.5, 0.95  # quantiles, as in the risk table
_MOST_DAYS = 10  # of an ensemble that has no runs


class Shown(NamedTuple):
    """The part of an ensemble that a page shows."""

    days: xr.Dataset  # over (time, station, member), not yet loaded
    issued: Any  # when its newest forecast was issued, or None if the ensemble does not say
    is_whole: bool
    is_newest: bool  # whether no later forecast was left out

    @property
    def has_its_history(self) -> bool:
        """Whether the attributes describe these days' history. They are of the newest run's."""
        if not self.is_newest or "last_observed" not in self.days.attrs:
            return False
        # The user may have cut later runs off. Theirs then reaches into this one's days.
        known_before = self.days["time"].values[-1] if self.issued is None else self.issued
        return bool(
            np.array(self.days.attrs["last_observed"]).astype(known_before.dtype) < known_before
        )


def _one_run(members: xr.Dataset, start: Any) -> Shown:
    newest = members["issued"].values.max()
    run = select(members, "issued", newest if start is None else start)
    issued = run["issued"].values[()]
    return Shown(run.swap_dims(lead="time"), issued, members["issued"].size == 1, issued == newest)


def _some_days(members: xr.Dataset, start: Any) -> Shown:
    members = members if "time" in members.dims else members.expand_dims("time")
    times = members["time"].values
    first = max(len(times) - _MOST_DAYS, 0)
    if start is not None:
        first = int(np.argmax(times == select(members, "time", start)["time"].values))
    days = members.isel(time=slice(first, first + _MOST_DAYS))
    last, issued = days["time"].values[-1], None
    if "issued" in days.coords:
        issued = days["issued"].values.max()
    elif "lead" in days.coords and "stamp_hours" in days.attrs and times.dtype.kind == "M":
        issued = last + hours(stamp_hours(days) - days["lead"].item())
    return Shown(days, issued, days.sizes["time"] == len(times), last == times[-1])


def days_to_show(members: xr.Dataset, start: Any) -> Shown:
    """The run that was issued at `start`, or the days from it on. By default the newest."""
    if "time" not in members.coords:
        raise InputError("The ensemble has no time. Give the output of predict.")
    if "lead" in members.dims and "issued" not in members.dims:  # one run, chosen by the user
        members = members.swap_dims(lead="time")
    if "issued" in members.dims and "lead" not in members.dims:  # one lead, likewise
        members = members.swap_dims(issued="time")
    return (_one_run if "issued" in members.dims else _some_days)(members, start)


def refuse_a_bare_grid(sites: xr.Dataset) -> None:
    """Without areas, a page shows each site. A grid has too many."""
    if "grid_y" in sites.coords:
        raise InputError("The page of a grid shows districts. Give their polygons with --areas.")


def each_station(members: xr.Dataset) -> Named:
    """Every station as an area of its own."""
    refuse_a_bare_grid(members)
    return Named({name: [name] for name in members["station"].values}, {})


def risk_on(day: xr.Dataset, areas: Areas, enough: Enough, levels: list[float]) -> xr.Dataset:
    """Each area's `chance` of each level, and its `likely` and `high` value. The riskiest lead.

    Areas are ranked by how many levels they are expected to pass, and then by their high value.
    """
    values = enough.in_areas(day["ensemble"].load(), areas).assign_coords(area=list(areas.sites))
    reached = values.where(np.isfinite(values)).rename(area="station")
    likely, high = quantiles(reached, (LIKELY, HIGH)).values
    risk = xr.Dataset(
        {"chance": chance_above(values, levels), "likely": ("area", likely), "high": ("area", high)}
    )
    expected = risk["chance"].sum("threshold", skipna=False).values
    return risk.isel(area=np.lexsort((-high, -expected)))
