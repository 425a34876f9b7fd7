"""What a prediction refuses, and what it warns of."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.limits import whole_number
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.checked import require
from bayes_bivbr.data.quality import name_cases
from bayes_bivbr.data.readers.dates import label
from bayes_bivbr.errors import InputError, counted, listing, warn
from bayes_bivbr.margins.covariates import days_from_season
from bayes_bivbr.margins.layout import GUMBEL_RANGE
from bayes_bivbr.prediction.days import Days
from bayes_bivbr.prediction.mixture import Mixture
from bayes_bivbr.prediction.plan import Plan
from bayes_bivbr.prediction.reports import faulty
from bayes_bivbr.record.fit_record import FitRecord

_OTHER_SEASON = 45  # days from the nearest day of the year in training


def check_data(record: FitRecord, data: xr.Dataset) -> None:
    """Check the forecasts against the fit."""
    network, has_forecast = record.layout.network, "forecast" in record.layout.components
    if has_forecast:
        require(data, "forecast", "this fit is driven by")
    if data["time"].dtype.kind != "M" and record.follows_the_season:
        raise InputError(
            "The fit follows the season, but these times are plain numbers. Give dates."
        )
    ours, theirs = record.spec.data, record.spec.data.with_day_of(data)
    if ours.day_window and (ours.window, ours.zone) != (theirs.window, theirs.zone):
        warn(
            f"The fit's days are {ours.day_window} {ours.zone}, but these are {theirs.day_window} "
            f"{theirs.zone}. Read the forecasts with the fit's --day-window and --time-zone."
        )
    trained, given = record.attrs["members"], data.sizes.get("member", 1)
    if has_forecast and given != trained and (given > 1 or "member_spread" not in network.climate):
        warn(
            f"The fit was trained on {counted(int(trained), 'raw member')}, but these data have "
            f"{given}. That shifts their maximum; fit again if it lasts."
        )
    if (unseen := np.abs(days_from_season(network, data["time"].values)) > _OTHER_SEASON).any():
        warn(
            f"Training never saw the season of {counted(unseen.sum(), 'day')}: "
            f"{listing(map(label, data['time'].values[unseen]), 3)}. The members there may be "
            "biased. Train on days of that season."
        )


def nearest_of(record: FitRecord, asked: int | None) -> int | None:
    """`nearest` as asked, or else the spec's. Warns where it cannot do what it says."""
    nearest = record.spec.nearest if asked is None else whole_number("nearest", asked, 0)
    if nearest and not record.layout.conditions_on_forecast:
        warn(
            f"nearest={nearest} has no effect, since this fit does not condition on the forecast. "
            'For that, fit with route = "conditioning".'
        )
    if nearest == 0 and record.layout.regresses_on_forecast:
        warn(
            "nearest=0 gives no unconditional members, since this fit's margins follow the "
            "forecast. For members that do without it, fit the model 'observations'."
        )
    return nearest


def _forecast_flags(plan: Plan, days: Days) -> dict[str, Array]:
    """(time, sites): where a driver is missing, and a forecast is judged, too high or too low."""
    missing, judged, high, low = np.zeros((4, len(days.times), len(plan.sites.xy)), bool)
    for values in days.fields.values():
        missing[:, plan.sites.output] |= np.isnan(values[:, plan.sites.output])
    if len(plan.leads) > 1:  # a run may lack a whole lead time
        missing &= ~missing[:, plan.sites.output].all(axis=1, keepdims=True)
    if "forecast" in plan.margins.centres:
        sites = np.unique(np.concatenate(plan.sampler.roles))
        law = plan.margins.central(days, "forecast", sites)
        gumbel = law.to_gumbel(days.fields["forecast"][:, sites])
        high[:, sites], low[:, sites] = gumbel > GUMBEL_RANGE[1], gumbel < GUMBEL_RANGE[0]
        judged[:, sites] = ~np.isnan(gumbel)
    return {"missing": missing, "judged": judged, "high": high, "low": low}


def _warn_of_forecasts(
    plan: Plan, cases: xr.Dataset, missing: Array, judged: Array, high: Array, low: Array
) -> None:
    if missing.any():
        effect = (
            "A cell with no forecast gets no members."
            if plan.sites.on_grid
            else "Their members rest on the other stations, and are missing on a day when no "
            "station has the model's covariates."
        )
        count = counted(missing.sum(), "forecast is", "forecasts are")
        warn(f"{count} missing: {name_cases(cases, missing)}. {effect}")
    if high.any():
        effect = (
            "They count as its most extreme value, so the members may be too low."
            if plan.margins.layout.conditions
            else "The members there are an extrapolation."
        )
        warn(
            f"These forecasts lie beyond the range of the fitted GEV: "
            f"{name_cases(cases, high)}. {effect}"
        )
    if (share := (high | low).sum() / max(judged.sum(), 1)) > 0.05:
        warn(
            f"{share:.0%} of the forecasts are unlike any in training. "
            "Check the units and the season."
        )


def warn_of_days(mixture: Mixture, every_day: Iterable[Days]) -> None:
    """Name the forecasts that are missing or out of reach, and the reports that look faulty."""
    found, plan = defaultdict(list), mixture.first
    for days in every_day:
        found["time"].append(days.times)
        found["faults"].append(np.where(faulty(mixture.judge, days), days.reports, np.nan))
        for name, flags in _forecast_flags(plan, days).items():
            found[name].append(flags)
    whole = {name: np.concatenate(parts) for name, parts in found.items()}
    cases = xr.Dataset(coords={"time": whole["time"], "station": plan.sites.labels})
    _warn_of_forecasts(plan, cases, whole["missing"], whole["judged"], whole["high"], whole["low"])
    if np.isfinite(whole["faults"]).any():
        by_day = pd.DataFrame(whole["faults"]).groupby(whole["time"]).max()
        cases = xr.Dataset(
            coords={"time": by_day.index, "station": plan.sites.labels[plan.sites.reporters]}
        )
        named = name_cases(cases, by_day.notna().to_numpy(), by_day.to_numpy())
        warn(
            "These reports look faulty, since neither the forecast nor the other stations come "
            f"near them: {named}. They count as gaps, so the members there show what was to be "
            "expected."
        )
