"""The sets of flags that commands share: how DATA is read, and what a risk table holds."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from bayes_bivbr.errors import InputError

if TYPE_CHECKING:
    from bayes_bivbr.data.options import ReadOptions


def pairs_of(flag: str, given: list[str], example: str) -> dict[str, str]:
    """The names and values of a flag that may be repeated."""
    if wrong := [pair for pair in given if "=" not in pair]:
        raise InputError(f"{flag} takes {example}, not '{wrong[0]}'.")
    return {key.strip(): value.strip() for key, _, value in (pair.partition("=") for pair in given)}


@Parameter(name="*", group="Reading DATA", negative=())
@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read DATA.

    Attributes:
        column: OURS=THEIRS, such as obs=FX, or forecast.time=XTIME for one file. May be repeated.
        where: NAME=VALUE: only the rows, slices or GRIB messages with that value. May be repeated.
        header: The names of all columns in order, separated by commas. They replace a table's own.
        member_columns: The columns that hold ensemble members, separated by commas.
        variable: What a table with one column for each station holds: obs or forecast.
        stations: A table of the stations' positions.
        grid: The file that places the cells of an unstructured grid. May be repeated.
        terrain: A raster of heights, such as a GeoTIFF, in place of the built-in map.
        obs: A separate file of observations, or a quoted pattern.
        forecast: A separate file of forecasts, at stations or on a grid.
        mean_forecast: A separate file of mean forecasts.
        neighbour_cells: Further grid cells around each station to condition on.
        lead: The one lead time to use, in hours. Default: all.
        time_is: What a bare time beside a lead time means: valid or issued.
        daily: Make daily maxima of hourly and other sub-daily values.
        day_window: The hours of a day, such as 08-18.
        time_zone: The time zone of a day, such as Europe/Berlin. Default: UTC.
        start: The first day to use, such as 2011-04-30.
        end: The last day to use.
        units: The values' units, where the file does not state them.
        obs_units: The observations' units, such as "0.1 m/s".
        forecast_units: The forecast's units.
        mean_forecast_units: The mean forecast's units.
        duplicates: Of different values for one station and day: refuse, larger or drop.
        missing: A further word or number that marks a gap. May be repeated.
        date_format: Such as %d/%m/%Y, excel or unix; or forecast=%Y%m%d for one file.
        separator: One character, tab or space.
        decimal: The decimal mark: . or ,
        encoding: Such as cp1252.
        sheet: The sheet of an xlsx file.
    """

    column: list[str] | None = None
    where: list[str] | None = None
    header: str | None = None
    member_columns: str | None = None
    variable: str | None = None
    stations: str | None = None
    grid: list[str] | None = None
    terrain: str | None = None
    obs: str | None = None
    forecast: str | None = None
    mean_forecast: str | None = None
    neighbour_cells: int | None = None
    lead: float | None = None
    time_is: str | None = None
    daily: Annotated[bool | None, Parameter(negative="--no-daily")] = None
    day_window: str | None = None
    time_zone: str | None = None
    start: str | None = None
    end: str | None = None
    units: str | None = None
    obs_units: str | None = None
    forecast_units: str | None = None
    mean_forecast_units: str | None = None
    duplicates: str | None = None
    missing: Annotated[list[str] | None, Parameter(allow_leading_hyphen=True)] = None
    date_format: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def over(self, base: "ReadOptions") -> "ReadOptions":
        """A spec's options, with these flags taking precedence."""
        given = {name: value for name, value in asdict(self).items() if value is not None}
        columns = pairs_of("--column", given.pop("column", []), "OURS=THEIRS, such as obs=FX")
        where = pairs_of("--where", self.where or [], "NAME=VALUE, such as level=10")
        given |= {"columns": base.columns | columns, "where": base.where | where}
        for name in {"member_columns", "header"} & set(given):
            given[name] = [cell.strip() for cell in given[name].split(",")]
        return base.parse(base.model_dump() | given, "The options")


@Parameter(name="*", group="Reading the tables", negative=())
@dataclass(frozen=True, kw_only=True)
class Tables:
    """How to read a portfolio and a curve.

    Attributes:
        column: OURS=THEIRS for the portfolio, such as value=TIV. May be repeated.
        separator: One character, tab or space.
        decimal: The decimal mark: . or ,
        encoding: Such as cp1252.
        sheet: The sheet of an xlsx file.
    """

    column: list[str] | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def options(self) -> "ReadOptions":
        """These flags as the readers take them."""
        from bayes_bivbr.data.options import ReadOptions

        return Reading(**asdict(self)).over(ReadOptions())


@Parameter(name="*", negative=())
@dataclass(frozen=True, kw_only=True)
class Districts:
    """Named areas.

    Attributes:
        areas: Named areas: a table of area and station, GeoJSON, a shapefile or a GeoPackage.
        area_name: The property or the column that names the areas.
    """

    areas: Path | None = None
    area_name: str | None = None


@Parameter(name="*", negative=())
@dataclass(frozen=True, kw_only=True)
class Warned(Districts):
    """When an area counts as passing a level.

    Attributes:
        at_least: How many of an area's sites must exceed a level.
        share: In place of that, the part of its surface, such as 0.25. Stations count equally.
    """

    at_least: int = 1
    share: float | None = None


@Parameter(name="*", negative=())
@dataclass(frozen=True, kw_only=True)
class Risk(Warned):
    """What a risk table holds.

    Attributes:
        threshold: A warning level. May be repeated.
        area: Stations, separated by commas. Default: all.
        leads: A window of lead times in hours, such as 24-72.
    """

    threshold: list[float]
    area: str | None = None
    leads: str | None = None

    def arguments(self) -> dict[str, Any]:
        """These flags as `area_probability` takes them, with the areas read."""
        from bayes_bivbr.products.area_values import Enough
        from bayes_bivbr.products.areas import read_areas
        from bayes_bivbr.products.summaries import distinct_levels

        levels = distinct_levels(self.threshold)
        return {
            "threshold": levels if len(levels) > 1 else levels[0],
            "stations": [label.strip() for label in self.area.split(",")] if self.area else None,
            "leads": window_of(self.leads),
            "areas": self.areas and read_areas(self.areas, self.area_name),
            **asdict(Enough(self.at_least, self.share)),
        }


def window_of(leads: str | None) -> tuple[float, float] | None:
    """The first and the last hour of --leads."""
    if not leads:
        return None
    try:
        ends = [float(end) for end in leads.split("-", 1)]
    except ValueError:
        raise InputError(f"--leads takes hours such as 24-72, not '{leads}'.") from None
    return ends[0], ends[-1]
