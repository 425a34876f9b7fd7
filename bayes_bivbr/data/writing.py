"""Writing netCDF that follows the CF conventions."""

import io
import sys
from contextlib import nullcontext

import numpy as np
import xarray as xr

from bayes_bivbr._utils.files import PathLike, write_bytes

_STANDARD = {
    "time": {"standard_name": "time"},
    "issued": {"standard_name": "forecast_reference_time"},
    "lead": {"standard_name": "forecast_period", "units": "hours"},
    "lat": {"standard_name": "latitude"},
    "lon": {"standard_name": "longitude"},
    "elevation": {"standard_name": "surface_altitude"},
    "member": {"standard_name": "realization", "units": "1"},
    "station": {"cf_role": "timeseries_id"},
    "east": {"units": "km"},
    "north": {"units": "km"},
}
_LONG_NAMES = {
    "obs": "observed maximum",
    "forecast": "forecast maximum",
    "chain": "chain of the member's posterior draw",
    "draw": "the member's posterior draw",
    "conditioned": "1 where the member was drawn given the forecasts",
    "highest_obs": "highest observation in training",
    "lowest_obs": "lowest observation in training",
    "in_training": "1 where the fit was trained on the day",
    "storm": "name of the storm",
}


def with_cf_attributes(data: xr.Dataset) -> xr.Dataset:
    """A copy with a name for every variable, and with types that CF allows."""
    data = data.copy().assign_attrs(
        Conventions="CF-1.10", featureType="timeSeries", history="written by bayes-bivbr"
    )
    for key, variable in data.variables.items():
        name = str(key)
        long_name = _LONG_NAMES.get(name, name.replace("_", " "))
        variable.attrs = {"long_name": long_name} | variable.attrs | _STANDARD.get(name, {})
        if (
            name in data.coords
            and variable.dtype.kind == "f"
            and np.isfinite(variable.values).all()
        ):
            variable.encoding["_FillValue"] = None
    return data


def netcdf_bytes(data: xr.Dataset | xr.DataTree) -> memoryview:
    """A netCDF file built in memory, which keeps a full disk away from HDF5."""
    buffer, dask = io.BytesIO(), sys.modules.get("dask")
    # With a Dask client about, xarray would ask the cluster for a lock on the buffer, and fail.
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        data.to_netcdf(buffer, engine="h5netcdf")
    return buffer.getbuffer()


def write_netcdf(data: xr.Dataset | xr.DataTree, path: PathLike) -> None:
    """Write atomically."""
    write_bytes(path, netcdf_bytes(data))
