"""What looks wrong in checked data, found without fitting."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.limits import MIN_DAYS, MIN_STATIONS, MIN_YEARS
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import levels, pairing
from bayes_bivbr.data.checked import has_positions, no_positions, require
from bayes_bivbr.data.daily import has_sub_daily_values
from bayes_bivbr.data.normalise import drivers
from bayes_bivbr.data.readers import dates
from bayes_bivbr.data.rows import as_rows, leads_of
from bayes_bivbr.data.units import units_of
from bayes_bivbr.data.years import step_name
from bayes_bivbr.errors import InputError, counted, listing, printable, warn

_FAR = 8  # robust standard deviations from a station's median


def name_cases(data: xr.Dataset, flagged: Array, size: Array | None = None) -> str:
    """Name the flagged (time, station) cases, the largest `size` first and with its value."""
    day, station = np.nonzero(flagged)
    order = np.arange(len(day)) if size is None else np.argsort(-np.abs(size[day, station]))
    times, labels = data["time"].values, data["station"].values
    named = [
        f"{labels[s]} on {dates.label(times[t])}" + ("" if size is None else f" ({size[t, s]:.4g})")
        for t, s in zip(day[order[:10]], station[order[:10]], strict=True)
    ]
    return ", ".join(named) + (f" and {len(day) - 10} more" if len(day) > 10 else "")


def usable_stations(
    values: Array, data: xr.Dataset, name: str, min_days: int, quiet: Array | bool = False
) -> Array:
    """Which stations of (time, station) values can be fitted. Names the rest, unless `quiet`."""
    labels, step = data["station"].values, step_name(data["time"].values)
    fewest, at = (MIN_YEARS, "in") if step == "year" else (MIN_DAYS, "on")
    if (days := np.isfinite(values).any(axis=1).sum()) < fewest:
        raise InputError(
            f"'{name}' has values {at} {counted(days, step)}, but a fit needs at least {fewest}. "
            "Give a longer period."
        )
    count = np.isfinite(values).sum(axis=0)
    constant = np.fmax.reduce(values, axis=0) == np.fmin.reduce(values, axis=0)
    reasons = {
        "no values": count == 0,
        f"fewer than {min_days} {step}s": (count > 0) & (count < min_days),
        "constant values": (count >= min_days) & constant,
    }
    for reason, left_out in reasons.items():
        if (named := left_out & ~np.asarray(quiet)).any():
            warn(
                f"{counted(named.sum(), 'station')} with {reason} in '{name}' left out of its fit: "
                f"{listing(labels[named], 10)}."
            )
    usable = (count >= min_days) & ~constant
    if usable.sum() < MIN_STATIONS:
        raise InputError(
            f"'{name}' is usable at {counted(usable.sum(), 'station')}, but a fit needs at least "
            f"{MIN_STATIONS}. Add stations."
        )
    return usable


def _far(values: Array, limit: float) -> Array:
    low, median, high = pd.DataFrame(values).quantile([0.25, 0.5, 0.75]).to_numpy()
    spread = np.maximum(high - low, pd.Series(high - low).median()) / 1.35
    return (np.abs(values - median) > limit * spread) & (spread > 0)


def far_readings(values: Array, other: Array | None) -> Array:
    """The readings far from their station's others, unless the `other` variable agrees."""
    if other is None:
        return _far(values, _FAR)
    return _far(values, _FAR) & (_far(values - other, _FAR) | np.isnan(other))


def _warn_of_outliers(data: xr.Dataset, fields: dict[str, Array]) -> None:
    for name, values in fields.items():
        other = fields.get("forecast" if name == "obs" else "obs")
        if (far := far_readings(values, other)).any():
            warn(
                f"'{name}' has readings far from the rest: {name_cases(data, far, values)}. They "
                "are kept; if they are faults, mark them as missing."
            )


def _refuse_point_mass(values: Array, name: str) -> None:
    present = values[np.isfinite(values)]
    share = np.mean(present == 0) if present.size and present.min() >= 0 else 0.0
    message = (
        f"{share:.0%} of '{name}' are exactly 0, as in rainfall, and a GEV has no such point mass. "
        "Take maxima over longer periods, as the model 'climate' does, or mark the zeros with "
        "--missing 0 if they are gaps."
    )
    if share > 0.25:
        raise InputError(message)
    if share > 0.03:
        warn(message)


def _median_correlation(obs: Array, forecast: Array) -> float:
    ranks = [pd.DataFrame(values + 0 * (obs + forecast)).rank() for values in (obs, forecast)]
    first, second = (table - table.mean() for table in ranks)
    return float(((first * second).sum() / np.sqrt((first**2).sum() * (second**2).sum())).median())


