"""Figures of an ensemble."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from bayes_bivbr.data.ensembles import EnsembleLike, open_ensemble
from bayes_bivbr.data.readers import dates
from bayes_bivbr.data.reading import DataLike, as_dataset
from bayes_bivbr.data.units import convert
from bayes_bivbr.errors import InputError
from bayes_bivbr.plots import style
from bayes_bivbr.prediction.products import exceedance, quantiles


def _select(members: xr.Dataset, dim: str, label: Any) -> xr.Dataset:
    try:
        chosen = members.sel({dim: label})
    except KeyError:
        raise InputError(
            f"The ensemble has no {dim} {label}. Its first is "
            f"{dates.label(members[dim].values[0])}."
        ) from None
    return chosen.isel({dim: 0}) if dim in chosen.dims else chosen


def stormiest(members: xr.Dataset) -> Any:
    """The time whose first members are highest on average."""
    return (
        members["ensemble"].isel(member=slice(10)).mean(["station", "member"]).idxmax().values[()]
    )


def _day(members: xr.Dataset, time: Any) -> xr.Dataset:
    return _select(members, "time", stormiest(members) if time is None else time)


def _aligned(data: DataLike, members: xr.Dataset) -> dict[str, xr.DataArray]:
    """The observations and the members' mean forecast, at the ensemble's days and stations."""
    checked = convert(as_dataset(data), members["ensemble"].attrs.get("units"))
    checked = checked.reindex({dim: np.atleast_1d(members[dim]) for dim in ("time", "station")})
    checked = checked.squeeze([dim for dim in ("time", "station") if dim not in members.dims])
    found = {name: checked[name] for name in ("forecast", "obs") if name in checked}
    return {name: v.mean("member") if "member" in v.dims else v for name, v in found.items()}


def _map(ax: Axes, day: xr.Dataset, values: xr.DataArray, title: str, **colours: Any) -> Any:
    grid = (day["grid_y"].values, day["grid_x"].values) if "grid_y" in day.coords else None
    return style.draw_sites(
        ax, np.column_stack([day["east"], day["north"]]), values.values, title, grid, **colours
    )


def storm_day(
    ensemble: EnsembleLike, data: DataLike, time: Any = None, *, axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """The raw forecast, two members and the observations on one day (default: the stormiest)."""
    with open_ensemble(ensemble) as members:
        day = _day(members, time).load()
    seen, when = _aligned(data, day), dates.label(day["time"].values[()])
    panels = {
        f"Member {k + 1}": day["ensemble"].isel(member=k)
        for k in range(min(2, day.sizes["member"]))
    }
    if "forecast" in seen:
        panels = {f"Raw forecast, {when}": seen["forecast"]} | panels
    if "obs" in seen:
        panels["Observed"] = seen["obs"]
    row, everything = style.row_of_axes(axes, len(panels)), np.array(list(panels.values()))
    for ax, (title, values) in zip(row, panels.items(), strict=True):
        drawn = _map(ax, day, values, title, vmin=np.nanmin(everything), vmax=np.nanmax(everything))
    style.colour_bar(drawn, row, style.with_units("maximum", day["ensemble"].attrs.get("units")))
    return row


def exceedance_map(
    ensemble: EnsembleLike, threshold: float, time: Any = None, *, ax: Axes | None = None
) -> Axes:
    """The probability of exceeding a threshold on one day (default: the stormiest)."""
    with open_ensemble(ensemble) as members:
        day = _day(members, time).load()
    ax = style.one_axes(ax)
    title = (
        f"{style.with_units(f'Above {threshold:g}', day['ensemble'].attrs.get('units'))} on "
        f"{dates.label(day['time'].values[()])}"
    )
    style.colour_bar(
        _map(ax, day, exceedance(day, threshold), title, vmin=0, vmax=1, cmap="magma_r"),
        ax,
        "probability",
    )
    return ax


def fan_chart(
    ensemble: EnsembleLike, station: str, data: DataLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """One station's 50% and 90% intervals over time, with its observations and raw forecast."""
    with open_ensemble(ensemble) as members:
        series = _select(members, "station", station).load()
    ax, times = style.one_axes(ax, (8.0, 3.4)), series["time"].values
    q = quantiles(series["ensemble"].expand_dims("station"), (0.05, 0.25, 0.5, 0.75, 0.95)).values[
        :, 0
    ]
    ax.fill_between(times, q[0], q[4], color=style.BLUE, alpha=0.18, linewidth=0, label="90%")
    ax.fill_between(times, q[1], q[3], color=style.BLUE, alpha=0.35, linewidth=0, label="50%")
    ax.plot(times, q[2], color=style.BLUE, linewidth=1, label="median")
    looks = {"forecast": ("x", style.ORANGE, "raw forecast"), "obs": ("o", "black", "observed")}
    for name, values in ({} if data is None else _aligned(data, series)).items():
        ax.plot(
            times,
            values,
            looks[name][0],
            color=looks[name][1],
            markersize=3.5,
            label=looks[name][2],
        )
    if dates.calendar(times) is not None:
        ax.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    ax.set(
        ylabel=style.with_units("maximum", series["ensemble"].attrs.get("units")),
        title=f"Station {style.literal(station)}",
    )
    ax.margins(x=0.01, y=0.15)
    ax.legend(ncols=5, frameon=False, loc="upper left", fontsize="small")
    return ax
