"""Tables that spread a date over several columns."""

import re
from collections import defaultdict
from collections.abc import Iterable

import pandas as pd

from bayes_bivbr.data.readers import names
from bayes_bivbr.errors import InputError

_SPELLINGS = {
    "year": ("year", "yyyy", "yy", "yr", "jahr"),
    "month": ("month", "mm", "mo", "mon", "monat"),
    "day": ("day", "dd", "dy", "tag"),
    "hour": ("hour", "hh", "hr", "stunde"),
    "minute": ("minute", "mm", "mn", "mi", "min"),
}
_ORDERS = (("year", "month", "day"), ("day", "month", "year"), ("month", "day", "year"))
_NUMBERED = re.compile(r"(\D*)(\d\d?)")
_A_MONTH = r"\s*\d{4}[-/.]?\d\d\s*"


def spelled_out(columns: list[str]) -> list[str]:
    """The columns, with a run such as `YY MM DD hh mm` renamed year, month, day, hour and minute.

    Only their neighbours tell what such names mean: `DD` is also a wind's direction.
    """
    for start in range(len(columns)):
        for order in _ORDERS:
            run = []
            for column, part in zip(columns[start:], (*order, "hour", "minute"), strict=False):
                if names.simplify(column) not in _SPELLINGS[part]:
                    break
                run.append(part)
            if len(run) >= len(order):
                return [*columns[:start], *run, *columns[start + len(run) :]]
    return columns


def as_dates(year: pd.Series, month: pd.Series, day: pd.Series) -> pd.Series:
    """Dates as text. A year of two digits lies between 1969 and 2068, as for `strptime`."""
    year, month, day = (part.astype(str).str.strip() for part in (year, month, day))
    year = year.str.replace(r"^(69|[7-9]\d)$", r"19\1", regex=True)
    year = year.str.replace(r"^(\d\d)$", r"20\1", regex=True)
    return year + "-" + month + "-" + day


def _numbered_like_days(columns: Iterable[str]) -> str | None:
    """The first of some columns that are numbered from 1 to 31."""
    by_prefix: dict[str, dict[int, str]] = defaultdict(dict)
    for column in columns:
        if found := _NUMBERED.fullmatch(names.simplify(column)):
            by_prefix[found[1]][int(found[2])] = column
    days = (own for own in by_prefix.values() if set(own) == set(range(1, 32)))
    return next((own[1] for own in days if not names.member_names(own.values(), ())), None)


def refuse_days_as_columns(frame: pd.DataFrame, found: dict[str, str], source: str) -> None:
    """In such a table, any column that the user might name holds one day of each month."""
    if "station" not in found or not (first := _numbered_like_days(frame.columns)):
        return
    if "time" in found:
        by_month = frame[found["time"]].astype(str).str.fullmatch(_A_MONTH).all()
    else:
        by_month = not names.find("day", frame.columns)
    if by_month:
        raise InputError(
            f"{source} has a row for each month, and the days are columns, from '{first}' on. "
            "Give a table with a row for each day and station, as pandas.melt makes it."
        )
