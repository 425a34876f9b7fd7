"""Giving our names to a Dataset from netCDF, Zarr, GRIB or another tool."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr.data.options import ROLES, ReadOptions
from bayes_bivbr.data.readers import cf, names, vectors
from bayes_bivbr.data.readers.dates import parse_hours, parse_leads, parse_times
from bayes_bivbr.data.readers.frames import from_frame
from bayes_bivbr.data.readers.part import CLOCKS, GRID, NORTH, Part
from bayes_bivbr.data.stations import station_labels
from bayes_bivbr.data.storm_names import StormNames, heading_among, names_by_day
from bayes_bivbr.data.units import without_radians
from bayes_bivbr.errors import InputError, listing

_CELLS = ("values", "cell", "cells", "ncells", "ncell", "node", "nodes", "rgrid", "gridpoint")
_ISSUE_WORDS = ("initial", "reference time", "issue", "analysis time")


def _recognise(data: xr.Dataset, options: ReadOptions, role: str | None) -> dict[str, str]:
    by_attribute: dict[str, str] = {}
    bounds = cf.bounds_names(data)  # they may repeat their coordinate's attributes
    for name, variable in data.variables.items():
        if name in bounds:
            continue
        standard = str(variable.attrs.get("standard_name", ""))
        described = str(variable.attrs.get("long_name", "")).lower()
        if variable.attrs.get("cf_role") == "timeseries_id":
            by_attribute["station"] = str(name)
        elif variable.dtype.kind == "M" and any(word in described for word in _ISSUE_WORDS):
            by_attribute.setdefault("issued", str(name))
        elif standard and (ours := next(iter(names.recognise([standard], {})), None)):
            by_attribute.setdefault(ours, str(name))
    present = [str(name) for name in dict.fromkeys([*data.variables, *data.dims])]
    if any(map(names.means_valid_time, present)):
        by_attribute.pop("time", None)
    given = {
        ours: theirs for ours, theirs in options.columns.items() if names.find(theirs, present)
    }
    by_attribute = {k: v for k, v in by_attribute.items() if v not in given.values()}
    found = names.recognise(present, options.columns | by_attribute | given)
    variables = [str(name) for name in data.variables]
    for ours in ("station", "time"):  # a bare dimension gives way to a variable
        if ours in found and found[ours] not in variables:
            found[ours] = names.recognise(variables, {}).get(ours, found[ours])
    for ours in {"m", "s"} & (found.keys() - given):
        if names.is_flag(found[ours], data[found[ours]].values):
            del found[ours]
    return names.sort_out_times(found, present, role, options.columns)


def _clocks(
    data: xr.Dataset, found: dict[str, str], options: ReadOptions, source: str
) -> dict[str, xr.Variable]:
    """The coordinates that say when: dates, and hours as numbers."""
    out: dict[str, xr.Variable] = {}
    for ours in ("time", "issued", "period_start", "period_end", "lead"):
        if ours in found:
            given = data[found[ours]]
            column = pd.Series(given.values.ravel())
            values = (
                parse_leads(column, given.attrs.get("units"), found[ours], source)
                if ours == "lead"
                else parse_times(column, options.date_format, source, gaps=given.ndim > 1)
            )
            name = "stamp" if ours == "time" else ours
            out[name] = xr.Variable(given.dims, values.reshape(given.shape))
    if bounds := cf.bounds_of(data, found.get("time")):
        if bounds[0].dtype.kind == "M":
            out["period_start"], out["period_end"] = bounds
    elif bounds := cf.bounds_of(data, found.get("lead")):
        run = out.get("issued")
        if run is not None and bounds[0].dtype.kind == "m":
            out["period_start"], out["period_end"] = (run + end for end in bounds)
    if "period_hours" in found:
        out["period_hours"] = data.variables[found["period_hours"]].to_base_variable()
    return out


def _since_the_step_before(
    values: xr.DataArray, lead: xr.Variable | None
) -> dict[str, xr.Variable]:
    """The periods of a run's maxima, where an attribute says only that they are maxima."""
    if cf.step_type(values) not in ("max", "min") or lead is None or lead.ndim != 1:
        return {}
    leads = np.unique(lead.values)
    if len(leads) < 2:
        return {}
    lengths = np.diff(leads, prepend=max(2 * leads[0] - leads[1], 0))
    return {"period_hours": xr.Variable(lead.dims, lengths[leads.searchsorted(lead.values)])}


