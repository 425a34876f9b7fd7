"""A damage curve: the share of its value that an address loses in a gust."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_bivbr._utils.files import PathLike
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import units
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers import names
from bayes_bivbr.data.readers.numbers import decimal_marks, parse_numbers
from bayes_bivbr.errors import InputError, listing, tell
from bayes_bivbr.products.portfolio import table_of

CurveLike: TypeAlias = (
    Callable[[Array], Any] | pd.DataFrame | Array | Sequence[Sequence[float]] | PathLike
)
_PROBES = 2001  # gusts at which a function is checked, between the lowest and the highest member
_ROUNDING = 1e-12
_NUMBER = re.compile(r"\s*[-+]?[\d.,]+\s*%?\s*")


def _refuse_outside(gusts: Array, shares: Array) -> None:
    if (wrong := ~((shares >= 0) & (shares <= 1 + _ROUNDING))).any():
        raise InputError(
            f"The curve is {shares[wrong][0]:g} at {gusts[wrong][0]:g}, but a share of the value "
            "lies between 0 and 1. Write 5% as 0.05, put the gust first, and clip a function."
        )


def _refuse_a_fall(gusts: Array, shares: Array) -> None:
    if len(falls := np.flatnonzero(np.diff(shares) < -_ROUNDING)):
        k = falls[0]
        raise InputError(
            f"The curve falls from {shares[k]:g} at {gusts[k]:g} to {shares[k + 1]:g} at "
            f"{gusts[k + 1]:g}. A stronger gust cannot do less damage. Correct the curve."
        )


@dataclass(frozen=True)
class Function:
    """A curve that is known only where it is asked."""

    function: Callable[[Array], Any]

    def __call__(self, gusts: Array) -> Array:
        """The shares."""
        try:
            found = self.function(gusts.copy())
        except (TypeError, ValueError):  # it may have been written for one number at a time
            found = np.vectorize(self.function, otypes=[float])(gusts)
        shares = np.broadcast_to(np.asarray(found, float), gusts.shape)
        _refuse_outside(gusts, shares)
        return shares

    def review(self, lowest: float, highest: float) -> None:
        """Check it over the range that the members reached."""
        gusts = np.linspace(lowest, highest, _PROBES)
        _refuse_a_fall(gusts, self(gusts))


@dataclass(frozen=True)
class Rows:
    """A curve that is linear between its rows, and level beyond them."""

    gusts: Array
    shares: Array

    def __call__(self, gusts: Array) -> Array:
        """The shares."""
        return np.interp(gusts, self.gusts, self.shares)

    def review(self, lowest: float, highest: float) -> None:
        """Say where the members went past its ends, if that matters."""
        if lowest < self.gusts[0] and self.shares[0] > 0:
            tell(
                f"The curve starts at {self.gusts[0]:g} with {self.shares[0]:g}, which every lower "
                "gust loses too. To end that, add a row with the share 0."
            )
        if highest > self.gusts[-1] and self.shares[-2] < self.shares[-1] < 1:
            tell(
                f"The curve ends at {self.gusts[-1]:g}, and members reach {highest:.3g}. They lose "
                f"its last share, {self.shares[-1]:g}. To let it rise further, add a row."
            )


def _two_columns(source: Any, options: ReadOptions) -> tuple[pd.DataFrame, str]:
    if isinstance(source, list | tuple | np.ndarray):
        source = pd.DataFrame(list(source))
    table, name = table_of(source, options, "curve")
    headings = [str(heading) for heading in table.columns]
    table = table.loc[:, [bool(own) and not own.startswith("Unnamed:") for own in headings]]
    if table.shape[1] != 2:
        raise InputError(
            f"{name} must have two columns: the gust, and the share of the value that is lost. It "
            f"has {listing(table.columns) or 'none'}."
        )
    if all(isinstance(own, str) and _NUMBER.fullmatch(own) for own in table):  # it has no header
        first = pd.DataFrame([list(table.columns)], [1], table.columns)
        table = pd.concat([first, table.astype(str)]).set_axis(["gust", "share"], axis=1)
    return table, name


def _without_per_cent(table: pd.DataFrame, name: str) -> tuple[pd.DataFrame, bool]:
    """The table with bare numbers as its shares, and whether those are per cent."""
    heading, cells = table.columns[1], table.iloc[:, 1].astype(str).str.strip()
    if (marked := cells.str.endswith("%")).any():
        if (~marked & cells.str.contains("[1-9]")).any():
            raise InputError(f"{name} gives only some of its shares in per cent. Write them alike.")
        return pd.concat([table.iloc[:, 0], cells.str.rstrip("% ")], axis=1), True
    if "%" in str(heading):
        tell(f"{name}: '{heading}' was read as per cent, so 1 is a hundredth of the value.")
    return table, "%" in str(heading)


def read_curve(source: CurveLike, options: ReadOptions, target: str | None) -> Function | Rows:
    """`target` are the units of what the curve is given; None for a ratio."""
    if callable(source):
        return Function(source)
    table, name = _two_columns(source, options)
    table, in_per_cent = _without_per_cent(table, name)
    marks = decimal_marks(column for _, column in table.items())
    gusts, shares = (parse_numbers(v, options, marks, f"{name}, '{k}'") for k, v in table.items())
    given = ~(np.isnan(gusts) & np.isnan(shares))
    gusts, shares = gusts[given], shares[given]
    if len(gusts) < 2 or not np.isfinite(gusts + shares).all():
        raise InputError(f"{name} needs two rows or more, each with two numbers. Fill its gaps.")
    if (stated := names.units_in(table.columns[0])) and units.is_unit(stated):
        factor, offset = units.conversion(stated, target)
        gusts = gusts * factor + offset
    shares = shares / (100 if in_per_cent else 1)
    order = np.lexsort((shares, gusts))
    _refuse_outside(gusts, shares)
    _refuse_a_fall(gusts[order], shares[order])
    return Rows(gusts[order], shares[order])
