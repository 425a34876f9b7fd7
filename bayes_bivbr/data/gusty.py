"""Airports report a wind in every hour, but a gust only in gusty ones."""

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.readers import names

_LEAST_UNREPORTED = 0.2  # of the hours with a wind
_WIND_WORDS = {"sknt", "sped", "wspd", "ws", "ff", "speed"}


def calm_hours(rows: xr.Dataset) -> tuple[str, Array] | None:
    """A column of winds, and the (rows, stations) that it shows to have had no gust to report.

    A gust is then absent in many hours that have a wind, and never much below it where both are.
    """
    gust = rows["obs"]
    for name, values in rows.items():
        if name in names.VALUES or values.dims != gust.dims:
            continue
        wind, seen = values.values, np.isfinite(gust.values)
        both, calm = seen & np.isfinite(wind), ~seen & np.isfinite(wind)
        if not both.any() or calm.sum() < _LEAST_UNREPORTED * (calm | both).sum():
            continue
        is_wind = "wind" in names.simplify(name) or _WIND_WORDS & set(names.words(str(name)))
        if is_wind and np.median(gust.values[both]) >= np.median(wind[both]):
            return str(name), calm
    return None
