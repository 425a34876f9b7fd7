"""Shapefiles and GeoPackages as GeoJSON features in longitude and latitude, through pyogrio."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr.data.stations import station_labels
from bayes_bivbr.errors import InputError, listing

_STARTS = (b"SQLite format 3", b"\x00\x00\x27\x0a")  # of a GeoPackage and of a shapefile


def is_gis_file(path: Path) -> bool:
    """Whether a file is a GeoPackage or a shapefile, which may be zipped."""
    with path.open("rb") as file:
        if file.read(16).startswith(_STARTS):
            return True
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        if not any(name.lower().endswith(".shp") for name in archive.namelist()):
            return False
        enforce("unpacked bytes", sum(entry.file_size for entry in archive.infolist()))
    return True


def _layer(layers: Any, asked: str | None, path: Path) -> str:
    """The layer that is asked for, or else the only one that can hold polygons."""
    usable = [name for name, kind in layers if kind and not ("Point" in kind or "Line" in kind)]
    if asked in usable or (asked is None and len(usable) == 1):
        return asked or usable[0]
    if not usable:
        raise InputError(f"{path.name} has no layer of polygons. Give a file of areas.")
    raise InputError(
        f"{path.name} has polygons in the layers {listing(usable, 12)}. Choose one, as in "
        f"'{path.name}:{usable[0]}'."
    )


def _in_degrees(geometries: Any, crs: str | None, path: Path) -> Any:
    import pyproj
    import shapely

    if crs is None:
        if np.nanmax(np.abs(shapely.bounds(geometries)), initial=0) > 360:
            raise InputError(
                f"{path.name} is not in degrees, and does not state its projection. Put its .prj "
                "file beside it, or export it again."
            )
        return geometries
    try:
        to_degrees = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"{path.name} has a projection that cannot be used ({error}). Export it in WGS 84."
        ) from None
    return shapely.transform(geometries, lambda xy: np.column_stack(to_degrees(*xy.T)))


def read_gis_file(path: Path, layer: str | None) -> dict[str, Any]:
    """One layer as a FeatureCollection."""
    import shapely

    try:
        import pyogrio
    except ImportError:
        raise InputError(
            f"{path.name} is a shapefile or a GeoPackage, which needs pyogrio: pip install pyogrio"
        ) from None
    try:
        chosen = _layer(pyogrio.list_layers(path), layer, path)
        about, _, shapes, columns = pyogrio.raw.read(path, layer=chosen, force_2d=True)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(
            f"{path.name} cannot be read ({error}). Copy it again, a shapefile with all its parts."
        ) from None
    geometries = _in_degrees(shapely.from_wkb(shapes), about["crs"], path)
    table = {k: station_labels(own) for k, own in zip(about["fields"], columns, strict=True)}
    features = [
        {
            "type": "Feature",
            "properties": {name: values[place] for name, values in table.items()},
            "geometry": None if geometry is None else geometry.__geo_interface__,
        }
        for place, geometry in enumerate(geometries)
    ]
    return {"type": "FeatureCollection", "features": features}
