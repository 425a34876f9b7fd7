"""The rows of an xlsx workbook's data sheet."""

import zipfile
import zlib
from datetime import date
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers.names import is_known
from bayes_bivbr.data.readers.text import Row
from bayes_bivbr.errors import InputError, counted, listing, warn

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError)
_NONSENSE = (SyntaxError, KeyError, IndexError, TypeError, ValueError)  # in a sound zip archive
Cells = list[tuple[Any, ...]]


def _trimmed(row: tuple[Any, ...]) -> tuple[Any, ...]:
    """A row less its last empty cells. A cell that is only styled can be the 16,384th."""
    count = len(row) - row.count(None)
    used = (place + 1 for place, cell in enumerate(row) if cell is not None)
    return row[: max(islice(used, count), default=0)]


def _sheets(path: Path, stored_values: bool) -> tuple[dict[str, Cells], int]:
    """Each sheet's cells, and the year from which the workbook counts days."""
    import openpyxl

    with path.open("rb") as file:
        enforce("bytes in a table", sum(i.file_size for i in zipfile.ZipFile(file).infolist()))
        book = openpyxl.load_workbook(file, read_only=True, data_only=stored_values)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs store a wrong size
        cells = {sheet.title: list(map(_trimmed, sheet.values)) for sheet in book.worksheets}
        return cells, book.epoch.year


def _holds_data(cells: Cells) -> bool:
    """Whether a sheet has known headings above something, or several rows of numbers."""
    headed = any(sum(map(is_known, row)) > 1 for row in cells[:-1][:50])
    numbers = [sum(isinstance(cell, int | float | date) for cell in row) for row in cells[:200]]
    return headed or sum(count > 1 for count in numbers) > 1


def _choose(sheets: dict[str, Cells], wanted: str | None, name: str) -> str:
    filled = [title for title, cells in sheets.items() if any(map(any, cells))]
    likely = [title for title in filled if _holds_data(sheets[title])] or filled
    if wanted not in sheets and (wanted or len(likely) > 1):
        raise InputError(f"{name} has the sheets {listing(filled)}. Choose one with --sheet.")
    return wanted or next(iter(likely or sheets))


def _warn_of_formulas(path: Path, title: str, values: Cells) -> None:
    from openpyxl.utils import get_column_letter

    written = _sheets(path, stored_values=False)[0][title]
    empty = [
        f"{get_column_letter(column)}{row}"
        for row, both in enumerate(zip(values, written, strict=True), 1)
        for column, (value, formula) in enumerate(zip_longest(*both), 1)
        if value is None and formula is not None
    ]
    if empty:
        warn(
            f"{path.name}: {counted(len(empty), 'formula')} with no stored value read as missing: "
            f"{listing(empty)}. Open the file in a spreadsheet program and save it."
        )


def sheet_rows(path: Path, options: ReadOptions) -> tuple[list[Row], bool]:
    """The rows that are not blank, and whether day numbers count from 1904."""
    try:
        sheets, epoch = _sheets(path, stored_values=True)
        title = _choose(sheets, options.sheet, path.name)
        if any(None in row for row in sheets[title]) or len(set(map(len, sheets[title]))) > 1:
            _warn_of_formulas(path, title, sheets[title])
    except InputError:
        raise
    except _DAMAGE + _NONSENSE:
        raise InputError(
            f"{path.name} is a zip archive or a damaged xlsx file. Unpack or save it again."
        ) from None
    filled = [(number, row) for number, row in enumerate(sheets[title], 1) if row]
    used = sorted(
        {place for _, row in filled for place, cell in enumerate(row) if cell is not None}
    )
    enforce("bytes in a table", 8 * len(used) * len(filled))

    def text(row: tuple[Any, ...], place: int) -> str:
        return "" if place >= len(row) or row[place] is None else str(row[place])

    rows = [(number, [text(row, place) for place in used]) for number, row in filled]
    return [(number, row) for number, row in rows if any(row)], epoch == 1904
