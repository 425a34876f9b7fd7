"""Bringing a run, its reports and its history onto one fit's stations, units, days and leads.

These are the rules by which the reader joins separate files of observations and forecasts.
"""

import numpy as np
import xarray as xr

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import units
from bayes_bivbr.data.checked import require
from bayes_bivbr.data.readers.dates import all_at_midnight, label
from bayes_bivbr.data.rows import leads_of
from bayes_bivbr.data.stations import spelled_like
from bayes_bivbr.errors import InputError, listing, warn
from bayes_bivbr.record.fit_record import FitRecord


def like_the_fit(record: FitRecord, data: xr.Dataset) -> xr.Dataset:
    """Data in the fit's units, with their stations spelled as in the fit."""
    data = units.convert(data, record.layout.units)
    return data if "grid_y" in data.coords else spelled_like(data, record.layout.labels, "The data")


def like_the_run(record: FitRecord, run: xr.Dataset, observed: xr.Dataset, name: str) -> xr.Dataset:
    """Observations in the units and with the spellings of a run that is `like_the_fit`."""
    require(observed, "obs", f"{name} needs")
    if run["time"].dtype.kind != observed["time"].dtype.kind:
        raise InputError(f"Only one of the data and {name} has dates. Write the times alike.")
    observed = units.convert(observed, record.layout.units or units.units_of(run))
    return spelled_like(observed, [*record.layout.labels, *run["station"].values], name)


def _on_the_runs_days(record: FitRecord, run: xr.Dataset, given: xr.Dataset) -> xr.Dataset:
    """The reports of the predicted times. A day's report serves whatever hour the run stamps."""
    times = run["time"].values
    by_date = record.steps and all_at_midnight(given["time"].values)
    wanted = times.astype("M8[D]").astype(times.dtype) if by_date else times
    reported = np.isin(wanted, given["time"].values)
    return given.sel(time=wanted[reported]).assign_coords(time=times[reported])


def usable_reports(record: FitRecord, run: xr.Dataset, given: xr.Dataset) -> xr.Dataset | None:
    """The reports of the predicted days, at the stations that have one and can have margins."""
    given = like_the_run(record, run, given, "`given`")
    first, last = (label(time) for time in given["time"].values[[0, -1]])
    given = _on_the_runs_days(record, run, given)
    usable = given["obs"].notnull().any("time").values
    if not usable.any():
        warn(
            f"`given` runs from {first} to {last}, and has no observation on a predicted day. The "
            "members are as without it."
        )
    if record.spec.method == "classical":
        fitted = np.array(record.layout.labels)[record.layout.components["obs"].stations]
        if (new := usable & ~given.indexes["station"].isin(fitted)).any():
            names = listing(given["station"].values[new])
            warn(f"A classical fit has no margins at {names}, so their reports are not used.")
            usable &= ~new
    enforce("stations that report", int(usable.sum()))
    return given.isel(station=usable) if usable.any() else None


def lead_times(record: FitRecord, data: xr.Dataset) -> Array:
    """The leads to draw. A run is drawn at all the fit's, so that a missing one changes nothing."""
    fitted, given = record.layout.network.leads, leads_of(data)
    for lead in given:
        record.layout.network.place_of(lead)
    if len(given) > 1 and not len(fitted):
        raise InputError(
            f"The data have the lead times {listing(f'{lead:g}' for lead in given)} h, but the fit "
            "did not record its own. Choose it with --lead."
        )
    if len(fitted) > 1 and not len(given):
        raise InputError(
            f"The fit serves the lead times {listing(f'{lead:g}' for lead in fitted)} h, but the "
            "data do not say theirs. Add 'lead' or 'issued' to them, or give --lead."
        )
    return fitted if len(given) > 1 else np.append(given, [*fitted, np.nan])[:1]
