"""The parts of the CF conventions that xarray leaves to its caller."""

import re
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr.data.readers import names
from bayes_bivbr.data.units import conversion, is_unit
from bayes_bivbr.errors import InputError, counted, warn

_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_STATISTICS = {  # the words of cell methods, of standard names and of ecCodes' step types
    "standard deviation": "standard_deviation|sd",
    "variance": "variance|cov",
    "root mean square": "root_mean_square|rms",
    "range": "range",
    "difference": "s?diff",
    "standard error": "standard_error",
    "probability": "probability_of_.*",
}
_AXES = {
    "x": ("grid_longitude", "projection_x_coordinate", "rlon", "x"),
    "y": ("grid_latitude", "projection_y_coordinate", "rlat", "y"),
}


def with_limits(variable: xr.DataArray) -> xr.DataArray:
    """Note the valid range and netCDF's default fill, unpacked, for `mask_invalid` to apply."""
    attrs, encoding = variable.attrs, variable.encoding
    scale = encoding.get("scale_factor", 1.0)
    offset = encoding.get("add_offset", 0.0)
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    kept = {"units": attrs["units"]} if "units" in attrs else {}
    ends = np.ravel(attrs.get("valid_range", [attrs.get(f"valid_{end}") for end in ("min", "max")]))
    for key, end, slack in zip(("least", "most"), ends, (-0.5, 0.5), strict=False):
        if isinstance(end, int | np.integer) and stored.kind in "iu":
            kept[key] = (end + slack) * scale + offset
        elif isinstance(end, int | float | np.number):
            kept[key] = float(end)
    fill = _DEFAULT_FILLS.get(stored.str[1:])
    if fill and encoding.get("_FillValue") is None:
        kept["fill"] = (fill * scale + offset, abs(scale) / 2)
    out = variable.copy(deep=False)
    out.attrs = kept
    return out


def mask_invalid(variable: xr.DataArray, source: str) -> xr.DataArray:
    """Turn values outside the valid range, and those never written, into gaps."""
    attrs, values = variable.attrs, variable.values
    if not {"least", "most", "fill"} & set(attrs):
        return variable
    fill, tolerance = attrs.get("fill", (np.nan, 0.0))
    invalid = (values < attrs.get("least", -np.inf)) | (values > attrs.get("most", np.inf))
    invalid |= np.abs(values - fill) <= tolerance
    if invalid.any():
        warn(
            f"{source}: '{variable.name}' has {counted(invalid.sum(), 'value')} outside its valid "
            "range or never written; that was read as missing."
        )
    masked = variable.copy(data=np.where(invalid, np.nan, values))
    masked.attrs = {key: value for key, value in attrs.items() if key == "units"}
    return masked


def step_type(values: xr.DataArray) -> str:
    """What ecCodes said of the values' periods, in a file that was converted from GRIB."""
    return str(values.attrs.get("step_type", values.attrs.get("GRIB_stepType", "")))


def _cell_methods(values: xr.DataArray) -> list[tuple[str, str]]:
    """Pairs such as ("time", "maximum"), without the comments in brackets."""
    stated = re.sub(r"\(.*?\)", "", str(values.attrs.get("cell_methods", "")))
    return re.findall(r"((?:\w+: *)+)(\w+)", stated)


def are_maxima(values: xr.DataArray) -> bool:
    """Whether the attributes say that each value is a maximum or a minimum over some time."""
    in_time = [method for axes, method in _cell_methods(values) if "time" in axes.lower()]
    return bool({"max", "min", "maximum", "minimum"} & {step_type(values), *in_time})


def other_than_values(values: xr.DataArray) -> str | None:
    """What a variable holds, if its attributes say that this is no value of its quantity."""
    said = [step_type(values), *(method for _, method in _cell_methods(values))]
    said += str(values.attrs.get("standard_name", "")).split()
    for statistic, pattern in _STATISTICS.items():
        if any(re.fullmatch(pattern, word) for word in said):
            return statistic
    return None


def bounds_names(data: xr.Dataset) -> set[str]:
    """The variables that hold the bounds of a coordinate."""
    stated = {
        str(where[key])
        for variable in data.variables.values()
        for where in (variable.attrs, variable.encoding)
        for key in ("bounds", "climatology")
        if key in where
    }
    return stated | {str(n) for n in data.variables if str(n).endswith(("_bnds", "_bounds"))}


def bounds_of(data: xr.Dataset, name: str | None) -> tuple[xr.Variable, xr.Variable] | None:
    """The start and the end of a coordinate's periods, if it is there and has any."""
    if (variable := data.variables.get(name)) is None:
        return None
    stated = variable.attrs.get("bounds") or variable.encoding.get("bounds")
    for candidate in (stated, f"{name}_bnds", f"{name}_bounds"):
        bounds = data.variables.get(candidate or "")
        if bounds is not None and bounds.dtype.kind == variable.dtype.kind:
            ends = [dim for dim in bounds.dims if dim not in variable.dims]
            return bounds.isel({ends[0]: 0}), bounds.isel({ends[0]: -1})
    return None


