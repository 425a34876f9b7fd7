"""Station positions in km."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import InputError

if TYPE_CHECKING:
    from scipy.spatial import KDTree

EARTH_RADIUS = 6371.0
APART = 0.01  # km between stations that share a position
_OFF_THE_GRID = 1.5  # times its spacing from the nearest cell


def on_sphere(lat: Array, lon: Array) -> Array:
    """Points (..., 3) in km from the Earth's centre."""
    phi, lam = np.radians(lat), np.radians(lon)
    unit = np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)
    return EARTH_RADIUS * unit


def choose_projection(data: xr.Dataset) -> str:
    """An equidistant projection about the network's centre; empty for data with x and y."""
    if "lat" not in data.coords:
        return ""
    x, y, z = on_sphere(data["lat"].values, data["lon"].values).mean(axis=0)
    lat = np.degrees(np.arctan2(z, np.hypot(x, y)))
    lon = np.degrees(np.arctan2(y, x))
    return f"+proj=aeqd +lat_0={lat:.4f} +lon_0={lon:.4f} +ellps=WGS84 +units=km"


def project(data: xr.Dataset, projection: str) -> Array:
    """Positions (stations, 2) in km."""
    needed = ("lon", "lat") if projection else ("x", "y")
    if needed[0] not in data.coords:
        raise InputError(f"The fit places stations by {' and '.join(needed)}. Give those columns.")
    first, second = (data[name].values for name in needed)
    if projection:
        import pyproj

        first, second = pyproj.Proj(projection)(first, second)
    return np.column_stack([first, second])


def separate(xy: Array) -> Array:
    """Move each station that shares an earlier one's position by some 10 m.

    Two instruments on one spot do not read the same, but the model would demand it.
    """
    xy = xy.copy()
    groups = np.unique(np.round(xy / APART), axis=0, return_inverse=True)[1].ravel()
    for group in np.flatnonzero(np.bincount(groups) > 1):
        later = np.flatnonzero(groups == group)[1:]
        turn = np.arange(1, len(later) + 1)
        directions = np.column_stack([np.cos(2.4 * turn), np.sin(2.4 * turn)])
        xy[later] += APART * np.sqrt(turn)[:, None] * directions
    return xy


def network_scales(xy: Array) -> tuple[float, float]:
    """Median distance to the nearest station, and median distance between stations."""
    from scipy.spatial import KDTree  # slow to import, and reading does without
    from scipy.spatial.distance import pdist

    return float(np.median(KDTree(xy).query(xy, 2)[0][:, 1])), float(np.median(pdist(xy)))


def spread_out(xy: Array, count: int, chosen: Array | None = None) -> Array:
    """Indices of `count` points, each as far as can be from earlier ones and `chosen`."""
    from scipy.spatial import KDTree

    gap = np.full(len(xy), np.inf) if chosen is None else KDTree(chosen).query(xy)[0] ** 2
    order, (x, y) = np.empty(min(count, len(xy)), int), xy.T.copy()
    for place in range(len(order)):
        order[place] = best = gap.argmax()
        np.minimum(gap, (x - x[best]) ** 2 + (y - y[best]) ** 2, out=gap)
        gap[best] = -1
    return order


def coarse_to_fine(xy: Array, count: int, chosen: Array | None = None) -> Array:
    """Indices of all points: first `count` that are spread out, and then the rest in order."""
    first = spread_out(xy, count, chosen)
    return np.append(first, np.delete(np.arange(len(xy)), first))


def on_the_grid(cells: "KDTree", nearest: Array, distance: Array) -> Array:
    """Whether points lie on a grid, given each one's nearest cell and its distance from that."""
    if cells.n == 1:
        return np.ones(len(nearest), bool)
    spacing = cells.query(cells.data[nearest], [min(3, cells.n)])[0][:, 0]  # to the second nearest
    return distance <= _OFF_THE_GRID * spacing
