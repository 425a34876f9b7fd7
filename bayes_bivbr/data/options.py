"""Options that settle how a file is read: keywords of `read`, flags, or a spec's [data] table."""

from typing import Literal

from pydantic import Field

from bayes_bivbr._utils.settings import Settings


class ReadOptions(Settings):
    """`docs/data.md` explains each option."""

    columns: dict[str, str] = Field(default_factory=dict)
    member_columns: tuple[str, ...] = ()
    variable: Literal["obs", "forecast", "mean_forecast"] | None = None
    stations: str | None = None
    obs: str | None = None
    forecast: str | None = None
    mean_forecast: str | None = None
    neighbour_cells: int = Field(0, ge=0, le=8)
    lead: float | None = None
    start: str | None = None
    end: str | None = None
    units: str | None = None
    missing: tuple[str | float, ...] = ()
    date_format: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None

    def with_day_of(self, data):
        return self

    def day_attributes(self):
        return {}

    def files(self) -> list[str]:
        """The further files that these options name."""
        return [f for f in (self.stations, self.obs, self.forecast, self.mean_forecast) if f]

    def for_other_days(self) -> "ReadOptions":
        """These options less those that pick the training period and its files."""
        return self.model_copy(
            update=dict.fromkeys(("start", "end", "obs", "forecast", "mean_forecast"))
        )
