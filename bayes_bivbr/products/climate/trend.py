"""The covariates of a climate that changes: their values in a given year."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_bivbr._utils.limits import finite_number
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.years import JANUARY, YEAR, pace_of, year_of
from bayes_bivbr.errors import InputError, listing, tell
from bayes_bivbr.margins.covariates import Table
from bayes_bivbr.record.fit_record import FitRecord

# A covariate describes the climate if less than this share of its variance lies within years. Else
# it is weather, and the level at its yearly mean would ignore the very days that make the maxima.
_WITHIN_YEARS = 0.1
_GIVE_IT = "Give its value, as in --covariate {0}=1.5 or covariates={{'{0}': 1.5}}"


def _following(record: FitRecord) -> tuple[str, ...]:
    """The user's covariates that the margins follow. Any other kind is refused."""
    layout, component = record.layout, record.layout.components["obs"]
    names = tuple(dict.fromkeys(component.loc.names + component.scale.names))
    if layout.subtracts_m or layout.least_s or set(names) - set(record.spec.margins.covariates):
        by_predict = ", or use predict(data, nearest=0) for given days' unconditional members"
        raise InputError(
            "This fit's margins change from day to day. Fit the model 'climate' or 'observations'"
            f"{'' if layout.regresses_on_forecast else by_predict}."
        )
    return names


def _line(by_year: pd.DataFrame, years: Array) -> Array:
    """The straight line through the stations' mean, at some years, with each station's offset."""
    mean = by_year.mean(axis=1)
    line = np.polynomial.Polynomial.fit(by_year.index.to_numpy(float), mean, 1)
    return line(years)[:, None] + by_year.sub(mean, axis=0).mean().to_numpy()


@dataclass(frozen=True)
class Trend:
    """A fit's covariates over the years. Tables hold each as (years, the network's stations)."""

    record: FitRecord
    names: tuple[str, ...]  # empty for a climate that stays the same
    per_year: float | None  # as the user stated it

    def years_of(self, times: Array) -> Array:
        """As the fit numbers them."""
        return year_of(times, self.record.first_month or JANUARY)

    @property
    def training_years(self) -> Array:
        """Of each training time."""
        if not len(self.record.training_times):
            raise InputError("This fit did not keep its dates, which a trend needs. Fit again.")
        return self.years_of(self.record.training_times)

    @property
    def _numbers_in_a_year(self) -> float | None:
        """How many of those make a year. With no dates, they are the steps' own numbers."""
        return self.per_year if pace_of(self.record.training_times).kind == "numbers" else 1.0

    def _by_year(self, name: str) -> pd.DataFrame:
        """A covariate's (years, stations) means in training."""
        years, times = self.training_years, self.record.training_times
        if name == "time":  # the margins take a date as its nanoseconds
            length = YEAR / np.timedelta64(1, "ns") if times.dtype.kind == "M" else 1.0
            even = years * length + np.mean(times.astype(float) - years * length)
            return (
                pd.DataFrame(np.tile(even[:, None], len(self.record.layout.labels)))
                .groupby(years)
                .mean()
            )
        if (values := self.record.covariate(name)) is None:
            raise InputError(f"This fit did not keep its '{name}'. {_GIVE_IT.format(name)}.")
        if self._numbers_in_a_year != 1:
            raise InputError(
                f"The fit's times are plain numbers, so a year has no known '{name}'. "
                f"{_GIVE_IT.format(name)}, or for yearly maxima give per_year=1."
            )
        groups = pd.DataFrame(values).groupby(years)
        if np.nanvar(values - groups.transform("mean")) > _WITHIN_YEARS * np.nanvar(values):
            raise InputError(
                f"'{name}' changes within years, so a year has no one value of it. "
                f"{_GIVE_IT.format(name)}, or fit without it."
            )
        by_year = groups.mean()
        return by_year.where(by_year.notnull(), by_year.mean(axis=1), axis=0)

    def _in_years(self, name: str, years: Array) -> Array:
        """Time itself, or any covariate that is a straight line in it, is known for all years."""
        by_year = self._by_year(name)
        off_the_line = by_year - _line(by_year, by_year.index.to_numpy())
        if np.abs(off_the_line).max(axis=None) < 1e-6 * np.ptp(by_year.to_numpy()):
            return _line(by_year, years)
        if len(unknown := np.setdiff1d(years, by_year.index)):
            raise InputError(
                f"The fit does not know '{name}' in {listing(f'{year:g}' for year in unknown)}. "
                f"{_GIVE_IT.format(name)}, or choose a year of training."
            )
        return by_year.loc[years].to_numpy()

    def table(self, years: Array, given: Mapping[str, float | Array]) -> Table:
        """The covariates in some years, unless they are `given`."""
        if unknown := set(given) - (set(self.names) - {"time"}):
            raise InputError(
                f"The fit has no covariate {listing(sorted(unknown))} to give a value for. It "
                f"follows {listing(self.names) or 'none'}; time is given as the year."
            )
        table = {"one": np.ones((len(years), len(self.record.layout.labels)))}
        for name in self.names:
            if name in given:
                finite_number(name, given[name])
                table[name] = np.reshape(given[name], (-1, 1)) * table["one"]
            else:
                table[name] = self._in_years(name, years)
        return table

    def _chosen_years(self, year: object, given: Mapping[str, float | Array]) -> Array | None:
        """The years that were asked for, or else the last of training."""
        if not set(self.names) - set(given):
            if year is not None:
                raise InputError(
                    "The year makes no difference: the fit has no trend, or all its covariates are "
                    "given. Leave the year out, or fit with covariates = ['year']."
                )
            return None
        first, last = self.training_years[[0, -1]]
        if year is None:
            tell(f"The fit follows {listing(self.names)}, so this is for its last year, {last}.")
            return np.array([last])
        finite_number("year", year)
        years = np.ravel(np.asarray(year))
        if not len(years):
            raise InputError("Give at least one year.")
        if years.min() < first or years.max() > last:
            tell(f"Training ran from {first} to {last}. Beyond that, the trend is only extended.")
        return years

    def in_year(self, year: object, given: Mapping[str, float]) -> tuple[Table, Array | None]:
        """The covariates of one year or several, and those years; None where no year matters."""
        years = self._chosen_years(year, given)
        return self.table(np.zeros(1) if years is None else years, given), years

    def over_training(self) -> tuple[Table, float] | None:
        """The covariates' straight lines at both ends of training, and the decades between.

        None where there is no trend, or no way to tell its pace.
        """
        if not self.names or not len(self.record.training_times):
            return None
        ends, in_a_year = self.training_years[[0, -1]], self._numbers_in_a_year
        if not in_a_year or ends[0] == ends[1]:
            return None
        try:
            table = {name: _line(self._by_year(name), ends) for name in self.names}
        except InputError:  # the user gave a value, since the covariate has no yearly ones
            return None
        table["one"] = np.ones((2, len(self.record.layout.labels)))
        return table, float(np.ptp(ends)) / in_a_year / 10


def trend_of(record: FitRecord, per_year: float | None = None) -> Trend:
    """Of a fit whose margins follow no forecast."""
    return Trend(record, _following(record), per_year)
