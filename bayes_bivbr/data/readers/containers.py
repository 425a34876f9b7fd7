"""Telling a file's format by its content, and opening netCDF and Zarr."""

from pathlib import Path
from typing import Any

import xarray as xr

from bayes_bivbr.errors import InputError

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


def format_of(path: Path) -> str:
    """An xarray engine, "grib", "parquet", "xlsx" or "text"."""
    if not path.exists():
        raise InputError(f"The file {path} does not exist. Check the path.")
    if path.is_dir():
        if any((path / mark).exists() for mark in _ZARR_MARKS):
            return "zarr"
        if any(file.suffix in (".parquet", ".parq", ".pq") for file in path.rglob("*")):
            return "parquet"
        raise InputError(
            f"{path} is a folder, but not Zarr or Parquet. For the files in it, give a pattern in "
            f"quotes, such as '{path / '*.csv'}'."
        )
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name} is an xls file. Save it as xlsx or CSV.")
    marks = {b"\x89HDF": "h5netcdf", b"CDF": "scipy", b"PAR1": "parquet", b"PK\x03\x04": "xlsx"}
    found = next((name for mark, name in marks.items() if start.startswith(mark)), "text")
    # A bulletin's heading may stand before a GRIB message. Its eighth byte is the edition.
    grib = start.partition(b"GRIB")[2][3:4] in (b"\1", b"\2")
    return "grib" if found == "text" and grib else found


def open_arrays(path: Path) -> xr.Dataset:
    """Open netCDF or Zarr without loading its values."""
    engine = format_of(path)
    engine = engine if engine in ("zarr", "scipy") else "h5netcdf"
    extra: dict[str, Any] = {"consolidated": False} if engine == "zarr" else {}
    try:
        return xr.open_dataset(path, engine=engine, chunks=None, decode_timedelta=True, **extra)
    except (OSError, ValueError, KeyError, TypeError, IndexError, ImportError) as error:
        raise InputError(
            f"{path} cannot be opened as netCDF or Zarr with a standard calendar ({error}). "
            "If it was cut off, copy it again."
        ) from None
