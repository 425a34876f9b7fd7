"""Sizes past which work is refused before anything is allocated."""

import secrets
from typing import Any

from bayes_bivbr.errors import InputError

LIMITS = {
    "stations in a fit": (1_500, "Fit one region at a time."),
    "stations that report": (1_500, "Thin them out, or predict one region at a time."),
    "sites": (1_000_000, "Coarsen the grid or cut out a region."),
    "cells in a grid": (10_000_000, "Coarsen the grid or cut out a region."),
    "entries along a dimension": (10_000_000, "Split the file by time or by region."),
    "unpacked bytes": (10_000_000_000, "Unpack the file yourself."),
    "bytes of GeoJSON": (100_000_000, "Simplify the polygons, or cut out a region."),
    "levels of nesting in GeoJSON": (50, "Export it again as a plain FeatureCollection."),
    "sites in a matrix": (10_000, "Use fewer sites, or predict on a grid from a fit."),
    "members": (10_000, "Ask for fewer members."),
    "values in memory": (500_000_000, "Take fewer days or members at a time."),
    "rows in a table": (20_000_000, "Take fewer days or members, or write a .nc or a .tif."),
    "bands in a GeoTIFF": (65_535, "Take fewer days or members, or write a .nc."),
    "bytes in a table": (500_000_000, "Convert the table to netCDF, or split it by time."),
}
MIN_DAYS = 20
MIN_YEARS = 10  # of yearly maxima, which are independent where days are not
MIN_STATIONS = 4


def enforce(what: str, size: int) -> None:
    """Refuse a size above its limit."""
    most, fix = LIMITS[what]
    if size > most:
        raise InputError(f"{size:,} {what} are more than the limit of {most:,}. {fix}")


def whole_number(name: str, value: object, least: int) -> int:
    """Return an argument that must be an integer of at least `least`."""
    if not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value.__index__())


def finite_number(name: str, value: Any) -> None:
    """Refuse an argument that is not a finite number, or an array of them."""
    import numpy as np  # the command line's help does without

    numbers = np.asarray(value)
    if numbers.dtype.kind not in "fiu" or not np.isfinite(numbers).all():
        raise InputError(f"{name} must be a finite number, not {value!r}.")


def choose_seed(seed: int | None) -> int:
    """The seed as given, or a fresh one that the output then records."""
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, 0)
