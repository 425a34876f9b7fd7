"""The ground that an ensemble's sites stand for, and the site that serves a place."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import projection
from bayes_bivbr.errors import InputError

Positions = Mapping[str, Array]  # lat and lon, or x and y in km
_NEIGHBOURS = 8  # they surround a cell, unless it is over four times as long as it is wide
_HALF = 0.52  # of the way to a neighbour. A little is added, since files round their positions
_PAST_THE_NETWORK = 1.5  # times the stations' usual spacing, as `on_the_grid` allows
_AT_ONCE = 100_000  # places


def kind_of_position(sites: xr.Dataset, places: Mapping[Any, Any], what: str) -> tuple[str, str]:
    """The pair of coordinates that both some sites and some places have."""
    for pair in (("lat", "lon"), ("x", "y")):
        if all(name in sites.coords and name in places for name in pair):
            return pair
    has = "lat and lon" if "lat" in sites.coords else "x and y" if "x" in sites.coords else None
    if has is None:
        raise InputError(f"The ensemble has no positions, so {what} must name its stations.")
    raise InputError(f"The ensemble places its sites by {has}. Give those for {what} too.")


class SiteMap:
    """A grid covers its cells. A network covers the ground between its stations, and a rim."""

    def __init__(self, sites: xr.Dataset, pair: tuple[str, str]) -> None:
        self.pair = pair
        points = self._points({name: sites[name].values for name in pair})
        self.placed = np.flatnonzero(np.isfinite(points).all(axis=1))
        self.sites = xr.Dataset(coords={k: ("station", sites[k].values[self.placed]) for k in pair})
        self.tree = KDTree(points[self.placed])
        self.is_grid = "grid_y" in sites.coords
        numbers = [sites[k].values[self.placed] for k in ("grid_y", "grid_x") if k in sites.coords]
        self.row_and_column = np.array(numbers, int).T
        self.has_rows = len(numbers) == 2 and np.ptp(numbers, axis=1).all()

    def _points(self, places: Positions) -> Array:
        first, second = (np.asarray(places[name], float) for name in self.pair)
        if "lat" in self.pair:
            return projection.on_sphere(first, second)
        return np.column_stack([first, second])

    @cached_property
    def spacings(self) -> Array:
        """The usual km from a site to its nearest neighbour, to its second nearest, and so on."""
        if self.tree.n == 1:
            return np.array([np.inf])
        some = self.tree.data[:: self.tree.n // 1000 + 1]
        ranks = np.arange(2, min(_NEIGHBOURS + 1, self.tree.n) + 1)
        return np.median(self.tree.query(some, ranks)[0], axis=0)

    def _within_cells(self, points: Array, nearest: Array, km: Array) -> Array:
        """A cell reaches half way to each neighbour, and as far on the opposite side."""
        cells, cell = np.unique(nearest, return_inverse=True)
        centres = self.tree.data[cells]
        neighbours = self.tree.query(centres, np.arange(len(self.spacings)) + 2)[1]
        numbers_apart = self.row_and_column[neighbours] - self.row_and_column[cells, None]
        cells_apart = np.gcd.reduce(numbers_apart, axis=2, keepdims=True)  # over 1 across a hole
        steps = ((self.tree.data[neighbours] - centres[:, None]) / cells_apart)[cell]
        along = np.abs(np.einsum("pkd,pd->pk", steps, points - centres[cell]))
        within = (along <= _HALF * (steps**2).sum(axis=2)).all(axis=1)
        return within & (km <= self.spacings[-1])  # a lone island has no near neighbour

    def _within_network(self, places: Positions) -> Array:
        import shapely

        plane = projection.choose_projection(self.sites)
        points = xr.Dataset(coords={name: ("station", places[name]) for name in self.pair})
        hull = shapely.MultiPoint(projection.project(self.sites, plane)).convex_hull
        rim = _PAST_THE_NETWORK * self.spacings[:2].max()
        ground = hull.buffer(max(rim, projection.APART))
        return shapely.intersects_xy(ground, projection.project(points, plane))

    def _covers(self, places: Positions, points: Array, nearest: Array, km: Array) -> Array:
        if self.tree.n == 1:
            return np.ones(len(points), bool)
        if self.has_rows:
            return self._within_cells(points, nearest, km)
        if self.is_grid:
            return projection.on_the_grid(self.tree, nearest, km)
        return self._within_network(places)

    def sites_at(self, places: Positions) -> Array:
        """Each place's nearest site, or -1 if it has no position or lies outside the map."""
        out = np.full(len(places[self.pair[0]]), -1)
        placed = np.flatnonzero(np.isfinite(places[self.pair[0]] + places[self.pair[1]]))
        for start in range(0, len(placed), _AT_ONCE):
            rows = placed[start : start + _AT_ONCE]
            some = {name: places[name][rows] for name in self.pair}
            points = self._points(some)
            km, nearest = self.tree.query(points)
            out[rows] = np.where(self._covers(some, points, nearest, km), self.placed[nearest], -1)
        return out
