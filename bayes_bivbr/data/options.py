"""Options that settle how a file is read: keywords of `read`, flags, or a spec's [data] table."""

import re
from collections.abc import Mapping
from datetime import UTC, timedelta, timezone, tzinfo
from typing import TYPE_CHECKING, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from bayes_bivbr._utils.settings import Settings

if TYPE_CHECKING:
    import xarray as xr

Files = str | tuple[str, ...] | None  # a path, a pattern, or several of them
ROLES = ("obs", "forecast", "mean_forecast")
_SCOPES = (*ROLES, "stations")
_OF_THE_DAY = ("daily", "day_window", "time_zone", "time_is")
_WINDOW = re.compile(r"(\d\d?)(?::(\d\d))? *- *(\d\d?)(?::(\d\d))?")
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d\d?):?(\d\d)?")


def _window(text: str) -> tuple[float, float]:
    if not (found := _WINDOW.fullmatch(text)) or max(int(found[1]), int(found[3])) > 24:
        raise ValueError(f"'{text}' must be hours such as 08-18; give a zone with --time-zone")
    start, end = (int(found[k]) + int(found[k + 1] or 0) / 60 for k in (1, 3))
    return start, (end - start) % 24 or 24.0


def _zone(name: str) -> tzinfo:
    try:
        if found := _OFFSET.fullmatch(name):
            offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
            return timezone(offset if found[1] == "+" else -offset)
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"'{name}' is no time zone; write Europe/Berlin or UTC+1") from None


def _of_file(named: Mapping[str, str], role: str | None) -> dict[str, str]:
    """The entries for one file. A key such as `forecast.time` holds for that file alone."""
    out = {key: value for key, value in named.items() if "." not in key}
    for key, value in named.items():
        scope, dot, name = key.partition(".")
        if dot and (scope == role or scope not in _SCOPES):
            out[name if scope == role else key] = value
    return out


def in_hours(lead: Any) -> float:
    """A lead time in hours, from a number of hours or from any library's time span."""
    if isinstance(lead, timedelta):
        return lead.total_seconds() / 3600
    if hasattr(lead, "dtype") and lead.dtype.kind == "m":
        return float(lead.astype("timedelta64[s]").astype("int64")) / 3600
    return float(lead)


class ReadOptions(Settings):
    """`docs/data.md` explains each option."""

    columns: dict[str, str] = Field(default_factory=dict)
    where: dict[str, str] = Field(default_factory=dict)
    header: tuple[str, ...] = ()
    member_columns: tuple[str, ...] = ()
    variable: Literal["obs", "forecast", "mean_forecast"] | None = None
    stations: str | None = None
    grid: Files = None
    terrain: str | None = None
    obs: Files = None
    forecast: Files = None
    mean_forecast: Files = None
    neighbour_cells: int = Field(0, ge=0, le=8)
    lead: float | None = None
    time_is: Literal["valid", "issued"] | None = None
    daily: bool | None = None
    day_window: str | None = None
    time_zone: str | None = None
    start: str | None = None
    end: str | None = None
    units: str | None = None
    obs_units: str | None = None
    forecast_units: str | None = None
    mean_forecast_units: str | None = None
    missing: tuple[str | float, ...] = ()
    duplicates: Literal["refuse", "larger", "drop"] = "refuse"
    date_format: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None

    @field_validator("lead", mode="before")
    @classmethod
    def _in_hours(cls, lead: Any) -> Any:
        return in_hours(lead) if isinstance(lead, timedelta) or hasattr(lead, "dtype") else lead

    @field_validator("where", mode="before")
    @classmethod
    def _as_text(cls, where: Any) -> Any:
        return {k: str(v) for k, v in where.items()} if isinstance(where, Mapping) else where

    @field_validator("day_window", "time_zone")
    @classmethod
    def _readable(cls, text: str | None, info: Any) -> str | None:
        if text is not None:
            (_window if info.field_name == "day_window" else _zone)(text)
        return text

    @property
    def window(self) -> tuple[float, float]:
        """The hour at which a day starts, and its length in hours."""
        return _window(self.day_window or "00-24")

    @property
    def zone(self) -> tzinfo:
        """The time zone of the days."""
        return _zone(self.time_zone or "UTC")

    @property
    def asks_for_days(self) -> bool:
        """Whether sub-daily values become daily ones, even with no daily file beside them."""
        return bool(self.day_window or self.time_zone) if self.daily is None else self.daily

    def day_attributes(self) -> dict[str, str]:
        """How days were made, as attributes of a Dataset."""
        given = {name: getattr(self, name) for name in _OF_THE_DAY}
        return {f"read_{name}": str(value) for name, value in given.items() if value is not None}

    def with_day_of(self, data: "xr.Dataset") -> "ReadOptions":
        """These options, with the way in which the days of `data` were made."""
        made = {k: data.attrs[f"read_{k}"] for k in _OF_THE_DAY if f"read_{k}" in data.attrs}
        return self.parse(self.model_dump() | made, "The attributes")

    def only_the_day(self) -> "ReadOptions":
        """The options that still matter for data that have been read."""
        return ReadOptions(daily=self.daily, day_window=self.day_window, time_zone=self.time_zone)

    def for_file(self, role: str | None) -> "ReadOptions":
        """One file's options. A date format such as `forecast=%Y%m%d` is for that file alone."""
        scope, _, pattern = (self.date_format or "").partition("=")
        of_one_file = pattern if scope == role else None
        own = {
            "columns": _of_file(self.columns, role),
            "where": _of_file(self.where, role),
            "date_format": of_one_file if scope in _SCOPES else self.date_format,
        }
        return self.model_copy(update=own)

    def files(self) -> list[Files]:
        """The further files that these options name."""
        named = (self.stations, self.grid, self.terrain, *(getattr(self, role) for role in ROLES))
        return [files for files in named if files]

    def for_other_days(self) -> "ReadOptions":
        """These options less those that pick the training period and its files."""
        return self.model_copy(update=dict.fromkeys(("start", "end", "terrain", *ROLES)))
