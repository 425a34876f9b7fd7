"""Districts' warnings: the chance that a level is passed at enough of a district's stations.

Only the stations that reported count, in the forecasts as in the outcome.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.stations import labels_like
from bayes_bivbr.errors import InputError, listing, warn
from bayes_bivbr.products.area_values import Enough
from bayes_bivbr.products.areas import Named, labels_of, lon_and_lat
from bayes_bivbr.products.polygons import points_within


class Districts(NamedTuple):
    """The districts that have stations."""

    stations: dict[str, Array]  # each one's labels
    enough: Enough
    without_stations: list[str]

    def values(self, values: Array, present: Array, labels: pd.Index) -> Array:
        """From (time, station, member) to (time, district, member), by the `present` cases."""
        known = np.where(present[..., None], values, np.nan).swapaxes(1, 2)
        out = np.full((len(values), len(self.stations), values.shape[2]), np.nan)
        for number, own in enumerate(self.stations.values()):
            if len(places := np.flatnonzero(labels.isin(own))):
                out[:, number] = self.enough.value(known[..., places], np.ones(len(places)))
        return np.where(np.isinf(out), np.nan, out)  # too few stations reported


def _all_stations(ensembles: list[xr.Dataset]) -> xr.Dataset:
    names = [k for k in ("lat", "lon", "cell") if all(k in own.coords for own in ensembles)]
    tables = [pd.DataFrame({k: own[k].values for k in ("station", *names)}) for own in ensembles]
    table = pd.concat(tables).drop_duplicates("station", keep="last")
    return xr.Dataset(
        coords={str(name): ("station", own.to_numpy()) for name, own in table.items()}
    )


def _listed(named: Named, stations: xr.Dataset) -> dict[str, Array]:
    """On a grid, a list may name the stations or their cells."""
    labels = stations["station"].values
    cells, found, unknown = stations.coords.get("cell", stations["station"]).values, {}, []
    for name, listed in named.stations.items():
        own = labels_like(labels_of(listed), labels, "The list of stations")
        found[name] = labels[pd.Index(labels).isin(own) | pd.Index(cells).isin(own)]
        unknown += list(own[~pd.Index(own).isin(labels)])
    if unknown and "cell" not in stations.coords:
        warn(f"The areas name stations that no ensemble has: {listing(dict.fromkeys(unknown))}.")
    return found


def districts_of(named: Named, enough: Enough, ensembles: list[xr.Dataset]) -> Districts:
    """The ensembles are at stations."""
    stations = _all_stations(ensembles)
    if named.polygons:
        (lon, lat), labels = lon_and_lat(stations), stations["station"].values
        found = {name: labels[points_within(own, lon, lat)] for name, own in named.polygons.items()}
    else:
        found = _listed(named, stations)
    lacking = [name for name, own in found.items() if len(own) < enough.at_least]
    if len(lacking) == len(found):
        raise InputError(
            f"No area has {'a station' if enough.at_least == 1 else 'enough stations'}, so no "
            "warning can be scored. Check the areas; GeoJSON has longitude first."
        )
    return Districts({k: v for k, v in found.items() if k not in lacking}, enough, lacking)
