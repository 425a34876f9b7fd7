"""The figure of a portfolio's losses."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, PercentFormatter

from bayes_bivbr._utils.limits import whole_number
from bayes_bivbr.data.readers.dates import label
from bayes_bivbr.errors import InputError
from bayes_bivbr.plots import style

_LOOKS = (
    (style.ORANGE, "-"),
    (style.BLUE, "--"),
    ("#009E73", "-."),
    ("#CC79A7", "-"),
    ("black", ":"),
)
_DECADES = 3  # of loss that a logarithmic axis shows at most


def _name(case: xr.DataArray) -> str:
    """Such as "Kyrill, 2007-01-18"."""
    when = "time" if "time" in case.coords else "issued"
    words = [
        label(case[name].values[()]) for name in ("storm", when, "area") if name in case.coords
    ]
    words += [f"lead {case['lead'].item():g} h"] if "lead" in case.coords else []
    return style.literal(", ".join(filter(None, words)) or "loss")


def loss_exceedance(losses: xr.DataArray, most: int = 5, *, ax: Axes | None = None) -> Axes:
    """The chance of passing each loss, for the storms or days with the highest mean loss.

    Parameters
    ----------
    losses : DataArray
        The result of `loss`. With areas, each day of each area is a curve of its own.
    most : int
        How many curves to draw.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pandas as pd
    >>> portfolio = pd.DataFrame({"station": ["S000", "S001"], "value": [2e6, 5e6]})
    >>> ax = bb.plots.loss_exceedance(bb.loss(ensemble, portfolio, [(15, 0), (60, 0.5)]))
    """
    if "member" not in losses.dims or losses.isnull().all():
        raise InputError("These losses have no members. Give the result of `loss`.")
    ax, means = style.one_axes(ax, (6.8, 4.2)), losses.mean("member", skipna=False)
    order = np.argsort(-means.values.ravel())[
        : min(whole_number("most", most, 1), int(means.count()))
    ]
    places = (dict(zip(means.dims, np.unravel_index(k, means.shape), strict=True)) for k in order)
    cases, count = [losses.isel(place) for place in places], losses.sizes["member"]
    drawn = np.concatenate([case.values for case in cases])
    is_wide = 0 < 10 * np.median(drawn) < drawn.max()
    start = max(drawn.min(), drawn.max() / 10**_DECADES) / 1.2 if is_wide else 0.0
    for number, case in enumerate(cases):
        colour, line = _LOOKS[number % len(_LOOKS)]
        amounts = np.append(start, np.sort(case.values).clip(min=start))
        chances = 1 - np.arange(count + 1) / count
        ax.step(amounts, chances, where="post", color=colour, linestyle=line, label=_name(case))
    ax.set(xscale="log" if is_wide else "linear", ylim=(0, 1.02), ylabel="chance of a higher loss")
    ax.set(xlabel=style.with_units("loss", losses.attrs.get("units")))
    ax.set_title(f"The highest losses, from {count:,} members")
    ax.set_xlim(left=start)
    ax.xaxis.set_major_formatter(EngFormatter())
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(color="#e3e3e3")
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
