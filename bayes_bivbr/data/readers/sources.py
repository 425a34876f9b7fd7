"""From a path, a pattern, a list, a DataFrame or a Dataset to parts."""

import os
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.files import matching_files
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers import frames, grib, names
from bayes_bivbr.data.readers.arrays import from_arrays
from bayes_bivbr.data.readers.containers import format_of, open_arrays
from bayes_bivbr.data.readers.part import Part
from bayes_bivbr.data.readers.tables import read_table
from bayes_bivbr.data.units import are_radians
from bayes_bivbr.errors import InputError, listing

_TABLES = ("text", "xlsx", "parquet")


def _paths(source: object) -> list[Path]:
    paths = matching_files(source)
    if not paths[0].exists() and any(mark in str(source) for mark in "*?"):
        raise InputError(f"No file matches the pattern {source}. Check it.")
    return paths


def station_list(options: ReadOptions) -> xr.Dataset | None:
    """The table of --stations."""
    if not options.stations:
        return None
    path, own = Path(options.stations).expanduser(), options.for_file("stations")
    return frames.station_table(read_table(path, own), own, path.name)


def _cell_positions(path: Path, files: ExitStack) -> dict[str, np.ndarray]:
    """The cells' centres, from a model's grid file."""
    found = (
        grib.open_grib(path)
        if format_of(path) == "grib"
        else [files.enter_context(open_arrays(path))]
    )
    variables = {str(name): variable for data in found for name, variable in data.variables.items()}
    known = names.recognise(variables, {"lat": "clat", "lon": "clon"})
    if not {"lat", "lon"} <= set(known):
        raise InputError(
            f"{path.name} has no latitude and longitude, but {listing(variables, 20)}. "
            "Give the model's grid file."
        )
    chosen = {name: variables[known[name]] for name in ("lat", "lon")}
    return {
        name: np.ravel(np.degrees(v.values) if are_radians(v.attrs.get("units")) else v.values)
        for name, v in chosen.items()
    }


def _placed(data: xr.Dataset, options: ReadOptions, source: str, files: ExitStack) -> xr.Dataset:
    """An unstructured grid with its cells' positions, which ICON keeps in a file of their own."""
    dim = next((dim for dim in ("values", "ncells", "cell") if dim in data.dims), None)
    if dim is None or "lat" in names.recognise(map(str, data.variables), options.columns):
        return data
    if not options.grid:
        raise InputError(
            f"{source} is on an unstructured grid, and does not say where its cells are. Give the "
            "model's grid file with --grid."
        )
    positions = _cell_positions(Path(options.grid).expanduser(), files)
    if len(positions["lat"]) != data.sizes[dim]:
        raise InputError(
            f"{source} has {data.sizes[dim]} cells, but {options.grid} has "
            f"{len(positions['lat'])}. "
            "Give the grid file of this model."
        )
    return data.assign_coords({name: (dim, values) for name, values in positions.items()})


def _from_table(
    table: pd.DataFrame, options: ReadOptions, source: str, role: str | None, obs: bool
) -> Part:
    unread = None if obs else names.recognise(map(str, table.columns), options.columns).get("obs")
    if unread and role != "forecast":
        table = table.drop(columns=unread)
    return frames.from_frame(table, options, source, role)


def _from_file(
    path: Path, options: ReadOptions, role: str | None, obs: bool, files: ExitStack
) -> list[Part]:
    kind = format_of(path)
    if kind in _TABLES:
        return [_from_table(read_table(path, options), options, path.name, role, obs)]
    if kind != "grib":
        data = _placed(files.enter_context(open_arrays(path)), options, path.name, files)
        return [from_arrays(data, options, path.name, role)]
    fields = grib.choose_fields(
        grib.open_grib(path), options.columns, role or "forecast", path.name
    )
    return [
        from_arrays(
            _placed(data, options, path.name, files), options, path.name, data.attrs.pop("holds")
        )
        for data in fields
    ]


def parts_of(
    source: object, options: ReadOptions, role: str | None, obs: bool, files: ExitStack
) -> list[Part]:
    """A source's parts. `role` is what it holds, where its names cannot tell.

    Without `obs`, a table's observations are not parsed. Open files are left to `files` to close.
    """
    if isinstance(source, list | tuple) and source:
        return [part for item in source for part in parts_of(item, options, role, obs, files)]
    own = options.for_file(role or ("obs" if obs else "forecast"))
    if isinstance(source, pd.DataFrame):
        return [_from_table(source, own, "The data", role, obs)]
    if isinstance(source, xr.Dataset):
        return [from_arrays(_placed(source, own, "The data", files), own, "The data", role)]
    if isinstance(source, str | os.PathLike):
        return [part for path in _paths(source) for part in _from_file(path, own, role, obs, files)]
    raise InputError(
        f"Cannot read {'an empty' if source in ([], ()) else 'a'} {type(source).__name__}. Give a "
        "path, a pattern, a list of paths, a Dataset or a DataFrame."
    )