def _inspect_pairs(data: xr.Dataset, first_lead: xr.Dataset, fields: dict[str, Array]) -> None:
    """Warn where the observations and the forecasts may not belong together."""
    levels.warn_if_unlike({f"'{name}'{_origin(data, name)}": v for name, v in fields.items()})
    pairing.warn_if_unpaired(data["obs"], data["forecast"])
    for lead in range(data.sizes.get("lead", 1)):
        forecast = data["forecast"].isel(lead=lead, missing_dims="ignore")
        if pairing.warn_if_shifted(data["obs"], forecast):
            return
    correlation = _median_correlation(*fields.values())
    if first_lead.sizes["time"] >= 10 and correlation < 0.15:
        warn(
            "The observations hardly depend on the forecast (median rank correlation "
            f"{correlation:.2f}), so expect little more than climatology. Check that days and "
            "stations are matched."
        )


def _origin(data: xr.Dataset, name: str) -> str:
    lines = data.attrs.get("taken", "").splitlines()
    files = [line.rpartition(": ")[0] for line in lines if f" {name} from '" in line]
    return f" in {files[-1]}" if files and files[-1] != "The data" else ""


def inspect(data: xr.Dataset) -> None:
    """Warn of what the model does not suit, and refuse what it cannot describe."""
    first_lead = data.isel(lead=0, missing_dims="ignore")
    fields = {"obs": data["obs"].values} if "obs" in data else {}
    if "forecast" in data:
        fields["forecast"] = drivers(first_lead)["forecast"]
    for name, values in fields.items():
        _refuse_point_mass(values, name)
    _warn_of_outliers(data, fields)
    if len(fields) == 2:
        _inspect_pairs(data, first_lead, fields)


def review(data: xr.Dataset, components: tuple[str, ...], min_days: int) -> None:
    """Say everything that a fit of these components would say of the data."""
    rows = as_rows(data)
    fields = drivers(rows) | ({"obs": rows["obs"].values} if "obs" in data else {})
    for name in components:
        try:
            require(data, name, "a fit needs")
            usable_stations(fields[name], data, name, min_days)
        except InputError as problem:  # such data may still be fit to predict from
            warn(str(problem))
    if not has_positions(data):
        warn(str(no_positions()))
    if has_sub_daily_values(data):
        warn(
            "The data are sub-daily, and a fit would take each period as it is. For daily maxima, "
            "give --daily, and perhaps --day-window and --time-zone."
        )
    inspect(data)


def describe(data: xr.Dataset) -> str:
    """What was understood."""
    times = data["time"].values
    steps = f"{step_name(times)}s"
    position = [n for n in ("lat", "lon", "x", "y", "elevation") if n in data.coords]
    lines = [
        f"stations  {data.sizes['station']}: {listing(data['station'].values, 5)}",
        f"{steps:<9} {len(times)}: {dates.label(times[0])} to {dates.label(times[-1])}",
        f"members   {data.sizes.get('member', 1) if 'forecast' in data else 'no forecast'}",
        f"units     {units_of(data) or 'not stated (set --units)'}",
    ]
    if len(leads := leads_of(data)):
        lines.insert(2, f"leads     {listing((f'{lead:g}' for lead in leads), 12)} h")
    for name in [*position, *map(str, data.data_vars)]:
        values = data[name].values
        present = values[np.isfinite(values)]
        span = "no values"
        if present.size:
            span = f"{present.min():.6g} to {present.max():.6g}, mean {present.mean():.6g}"
        lines.append(f"{name:<9} {span}, {values.size - present.size} gaps")
    taken = [f"took      {line}" for line in data.attrs.get("taken", "").splitlines()]
    return "\n".join(map(printable, lines + taken))


def without_a_forecast(data: xr.Dataset) -> str:
    """What observations alone are good for, as further lines of `describe`."""
    if reason := data.attrs.get("unread_forecast"):
        warn(reason)
    return (
        "model     With no forecast, fit --model climate. It says how rare a value is, in years.\n"
        "          If you have a forecast, give it with --forecast FILE or --column forecast=NAME."
    )


def resolution(obs: Array, times: Array) -> Array:
    """The step to which each station of (time, station) values was rounded in each year, or 0."""
    calendar = dates.calendar(times)
    years = np.zeros(len(times)) if calendar is None else calendar.year.to_numpy()
    out = np.zeros(obs.shape)
    for year in np.unique(years):
        rows = np.flatnonzero(years == year)
        for step in (0.01, 0.1, 0.5, 1.0):
            fits = ~(np.abs(obs[rows] / step - np.round(obs[rows] / step)) > 1e-4).any(axis=0)
            out[np.ix_(rows, fits)] = step
    return out
