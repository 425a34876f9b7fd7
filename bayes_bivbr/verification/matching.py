"""Pairing an ensemble with the observations of its days, stations and lead times."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr.data import levels
from bayes_bivbr.data.checked import require
from bayes_bivbr.data.readers import dates
from bayes_bivbr.data.rows import leads_of
from bayes_bivbr.data.stations import spelled_like
from bayes_bivbr.data.units import convert
from bayes_bivbr.errors import InputError, counted, listing, warn


def _shared(ours: np.ndarray, theirs: np.ndarray, dim: str) -> np.ndarray:
    """Which of the ensemble's labels the data have."""
    comparable = ours.dtype.kind == theirs.dtype.kind or dim == "station"
    shared = pd.Index(ours).isin(theirs) if comparable else np.zeros(1, bool)
    if not shared.any():
        raise InputError(
            f"The ensemble and the data share no {dim}: one has {dates.label(ours.flat[0])}, the "
            f"other {dates.label(theirs[0])}. Give the data that were predicted."
        )
    if len(absent := np.unique(ours[~shared])):
        warn(
            f"The data lack {len(absent)} of the ensemble's {dim}s, which are not scored: "
            f"{listing(map(dates.label, absent), 3)}."
        )
    return shared


def _warn_of_training_days(ensemble: xr.Dataset) -> None:
    if "in_training" in ensemble and (trained := ensemble["in_training"].values == 1).any():
        days = np.unique(ensemble["time"].values[trained])
        warn(
            f"The fit was trained on {counted(len(days), 'day')} that it is scored on "
            f"({listing(map(dates.label, days), 3)}), so the scores flatter it. Verify on other "
            "days, or use crossval."
        )


def match(ensemble: xr.Dataset, data: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The days or runs and the stations that both have, with the data in the ensemble's units."""
    require(data, "obs", "verification needs")
    data = convert(data, ensemble["ensemble"].attrs.get("units"))
    data = spelled_like(data, ensemble["station"].values, "The data")
    times, labels = ensemble["time"].values, ensemble["station"].values
    if "lead" in ensemble.dims:  # a run that reaches past the observations is ordinary
        steps = {"issued": np.isin(times, data["time"].values).any(axis=1)}
        if not steps["issued"].any():
            _shared(times[:, 0], data["time"].values, "time")  # it refuses them
    else:
        steps = {"time": _shared(times, data["time"].values, "time")}
    stations = _shared(labels.astype(str), data["station"].values.astype(str), "station")
    ensemble = ensemble.isel({**steps, "station": stations})
    data = data.sel(station=ensemble["station"].values)
    data = data.isel(time=np.isin(data["time"].values, ensemble["time"].values))
    if data["obs"].isnull().all():
        raise InputError("There is no observation on the ensemble's days and stations. Give some.")
    _warn_of_training_days(ensemble)
    sample = ensemble["ensemble"].isel(member=0).values
    levels.warn_if_unlike({"the observations": data["obs"].values, "the ensemble": sample})
    first = ("issued", "lead") if "issued" in steps else ("time",)
    return ensemble.transpose(*first, "station", "member", ...), data


def at_lead(ensemble: xr.Dataset, data: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """An ensemble of one lead time, and the data of the same days and the same lead."""
    if "issued" in ensemble.dims:
        ensemble = ensemble.swap_dims(issued="time")
    ours, theirs = leads_of(ensemble), leads_of(data)
    if len(theirs) > 1 and not len(ours):
        raise InputError("The data have several lead times. Choose the ensemble's with --lead.")
    if len(ours) and len(theirs) and ours[0] not in theirs:  # those forecasts are no rivals
        data = data[["obs"]]
    elif "lead" in data.dims:
        data = data.sel(lead=ours[0])
    return ensemble, data.reindex(time=ensemble["time"].values)
