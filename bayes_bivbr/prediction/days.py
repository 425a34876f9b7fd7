"""All that is known of some days at one lead time, at the sites of a prediction."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.normalise import drivers
from bayes_bivbr.margins.covariates import Drivers
from bayes_bivbr.prediction.sites import Sites, require_drivers
from bayes_bivbr.rivals.baselines import predictors

Fields = dict[str, Array]  # each (time, all sites)


class Correction(NamedTuple):
    """What a history makes of a value: offset + factor * value. Both are (time, all sites)."""

    offset: Array
    factor: Array


@dataclass(frozen=True)
class Days:
    """The days' drivers, and any reports and correction."""

    times: Array
    lead: float
    fields: Fields
    rival_fields: Fields  # the baselines' own drivers
    reports: Array | None = None  # (time, the plan's reporters)
    nuggets: Array | None = None  # (time,) that the reports ask for
    correction: Correction | None = None

    def at(self, sites: Sites, chosen: Array, of_rivals: bool = False) -> Drivers:
        """The drivers at some sites, and in the fitted network."""
        fields, stations = self.rival_fields if of_rivals else self.fields, (sites.own >= 0).sum()
        return Drivers(
            times=self.times,
            leads=np.full(len(self.times), self.lead),
            xy=sites.xy[chosen],
            own=sites.own[chosen],
            at_sites={name: values[:, chosen] for name, values in fields.items()},
            at_stations={name: values[:, :stations] for name, values in fields.items()},
        )

    def select(self, rows: Array) -> "Days":
        """Some of the days."""
        return replace(
            self,
            times=self.times[rows],
            fields={name: values[rows] for name, values in self.fields.items()},
            rival_fields={name: values[rows] for name, values in self.rival_fields.items()},
            reports=None if self.reports is None else self.reports[rows],
            nuggets=None if self.nuggets is None else self.nuggets[rows],
            correction=self.correction and Correction(*(own[rows] for own in self.correction)),
        )


def gather(values: Array, column: Array) -> Array:
    """(time, sites) values from some data's (time, station). A site's column is -1 if absent."""
    return np.where(column >= 0, values[:, column], np.nan)


@dataclass(frozen=True)
class Inputs:
    """The names of the drivers that a fit takes from the data."""

    needed: tuple[str, ...]
    covariates: tuple[str, ...]  # the user's
    of_rivals: tuple[str, ...]

    def days(self, data: xr.Dataset, column: Array, lead: float, strict: bool = True) -> Days:
        """The days of data (time, station, ...). Unless `strict`, a driver may be absent."""
        fields = drivers(data, self.covariates)
        if strict:
            require_drivers(self.needed, fields)
        absent = np.full((data.sizes["time"], data.sizes["station"]), np.nan)
        of_rivals = predictors(data) if self.of_rivals else {}
        return Days(
            times=data["time"].values,
            lead=lead,
            fields={name: gather(fields.get(name, absent), column) for name in self.needed},
            rival_fields={k: gather(of_rivals.get(k, absent), column) for k in self.of_rivals},
        )
