"""The CSV that `risk` and `daily` write."""

from typing import Any

import pandas as pd
import xarray as xr

from bayes_bivbr._utils.files import PathLike, atomic
from bayes_bivbr.errors import printable
from bayes_bivbr.products.summaries import Window, area_probability, exceedance, quantiles
from bayes_bivbr.record.ensemble_file import EnsembleLike


def _as_table(columns: dict[str, xr.DataArray], last: str) -> pd.DataFrame:
    data = xr.Dataset(columns)
    keys = [*(dim for dim in ("issued", "lead", "time") if dim in data.dims), last]
    valid = ["time"] * ("lead" in data.dims)
    return data.to_dataframe(keys).reset_index()[[*keys[:-1], *valid, last, *columns]]


def write_risk_table(
    ensemble: EnsembleLike, path: PathLike, threshold: float, leads: Window, **area: Any
) -> None:
    """A CSV with a row for each day or run and each station, or with `areas` each area.

    `area` holds the other arguments of `area_probability`.
    """
    chance = area_probability(ensemble, threshold, leads=leads, **area)
    columns, last = {}, "station" if area["areas"] is None else "area"
    if last == "station":
        for level in quantiles(ensemble, leads=leads):
            columns[f"q{100 * level['quantile'].item():02.0f}"] = level.drop_vars("quantile")
        columns["probability"] = exceedance(ensemble, threshold, leads=leads)
    table = _as_table(columns | {"area_probability": chance}, last)
    # A spreadsheet would run a name that starts like a formula; the apostrophe keeps it text.
    table[last] = table[last].map(printable).str.replace(r"^([=+\-@])", r"'\1", regex=True)
    with atomic(path) as temporary:
        table.to_csv(
            temporary, index=False, float_format="%.6g", encoding="utf-8-sig", compression=None
        )
