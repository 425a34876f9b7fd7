"""Telling a file's format by its content, unpacking it, and opening netCDF and Zarr."""

import bz2
import gzip
import tempfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

import xarray as xr

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr.errors import InputError

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")
_MARKS = {
    b"\x89HDF": "h5netcdf",
    b"CDF\x01": "scipy",
    b"CDF\x02": "scipy",
    b"CDF\x05": "netcdf4",
    b"PAR1": "parquet",
    b"PK\x03\x04": "xlsx",
}
_PIECE = 2**24  # bytes that are unpacked at a time
_SMALL = 50_000_000  # bytes that any file may declare
_BEST_COMPRESSION = 5000  # deflate reaches 1,032, and unpacking 16-bit values multiplies that by 4


def _opener(path: Path) -> Callable[..., IO[bytes]] | None:
    """What opens a compressed file."""
    with path.open("rb") as file:
        start = file.read(10)
    if start.startswith(b"\x1f\x8b"):
        return gzip.open  # type: ignore[return-value]
    return bz2.open if start.startswith(b"BZh") and start.endswith(b"1AY&SY") else None


def _format_by_start(start: bytes) -> str:
    found = next((name for mark, name in _MARKS.items() if start.startswith(mark)), "text")
    # A bulletin's heading may stand before a GRIB message. Its eighth byte is the edition.
    grib = start[:128].partition(b"GRIB")[2][3:4] in (b"\1", b"\2")
    return "grib" if found == "text" and grib else found


def unpacked(path: Path, files: ExitStack) -> Path:
    """A file itself, or if it is .gz or .bz2 a plain copy that lasts as long as `files`."""
    if not path.is_file() or (opener := _opener(path)) is None:
        return path
    copy = Path(files.enter_context(tempfile.TemporaryDirectory()), path.name)
    with opener(path, "rb") as packed, copy.open("wb") as plain:
        limit = None
        while True:
            try:
                piece = packed.read(_PIECE)
            except (OSError, EOFError, zlib.error) as error:
                raise InputError(f"{path.name} is damaged ({error}). Copy it again.") from None
            if not piece:
                return copy
            limit = limit or (
                "bytes in a table" if _format_by_start(piece) == "text" else "unpacked bytes"
            )
            enforce(limit, plain.tell() + len(piece))
            plain.write(piece)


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
    return _format_by_start(start)


def _check_header(data: xr.Dataset, path: Path) -> None:
    """Refuse a file that declares far more than it can hold, before anything is allocated."""
    for size in data.sizes.values():
        enforce("entries along a dimension", size)
    name, largest = max(data.variables.items(), key=lambda item: item[1].nbytes, default=("", None))
    if largest is None or largest.nbytes < _SMALL:
        return
    stored = 0
    for file in path.rglob("*") if path.is_dir() else [path]:
        stored += file.stat().st_size * file.is_file()
        if largest.nbytes < _BEST_COMPRESSION * stored:
            return
    sizes = " by ".join(f"{size:,}" for size in largest.shape)
    raise InputError(
        f"{path.name} has only {stored:,} bytes, but declares '{name}' with {sizes} values. "
        "That is "
        "past the limit of what it can hold: its values were never written. Export it again."
    )


def open_arrays(path: Path) -> xr.Dataset:
    """Open netCDF or Zarr without loading its values."""
    engine = format_of(path)
    engine = engine if engine in ("zarr", "scipy", "netcdf4") else "h5netcdf"
    if engine == "netcdf4" and find_spec("netCDF4") is None:
        raise InputError(
            f"{path.name} is netCDF in the format CDF-5, which needs another reader: pip install "
            "netCDF4. Or convert it with: nccopy -k nc4"
        )
    options: dict[str, Any] = {"engine": engine, "chunks": None}
    options |= {"consolidated": False} if engine == "zarr" else {}
    try:
        with xr.open_dataset(
            path, decode_cf=False, create_default_indexes=False, **options
        ) as bare:
            _check_header(bare, path)
        return xr.open_dataset(path, decode_timedelta=True, **options)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError, ImportError) as error:
        raise InputError(
            f"{path} cannot be opened as netCDF or Zarr with a standard calendar ({error}). "
            "If it was cut off, copy it again."
        ) from None
