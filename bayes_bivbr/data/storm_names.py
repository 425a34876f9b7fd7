"""Storms' names: from a column or a variable of text to the coordinate `storm` of the times."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.readers import names
from bayes_bivbr.data.readers.numbers import MISSING
from bayes_bivbr.data.stations import station_labels

StormNames = Mapping[Any, str]  # by date, or by the number of a time step
_HEADINGS = ("storm", "storm_name", "sturm", "event", "event_name")


def heading_among(columns: Iterable[str]) -> str | None:
    """The column that would name the storms."""
    columns = list(columns)
    return next((found for own in _HEADINGS if (found := names.find(own, columns))), None)


def _days(times: Array) -> Array:
    return times.astype("M8[D]").astype("M8[s]") if times.dtype.kind == "M" else times


def names_by_day(times: Array, cells: Array) -> StormNames:
    """A day without one gets empty text, and two are joined. Numbers are no names."""
    if cells.dtype.kind in "fiub":
        return {}
    rows = pd.DataFrame({"day": _days(times), "name": station_labels(cells)}).drop_duplicates()
    text = rows["name"].astype(object)
    filled = ~text.str.lower().isin(MISSING)
    if filled.any() and not text[filled].str.contains(r"[^\W\d_]").any():
        return {}
    return (
        dict.fromkeys(rows["day"], "")
        | rows[filled].groupby("day")["name"].agg(" / ".join).to_dict()
    )


def names_of(data: xr.Dataset | None) -> StormNames:
    """Those of data that have been read."""
    if data is None or "storm" not in data.coords:
        return {}
    return names_by_day(data["time"].values, data["storm"].values)


def with_names(data: xr.Dataset, sources: Iterable[StormNames]) -> xr.Dataset:
    """Each time gets its name from the first source that has one.

    Unnamed days of a source with names get the coordinate too, so that its parts can be joined.
    """
    sources = [source for source in sources if source]
    if not sources or "storm" in data.data_vars:
        return data
    known = {day: name for source in sources[::-1] for day, name in source.items() if name}
    times = data["time"]
    found = [known.get(day, "") for day in pd.Index(_days(times.values.ravel()))]
    return data.assign_coords(storm=(times.dims, np.array(found, object).reshape(times.shape)))
