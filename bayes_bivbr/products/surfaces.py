"""How much of an area's surface each cell of a grid holds."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.projection import EARTH_RADIUS
from bayes_bivbr.products.site_map import SiteMap

_KM_A_DEGREE = np.radians(EARTH_RADIUS)
_ACROSS = 60  # the fewest points across an area, which measures its parts to about 1%
_ACROSS_A_CELL = 2  # the fewest across a cell, so that none is missed


def _points_in(polygon: Any, step: float) -> tuple[Array, Array, Array]:
    """Longitude, latitude and km² of even points that lie at most `step` km apart."""
    import shapely

    west, south, east, north = polygon.bounds
    widest = np.cos(np.radians(np.clip(0, south, north)))
    columns = int(np.ceil((east - west) * widest * _KM_A_DEGREE / step))
    rows = int(np.ceil((north - south) * _KM_A_DEGREE / step))
    lon = west + (np.arange(columns) + 0.5) * (east - west) / columns
    lat = south + (np.arange(rows) + 0.5) * (north - south) / rows
    row, column = np.nonzero(shapely.intersects_xy(polygon, lon, lat[:, None]))
    lon, lat = lon[column], lat[row]
    if not len(lon):  # a sliver
        lon, lat = shapely.get_coordinates(polygon.representative_point()).T
    return lon, lat, polygon.area / len(lon) * _KM_A_DEGREE**2 * np.cos(np.radians(lat))


def surface_by_cell(shape: Any, grid: SiteMap) -> tuple[Array, Array]:
    """The cells that a shape overlaps, and the share of its surface in each.

    The shares add up to less than 1 where the shape reaches past the grid.
    """
    import shapely

    parts = [part for part in shapely.get_parts(shape) if part.area > 0]
    if not parts:
        return np.zeros(0, int), np.zeros(0)
    km2 = sum(part.area * np.cos(np.radians(part.centroid.y)) for part in parts) * _KM_A_DEGREE**2
    step = min(np.sqrt(km2) / _ACROSS, grid.spacings[0] / _ACROSS_A_CELL)
    step = max(step, np.sqrt(km2 / (_ACROSS**2 + 20 * grid.tree.n)))  # far larger than the grid
    lon, lat, surface = np.hstack([_points_in(part, step) for part in parts])
    cells, cell = np.unique(grid.sites_at({"lat": lat, "lon": lon}), return_inverse=True)
    shares = np.bincount(cell, surface) / surface.sum()
    return cells[cells >= 0], shares[cells >= 0]


def surface_of_cells(sites: xr.Dataset) -> Array:
    """In proportion. Cells of latitude and longitude shrink towards the pole; others are alike."""
    if {"grid_y", "lat"} <= set(sites.coords):
        lat = sites["lat"].values
        if len(np.unique(lat)) <= max(len(np.unique(sites[k])) for k in ("grid_y", "grid_x")):
            is_a_list = len(np.unique(sites["grid_y"])) == 1
            return np.ones(len(lat)) if is_a_list else np.cos(np.radians(lat))
    return np.ones(sites.sizes["station"])
