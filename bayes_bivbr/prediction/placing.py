"""Where sites lie in a fit's plane, and which of the data's forecasts each takes."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import projection
from bayes_bivbr.data.checked import unplaced
from bayes_bivbr.errors import InputError, listing
from bayes_bivbr.margins.layout import Layout
from bayes_bivbr.prediction import blend


def positions(layout: Layout, data: xr.Dataset) -> Array:
    """Of the data's stations, in km. Fitted ones need none."""
    labels, known = data.indexes["station"], pd.Index(layout.labels)
    lacking, place = unplaced(data), known.get_indexer(labels)
    if (unknown := lacking & (place < 0)).any():
        raise InputError(
            f"The stations {listing(labels[unknown])} were not fitted and have no position. Add "
            "it, or remove them."
        )
    xy = layout.network.xy[place]
    if not lacking.all():
        xy[~lacking] = projection.project(data, layout.projection)[~lacking]
    return xy


def _with_forecasts(data: xr.Dataset) -> Array:
    """The data's stations that ever have a forecast."""
    if "forecast" not in data:
        return np.arange(data.sizes["station"])
    others = [dim for dim in data["forecast"].dims if dim != "station"]
    return np.flatnonzero(data["forecast"].notnull().any(others))


def _nearest_cells(data: xr.Dataset, cells: Array, stations: Array) -> Array:
    """Each station's nearest cell that has a forecast, or -1 for a station off the grid."""
    if "grid_y" not in data.coords or len(usable := _with_forecasts(data)) < 3:
        return np.full(len(stations), -1)
    tree = KDTree(cells[usable])
    distance, nearest = tree.query(stations)
    return np.where(projection.on_the_grid(tree, nearest, distance), usable[nearest], -1)


def forecast_columns(layout: Layout, grid: xr.Dataset, further: xr.Dataset) -> tuple[Array, Array]:
    """The fitted stations and any further ones with a position, and each one's cell or -1."""
    new = further.drop_sel(station=list(layout.labels), errors="ignore")
    new = new.isel(station=~unplaced(new))
    xy = np.vstack([layout.network.xy, positions(layout, new)])
    labels = np.array([*layout.labels, *new["station"].values], object)
    return labels, _nearest_cells(grid, positions(layout, grid), xy)


def forecasts_at(
    data: xr.Dataset, cells: Array, names: Array, xy: Array, between: Array
) -> blend.Blend:
    """A site takes the forecast of its name, or on a grid its nearest cell's, as in training.

    The data lie at `cells`, and the sites at `xy`. The sites `between` take a blend instead,
    unless the data have their names.
    """
    column = data.indexes["station"].get_indexer(names)
    between = between[column[between] < 0]
    others = np.setdiff1d(np.flatnonzero(column < 0), between)
    column[others] = _nearest_cells(data, cells, xy[others])
    if not len(between) or not len(usable := _with_forecasts(data)):
        return blend.from_columns(column)
    theirs = blend.interpolating(data, cells, usable, xy[between])
    if "forecast" in data and not theirs.weights.any():
        raise InputError("No site of `onto` lies on the forecast's grid. Check their regions.")
    return blend.from_columns(column).with_sites(between, theirs)
