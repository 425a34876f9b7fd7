"""Times in any usual spelling. Plain whole numbers, such as years, stay numbers."""

import re
import warnings

import numpy as np
import pandas as pd

from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import InputError

_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_THREE_NUMBERS = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d)[T, ]*(.*)")
_HINT = "Set --date-format, for example %d/%m/%Y or %m/%d/%Y."


def calendar(times: Array) -> pd.DatetimeIndex | None:
    """The times as dates, or None where they are plain numbers."""
    return pd.DatetimeIndex(times) if times.dtype.kind == "M" else None


def label(time: object) -> str:
    """A time as a message shows it."""
    if isinstance(time, np.datetime64):
        return str(pd.Timestamp(time)).removesuffix(" 00:00:00")
    return str(time)


def _convert(cells: pd.Index, pattern: str) -> pd.DatetimeIndex:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return pd.to_datetime(cells, format=pattern, utc=True, errors="coerce")
        except ValueError as error:
            raise InputError(f"--date-format '{pattern}' cannot be used: {error}") from None


def _day_month_year(cells: pd.Index, source: str) -> pd.DatetimeIndex:
    """Read three numbers in the only order that fits the whole column."""
    parts = [match.groups() for cell in cells if (match := _THREE_NUMBERS.fullmatch(cell))]
    dotted, short = parts[0][1] == ".", len(parts[0][3]) == 2
    year = "%y" if short else "%Y"
    orders = [f"%d-%m-{year}", f"%m-%d-{year}"] + ["%y-%m-%d"] * (short and not dotted)
    days = pd.Index([f"{p[0]}-{p[2]}-{p[3]}" for p in parts])
    readings = sorted((_convert(days, order) for order in orders), key=lambda r: r.isna().sum())
    rivals = [r for r in readings[1:] if not r.hasnans and not r.equals(readings[0])]
    if rivals and not dotted:  # with dots, the day comes first wherever dates are written so
        example = cells[rivals[0] != readings[0]][0]
        raise InputError(
            f"{source}: the order of day and month in '{example}' is ambiguous. {_HINT}"
        )
    clock = _convert(pd.Index([f"2000-01-01 {p[4]}" for p in parts]), "mixed")
    return readings[0] + (clock - pd.Timestamp("2000-01-01", tz="UTC"))


def _guess(cells: pd.Index, source: str) -> pd.Index:
    digits = cells.str.removesuffix(".0")
    if digits.str.fullmatch(r"\d+").all():
        width = int(digits.str.len().max())
        if width in _COMPACT:
            dates = _convert(digits, _COMPACT[width])
            return dates.where(
                (digits.str.len() == width) & (dates.year > 1700) & (dates.year < 2200)
            )
        if width < 5:
            return digits.astype(np.int64)
    if digits.str.fullmatch(r"\d{5}(\.\d+)?").all():
        raise InputError(
            f"{source}: if '{cells[0]}' is a spreadsheet's day number, set --date-format excel."
        )
    numeric = np.array([bool(_THREE_NUMBERS.fullmatch(cell)) for cell in cells])
    spelled = cells.str.contains(r"^\d{4}\D|^\d{8}T|[A-Za-z]{3}.*\d{4}|^\d+\W[A-Za-z]{3}\W\d\d")
    dates = pd.Series(_convert(cells.where(spelled & ~numeric), "mixed")).dt.as_unit("us")
    if numeric.any():
        dates[numeric] = _day_month_year(cells[numeric], source).as_unit("us")
    return pd.DatetimeIndex(dates)


def parse_times(column: pd.Series, pattern: str | None, source: str) -> Array:
    """Times in UTC as datetime64[ns], or integers."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    if pd.api.types.is_datetime64_any_dtype(column):
        times = pd.to_datetime(distinct, utc=True)
    else:
        cells = pd.Index([str(cell).strip() for cell in distinct], dtype=object)
        if pattern == "excel":
            serial = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
            times = pd.to_datetime(serial, unit="D", origin="1899-12-30", utc=True).round("s")
        else:
            times = _convert(cells, pattern) if pattern else _guess(cells, source)
    if isinstance(times, pd.DatetimeIndex):
        times = (
            times.where((times.year > 1677) & (times.year < 2262)).tz_localize(None).as_unit("ns")
        )
    if times.hasnans:
        row = np.flatnonzero(times.isna()[codes])[0]
        raise InputError(
            f"{source}, row {column.index[row]}: '{column.iloc[row]}' is not a date. {_HINT}"
        )
    return times.to_numpy()[codes]
