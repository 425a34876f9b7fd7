"""Numbers as people write them: decimal commas, thousands marks and words for missing."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers.distinct import distinct_values
from bayes_bivbr.errors import InputError, counted, listing, warn

MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "nan",
    "null",
    "none",
    "missing",
    "m",
    "-",
    "--",
    "---",
    ".",
}
_ROWS_AT_ONCE = 20_000
_COULD_BE_THOUSANDS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_ANGLE = re.compile(
    r"(?P<before>[-+NSEW]?) ?(?P<degrees>\d{1,3}(?:[.,]\d+)?)"
    r"(?:(?:[:°º] ?| )(?P<minutes>[0-5]?\d(?:[.,]\d+)?)"
    r"(?:(?:[:'\u2032\u2019] ?| )(?P<seconds>[0-5]?\d(?:[.,]\d+)?))?)?"
    r"[°º'\u2032\u2019\"\u2033\u201d]* ?(?P<after>[NSEW]?)"
)


def _text(column: pd.Series) -> pd.Series:
    cells = column.astype("string").fillna("").str.strip().str.replace("\u2212", "-")
    return cells.str.replace("(\\d)[ \u00a0\u202f'](\\d{3})", r"\1\2", regex=True)


def _marks(cells: pd.Series) -> set[str]:
    """The decimal marks that cells prove to be in use."""
    telling = cells[~cells.str.fullmatch(_COULD_BE_THOUSANDS)]
    return {m for m in ".," if telling.str.fullmatch(rf"[^{m}]*[{m}]\d+([eE][+-]?\d+)?").any()}


def decimal_marks(columns: Iterable[pd.Series]) -> set[str]:
    """The decimal marks that the start of a table proves to be in use."""
    written = [
        column.iloc[:2000] for column in columns if not pd.api.types.is_numeric_dtype(column)
    ]
    cells = pd.concat(written).drop_duplicates() if written else pd.Series([], dtype=object)
    return _marks(_text(cells))


def _decimal_mark(cells: pd.Series, in_table: set[str], label: str) -> str:
    commas = cells.str.contains(",", regex=False)
    if not commas.any() and "," not in in_table:
        return "."
    proven = _marks(cells) or in_table
    doubtful = cells[cells.str.contains("[.,]")]
    if len(proven) == 1 and (_marks(cells) or commas.any() or doubtful.empty):
        return next(iter(proven))
    if doubtful.empty:
        return "."
    raise InputError(
        f"{label}, row {doubtful.index[0]}: the mark in '{doubtful.iloc[0]}' could be a decimal or "
        "a thousands mark. Set --decimal . or --decimal ,"
    )


def _without_flags(cells: pd.Series, options: ReadOptions, label: str) -> pd.Series:
    """NOAA's "+0120,5" is the value 120 and a quality flag. Its leading zeros give it away."""
    given = cells[cells != "nan"]
    padded = given.str.match(r"[+-]?0\d").any()
    if options.decimal == "," or not (padded and given.str.fullmatch(r"[+-]?\d{3,},\w").all()):
        return cells
    if options.decimal is None:
        raise InputError(
            f"{label}, row {given.index[0]}: '{given.iloc[0]}' looks like a value and its quality "
            "flag. Give --decimal . to read the value without the flag, or --decimal , if it is "
            "one number."
        )
    return cells.str.partition(",")[0]


def _warn_of_limits(cells: pd.Series, codes: Array, label: str) -> pd.Series:
    """Which cells give only a limit, such as "<45". They become gaps."""
    limits = cells.str.fullmatch(r"[<>≤≥]=? ?-?[\d.,]+")
    if limits.any():
        warn(
            f"{label}: {counted(limits.to_numpy(bool)[codes].sum(), 'value')} such as "
            f"{listing(cells[limits], 3)} give only a limit, and became gaps. Leaving out the low "
            "or the high values biases the fit. Give the values, or a period that has none such."
        )
    return limits


def _degrees(cell: object) -> float | None:
    """An angle such as +52:07:30, 52°07'30"N or 8.26 W. None for any other cell."""
    angle = _ANGLE.fullmatch(str(cell).strip().replace("\u2212", "-"))
    if not angle:
        return None
    parts = [(angle[name] or "0").replace(",", ".") for name in ("degrees", "minutes", "seconds")]
    size = sum(float(part) / 60**place for place, part in enumerate(parts))
    return -size if {angle["before"], angle["after"]} & set("-SW") else size


def parse_degrees(column: pd.Series) -> pd.Series:
    """Latitudes or longitudes as numbers, where some have minutes or a letter; else as they are."""
    if pd.api.types.is_numeric_dtype(column):
        return column
    cells = column.astype("string").fillna("").str.strip()
    present = cells[~cells.str.lower().isin(MISSING)]
    if not present.str.contains(r"[:°ºNSEW]|\d \d").any():
        return column
    angles = pd.Series([_degrees(cell) for cell in cells], column.index, float)
    return angles if angles.count() == len(present) else column


def _plain_numbers(column: pd.Series) -> Array:
    out = np.empty(len(column))
    for start in range(0, len(out), _ROWS_AT_ONCE):
        cells = column.iloc[start : start + _ROWS_AT_ONCE].to_numpy(object)
        out[start : start + len(cells)] = np.where(cells == "", "nan", cells).astype(float)
    return out


def parse_numbers(column: pd.Series, options: ReadOptions, in_table: set[str], label: str) -> Array:
    """Floats, with NaN for missing. Anything else that is no number is refused."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    if "," not in in_table and options.decimal != "," and not options.missing:
        with suppress(ValueError, TypeError):  # the usual case, and ten times faster
            return _plain_numbers(column)
    codes, distinct = distinct_values(column)
    first_rows = column.index[np.unique(codes, return_index=True)[1]]
    cells = _text(pd.Series(distinct, first_rows))
    absent = cells.str.lower().isin(MISSING | {str(word).lower() for word in options.missing})
    absent |= _warn_of_limits(cells, codes, label)
    cells = _without_flags(cells.mask(absent, "nan"), options, label)
    mark = options.decimal or _decimal_mark(cells, in_table, label)
    other = "," if mark == "." else "."
    grouped = cells.str.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?")
    cells = cells.mask(grouped, cells.str.replace(other, "", regex=False))
    valid = absent | cells.str.fullmatch(
        rf"(?i)[+-]?((\d+[{mark}]?\d*|[{mark}]\d+)(e[+-]?\d+)?|inf)"
    )
    if not valid.all():
        row = valid.index[~valid.to_numpy(bool)][0]
        raise InputError(
            f"{label}, row {row}: '{column[row]}' is not a number. Correct it, set --decimal, or "
            "name it with --missing if it marks a gap."
        )
    return cells.str.replace(",", ".", regex=False).to_numpy(object).astype(float)[codes]
