"""From a grid to sites: every cell, or the cells nearest to some stations."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.projection import on_sphere, on_the_grid
from bayes_bivbr.data.readers import names
from bayes_bivbr.data.readers.part import GRID
from bayes_bivbr.data.units import conversion
from bayes_bivbr.errors import InputError, counted, listing, warn

_VALUES_AT_ONCE = 20_000_000


def as_cells(sites: xr.Dataset) -> xr.Dataset:
    """Sites without labels as a grid of one row."""
    cells = sites.drop_vars("station").rename_dims(station=GRID[1])
    return cells.assign_coords({GRID[0]: [0]}).drop_indexes(GRID[0])


def _flat(data: xr.Dataset, name: str) -> Array:
    sizes = {dim: data.sizes[dim] for dim in (GRID if GRID[0] in data.dims else ["station"])}
    return data[name].variable.set_dims(sizes).values.astype(float).ravel()


def _points(data: xr.Dataset, on_earth: bool) -> Array:
    if on_earth:
        lat = _flat(data, "lat")
        return on_sphere(np.where(np.abs(lat) <= 90, lat, np.nan), _flat(data, "lon"))
    return np.column_stack(
        [_flat(data, name) * conversion(data[name].attrs.get("units"), "km")[0] for name in "xy"]
    )


def _labels(grid: xr.Dataset, flat: Array) -> list[str]:
    rows, columns = np.divmod(flat, grid.sizes[GRID[1]])
    return [f"cell_{row}_{column}" for row, column in zip(rows, columns, strict=True)]


def _placed_cells(grid: xr.Dataset, points: Array, source: str) -> Array:
    placed = np.isfinite(points).all(axis=1)
    if not placed.all():
        warn(
            f"{source}: {counted((~placed).sum(), 'cell')} without a position left out: "
            f"{listing(_labels(grid, np.flatnonzero(~placed)))}."
        )
    return np.flatnonzero(placed)


def _joined(parts: list[xr.Dataset], dim: Hashable) -> xr.Dataset:
    return xr.concat(parts, dim, "minimal", "minimal", "override", join="exact")


def _cells(grid: xr.Dataset, flat: Array, labels: list[str]) -> xr.Dataset:
    rows, columns = np.divmod(flat, grid.sizes[GRID[1]])
    places = dict(zip(GRID, (rows, columns), strict=True))
    # Reading a box first is much faster than picking single cells from a file.
    spans = {dim: slice(own.min(), own.max() + 1) for dim, own in places.items()}
    box = grid.drop_vars(GRID, errors="ignore").isel(spans, missing_dims="ignore")
    size = max([1, *(variable.size for variable in box.data_vars.values())])
    enforce("values in memory", size * len(flat) // (np.ptp(rows) + 1) // (np.ptp(columns) + 1))
    picked = {k: xr.Variable("station", v - v.min()) for k, v in places.items() if k in box.dims}

    def load(piece: xr.Dataset, size: int) -> xr.Dataset:
        """Halve along any dimension but space, until a piece fits in memory."""
        dim = next((d for d, n in piece.sizes.items() if n > 1 and d not in GRID), None)
        if dim is None or size <= _VALUES_AT_ONCE:
            return piece.compute().isel(picked)
        half = piece.sizes[dim] // 2
        halves = (piece.isel({dim: own}) for own in (slice(half), slice(half, None)))
        return _joined([load(own, size // 2) for own in halves], dim)

    indices = {dim: ("station", own) for dim, own in places.items()}
    return load(box, size).assign_coords(station=labels).assign_coords(indices)


def flatten_grid(grid: xr.Dataset, source: str) -> xr.Dataset:
    """Make every cell a site."""
    enforce("sites", grid.sizes[GRID[0]] * grid.sizes[GRID[1]])
    flat = _placed_cells(grid, _points(grid, "lat" in grid.coords), source)
    return _cells(grid, flat, _labels(grid, flat))


def _extent(data: xr.Dataset, on_earth: bool) -> str:
    spans = {name: _flat(data, name) for name in (("lat", "lon") if on_earth else "xy")}
    return " and ".join(f"{k} {np.nanmin(v):.4g} to {np.nanmax(v):.4g}" for k, v in spans.items())


def sample_grid(grid: xr.Dataset, stations: xr.Dataset, neighbours: int, source: str) -> xr.Dataset:
    """Take each station's nearest cell, and add the next nearest as forecast-only points."""
    from scipy.spatial import KDTree

    enforce("cells in a grid", grid.sizes[GRID[0]] * grid.sizes[GRID[1]])
    on_earth = all({"lat", "lon"} <= set(data.coords) for data in (grid, stations))
    if not on_earth and not all({"x", "y"} <= set(data.coords) for data in (grid, stations)):
        raise InputError(
            "The grid and the stations need the same kind of position: lat and lon, or x and y."
        )
    cells, places = _points(grid, on_earth), _points(stations, on_earth)
    labels = stations["station"].values
    if (unplaced := np.isnan(places).any(axis=1)).any():
        raise InputError(
            f"There is no valid position for {listing(labels[unplaced])}. Add it, and check that "
            "lat and lon are not swapped."
        )
    placed = _placed_cells(grid, cells, source)
    tree = KDTree(cells[placed])
    distance, nearest = tree.query(places, list(range(1, min(neighbours + 1, tree.n) + 1)))
    flat, outside = placed[nearest], ~on_the_grid(tree, nearest[:, 0], distance[:, 0])
    if outside.all():
        raise InputError(
            f"No station lies on the grid of {source}. The grid covers {_extent(grid, on_earth)}, "
            f"and the stations {_extent(stations, on_earth)}. Check the region and the positions."
        )
    if outside.any():
        warn(
            f"{counted(outside.sum(), 'station')} outside the grid got no forecast: "
            f"{listing(labels[outside])}."
        )
    own = _cells(grid, flat[~outside, 0], list(labels[~outside]))
    own = own.drop_vars([*names.POSITION, *GRID], errors="ignore")
    extra = np.setdiff1d(flat[~outside, 1:], flat[:, 0])
    if not extra.size:
        return own
    more = _cells(grid, extra, _labels(grid, extra)).drop_vars(GRID)
    more = more.assign_coords(forecast_only=("station", np.ones(len(extra))))
    gaps = np.full(own.sizes["station"], np.nan)
    lacking = {k: ("station", gaps, v.attrs) for k, v in more.coords.items() if k not in own.coords}
    return _joined([own.assign_coords(lacking), more], "station")
