"""All that is known of some days at one lead time, at the sites of a prediction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.normalise import drivers
from bayes_bivbr.data.rows import as_rows, hours
from bayes_bivbr.errors import InputError
from bayes_bivbr.margins.covariates import Drivers
from bayes_bivbr.prediction.blend import Blend, from_columns
from bayes_bivbr.prediction.sites import Sites
from bayes_bivbr.record.model import Model

Fields = dict[str, Array]  # each (time, stations or sites)
FieldsOf = Callable[[xr.Dataset], Fields]  # makes drivers of some data (time, station, ...)

_MEANING = {
    "m": "a 'mean_forecast' (or 'm')",
    "s": "members or hours of 'mean_forecast' (or 's')",
    "member_spread": "several members of 'forecast'",
}


@dataclass(frozen=True)
class Inputs:
    """The drivers that a model takes from the data."""

    names: tuple[str, ...]
    covariates: tuple[str, ...]  # the user's

    def __call__(self, data: xr.Dataset) -> Fields:
        """Those that the data have."""
        fields = drivers(data, self.covariates)
        return {name: fields[name] for name in self.names if name in fields}

    def require(self, data: xr.Dataset) -> None:
        """Refuse data that lack one."""
        present = self(data.isel(time=slice(1), lead=0, missing_dims="ignore"))
        for name in self.names:
            if name not in present:
                raise InputError(
                    f"The fit was trained with {_MEANING.get(name, repr(name))}, which these data "
                    "lack. Add it, or fit without it."
                )


def inputs_of(model: Model) -> Inputs:
    """The drivers of a model's covariates, and the forecast if it has margins."""
    names = dict.fromkeys([*model.layout.network.climate, *set(model.layout.components) - {"obs"}])
    return Inputs(tuple(names), model.spec.margins.covariates)


class Correction(NamedTuple):
    """What a history makes of a value: offset + factor * value. Both are (time, all sites)."""

    offset: Array
    factor: Array


@dataclass(frozen=True)
class Days:
    """The days' drivers and reports, and what one model makes of them."""

    times: Array
    lead: float
    fields: Fields
    reports: Array  # (time, reporters), with NaN for gaps
    nuggets: Array  # (time,) that the reports ask for
    correction: Correction | None = None

    def at(self, sites: Sites, chosen: Array) -> Drivers:
        """The drivers at some sites, and in the fitted network."""
        stations = (sites.own >= 0).sum()
        return Drivers(
            times=self.times,
            leads=np.full(len(self.times), self.lead),
            xy=sites.xy[chosen],
            own=sites.own[chosen],
            at_sites={name: values[:, chosen] for name, values in self.fields.items()},
            at_stations={name: values[:, :stations] for name, values in self.fields.items()},
        )


def days_of(data: xr.Dataset, blend: Blend, lead: float, fields_of: FieldsOf) -> Days:
    """The days of some data at one lead time, without reports."""
    fields = {name: blend(values) for name, values in fields_of(data).items()}
    count = data.sizes["time"]
    return Days(data["time"].values, lead, fields, np.zeros((count, 0)), np.zeros(count))


def _on(data: xr.Dataset, times: Array, lead: float) -> xr.Dataset:
    data = data.reindex(time=times)
    return data.reindex(lead=[lead]).isel(lead=0) if "lead" in data.dims else data


def steps_of(data: xr.Dataset) -> Array:
    """The *steps* of a prediction: its days, or with several lead times when its runs start."""
    if "lead" not in data.dims:
        return data["time"].values
    rows = as_rows(data[["forecast"]].isel(member=0, missing_dims="ignore"))
    return np.unique(rows["time"].values - hours(rows["lead"].values))


@dataclass(frozen=True)
class Source:
    """The forecasts and any reports of a prediction, in the fit's units."""

    data: xr.Dataset
    reports: xr.Dataset | None
    sites: Sites
    steps: Array

    def times(self, block: slice, lead: float) -> Array:
        """The valid times of some steps at a lead time."""
        return self.steps[block] + hours(lead) if "lead" in self.data.dims else self.steps[block]

    def days(self, block: slice, lead: float, fields_of: FieldsOf) -> Days:
        """Some steps at a lead time. A report's own forecast serves where the data have none."""
        times, sites = self.times(block, lead), self.sites
        days = days_of(_on(self.data, times, lead), sites.blend, lead, fields_of)
        if self.reports is None:
            return days
        reports = _on(self.reports, times, lead)
        if "lead" in reports.coords and abs(reports["lead"].item() - lead) > 0:
            reports = reports[["obs"]]
        by_name = from_columns(reports.indexes["station"].get_indexer(sites.labels))
        reported = by_name(reports["obs"].values)
        not_in_the_data = self.data.indexes["station"].get_indexer(sites.labels) < 0
        for name, theirs in days_of(reports, by_name, lead, fields_of).fields.items():
            ours = days.fields[name]
            serves = (np.isnan(ours) | not_in_the_data) & np.isfinite(reported + theirs)
            ours[serves] = theirs[serves]
        return replace(days, reports=reported[:, sites.reporters])
