"""The unit of a return period: how many of a fit's time steps it has."""

from typing import NamedTuple

import numpy as np

from bayes_bivbr._utils.limits import finite_number
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.years import pace_of, usual_count
from bayes_bivbr.errors import InputError, tell
from bayes_bivbr.record.fit_record import FitRecord

_STATE_IT = "say how many independent steps a year has, with --per-year or per_year="


class PeriodUnit(NamedTuple):
    """Years, or time steps."""

    name: str
    steps: float
    events: int = 0  # whose count gave `steps`; 0 where it is known exactly

    def drawn(self, normals: Array) -> Array:
        """Draws of `steps`. The log of a Poisson count n has the variance 1 / n."""
        log_sd = 1 / np.sqrt(self.events) if self.events else 0.0
        return self.steps * np.exp(log_sd * normals)


def _refuse_scattered_dates(record: FitRecord) -> None:
    """Where each station has dates of its own, the network's dates are no count of its events."""
    fullest = record.groups["constant_data"]["days_obs"].values.max()
    if fullest < len(record.training_times) / 2:
        raise InputError(
            f"No station has a value on half of the {len(record.training_times)} dates, so they do "
            f"not tell its events in a year. For yearly maxima fit the model 'climate'; "
            f"else {_STATE_IT}."
        )


def _years(record: FitRecord) -> PeriodUnit:
    times = record.training_times
    if not len(times):
        raise InputError(f"This fit did not keep its dates. Fit again, or {_STATE_IT}.")
    pace = pace_of(times)
    if pace.kind == "years":
        return PeriodUnit("years", 1.0)
    if pace.kind == "numbers":
        raise InputError(
            f"The fit's times are the plain numbers {times[0]} to {times[-1]}, so it cannot count "
            f"years. Fit on dates or years, or {_STATE_IT} (1 for yearly maxima)."
        )
    if pace.kind == "days":
        raise InputError(
            "This fit is of daily values, which come in clusters, so a count of days gives no "
            "years. Fit the model 'climate' to ten years or more: it takes each year's maximum."
        )
    _refuse_scattered_dates(record)
    if pace.kind == "blocks":
        tell(f"A year counts as {usual_count(times):g} of the fit's time steps.")
        return PeriodUnit("years", usual_count(times))
    rate = pace.steps / pace.years
    tell(
        f"The fit has {pace.steps} events in {pace.years} years, or {rate:.3g} a year. If its "
        "record has gaps, give the true rate with --per-year or per_year=."
    )
    return PeriodUnit("years", rate, pace.steps)


def period_unit(record: FitRecord, unit: str, per_year: float | None) -> PeriodUnit:
    """The unit "years" or "steps", for this fit."""
    if unit not in ("years", "steps"):
        raise InputError(f"unit must be 'years' or 'steps', not {unit!r}.")
    if per_year is None:
        return _years(record) if unit == "years" else PeriodUnit("time steps", 1.0)
    finite_number("per_year", per_year)
    if not per_year > 0 or unit != "years":
        raise InputError("per_year must be above 0, and goes with unit='years'.")
    return PeriodUnit("years", float(per_year))
