"""`export`: results as files that a GIS opens, in the format that the suffix names."""

from collections.abc import Collection, Hashable
from pathlib import Path

import xarray as xr

from bayes_bivbr._utils.files import PathLike, atomic, check_output
from bayes_bivbr._utils.formats import GIS_FORMATS, format_of
from bayes_bivbr.data.readers.part import GRID
from bayes_bivbr.data.writing import netcdf_bytes, with_cf_attributes
from bayes_bivbr.errors import InputError, listing
from bayes_bivbr.products import raster_files, table_files
from bayes_bivbr.products.layouts import raster_of
from bayes_bivbr.record.ensemble_file import open_ensemble

_OF_A_ROW = (
    "issued",
    "lead",
    "time",
    "storm",
    "station",
    "area",
    *table_files.POSITIONS,
    "quantile",
    *("year", "period", "period_unit", "level_unit", "covariate", "per"),
)


def with_cells_as_sites(values: xr.Dataset) -> xr.Dataset:
    """The inverse of `to_grid`, for values that went through it."""
    if not set(GRID) <= set(values.dims):
        return values
    attrs = {name: values[name].attrs for name in GRID}
    values = values.stack(station=GRID).reset_index("station")
    values = values.dropna("station", subset=["lat" if "lat" in values.coords else "x"])
    places = zip(*(values[name].values for name in GRID), strict=True)
    values = values.assign_coords({k: values[k].assign_attrs(attrs[k]) for k in GRID})
    return values.assign_coords(station=[f"cell_{row}_{column}" for row, column in places])


def _as_dataset(values: xr.DataArray | xr.Dataset) -> xr.Dataset:
    """The variables to write, with a grid's cells along `station`."""
    if isinstance(values, xr.DataArray):
        values = values.to_dataset(name=values.name or "value")
    elif "ensemble" in values:
        values = values[["ensemble"]]  # the rest serves `verify`
    if not values.data_vars or 0 in values.sizes.values():
        raise InputError("There are no values to export.")
    return with_cells_as_sites(values)


def _is_on_a_grid(data: xr.Dataset) -> bool:
    is_placed = {*GRID} <= set(data.coords) and bool({"lat", "x"} & set(data.coords))
    return is_placed and all("station" in own.dims for own in data.values())


def check_fits(kind: str, coordinates: Collection[Hashable]) -> None:
    """Refuse a format that cannot hold values with these coordinates."""
    if kind == "GeoTIFF" and "grid_y" not in coordinates:
        raise InputError(
            "A GeoTIFF holds the cells of a grid, and these values are not on one. Write a "
            ".geojson or a .csv, or predict with --onto RASTER."
        )
    if kind == "GeoTIFF" and "lat" not in coordinates:
        raise InputError(
            "A GeoTIFF must say where it lies, but this grid has no lat and lon. Give the "
            "forecast a grid mapping, or write a .nc."
        )
    if kind == "GeoJSON" and "area" not in coordinates and not {"station", "lat"} <= {*coordinates}:
        raise InputError(
            "GeoJSON needs sites with lat and lon, or areas with polygons. Write a .csv."
        )


def _write(data: xr.Dataset, kind: str, path: Path) -> None:
    if kind == "GeoTIFF":
        raster_files.write_geotiff(data, raster_of(data, may_be_rotated=False), path)
    elif kind == "netCDF" and _is_on_a_grid(data):
        grid = raster_files.as_cf_grid(data, raster_of(data, may_be_rotated=True))
        path.write_bytes(netcdf_bytes(grid))
    elif kind == "netCDF":
        path.write_bytes(netcdf_bytes(with_cf_attributes(data.drop_encoding())))
    elif kind == "GeoJSON":
        dim, shapes = table_files.geometries(data)
        table_files.write_geojson(table_files.as_rows(data, _OF_A_ROW), dim, shapes, path)
    else:
        table_files.write_csv(table_files.as_rows(data, _OF_A_ROW), path)


def export(values: xr.DataArray | xr.Dataset | PathLike, path: PathLike) -> Path:
    """Write values at sites, on a grid or in areas, as a file that a GIS can place.

    Parameters
    ----------
    values : DataArray, Dataset or path
        A result such as that of `quantiles`, `exceedance` or `area_probability`, or an ensemble.
    path : path
        Its suffix chooses the format:

        - ``.tif``: GeoTIFF of a grid, with a band for each quantile, member or day;
        - ``.nc``: CF netCDF. A grid gets its true axes and a grid mapping;
        - ``.geojson``: a feature for each row of the CSV, with its site's point or its area's
          polygons;
        - ``.csv``: a row for each value.

        A grid that the format cannot describe is resampled, with a warning.

    Returns
    -------
    Path
        The file. It is replaced only once the new one is whole.

    Examples
    --------
    >>> bb.export(bb.quantiles(ensemble, [0.5]), "median.csv").name
    'median.csv'
    """
    if (kind := format_of(path)) is None:
        raise InputError(f"The suffix of {path} names no format. Use {listing(GIS_FORMATS)}.")
    if not isinstance(values, xr.DataArray | xr.Dataset):
        check_output(path, [values])
        with open_ensemble(values) as ensemble:
            return export(ensemble["ensemble"].load(), path)
    data = _as_dataset(values)
    check_fits(kind, set(data.coords) - set(() if _is_on_a_grid(data) else GRID))
    with atomic(path) as temporary:
        _write(data, kind, temporary)
    return Path(path).expanduser()
