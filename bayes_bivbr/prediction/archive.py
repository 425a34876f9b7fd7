"""A history that grows by itself: each day's observations, and each run's forecasts at stations."""

from pathlib import Path

import numpy as np
import xarray as xr

from bayes_bivbr.data import units
from bayes_bivbr.data.joining import station_coordinates
from bayes_bivbr.data.readers import names
from bayes_bivbr.data.reading import read
from bayes_bivbr.data.stations import spelled_like
from bayes_bivbr.errors import InputError
from bayes_bivbr.prediction.sites import forecast_columns
from bayes_bivbr.record.fit_record import FitRecord

_KEPT_DAYS = 400  # errors have faded long before


def _at_stations(record: FitRecord, run: xr.Dataset, stations: xr.Dataset) -> xr.Dataset:
    """A run at the fitted stations and at those that observe. On a grid, at their nearest cells."""
    if "grid_y" not in run.coords:
        return run
    labels, column = forecast_columns(record.layout, run, stations)
    cells = run.isel(station=column[column >= 0])
    bare = cells.drop_vars([name for name, own in cells.coords.items() if own.dims == ("station",)])
    return bare.assign_coords(station=labels[column >= 0])


def _values(data: xr.Dataset) -> xr.Dataset:
    """What changes by day, with `lead` as a dimension wherever it is known."""
    daily = data[[name for name, own in data.items() if "time" in own.dims]]
    if "lead" in daily.coords and "lead" not in daily.dims:
        lead, daily = [daily["lead"].item()], daily.drop_vars("lead")
        daily = daily.assign({k: v.expand_dims(lead=lead) for k, v in daily.items() if k != "obs"})
    return daily.reset_coords(drop=True)


def updated(
    record: FitRecord, path: Path, run: xr.Dataset, observed: xr.Dataset | None
) -> xr.Dataset:
    """The history in a file, which need not exist yet, with a run and some observations added.

    A value that comes again replaces the earlier one, so a corrected reading takes effect, and a
    repeated command changes nothing.
    """
    earlier = [read(path)] if path.exists() else []
    known = [*record.layout.labels, *(label for own in earlier for label in own["station"].values)]
    newer = [] if observed is None else [spelled_like(observed[["obs"]], known, "The observations")]
    labels = np.unique(
        [*known, *(label for own in newer for label in own["station"].values)]
    ).astype(object)
    stations = xr.Dataset(coords={"station": labels})
    stations = stations.assign_coords(
        station_coordinates([*newer, *earlier], stations.indexes["station"])
    )

    parts = [_at_stations(record, run, stations), *newer, *earlier]
    history = xr.Dataset()
    try:
        for part in parts:
            history = history.combine_first(_values(units.convert(part, record.layout.units)))
    except xr.AlignmentError as error:
        raise InputError(
            f"The run does not fit the history {path} ({error}). If its members have changed, "
            "fit again and start a new history."
        ) from None
    if "obs" not in history:
        history["obs"] = (
            ("time", "station"),
            np.full((history.sizes["time"], history.sizes["station"]), np.nan),
        )
    for name in set(names.VALUES) & set(history.data_vars):
        history[name].attrs = {"units": record.layout.units} if record.layout.units else {}
    if run["time"].dtype.kind == "M":
        history = history.sel(
            time=slice(run["time"].values[0] - np.timedelta64(_KEPT_DAYS, "D"), None)
        )
    placed = stations.reindex(station=history["station"])
    whole = {k: v for k, v in placed.coords.items() if k in names.POSITION and v.notnull().all()}
    return read(history.assign_coords(whole).drop_attrs(deep=False).assign_attrs(run.attrs))
