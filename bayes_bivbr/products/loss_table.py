"""The table that `loss` writes: each storm's or day's mean loss, its quantiles, and its rank."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.files import PathLike, atomic
from bayes_bivbr._utils.formats import format_of
from bayes_bivbr.errors import InputError
from bayes_bivbr.products.export import export
from bayes_bivbr.products.losses import Losses
from bayes_bivbr.products.table_files import as_rows, write_csv

QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
DIGITS = 12  # so that a table's values add up to the portfolio's
_COUNTED = ("value", "addresses_left_out", "value_left_out")


def summary_of(losses: xr.DataArray) -> xr.Dataset:
    """The rank is by the mean, among all days and leads. Each area has its own."""
    mean = losses.mean("member", skipna=False, keep_attrs=True)
    by_area = mean.transpose(..., "area", missing_dims="ignore")
    means = pd.DataFrame(by_area.values.reshape(-1, mean.sizes.get("area", 1)))
    ranks = means.rank(ascending=False, method="min").to_numpy().reshape(by_area.shape)
    columns = {"rank": by_area.copy(data=ranks).drop_attrs(deep=False), "mean": mean}
    for name, probability in QUANTILES.items():
        own = losses.quantile(
            probability, "member", method="weibull", skipna=False, keep_attrs=True
        )
        columns[name] = own.drop_vars("quantile")
    return xr.Dataset(columns).reset_coords(list(_COUNTED))[[*columns, *_COUNTED]]


def _with_the_whole(found: Losses) -> xr.Dataset:
    """The whole portfolio comes first among the areas, as `all`."""
    whole = summary_of(found.in_all)
    if found.by_area is None:
        return whole
    name = "all"
    while name in found.by_area.indexes["area"]:
        name = f"({name})"
    parts = [whole.expand_dims(area=[name]), summary_of(found.by_area)]
    return xr.concat(parts, "area", "all", "minimal", "override").transpose(..., "area")


def ranked_rows(summary: xr.Dataset) -> pd.DataFrame:
    """The costliest day first, with its areas below it."""
    rows = as_rows(summary, ("issued", "lead", "time", "storm"))
    areas = summary.sizes.get("area", 1)
    rank_of_the_day = np.repeat(rows["rank"].to_numpy()[::areas], areas)
    return rows.iloc[np.argsort(rank_of_the_day, kind="stable")]


def check_format(path: PathLike, has_areas: bool) -> None:
    """Refuse a format that losses do not fit, before they are worked out."""
    if format_of(path) == "GeoTIFF" or (format_of(path) == "GeoJSON" and not has_areas):
        raise InputError("Write losses as a .csv or a .nc, or with --areas as a .geojson.")


def write_loss_table(found: Losses, path: PathLike) -> None:
    """It is a CSV unless the suffix names another format. GeoJSON holds the areas alone."""
    if format_of(path) in (None, "CSV"):
        with atomic(path) as temporary:
            write_csv(ranked_rows(_with_the_whole(found)), temporary, DIGITS)
    elif format_of(path) == "GeoJSON" and found.by_area is not None:
        export(summary_of(found.by_area), path)
    else:
        export(_with_the_whole(found), path)
