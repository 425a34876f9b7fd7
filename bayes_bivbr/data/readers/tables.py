"""From a table file to a DataFrame whose index holds the file's row numbers."""

import gzip
import re
import zipfile
import zlib
from collections import Counter
from pathlib import Path

import pandas as pd

from bayes_bivbr._utils.limits import LIMITS, enforce
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers.names import find, is_known
from bayes_bivbr.data.readers.text import Row, decode, split_rows
from bayes_bivbr.data.units import is_unit
from bayes_bivbr.errors import InputError, listing, warn


def read_table(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read text, gzipped text, xlsx or Parquet, told apart by content."""
    enforce("bytes in a table", path.stat().st_size)
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        return _parquet(path)
    if magic == b"PK\x03\x04":
        return _frame(_sheet_rows(path, options.sheet), path.name, options, strict=False)
    if magic in (b"\xd0\xcf\x11\xe0", b"GRIB"):
        raise InputError(f"{path.name} is an xls or GRIB file. Save it as xlsx, CSV or netCDF.")
    raw = _gunzip(path) if magic.startswith(b"\x1f\x8b") else path.read_bytes()
    rows, separator = split_rows(
        decode(raw, options.encoding, path.name), options.separator, path.name
    )
    return _frame(rows, path.name, options, strict=separator == " ")


def _gunzip(path: Path) -> bytes:
    try:
        with gzip.open(path) as file:
            raw = file.read(LIMITS["bytes in a table"][0] + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path.name} is damaged ({error}). Copy it again.") from None
    enforce("bytes in a table", len(raw))
    return raw


def _parquet(path: Path) -> pd.DataFrame:
    from pyarrow import ArrowException, parquet

    try:
        size = parquet.read_metadata(path)
        enforce("values in memory", size.num_rows * size.num_columns)
        return pd.read_parquet(path)
    except (ArrowException, OSError) as error:
        raise InputError(f"{path.name} is damaged or cut off ({error}). Copy it again.") from None


def _sheet_rows(path: Path, sheet: str | None) -> list[Row]:
    import openpyxl

    with path.open("rb") as file:
        try:
            enforce("bytes in a table", sum(i.file_size for i in zipfile.ZipFile(file).infolist()))
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        except (zipfile.BadZipFile, KeyError, OSError):
            raise InputError(
                f"{path.name} is a zip archive or a damaged xlsx file. Unpack or save it again."
            ) from None
        filled = [s.title for s in book.worksheets if any(any(row) for row in s.values)]
        if sheet not in book.sheetnames and (sheet or len(filled) > 1):
            raise InputError(
                f"{path.name} has the sheets {listing(filled)}. Choose one with --sheet."
            )
        values = book[sheet or filled[0]].values if filled else ()
        rows = [["" if cell is None else str(cell) for cell in row] for row in values]
    return [(number, row) for number, row in enumerate(rows, 1) if any(row)]


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _header_position(rows: list[Row], options: ReadOptions) -> int:
    """The first row that is about as wide as the table, preferring one with known names."""
    top = [cells for _, cells in rows[:200]]
    width = Counter(map(_filled, top[len(top) // 2 :])).most_common(1)[0][0]
    wide = [i for i, cells in enumerate(top) if _filled(cells) >= max(width - 1, min(width, 2))]

    def known(i: int) -> int:
        mapped = sum(find(name, top[i]) is not None for name in options.columns.values())
        return mapped + sum(map(is_known, top[i]))

    best = max(wide, key=known)
    return (
        best
        if known(best) > 1
        else next((i for i in wide if known(i) and i < 12 and is_known(top[i][0])), wide[0])
    )


def _frame(rows: list[Row], name: str, options: ReadOptions, strict: bool) -> pd.DataFrame:
    """With `strict`, a short row is refused: between blanks there is no telling what it lacks."""
    position = _header_position(rows, options) if rows else 0
    if len(rows) <= position + 1:
        raise InputError(f"{name} is empty or has no rows below its header. Give a file with data.")
    raw_header = rows[position][1]
    body = [row for row in rows[position + 1 :] if row[1] != raw_header and row[1][0][:1] != "#"]
    header = [cell.strip().lstrip("#").strip() for cell in raw_header]
    if strict and not header[0] and raw_header[0]:
        header = header[1:]
    one_more = all(len(cells) == len(header) + 1 and cells[-1] for _, cells in body[:50])
    if one_more and len({cells[0] for _, cells in body}) == len(body):  # R's row names
        header = ["", *header]
    if len(body) > 1 and not any(re.search(r"^\s*[-+.]?\d|\d{4}", cell) for cell in body[0][1]):
        number, cells = body.pop(0)  # with no date or number in it, it is a row of units
        units = {i: cell.strip("()[] ") for i, cell in enumerate(cells) if is_unit(cell)}
        header = [f"{h} ({units[i]})" if i in units else h for i, h in enumerate(header)]
        if _filled(cells) and not units:
            warn(f"{name}: line {number} was skipped as a header: {listing(filter(None, cells))}")
    while (
        len(header) > 2 and body and _filled(body[-1][1]) <= 1 and not body[-1][1][0][:1].isdigit()
    ):
        number, cells = body.pop()
        if any(cell.strip() for cell in cells):
            warn(f"{name}: line {number} was taken as a footer and skipped: {''.join(cells)[:60]}")
    _square(body, len(header), name, strict)
    frame = pd.DataFrame(
        [c for _, c in body], index=[n for n, _ in body], columns=header, dtype=object
    )
    frame.attrs["numbered"] = True
    return frame


def _square(body: list[Row], width: int, name: str, strict: bool) -> None:
    """Give every row the header's width, in place."""
    short = []
    for number, cells in body:
        if len(cells) == width:
            continue
        if _filled(cells[width:]) or (strict and len(cells) < width):
            raise InputError(
                f"{name}: line {number} has {len(cells)} cells, but the header has {width}. "
                "Write gaps as NA, quote cells that hold the separator, or set --separator."
            )
        if len(cells) < width and _filled(cells):
            short.append(number)
        cells[:] = (cells + [""] * width)[:width]
    if short:
        warn(f"{name}: lines {listing(short)} end early; their last cells count as missing.")
