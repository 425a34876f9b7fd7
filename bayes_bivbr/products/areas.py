"""Named areas, from a table of stations or from polygons, as sets of sites."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.files import PathLike
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers import names
from bayes_bivbr.data.readers.tables import read_table
from bayes_bivbr.data.stations import labels_like, one_spelling_each, station_labels
from bayes_bivbr.errors import InputError, counted, listing, tell, warn
from bayes_bivbr.products.gis_files import is_gis_file, read_gis_file
from bayes_bivbr.products.polygons import as_one_shape, named_polygons, points_within, read_geojson
from bayes_bivbr.products.site_map import SiteMap
from bayes_bivbr.products.surfaces import surface_by_cell, surface_of_cells

_AREA_NAMES = ("area", "area_name", "district", "region", "name", "gen", "id")
_MOSTLY = 0.5  # of an area's surface; with less of it on the grid, the user is told


class Named(NamedTuple):
    """Areas as a user gives them: each by its stations, or else each by its polygons."""

    stations: Mapping[str, Any]
    polygons: Mapping[str, list[Any]]

    def as_coordinate(self, names: Sequence[str]) -> xr.Variable:
        """Some of their names. An attribute holds their polygons as GeoJSON, for `export`."""
        if not self.polygons:
            return xr.Variable("area", list(names))
        shapes = {name: as_one_shape(self.polygons[name]).__geo_interface__ for name in names}
        return xr.Variable("area", list(names), {"polygons": json.dumps(shapes)})


AreasLike: TypeAlias = Mapping[str, Any] | pd.DataFrame | PathLike | Named


class Areas(NamedTuple):
    """The areas that have sites in an ensemble."""

    sites: dict[str, Array]  # each one's places among the ensemble's stations
    surfaces: dict[str, Array]  # in proportion, how much of the area each of those stands for


def labels_of(stations: Sequence[str] | str) -> Array:
    """Of one station or of several."""
    listed = [stations] if isinstance(stations, str) else list(stations)
    return station_labels(np.array(listed, object))


def stations_in(members: xr.Dataset, stations: Sequence[str] | str | slice) -> Array:
    """The places of some stations in an ensemble."""
    if isinstance(stations, slice):
        return np.arange(members.sizes["station"])[stations]
    labels = labels_of(stations)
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


def files_of(source: AreasLike | None) -> list[Path]:
    """The files that hold some areas. A shapefile has several."""
    if not isinstance(source, str | os.PathLike):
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


def read_areas(areas: AreasLike, name_by: str | None) -> Named:
    """`name_by` is a column or a property."""
    if isinstance(areas, Named):
        return areas
    given: Any = getattr(areas, "__geo_interface__", areas)
    given = given if isinstance(given, Mapping | pd.DataFrame) else _read(given)
    if isinstance(given, pd.DataFrame):
        given = _from_table(given, name_by)
    elif isinstance(given.get("type"), str):
        return Named({}, named_polygons(given, name_by))
    if not given:
        raise InputError("There is no area. Name at least one, with its stations.")
    return Named(given, {})


def lon_and_lat(sites: xr.Dataset) -> tuple[Array, Array]:
    """As polygons need them."""
    if "lat" not in sites.coords:
        raise InputError(
            "Polygons need an ensemble with lat and lon. Give a table of stations instead."
        )
    return (sites["lon"].values + 180) % 360 - 180, sites["lat"].values


def _without_empty(sites: dict[str, Array], surfaces: dict[str, Array]) -> Areas:
    found = {name: own for name, own in sites.items() if len(own)}
    if not found:
        raise InputError(
            "No site of the ensemble lies in any of the areas. GeoJSON has longitude first."
        )
    if empty := [name for name in sites if name not in found]:
        count = counted(len(empty), "area")
        warn(f"{count} without a site of the ensemble left out: {listing(empty)}.")
    return Areas(found, surfaces)


def on_sites(named: Named, members: xr.Dataset) -> Areas:
    """Each area has the sites that it names, or that lie in it."""
    if named.polygons:
        lon, lat = lon_and_lat(members)
        sites = {name: points_within(own, lon, lat) for name, own in named.polygons.items()}
    else:
        sites = {name: stations_in(members, own) for name, own in named.stations.items()}
    surfaces = surface_of_cells(members)
    return _without_empty(sites, {name: surfaces[own] for name, own in sites.items()})


def on_cells(named: Named, grid: xr.Dataset, by_surface: bool) -> Areas:
    """Each area has the cells whose centres lie in it. If none does, it has those that it overlaps.

    `by_surface`, every area has those that it overlaps.
    """
    (lon, lat), cells = lon_and_lat(grid), SiteMap(grid, ("lat", "lon"))
    sites, surfaces, mostly_off = {}, {}, []
    for name, polygons in named.polygons.items():
        centres = points_within(polygons, lon, lat)
        sites[name], surfaces[name] = centres, np.ones(len(centres))
        if by_surface or not len(centres):
            overlapped, shares = surface_by_cell(as_one_shape(polygons), cells)
            if len(overlapped):  # a tiny grid may lie between the points that measure a vast area
                sites[name], surfaces[name] = overlapped, shares
                mostly_off += [name] * bool(shares.sum() < _MOSTLY)
    if mostly_off:
        tell(f"Most of {listing(mostly_off)} lies off the grid. Only the part on it counts.")
    return _without_empty(sites, surfaces)
