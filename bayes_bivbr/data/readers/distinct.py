"""A long column as codes into its distinct values, so that each of those is parsed only once."""

import numpy as np
import pandas as pd

from bayes_bivbr._utils.types import Array

_ROWS_AT_ONCE = 20_000  # all at once, pandas would take several times the column's memory


def distinct_values(column: pd.Series | Array) -> tuple[Array, pd.Index]:
    """Each row's code, and the values in the order in which they appear. A gap is a value."""
    rows = pd.Series(column, copy=False)
    starts = range(0, max(len(column), 1), _ROWS_AT_ONCE)
    codes, found, count = np.empty(len(rows), np.int32), [], 0
    for start in starts:
        own, values = pd.factorize(rows.iloc[start : start + _ROWS_AT_ONCE], use_na_sentinel=False)
        codes[start : start + len(own)] = own + count
        found.append(values)
        count += len(values)
    merged, distinct = pd.factorize(found[0].append(found[1:]), use_na_sentinel=False)
    return merged.astype(np.int32)[codes], distinct
