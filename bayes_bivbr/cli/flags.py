"""The flags that say how DATA is read, shared by every command that takes DATA."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from bayes_bivbr.errors import InputError

if TYPE_CHECKING:
    from bayes_bivbr.data.options import ReadOptions


@Parameter(name="*", group="Reading DATA", negative=())
@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read DATA.

    Attributes
    ----------
    column:
        OURS=THEIRS, such as obs=FX. May be repeated.
    member_columns:
        The columns that hold ensemble members, separated by commas.
    variable:
        What a table with one column for each station holds: obs or forecast.
    stations:
        A table of the stations' positions.
    obs:
        A separate file of observations.
    forecast:
        A separate file of forecasts, at stations or on a grid.
    mean_forecast:
        A separate file of mean forecasts.
    neighbour_cells:
        Further grid cells around each station to condition on.
    lead:
        The lead time to use, in hours.
    start:
        The first day to use, such as 2011-04-30.
    end:
        The last day to use.
    units:
        The values' units, where the file does not state them.
    missing:
        A further word or number that marks a gap. May be repeated.
    date_format:
        Such as %d/%m/%Y, or excel.
    separator:
        One character, tab or space.
    decimal:
        The decimal mark: . or ,
    encoding:
        Such as cp1252.
    sheet:
        The sheet of an xlsx file.
    """

    column: list[str] | None = None
    member_columns: str | None = None
    variable: str | None = None
    stations: str | None = None
    obs: str | None = None
    forecast: str | None = None
    mean_forecast: str | None = None
    neighbour_cells: int | None = None
    lead: float | None = None
    start: str | None = None
    end: str | None = None
    units: str | None = None
    missing: Annotated[list[str] | None, Parameter(allow_leading_hyphen=True)] = None
    date_format: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def over(self, base: "ReadOptions") -> "ReadOptions":
        """A spec's options, with these flags taking precedence."""
        given = {name: value for name, value in asdict(self).items() if value is not None}
        columns = dict(base.columns)
        for pair in given.pop("column", []):
            ours, equals, theirs = pair.partition("=")
            if not equals:
                raise InputError(f"--column takes OURS=THEIRS, such as obs=FX, not '{pair}'.")
            columns[ours.strip()] = theirs.strip()
        if self.member_columns:
            given["member_columns"] = [name.strip() for name in self.member_columns.split(",")]
        return base.parse(base.model_dump() | given | {"columns": columns}, "The options")
