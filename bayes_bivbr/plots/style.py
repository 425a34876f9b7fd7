"""Colours, new axes, and labels."""

import io
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import InputError, printable, warn
from bayes_bivbr.plots.words import unit_name

# From Okabe and Ito's palette for colour-blind readers.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"
SEQUENTIAL = "viridis"


def one_axes(ax: Axes | None, size: tuple[float, float] = (5.0, 3.8)) -> Axes:
    """The given axes, or those of a new figure."""
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def panels(rows: int, columns: int, width: float, height: float, **options: Any) -> Array:
    """The axes (rows, columns) of a new figure, each of that size in inches."""
    options |= {"figsize": (width * columns, height * rows), "layout": "constrained"}
    return plt.subplots(rows, columns, squeeze=False, **options)[1]


def row_of_axes(
    axes: Sequence[Axes] | None, count: int, width: float = 3.2, height: float = 3.2
) -> list[Axes]:
    """The given axes, or a new row of them."""
    if axes is None:
        return list(panels(1, count, width + 0.8 / count, height, sharey=True)[0])
    if len(axes) != count:
        raise InputError(f"This figure needs {count} axes, not {len(axes)}.")
    return list(axes)


def with_units(label: str, units: str | None) -> str:
    """An axis label."""
    return f"{label} ({literal(unit_name(units))})" if units else label


def _lacking(letters: set[str], font: str) -> set[str]:
    glyphs = font_manager.get_font(font)
    return {letter for letter in letters if not glyphs.get_char_index(ord(letter))}


def _find_fonts(text: str) -> None:
    """Add installed fonts for the letters that Matplotlib's lack, and warn of any that are left."""
    letters = set(text)
    for family in plt.rcParams["font.family"]:
        usual = font_manager.findfont(font_manager.FontProperties(family=[family]))
        letters = _lacking(letters, usual)
    for font in font_manager.fontManager.ttflist if letters else ():
        if "Last Resort" not in font.name and (left := _lacking(letters, font.fname)) != letters:
            plt.rcParams["font.family"], letters = [*plt.rcParams["font.family"], font.name], left
    if letters:
        warn(
            f"No installed font has the letters of '{text}', so they are drawn as boxes. Install "
            "one, such as Noto Sans CJK, and empty Matplotlib's cache folder."
        )


def literal(text: object) -> str:
    """A user's text, with a font that can draw it, and kept from being read as mathematics."""
    plain = printable(str(text))
    if not plain.isascii():
        _find_fonts(plain)
    return plain.replace("$", r"\$")


def with_breaks(times: Array, values: Array) -> tuple[Array, Array]:
    """Times and (lines, time) values, with a gap in the lines wherever many steps are missing."""
    steps = np.diff(times)
    breaks = np.flatnonzero(steps > 5 * np.median(steps)) + 1 if len(steps) else np.zeros(0, int)
    return np.insert(times, breaks, times[breaks]), np.insert(values, breaks, np.nan, axis=1)


def finish_series(ax: Axes, times: Array, title: str, label: str, columns: int) -> None:
    """Frame lines over time, under a legend of so many columns."""
    if times.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    ax.set(title=title, ylabel=label)
    ax.margins(x=0.01, y=0.15)
    ax.legend(ncols=columns, frameon=False, loc="upper left", fontsize="small")


def colour_bar(drawn: Any, axes: Axes | list[Axes], label: str) -> None:
    """A colour bar as high as the last of the axes. It is pointed where values lie beyond it."""
    last = axes[-1] if isinstance(axes, list) else axes
    values = np.ma.masked_invalid(drawn.get_array())
    below, above = bool(values.min() < drawn.norm.vmin), bool(values.max() > drawn.norm.vmax)
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    cax = last.inset_axes((1.04, 0, 0.045, 1))
    last.figure.colorbar(drawn, cax=cax, label=label, extend=extend)


def as_png(axes: Axes | Sequence[Axes], dpi: int = 110) -> bytes:
    """Render the figure that holds the axes, and close it."""
    figure: Any = (axes if isinstance(axes, Axes) else axes[0]).figure
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, bbox_inches="tight", metadata={"Software": None})
    plt.close(figure)
    return buffer.getvalue()
