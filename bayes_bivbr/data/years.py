"""How a record's time steps lie in the calendar, and so how many of them make a year."""

import math
from typing import Literal, NamedTuple

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.readers.dates import calendar

YEAR = np.timedelta64(31_556_952, "s")  # of 365.2425 days
JANUARY, JULY = 1, 7
_NUMBERS_OF_YEARS = (1500, 2500)  # plain numbers in this range are no count of steps
_WEEK = 7  # days; regular values that are closer share their weather
_IN_A_SPELL = 2  # days; if most values are so close, they are a daily record with gaps
# Steps are regular if most gaps are about the usual one. Months differ by a tenth in length, and
# a third of the gaps between a summer's months span the winter. Random events meet this by 8%.
_ABOUT, _MOST = 0.12, 0.6

Kind = Literal["years", "blocks", "events", "days", "numbers"]


class Pace(NamedTuple):
    """What a record's time steps are.

    *Blocks* are weeks, months or seasons. *Events* come at random, like storms. *Days* stands for
    any steps under a week apart. *Numbers* have no dates.
    """

    kind: Kind
    steps: int
    years: int  # from the first step to the last; 0 for numbers


def year_of(times: Array, first_month: int = JANUARY) -> Array:
    """Each time's year, where years begin in a given month. Plain numbers stay as they are.

    A year has the number of the calendar year that holds most of it, and a winter that of its end.
    """
    if (dates := calendar(times)) is None:
        return times
    year_of_its_start = dates.year.to_numpy() - (dates.month.to_numpy() < first_month)
    return year_of_its_start.astype(np.int64) + (first_month >= JULY)


def _are_regular(gaps: Array) -> bool:
    return bool(np.mean(np.abs(gaps / np.median(gaps) - 1) < _ABOUT) > _MOST)


def pace_of(times: Array) -> Pace:
    """The kind of some sorted, distinct times."""
    if times.dtype.kind != "M":
        first, last = _NUMBERS_OF_YEARS
        if first <= times[0] and times[-1] <= last:
            return Pace("years", len(times), int(times[-1] - times[0]) + 1)
        return Pace("numbers", len(times), 0)
    seconds = times.astype("M8[s]")  # nanoseconds cannot span three centuries
    gaps = np.diff(seconds) / np.timedelta64(1, "D")
    years = math.floor((seconds[-1] - seconds[0]) / YEAR) + 1
    if (
        not len(gaps)
        or np.median(gaps) <= _IN_A_SPELL
        or (np.median(gaps) < _WEEK and _are_regular(gaps))
    ):
        return Pace("days", len(times), years)
    for first_month in (JANUARY, JULY):
        numbers = year_of(times, first_month)
        # Rare events too may never share a year, but they leave most years empty.
        if np.diff(numbers).all() and (len(times) > years / 2 or _are_regular(gaps)):
            return Pace("years", len(times), int(np.ptp(numbers)) + 1)
    return Pace("blocks" if _are_regular(gaps) else "events", len(times), years)


def step_name(times: Array) -> str:
    """What a message calls one of these times."""
    return "year" if pace_of(np.unique(times)).kind == "years" else "day"


def usual_count(times: Array) -> float:
    """How many of some dates a usual year has."""
    return float(np.median(np.unique(year_of(times), return_counts=True)[1]))
