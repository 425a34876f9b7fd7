"""From the bytes of a text table to rows of cells: encoding and separator."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import islice

from bayes_bivbr.data.readers.names import is_known
from bayes_bivbr.errors import InputError, warn

Row = tuple[int, list[str]]  # line number and cells

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}
RULE = re.compile(r"^[^,;|\t\n]*\n *-{3,}( +-+)+ *$", re.MULTILINE)  # under a fixed-width header
_DATE_THEN_CLOCK = re.compile(r"(?<=\d) (?=\d{1,2}:\d\d)")


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if abs(even - odd) > min(len(raw), 400) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(raw: bytes, encoding: str | None, name: str) -> str:
    """Decode text, with Unix line ends and no byte-order mark."""
    stated = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(stated or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {encoding} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        if stated:
            raise InputError(
                f"{name} is not {stated} at byte {error.start}. Set --encoding."
            ) from None
        if re.search("[^\x00-\x7f]", raw.decode(errors="ignore")) and b"\0" not in raw:
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{name} is partly UTF-8, but line {line} is not. Correct it, or set --encoding."
            ) from None
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            warn(
                f"{name} is not UTF-8 and was read as Windows-1252. If names look wrong, set "
                "--encoding."
            )
    if "\0" in text:
        raise InputError(
            f"{name} is not text, xlsx, Parquet, netCDF, Zarr or GRIB. Export it as one of those."
        )
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _lines(text: str) -> Iterator[str]:
    """One line at a time. StringIO would copy the text, at four bytes a letter."""
    return (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _split(text: str, separator: str) -> Iterator[Row]:
    lines = _lines(text)
    if separator == " ":
        lines = (_DATE_THEN_CLOCK.sub("T", line.strip().replace("\t", " ")) for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        if any(cells):
            yield reader.line_num, cells


def _evidence(text: str, separator: str) -> tuple[bool, bool]:
    """Whether a separator gives rows of one width, and whether it gives a header as wide."""
    try:
        rows = [cells for _, cells in islice(_split(text, separator), 200)]
    except csv.Error:
        return False, False
    body = rows[len(rows) // 2 :]
    width, count = Counter(map(len, body)).most_common(1)[0] if body else (0, 0)
    regular = width > 1 and count >= len(body) / 2
    return regular, regular and any(len(r) >= width - 1 and any(map(is_known, r)) for r in rows)


def split_rows(text: str, separator: str | None, name: str) -> tuple[Iterator[Row], str]:
    """The rows that are not blank, and the separator that was used."""
    if declared := re.match(r'"?sep=(.)"?[^\n]*', text):
        text, separator = text[declared.end() :], separator or declared[1]
    separator = _SEPARATOR_NAMES.get(separator or "", separator)
    if separator is None:
        sample = text[:2_000_000]
        evidence = partial(_evidence, sample)
        separator = " " if RULE.search(sample[:2000]) else max(_SEPARATORS, key=evidence)
    if len(separator) != 1:
        raise InputError(f"--separator must be one character, 'tab' or 'space', not '{separator}'.")

    def rows() -> Iterator[Row]:
        try:
            yield from _split(text, separator)
        except csv.Error as error:
            raise InputError(
                f"{name} is not a readable table ({error}). Check its quotes."
            ) from None

    return rows(), separator
