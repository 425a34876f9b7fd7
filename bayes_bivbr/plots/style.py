"""Colours, new axes, and labels."""

import io
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from bayes_bivbr.errors import InputError
from bayes_bivbr.plots.words import unit_name

# From Okabe and Ito's palette for colour-blind readers.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"
SEQUENTIAL = "viridis"


def one_axes(ax: Axes | None, size: tuple[float, float] = (5.0, 3.8)) -> Axes:
    """The given axes, or those of a new figure."""
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def row_of_axes(axes: Sequence[Axes] | None, count: int, width: float = 3.2) -> list[Axes]:
    """The given axes, or a new row of them."""
    if axes is None:
        return list(
            plt.subplots(
                1,
                count,
                figsize=(width * count + 0.8, 3.2),
                layout="constrained",
                sharey=True,
                squeeze=False,
            )[1][0]
        )
    if len(axes) != count:
        raise InputError(f"This figure needs {count} axes, not {len(axes)}.")
    return list(axes)


def with_units(label: str, units: str | None) -> str:
    """An axis label."""
    return f"{label} ({literal(unit_name(units))})" if units else label


def literal(text: object) -> str:
    """A user's text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def colour_bar(drawn: Any, axes: Axes | list[Axes], label: str) -> None:
    """A colour bar as high as the last of the axes."""
    last = axes[-1] if isinstance(axes, list) else axes
    last.figure.colorbar(drawn, cax=last.inset_axes((1.04, 0, 0.045, 1)), label=label)


def as_png(axes: Axes | Sequence[Axes], dpi: int = 110) -> bytes:
    """Render the figure that holds the axes, and close it."""
    figure: Any = (axes if isinstance(axes, Axes) else axes[0]).figure
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, bbox_inches="tight", metadata={"Software": None})
    plt.close(figure)
    return buffer.getvalue()
