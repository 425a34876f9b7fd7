"""Fits and ensembles of earlier formats as today's. A fit keeps the law that it was made with.

An old fit that is saved again gets today's format number. So its law is told by its content.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.units import is_temperature
from bayes_bivbr.dependence.anisotropy import COORDINATES
from bayes_bivbr.dependence.coupling import Coupling
from bayes_bivbr.dependence.families import FAMILIES
from bayes_bivbr.dependence.variogram import Variogram
from bayes_bivbr.margins.covariates import SEASON
from bayes_bivbr.margins.layout import Layout
from bayes_bivbr.record.fit_record import FitRecord

_STORM_SHARE = 0.75  # of training's highest far average: about its 99% quantile
_MOST_SCALE = 3.0  # format 2 set this limit, since its log scale never levels off


class MaxAutoregression(Coupling):
    """How format 2 joins lead times. It bounds a fall."""

    def __call__(self, earlier: Array, fresh: Array) -> Array:
        """The later lead's standard Gumbel values."""
        if not self.persistence:
            return fresh
        return np.maximum(earlier + np.log(self.persistence), fresh + np.log1p(-self.persistence))


def todays_spec(values: dict[str, Any], version: int) -> dict[str, Any]:
    """A stored spec that means today what it meant then. Format 1 has a plain GEV."""
    return values | {"margins": values["margins"] | {"tails": "gev"}} if version == 1 else values


def with_todays_fields(record: dict[str, Any]) -> dict[str, Any]:
    """A stored record, with any field that only an earlier format has turned into today's."""
    fields = dict(record)
    if "own_tails" in fields:  # format 2
        fields["form"] = "kinked" if fields.pop("own_tails") else "gev"
    if len(fields.get("decay", ())) == 2:  # formats 1 to 3: a rival's copula has no common part
        fields["decay"] = np.append(fields["decay"], 0.0)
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


def _season_days(record: FitRecord) -> Array:
    """The days of the year between the first and last day, within the season's training range."""
    if "-" not in str(record.attrs["first_day"])[1:]:  # times are plain numbers
        return np.zeros(0)
    first, last = (str(record.attrs[name]) for name in ("first_day", "last_day"))
    days = np.unique(pd.date_range(first, last).day_of_year)
    design = record.baselines[0].models["climatology"].loc
    for name, wave in zip(SEASON, (np.sin, np.cos), strict=True):
        if name in design.names:
            place = design.names.index(name)
            values = wave(2 * np.pi * days / 365.25)
            days = days[
                (values >= design.low[place] - 1e-9) & (values <= design.high[place] + 1e-9)
            ]
    return days


def _layout_of_format_1(record: FitRecord) -> Layout:
    """Add what keeps the spread growing in storms, and what the warning of a new season needs."""
    network = replace(
        record.layout.network,
        storm_level=_storm_level(record.layout),
        season_days=_season_days(record),
    )
    return replace(record.layout, network=network, non_negative=record.baselines[0].positive)


def todays_record(record: FitRecord, version: int) -> FitRecord:
    """A record as it was read from a file, with what its format left unsaid."""
    model, training = record.model, record.groups["constant_data"]
    margins = model.layout.components["obs"]
    if version == 1:
        model = replace(model, layout=_layout_of_format_1(record))
    if "training_time" not in training:  # format 1. A time of day would show in these labels.
        ends = (str(record.attrs[key]) for key in ("first_day", "last_day"))
        are_dates = all(len(end) == len("2011-04-30") for end in ends)
        record = replace(record, steps="days" if are_dates else None)
    if "forecast" in margins.loc.names and model.layout.conditions:
        # Format 1 may both regress and condition on the forecast. The process then takes a record
        # as no rarer than the rarest training day, or it would count twice.
        low, high = model.gumbel_range
        rarest = float(np.log(int(record.attrs["days"])))
        model = replace(model, gumbel_range=(low, min(high, rarest)))
    if margins.form == "kinked":  # format 2
        model = replace(model, most_scale=_MOST_SCALE)
    if "persistence" in training:  # format 2
        couplings = map(MaxAutoregression, training["persistence"].values.tolist())
        model = replace(model, couplings=tuple(couplings))
    return replace(record, models=(model, *record.models[1:]))


def todays_ensemble(ensemble: xr.Dataset) -> xr.Dataset:
    """An ensemble that describes the model's margins and variogram as today's do."""
    if "reference_shape" in ensemble and "form" not in ensemble["reference_shape"].attrs:
        body = ensemble["reference_shape"]
        names = ("reference_lower_shape", "reference_upper_shape")
        tails = {name: ensemble.get(name, body) for name in names}  # format 1 has one shape
        is_kinked = any((abs(tail - body) > 0).any() for tail in tails.values())
        body = body.assign_attrs(form="kinked" if is_kinked else "gev")
        ensemble = ensemble.assign(tails | {"reference_shape": body})
    if "reference_shape" in ensemble and "reference_skew" not in ensemble:  # formats 1 to 3
        none = xr.zeros_like(ensemble["reference_shape"]).drop_attrs()
        fixed = {"reference_skew": none, "reference_centre": none, "reference_unit": none + np.inf}
        ensemble = ensemble.assign(fixed)
    if "copula_km" in ensemble and "copula_common" not in ensemble:
        ensemble = ensemble.assign(copula_common=0 * ensemble["copula_km"])
    if "variogram" in ensemble.attrs:  # format 1: the family's parameters and the anisotropy's
        values = ensemble.attrs["variogram"]
        family = "power" if len(values) == 4 else "bivariate"
        parameters = dict(zip((*FAMILIES[family].names, *COORDINATES), values, strict=True))
        ensemble = ensemble.assign(variogram=Variogram(family, parameters).as_variable())
    return ensemble
