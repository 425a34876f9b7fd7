"""`read`: any supported source to the checked Dataset."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.files import PathLike
from bayes_bivbr.data import checked
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers import arrays, dates, frames, names
from bayes_bivbr.data.readers.tables import read_table
from bayes_bivbr.data.units import conversion, units_of
from bayes_bivbr.errors import InputError, listing, warn

DataLike: TypeAlias = xr.Dataset | pd.DataFrame | PathLike
_ROLES = ("obs", "forecast", "mean_forecast")


def read(source: DataLike, **options: Any) -> xr.Dataset:
    """Read observations and forecasts, and check them.

    `source` is a Dataset, a DataFrame, or a netCDF, Zarr, text, xlsx or Parquet file. The options
    are those of `docs/data.md`, for example::

        read("gusts.csv", columns={"obs": "FX"}, date_format="%d/%m/%Y", units="m/s")

    Returns a Dataset over (time, station), with NaN for gaps.
    """
    stated = {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in options.items()}
    return read_with(source, ReadOptions.parse(stated, "read()"))


def as_dataset(
    source: DataLike, options: ReadOptions | None = None, obs: bool = True
) -> xr.Dataset:
    """Read a source with a spec's options, unless `read` has already been through it."""
    done = isinstance(source, xr.Dataset) and source.attrs.get("checked_by") == "bayes_bivbr"
    return read_with(source, ReadOptions() if done or options is None else options, obs)


def read_with(source: DataLike, options: ReadOptions, obs: bool = True) -> xr.Dataset:
    """Read a source. Without `obs`, the observations are never parsed."""
    separate = {role: path for role in _ROLES if (path := getattr(options, role))}
    left = [role for role in _ROLES[:2] if role not in separate]
    role = options.variable or (left[0] if len(left) == 1 else None)
    with ExitStack() as files:
        parts = [_part(source, options, role, files, obs or role == "obs")]
        for name, path in separate.items():
            if obs or name != "obs" or "grid_y" in parts[0].dims:
                part = _part(path, options, name, files, True)
                parts.append(part.drop_vars(set(_ROLES) - {name}, errors="ignore"))
                checked.require(parts[-1], name, f"{path} should hold")
        table = None
        if options.stations:
            path = _existing(options.stations)
            table = frames.station_table(read_table(path, options), options, path.name)
        data = _combine(parts, table, options)
        data = checked.check(
            data if obs else data.drop_vars("obs", errors="ignore"), options.missing
        )
    for ours, theirs in options.columns.items():
        seen = [name for part in parts for name in part.attrs.get("columns", "").split(", ")]
        if ours in names.VALUES and (obs or ours != "obs") and not names.find(theirs, seen):
            raise InputError(
                f"--column {ours}={theirs}: there is no such column among {listing(seen, 30)}."
            )
    return _with_units(data, options.units).assign_attrs(checked_by="bayes_bivbr")


def _existing(source: PathLike) -> Path:
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"The file {source} does not exist. Check the path.")
    return path


def _part(
    source: DataLike, options: ReadOptions, role: str | None, files: ExitStack, obs: bool
) -> xr.Dataset:
    name = "The data"
    if isinstance(source, str | os.PathLike):
        path = _existing(source)
        name = path.name
        source = (
            files.enter_context(arrays.open_arrays(path))
            if arrays.array_engine(path)
            else read_table(path, options)
        )
    if isinstance(source, pd.DataFrame):
        unread = (
            None if obs else names.recognise(map(str, source.columns), options.columns).get("obs")
        )
        part = frames.from_frame(
            source.drop(columns=[unread] if unread else []), options, name, role
        )
    elif isinstance(source, xr.Dataset):
        part = arrays.from_arrays(source, options, name, role)
    else:
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a path, a Dataset or a DataFrame."
        )
    return _between(part, options.start, options.end, name)


def _between(data: xr.Dataset, start: str | None, end: str | None, name: str) -> xr.Dataset:
    times = data["time"].values
    keep = np.ones(len(times), bool)
    try:
        if dates.calendar(times) is None:
            keep = (times >= float(start or "-inf")) & (times <= float(end or "inf"))
        else:
            keep &= times >= pd.Period(start).start_time if start else True
            keep &= times <= pd.Period(end).end_time if end else True
    except ValueError:
        raise InputError(
            "--start and --end must be written like 2011-04-30, 2011-04 or 2011."
        ) from None
    if len(times) and not keep.any():
        span = f"{dates.label(times.min())} to {dates.label(times.max())}"
        raise InputError(f"{name} runs from {span}: no day lies between --start and --end.")
    return data if keep.all() else data.isel(time=keep)


def _combine(parts: list[xr.Dataset], table: xr.Dataset | None, options: ReadOptions) -> xr.Dataset:
    points = [part for part in parts if "grid_y" not in part.dims]
    grids = [part for part in parts if "grid_y" in part.dims]
    placed = next(
        (p for p in [table, *points] if p is not None and {"lat", "x"} & set(p.coords)), None
    )
    if placed is not None and points:
        placed = placed.sel(station=placed["station"].isin(points[0]["station"]))
    for grid in grids:
        points.append(
            arrays.flatten_grid(grid)
            if placed is None
            else arrays.sample_grid(grid, placed, options.neighbour_cells)
        )
    if len(points) == 1 and table is None:
        return points[0]
    if any("station" not in part.dims for part in points):
        raise InputError("One of the files has no stations. Name them with --column station=NAME.")
    points = [checked.merge_repeats(checked.merge_repeats(p, "time"), "station") for p in points]
    _check_overlap(points)
    order = list(dict.fromkeys(label for part in points for label in part["station"].values))
    merged: dict[str, xr.DataArray] = {}
    extra = [] if table is None else [table]
    for part in [*points, *extra]:
        for name, variable in part.reindex(station=order).reset_coords().data_vars.items():
            earlier = merged.get(str(name))
            replace = earlier is None or name in names.VALUES
            merged[str(name)] = (
                variable
                if earlier is None or replace
                else earlier.fillna(variable).assign_attrs(earlier.attrs or variable.attrs)
            )
    aligned = xr.align(*merged.values(), join="outer")
    return xr.Dataset(dict(zip(merged, aligned, strict=True)), attrs=points[0].attrs)


def _check_overlap(parts: list[xr.Dataset]) -> None:
    for part in parts[1:]:
        for dim in ("time", "station"):
            first, other = parts[0][dim].values, part[dim].values
            if (first.dtype.kind != other.dtype.kind and dim == "time") or not set(first) & set(
                other
            ):
                raise InputError(
                    f"The files share no {dim}: one has {dates.label(first[0])}, another "
                    f"{dates.label(other[0])}. Spell them alike, with the same hour and leading "
                    "zeros."
                )
        if lonely := sorted(set(parts[0]["station"].values) - set(part["station"].values)):
            warn(f"The stations {listing(lonely)} are not in every file.")


def _with_units(data: xr.Dataset, units: str | None) -> xr.Dataset:
    if units and conversion(units_of(data), units) != (1, 0):
        raise InputError(
            f"--units says '{units}', but the data say '{units_of(data)}'. Drop the option."
        )
    for name in names.VALUES:
        if units and name in data:
            data[name].attrs["units"] = units
    return data
