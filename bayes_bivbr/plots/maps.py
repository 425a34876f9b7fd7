"""Maps in a fit's projection: stations as dots, grids as fields, and the land around them."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.ticker import MaxNLocator

from bayes_bivbr._utils.types import Array
from bayes_bivbr.plots import coasts
from bayes_bivbr.plots.style import SEQUENTIAL

_LAND, _WATER, _LINE = "#f6f4ee", "#dbe8f1", "#55606a"
_EDGE = np.linspace(0, 1, 60)
DOTS = 3  # their order in depth: above fields and lines


def _degrees(value: float, sides: str) -> str:
    value = (value + 180) % 360 - 180
    return f"{abs(value):g}°{sides[int(value < 0)] if value else ''}"


def _label_degrees(axis: Any, km: Array, degrees: Array, sides: str) -> None:
    """Ticks where round meridians or parallels cross an edge of the map."""
    order = np.argsort(degrees)
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(degrees.min(), degrees.max())
    ticks = [tick for tick in ticks if degrees.min() < tick < degrees.max()]
    axis.set_ticks(np.interp(ticks, degrees[order], km[order]), [_degrees(t, sides) for t in ticks])


def _draw_earth(ax: Axes, projection: str) -> None:
    import pyproj

    project = pyproj.Proj(projection)
    (left, right) = ax.get_xlim()
    (bottom, top) = ax.get_ylim()
    x, y = np.meshgrid(left + _EDGE * (right - left), bottom + _EDGE * (top - bottom))
    lon, lat = coasts.in_degrees(project, x, y)
    box = coasts.box_around(lon, lat)

    def in_km(points: Array) -> Array:
        return np.column_stack(project(*points.T))

    shores = coasts.shores(box)
    outlines = [in_km(points) for _, points in shores]
    fills = [_LAND if land else _WATER for land, _ in shores]
    layers = [
        PolyCollection(outlines, facecolors=fills, linewidths=0, zorder=0),
        LineCollection(outlines, colors=_LINE, linewidths=0.5, zorder=2),
    ]
    for kind, width in (("countries", 0.7), ("states", 0.2)):
        lines = [in_km(points) for points in coasts.borders(box, kind)]
        layers.append(LineCollection(lines, colors=_LINE, linewidths=width, zorder=2))
    ax.set(facecolor=_WATER, autoscale_on=False)
    for layer in layers:
        ax.add_collection(layer, autolim=False)
    _label_degrees(ax.xaxis, x[0], lon[0], "EW")
    _label_degrees(ax.yaxis, y[:, 0], lat[:, 0], "NS")
    ax.tick_params(labelsize="small")


def finish_map(ax: Axes, title: str, projection: str) -> None:
    """Frame what has been drawn: with coasts and borders, or without a projection with km."""
    ax.set(aspect="equal", title=title)
    if projection.startswith("+proj"):
        _draw_earth(ax, projection)
        return
    place = ax.get_subplotspec()
    ax.set(xlabel="east (km)", ylabel="north (km)" if place is None or place.is_first_col() else "")


def dot_size(count: int) -> float:
    """The area of a station's dot, in square points."""
    return float(np.clip(3000 / count, 6, 100))


def draw_sites(
    ax: Axes, xy: Array, values: Array, grid: tuple[Array, Array] | None = None, **colours: Any
) -> Any:
    """Colour stations, or the cells of a grid with the given row and column numbers."""
    colours = {"cmap": SEQUENTIAL} | colours
    if grid is None or np.linalg.matrix_rank(xy - xy[0], tol=1e-6) < 2:
        ax.margins(0.07)
        looks: dict[str, Any] = {"edgecolors": "#333333", "linewidths": 0.3, "zorder": DOTS}
        return ax.scatter(xy[:, 0], xy[:, 1], dot_size(len(xy)), values, **(looks | colours))
    ax.margins(0)
    shape = np.ptp(grid[0]) + 1, np.ptp(grid[1]) + 1
    if min(shape) == 1:
        return ax.tripcolor(xy[:, 0], xy[:, 1], values, rasterized=True, **colours)
    cells = tuple((numbers - numbers.min()).astype(int) for numbers in grid)
    field = np.full(np.array(shape, int), np.nan)
    field[cells] = values
    shading: Any = "nearest" if np.isnan(field).any() else "gouraud"
    x, y = _all_positions(xy, cells, field.shape)
    return ax.pcolormesh(x, y, field, shading=shading, rasterized=True, **colours)


def map_of(
    ax: Axes, sites: xr.Dataset, values: xr.DataArray, title: str, projection: str, **colours: Any
) -> Any:
    """A whole map of values at sites that have `east` and `north`."""
    grid = (sites["grid_y"].values, sites["grid_x"].values) if "grid_y" in sites.coords else None
    xy = np.column_stack([sites["east"], sites["north"]])
    drawn = draw_sites(ax, xy, values.values, grid, **colours)
    finish_map(ax, title, projection)
    return drawn


def usual_range(values: xr.DataArray) -> dict[str, float]:
    """The ends of a colour scale. On a fine map, a few summits would take half of it."""
    present = np.sort(values.dropna("station").values)
    extreme = len(present) // 1000
    return {"vmin": present[extreme], "vmax": present[-1 - extreme]} if extreme else {}


def _all_positions(xy: Array, cells: tuple[Array, ...], shape: tuple[int, ...]) -> Array:
    """(2, rows, columns). A cell without a site is placed by a cubic in its row and column."""
    out = np.empty((*shape, 2))
    if len(xy) < np.prod(shape):
        rows, columns = np.indices(shape) / np.reshape(shape, (2, 1, 1))
        powers = np.dstack([rows**a * columns**b for a in range(4) for b in range(4 - a)])
        out[:] = powers @ np.linalg.lstsq(powers[cells], xy)[0]
    out[cells] = xy
    return np.moveaxis(out, 2, 0)
