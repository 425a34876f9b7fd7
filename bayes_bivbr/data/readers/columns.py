"""A DataFrame whose columns are recognised by name, and parsed when they are asked for."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers import date_parts, names
from bayes_bivbr.data.readers.dates import hours_ahead, parse_hours, parse_leads, parse_times
from bayes_bivbr.data.readers.distinct import distinct_values
from bayes_bivbr.data.readers.numbers import decimal_marks, parse_degrees, parse_numbers
from bayes_bivbr.data.stations import station_labels
from bayes_bivbr.errors import EmptyInputError, InputError, MissingTimeError, listing

_CLOCK = re.compile(r"\s*\d\d?:\d\d(:\d\d)?\s*")


def counts_up(values: Array) -> bool:
    """Whether values are row numbers."""
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _without_repeats(frame: pd.DataFrame) -> tuple[pd.DataFrame, set[str]]:
    """The first column of each name, and the names under which a later column differs."""
    later = frame.columns.duplicated()
    if not later.any():
        return frame, set()
    first = frame.loc[:, ~later]
    repeats = frame.loc[:, later].astype(str).items()
    return first, {str(k) for k, cells in repeats if not cells.equals(first[k].astype(str))}


class Columns:
    """A table. `found` maps our names to its columns."""

    def __init__(
        self, frame: pd.DataFrame, options: ReadOptions, source: str, role: str | None = None
    ) -> None:
        self.options, self.source = options, source
        self.from_1904 = bool(frame.attrs.get("from_1904"))
        if not frame.attrs.get("numbered"):
            unnamed = isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None
            frame = frame.rename_axis("time") if unnamed else frame
            useful = any(name is not None and name not in frame for name in frame.index.names)
            frame = frame.reset_index(drop=not useful).dropna(how="all")
        header = [str(name).strip() for name in frame.columns]
        kept = options.columns.values()  # --column must still find what it names
        spelled = zip(header, date_parts.spelled_out(header), strict=True)
        frame = frame.set_axis([old if old in kept else new for old, new in spelled], axis=1)
        blank = np.array([not name or name.startswith("Unnamed:") for name in frame], bool)
        self.frame = frame.loc[:, ~blank]
        if self.frame.empty:
            raise EmptyInputError(f"{source} is empty. Give a table with data.")
        self.row_names = next((c for _, c in frame.loc[:, blank].items() if str(c.iloc[0])), None)
        self.frame, self.ambiguous = _without_repeats(self.frame)
        self.found = names.recognise(self.frame.columns, options.columns)
        if self._id_names_the_rows():
            self.frame = self.frame.drop(columns=self.found["station"])
            self.found = names.recognise(self.frame.columns, options.columns)
        if "time" in self.found and _CLOCK.fullmatch(str(self.frame[self.found["time"]].iloc[0])):
            self.found = names.recognise(
                self.frame.columns, options.columns | {"hour": self.found["time"]}
            )
        self.found = names.sort_out_times(self.found, self.frame.columns, role, options.columns)
        for column in self.found.values():
            self._refuse_if_ambiguous(column)
        date_parts.refuse_days_as_columns(self.frame, self.found, source)
        labels = {self.found.get(name) for name in ("time", "issued", "station")}
        self.marks = decimal_marks(c for name, c in self.frame.items() if name not in labels)
        self.date_parts: list[str] = []

    def _refuse_if_ambiguous(self, column: str) -> None:
        if column in self.ambiguous:
            raise InputError(
                f"{self.source} has the column {column} twice, with different values. Remove one, "
                "or name all columns with --header."
            )

    def _id_names_the_rows(self) -> bool:
        """Whether the column that passes for the station is an `id` that differs on every row."""
        name, time = self.found.get("station", ""), self.found.get("time")
        if names.simplify(name) != "id" or "station" in self.options.columns:
            return False
        dated = time or names.find("day", self.frame.columns)
        return bool(dated and self.frame[dated].nunique() > 1 and self.frame[name].is_unique)

    def numbers(self, column: str, rows: Array | slice = slice(None)) -> Array:
        """A column's numbers, in some rows or in all."""
        label = f"{self.source}, column '{column}'"
        self._refuse_if_ambiguous(column)
        cells = self.frame[column].iloc[rows]
        if column in (self.found.get("lat"), self.found.get("lon")):
            cells = parse_degrees(cells)
        pa.default_memory_pool().release_unused()  # else Arrow keeps all that it has ever needed
        return parse_numbers(cells, self.options, self.marks, label)

    def others(self) -> list[str]:
        """The columns that were not recognised."""
        taken = {*self.found.values(), *self.date_parts, names.UTC_OFFSET}
        return [name for name in self.frame.columns if name not in taken]

    def missing_column(self, name: str) -> InputError:
        """The refusal of a table that lacks a column."""
        return (MissingTimeError if name == "time" else InputError)(
            f"{self.source} has no '{name}' column; it has {listing(self.frame.columns, 20)}. "
            f"Add one, or name it with --column {name}=NAME."
        )

    def _unnamed_times(self) -> pd.Series:
        """Times from columns of year, month and day, or from the rows' names."""
        parts = [names.find(part, self.frame.columns) for part in ("year", "month", "day")]
        if all(parts):
            return date_parts.as_dates(*(self.frame[part] for part in parts))
        if parts[1] is None and (single := parts[2] or parts[0]) and not (parts[0] and parts[2]):
            self.found["time"] = single
            return self.frame[single]
        if self.row_names is None or "station" in self.found:
            raise self.missing_column("time")
        numbers = pd.to_numeric(self.row_names.astype(object), errors="coerce").to_numpy(float)
        dated = any("date" in name.lower() for name in self.frame)
        if counts_up(numbers) and (dated or self.options.stations is None):
            raise self.missing_column("time")
        return self.row_names

    def _hours_ahead(self, times: pd.Series) -> Array | float | None:
        """How far some times are ahead of UTC, if a column or their own header says."""
        if names.UTC_OFFSET in self.frame:
            return np.nan_to_num(self.numbers(names.UTC_OFFSET)) / 3600
        return hours_ahead(names.units_in(times.name))

    def clocks(self) -> dict[str, Array]:
        """Each row's times and lead, under the names of `Part`."""
        parts = (names.find(part, self.frame.columns) for part in ("year", "month", "day"))
        self.date_parts = [part for part in parts if part]
        columns = {
            "stamp" if ours == "time" else ours: self.frame[self.found[ours]]
            for ours in ("time", "issued", "period_start", "period_end")
            if ours in self.found
        }
        if not columns or ("stamp" not in columns and len(self.date_parts) == 3):
            columns["stamp"] = self._unnamed_times()
        out = {
            name: parse_times(
                column,
                self.options.date_format,
                self.source,
                from_1904=self.from_1904,
                gaps=name == "issued" and "stamp" in columns,
                ahead=self._hours_ahead(column),
            )
            for name, column in columns.items()
        }
        if "hour" in self.found and (minute := names.find("minute", self.frame.columns)):
            hour = self.found.pop("hour")
            self.date_parts += [hour, minute]
            out["hour_of_day"] = parse_hours(self.frame[hour], self.source)
            out["hour_of_day"] = out["hour_of_day"] + self.numbers(minute) / 60
        if name := self.found.get("lead"):
            out["lead"] = parse_leads(self.frame[name], names.units_in(name), name, self.source)
        if name := self.found.get("period_hours"):
            out["period_hours"] = self.numbers(name)
        return out

    def labels(self, column: pd.Series) -> tuple[Array, Array]:
        """Each row's code, and the distinct labels in the order in which they appear."""
        codes, distinct = distinct_values(column)
        merged, labels = pd.factorize(station_labels(np.asarray(distinct, object)))
        return merged.astype(np.int32)[codes], labels
