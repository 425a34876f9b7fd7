"""Pairing ensembles with the observations of their days, stations and lead times."""

from collections import defaultdict

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import levels
from bayes_bivbr.data.checked import require
from bayes_bivbr.data.quality import resolution
from bayes_bivbr.data.readers import dates
from bayes_bivbr.data.rows import leads_of
from bayes_bivbr.data.stations import spelled_like
from bayes_bivbr.data.units import are_same, convert
from bayes_bivbr.errors import InputError, counted, listing, tell, warn


def _refuse_if_apart(ours: Array, theirs: Array, dim: str) -> None:
    comparable = ours.dtype.kind == theirs.dtype.kind or dim == "station"
    if not (comparable and pd.Index(ours).isin(theirs).any()):
        raise InputError(
            f"The ensemble and the data share no {dim}: one has {dates.label(ours[0])}, the "
            f"other {dates.label(theirs[0])}. Give the data that were predicted."
        )


def _warn_of_absent(ours: Array, theirs: Array, dim: str) -> None:
    if len(absent := np.unique(ours[~pd.Index(ours).isin(theirs)])):
        warn(
            f"The data lack {len(absent)} of the ensemble's {dim}s, which are not scored: "
            f"{listing(map(dates.label, absent), 3)}."
        )


def _warn_of_training_days(ensembles: list[xr.Dataset]) -> None:
    marked = [own for own in ensembles if "in_training" in own]
    days = sorted(
        {day for own in marked for day in own["time"].values[own["in_training"].values == 1]}
    )
    if days:
        warn(
            f"The fit was trained on {counted(len(days), 'day')} that it is scored on "
            f"({listing(map(dates.label, days), 3)}), so the scores flatter it. Verify on other "
            "days, or use crossval."
        )


def _labels(ensembles: list[xr.Dataset], name: str) -> Array:
    return pd.unique(np.concatenate([own[name].values.ravel() for own in ensembles]))


def units_of_all(ensembles: list[xr.Dataset]) -> str | None:
    """The members' units. A threshold could not hold for two kinds."""
    first, *others = (own["ensemble"].attrs.get("units") for own in ensembles)
    if differing := [own for own in others if not are_same(first, own)]:
        raise InputError(
            f"The ensembles are in {first} and in {differing[0]}. Score each kind alone."
        )
    return first


def _observed_part(ensemble: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    """The days or the runs, and the stations, that the data have."""
    first = ("issued", "lead") if "lead" in ensemble.dims else ("time",)
    ensemble = ensemble.transpose(*first, "station", "member", ...)
    times = ensemble["time"].values
    steps = np.isin(times, data["time"].values).reshape(len(times), -1).any(axis=1)
    stations = ensemble.indexes["station"].isin(data["station"].values)
    return ensemble.isel({first[0]: steps, "station": stations})


def _without_repeats(ensembles: list[xr.Dataset]) -> list[xr.Dataset]:
    """Where two hold one case, the later counts. The earlier marks it `given`, so unscored."""
    seen: defaultdict[tuple[object, object], set[str]] = defaultdict(set)
    out, repeats = [], 0
    for ensemble in ensembles[::-1]:
        drawn = ensemble["ensemble"].isel(member=0, drop=True).notnull()
        times, labels = ensemble["time"], ensemble.indexes["station"]
        leads = ensemble.coords.get("lead", xr.DataArray(-np.inf)).broadcast_like(times)
        again = np.zeros(drawn.shape, bool)
        for step in np.ndindex(times.shape):
            earlier = seen[times.values[step], leads.transpose(*times.dims).values[step]]
            again[step] = labels.isin(earlier) & drawn.values[step]
            earlier.update(labels[drawn.values[step]])
        repeats += int(again.sum())
        if again.any():
            given = ensemble["given"].values == 1 if "given" in ensemble else False
            ensemble = ensemble.assign(given=(drawn.dims, again | given))
        out.append(ensemble)
    if repeats:
        tell(
            f"{counted(repeats, 'case')} of one day and lead came twice. The later ensemble counts."
        )
    return out[::-1]


def match(ensembles: list[xr.Dataset], data: xr.Dataset) -> tuple[list[xr.Dataset], xr.Dataset]:
    """What the ensembles and the data share, with the data in the ensembles' units."""
    require(data, "obs", "verification needs")
    labels = _labels(ensembles, "station")
    data = spelled_like(convert(data, units_of_all(ensembles)), labels, "The data")
    _refuse_if_apart(_labels(ensembles, "time"), data["time"].values, "time")
    _refuse_if_apart(labels, data["station"].values, "station")
    if of_days := [own for own in ensembles if "lead" not in own.dims]:
        # A run that reaches past the observations is ordinary.
        _warn_of_absent(_labels(of_days, "time"), data["time"].values, "time")
    _warn_of_absent(labels, data["station"].values, "station")

    parts = [_observed_part(own, data) for own in ensembles]
    parts = [own for own in parts if own["ensemble"].size]
    if parts:
        data = data.sel(station=_labels(parts, "station"))
        data = data.isel(time=np.isin(data["time"].values, _labels(parts, "time")))
    if not parts or data["obs"].isnull().all():
        raise InputError("There is no observation on the ensemble's days and stations. Give some.")
    _warn_of_training_days(parts)
    sample = np.concatenate([own["ensemble"].isel(member=0).values.ravel() for own in parts])
    levels.warn_if_unlike({"the observations": data["obs"].values, "the ensemble": sample})
    data["rounding"] = data["obs"].dims, resolution(data["obs"].values, data["time"].values)
    return _without_repeats(parts) if len(parts) > 1 else parts, data


def at_lead(ensemble: xr.Dataset, data: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """An ensemble of one lead time, and the data of the same days and the same lead."""
    if "issued" in ensemble.dims:
        ensemble = ensemble.swap_dims(issued="time")
    ours, theirs = leads_of(ensemble), leads_of(data)
    if len(theirs) > 1 and not len(ours):
        raise InputError("The data have several lead times. Choose the ensemble's with --lead.")
    if len(ours) and len(theirs) and ours[0] not in theirs:  # those forecasts are no rivals
        data = data[["obs", "rounding"]]
    elif "lead" in data.dims:
        data = data.sel(lead=ours[0])
    return ensemble, data.reindex(time=ensemble["time"].values)
