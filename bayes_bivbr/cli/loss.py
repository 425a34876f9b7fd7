"""The work of the command `loss`."""

from pathlib import Path

import pandas as pd

from bayes_bivbr._utils.files import atomic, write_bytes
from bayes_bivbr.data.readers.dates import label
from bayes_bivbr.errors import counted, printable
from bayes_bivbr.products.loss_table import DIGITS, QUANTILES, ranked_rows, summary_of
from bayes_bivbr.products.losses import Losses
from bayes_bivbr.products.table_files import write_csv
from bayes_bivbr.verification.text import columns

_RANKED = 10  # days that are printed
_PRINTED = ("rank", "storm", "issued", "lead", "time", "mean", *QUANTILES)


def _cell(name: str, value: object) -> str:
    if isinstance(value, pd.Timestamp):
        return label(value.to_datetime64())
    if isinstance(value, float):
        is_large = name in ("mean", *QUANTILES) and value >= 1000
        return "-" if pd.isna(value) else format(value, ",.0f" if is_large else ".4g")
    return printable(str(value))


def ranking(found: Losses) -> str:
    """The costliest storms or days as text."""
    rows = ranked_rows(summary_of(found.in_all))
    names = [name for name in _PRINTED if name in rows]
    cells = [[_cell(k, row[k]) for k in names] for row in rows[:_RANKED].to_dict("records")]
    lines = columns([names, *cells])[:-1]
    if len(rows) > _RANKED:
        lines.append(f"and {len(rows) - _RANKED} more in the table")
    if len(lacking := found.left_out):
        addresses = counted(len(lacking), "address", "addresses")
        lines.append(f"Left out: {addresses}, worth {lacking['value'].sum():,.15g}")
    return "\n".join(lines)


def write_figure(found: Losses, path: Path) -> None:
    """Of the whole portfolio."""
    from bayes_bivbr.plots import loss_exceedance
    from bayes_bivbr.plots.style import as_png

    write_bytes(path, as_png(loss_exceedance(found.in_all)))


def write_left_out(found: Losses, path: Path) -> None:
    """A row for each address that a loss lacks."""
    with atomic(path) as temporary:
        write_csv(found.left_out, temporary, DIGITS)
