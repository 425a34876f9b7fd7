"""The values whose rarity is asked for: reports, a footprint, or an ensemble's members."""

from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from bayes_bivbr.data import places, units
from bayes_bivbr.data.checked import require, with_checked_positions
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers.containers import format_of, open_arrays
from bayes_bivbr.data.reading import DataLike, as_observations
from bayes_bivbr.data.stations import station_labels
from bayes_bivbr.data.terrain import with_users_terrain
from bayes_bivbr.errors import InputError, MissingTimeError, tell
from bayes_bivbr.products.export import with_cells_as_sites
from bayes_bivbr.record.ensemble_file import open_ensemble
from bayes_bivbr.record.fit_record import FitRecord

Rated: TypeAlias = DataLike | xr.DataArray | pd.Series
_HOLD_VALUES = ("ensemble", "obs", "median")  # the variables that are rated, by their precedence


def _is_ensemble(path: Path) -> bool:
    if not path.exists() or format_of(path) in ("text", "xlsx", "parquet", "grib"):
        return False
    with open_arrays(path) as data:
        return "ensemble_format" in data.attrs


def _reports(source: DataLike, options: ReadOptions, record: FitRecord) -> xr.Dataset:
    """With their times, or as a table of stations that has none."""
    try:
        data = as_observations(source, options, record.steps)
    except MissingTimeError:
        if not isinstance(source, pd.DataFrame | str | Path):
            raise
        return places.table_values(source, options)
    if data is None:
        raise InputError("There are no values to rate. Give a storm's reports, or its footprint.")
    return data


def _as_dataset(source: Rated, options: ReadOptions, record: FitRecord) -> xr.Dataset:
    if isinstance(source, pd.Series):
        source = xr.DataArray(source.to_numpy(float), {"station": source.index.to_numpy()})
    if isinstance(source, xr.DataArray):
        data = source.to_dataset(name="obs").assign_attrs(terrain=source.attrs.get("terrain"))
        return with_cells_as_sites(data)
    if isinstance(source, xr.Dataset) and "station" in source.coords:
        is_ours = "checked_by" in source.attrs or {"ensemble", "median"} & set(source)
        if is_ours or "time" not in source.dims:
            return source
    if isinstance(source, str | Path):
        if (path := Path(source).expanduser()).suffix.lower() in (".tif", ".tiff"):
            if not options.terrain:
                tell(f"{path.name} has no heights. If it was made on a raster's, give --terrain.")
            return places.raster_values(path, options)
        if _is_ensemble(path):
            with open_ensemble(path) as ensemble:
                return ensemble[["ensemble"]].load()
    return _reports(source, options, record)


def _with_covariates(values: xr.DataArray, data: xr.Dataset, record: FitRecord) -> xr.DataArray:
    """The fit's covariates that the data bring, as coordinates: of the sites, or of the times."""
    coords: dict[str, Any] = {}
    for name in set(record.spec.margins.covariates) & set(data.data_vars):
        own = data[name]
        other = "time" if name in record.layout.site_design.names else "station"
        coords[name] = own.mean(other) if other in own.dims else own
    return values.assign_coords(coords)


def _along_stations(data: xr.Dataset, name: str) -> xr.Dataset:
    """A single station, as `sel` leaves it, gets its dimension back."""
    if "station" in data[name].dims:
        return data
    of_the_site = [own for own in places.OF_A_SITE if own in data.coords and own != "station"]
    values = data[[name]].reset_coords(of_the_site).expand_dims("station")
    return values.set_coords(of_the_site)


def values_to_rate(source: Rated, options: ReadOptions, record: FitRecord) -> xr.DataArray:
    """Values over `station` and any other dimensions, in the fit's units."""
    data = _as_dataset(source, options, record)
    name = next((name for name in _HOLD_VALUES if name in data), "obs")
    require(data, name, "a return period needs")
    if "station" not in data[name].coords or not data[name].size:
        raise InputError("The values name no sites. Give them the coordinate 'station'.")
    data = _along_stations(data, name)
    data = data.assign_coords(station=station_labels(data["station"].values))
    data = with_checked_positions(data)
    if options.terrain and not data.attrs.get("terrain"):
        data = with_users_terrain(data, options.terrain)
    factor, offset = units.conversion(data[name].attrs.get("units"), record.layout.units)
    values = data[name] * factor + offset
    values.attrs = {"units": record.layout.units, "terrain": data.attrs.get("terrain")}
    return _with_covariates(values, data, record)
