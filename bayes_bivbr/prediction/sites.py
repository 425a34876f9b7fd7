"""Matching the data's stations to the fitted network, and the drivers at all of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import projection
from bayes_bivbr.data.checked import has_positions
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
    """The fitted network and then the new sites, in an order that the data's does not affect."""

    labels: Array
    xy: Array
    own: Array  # place in the network, or -1
    column: Array  # place in the data, or -1
    design: Array  # (sites, 1 + r) station covariates
    spectra: dict[str, tuple[Array, Array]]  # of each component's prior, where some site needs it

    def gather(self, values: Array) -> Array:
        """(time, sites) values from the data's (time, station), NaN where a site is absent."""
        return np.where(self.column >= 0, values[:, self.column], np.nan)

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


def match_sites(layout: Layout, data: xr.Dataset, spread: int) -> Sites:
    """Match by label. On a grid, a fitted station takes its forecast from the nearest cell.

    The first `spread` new sites run from coarse to fine.
    """
    labels, known = pd.Index(data["station"].values), pd.Index(layout.labels)
    fitted = layout.network.xy
    if has_positions(data):
        xy = projection.project(data, layout.projection)
    elif labels.isin(known).all():
        xy = fitted[known.get_indexer(labels)]
    else:
        raise InputError(
            f"The stations {listing(labels[~labels.isin(known)])} were not fitted and have no "
            "position. Add it, or remove them."
        )
    column = labels.get_indexer(known)
    moved = (column >= 0) & (np.linalg.norm(xy[column] - fitted, axis=1) > _MOVED)
    if moved.any():
        warn(
            f"The stations {listing(known[moved])} lie over {_MOVED:g} km from their fitted "
            "positions, which are used."
        )
    if "grid_y" in data.coords and len(xy) > 2:
        tree = KDTree(xy)
        distance, cell = tree.query(fitted)
        inside = distance <= 1.5 * tree.query(xy[cell], 3)[0][:, 2]
        column = np.where((column < 0) & inside, cell, column)
    new = np.flatnonzero(~labels.isin(known))
    new = new[np.argsort(labels[new])]
    first = projection.spread_out(xy[new], spread, fitted)
    new = np.append(new[first], np.delete(new, first))
    if (far := KDTree(fitted).query(xy[new])[0] > 4 * layout.network.far).any():
        warn(
            f"The sites {listing(labels[new[far]])} lie far outside the fitted network; expect "
            "little skill there."
        )
    design = layout.site_values[:0]
    if len(new):
        design = site_values(data.isel(station=new), layout.site_design)
    return Sites(
        labels=np.concatenate([known.to_numpy(object), labels[new].to_numpy(object)]),
        xy=projection.separate(np.vstack([fitted, xy[new]])),
        own=np.concatenate([np.arange(len(known)), np.full(len(new), -1)]),
        column=np.concatenate([column, new]),
        design=np.vstack([layout.site_values, design]),
        spectra={
            name: layout.spectrum(component)
            for name, component in layout.components.items()
            if len(component.stations) < len(known) + len(new)
        },
    )


def require_drivers(needed: list[str], fields: dict[str, Array]) -> None:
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
