"""A user's raster, in any projection that GDAL knows: its cells, and its heights at any place."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bayes_bivbr._utils.files import PathLike
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import units
from bayes_bivbr.errors import InputError

LAT_LON = "EPSG:4326"
ON_EARTH = (-11_100, 9_000)  # m, from the deepest trench to the highest summit
_BLOCK = 1024  # cells along the side of a window that is read at once


@contextmanager
def open_raster(source: PathLike) -> Iterator[Any]:
    """Yield a local raster that says where it lies."""
    import rasterio

    path = Path(source).expanduser()
    if not path.is_file():
        raise InputError(f"The raster {source} does not exist. Check the path.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            raster = rasterio.open(path)
        with raster:
            if not raster.count or not raster.crs or raster.transform.is_identity:
                raise InputError(
                    f"The raster {source} does not say where it lies. Save it from a GIS as a "
                    "GeoTIFF with its projection."
                )
            yield raster
    except (rasterio.errors.RasterioError, rasterio.errors.WarpOperationError) as error:
        raise InputError(
            f"{source} cannot be read as a raster ({error}). Give a whole GeoTIFF."
        ) from None


def in_metres(raster: Any, stored: Array) -> Array:
    """Values of the first band, unpacked by the scale, the offset and the unit that it states."""
    unit = raster.units[0] or ""
    factor = units.conversion(unit, "m")[0] if units.is_unit(unit) else 1.0
    return (stored * raster.scales[0] + raster.offsets[0]) * factor


def first_band(raster: Any, window: Any = None) -> Array:
    """The stored values, with NaN for holes."""
    return raster.read(1, window=window, masked=True, out_dtype="float64").filled(np.nan)


def _transformed(source: Any, target: Any, x: Array, y: Array) -> tuple[Array, Array]:
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def _mapped(affine: Any, first: Array, second: Array) -> tuple[Array, Array]:
    a, b, c, d, e, f = affine[:6]
    return a * first + b * second + c, d * first + e * second + f


def cell_centres(raster: Any, rows: Array, columns: Array) -> dict[str, Array]:
    """The `lat` and `lon` of some cells, and in a projected raster also their `x` and `y` in km."""
    x, y = _mapped(raster.transform, columns + 0.5, rows + 0.5)
    lon, lat = _transformed(raster.crs.to_wkt(), LAT_LON, x, y)
    if not raster.crs.is_projected:
        return {"lat": lat, "lon": lon}
    km = raster.crs.linear_units_factor[1] / 1000
    return {"lat": lat, "lon": lon, "x": km * x, "y": km * y}


def heights_at(raster: Any, lat: Array, lon: Array) -> Array:
    """The height in m of each place's cell, or NaN."""
    x, y = _transformed(LAT_LON, raster.crs.to_wkt(), lon, lat)
    if raster.crs.is_geographic:  # its longitudes may run from 0 to 360
        x = (x - raster.bounds.left) % 360 + raster.bounds.left
    with np.errstate(invalid="ignore"):  # a place that the projection cannot hold is infinite
        column, row = np.floor(_mapped(~raster.transform, x, y))
    inside = (row >= 0) & (row < raster.height) & (column >= 0) & (column < raster.width)
    cells = np.column_stack([row, column])[inside].astype(int)
    blocks, block_of = np.unique(cells // _BLOCK @ [raster.width, 1], return_inverse=True)
    stored = np.empty(len(cells))
    for block in range(len(blocks)):
        own = cells[block_of == block]
        first, last = own.min(axis=0), own.max(axis=0)
        window = first_band(raster, tuple(zip(first, last + 1, strict=True)))
        stored[block_of == block] = window[tuple((own - first).T)]
    heights = np.full(len(lat), np.nan)
    heights[inside] = in_metres(raster, stored)
    return checked_heights(Path(raster.name).name, heights)


def mean_heights(raster: Any, north: float, west: float, step: float, shape: Any) -> Array:
    """The mean height in m within each cell of a lattice of degrees, or NaN."""
    import rasterio.warp

    out = np.full(shape, np.nan)
    rasterio.warp.reproject(
        rasterio.band(raster, 1),
        out,
        dst_transform=rasterio.Affine(step, 0, west, 0, -step, north),
        dst_crs=LAT_LON,
        dst_nodata=np.nan,
        resampling=rasterio.warp.Resampling.average,
    )
    return checked_heights(Path(raster.name).name, in_metres(raster, out))


def checked_heights(name: str, heights: Array) -> Array:
    """Refuse a code for holes that the file does not declare. Its means would pass for valleys."""
    wrong = (heights < ON_EARTH[0]) | (heights > ON_EARTH[1]) | (heights == -9999)
    if wrong.any():
        raise InputError(
            f"The raster {name} holds {heights[wrong][0]:g}, which is no height "
            "in m. If it marks holes, set it as the raster's value for no data."
        )
    return heights
