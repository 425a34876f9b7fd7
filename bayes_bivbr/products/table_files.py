"""Values at sites or in areas as rows: in a CSV, or as the features of GeoJSON."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr.data.readers.dates import label
from bayes_bivbr.errors import InputError, printable

POSITIONS = ("lat", "lon", "x", "y")
_PLACES = ("station", "area")


def as_rows(data: xr.Dataset, described_by: tuple[str, ...] = ()) -> pd.DataFrame:
    """A row for each time, place and whatever else the values run over.

    `described_by` names the coordinates to add as columns, where they are there.
    """
    enforce("rows in a table", int(np.prod(list(data.sizes.values()))))
    first = [dim for dim in ("issued", "lead", "time", *_PLACES) if dim in data.dims]
    dims = [*first, *(str(dim) for dim in data.dims if dim not in first)]
    valid = ["time"] * ("lead" in data.dims)
    keys = [*(d for d in first if d not in _PLACES), *valid, *(d for d in first if d in _PLACES)]
    columns = dict.fromkeys([*keys, *described_by, *dims, *map(str, data.data_vars)])
    names = [name for name in columns if name in data.variables or name in dims]
    data = data.drop_vars(set(data.variables) - set(names))
    return (
        (data if dims else data.expand_dims("row")).to_dataframe(dims or None).reset_index()[names]
    )


def write_csv(table: pd.DataFrame, path: Path, digits: int = 6) -> None:
    """With so many significant digits, and positions to a metre."""
    table = table.copy()
    for name in {*_PLACES, "storm", "address"} & set(table):
        # A spreadsheet would run a name that starts like a formula; the apostrophe keeps it text.
        table[name] = table[name].map(printable).str.replace(r"^([=+\-@])", r"'\1", regex=True)
    for name in set(POSITIONS) & set(table):
        table[name] = table[name].round(5).astype(object)
    table.to_csv(
        path, index=False, float_format=f"%.{digits}g", encoding="utf-8-sig", compression=None
    )


def geometries(data: xr.Dataset) -> tuple[str, dict[str, Any]]:
    """The dimension of the places, and each one's GeoJSON geometry: its polygons, or its point."""
    if "area" in data.coords:
        if "polygons" not in data["area"].attrs:
            raise InputError(
                "These areas have no polygons, which GeoJSON needs. Give the areas as polygons, or "
                "write a .csv."
            )
        return "area", json.loads(data["area"].attrs["polygons"])
    points = np.column_stack([(data["lon"] + 180) % 360 - 180, data["lat"]]).round(6)
    return "station", {
        name: {"type": "Point", "coordinates": own.tolist()} if np.isfinite(own).all() else None
        for name, own in zip(np.atleast_1d(data["station"].values), points, strict=True)
    }


def _plain(column: pd.Series) -> list[Any]:
    """A column as JSON has it: dates as text, and null for a gap."""
    if column.dtype.kind == "M":
        return column.map({own: label(own.to_datetime64()) for own in column.unique()}).tolist()
    if column.dtype.kind == "f":
        return [float(f"{value:.6g}") if np.isfinite(value) else None for value in column]
    return column.tolist()


def write_geojson(table: pd.DataFrame, dim: str, shapes: dict[str, Any], path: Path) -> None:
    """A feature for each row, with its columns as properties."""
    columns = {str(name): _plain(own) for name, own in table.items()}
    with path.open("w", encoding="utf-8") as file:
        file.write('{"type": "FeatureCollection", "features": [')
        for number, values in enumerate(zip(*columns.values(), strict=True)):
            row = dict(zip(columns, values, strict=True))
            feature = {"type": "Feature", "properties": row, "geometry": shapes[row[dim]]}
            file.write(("," if number else "") + "\n" + json.dumps(feature, ensure_ascii=False))
        file.write("\n]}\n")
