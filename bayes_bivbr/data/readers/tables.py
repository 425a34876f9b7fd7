"""From a table file to a DataFrame whose index holds the file's row numbers."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers.containers import format_of, unpacked
from bayes_bivbr.data.readers.headers import filled, header_position, take_header
from bayes_bivbr.data.readers.names import UTC_OFFSET, is_summary, recognise
from bayes_bivbr.data.readers.sheets import sheet_rows
from bayes_bivbr.data.readers.text import Row, decode, split_rows
from bayes_bivbr.data.units import is_unit
from bayes_bivbr.errors import EmptyInputError, InputError, listing, warn

_HEAD, _FOOT = 200, 20  # rows in which a header and a footer are sought
_CELLS_AT_ONCE = 50_000
_CODED = pa.dictionary(pa.int32(), pa.string())
_NUMBER = re.compile(r"[-+]?[.,]?\d")


def read_table(path: Path, options: ReadOptions, labels_only: bool = False) -> pd.DataFrame:
    """Read text, xlsx or Parquet, packed or not. With `labels_only`, no row needs a number."""
    with ExitStack() as files:
        return _read_plain(unpacked(path, files), options, labels_only)


def _read_plain(path: Path, options: ReadOptions, labels_only: bool) -> pd.DataFrame:
    kind = format_of(path)
    if kind == "parquet":
        return _parquet(path)
    enforce("bytes in a table", path.stat().st_size)
    if kind == "xlsx":
        rows, from_1904 = sheet_rows(path, options)
        frame = _frame(iter(rows), path.name, options, False, labels_only)
        frame.attrs["from_1904"] = from_1904
        return frame
    text = decode(path.read_bytes(), options.encoding, path.name)

    def table(block: str) -> pd.DataFrame:
        rows, separator = split_rows(block, options.separator, path.name)
        return _frame(rows, path.name, options, separator == " ", labels_only)

    if places := _block_of_places(text):
        return _with_places(table("\n" * places.count("\n") + text[len(places) :]), table(places))
    return table(text)


def _block_of_places(text: str) -> str:
    """Open-Meteo's first block, which lists the places above a blank line and the values."""
    end = text.find("\n\n", 0, 1_000_000)
    first, second = (text[at : at + 2000].partition("\n")[0].split(",") for at in (0, end + 2))
    are_places = end > 0 and "latitude" in first and "time" in second and "time" not in first
    return text[:end] if are_places else ""


def _with_places(values: pd.DataFrame, places: pd.DataFrame) -> pd.DataFrame:
    key = next((name for name in places if name in values), None)
    own = places.set_index(key).reindex(values[key]) if key else places.iloc[[0] * len(values)]
    for ours, theirs in recognise(own.columns, {}).items():
        values[ours] = own[theirs].array
    if UTC_OFFSET in own:
        values[UTC_OFFSET] = own[UTC_OFFSET].array
    if key is None:
        values["station"] = values["lat"] + " " + values["lon"]
    return values


def _parquet(path: Path) -> pd.DataFrame:
    from pyarrow import dataset, parquet

    # Left to itself, Arrow would read the folder station=00011 as the number 11.
    keys = dict.fromkeys(f.name.partition("=")[0] for f in path.rglob("*=*") if f.is_dir())
    folders = dataset.partitioning(pa.schema([(key, pa.string()) for key in keys]), flavor="hive")
    try:
        files = dataset.dataset(path, partitioning=folders)
        enforce("values in memory", files.count_rows() * len(files.schema))
        return parquet.read_table(path, partitioning=folders).to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path.name} is damaged or cut off ({error}). Copy it again.") from None


def _without_footer(rows: Iterable[Row], width: int, name: str) -> Iterator[Row]:
    """The rows, less any last ones that are a remark or a total."""
    last: deque[Row] = deque()
    for row in rows:
        last.append(row)
        if len(last) > _FOOT:
            yield last.popleft()
    while last:
        number, cells = last[-1]
        first = next((cell.strip() for cell in cells if cell.strip()), "")
        remark = width > 2 and filled(cells) <= 1 and not cells[0][:1].isdigit()
        if not remark and not is_summary(first):
            break
        last.pop()
        if first:
            warn(f"{name}: line {number} was taken as a footer and skipped: {' '.join(cells)[:60]}")
    yield from last