def _values(
    data: xr.Dataset, found: dict[str, str], options: ReadOptions, role: str | None, when: set[Any]
) -> xr.Dataset:
    """The Dataset with any members' variables stacked. `found` gains what the role settles."""
    bounds = cf.bounds_names(data)
    series = [
        str(name)
        for name, variable in data.data_vars.items()
        if when <= set(variable.dims) or (set(variable.dims) & when and variable.ndim > 1)
        if set(variable.dims) - when and variable.dtype.kind in "fiu"
        if name not in [theirs for ours, theirs in found.items() if ours not in names.VALUES]
        if name not in bounds
    ]
    for ours, (east, north) in vectors.find_parts(found, series, options.columns, role).items():
        data, found[ours] = data.rename({north: ours + NORTH}), east
    if role and role not in found and len(series) == 1:
        for ours in [ours for ours, theirs in found.items() if theirs == series[0]]:
            del found[ours]
        found[role] = series[0]
    elif "forecast" not in found and (
        members := names.member_names(series, options.member_columns)
    ):
        found |= {"forecast": "forecast", "member": "member"}
        forecast = xr.concat([data[name] for name in members], "member")
        return data.drop_vars(members).assign(forecast=forecast)
    return data


def _positions(
    data: xr.Dataset, found: dict[str, str], when: set[Any], source: str
) -> dict[str, xr.Variable]:
    """Positions, each from its first time where a model repeats them."""
    out = {}
    for ours in names.POSITION:
        if found.get(ours) in data.variables:
            variable = data.variables[found[ours]].to_base_variable()
            first = variable.isel({dim: 0 for dim in variable.dims if dim in when})
            enforce("cells in a grid", first.size)
            out[ours] = without_radians(first)
    if "lat" not in out and (mapped := cf.mapped_positions(data, source)):
        rotated = "x" not in out or "deg" in str(out["x"].attrs.get("units"))
        out = {k: v for k, v in out.items() if not (rotated and k in "xy")} | mapped
    return out


def _places(
    data: xr.Dataset, found: dict[str, str], positions: dict[str, xr.Variable]
) -> tuple[dict[Any, str], Any]:
    """Our names for the dimensions of space, and the stations' labels where the file has any."""
    if "station" in found:
        ids = data[found["station"]]
        return dict.fromkeys(ids.dims[:1], "station"), np.atleast_1d(ids.values)
    axes = ("lat", "lon") if "lat" in positions else "yx"
    pair = [positions[name] for name in axes if name in positions]
    dims = list(dict.fromkeys(dim for variable in pair for dim in variable.dims))
    if len(dims) == 2:
        return dict(zip(dims, GRID, strict=True)), None
    if len(dims) == 1 and str(dims[0]).lower() in _CELLS:
        return {dims[0]: GRID[1]}, None
    if len(dims) == 1:
        labels = data[dims[0]].values
        only_count = np.array_equal(labels, np.arange(len(labels)))
        return {dims[0]: "station"}, None if only_count else labels
    return {}, None


def _variables(
    data: xr.Dataset, found: dict[str, str], dims: dict[Any, str], source: str
) -> dict[str, xr.Variable]:
    """The values and whatever could be a covariate, with our dimensions."""
    ours, out = {theirs: name for name, theirs in found.items()}, {}
    for name, variable in data.variables.items():
        label = ours.get(str(name), str(name))
        described = name in data.coords and [dims.get(dim) for dim in variable.dims] == ["station"]
        further = (name in data.data_vars or described) and label not in (*names.ALIASES, *CLOCKS)
        if name not in ours and label in names.VALUES:
            continue
        if not further and label not in names.VALUES:
            continue
        foreign = [dim for dim in variable.dims if dim not in dims]
        numbers = variable.dtype.kind in "fiub"
        if all(variable.sizes[dim] == 1 for dim in foreign) and (numbers or described):
            kept = cf.with_limits(data[name]).variable.to_base_variable()
            out[label] = kept.isel(dict.fromkeys(foreign, 0))
        elif label in names.VALUES:
            raise InputError(
                f"{source}: '{name}' must be numbers over times, places and members, but is "
                f"{variable.dtype} over {listing(variable.dims)}. Select one level with "
                f"--where {next(iter(foreign), 'NAME')}=VALUE, add a valid_time that covers it, or "
                "name it with --column member=NAME or --column lead=NAME."
            )
    return {name: own for name, own in out.items() if own.ndim or name in names.VALUES}


def _refuse_other_statistics(data: xr.Dataset, found: dict[str, str], source: str) -> None:
    for name in (found[role] for role in ROLES if role in found):
        if statistic := cf.other_than_values(data[name]):
            raise InputError(
                f"{source}: '{name}' holds not the values themselves, but: {statistic}. Give the "
                "values."
            )


def _of_maxima(data: xr.Dataset, found: dict[str, str]) -> bool:
    return any(cf.are_maxima(data[found[role]]) for role in ("obs", "forecast") if role in found)


def _time_is(data: xr.Dataset, found: dict[str, str], options: ReadOptions) -> Any:
    if not names.is_bare_time(found, options.columns) or data.attrs.get("checked_by"):
        return "valid"
    attrs = data[found["time"]].attrs
    if "valid" in str(attrs.get("long_name", "")).lower():
        return "valid"
    return "probably valid" if attrs.get("standard_name") == "time" else "unknown"


