"""Areas from GeoJSON: reading it within limits, naming its features, and the points within."""

import json
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.readers import names
from bayes_bivbr.data.readers.text import decode
from bayes_bivbr.data.stations import one_spelling_each
from bayes_bivbr.errors import InputError, counted, listing, tell, warn

Feature = Mapping[str, Any]
_NAME_WORDS = {"name", "nom", "nome", "nombre", "naam", "navn", "namn", "nazwa", "gen", "district"}
_ID_WORDS = {"id", "geoid", "code", "fips", "ags", "key"}


def as_one_shape(polygons: list[Any]) -> Any:
    """One valid geometry, with its rings turning as RFC 7946 asks."""
    import shapely

    whole = shapely.MultiPolygon(polygons)
    if not whole.is_valid:  # its parts may overlap
        whole = shapely.union_all(shapely.make_valid(polygons)).buffer(0)
    parts = [shapely.geometry.polygon.orient(part) for part in shapely.get_parts(whole)]
    return parts[0] if len(parts) == 1 else shapely.MultiPolygon(parts)


def read_geojson(path: Path) -> Any:
    """A file's content. Its size and depth are checked before it is parsed."""
    enforce("bytes of GeoJSON", path.stat().st_size)
    text = decode(path.read_bytes(), None, path.name)
    brackets = re.sub(r'"[^"\\]*(?:\\.[^"\\]*)*"|[^][{}"]+', "", text)
    opens = np.isin(np.frombuffer(brackets.encode(), np.uint8), list(b"[{"))
    depth = np.cumsum(2 * opens.astype(np.int8) - 1, dtype=np.int32).max(initial=0)
    enforce("levels of nesting in GeoJSON", int(depth))
    try:
        return json.loads(text)
    except ValueError as error:
        raise InputError(f"{path} is not valid GeoJSON ({error}). Export it again.") from None


def _properties(features: list[Feature]) -> dict[str, list[str]]:
    """Each property's values as text, with "" where a feature lacks it."""
    rows = [
        ({"id": own["id"]} if "id" in own else {}) | dict(own.get("properties") or {})
        for own in features
    ]
    keys = dict.fromkeys(key for row in rows for key in row)
    return {
        str(key): ["" if row.get(key) is None else str(row[key]).strip() for row in rows]
        for key in keys
    }


def _has_word(key: str, words: set[str]) -> bool:
    return bool(words & set(names.words(key)))


def _best_name(table: dict[str, list[str]]) -> str | None:
    """The property that best tells the features apart: names before other words, then ids."""

    def merit(key: str) -> tuple[bool, bool, bool, int, bool]:
        values, distinct = table[key], len(set(table[key]) - {""})
        wordy = 2 * sum(bool(re.search(r"[^\W\d]{2}", value)) for value in values) > len(values)
        named, telling = _has_word(key, _NAME_WORDS), 2 * distinct > len(values)
        usable = wordy or named or _has_word(key, _ID_WORDS)
        return usable and telling, named, wordy, distinct, names.simplify(key) == "name"

    best = max(table, key=merit, default=None)
    return best if best and any(merit(best)[:3]) else None


def _feature_names(features: list[Feature], asked: str | None) -> list[str]:
    """Features that share a name are told apart, unless the user chose the property."""
    table = _properties(features)
    numbers = [str(n) for n in range(1, len(features) + 1)]
    key = names.find(asked, table) if asked else _best_name(table)
    if asked and key is None:
        raise InputError(
            f"The areas have no property '{asked}', but {listing(table, 20) or 'none'}."
        )
    given = table[key] if key else [""] * len(features)
    labels = [name or f"area {number}" for name, number in zip(given, numbers, strict=True)]
    if asked:
        return one_spelling_each(labels, "area")
    if key is None:
        return labels
    tell(f"The areas are named by their property '{key}'. --area-name chooses another.")
    unique = [k for k, values in table.items() if len(set(values) - {""}) == len(features)]
    ids = table[max(unique, key=lambda k: _has_word(k, _ID_WORDS))] if unique else numbers
    count = Counter(labels)
    return [
        f"{name} ({own})" if count[name] > 1 else name
        for name, own in zip(labels, ids, strict=True)
    ]


def _polygons(geometry: Any, name: str) -> list[Any]:
    """A geometry's polygons, one by one: in a MultiPolygon, an overlap would count as a hole."""
    import shapely

    try:
        parts = [shapely.geometry.shape(geometry)]
    except (shapely.errors.ShapelyError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The area '{name}' is not valid GeoJSON ({error}). Export it again."
        ) from None
    while any(hasattr(part, "geoms") for part in parts):
        parts = list(shapely.get_parts(parts))
    polygons = [part for part in parts if part.geom_type == "Polygon" and not part.is_empty]
    lines_alone = not polygons and any(not part.is_empty for part in parts)
    if lines_alone or np.abs(shapely.bounds(polygons)).max(initial=0) > 360:
        raise InputError(
            f"The area '{name}' must be a polygon in degrees of longitude and latitude."
        )
    return polygons


def points_within(polygons: list[Any], lon: Array, lat: Array, with_edge: bool = True) -> Array:
    """The places of the points that lie in some polygons. Longitudes run from -180 to 180."""
    import shapely

    holds, found = shapely.intersects_xy if with_edge else shapely.contains_xy, [np.zeros(0, int)]
    for polygon in polygons:
        west, south, east, north = polygon.bounds
        band = np.flatnonzero((south <= lat) & (lat <= north))
        for turn in (0, 360):
            near = band[(west <= lon[band] + turn) & (lon[band] + turn <= east)]
            found.append(near[holds(polygon, lon[near] + turn, lat[near])])
    return np.unique(np.concatenate(found))


def named_polygons(collection: Feature, name_by: str | None) -> dict[str, list[Any]]:
    """Each area's polygons, as shapely has them."""
    features = collection.get("features", [collection])
    if not isinstance(features, list | tuple) or not all(isinstance(f, Mapping) for f in features):
        raise InputError(
            "The areas are not valid GeoJSON: they list no features. Export them again."
        )
    polygons: dict[str, list[Any]] = {}
    lacking = []
    for name, feature in zip(_feature_names(list(features), name_by), features, strict=True):
        if (geometry := feature.get("geometry", feature)) is None:
            lacking.append(name)
        else:
            polygons.setdefault(name, []).extend(_polygons(geometry, name))
    if not polygons:
        raise InputError("None of the areas has a geometry. Give polygons.")
    if lacking:
        warn(f"{counted(len(lacking), 'area')} without a geometry left out: {listing(lacking)}.")
    return polygons
