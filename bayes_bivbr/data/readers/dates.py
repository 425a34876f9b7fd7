"""Times in any usual spelling. Plain whole numbers, such as years, stay numbers."""

import re

import numpy as np
import pandas as pd

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.readers.distinct import distinct_values
from bayes_bivbr.data.units import hours_in
from bayes_bivbr.errors import InputError, listing, tell

_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_THREE_NUMBERS = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d)[T, ]*(.*)")
_ZONED = re.compile(
    r"(?P<clock>.*?[ T]\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AP]M)?) ?(?P<name>[A-Z]{1,5})? ?"
    r"(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
)
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2}
_ZONES |= {"MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6}
_ZONES |= {"PST": -8, "PDT": -7, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_DATE_CELL = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d"  # as a spreadsheet's date arrives
_HINT = "Set --date-format, for example %d/%m/%Y or %m/%d/%Y."


def calendar(times: Array) -> pd.DatetimeIndex | None:
    """The times as dates, or None where they are plain numbers."""
    return pd.DatetimeIndex(times) if times.dtype.kind == "M" else None


def all_at_midnight(times: Array) -> bool:
    """Whether the times are dates with no time of day."""
    return times.dtype.kind == "M" and bool((times == times.astype("M8[D]")).all())


def label(time: object) -> str:
    """A time as a message shows it."""
    if isinstance(time, np.datetime64):
        return str(pd.Timestamp(time)).removesuffix(" 00:00:00")
    return str(time)


def _convert(cells: pd.Index, pattern: str) -> pd.DatetimeIndex:
    try:
        return pd.to_datetime(cells, format=pattern, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise InputError(f"--date-format '{pattern}' cannot be used: {error}") from None


def _from_unix(cells: pd.Index) -> pd.DatetimeIndex:
    return pd.to_datetime(
        pd.to_numeric(cells, errors="coerce"), unit="s", utc=True, errors="coerce"
    )


def _offset(zoned: re.Match[str]) -> float:
    size = int(zoned["hours"] or 0) + int(zoned["minutes"] or 0) / 60
    return _ZONES.get(zoned["name"], 0) + (-size if zoned["sign"] == "-" else size)


def _without_zones(cells: pd.Index, source: str) -> tuple[pd.Index, Array]:
    """The clock times as they are written, and their hours ahead of UTC."""
    clocks, offsets = [], np.zeros(len(cells))
    for place, cell in enumerate(cells):
        found = _ZONED.fullmatch(cell)
        if found is None or (found["name"] or "") in ("AM", "PM"):
            clocks.append(cell)
            continue
        if found["name"] and found["name"] not in _ZONES:
            raise InputError(
                f"{source}: the time zone in '{cell}' is unknown or ambiguous. Write it as an "
                "offset, such as +02:00."
            )
        offsets[place] = _offset(found)
        clocks.append(found["clock"])
    return pd.Index(clocks, dtype=object), offsets


def hours_ahead(zone: str | None) -> float | None:
    """The offset of a zone such as CET or UTC+1; None for any other text."""
    found = _ZONED.fullmatch(f"2000-01-01 00:00 {zone}") if zone else None
    if not found or not (found["name"] in _ZONES or (found["sign"] and not found["name"])):
        return None
    return _offset(found)


def _instants_or_days(wall: pd.DatetimeIndex, utc: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """UTC, unless every time has the same local clock and UTC would break up or move the days."""
    clocks = [(times - times.floor("D")).dropna().nunique() for times in (wall, utc)]
    moved = (wall.floor("D") != utc.floor("D")).any()
    return wall if clocks[0] == 1 and (clocks[1] > 1 or moved) else utc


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
        if width in _COMPACT or width == 9:
            dates = _convert(digits, _COMPACT.get(width, _COMPACT[10]))
            is_plausible = (digits.str.len() == width) & (dates.year > 1700) & (dates.year < 2200)
            dates = dates.where(is_plausible)
            if width in (9, 10) and dates.hasnans and not (digits.astype(np.int64) % 60).any():
                return _from_unix(digits)
            return dates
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


def _from_text(cells: pd.Index, pattern: str | None, source: str, from_1904: bool) -> pd.Index:
    """Times without a zone, or integers."""
    offsets = np.zeros(len(cells))
    if pattern == "unix":
        times = _from_unix(cells)
    elif pattern == "excel":
        serial = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
        origin = "1904-01-01" if from_1904 else "1899-12-30"
        times = pd.to_datetime(
            serial.where(abs(serial) < 1e5), unit="D", origin=origin, utc=True
        ).round("s")
    elif pattern:
        times = _convert(cells, pattern)
        if "%z" in pattern or "%Z" in pattern:
            ahead = pd.to_timedelta(_without_zones(cells, source)[1], unit="h")
            times, offsets = times + ahead, ahead / pd.Timedelta(hours=1)
    else:
        wrf = cells.str.replace(r"(?<=-\d\d)_(?=\d\d:)", " ", regex=True)
        wrf = wrf.str.replace(r"(?<=^\d{8})_(?=\d{6}$)", "", regex=True)  # MET's 20210315_120000
        clocks, offsets = _without_zones(wrf, source)
        times = _guess(clocks, source)
    if not isinstance(times, pd.DatetimeIndex):
        return times
    if pattern and times.hasnans:
        for_another_file = times.isna().all() & cells.str.match(r"\d{4}-\d\d-\d\d")
        typed = _convert(cells.where(cells.str.fullmatch(_DATE_CELL) | for_another_file), "ISO8601")
        times = times.as_unit("us").where(times.notna(), typed.as_unit("us"))
    wall = times.where((times.year > 1677) & (times.year < 2262)).tz_localize(None).as_unit("ns")
    return _instants_or_days(wall, wall - pd.to_timedelta(offsets, unit="h"))


def _with_offset(times: Array, ahead: Array | float, cell: str) -> Array:
    """Times for which a file states the offset apart. `cell` shows how they are written."""
    zoned = _ZONED.fullmatch(cell)
    if zoned and (zoned["sign"] or zoned["name"] in _ZONES):
        return times
    given, shift = pd.DatetimeIndex(times), pd.to_timedelta(ahead, unit="h")
    are_unix = cell.isdecimal() and times[0] == np.datetime64(int(cell), "s")
    wall, utc = (given + shift, given) if are_unix else (given, given - shift)
    return (wall if all_at_midnight(wall.to_numpy()) else _instants_or_days(wall, utc)).to_numpy()


def parse_times(
    column: pd.Series,
    pattern: str | None,
    source: str,
    *,
    gaps: bool = False,
    from_1904: bool = False,
    ahead: Array | float | None = None,
) -> Array:
    """Times as datetime64[ns], or integers. They are in UTC, but local days keep their dates.

    Times that state no zone of their own are `ahead` of UTC by so many hours.
    """
    codes, distinct = distinct_values(column)
    if pd.api.types.is_datetime64_any_dtype(column):
        given = pd.DatetimeIndex(distinct).as_unit("ns")
        wall = given.tz_localize(None)
        times = _instants_or_days(wall, given.tz_convert(None)) if given.tz else given
    else:
        text = [(c.decode() if isinstance(c, bytes) else str(c)).strip() for c in distinct]
        times = _from_text(pd.Index(text, dtype=object), pattern, source, from_1904)
    if times.hasnans and not gaps:
        row = np.flatnonzero(times.isna()[codes])[0]
        raise InputError(
            f"{source}, row {column.index[row]}: '{column.iloc[row]}' is not a date. {_HINT}"
        )
    if ahead is None or times.dtype.kind != "M":
        return times.to_numpy()[codes]
    return _with_offset(times.to_numpy()[codes], ahead, str(column.iloc[0]).strip())


def _span_in_hours(cell: object, unit: float) -> float:
    text = "" if pd.isna(cell) else str(cell).strip().removeprefix("+")
    if text.lower() in ("", "na", "nan", "nat"):
        return np.nan
    number = re.fullmatch(r"(-?[\d.,]+) ?([A-Za-z]*)", text)
    if number and (size := hours_in(number[2]) if number[2] else unit):
        return float(number[1].replace(",", ".")) * size
    with_seconds = f"{text}:00" if re.fullmatch(r"\d+:\d\d", text) else text
    return pd.Timedelta(with_seconds) / pd.Timedelta(hours=1)


def _from_clock(numbers: Array, name: str, source: str) -> Array:
    """No run is 10,000 hours long. MET writes a lead of 48 hours as 480000."""
    whole, minutes = np.divmod(numbers / 100, 100)
    if not np.isin(minutes[np.isfinite(minutes)], (0, 15, 30, 45)).all():
        raise InputError(
            f"{source}: '{name}' reaches {np.nanmax(numbers):g}, which cannot be hours. State its "
            f"units in its name, as in '{name} (s)'."
        )
    tell(f"{source}: '{name}' is read as HHMMSS. For seconds, head it '{name} (s)'.")
    return whole + minutes / 60


def parse_leads(column: pd.Series, units: str | None, name: str, source: str) -> Array:
    """Lead times in hours, from numbers or from time spans such as "2 days"."""
    unit = hours_in(units or ("days" if "days" in name.lower() else "hours"))
    if unit is None:
        raise InputError(
            f"{source}: '{name}' is in '{units}', which is no unit of time. Give hours."
        )
    codes, distinct = distinct_values(column)
    try:
        leads = np.array([_span_in_hours(cell, unit) for cell in distinct]).round(4)
    except ValueError:
        raise InputError(
            f"{source}: '{name}' must hold hours, or time spans such as '2 days', but has "
            f"{listing(distinct, 4)}. Correct it, or name another with --column lead=NAME."
        ) from None
    if units is None and unit == 1 and (leads >= 10_000).any():
        return _from_clock(leads, name, source)[codes]
    return leads[codes]


def parse_hours(column: pd.Series, source: str) -> Array:
    """Hours of the day, from 13, 13:00 or 1300."""
    try:
        hours = parse_leads(column, None, "hour", source)
    except InputError:
        hours = np.array([np.nan])
    if hours.max() >= 100:
        hours = hours // 100 + hours % 100 / 60
    if not ((hours >= 0) & (hours <= 24)).all():
        raise InputError(
            f"{source}: the hours must lie from 0 to 24, but are {listing(column.unique())}. "
            "If they are lead times, give --column lead=NAME."
        )
    return hours
