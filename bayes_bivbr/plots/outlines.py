"""Districts as SVG paths, no finer than a page can show them."""

from typing import Any, NamedTuple

import numpy as np
import pyproj
import shapely
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.checked import has_positions
from bayes_bivbr.data.projection import choose_projection, project
from bayes_bivbr.errors import InputError
from bayes_bivbr.plots import coasts
from bayes_bivbr.products.areas import Areas, Named
from bayes_bivbr.products.polygons import as_one_shape

_SIDE = 1000  # units along the map's longer side. Positions are rounded to them
_MARGIN = 30
_DOT = 180.0  # a station's radius, times the root of their number
_RADII = (4.0, 28.0)


class Outlines(NamedTuple):
    """A map, whose origin is at its top left."""

    width: int
    height: int
    paths: dict[str, str]  # by area, in the order in which to draw them
    coasts: str = ""
    are_dots: bool = False


class _View:
    """From positions in km to the map's units."""

    def __init__(self, xy: Array) -> None:
        self.corner = np.array([xy[:, 0].min(), xy[:, 1].max()])
        self.scale = (_SIDE - 2 * _MARGIN) / (np.ptp(xy, axis=0).max() or 1)
        self.width, self.height = (round(n * self.scale) + 2 * _MARGIN for n in np.ptp(xy, axis=0))

    def __call__(self, xy: Array) -> Array:
        return (xy - self.corner) * [self.scale, -self.scale] + _MARGIN

    def lattice(self) -> tuple[Array, Array]:
        """East and north, in km, of points all over the map."""
        across, down = np.meshgrid(np.linspace(0, self.width), np.linspace(0, self.height))
        left, top = self.corner
        return left + (across - _MARGIN) / self.scale, top - (down - _MARGIN) / self.scale

    def path(self, shape: Any) -> str:
        """Of the polygons or the lines that are in view."""
        seen = shapely.clip_by_rect(shapely.transform(shape, self), 0, 0, self.width, self.height)
        pieces = []
        for part in shapely.get_parts(seen.simplify(1)):
            is_closed = part.geom_type == "Polygon"
            for line in shapely.get_rings(part) if is_closed else [part]:
                points = shapely.get_coordinates(line).round().astype(int)
                steps = " ".join(map(str, np.diff(points, axis=0).ravel()))
                pieces.append(f"M{points[0, 0]} {points[0, 1]}l{steps}{'z' * is_closed}")
        return "".join(pieces)


def _plane_of(sites: xr.Dataset) -> tuple[Array, str]:
    """The sites' positions in km, and their projection. It is empty where they have x and y."""
    stated = sites.attrs.get("projection", "")
    is_on_earth = stated.startswith("+proj")
    if "east" in sites.coords and (is_on_earth or "lat" not in sites.coords):  # the fit's own plane
        return np.column_stack([sites["east"], sites["north"]]), stated if is_on_earth else ""
    if not has_positions(sites):
        raise InputError("The ensemble has no positions to map. Give the output of predict.")
    return project(sites, projection := choose_projection(sites)), projection


def _of_polygons(named: Named, areas: Areas, plane: pyproj.Proj) -> Outlines:
    """The view holds the areas that have sites. Small ones come last, so that none is hidden."""

    def in_km(points: Array) -> Array:
        return np.column_stack(plane(*points.T))

    shapes = {k: shapely.transform(as_one_shape(v), in_km) for k, v in named.polygons.items()}
    view = _View(shapely.get_coordinates([shapes[name] for name in areas.sites]))
    paths = {k: view.path(shapes[k]) for k in sorted(shapes, key=lambda k: -shapes[k].area)}
    return Outlines(view.width, view.height, {k: v for k, v in paths.items() if v})


def _coasts(view: _View, plane: pyproj.Proj) -> str:
    box = coasts.box_around(*coasts.in_degrees(plane, *view.lattice()))
    lines = [points for _, points in coasts.shores(box)] + list(coasts.borders(box, "countries"))
    in_km = (np.column_stack(plane(*points.T)) for points in lines if len(points) > 1)
    return "".join(view.path(shapely.LineString(points)) for points in in_km)


def _of_stations(areas: Areas, xy: Array, projection: str) -> Outlines:
    """A dot for each station of an area."""
    used = np.unique(np.concatenate(list(areas.sites.values())))
    view, radius = _View(xy[used]), round(np.clip(_DOT / np.sqrt(len(used)), *_RADII))
    circle = f"a{radius} {radius} 0 1 0 {2 * radius} 0a{radius} {radius} 0 1 0 {-2 * radius} 0z"
    paths = {
        name: "".join(f"M{x - radius:.0f} {y:.0f}{circle}" for x, y in view(xy[sites]))
        for name, sites in areas.sites.items()
    }
    lines = _coasts(view, pyproj.Proj(projection)) if projection else ""
    return Outlines(view.width, view.height, paths, lines, are_dots=True)


def outlines_of(named: Named, areas: Areas, sites: xr.Dataset) -> Outlines:
    """Areas by their polygons, or else by their stations."""
    xy, projection = _plane_of(sites)
    if named.polygons:
        return _of_polygons(named, areas, pyproj.Proj(projection))
    return _of_stations(areas, xy, projection)
