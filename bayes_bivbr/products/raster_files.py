"""Values on a grid as GeoTIFF, and as netCDF with true axes and a grid mapping."""

from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.readers.dates import label
from bayes_bivbr.data.writing import with_cf_attributes
from bayes_bivbr.products.layouts import Raster, is_rotated

_MAPPING = "crs"  # the variable that holds the grid mapping


def _in_words(name: str, coordinate: xr.DataArray) -> str:
    value = coordinate.values[()]
    unit = (
        f" {coordinate.attrs['units']}" if name == "period" and "units" in coordinate.attrs else ""
    )
    return f"{name}={value:g}{unit}" if isinstance(value, float) else f"{name}={label(value)}{unit}"


def _bands(data: xr.Dataset) -> list[tuple[str, xr.DataArray]]:
    """Each band's description and its values: one variable after another, the last axis fastest."""
    bands = []
    for name, variable in data.items():
        dims = [dim for dim in variable.dims if dim != "station"]
        for places in product(*(range(variable.sizes[dim]) for dim in dims)):
            band = variable.isel(dict(zip(dims, places, strict=True)))
            keys = ("quantile", "time", "issued", "lead", "member", "period", "year", *dims)
            shown = [str(key) for key in dict.fromkeys(keys) if key in band.coords]
            words = [_in_words(key, band[key]) for key in shown]
            bands.append((" ".join([str(name), *words]), band))
    return bands


def write_geotiff(data: xr.Dataset, raster: Raster, path: Path) -> None:
    """A band for each variable, and for each of its quantiles, members and days."""
    import rasterio

    enforce("bands in a GeoTIFF", sum(own.size for own in data.values()) // data.sizes["station"])
    bands = _bands(data)
    profile = {
        "driver": "GTiff",
        "height": len(raster.y),
        "width": len(raster.x),
        "count": len(bands),
        "dtype": "float32",
        "nodata": np.nan,
        "crs": rasterio.CRS.from_wkt(raster.crs.to_wkt()),
        "transform": rasterio.Affine.from_gdal(*raster.geotransform),
        "compress": "deflate",
        "predictor": 3,
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    # GDAL only logs that a disk is full, so the file is made in memory. Nor may it add a side file.
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.MemoryFile() as memory:
        with memory.open(**profile) as file:
            for number, (description, band) in enumerate(bands, 1):
                file.write(raster(band.values.astype(np.float32)), number)
                file.set_band_description(number, description)
                file.set_band_unit(number, band.attrs.get("units", ""))
            file.update_tags(**({"resampled": raster.resampled} if raster.resampled else {}))
        path.write_bytes(memory.getbuffer())


def _axes(raster: Raster) -> dict[str, xr.Variable]:
    """The coordinates of the rows and of the columns, under the names that CF readers expect."""
    names, standard = ("y", "x"), ("projection_y_coordinate", "projection_x_coordinate")
    if raster.crs is None:
        units = "km"
    elif is_rotated(raster.crs):
        names, standard, units = ("rlat", "rlon"), ("grid_latitude", "grid_longitude"), "degrees"
    elif raster.crs.is_geographic:
        names, standard, units = ("lat", "lon"), ("latitude", "longitude"), ""
    else:
        metres = raster.crs.axis_info[0].unit_conversion_factor
        units = "m" if metres == 1 else "km" if metres == 1000 else f"{metres:.12g} m"
    axes = zip(names, standard, "YX", ("north", "east"), (raster.y, raster.x), strict=True)
    return {
        name: xr.Variable(
            name, values, {"standard_name": long, "axis": axis, "units": units or f"degrees_{side}"}
        )
        for name, long, axis, side, values in axes
    }


def _lat_and_lon(raster: Raster, dims: tuple[str, ...]) -> dict[str, xr.Variable]:
    """Of every cell, which CF asks for beside other axes."""
    import pyproj

    to_degrees = pyproj.Transformer.from_crs(raster.crs, "EPSG:4326", always_xy=True)
    lon, lat = to_degrees.transform(*np.meshgrid(raster.x, raster.y))
    return {
        "lat": xr.Variable(dims, lat, {"units": "degrees_north"}),
        "lon": xr.Variable(dims, lon, {"units": "degrees_east"}),
    }


def _with_time_first(data: xr.Dataset) -> xr.Dataset:
    """One day or one run along a dimension `time`, which is where CDO looks for it."""
    if data.sizes.get("issued") == 1 and "lead" in data.dims:
        data = data.squeeze("issued").swap_dims(lead="time")
    elif "time" in data.coords and not data["time"].ndim:
        data = data.expand_dims("time")
    return data.transpose("time", "issued", "lead", ..., "station", missing_dims="ignore")


def as_cf_grid(data: xr.Dataset, raster: Raster) -> xr.Dataset:
    """The values over the raster's own axes."""
    data, coords = _with_time_first(data), _axes(raster)
    dims, mapping = tuple(coords), {} if raster.crs is None else {"grid_mapping": _MAPPING}

    def folded(variable: xr.DataArray) -> xr.Variable:
        values: Array = raster(variable.values.astype(np.float32))
        out = xr.Variable((*variable.dims[:-1], *dims), values, variable.attrs | mapping)
        out.encoding = {"zlib": True, "complevel": 1, "shuffle": True}
        return out

    if raster.crs is not None and "lat" not in coords:
        coords |= _lat_and_lon(raster, dims)
    kept = ("time", "issued", "lead", "quantile", "period", "year", *data.dims)
    coords |= {str(k): v.variable for k, v in data.coords.items() if k in kept and k != "station"}
    out = with_cf_attributes(xr.Dataset({k: folded(v) for k, v in data.items()}, coords))
    out.attrs["title"] = "Post-processed values on a grid"
    del out.attrs["featureType"]
    if raster.crs is not None:
        out[_MAPPING] = xr.Variable((), np.int32(0), raster.crs.to_cf())
    return out.assign_attrs({"resampled": raster.resampled} if raster.resampled else {})
