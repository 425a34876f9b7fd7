"""The table that `risk` and `daily` write."""

from typing import Any

import xarray as xr

from bayes_bivbr._utils.files import PathLike, atomic
from bayes_bivbr._utils.formats import format_of
from bayes_bivbr.products.export import export
from bayes_bivbr.products.summaries import Levels, Window, area_probability, exceedance, quantiles
from bayes_bivbr.products.table_files import as_rows, write_csv
from bayes_bivbr.record.ensemble_file import EnsembleLike, open_ensemble


def write_risk_table(
    ensemble: EnsembleLike, path: PathLike, threshold: Levels, leads: Window, **area: Any
) -> None:
    """A row for each day or run and each station, or with `areas` each area.

    With several thresholds, there is such a row for each.

    It is a CSV unless the suffix names another format. `area` holds the other arguments of
    `area_probability`.
    """
    with open_ensemble(ensemble) as data:
        chance, columns = area_probability(data, threshold, leads=leads, **area), {}
        if area["areas"] is None:
            for level in quantiles(data, leads=leads):
                columns[f"q{100 * level['quantile'].item():02.0f}"] = level.drop_vars("quantile")
            columns["probability"] = exceedance(data, threshold, leads=leads)
            chance = chance.broadcast_like(columns["probability"])
    table = xr.Dataset(columns | {"area_probability": chance})
    if format_of(path) in (None, "CSV"):
        with atomic(path) as temporary:
            write_csv(as_rows(table), temporary)
    else:
        export(table, path)
