"""From a path, a pattern, a list, a DataFrame or a Dataset to parts."""

import os
import re
from contextlib import ExitStack
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.files import matching_files
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers import frames, grib, names
from bayes_bivbr.data.readers.arrays import from_arrays
from bayes_bivbr.data.readers.containers import format_of, open_arrays, unpacked
from bayes_bivbr.data.readers.headers import renamed
from bayes_bivbr.data.readers.part import Part
from bayes_bivbr.data.readers.selection import rows_where, slice_where
from bayes_bivbr.data.readers.tables import read_table
from bayes_bivbr.data.units import without_radians
from bayes_bivbr.errors import EmptyInputError, InputError, counted, listing, warn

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
    table = renamed(read_table(path, own), own, "stations", path.name)
    return frames.station_table(table, own, path.name)


def _cell_positions(path: Path, files: ExitStack) -> dict[str, np.ndarray]:
    """The cells' `lat`, `lon` or both, from a model's grid file."""
    plain = unpacked(path, files)
    if format_of(plain) == "grib":
        found = grib.cell_positions(plain, path.name)
    else:
        data = files.enter_context(open_arrays(plain))
        known = names.recognise(map(str, data.variables), {"lat": "clat", "lon": "clon"})
        there = [name for name in ("lat", "lon") if name in known]
        found = {name: without_radians(data.variables[known[name]]).values for name in there}
    return {name: np.ravel(values) for name, values in found.items()}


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
    paths = _paths(options.grid)
    positions: dict[str, np.ndarray] = {}
    for path in paths:
        positions |= _cell_positions(path, files)
    named = listing(path.name for path in paths)
    if lacking := [name for name in ("lat", "lon") if name not in positions]:
        raise InputError(
            f"--grid: there is no {' and no '.join(lacking)} in {named}. Give the model's grid "
            "file. If it has one file for each coordinate, give --grid for both."
        )
    for values in positions.values():
        if len(values) != data.sizes[dim]:
            raise InputError(
                f"{source} has {data.sizes[dim]} cells, but {named} has {len(values)}. Give the "
                "grid file of this model."
            )
    return data.assign_coords({name: (dim, values) for name, values in positions.items()})


def _from_table(
    table: pd.DataFrame,
    options: ReadOptions,
    source: str,
    role: str | None,
    obs: bool,
    station: str | None = None,
) -> Part:
    table = renamed(table, options, role or (None if obs else "forecast"), source)
    table = rows_where(table, options.where, source)
    found = names.recognise(dict.fromkeys(map(str, table.columns)), options.columns)
    # Without a list of stations or a known name of values, the columns could be the stations.
    of_one_station = (
        options.stations is None or set(found) & set(names.VALUES) or names.gusts_among(table)
    )
    if station and "station" not in found and of_one_station:
        table = table.assign(station=station)
    if not obs and "obs" in found and role != "forecast":
        table = table.drop(columns=found["obs"])
    part = frames.from_frame(table, options, source, role)
    if station and "station" not in found and of_one_station:
        return replace(part, taken={**part.taken, "station": "the files' names"})
    return part


def _from_dataset(
    data: xr.Dataset, options: ReadOptions, source: str, role: str | None, files: ExitStack
) -> Part:
    chosen = slice_where(data, options.where, source)
    part = from_arrays(_placed(chosen, options, source, files), options, source, role)
    dims = map(str, data.dims) if options.where else ()  # --where may name a bare dimension
    return replace(part, columns=tuple(dict.fromkeys([*part.columns, *dims])))


def _from_file(
    path: Path,
    options: ReadOptions,
    role: str | None,
    obs: bool,
    files: ExitStack,
    station: str | None,
) -> list[Part]:
    plain = unpacked(path, files)
    kind = format_of(plain)
    if kind in _TABLES:
        return [_from_table(read_table(plain, options), options, path.name, role, obs, station)]
    if kind != "grib":
        arrays = files.enter_context(open_arrays(plain))
        return [_from_dataset(arrays, options, path.name, role, files)]
    fields, keys = grib.open_fields(
        plain, options.columns, options.where, role or "forecast", path.name
    )
    parts = [
        from_arrays(_placed(data, options, path.name, files), options, path.name, ours)
        for ours, data in fields
    ]
    return [replace(part, columns=(*part.columns, *keys)) for part in parts]


def _stations_in_names(paths: list[Path]) -> list[str]:
    """What tells some files' names apart, for tables that do not name their station."""
    words = [re.split(r"[_\W]+", path.name.partition(".")[0]) for path in paths]
    if len(paths) == 1 or len(set(map(len, words))) > 1:
        return [path.name.partition(".")[0] for path in paths]
    differ = [len(set(column)) > 1 for column in zip(*words, strict=True)]
    if not any(differ):
        return [path.parent.name for path in paths]
    return ["_".join(compress(own, differ)) for own in words]


def parts_of(
    source: object, options: ReadOptions, role: str | None, obs: bool, files: ExitStack
) -> list[Part]:
    """A source's parts. `role` is what it holds, where its names cannot tell.

    Without `obs`, a table's observations are not parsed. Open files are left to `files` to close.
    """
    own = options.for_file(role or ("obs" if obs else "forecast"))
    items = list(source) if isinstance(source, list | tuple) else [source]
    if items and all(isinstance(item, str | os.PathLike) for item in items):
        paths = [path for item in items for path in _paths(item)]
        several = len(paths) > 1 or not Path(str(items[0])).expanduser().exists()
        stations = _stations_in_names(paths) if several else [None]
        parts, empty = [], {}
        for path, station in zip(paths, stations, strict=True):
            try:
                parts += _from_file(path, own, role, obs, files, station)
            except EmptyInputError as error:
                empty[path.name] = error
        if not parts:
            raise next(iter(empty.values()))
        if empty:
            warn(f"{counted(len(empty), 'file')} with no values left out: {listing(empty)}.")
        return parts
    if isinstance(source, list | tuple) and source:
        return [part for item in source for part in parts_of(item, options, role, obs, files)]
    if isinstance(source, pd.DataFrame):
        return [_from_table(source, own, "The data", role, obs)]
    if isinstance(source, xr.Dataset):
        return [_from_dataset(source, own, "The data", role, files)]
    raise InputError(
        f"Cannot read {'an empty' if source in ([], ()) else 'a'} {type(source).__name__}. Give a "
        "path, a pattern, a list of paths, a Dataset or a DataFrame."
    )
