"""An area's value in each member: the highest that enough of the area reaches.

The area passes a level exactly if that value does. So one value serves every level.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayes_bivbr._utils.limits import finite_number
from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import InputError
from bayes_bivbr.products.areas import Areas, Named, on_cells, on_sites

_ROUNDING = 1e-9  # so that three of ten stations are a share of 0.3


@dataclass(frozen=True)
class Enough:
    """How much of an area must pass a level: so many sites, or a share of its surface."""

    at_least: int = 1
    share: float | None = None

    def __post_init__(self) -> None:
        finite_number("at_least", self.at_least)
        if self.at_least < 1:
            raise InputError("at_least must lie between 1 and the sites of the smallest area.")
        if self.share is None:
            return
        finite_number("share", self.share)
        if not 0 < self.share <= 1:
            raise InputError("share must lie above 0, and be at most 1. Write 25% as 0.25.")
        if self.at_least != 1:
            raise InputError("Give either at_least or share, not both.")

    def locate(self, named: Named, sites: xr.Dataset) -> Areas:
        """The sites that count for each area."""
        if named.polygons and "grid_y" in sites.coords and self.at_least == 1:
            areas = on_cells(named, sites, by_surface=self.share is not None)
        else:
            areas = on_sites(named, sites)
        if self.at_least > (fewest := min(map(len, areas.sites.values()))):
            raise InputError(
                f"at_least must lie between 1 and {fewest}, the sites of the smallest area."
            )
        return areas

    def value(self, values: Array, surfaces: Array) -> Array:
        """Over the last axis, which holds the sites. Those with a gap do not count."""
        if self.share is None and self.at_least == 1:
            return np.fmax.reduce(values, axis=-1)
        order = np.argsort(-values, axis=-1)  # gaps come last
        falling = np.take_along_axis(values, order, axis=-1)
        weights = 1 if self.share is None else surfaces[order]
        reached = np.cumsum(weights * ~np.isnan(falling), axis=-1)
        needed = self.at_least if self.share is None else self.share * reached[..., -1:]
        enough = reached >= needed * (1 - _ROUNDING)
        found = np.take_along_axis(falling, enough.argmax(axis=-1)[..., None], axis=-1)[..., 0]
        return np.where(enough.any(axis=-1) | np.isnan(found), found, -np.inf)

    def in_areas(self, members: xr.DataArray, areas: Areas) -> xr.DataArray:
        """The members with `area` in place of `station`.

        A grid has no members where it has no forecast, as at sea, and the other cells then serve.
        A station's gap is a gap of its area.
        """

        def each_area(values: Array) -> Array:
            found = []
            for name, sites in areas.sites.items():
                own = values[..., sites]
                value = self.value(own, areas.surfaces[name])
                has_gap = "grid_y" not in members.coords and np.isnan(own).any(axis=-1)
                found.append(np.where(has_gap, np.nan, value))
            return np.stack(found, axis=-1)

        dims = {"input_core_dims": [["station"]], "output_core_dims": [["area"]]}
        return xr.apply_ufunc(each_area, members, keep_attrs=True, **dims)  # type: ignore[arg-type]
