"""Named areas, from a table of stations or from polygons, as sets of sites."""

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
from bayes_bivbr.data.stations import labels_like, one_spelling_each, station_labels
from bayes_bivbr.errors import InputError, listing
from bayes_bivbr.products.gis_files import is_gis_file, read_gis_file
from bayes_bivbr.products.polygons import Areas, read_geojson, sites_in_polygons

AreasLike: TypeAlias = Mapping[str, Any] | pd.DataFrame | PathLike
_AREA_NAMES = ("area", "area_name", "district", "region", "name", "gen", "id")


def stations_in(members: xr.Dataset, stations: Sequence[str] | str) -> Array:
    """The places of some stations in an ensemble."""
    labels = station_labels(
        np.array([stations] if isinstance(stations, str) else list(stations), object)
    )
    known = members.indexes["station"]
    if (known.get_indexer(labels) < 0).any():
        labels = labels_like(labels, known, "The list of stations")
    places = known.get_indexer(labels)
    if (places < 0).any():
        raise InputError(
            f"The ensemble has no station {listing(labels[places < 0])}. It has "
            f"{listing(members['station'].values)}."
        )
    return np.unique(places)


def _from_table(table: pd.DataFrame, name_by: str | None) -> dict[str, Any]:
    columns = [str(name) for name in table.columns]
    station = names.recognise(columns, {}).get("station")
    others = [name for name in columns if name != station and name]
    wanted = [name_by] if name_by else _AREA_NAMES
    area = next((found for name in wanted if (found := names.find(name, others))), None)
    area = area or (others[0] if len(others) == 1 and not name_by else None)
    if station is None or area is None:
        raise InputError(
            f"A table of areas needs the columns '{wanted[0]}' and 'station'; "
            f"it has {listing(columns)}."
        )
    rows = pd.DataFrame(
        {k: station_labels(table.iloc[:, columns.index(k)].to_numpy()) for k in (area, station)}
    )
    rows[area] = one_spelling_each(rows[area], "area")
    return {str(name): list(own[station]) for name, own in rows.groupby(area, sort=False) if name}


def file_and_layer(source: PathLike) -> tuple[Path, str | None]:
    """The two parts of a name such as `districts.gpkg:counties`. Most names have no layer."""
    path = Path(source).expanduser()
    name, _, layer = path.name.rpartition(":")
    if name and not path.exists() and path.with_name(name).is_file():
        return path.with_name(name), layer
    return path, None


def files_of(source: PathLike | None) -> list[Path]:
    """The files that hold some areas. A shapefile has several."""
    if source is None:
        return []
    path = file_and_layer(source)[0]
    parts = (".dbf", ".shx", ".prj", ".cpg") if path.suffix.lower() == ".shp" else ()
    return [path, *map(path.with_suffix, parts)]


def _read(source: PathLike) -> Any:
    path, layer = file_and_layer(source)
    if not path.is_file():
        raise InputError(f"The file {source} does not exist. Check the path.")
    if is_gis_file(path):
        return read_gis_file(path, layer)
    with path.open("rb") as file:
        start = file.read(100).translate(None, b"\0\xef\xbb\xbf\xff\xfe").lstrip()
    if start.startswith(b"{"):
        return read_geojson(path)
    return read_table(path, ReadOptions(), labels_only=True)


def sites_by_area(areas: AreasLike, members: xr.Dataset, name_by: str | None) -> Areas:
    """Each area's places among the ensemble's stations. `name_by` is a column or a property."""
    given: Any = getattr(areas, "__geo_interface__", areas)
    given = given if isinstance(given, Mapping | pd.DataFrame) else _read(given)
    if isinstance(given, pd.DataFrame):
        given = _from_table(given, name_by)
    elif isinstance(given.get("type"), str):
        if "lat" not in members.coords:
            raise InputError(
                "Polygons need an ensemble with lat and lon. Give a table of stations instead."
            )
        return sites_in_polygons(given, members["lon"].values, members["lat"].values, name_by)
    if not given:
        raise InputError("There is no area. Name at least one, with its stations.")
    return Areas({name: stations_in(members, stations) for name, stations in given.items()}, {})
