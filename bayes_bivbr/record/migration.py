"""Fits of formats 1 and 2 as today's records. They keep the model that they were made with."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.units import is_temperature
from bayes_bivbr.margins.covariates import SEASON
from bayes_bivbr.margins.layout import Layout
from bayes_bivbr.record.fit_record import FitRecord

_STORM_SHARE = 0.75  # of training's highest far average: about its 99% quantile


def spec_of_format_1(values: dict[str, Any]) -> dict[str, Any]:
    """Such a fit has a plain GEV."""
    return values | {"margins": values["margins"] | {"tails": "gev"}}


def with_todays_fields(record: dict[str, Any]) -> dict[str, Any]:
    """A stored record, with any field that only an earlier format has turned into today's."""
    fields = dict(record)
    if "own_tails" in fields:
        fields["form"] = "kinked" if fields.pop("own_tails") else "gev"
    return fields


def _storm_level(layout: Layout) -> float:
    """Format 1 kept no storm level, but did keep the range of each covariate of the log scale."""
    climate, design = layout.network.climate, layout.components["obs"].scale
    level = "m" if "m" in climate else "forecast"
    if is_temperature(layout.units) or not {level, f"{level}_far"} <= set(design.names):
        return np.inf
    low = design.low[design.names.index(level)]
    high = design.high[design.names.index(f"{level}_far")]
    return float(climate[level].mean() + _STORM_SHARE * high) if low >= 0 else np.inf


def _season_days(model: FitRecord) -> Array:
    """The days of the year between the first and last day, within the season's training range."""
    if "-" not in str(model.attrs["first_day"])[1:]:  # times are plain numbers
        return np.zeros(0)
    first, last = (str(model.attrs[name]) for name in ("first_day", "last_day"))
    days = np.unique(pd.date_range(first, last).day_of_year)
    design = model.baselines[0].models["climatology"].loc
    for name, wave in zip(SEASON, (np.sin, np.cos), strict=True):
        if name in design.names:
            place = design.names.index(name)
            values = wave(2 * np.pi * days / 365.25)
            days = days[
                (values >= design.low[place] - 1e-9) & (values <= design.high[place] + 1e-9)
            ]
    return days


def record_of_format_1(model: FitRecord) -> FitRecord:
    """Add what keeps the spread growing in storms, and what the warning of a new season needs."""
    network = replace(
        model.layout.network,
        storm_level=_storm_level(model.layout),
        season_days=_season_days(model),
    )
    layout = replace(model.layout, network=network, non_negative=model.baselines[0].positive)
    return replace(model, layout=layout)
