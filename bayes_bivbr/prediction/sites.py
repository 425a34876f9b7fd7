"""Matching the data's stations, and any that only report, to the fitted network."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import projection
from bayes_bivbr.data.checked import unplaced
from bayes_bivbr.errors import InputError, listing, warn
from bayes_bivbr.margins.layout import Component, Layout
from bayes_bivbr.margins.new_sites import NewSites, site_values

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


def match_sites(layout: Layout, data: xr.Dataset, reports: xr.Dataset | None, spread: int) -> Sites:
    """Match by label. On a grid, a station takes its forecast from the nearest cell.

    The first `spread` new sites run from coarse to fine.
    """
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
    )


def require_drivers(needed: Iterable[str], fields: dict[str, Array]) -> None:
    """Refuse data that lack something that the fit was trained with."""
    meaning = {
        "m": "a 'mean_forecast' (or 'm')",
        "s": "members or hours of 'mean_forecast' (or 's')",
        "member_spread": "several members of 'forecast'",
    }
    for name in needed:
        if name not in fields:
            raise InputError(
                f"The fit was trained with {meaning.get(name, repr(name))}, which these data "
                "lack. Add it, or fit without it."
            )
