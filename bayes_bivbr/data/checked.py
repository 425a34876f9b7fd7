"""The checked Dataset that everything downstream relies on.

Its dimensions are time (sorted) and station (text), with lead, member and hour where they apply.
Gaps are NaN. Positions and elevation are coordinates on station.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import units
from bayes_bivbr.data.readers import names
from bayes_bivbr.errors import EmptyInputError, InputError, listing, warn

_CODES = (-999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -32767, -32768)
_CODES_IF_FAR = (-99, -99.9, -99.99, 99.9, 999, 999.9, 9999, 9999.9, 99999, 32767, 65535)
_DIMS = {"forecast": ("member",), "mean_forecast": ("member", "hour")}


def mask_codes(
    values: Array, name: str, stated: Iterable[str | float] = (), position: bool = False
) -> Array:
    """Turn codes for missing into NaN, and report those that the user did not state."""

    def among(codes: Iterable[float]) -> Array:
        with np.errstate(over="ignore"):
            return np.isin(values.astype(np.float32), np.array(list(codes), np.float32))

    stated_numbers = pd.to_numeric(pd.Series(list(stated), dtype=object), errors="coerce").dropna()
    if len(stated_numbers):
        values = np.where(among(stated_numbers), np.nan, values)
    coded = among(_CODES) | (np.abs(values) > 1e19)
    doubtful = among(_CODES_IF_FAR) & (not position)
    rest = values[~(coded | doubtful | np.isnan(values))] if doubtful.any() else values[:0]
    if rest.size:
        low, high = rest.min(), rest.max()
        coded |= doubtful & ((values < 2 * low - high) | (values > 2 * high - low))
    if not coded.any():
        return values
    found = listing(f"{code:.6g}" for code in np.unique(values[coded]))
    warn(f"'{name}' holds {found} in {coded.sum()} places; that was read as missing.")
    return np.where(coded, np.nan, values)


def no_positions(lacking: str = "lat") -> InputError:
    """The refusal of data that do not place their stations."""
    return InputError(
        f"The data have no '{lacking}' column. Give lat and lon, or x and y in km; name a column "
        f"with --column {lacking}=NAME, or give a table of positions with --stations."
    )


def has_positions(data: xr.Dataset) -> bool:
    """Whether checked data place their stations."""
    return "lat" in data.coords or "x" in data.coords


def unplaced(data: xr.Dataset) -> Array:
    """Which stations of checked data have no position."""
    pair = [name for name in ("lat", "lon", "x", "y") if name in data.coords][:2]
    if not pair:
        return np.ones(data.sizes["station"], bool)
    return np.isnan(data[pair[0]].values + data[pair[1]].values)


def require_positions(data: xr.Dataset) -> None:
    """Refuse data in which some station has no position."""
    if not has_positions(data):
        raise no_positions()
    for name in ("lat", "lon", "x", "y"):
        if name in data.coords and (lacking := np.isnan(data[name].values)).any():
            raise InputError(
                f"There is no '{name}' for {listing(data['station'].values[lacking])}. Add it, and "
                "check that ids are spelled alike in all files."
            )


def with_checked_positions(data: xr.Dataset) -> xr.Dataset:
    """The data with one kind of position, and any elevation, in our units."""
    pairs = [pair for pair in (("lat", "lon"), ("x", "y")) if set(pair) <= set(data.coords)]
    for first, second in (("lat", "lon"), ("lon", "lat")):
        if not pairs and first in data.coords:
            raise no_positions(second)
    if not pairs:  # enough for verifying, and for predicting at fitted stations
        return data.drop_vars(["x", "y"], errors="ignore")
    mapped = "grid_y" in data.coords and units.is_unit(data.get("x", data).attrs.get("units", ""))
    kept = [name for pair in pairs[: 1 + mapped] for name in pair]  # such a grid serves either fit
    for name in (*kept, *(["elevation"] if "elevation" in data.coords else [])):
        if data[name].dims != ("station",) or data[name].dtype.kind not in "fiu":
            raise InputError(
                f"'{name}' must be one number for each station. Give one position each."
            )
        target = {"x": "km", "y": "km", "elevation": "m"}.get(name)
        stated = data[name].attrs.get("units", "")
        factor = units.conversion(stated, target)[0] if units.is_unit(stated) else 1.0
        values = mask_codes(data[name].values.astype(float), name, position=True) * factor
        attrs = {"units": target or ("degrees_north" if name == "lat" else "degrees_east")}
        data = data.assign_coords({name: ("station", values, attrs)})
    if "lat" in pairs[0] and (abs(data["lat"]).max() > 90 or abs(data["lon"]).max() > 360):
        raise InputError(
            f"Latitudes reach {float(abs(data['lat']).max()):g} and longitudes "
            f"{float(abs(data['lon']).max()):g}, which cannot be. Are lat and lon swapped?"
        )
    if "x" in pairs[0] and max(np.ptp(data["x"].values), np.ptp(data["y"].values)) > 20_000:
        raise InputError(
            "x and y span more than 20,000 km. If they are metres, head them 'x (m)' and 'y (m)'."
        )
    return data.drop_vars({"lat", "lon", "x", "y"} - set(kept), errors="ignore")


def check(
    data: xr.Dataset, missing: Iterable[str | float] = (), may_lack_positions: bool = False
) -> xr.Dataset:
    """Check a Dataset that already has our names, and bring it into the standard form."""
    if not data.sizes.get("time") or not data.sizes.get("station"):
        raise EmptyInputError(
            "The data have no days or no stations. Give both a 'time' and a 'station'."
        )
    enforce("sites", data.sizes["station"])
    data = data.set_coords([n for n in (*names.POSITION, "forecast_only") if n in data.data_vars])
    variables = {}
    for name, variable in data.data_vars.items():
        allowed = ("time", *["lead"] * (name != "obs"), "station", *_DIMS.get(str(name), ()))
        fits = name in ("m", "s") or "station" in variable.dims or "time" in variable.dims
        fits &= set(variable.dims) <= set(allowed) and variable.dtype.kind in "fiub"
        if name in names.VALUES and not (
            fits and (name in ("m", "s") or {"time", "station"} <= set(variable.dims))
        ):
            raise InputError(
                f"'{name}' must be numbers over {listing(allowed)}, but is {variable.dtype} over "
                f"{listing(variable.dims)}. Select one level, or name the dimension with "
                "--column member=NAME or --column lead=NAME."
            )
        if fits:
            enforce("values in memory", variable.size)
            ordered = variable.variable.transpose(*allowed, missing_dims="ignore")
            values = mask_codes(np.asarray(ordered.values, float), str(name), missing)
            variables[name] = xr.Variable(
                ordered.dims, values, {k: v for k, v in ordered.attrs.items() if k == "units"}
            )
    coords = {
        k: v.variable.compute()
        for k, v in data.coords.items()
        if v.dims == ("station",) or k in ("time", "lead", *names.POSITION)
    }
    data = xr.Dataset(
        variables, coords, {k: v for k, v in data.attrs.items() if isinstance(v, str)}
    )
    if "s" in data and (data["s"] < 0).any():
        raise InputError(
            "'s' is a standard deviation but has negative values. Correct or rename it."
        )
    if data["time"].dtype.kind == "M":
        data = data.assign_coords(time=data["time"].values.astype("datetime64[ns]"))
    elif "lead" in data.dims:
        raise InputError("Several lead times need dates. Give dates, or choose one with --lead.")
    data = with_checked_positions(data)
    if has_positions(data) and not may_lack_positions:
        require_positions(data)
    return units.convert(data, None).drop_encoding()


def require(data: xr.Dataset, name: str, purpose: str) -> None:
    """Refuse data that lack a variable."""
    if name not in data:
        if reason := data.attrs.get(f"unread_{names.simplify(name)}"):
            raise InputError(reason)
        has = data.attrs.get("columns") or listing(data.data_vars)
        members = " Name ensemble members with --member-columns." if name == "forecast" else ""
        raise InputError(
            f"The data have no '{name}' column, which {purpose}; they have {has[:300]}. "
            f"Add it, or name it with --column {name}=NAME.{members}"
        )