def _refuse_outputs(data: xr.Dataset, source: str) -> None:
    for attribute, kind in (("fit_format", "a fit"), ("ensemble_format", "an ensemble")):
        if attribute in data.attrs and not {"obs", "forecast"} & set(data.variables):
            raise InputError(
                f"{source} is {kind}, not observations or forecasts. Check the order of the files."
            )


def from_arrays(data: xr.Dataset, options: ReadOptions, source: str, role: str | None) -> Part:
    """Name a Dataset's content, loading as little as possible. A grid keeps its dimensions."""
    _refuse_outputs(data, source)
    columns, data = tuple(map(str, data.variables)), cf.without_raggedness(data)
    found = _recognise(data, options, role)
    if not {"time", "issued", "period_end"} & set(found):
        raise InputError(
            f"{source} has no 'time'; it has {listing(columns, 20)}. Name it with "
            "--column time=NAME."
        )
    dims_of = {ours: set(data[found[ours]].dims) for ours in {"time", "station"} & set(found)}
    if len(dims_of) == 2 and dims_of["time"] & dims_of["station"]:  # a ragged time series
        without_names = options.model_copy(update={"columns": {}})
        part = from_frame(cf.as_frame(data, found, source), without_names, source, role)
        taken = {ours: found.get(ours, theirs) for ours, theirs in part.taken.items()}
        _refuse_other_statistics(data, found, source)
        return replace(part, columns=columns, taken=taken, of_maxima=_of_maxima(data, found))

    clocks = _clocks(data, found, options, source)
    storms = _storms(data, clocks)
    data = _values(data, found, options, role, {dim for v in clocks.values() for dim in v.dims})
    _refuse_other_statistics(data, found, source)
    if "forecast" in found and "period_end" not in clocks:
        clocks |= _since_the_step_before(data[found["forecast"]], clocks.get("lead"))
    hourly = [data[found[name]].dims for name in ("obs", "forecast") if name in found]
    if "hour" in found and (
        options.day_window or any(set(data[found["hour"]].dims) & set(d) for d in hourly)
    ):
        hour = data[found["hour"]]
        clocks["hour_of_day"] = xr.Variable(hour.dims, parse_hours(pd.Series(hour.values), source))
    when = list(dict.fromkeys(dim for variable in clocks.values() for dim in variable.dims))
    # Each version of ERA5 has some of the times. As further rows, they are joined like files.
    when += [dim for dim in data.dims if dim == "expver" and dim not in when]
    positions = _positions(data, found, set(when), source)
    space, ids = _places(data, found, positions)
    dims = {dim: f"row_{number}" for number, dim in enumerate(when)} | space
    labels: dict[str, Any] = {}
    for ours in ("member", "hour"):
        own = data[found[ours]] if ours in found else None
        if own is not None and own.ndim < 2 and not set(own.dims) & set(dims):
            dims |= dict.fromkeys(own.dims, ours)
            labels[ours] = station_labels(np.atleast_1d(own.values))
    if ids is not None:
        labels["station"] = station_labels(ids)
    elif "station" in space.values():
        labels["station"] = station_labels(np.arange(data.sizes[next(iter(space))]))

    def renamed(variables: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
        out = {k: v.copy(deep=False) for k, v in variables.items() if set(v.dims) <= set(dims)}
        for variable in out.values():
            variable.dims = tuple(dims[dim] for dim in variable.dims)
        return out

    attrs = {key: value for key, value in data.attrs.items() if isinstance(value, str)}
    attrs |= cf.grid_crs(data) if GRID[0] in space.values() else {}
    values = renamed(_variables(data, found, dims, source))
    named = xr.Dataset(values, renamed(clocks | positions), attrs)
    taken_names = {*names.VALUES, *found.values()}
    named = named.set_coords([k for k in data.coords if k in values and k not in taken_names])
    return Part(
        data=_with_labels(named, labels),
        name=source,
        taken=found,
        columns=columns,
        time_is=_time_is(data, found, options),
        labelled=ids is not None,
        stamp_hours=float(data.attrs.get("stamp_hours", 0)),
        of_maxima=_of_maxima(data, found),
        storms=storms,
    )


def _storms(data: xr.Dataset, clocks: dict[str, xr.Variable]) -> StormNames:
    name, times = heading_among(map(str, data.variables)), clocks.get("stamp")
    if name is None or times is None or data[name].dims != times.dims:
        return {}
    return names_by_day(np.ravel(times.values), np.ravel(data[name].values))


def _with_labels(data: xr.Dataset, labels: dict[str, Any]) -> xr.Dataset:
    """Label the dimensions. A file of one station or one member keeps its label as a scalar."""
    for dim, own in labels.items():
        if dim in data.dims or len(own) == 1:
            data = data.assign_coords({dim: own if dim in data.dims else own[0]})
    if GRID[1] in data.dims and GRID[0] not in data.dims:  # a list of cells is a grid of one row
        data = data.assign_coords({GRID[0]: [0]}).drop_indexes(GRID[0])
    return data
