"""An ensemble on a grid, at the stations that observe: each takes the cell that holds it."""

import numpy as np
import xarray as xr

from bayes_bivbr.data.checked import has_positions
from bayes_bivbr.errors import InputError, counted, listing, warn
from bayes_bivbr.products.site_map import SiteMap, kind_of_position
from bayes_bivbr.record.ensemble_file import NEAR_STATION


def _without_rivals(ensemble: xr.Dataset) -> xr.Dataset:
    kept = ensemble[[name for name in ("ensemble", "given") if name in ensemble]]
    return kept.assign_attrs(ensemble.attrs)


def _with_rivals(cells: xr.Dataset) -> xr.Dataset:
    """A large map has its rivals near the fitted stations alone. All are scored on those cases."""
    place = cells.indexes[NEAR_STATION].get_indexer(cells["cell"].values)
    if (place < 0).all():
        return _without_rivals(cells)
    if (place < 0).any():
        warn(
            "A large map carries its rivals only near the fitted stations, so these others are not "
            f"scored: {listing(cells['station'].values[place < 0])}."
        )
    cells, place = cells.isel(station=place >= 0), place[place >= 0]
    return cells.isel({NEAR_STATION: xr.Variable("station", place)}).drop_vars(NEAR_STATION)


def at_stations(ensemble: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    """Any other ensemble stays as it is, and so does a grid whose own cells were observed."""
    stations = data[["obs"]].dropna("station", how="all")
    if "grid_y" not in ensemble.coords or not stations.sizes["station"]:
        return ensemble
    if stations.indexes["station"].isin(ensemble.indexes["station"]).any():
        return _without_rivals(ensemble) if NEAR_STATION in ensemble.dims else ensemble
    if not has_positions(stations):
        raise InputError(
            "The ensemble is on a grid, and the observations do not say where their stations are. "
            "Give a table of positions with --stations."
        )
    pair = kind_of_position(ensemble, stations.coords, "the observations")
    cell = SiteMap(ensemble, pair).sites_at({name: stations[name].values for name in pair})
    if (cell < 0).all():
        raise InputError("No station that observes lies on the ensemble's grid. Check the region.")
    if (off := cell < 0).any():
        warn(
            f"{counted(off.sum(), 'station')} off the ensemble's grid or without a position cannot "
            f"be scored: {listing(stations['station'].values[off])}."
        )
    if "given" in ensemble:
        warn("This map was drawn given reports. At their own stations, the scores flatter it.")
    cells = ensemble.isel(station=cell[~off]).drop_vars(
        ["grid_y", "grid_x", "given"], errors="ignore"
    )
    own = {name: ("station", stations[name].values[~off]) for name in ("station", *pair)}
    cells = cells.assign_coords(own | {"cell": ("station", np.asarray(cells["station"]))})
    return (_with_rivals(cells) if NEAR_STATION in cells.dims else cells).load()
