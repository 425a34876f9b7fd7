"""`--where`: keeping the rows of a table, or the slice of an array, that have some values."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.readers import names
from bayes_bivbr.data.readers.distinct import distinct_values
from bayes_bivbr.data.stations import station_labels
from bayes_bivbr.errors import InputError, listing


def _equal(values: pd.Series | Array, wanted: str, key: str, source: str) -> Array:
    """Which values are the wanted one: as text, or as numbers."""
    codes, distinct = distinct_values(values)
    labels = pd.Series(station_labels(np.asarray(distinct, object)))
    numbers = pd.to_numeric(labels, errors="coerce")
    number = pd.to_numeric(wanted, errors="coerce")
    same = ((labels == wanted) | (numbers == number)).to_numpy()
    if not same.any():
        raise InputError(
            f"--where {key}={wanted}: in {source}, '{key}' is only {listing(labels, 12)}."
        )
    return same[codes]


def rows_where(table: pd.DataFrame, where: Mapping[str, str], source: str) -> pd.DataFrame:
    """The chosen rows. A key that is no column of this table is for another file."""
    by_name = {str(column).strip(): column for column in table.columns}
    for key, wanted in where.items():
        if column := names.find(key, by_name):
            cells = table.loc[:, table.columns == by_name[column]]
            chosen, *again = (_equal(own, wanted, key, source) for _, own in cells.items())
            if any((own != chosen).any() for own in again):
                raise InputError(
                    f"--where {key}: {source} has that column twice, with different values. Remove "
                    "one, or name all columns with --header."
                )
            table = table[chosen]
    return table


def slice_where(data: xr.Dataset, where: Mapping[str, str], source: str) -> xr.Dataset:
    """The same along a dimension, by the values of a variable on it or by the place from 0."""
    for key, wanted in where.items():
        if (name := names.find(key, map(str, [*data.variables, *data.dims]))) is None:
            continue
        if data[name].ndim > 1:
            raise InputError(f"--where {key}: in {source} that has several dimensions. Name one.")
        chosen = _equal(np.atleast_1d(data[name].values), wanted, key, source)
        data = data.isel(dict.fromkeys(data[name].dims, chosen))
    return data
