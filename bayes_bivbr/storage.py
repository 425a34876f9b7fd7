"""The fit file: one netCDF with ArviZ's groups, and JSON for the rest. Nothing is pickled."""

import dataclasses
import io
import json
import sys
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_bivbr.data.covariates import Design, Network
from bayes_bivbr.errors import InputError
from bayes_bivbr.files import PathLike, write_bytes
from bayes_bivbr.inference.layout import Component, Layout
from bayes_bivbr.model import Model
from bayes_bivbr.spec import Spec
from bayes_bivbr.verification.baselines import Baselines, Emos

FORMAT_VERSION = 1
_TO_PREDICT = ("posterior", "baseline_tables")
_RECORDS: dict[str, Any] = {
    kind.__name__: kind for kind in (Baselines, Component, Design, Emos, Layout, Network)
}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {
            "array": value.ravel().tolist(),
            "shape": value.shape,
            "integer": value.dtype.kind == "i",
        }
    return {
        "record": type(value).__name__,
        **{f.name: getattr(value, f.name) for f in dataclasses.fields(value)},
    }


def _restore(plain: dict[str, Any]) -> Any:
    if plain.keys() == {"array", "shape", "integer"}:
        return np.array(plain["array"], int if plain["integer"] else float).reshape(plain["shape"])
    if isinstance(plain.get("record"), str):
        kind = _RECORDS[plain.pop("record")]
        return kind(**{key: tuple(v) if isinstance(v, list) else v for key, v in plain.items()})
    return plain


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


def save_model(model: Model, path: PathLike) -> None:
    """Write a fit file."""
    tree = xr.DataTree.from_dict(dict(model.groups))
    tree.attrs = dict(model.attrs) | {
        "fit_format": FORMAT_VERSION,
        "spec": model.spec.model_dump_json(),
        "projection": model.layout.projection or "x and y as given",
        "layout": json.dumps(model.layout, default=_plain),
        "baselines": json.dumps(model.baselines, default=_plain),
    }
    write_netcdf(tree, path)


def _load_groups(path: Path, names: Iterable[str] | None) -> dict[str, xr.Dataset]:
    if names is None:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    else:
        groups = {name: xr.load_dataset(path, engine="h5netcdf", group=name) for name in names}
    return {name: group.drop_encoding() for name, group in groups.items()}


def load_model(path: PathLike, to_predict: bool = False) -> Model:
    """Read a fit file and close it: whole, or faster with only what prediction needs."""
    if not Path(path).is_file():
        raise InputError(f"The fit {path} does not exist. Check the path.")
    try:
        with xr.open_dataset(Path(path), engine="h5netcdf") as root:
            attrs = dict(root.attrs)
            version = attrs.pop("fit_format", None)
            if version is None:
                raise InputError(
                    f"{path} is netCDF, but not a fit. Give the output of `bayes-bivbr fit`."
                )
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format {version}, but this bayes-bivbr reads up to "
                    f"{FORMAT_VERSION}. Upgrade it."
                )
        groups = _load_groups(Path(path), _TO_PREDICT if to_predict else None)
        spec = Spec.parse(json.loads(attrs.pop("spec")), f"The spec in {path}")
        layout, baselines = (
            json.loads(attrs.pop(key), object_hook=_restore) for key in ("layout", "baselines")
        )
        del attrs["projection"]
        if absent := {*_TO_PREDICT, *([] if to_predict else ["constant_data"])} - set(groups):
            raise KeyError(*absent)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a whole fit file ({error}). If it was cut off, copy it or fit again."
        ) from None
    return Model(
        spec,
        layout,
        baselines,
        groups,
        {str(k): v if isinstance(v, str) else int(v) for k, v in attrs.items()},
    )
