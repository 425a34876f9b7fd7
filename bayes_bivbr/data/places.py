"""Sites that have no times: a raster's cells, or a table's rows."""

from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.files import PathLike
from bayes_bivbr._utils.limits import enforce
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import rasters, terrain
from bayes_bivbr.data.checked import mask_codes, with_checked_positions
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers import frames, names
from bayes_bivbr.data.readers.columns import Columns
from bayes_bivbr.data.readers.tables import read_table
from bayes_bivbr.data.stations import station_labels
from bayes_bivbr.errors import InputError, tell, warn

PlacesLike: TypeAlias = xr.Dataset | pd.DataFrame | PathLike
OF_A_SITE = ("station", *names.POSITION, "grid_y", "grid_x", *terrain.SURROUNDINGS)
_RASTERS = (".tif", ".tiff", ".vrt", ".asc", ".img", ".hgt", ".bil", ".jp2", ".grd", ".nc")
# A raster's heights are held against the built-in map's, at so many cells. Real heights lie closer
# to it than a sixth of their own size, or than its step of 28 m. We allow twice as much.
_COMPARED, _SHARE_OFF, _METRES_OFF = 2000, 1 / 3, 56.0


def _are_heights(raster: Any, values: Array) -> bool:
    """Whether a raster may hold heights, as an image, a map of classes or a mask does not."""
    low, high = rasters.ON_EARTH
    is_mask, in_range = np.isin(values, (0, 1)).all(), low < values.min() <= values.max() < high
    return raster.count == 1 and raster.dtypes[0] != "uint8" and not is_mask and in_range


