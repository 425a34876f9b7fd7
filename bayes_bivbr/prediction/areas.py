"""Named areas, from a table of stations or from GeoJSON polygons, as sets of sites."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.files import PathLike
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers import names
from bayes_bivbr.data.readers.tables import read_table
from bayes_bivbr.data.readers.text import decode
from bayes_bivbr.data.stations import station_labels
from bayes_bivbr.errors import InputError, counted, listing, warn

AreasLike: TypeAlias = Mapping[str, Any] | pd.DataFrame | PathLike
_AREA_NAMES = ("area", "area_name", "district", "region", "name", "gen", "id")


def stations_in(members: xr.Dataset, stations: Sequence[str] | str) -> Array:
    """The places of some stations in an ensemble."""
    labels = station_labels(
        np.array([stations] if isinstance(stations, str) else list(stations), object)
    )
    places = members.indexes["station"].get_indexer(labels)
    if (places < 0).any():
        raise InputError(
            f"The ensemble has no station {listing(labels[places < 0])}. It has "
            f"{listing(members['station'].values)}."
        )
    return np.unique(places)


def _from_table(table: pd.DataFrame) -> dict[str, Any]:
    columns = [str(name) for name in table.columns]
    station = names.recognise(columns, {}).get("station")
    others = [name for name in columns if name != station and name]
    area = next((found for name in _AREA_NAMES if (found := names.find(name, others))), None)
    area = area or (others[0] if len(others) == 1 else None)
    if station is None or area is None:
        raise InputError(
            f"A table of areas needs the columns 'area' and 'station'; it has {listing(columns)}."
        )
    rows = pd.DataFrame(
        {k: station_labels(table.iloc[:, columns.index(k)].to_numpy()) for k in (area, station)}
    )
    return {str(name): list(own[station]) for name, own in rows.groupby(area, sort=False) if name}


def _from_polygons(collection: Mapping[str, Any], members: xr.Dataset) -> dict[str, Array]:
    import shapely

    if "lat" not in members.coords:
        raise InputError(
            "Polygons need an ensemble with lat and lon. Give a table of stations instead."
        )
    lon, lat = (members["lon"].values + 180) % 360 - 180, members["lat"].values
    inside: dict[str, Array] = {}
    for number, feature in enumerate(collection.get("features", [collection]), 1):
        given = {str(k).lower(): v for k, v in (feature.get("properties") or {}).items()}
        name = str(
            next(
                (given[k] for k in _AREA_NAMES if given.get(k)), feature.get("id", f"area {number}")
            )
        )
        try:
            shape = shapely.geometry.shape(feature.get("geometry", feature))
        except (
            shapely.errors.ShapelyError,
            AttributeError,
            KeyError,
            TypeError,
            ValueError,
        ) as error:
            raise InputError(
                f"The area '{name}' is not valid GeoJSON ({error}). Export it again."
            ) from None
        if "Polygon" not in shape.geom_type or np.abs(shape.bounds).max() > 360:
            raise InputError(
                f"The area '{name}' must be a polygon in degrees of longitude and latitude."
            )
        within = shapely.intersects_xy(shape, lon, lat) | shapely.intersects_xy(
            shape, lon + 360, lat
        )
        inside[name] = inside.get(name, False) | within
    if empty := [name for name, within in inside.items() if not within.any()]:
        if len(empty) == len(inside):
            raise InputError(
                "No site of the ensemble lies in any of the areas. GeoJSON has longitude first."
            )
        warn(
            f"{counted(len(empty), 'area')} without a site of the ensemble left out: "
            f"{listing(empty)}."
        )
    return {name: np.flatnonzero(within) for name, within in inside.items() if within.any()}


def _read(source: PathLike) -> Any:
    path = Path(source).expanduser()
    if not path.is_file():
        raise InputError(f"The file {source} does not exist. Check the path.")
    if b"{" not in path.read_bytes()[:100].translate(None, b"\0\xef\xbb\xbf\xff\xfe").lstrip()[:1]:
        return read_table(path, ReadOptions(), labels_only=True)
    try:
        return json.loads(decode(path.read_bytes(), None, path.name))
    except json.JSONDecodeError as error:
        raise InputError(f"{source} is not valid GeoJSON ({error}). Export it again.") from None


def sites_by_area(areas: AreasLike, members: xr.Dataset) -> dict[str, Array]:
    """Each area's places among the ensemble's stations."""
    given: Any = getattr(areas, "__geo_interface__", areas)
    given = given if isinstance(given, Mapping | pd.DataFrame) else _read(given)
    if isinstance(given, pd.DataFrame):
        given = _from_table(given)
    elif isinstance(given.get("type"), str):
        return _from_polygons(given, members)
    if not given:
        raise InputError("There is no area. Name at least one, with its stations.")
    return {name: stations_in(members, stations) for name, stations in given.items()}