def _with_names_whole(rows: Iterable[Row], width: int) -> Iterator[Row]:
    """Rows of a fixed-width table, in which blanks have split a name."""
    for number, cells in rows:
        start = next((i for i, cell in enumerate(cells) if not _NUMBER.match(cell)), 0)
        if cells[0][:1].isalpha() and len(cells) > 1 and not _NUMBER.match(cells[1]):
            start = 1
        end = start + max(len(cells) - width, 0) + 1
        whole = [*cells[:start], " ".join(cells[start:end]), *cells[end:]]
        yield number, whole + [""] * (width - len(whole))


def _square(rows: Iterable[Row], width: int, name: str, spaced: bool) -> Iterator[Row]:
    """Rows of the header's width. Between blanks there is no telling what a short one lacks."""
    short = []
    for number, cells in rows:
        if len(cells) != width:
            if filled(cells[width:]) or (spaced and len(cells) < width):
                raise InputError(
                    f"{name}: line {number} has {len(cells)} cells, but the header has {width}. "
                    "Write gaps as NA, quote cells that hold the separator, or set --separator."
                )
            if len(cells) < width and filled(cells):
                short.append(number)
            cells = (cells + [""] * width)[:width]
        yield number, cells
    if short:
        warn(f"{name}: lines {listing(short)} end early; their last cells count as missing.")


def _column(chunks: list[pa.Array]) -> Any:
    """A column from its chunks of text, or of codes into their distinct cells."""
    whole = pa.chunked_array(chunks)
    if not pa.types.is_dictionary(whole.type):
        return pd.arrays.ArrowExtensionArray(whole)
    coded = whole.unify_dictionaries().combine_chunks()
    distinct = pd.Index(pd.arrays.ArrowExtensionArray(coded.dictionary))
    return pd.Categorical.from_codes(coded.indices.to_numpy(), distinct)


def _packed(rows: Iterator[Row], header: list[str]) -> pd.DataFrame:
    """The cells as Arrow text, which takes a tenth of the memory of Python's strings.

    A column whose first cells often repeat, such as a station's id, keeps each distinct cell once.
    """
    numbers, pool = [np.zeros(0, np.int32)], pa.system_memory_pool()
    chunks: list[list[pa.Array]] = [[] for _ in header]
    repeats: list[bool] = []
    while batch := list(islice(rows, max(_CELLS_AT_ONCE // len(header), 200))):
        numbers.append(np.array([number for number, _ in batch], np.int32))
        columns = list(zip(*(cells for _, cells in batch), strict=True))
        repeats = repeats or [2 * len(set(cells)) < len(cells) for cells in columns]
        for own, cells, coded in zip(chunks, columns, repeats, strict=True):
            own.append(pa.array(cells, _CODED if coded else pa.string(), memory_pool=pool))
    arrays = {
        place: _column(chunks.pop(0) or [pa.array([], pa.string())]) for place in range(len(header))
    }
    frame = pd.DataFrame(arrays, np.concatenate(numbers), copy=False).set_axis(header, axis=1)
    frame.attrs["numbered"] = True
    return frame


def _frame(
    rows: Iterator[Row], name: str, options: ReadOptions, spaced: bool, labels_only: bool
) -> pd.DataFrame:
    head = list(islice(rows, _HEAD))
    rules = [
        i for i, (_, cells) in enumerate(head[:12]) if i and all(set(c) == {"-"} for c in cells)
    ]
    ruled = spaced and bool(rules)
    if ruled:
        head = [head[rules[0] - 1], *head[rules[0] + 1 :]]
    elif head:
        head = head[header_position(head, options) :]
    if len(head) < 2:
        raise EmptyInputError(
            f"{name} is empty or has no rows below its header. Give a file with data."
        )
    first = head[0][1]

    def is_data(row: Row) -> bool:
        return row[1] != first and row[1][0][:1] != "#"

    below = head[1][1]  # NDBC marks its row of units as a comment, like its header
    has_units = len(below) == len(first) and any(map(is_unit, below)) and len(head) > 2
    head[1 + has_units :] = filter(is_data, head[1 + has_units :])
    header = take_header(head, options, name, spaced, labels_only)
    body = _without_footer(chain(head, filter(is_data, rows)), len(header), name)
    body = _with_names_whole(body, len(header)) if ruled else body
    return _packed(_square(body, len(header), name, spaced), header)