def without_raggedness(data: xr.Dataset) -> xr.Dataset:
    """Repeat what describes a station along the samples of a ragged time series."""
    for name, variable in data.variables.items():
        if (samples := variable.attrs.get("sample_dimension")) in data.dims:
            stations = variable.dims[0]
            counts = np.nan_to_num(variable.values)
            if counts.min(initial=0) < 0 or counts.sum(dtype=float) > data.sizes[samples]:
                raise InputError(
                    f"'{name}' counts {counts.sum(dtype=float):,.0f} samples, but their dimension "
                    f"has a limit of {data.sizes[samples]:,}. Export the file again."
                )
            index = np.repeat(np.arange(variable.size), counts.astype(int))
        elif (stations := variable.attrs.get("instance_dimension")) in data.dims:
            samples, index = variable.dims[0], variable.values.astype(int)
        else:
            continue
        data = data.drop_vars([name]).isel({samples: slice(len(index))})
        if stations not in data.variables and not data.filter_by_attrs(cf_role="timeseries_id"):
            data = data.assign_coords({stations: np.arange(data.sizes[stations])})
        return data.isel({stations: xr.Variable(samples, index)})
    return data


def as_frame(data: xr.Dataset, found: dict[str, str], source: str) -> pd.DataFrame:
    """A Dataset whose stations have times of their own, as a long table with our names."""
    ours = {theirs: name for name, theirs in found.items()}
    values = next((data[found[name]] for name in names.VALUES if name in found), None)
    sizes = dict((data[found["time"]] if values is None else values).sizes)
    enforce("entries along a dimension", prod(sizes.values()))
    columns = {}
    for name, variable in data.variables.items():
        if variable.ndim and set(variable.dims) <= set(sizes):
            header = ours.get(str(name), str(name))
            units = variable.attrs.get("units")
            masked = mask_invalid(with_limits(data[name]), source).variable
            header = f"{header} ({units})" if units else header
            columns[header] = masked.set_dims(sizes).values.ravel()
    frame = pd.DataFrame(columns)
    return frame[frame[names.find("time", frame.columns)].notna()]


def _metres_in(axis: xr.Variable) -> float | None:
    """The metres in an axis's unit; None for degrees, or where it does not say."""
    units = str(axis.attrs.get("units", ""))
    return conversion(units, "m")[0] if is_unit(units) else None


def _crs(mapping: dict[str, Any], metres: float | None) -> Any:
    """CF gives a false origin in the axes' units, but pyproj takes it in metres."""
    import pyproj

    origin = {
        k: mapping[k] * (metres or 1) for k in ("false_easting", "false_northing") if k in mapping
    }
    shift = {"towgs84": list(mapping["towgs84"])} if np.ndim(mapping.get("towgs84", 0)) else {}
    return pyproj.CRS.from_cf(mapping | origin | shift)


def _mapping_and_axes(data: xr.Dataset) -> tuple[dict[Any, Any], dict[str, xr.Variable]]:
    stated = (variable.attrs for variable in data.variables.values())
    mapping = next((attrs for attrs in stated if {"grid_mapping_name", "crs_wkt"} & set(attrs)), {})
    axes = {
        axis: variable
        for axis, spellings in _AXES.items()
        for name, variable in data.variables.items()
        if variable.ndim == 1
        and (name in spellings or variable.attrs.get("standard_name") in spellings)
    }
    return mapping, axes


def grid_crs(data: xr.Dataset) -> dict[str, str]:
    """The attribute that keeps a grid's mapping for `export`; none without a whole one."""
    mapping, axes = _mapping_and_axes(data)
    if not mapping:
        return {}
    import pyproj

    try:
        crs = _crs(dict(mapping), _metres_in(axes["x"]) if "x" in axes else None)
    except (pyproj.exceptions.CRSError, KeyError):
        return {}  # `export` then resamples the grid, and says so
    return {"grid_crs": crs.to_wkt()}


def mapped_positions(data: xr.Dataset, source: str) -> dict[str, xr.Variable]:
    """Latitude and longitude from a grid mapping, such as a rotated pole; none without one."""
    mapping, axes = _mapping_and_axes(data)
    if not mapping or len(axes) < 2:
        return {}
    import pyproj

    try:
        crs = _crs(dict(mapping), _metres_in(axes["x"]))
    except (pyproj.exceptions.CRSError, KeyError) as error:
        if mapping.get("grid_mapping_name") != "rotated_latitude_longitude":
            return {}  # x and y still place the cells
        raise InputError(
            f"{source}: its rotated pole is incomplete ({error}). Add lat and lon."
        ) from None
    enforce("cells in a grid", axes["x"].size * axes["y"].size)
    plain = crs.source_crs if crs.is_bound else crs
    own_unit = plain.axis_info[0].unit_conversion_factor
    factors = {name: (_metres_in(axis) or own_unit) / own_unit for name, axis in axes.items()}
    x, y = np.meshgrid(*(axes[name].values * factors[name] for name in "xy"))
    lon, lat = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(x, y)
    dims = (*axes["y"].dims, *axes["x"].dims)
    return {"lat": xr.Variable(dims, lat), "lon": xr.Variable(dims, lon)}
