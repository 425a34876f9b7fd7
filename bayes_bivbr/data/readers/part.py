"""What every reader returns, so that tables and arrays go on through one set of rules."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import xarray as xr

CLOCKS = ("stamp", "issued", "lead", "period_start", "period_end", "period_hours", "hour_of_day")
PERIOD = ("since", "until")  # see `periods.py`
GRID = ("grid_y", "grid_x")
NORTH = " (north part)"  # `forecast` may be an east part, with a variable of this ending beside it


@dataclass(frozen=True)
class Part:
    """The content of a file, under our names.

    From a reader, `data` has stations or a grid, and says when by any of the coordinates `CLOCKS`:
    the time as the file states it, the issue time, the lead in hours, and so on. After
    `timing.to_rows`, it has rows along a `time` that may repeat, and perhaps `lead` and the
    coordinates `PERIOD`.
    """

    data: xr.Dataset
    name: str
    taken: Mapping[str, str] = field(default_factory=dict)  # our names, and the file's
    columns: tuple[str, ...] = ()
    time_is: Literal["valid", "probably valid", "unknown"] = "valid"
    labelled: bool = True  # whether the file names its sites
    stamp_hours: float = 0.0  # issued + lead - time
    of_maxima: bool = False  # whether the file says that its values are maxima over time
    storms: Mapping[Any, str] = field(default_factory=dict)  # see `storm_names.py`

    @property
    def is_grid(self) -> bool:
        """Whether the data still lie on a grid."""
        return GRID[0] in self.data.dims

    def having(self, data: xr.Dataset) -> "Part":
        """The same part with other data."""
        return replace(self, data=data)
