"""A digest of everything in a record, so that no part of it can be forgotten."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr


def _parts(value: object) -> Iterator[bytes]:
    yield type(value).__name__.encode()
    if isinstance(value, xr.Dataset):
        value = {name: (v.dims, v.values, v.attrs) for name, v in value.variables.items()}
    elif dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        value = repr(value.tolist())

    if isinstance(value, Mapping):
        yield from _parts(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _parts(item)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape}".encode() + value.tobytes()
    elif value is None or isinstance(value, str | int | float | np.generic):
        yield repr(value).encode()
    else:
        raise TypeError(f"A {type(value).__name__} has no fingerprint.")


def fingerprint(value: object) -> str:
    """Sixteen hex digits of nested dataclasses, containers, arrays and Datasets."""
    digest = hashlib.sha256()
    for part in _parts(value):
        digest.update(len(part).to_bytes(8) + part)
    return digest.hexdigest()[:16]
