"""The fit file: one netCDF with ArviZ's groups, and JSON for the rest. Nothing is pickled."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_bivbr._utils.files import PathLike
from bayes_bivbr.data.writing import write_netcdf
from bayes_bivbr.errors import InputError
from bayes_bivbr.margins.design import Design
from bayes_bivbr.margins.layout import Component, Layout
from bayes_bivbr.margins.network import Network
from bayes_bivbr.record import migration
from bayes_bivbr.record.fit_record import FitRecord
from bayes_bivbr.rivals.baselines import Baselines
from bayes_bivbr.rivals.emos import Emos
from bayes_bivbr.spec import Spec

FORMAT_VERSION = 3
_LEAST_TO_COMPRESS = 10_000  # values
_IN_EVERY_FIT = ("posterior", "baseline_tables", "constant_data")
_TO_PREDICT = (*_IN_EVERY_FIT, "errors", "drift", "regression", "regression_errors")
_RECORDS: dict[str, Any] = {
    kind.__name__: kind for kind in (Baselines, Component, Design, Emos, Layout, Network)
}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {
            "array": value.ravel().tolist(),
            "shape": value.shape,
            "integer": value.dtype.kind in "iu",
        }
    return {
        "record": type(value).__name__,
        **{f.name: getattr(value, f.name) for f in dataclasses.fields(value)},
    }


def _restore(plain: dict[str, Any]) -> Any:
    if plain.keys() == {"array", "shape", "integer"}:
        return np.array(plain["array"], int if plain["integer"] else float).reshape(plain["shape"])
    if isinstance(plain.get("record"), str):
        plain = migration.with_todays_fields(plain)
        kind = _RECORDS[plain.pop("record")]
        return kind(**{key: tuple(v) if isinstance(v, list) else v for key, v in plain.items()})
    return plain


def _compressed(group: xr.Dataset) -> xr.Dataset:
    """A copy whose large variables are to be written compressed."""
    group = group.copy()
    for values in group.data_vars.values():
        if values.dtype.kind == "f" and values.size > _LEAST_TO_COMPRESS:
            values.encoding |= {"zlib": True, "complevel": 1, "shuffle": True}
    return group


def save_record(record: FitRecord, path: PathLike) -> None:
    """Write a fit file."""
    tree = xr.DataTree.from_dict({name: _compressed(own) for name, own in record.groups.items()})
    tree.attrs = dict(record.attrs) | {
        "fit_format": FORMAT_VERSION,
        "spec": record.spec.model_dump_json(),
        "projection": record.layout.projection or "x and y as given",
        "layout": json.dumps(record.layout, default=_plain),
        "baselines": json.dumps(record.baselines, default=_plain),
    }
    write_netcdf(tree, path)


def _load_groups(path: Path, to_predict: bool) -> dict[str, xr.Dataset]:
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return {
            name: node.to_dataset().load().drop_encoding()
            for name, node in tree.children.items()
            if name in _TO_PREDICT or not to_predict
        }


def load_record(path: PathLike, to_predict: bool = False) -> FitRecord:
    """Read a fit file and close it: whole, or faster with only what prediction needs."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"The fit {path} does not exist. Check the path.")
    try:
        with xr.open_dataset(path, engine="h5netcdf") as root:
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
        groups = _load_groups(path, to_predict)
        stated = json.loads(attrs.pop("spec"))
        stated = migration.spec_of_format_1(stated) if version == 1 else stated
        spec = Spec.parse(stated, f"The spec in {path}")
        layout, baselines = (
            json.loads(attrs.pop(key), object_hook=_restore) for key in ("layout", "baselines")
        )
        del attrs["projection"]
        if absent := set(_IN_EVERY_FIT) - set(groups):
            raise KeyError(*absent)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a whole fit file ({error}). If it was cut off, copy it or fit again."
        ) from None
    record = FitRecord(
        spec=spec,
        layout=layout,
        baselines=(baselines,) if version == 1 else tuple(baselines),
        groups=groups,
        attrs={str(k): v if isinstance(v, str) else int(v) for k, v in attrs.items()},
    )
    return migration.record_of_format_1(record) if version == 1 else record
