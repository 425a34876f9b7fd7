"""Matching the data's stations, and any that only report, to the fitted network."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import projection
from bayes_bivbr.data.checked import unplaced
from bayes_bivbr.errors import InputError, counted, listing, warn
from bayes_bivbr.margins.layout import Component, Layout
from bayes_bivbr.margins.new_sites import NewSites, site_values
from bayes_bivbr.record.model import Model

_MOVED = 5.0  # km
_CHUNK = 2000  # sites whose covariates are held at a time


def in_chunks(count: int) -> Iterator[slice]:
    """Slices over so many sites."""
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))


@dataclass(frozen=True)
class Sites:
    """The fitted network, the data's new sites, and then the new stations that only report.

    Their order does not depend on the data's.
    """

    labels: Array
    xy: Array
    own: Array  # place in the network, or -1
    column: Array  # place in the data, or -1
    design: Array  # (sites, 1 + r) station covariates
    spectra: dict[str, tuple[Array, Array]]  # of each component's prior, where some site needs it
    without_reports: int  # how many sites there would be
    on_grid: bool
    output: Array  # the data's stations that get members, in the data's order
    reporters: Array  # their observations are conditions, on the days when they have one

    def unfitted(self, layout: Layout, component: Component, sites: Array) -> NewSites:
        """Some sites at which a component has no margins of its own."""
        return NewSites(
            layout=layout,
            component=component,
            xy=self.xy[sites],
            design=self.design[sites],
            spectrum=self.spectra[component.name],
            correlation=layout.correlation(self.xy[sites], self.xy[component.stations]),
        )


def _positions(layout: Layout, data: xr.Dataset) -> Array:
    """Of the data's stations. Fitted ones need none."""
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


def _nearest_cells(data: xr.Dataset, cells: Array, stations: Array) -> Array:
    """Each station's nearest cell that has a forecast, or -1 for a station off the grid."""
    usable = np.arange(len(cells))
    if "forecast" in data:
        others = [dim for dim in data["forecast"].dims if dim != "station"]
        usable = np.flatnonzero(data["forecast"].notnull().any(others))
    if "grid_y" not in data.coords or len(usable) < 3:
        return np.full(len(stations), -1)
    tree = KDTree(cells[usable])
    distance, nearest = tree.query(stations)
    spacing = tree.query(tree.data[nearest], 3)[0][:, 2]
    return np.where(distance <= 1.5 * spacing, usable[nearest], -1)


def forecast_columns(layout: Layout, grid: xr.Dataset, further: xr.Dataset) -> tuple[Array, Array]:
    """The fitted stations and any further ones with a position, and each one's cell or -1."""
    new = further.drop_sel(station=list(layout.labels), errors="ignore")
    new = new.isel(station=~unplaced(new))
    xy = np.vstack([layout.network.xy, _positions(layout, new)])
    labels = np.array([*layout.labels, *new["station"].values], object)
    return labels, _nearest_cells(grid, _positions(layout, grid), xy)


def _output(model: Model, data: xr.Dataset, names: Array) -> Array:
    """The sites of the data's stations that get members."""
    output = pd.Index(names).get_indexer(data.indexes["station"])
    if "forecast_only" in data.coords:
        output = output[data["forecast_only"].values != 1]
    fitted = np.isin(output, model.layout.components["obs"].stations)
    others = listing(names[output[~fitted]])
    if model.spec.method == "classical" and not fitted.all():
        if output.max() >= len(model.layout.labels) or not fitted.any():
            raise InputError(
                f"A classical fit has no margins at {others}. Remove them, or fit a Bayesian model."
            )
        warn(f"A classical fit has no margins for 'obs' at {others}, so they get no members.")
        return output[fitted]
    if not fitted.all() and "grid_y" not in data.coords:
        count = counted((~fitted).sum(), "station")
        warn(f"The fit has no margins for {count}. Predicted as new sites: {others}.")
    return output


def _reporters(layout: Layout, reports: xr.Dataset | None, names: Array) -> Array:
    """With all fitted stations among them, one day's reports do not affect another day."""
    if reports is None:
        return np.zeros(0, int)
    reporting = np.flatnonzero(reports.indexes["station"].get_indexer(names) >= 0)
    return np.union1d(layout.components["obs"].stations, reporting)


def match_sites(model: Model, data: xr.Dataset, reports: xr.Dataset | None, spread: int) -> Sites:
    """Match by label. On a grid, a station takes its forecast from the nearest cell.

    The first `spread` new sites run from coarse to fine.
    """
    layout = model.layout
    labels, known, fitted = data.indexes["station"], pd.Index(layout.labels), layout.network.xy
    xy, column = _positions(layout, data), labels.get_indexer(known)
    moved = (column >= 0) & (np.linalg.norm(xy[column] - fitted, axis=1) > _MOVED)
    if moved.any():
        warn(
            f"The stations {listing(known[moved])} lie over {_MOVED:g} km from their fitted "
            "positions, which are used."
        )
    new = np.flatnonzero(~labels.isin(known))
    new = new[np.argsort(labels[new])]
    first = projection.spread_out(xy[new], spread, fitted)
    new = np.append(new[first], np.delete(new, first))

    further = [data.isel(station=new)]
    if reports is not None:
        further.append(
            reports.sel(station=reports.indexes["station"].difference(known.append(labels)))
        )
    further = [own for own in further if own.sizes["station"]]
    names = np.concatenate(
        [known.to_numpy(object), *(own["station"].values.astype(object) for own in further)]
    )
    places = np.vstack([fitted, *(_positions(layout, own) for own in further)])
    if (far := KDTree(fitted).query(places)[0] > 4 * layout.network.far).any():
        warn(
            f"The sites {listing(names[far])} lie far outside the fitted network; expect little "
            "skill there."
        )
    column = labels.get_indexer(names)
    column[column < 0] = _nearest_cells(data, xy, places[column < 0])
    return Sites(
        labels=names,
        xy=projection.separate(places),
        own=np.append(np.arange(len(known)), np.full(len(names) - len(known), -1)),
        column=column,
        design=np.vstack(
            [layout.site_values, *(site_values(own, layout.site_design) for own in further)]
        ),
        spectra={
            name: layout.spectrum(component)
            for name, component in layout.components.items()
            if len(component.stations) < len(names)
        },
        without_reports=len(known) + len(new),
        on_grid="grid_y" in data.coords,
        output=_output(model, data, names),
        reporters=_reporters(layout, reports, names),
    )
