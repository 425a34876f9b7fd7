"""Finding a table's header. Each guess is tested on the cells themselves."""

import re
from collections import Counter

import pandas as pd

from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers import names
from bayes_bivbr.data.readers.names import find, is_known, simplify
from bayes_bivbr.data.readers.text import Row
from bayes_bivbr.data.units import is_unit
from bayes_bivbr.errors import InputError, listing, tell, warn

_DATE = re.compile(
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|(19|20)\d\d[01]\d[0-3]\d)"
)


def filled(cells: list[str]) -> int:
    """How many cells are not blank."""
    return sum(bool(cell.strip()) for cell in cells)


def _is_data(rows: list[list[str]], place: int) -> bool:
    """Whether a row has a date in a column where the next row, or the last before it, has one."""
    beside = rows[place + 1] if place + 1 < len(rows) else rows[place - 1] if place else []
    return any(_DATE.match(a) and _DATE.match(b) for a, b in zip(rows[place], beside, strict=False))


def header_position(rows: list[Row], options: ReadOptions) -> int:
    """The first row that is about as wide as the table, preferring one with known names."""
    top = [cells for _, cells in rows]
    width = Counter(map(filled, top[len(top) // 2 :])).most_common(1)[0][0]

    def known(place: int) -> int:
        mapped = sum(find(name, top[place]) is not None for name in options.columns.values())
        return mapped + len({simplify(cell) for cell in top[place] if is_known(cell)})

    wide = [i for i, cells in enumerate(top) if filled(cells) >= max(width - 1, min(width, 2))]
    headers = [place for place in wide if not _is_data(top, place)]
    if (best := max(headers, key=known, default=None)) is not None and known(best) > 1:
        return best
    above = wide[0] - 1
    if _is_data(top, wide[0]) and above >= 0 and known(above) > 1:  # it lacks some names
        return above
    return next((i for i in headers if i < 12 and is_known(top[i][0])), wide[0])


def _units(head: list[Row], header: list[str], source: str) -> list[str]:
    """The header with any row of units below it, which then leaves `head`."""
    if any(re.search(r"^\s*[-+.]?\d|\d{4}", cell) for cell in head[0][1] if not is_unit(cell)):
        return header
    number, cells = head.pop(0)  # with no date or number in it, it is a row of units
    units = {i: cell.strip("()[] ") for i, cell in enumerate(cells) if is_unit(cell)}
    if filled(cells) and not units:
        warn(f"{source}: line {number} was skipped as a header: {listing(filter(None, cells))}")
    return [f"{name} ({units[i]})" if i in units else name for i, name in enumerate(header)]


def take_header(
    head: list[Row], options: ReadOptions, source: str, spaced: bool, labels_only: bool
) -> list[str]:
    """The columns' names. The first row and any row of units leave `head`, unless they are data."""
    rows = [cells for _, cells in head]
    headless = _is_data(rows, 0)
    width = Counter(map(len, rows[1:] or rows)).most_common(1)[0][0]
    unnamed = spaced and width > filled(rows[0]) + 1
    if len(options.header) == width and (headless or unnamed):
        del head[: int(not headless)]
        return list(options.header)
    if headless or unnamed:
        fault = f"names {filled(rows[0])} columns, so some have no name"
        fault = "has no header" if headless else fault
        raise InputError(
            f"{source} {fault}: line {head[0][0]} is '{' '.join(rows[0])[:60]}', and its rows have "
            f"{width} cells. Name all {width} columns in order, as in --header station,time,obs."
        )
    raw = head.pop(0)[1]
    header = [cell.strip().lstrip("#").strip() for cell in raw]
    if spaced and not header[0] and raw[0]:
        header = header[1:]
    one_more = all(len(cells) == len(header) + 1 and cells[-1] for _, cells in head[:50])
    if one_more and len({cells[0] for _, cells in head}) == len(head):  # R's row names
        header = ["", *header]
    may_have_units = len(head) > 1 or any(is_unit(cell) for _, cells in head for cell in cells)
    return _units(head, header, source) if may_have_units and not labels_only else header


def _meanings(header: list[str], options: ReadOptions) -> dict[str, str]:
    """What each of some columns would be read as."""
    found = {name: names.recognise([name], options.columns) for name in header}
    return {name: next(iter(ours)) for name, ours in found.items() if ours}


def _is_meant(given: set[str], own: set[str], role: str | None) -> bool:
    """Whether --header is meant for this file among several, by what it and the file's own name."""
    values = given & set(names.VALUES)
    if role == "stations":
        return not values and {"station", "lat"} <= given and not {"time", "issued"} & given
    if values:
        return role is None or role in values
    return not own & set(names.VALUES)


def renamed(
    table: pd.DataFrame, options: ReadOptions, role: str | None, source: str
) -> pd.DataFrame:
    """A table with the names of --header in place of its own. A column keeps its units."""
    old, new = [str(name) for name in table.columns], list(options.header)
    if not new or new == old:
        return table
    were, become = _meanings(old, options), _meanings(new, options)
    if not _is_meant(set(become.values()), set(were.values()), role):
        return table
    if len(new) != len(old):
        tell(f"{source} keeps its own header: it has {len(old)} columns, and --header {len(new)}.")
        return table
    pairs = list(zip(old, new, strict=True))
    if changed := [
        f"'{a}' as '{b}'" for a, b in pairs if b in become and were.get(a, become[b]) != become[b]
    ]:
        warn(f"{source} has a header of its own, but --header reads {listing(changed)}.")
    units = [names.units_in(a) if not names.units_in(b) else None for a, b in pairs]
    return table.set_axis(
        [f"{b} ({u})" if u else b for b, u in zip(new, units, strict=True)], axis=1
    )
