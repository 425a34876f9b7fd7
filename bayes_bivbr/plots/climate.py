"""Maps of return levels and of return periods."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm

from bayes_bivbr.data.readers import dates
from bayes_bivbr.errors import InputError, listing
from bayes_bivbr.plots import maps, style

_PERIODS = (1, 2, 5, 10, 20, 50, 100, 200, 500)  # the steps of their colour scale


def _check(result: Any, what: str, source: str) -> None:
    is_whole = isinstance(result, xr.Dataset) and {"estimate", "east"} <= set(result.variables)
    if not is_whole or result["estimate"].attrs.get("long_name") != what:
        raise InputError(f"This map shows the whole output of `{source}`. Give that.")


def _one_of(result: xr.Dataset, dim: str, label: Any) -> xr.Dataset:
    try:
        chosen = (result if dim in result.dims else result.expand_dims(dim)).sel({dim: label})
    except (KeyError, TypeError, ValueError):
        have = listing(map(dates.label, np.ravel(result.coords.get(dim, "none"))))
        raise InputError(f"There is no {dim} {label} to map. The result has {have}.") from None
    return chosen.isel({dim: 0}) if dim in chosen.dims else chosen


def _draw(ax: Axes, result: xr.Dataset, values: xr.DataArray, title: str, **colours: Any) -> Any:
    if values.dims != ("station",):
        others = listing(dim for dim in values.dims if dim != "station")
        raise InputError(f"A map shows one value a site. Choose one {others}, with .sel().")
    return maps.map_of(ax, result, values, title, result["east"].attrs["projection"], **colours)


def return_level_map(
    levels: xr.Dataset, period: float | None = None, *, axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """Maps of one return level, of the width of its interval, and with a trend of its change.

    Parameters
    ----------
    levels : Dataset
        The output of `Fit.return_levels`, at stations or on a raster.
    period : float, optional
        By default the longest.
    axes : sequence of Axes, optional
        One for each panel. By default on a new figure.

    Returns
    -------
    list of Axes

    Examples
    --------
    >>> axes = bb.plots.return_level_map(climate.return_levels([10, 50], unit="years"), 50)
    """
    _check(levels, "return level", "return_levels")
    one = _one_of(levels, "period", levels["period"].max().item() if period is None else period)
    one = one.squeeze("year") if one.sizes.get("year") == 1 else one
    units, width = one["estimate"].attrs.get("units"), one["upper"] - one["lower"]
    title = f"Passed once in {one['period'].item():g} {one['period_unit'].item()}"
    title += (
        f", as of {one['year'].item():g}" if "year" in one.coords and not one["year"].ndim else ""
    )
    panels = [
        (one["estimate"], title, "return level", {"cmap": "YlOrRd"}),
        (width, f"Width of the {one.attrs['level']:.0%} interval", "width", {}),
    ]
    if "change" in one:
        most = float(abs(one["change"]).max())
        about_zero: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -most, "vmax": most}
        panels.append((one["change"], "Change per decade", "change", about_zero))
    row = style.row_of_axes(axes, len(panels), 5.0, 5.2)
    for ax, (values, heading, label, colours) in zip(row, panels, strict=True):
        drawn = _draw(ax, one, values, heading, **maps.usual_range(values) | colours)
        style.colour_bar(drawn, ax, style.with_units(label, units))
    return row


def return_period_map(
    periods: xr.Dataset, time: Any = None, *, axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """Maps of how rare one storm was: the estimate, between the two ends of its interval.

    Parameters
    ----------
    periods : Dataset
        The output of `Fit.return_period`.
    time : date or year, optional
        By default the one whose values are the rarest on average.
    axes : sequence of Axes, optional
        Three. By default on a new figure.

    Returns
    -------
    list of Axes

    Examples
    --------
    >>> axes = bb.plots.return_period_map(climate.return_period(annual))
    """
    _check(periods, "return period", "return_period")
    if time is None and "time" in periods.dims:
        rarity = periods["lower"].copy(data=np.log(periods["lower"].values))
        time = rarity.mean([dim for dim in rarity.dims if dim != "time"]).idxmax().values[()]
    one = periods if time is None else _one_of(periods, "time", time)
    one = one.squeeze([dim for dim, size in one.sizes.items() if size == 1 and dim != "station"])
    name = [dates.label(one[own].values[()]) for own in ("storm", "time") if own in one.coords]
    titles = {
        "lower": f"At least ({one.attrs['level']:.0%} interval)",
        "estimate": style.literal(", ".join(filter(None, name)) or "Return period"),
        "upper": "At most",
    }
    row, steps = style.row_of_axes(axes, 3, 4.0, 5.0), BoundaryNorm(_PERIODS, 256, extend="both")
    for ax, (key, title) in zip(row, titles.items(), strict=True):
        drawn = _draw(
            ax, one, one[key].clip(max=2 * _PERIODS[-1]), title, cmap="YlOrRd", norm=steps
        )
    style.colour_bar(drawn, row, f"return period ({one['period_unit'].item()})")
    return row
