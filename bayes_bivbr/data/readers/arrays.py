"""netCDF, Zarr and Datasets from other tools: CF names, lead times and grids."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.checked import station_labels
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.projection import on_sphere
from bayes_bivbr.data.readers import names
from bayes_bivbr.data.readers.dates import parse_times
from bayes_bivbr.data.readers.frames import choose_lead
from bayes_bivbr.data.units import conversion
from bayes_bivbr.errors import InputError, listing, warn


def array_engine(path: Path) -> str | None:
    """The xarray engine for a file, told by its content; None for a table."""
    if path.is_dir():
        return "zarr"
    with path.open("rb") as file:
        magic = file.read(4)
    return "h5netcdf" if magic == b"\x89HDF" else "scipy" if magic[:3] == b"CDF" else None


def open_arrays(path: Path) -> xr.Dataset:
    """Open netCDF or Zarr without loading its values."""
    if not path.exists():
        raise InputError(f"The file {path} does not exist. Check the path.")
    engine = array_engine(path)
    extra: dict[str, Any] = {"consolidated": False} if engine == "zarr" else {}
    try:
        return xr.open_dataset(
            path, engine=engine or "h5netcdf", chunks=None, decode_timedelta=True, **extra
        )
    except (OSError, ValueError, KeyError, TypeError, IndexError, ImportError) as error:
        raise InputError(
            f"{path} cannot be opened as netCDF or Zarr with a standard calendar ({error}). "
            "If it was cut off, copy it again."
        ) from None


def _recognise(data: xr.Dataset, options: ReadOptions) -> dict[str, str]:
    present = [str(name) for name in dict.fromkeys([*data.dims, *data.variables])]
    by_attribute = {}
    for name, variable in data.variables.items():
        standard = variable.attrs.get("standard_name", "")
        if variable.attrs.get("cf_role") == "timeseries_id":
            by_attribute["station"] = str(name)
        elif standard and (ours := next(iter(names.recognise([standard], {})), None)):
            by_attribute.setdefault(ours, str(name))
    if "valid_time" in data.variables and "time" in data.variables:
        by_attribute |= {"time": "valid_time", "issued": "time"}
    return names.recognise(present, by_attribute | options.columns)


def _one_lead(
    data: xr.Dataset, found: dict[str, str], options: ReadOptions, source: str
) -> xr.Dataset:
    """Select the lead time, and label the days with the time that a forecast is valid for."""
    if "lead" not in found:
        return data
    lead = data[found.pop("lead")]
    duration = lead.dtype.kind == "m"
    hours = np.atleast_1d(lead.values / np.timedelta64(1, "h") if duration else lead.values)
    chosen = choose_lead(np.unique(hours), options.lead, source)
    if lead.ndim:
        matches = np.flatnonzero(hours == chosen)
        along_time = "time" in found and lead.dims == data[found["time"]].dims
        data = data.isel({lead.dims[0]: matches if along_time else matches[0]})
    if "time" not in found and "issued" in found:
        if not duration:
            raise InputError(
                f"{source}: the lead time has no units. Give it some, or add valid_time."
            )
        found["time"] = "valid_time"
        data = data.assign_coords(valid_time=data[found["issued"]] + data[lead.name])
    return data.drop_vars(str(lead.name), errors="ignore")


def _as_dimension(data: xr.Dataset, ours: str, theirs: str, source: str) -> xr.Dataset:
    """Make a variable the index of its dimension, under our name."""
    labels = data[theirs]
    if labels.ndim > 1:
        raise InputError(
            f"{source}: '{theirs}' has the dimensions {listing(labels.dims)}. Select a lead time "
            "with --lead."
        )
    data = data.drop_vars({theirs, ours, *labels.dims}, errors="ignore")
    if labels.ndim == 0:
        varying = {
            k: v.expand_dims(ours) for k, v in data.data_vars.items() if k not in names.POSITION
        }
        data = data.assign(varying) if ours in ("time", "station") else data
    elif labels.dims[0] != ours:
        data = data.rename_dims({labels.dims[0]: ours})
    return (
        data.assign_coords({ours: np.atleast_1d(labels.values)})
        if labels.ndim or ours in data.dims
        else data
    )


def from_arrays(
    data: xr.Dataset, options: ReadOptions, source: str, role: str | None
) -> xr.Dataset:
    """Give a Dataset our names. A grid keeps its two dimensions, as grid_y and grid_x."""
    for attribute, kind in (("fit_format", "a fit"), ("ensemble_format", "an ensemble")):
        if attribute in data.attrs and not {"obs", "forecast"} & set(data.variables):
            raise InputError(
                f"{source} is {kind}, not observations or forecasts. Check the order of the files."
            )
    found = _recognise(data, options)
    data = _one_lead(data, found, options, source)
    if "time" not in found:
        raise InputError(
            f"{source} has no 'time'; it has {listing(data.variables, 20)}. Name it with --column "
            "time=NAME."
        )
    if "station" in found and found["station"] not in data.variables:  # a bare dimension
        found["station"] = names.recognise(map(str, data.variables), {}).get(
            "station", found["station"]
        )
    for ours in ("time", "station", "member", "hour"):
        if ours in found:
            data = _as_dimension(data, ours, found[ours], source)
    if data["time"].dtype.kind != "M" or data["time"].isnull().any():
        data = data.assign_coords(
            time=parse_times(pd.Series(data["time"].values), options.date_format, source)
        )
    data = _name_values(data, found, options, role)
    data = _name_places(data, found)
    lone = [
        d
        for d, size in data.sizes.items()
        if size == 1 and d not in ("time", "station", "grid_y", "grid_x")
    ]
    return data.squeeze(lone, drop=True).drop_vars(["member", "hour"], errors="ignore")


def _name_values(
    data: xr.Dataset, found: dict[str, str], options: ReadOptions, role: str | None
) -> xr.Dataset:
    series = [
        str(k)
        for k, v in data.data_vars.items()
        if "time" in v.dims and v.ndim > 1 and v.dtype.kind in "fiu"
    ]
    data = data.assign_attrs(columns=", ".join(map(str, data.variables)))
    if role and role not in found and len(series) == 1:
        return data.rename({series[0]: role})
    if "forecast" not in found and (members := names.member_names(series, options.member_columns)):
        data = data.drop_vars(members).assign(
            forecast=xr.concat([data[m] for m in members], "member")
        )
    renamed = {
        found[k]: k for k in (*names.VALUES, *names.POSITION) if k in found and found[k] != k
    }
    return data.drop_vars(list(renamed.values()), errors="ignore").rename(
        {k: v for k, v in renamed.items() if k in data.variables}
    )


def _name_places(data: xr.Dataset, found: dict[str, str]) -> xr.Dataset:
    for ours in names.POSITION:
        if ours in found and found[ours] in data.variables and ours not in data.variables:
            data = data.rename({found[ours]: ours})
    data = data.set_coords([name for name in names.POSITION if name in data.variables])
    pair = ("lat", "lon") if "lat" in data.coords else ("y", "x")
    if "station" in data.dims:
        return data.assign_coords(station=station_labels(data["station"].values))
    if not set(pair) <= set(data.coords):
        return data
    dims = list(dict.fromkeys(data[pair[0]].dims + data[pair[1]].dims))
    if len(dims) == 1:
        return _as_dimension(
            data.assign_coords(_id=(dims[0], station_labels(data[dims[0]].values))),
            "station",
            "_id",
            "",
        )
    if len(dims) == 2:
        data = data.drop_indexes([d for d in dims if d in data.indexes])
        return data.rename_dims(dict(zip(dims, ("grid_y", "grid_x"), strict=True)))
    return data


def _points(data: xr.Dataset, on_earth: bool) -> Array:
    if on_earth:
        lat, lon = xr.broadcast(data["lat"], data["lon"])
        return on_sphere(lat.values, lon.transpose(*lat.dims).values).reshape(-1, 3)
    y, x = xr.broadcast(*(data[n] * conversion(data[n].attrs.get("units"), "km")[0] for n in "yx"))
    return np.column_stack([x.values.ravel(), y.values.ravel()])


def _cells(grid: xr.Dataset, flat: Array, labels: list[str] | None = None) -> xr.Dataset:
    rows, columns = np.unravel_index(flat, (grid.sizes["grid_y"], grid.sizes["grid_x"]))
    # Reading a box first is much faster than picking single cells from a file.
    box = grid.isel(
        grid_y=slice(rows.min(), rows.max() + 1), grid_x=slice(columns.min(), columns.max() + 1)
    )
    per_day = max(1, *(v.size // grid.sizes["time"] for v in box.data_vars.values()))
    enforce(
        "values in memory",
        per_day * grid.sizes["time"] * len(flat) // (box.sizes["grid_y"] * box.sizes["grid_x"]),
    )
    at = {
        "grid_y": xr.Variable("station", rows - rows.min()),
        "grid_x": xr.Variable("station", columns - columns.min()),
    }
    days = max(1, 20_000_000 // per_day)
    parts = [
        box.isel(time=slice(t, t + days)).load().isel(at)
        for t in range(0, grid.sizes["time"], days)
    ]
    cells = xr.concat(
        parts, "time", data_vars="minimal", coords="minimal", compat="override", join="exact"
    )
    labels = labels or [f"cell_{row}_{column}" for row, column in zip(rows, columns, strict=True)]
    return cells.assign_coords(
        station=labels, grid_y=("station", rows), grid_x=("station", columns)
    )


def flatten_grid(grid: xr.Dataset) -> xr.Dataset:
    """Make every cell a site."""
    size = grid.sizes["grid_y"] * grid.sizes["grid_x"]
    enforce("sites", size)
    return _cells(grid, np.arange(size))


def sample_grid(grid: xr.Dataset, stations: xr.Dataset, neighbours: int) -> xr.Dataset:
    """Take each station's nearest cell, and add the next nearest as forecast-only points."""
    on_earth = "lat" in grid.coords and "lat" in stations.coords
    if not on_earth and not ("x" in grid.coords and "x" in stations.coords):
        raise InputError(
            "The grid and the stations need the same kind of position: lat and lon, or x and y."
        )
    cells, places = _points(grid, on_earth), _points(stations, on_earth)
    if np.isnan(places).any():
        unplaced = stations["station"].values[np.isnan(places).any(axis=1)]
        raise InputError(f"The stations {listing(unplaced)} have no position. Add it.")
    tree = KDTree(cells)
    distance, flat = tree.query(places, list(range(1, neighbours + 2)))
    outside = distance[:, 0] > 1.5 * tree.query(cells[flat[:, 0]], 3)[0][:, 2]
    if outside.any():
        warn(
            f"The stations {listing(stations['station'].values[outside])} lie outside the grid "
            "and get no forecast."
        )
    own = _cells(grid, flat[:, 0], list(stations["station"].values)).isel(station=~outside)
    own = own.drop_vars([*names.POSITION, "grid_y", "grid_x"], errors="ignore")
    extra = np.setdiff1d(flat[~outside, 1:], flat[:, 0])
    if not extra.size:
        return own
    more = _cells(grid, extra).drop_vars(["grid_y", "grid_x"])
    more = more.assign_coords(forecast_only=("station", np.ones(len(extra))))
    return own.reset_coords().combine_first(more.reset_coords())
