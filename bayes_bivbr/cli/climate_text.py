"""Return levels and return periods as the commands print them."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr.data.readers.dates import label
from bayes_bivbr.errors import counted, printable
from bayes_bivbr.plots.words import unit_name
from bayes_bivbr.products.table_files import as_rows
from bayes_bivbr.verification.text import columns

_MOST_ROWS = 200
_LONGEST = 10_000  # years; no record speaks of more
_INTERVALS = {"estimate": ("lower", "upper"), "change": ("change_lower", "change_upper")}


def heading(found: xr.Dataset) -> str:
    """What the numbers are, and their units."""
    what = "Return periods in years"
    if "period" in found.dims:
        periods = ", ".join(f"{own:g}" for own in found["period"].values)
        units = unit_name(found["estimate"].attrs.get("units")) or "the data's units"
        what = f"Return levels in {units} for {periods} years"
    climate = f", in the climate of {found['year'].item():g}" if "year" in found.coords else ""
    climate += f", with {found.attrs['covariates']}" if "covariates" in found.attrs else ""
    sites = counted(found.sizes["station"], "site")
    return printable(f"{what} at {sites}{climate}. Intervals hold {found.attrs['level']:.0%}.")


def _period(value: float) -> str:
    return (
        f"over {_LONGEST:,}"
        if value > _LONGEST
        else f"{value:,.0f}"
        if value >= 10
        else f"{value:.2g}"
    )


def _cells(rows: pd.DataFrame, name: str, are_periods: bool) -> list[str]:
    """Estimates with their intervals. Levels get the decimals that show two digits of its width."""
    values = rows[[name, *_INTERVALS[name]]].to_numpy()
    width = np.median(values[:, 2] - values[:, 1]) if len(values) and not are_periods else 0
    decimals = max(1 - int(np.floor(np.log10(width or 1))), 0)
    written = _period if are_periods else f"{{:.{decimals}f}}".format
    return ["{} [{}, {}]".format(*map(written, own)) for own in values]


def _key(value: object) -> str:
    if isinstance(value, pd.Timestamp):
        return label(value.to_datetime64())
    return f"{value:g}" if isinstance(value, float) else printable(str(value))


def table(found: xr.Dataset) -> str:
    """A row for each site and period; or for return periods, the rarest values first."""
    rows = as_rows(found, ("time", "storm")).dropna(subset="estimate")
    names = {"period": "years", "estimate": "level", "change": "change per decade"}
    if "period" not in found.dims:
        rows = rows.sort_values(["estimate", "lower"], ascending=False)
        names = {"estimate": "years"}
    keys = [name for name in rows if name not in found.data_vars]
    first, are_periods = rows[:_MOST_ROWS], "period" not in found.dims
    cells = {name: [_key(own) for own in first[name]] for name in keys}
    cells |= {name: _cells(first, name, are_periods) for name in _INTERVALS if name in rows}
    headings = [names.get(str(name), str(name)) for name in cells]
    text = columns([headings, *map(list, zip(*cells.values(), strict=True))])[:-1]
    if len(rows) > _MOST_ROWS:
        text.append(f"and {len(rows) - _MOST_ROWS:,} more rows; write them with -o FILE.csv")
    return "\n".join(text)
