"""Where a grid's cells lie: as an affine map from their rows and columns, or else resampled."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.projection import EARTH_RADIUS, on_sphere
from bayes_bivbr.data.rasters import LAT_LON
from bayes_bivbr.errors import InputError, warn

_OFF = 0.02  # of a cell: as far as a stated position may lie off, since files round theirs
_KM_A_DEGREE = np.radians(EARTH_RADIUS)


class Raster(NamedTuple):
    """Rows that run from north to south, and columns from west to east."""

    crs: Any  # pyproj's; None where sites have only x and y
    x: Array  # (columns,) of the cells' centres
    y: Array  # (rows,)
    sites: Array  # (rows, columns) the site whose value each cell takes, or -1
    resampled: str = ""  # if it was, why and how

    def __call__(self, values: Array) -> Array:
        """(..., sites) values as (..., rows, columns), with NaN for holes."""
        return np.where(self.sites >= 0, values[..., self.sites], np.nan)

    @property
    def geotransform(self) -> tuple[float, ...]:
        """As GDAL has it: the corner's x, a step east, 0, the corner's y, 0, a step south."""
        east, south = (np.ptp(axis) / (len(axis) - 1) for axis in (self.x, self.y))
        west, north = round(self.x[0] - east / 2, 10), round(self.y[0] + south / 2, 10)
        return west, east, 0.0, north, 0.0, -south


def _lattice(data: xr.Dataset) -> tuple[Array, Array]:
    """The site (rows, columns) of each cell or -1, and each site's (2, sites) row and column.

    A raster's cells say how many it had. A forecast's grid ends with its outermost sites.
    """
    places, shape = [], []
    for name in ("grid_y", "grid_x"):
        numbers, stated = data[name].values.astype(int), data[name].attrs.get("cells")
        places.append(numbers if stated else numbers - numbers.min())
        shape.append(int(stated or places[-1].max() + 1))
    enforce("cells in a grid", shape[0] * shape[1])
    sites = np.full(shape, -1)
    sites[tuple(places)] = np.arange(data.sizes["station"])
    return sites, np.array(places)


def _axis(numbers: Array, positions: Array, count: int) -> Array | None:
    """`count` evenly spaced positions, if the sites' own follow their row or column numbers."""
    if not np.ptp(numbers) or not np.isfinite(positions).all():
        return None
    step, first = np.polyfit(numbers, positions, 1)
    is_even = np.abs(first + step * numbers - positions).max() < _OFF * abs(step)
    return (first + step * np.arange(count)).round(12) if is_even else None


def _in_one_piece(lon: Array) -> Array:
    """Longitudes that do not jump at the date line, and that start between -180 and 180."""
    around = np.unique(lon % 360)
    gaps = np.diff(around, append=around[0] + 360)
    is_global = gaps.max() < 1.5 * np.median(gaps)
    west = lon.min() if is_global else around[(gaps.argmax() + 1) % len(around)]
    return (lon - west + 1e-6) % 360 - 1e-6 + (west + 180) % 360 - 180


def _positions(data: xr.Dataset, crs: Any) -> tuple[Array, Array]:
    import pyproj

    if crs is None:
        return data["x"].values, data["y"].values
    to_crs = pyproj.Transformer.from_crs(LAT_LON, crs, always_xy=True)
    x, y = to_crs.transform(data["lon"].values, data["lat"].values)
    return (_in_one_piece(x) if crs.is_geographic else x), y


def _as_it_lies(data: xr.Dataset, crs: Any) -> Raster | None:
    """The grid itself, if its rows and columns are even and follow the axes of `crs`."""
    (sites, places), (x, y) = _lattice(data), _positions(data, crs)
    for cells, (rows, columns) in ((sites, places), (sites.T, places[::-1])):
        ys, xs = _axis(rows, y, cells.shape[0]), _axis(columns, x, cells.shape[1])
        if xs is not None and ys is not None:
            down, right = np.argsort(-ys), np.argsort(xs)
            return Raster(crs, xs[right], ys[down], cells[np.ix_(down, right)])
    return None


def _resampled(data: xr.Dataset, why: str) -> Raster:
    """Cells of latitude and longitude, each of which takes the value of the nearest site.

    They are half as wide as the grid's own, so that none of those is lost.
    """
    import pyproj

    lat, lon = data["lat"].values, _in_one_piece(data["lon"].values)
    if len(lat) < 4:
        raise InputError("So few cells make no raster. Write a .csv or a .geojson.")
    tree = KDTree(on_sphere(lat, lon))
    apart = tree.query(tree.data, [2, 4])[0]  # to the nearest cell, and to one in another direction
    north = float(np.median(apart[:, 0])) / 2 / _KM_A_DEGREE
    east = north / np.cos(np.radians(np.abs(lat).min()))
    if not north > 0:
        raise InputError("Most of the cells lie on one another. Write a .csv or a .geojson.")
    y = np.arange(lat.max(), lat.min() - north / 2, -north)
    x = np.arange(lon.min(), lon.max() + east / 2, east)
    if min(len(x), len(y)) < 2:
        raise InputError("One row of cells makes no raster. Write a .csv or a .geojson.")
    enforce("cells in a grid", len(x) * len(y))
    km, nearest = tree.query(on_sphere(*np.meshgrid(y, x, indexing="ij")))
    within = km < 0.55 * np.hypot(*apart.T)[nearest]  # a little over half a cell's diagonal
    how = (
        f"{why}, so it was resampled to {east:.3g} degrees of longitude by {north:.3g} of "
        "latitude. Each cell takes the nearest value."
    )
    warn(how)
    return Raster(pyproj.CRS(LAT_LON), x, y, np.where(within, nearest, -1), how)


def is_rotated(crs: Any) -> bool:
    """Whether a system has degrees about a rotated pole."""
    return bool(crs is not None and crs.is_geographic and crs.is_derived)


def raster_of(data: xr.Dataset, may_be_rotated: bool) -> Raster:
    """The raster of sites that have `grid_y` and `grid_x`."""
    import pyproj

    if "lat" not in data.coords:
        if found := _as_it_lies(data, None):
            return found
        raise InputError("This grid is uneven, and has no lat and lon. Write a .csv.")
    stated = data["grid_x"].attrs.get("crs")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # about the way that a user's file spells it
        own = pyproj.CRS(stated or LAT_LON)
    if is_rotated(own) and not may_be_rotated:
        return _resampled(data, "A GeoTIFF cannot hold this grid's rotated pole")
    found = _as_it_lies(data, own) or _as_it_lies(data, pyproj.CRS(LAT_LON))
    return found or _resampled(data, "This grid has no even rows and columns in a known projection")
