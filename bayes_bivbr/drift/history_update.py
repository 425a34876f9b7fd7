"""A history that grows by itself: each day's observations, and each run's forecasts at stations."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr.data import units
from bayes_bivbr.data.checked import has_positions
from bayes_bivbr.data.daily import HOURS_LACKING
from bayes_bivbr.data.joining import station_coordinates
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.quality import name_cases
from bayes_bivbr.data.readers import names
from bayes_bivbr.data.reading import by_date, read_with
from bayes_bivbr.data.stations import spelled_like
from bayes_bivbr.data.storm_names import names_of, with_names
from bayes_bivbr.drift.history_file import FORMAT_VERSION, open_history, without_old_days
from bayes_bivbr.errors import InputError, tell
from bayes_bivbr.prediction.matching import like_the_fit, like_the_run
from bayes_bivbr.prediction.placing import forecast_columns
from bayes_bivbr.record.fit_record import FitRecord


def _stations(record: FitRecord, earlier: xr.Dataset | None, newer: list[xr.Dataset]) -> xr.Dataset:
    """Every station, and all that is known of it. A new position replaces one of the same kind."""
    older = [] if earlier is None else [earlier]
    kinds = ["lat" in own.coords for own in [*older, *newer] if has_positions(own)]
    pair = ("lat", "lon") if kinds and kinds[0] else ("x", "y")
    placed = [own.drop_vars(set(own.variables) - {"station", "elevation", *pair}) for own in newer]
    labels = {label for own in [*placed, *older] for label in own["station"].values}
    index = pd.Index(sorted({*record.layout.labels, *labels}), dtype=object)
    return xr.Dataset(
        coords={"station": index.to_numpy()} | station_coordinates([*placed, *older], index)
    )


def _at_stations(record: FitRecord, run: xr.Dataset, stations: xr.Dataset) -> xr.Dataset:
    """A run at the fitted stations and at those that observe. On a grid, at their nearest cells."""
    if "grid_y" not in run.coords:
        return run
    labels, column = forecast_columns(record.layout, run, stations)
    cells = run.isel(station=column[column >= 0])
    bare = cells.drop_vars([name for name, own in cells.coords.items() if own.dims == ("station",)])
    return bare.assign_coords(station=labels[column >= 0])


def _values(data: xr.Dataset) -> xr.Dataset:
    """The variables alone, with `lead` as a dimension wherever it is known."""
    if "lead" in data.coords and "lead" not in data.dims:
        lead, data = [data["lead"].item()], data.drop_vars("lead")
        of_the_run = set(data.data_vars) - {"obs", HOURS_LACKING}
        daily = {name: data[name] for name in of_the_run if "time" in data[name].dims}
        data = data.assign({name: own.expand_dims(lead=lead) for name, own in daily.items()})
    if "hour" in data.dims:  # a day may have 25
        data = data.assign_coords(hour=np.arange(data.sizes["hour"]))
    return data.reset_coords(drop=True)


def _hours_lacking(data: xr.Dataset) -> xr.DataArray:
    return data.get(HOURS_LACKING, xr.zeros_like(data["obs"])).fillna(0).astype(np.int64)


def _readings(observed: xr.Dataset, earlier: xr.Dataset | None) -> xr.Dataset:
    """The observations to enter. One replaces an earlier one only if it covers all its hours.

    Otherwise each of the two saw hours that the other did not, and the day's maximum is the larger.
    """
    obs, lacking = observed["obs"].reset_coords(drop=True), _hours_lacking(observed)
    if earlier is not None:
        known = _values(earlier).reindex(time=obs["time"], station=obs["station"])
        a_part = known["obs"].notnull() & ((lacking & ~_hours_lacking(known)) != 0)
        if (lower := a_part & (obs < known["obs"])).any():
            tell(
                "The history keeps its higher readings where the new ones lack some of the day's "
                f"hours: {name_cases(observed, lower.values)}. To correct one, give the whole day."
            )
        obs = obs.where(~lower, known["obs"])
        lacking = lacking.where(~a_part, lacking & _hours_lacking(known))
    if not lacking.any() and (earlier is None or HOURS_LACKING not in earlier):
        return xr.Dataset({"obs": obs})
    return xr.Dataset({"obs": obs, HOURS_LACKING: lacking.where(obs.notnull()).drop_attrs()})


def _tell_of_replaced(history: xr.Dataset, earlier: xr.Dataset) -> None:
    for name in (name for name in names.VALUES if name in earlier):
        change = abs(history[name] - earlier[name]) > 1e-6 * abs(earlier[name])
        cases = change.any(set(change.dims) - {"time", "station"})
        if cases.ndim == 2 and cases.any():
            named = name_cases(cases.to_dataset(), cases.transpose("time", "station").values)
            tell(f"New values of '{name}' replace those in the history: {named}.")


def _merged(parts: list[xr.Dataset], path: Path) -> xr.Dataset:
    """Each value from the first part that has it, all in the first units that are stated."""
    common = next(filter(None, map(units.units_of, parts)), None)
    history = xr.Dataset()
    try:
        for part in parts:
            history = history.combine_first(_values(units.convert(part, common)))
    except xr.AlignmentError as error:
        raise InputError(
            f"The run does not fit the history {path} ({error}). If its members have changed, "
            "fit again and start a new history."
        ) from None
    return units.convert(history, common)


def _with_obs(data: xr.Dataset) -> xr.Dataset:
    gaps = np.full((data.sizes["time"], data.sizes["station"]), np.nan)
    return data if "obs" in data else data.assign(obs=(("time", "station"), gaps))


def updated(
    record: FitRecord, path: Path, run: xr.Dataset, observed: xr.Dataset | None
) -> xr.Dataset:
    """The history in a file, which need not exist yet, with a run and some observations added.

    A value that comes again replaces the earlier one, so a corrected reading takes effect, and a
    repeated command changes nothing.
    """
    run = like_the_fit(record, by_date(run) if record.steps else run)
    earlier = _with_obs(open_history(record, path)) if path.exists() else None
    if earlier is not None:
        earlier = like_the_run(record, run, earlier, "--history")
    if observed is not None:
        observed = like_the_run(record, run, observed, "--observed")
    if earlier is not None and observed is not None:
        observed = spelled_like(observed, earlier["station"].values, "--observed")
        observed = units.convert(observed, units.units_of(earlier))

    newer = [own for own in (observed, run) if own is not None and "grid_y" not in own.coords]
    stations = _stations(record, earlier, newer)
    at_stations = _at_stations(record, run, stations)
    parts = [at_stations[[name for name, own in at_stations.items() if "time" in own.dims]]]
    parts += [] if observed is None else [_readings(observed, earlier)]
    parts += [] if earlier is None else [earlier]
    history = _with_obs(_merged(parts, path))
    history = history.assign_coords(stations.reindex(station=history["station"]).coords)

    of_the_days = {key: value for key, value in run.attrs.items() if key.startswith("read_")}
    attrs = run.attrs | ({} if earlier is None else earlier.attrs) | of_the_days
    history.attrs = attrs | {"history_format": str(FORMAT_VERSION)}
    history = read_with(history, ReadOptions(), "observations")
    history = with_names(history, map(names_of, (observed, run, earlier)))
    if earlier is not None:
        _tell_of_replaced(history, earlier)
    return without_old_days(history, run)
