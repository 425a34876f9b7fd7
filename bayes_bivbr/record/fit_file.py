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
from bayes_bivbr.record.fit_record import MODEL_GROUPS, OBS_DEPENDENCE, FitRecord, make_record
from bayes_bivbr.record.rivals import Baselines, Emos
from bayes_bivbr.spec import Spec

FORMAT_VERSION = 4
_LEAST_TO_COMPRESS = 10_000  # values
_IN_EVERY_FIT = ("posterior", "baseline_tables", "constant_data")
_TO_PREDICT = {
    *_IN_EVERY_FIT,
    "drift",
    OBS_DEPENDENCE,
    *(name for names in MODEL_GROUPS for name in names),
}
_RECORDS: dict[str, Any] = {
    kind.__name__: kind for kind in (Baselines, Component, Design, Emos, Network)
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
    if not isinstance(plain.get("record"), str):
        return plain
    fields = {key: tuple(v) if isinstance(v, list) else v for key, v in plain.items()}
    kind = str(fields.pop("record"))
    return fields if kind == "Layout" else _RECORDS[kind](**migration.with_todays_fields(fields))


def _stored_layout(record: FitRecord) -> dict[str, Any]:
    """The first model's layout. A second differs from it only in its margins, which are added."""
    stored = _plain(record.layout) | {"regression": None, "regression_share": 0.0}
    for second in record.models[1:]:
        stored |= {"regression": second.layout.components["obs"], "regression_share": second.share}
    return stored


def _models(spec: Spec, stored: dict[str, Any]) -> list[tuple[Spec, Layout, float]]:
    """The inverse of `_stored_layout`: each model's spec, layout and share."""
    margins, share = stored.pop("regression", None), stored.pop("regression_share", 0.0)
    layout = Layout(**stored)
    models = [(spec, layout, 1 - share)]
    if margins is not None:
        second = dataclasses.replace(layout, components={"obs": margins}, conditions=False)
        models.append((spec.with_variogram("matern"), second, share))
    return models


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
        "layout": json.dumps(_stored_layout(record), default=_plain),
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
        stated = migration.todays_spec(json.loads(attrs.pop("spec")), version)
        spec = Spec.parse(stated, f"The spec in {path}")
        layout, baselines = (
            json.loads(attrs.pop(key), object_hook=_restore) for key in ("layout", "baselines")
        )
        del attrs["projection"]
        if absent := set(_IN_EVERY_FIT) - set(groups):
            raise KeyError(*absent)
        record = make_record(
            _models(spec, layout),
            (baselines,) if version == 1 else tuple(baselines),
            groups,
            {str(k): v if isinstance(v, str) else int(v) for k, v in attrs.items()},
        )
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a whole fit file ({error}). If it was cut off, copy it or fit again."
        ) from None
    return migration.todays_record(record, version)
