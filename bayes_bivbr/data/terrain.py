"""The terrain at sites that have a latitude and a longitude.

A site's `elevation` is the one that it states, else that of the user's raster, else the built-in
map's. Its *surroundings* are two weighted means over the nearest 10 km or so: the `ground_around`
it in m, and the `water_share`. Both are taken on the built-in map's cells, into which a user's
raster is averaged. So they mean the same whichever map they come from, and a finer map only
makes them more exact.
"""

from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import rasters, world_map
from bayes_bivbr.data.projection import EARTH_RADIUS
from bayes_bivbr.data.world_map import PER_DEGREE
from bayes_bivbr.errors import warn

BUILT_IN = "the built-in map"
SURROUNDINGS = ("ground_around", "water_share")
_UNITS = {"elevation": "m", "ground_around": "m", "water_share": "1"}
# The weights are Gaussian. With the cells' own width, their standard deviation is about 6 km.
# `benchmarks/new_sites.py reach` compares other widths.
_REACH = 4.0  # km
_CELL = np.radians(EARTH_RADIUS) / PER_DEGREE  # km from north to south
_BOX, _MARGIN = 48, 12  # cells along the side of a box that is worked on at once, and around it
_SAMPLES = 10  # of a user's raster along each side of a cell


def _boxes(lat: Array, lon: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Each box that holds sites: those sites, its rows and columns, and their places within it."""
    places = np.array([90 - lat, (lon + 180) % 360]) * PER_DEGREE - 0.5
    corners = (places // _BOX * _BOX).astype(int)
    keys = corners[0] * 1000 * PER_DEGREE + corners[1]
    order = np.argsort(keys, kind="stable")
    for sites in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        first = corners[:, sites[0], None] - _MARGIN
        rows, columns = first + np.arange(_BOX + 2 * _MARGIN)
        yield sites, rows, columns, places[:, sites] - first


def _smoothed(field: Array, rows: Array) -> Array:
    from scipy.ndimage import gaussian_filter1d

    widths = _CELL * np.sin(np.radians((rows + 0.5) / PER_DEGREE)).clip(0.15)  # km, west to east
    field = gaussian_filter1d(field, _REACH / _CELL, axis=0)
    lines = zip(field, widths, strict=True)
    return np.array([gaussian_filter1d(line, _REACH / width) for line, width in lines])


def _cell_heights(raster: Any, rows: Array, columns: Array) -> Array:
    """The built-in map's heights in a box, with any raster averaged into them."""
    built_in = world_map.heights(rows, columns)
    if raster is None:
        return built_in
    north, west = 90 - rows[0] / PER_DEGREE, columns[0] / PER_DEGREE - 180
    shape = (len(rows) * _SAMPLES, len(columns) * _SAMPLES)
    fine = rasters.mean_heights(raster, north, west, 1 / (PER_DEGREE * _SAMPLES), shape)
    fine = fine.reshape(len(rows), _SAMPLES, len(columns), _SAMPLES).transpose(1, 3, 0, 2)
    fine = np.where(np.isnan(fine), built_in, fine)
    return _above_the_sea(fine, world_map.water(rows, columns)).mean(axis=(0, 1))


def _above_the_sea(heights: Array, water_share: Array) -> Array:
    """A raster may give the sea's floor, but the wind blows over its surface."""
    return np.where(water_share > 0.5, np.maximum(heights, 0), heights)


def terrain_at(lat: Array, lon: Array, source: str = BUILT_IN) -> dict[str, Array]:
    """The map's elevation and the surroundings at some places. `source` may be a raster's path."""
    from scipy.ndimage import map_coordinates

    found = {name: np.full(len(lat), np.nan) for name in _UNITS}
    placed = np.flatnonzero(np.isfinite(lat + lon))
    if not len(placed):
        return found
    with nullcontext() if source == BUILT_IN else rasters.open_raster(source) as raster:
        for sites, rows, columns, places in _boxes(lat[placed], lon[placed]):
            fields = {
                "elevation": world_map.heights(rows, columns),
                "ground_around": _smoothed(_cell_heights(raster, rows, columns), rows),
                "water_share": _smoothed(world_map.water(rows, columns), rows),
            }
            for name, field in fields.items():
                found[name][placed[sites]] = map_coordinates(field, places, order=1)
        if raster is not None:
            fine = _above_the_sea(rasters.heights_at(raster, lat, lon), found["water_share"])
            found["elevation"] = np.where(np.isnan(fine), found["elevation"], fine)
    return found


def with_terrain(sites: xr.Dataset, source: str = BUILT_IN) -> xr.Dataset:
    """The sites with the terrain that they lack, as coordinates. Without `lat` they stay as is."""
    if "lat" not in sites.coords:
        return sites
    gaps = np.full(sites.sizes["station"], np.nan)
    known = {name: sites[name].values if name in sites.coords else gaps for name in _UNITS}
    lacking = np.isnan(sum(known.values()))
    found = terrain_at(np.where(lacking, sites["lat"], np.nan), sites["lon"].values, source)
    return sites.assign_coords(
        {
            name: ("station", np.where(np.isnan(own), found[name], own), {"units": _UNITS[name]})
            for name, own in known.items()
        }
    )


def with_users_terrain(sites: xr.Dataset, raster: str) -> xr.Dataset:
    """The sites with the terrain of a raster. They name it, since it is to serve further sites."""
    if "lat" not in sites.coords:
        warn(f"The terrain {raster} was not used: it needs sites with lat and lon.")
        return sites
    with rasters.open_raster(raster) as opened:
        if np.isnan(rasters.heights_at(opened, sites["lat"].values, sites["lon"].values)).all():
            warn(f"No site lies on the terrain {raster}, so all take {BUILT_IN}. Check its region.")
    path = str(Path(raster).expanduser().resolve())
    bare = sites.drop_vars(SURROUNDINGS, errors="ignore")
    return with_terrain(bare, path).assign_attrs(terrain=path)


def source_of(data: xr.Dataset, otherwise: str = BUILT_IN) -> str:
    """The terrain that some data were read with."""
    return data.attrs.get("terrain") or otherwise