def _warn_if_unlike_the_map(cells: xr.Dataset, name: str) -> None:
    some = cells.isel(station=slice(None, None, cells.sizes["station"] // _COMPARED + 1))
    mapped = terrain.terrain_at(some["lat"].values, some["lon"].values)["elevation"]
    off = np.abs(some["elevation"].values - mapped)
    if np.mean(off > _METRES_OFF + _SHARE_OFF * np.abs(mapped)) > 0.5:
        warn(
            f"The values of {name} were taken as heights in m, but most lie far from those of "
            f"{terrain.BUILT_IN}, by {np.median(off):.0f} m. If they are something else, give a "
            "mask of ones in its place, or the heights with --terrain."
        )


def _cells(path: Path, wants_heights: bool) -> xr.Dataset:
    """The cells that have a value. Their numbers say where the whole raster lies."""
    with rasters.open_raster(path) as raster:
        enforce("cells in a grid", raster.height * raster.width)
        stored = rasters.first_band(raster)
        rows, columns = np.nonzero(np.isfinite(stored))
        enforce("sites", len(rows))
        if not len(rows):
            raise InputError(f"The raster {path} has only holes. Give one with values.")
        labels = [f"raster_{row}_{column}" for row, column in zip(rows, columns, strict=True)]
        coords = {
            "station": np.array(labels, object),
            "grid_y": ("station", rows, {"cells": raster.height}),
            "grid_x": ("station", columns, {"cells": raster.width, "crs": raster.crs.to_wkt()}),
        }
        for name, own in rasters.cell_centres(raster, rows, columns).items():
            coords[name] = "station", own, {"units": "km"} if name in "xy" else {}
        cells = xr.Dataset(coords=coords)
        if not wants_heights:
            return cells
        values = rasters.in_metres(raster, stored[rows, columns])
        if not _are_heights(raster, values):
            tell(f"{path.name} holds no heights, so its cells take them from the terrain.")
            return cells
    cells = cells.assign_coords(elevation=("station", rasters.checked_heights(path.name, values)))
    _warn_if_unlike_the_map(cells, path.name)
    return cells


def _rows(table: pd.DataFrame, options: ReadOptions, source: str) -> xr.Dataset:
    """A table's rows. Those without names are numbered from 1."""
    if table.empty:
        raise InputError(f"{source} has no rows. Give one for each site.")
    stated = options.for_file("stations").columns
    columns = {ours: stated[ours] for ours in ("station", *names.POSITION) if ours in stated}
    columns = {k: v for k, v in columns.items() if names.find(v, map(str, table.columns))}
    if table.index.name is not None:
        table = table.reset_index()
    named_by = names.recognise(map(str, table.columns), columns).get("station", "station")
    labels = station_labels(table[named_by].to_numpy()) if named_by in table else [""] * len(table)
    numbered = [label or f"row_{number}" for number, label in enumerate(labels, 1)]
    table = table.assign(**{named_by: numbered})
    return frames.station_table(table, ReadOptions(columns=columns), source)


def _of_dataset(data: xr.Dataset) -> xr.Dataset:
    if "station" not in data.dims:
        raise InputError("A Dataset of sites needs the dimension 'station'. Give a raster's path.")
    sites = data.drop_vars(
        [name for name, own in data.variables.items() if own.dims != ("station",)]
    )
    sites = sites.set_coords([name for name in names.POSITION if name in sites.data_vars])
    sites = sites.assign_coords(station=station_labels(sites["station"].values))
    if not sites.indexes["station"].is_unique:
        raise InputError("Some of the sites have the same name. Give each its own.")
    return sites.drop_vars("forecast_only", errors="ignore")


def _read(source: PlacesLike, options: ReadOptions, wants_heights: bool) -> xr.Dataset:
    """Sites along `station`, with their positions. A raster's values are their elevations."""
    if isinstance(source, xr.Dataset):
        sites = _of_dataset(source)
    elif isinstance(source, pd.DataFrame):
        sites = _rows(source, options, "The table of sites")
    elif not isinstance(source, str | Path) and not hasattr(source, "__fspath__"):
        raise InputError(
            f"Cannot take sites from a {type(source).__name__}. Give a raster's path, or a table."
        )
    elif not (path := Path(source).expanduser()).is_file():
        raise InputError(f"The file {source} does not exist. Check the path.")
    elif path.suffix.lower() in _RASTERS:
        sites = _cells(path, wants_heights)
    else:
        sites = _rows(read_table(path, ReadOptions()), options, path.name)
    return with_checked_positions(sites)


def read_places(source: PlacesLike, options: ReadOptions) -> xr.Dataset:
    """Sites that stand alone. Where the options name a terrain, that gives a raster's heights."""
    sites = _read(source, options, wants_heights=not options.terrain)
    return terrain.with_users_terrain(sites, options.terrain) if options.terrain else sites


def raster_values(path: Path, options: ReadOptions) -> xr.Dataset:
    """A raster's cells, with its first band as `obs`."""
    cells = _read(path, options, wants_heights=False)
    with rasters.open_raster(path) as raster:
        if raster.count > 1:
            tell(f"{path.name}: the first band was taken, '{raster.descriptions[0] or 1}'.")
        stored = rasters.first_band(raster)[cells["grid_y"], cells["grid_x"]]
        attrs = {"units": raster.units[0] or options.obs_units or options.units}
        return cells.assign(obs=("station", stored * raster.scales[0] + raster.offsets[0], attrs))


def table_values(source: pd.DataFrame | PathLike, options: ReadOptions) -> xr.Dataset:
    """A table's rows, each with one observation as `obs`."""
    if isinstance(source, pd.DataFrame):
        table, name = source, "The table"
    else:
        table, name = read_table(Path(source).expanduser(), options), Path(source).name
    columns = Columns(table, options, name)
    if (column := columns.found.get("obs")) is None:
        raise columns.missing_column("obs")
    sites = _rows(columns.frame, options, name)
    if len(columns.frame) != sites.sizes["station"]:
        raise columns.missing_column("time")
    attrs = {"units": options.obs_units or names.units_in(column) or options.units}
    return sites.assign(
        obs=("station", mask_codes(columns.numbers(column), "obs", options.missing), attrs)
    )


def places_beside(
    run: xr.Dataset, source: PlacesLike | None, options: ReadOptions
) -> xr.Dataset | None:
    """The sites of `onto`. Where the run was read with a terrain, that gives a raster's heights."""
    return None if source is None else _read(source, options, "terrain" not in run.attrs)
