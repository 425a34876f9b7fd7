"""Figures of an ensemble."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.checked import require
from bayes_bivbr.data.projection import project
from bayes_bivbr.data.readers import dates
from bayes_bivbr.data.reading import DataLike, as_dataset
from bayes_bivbr.data.stations import spelled_like
from bayes_bivbr.data.units import convert
from bayes_bivbr.plots import maps, style
from bayes_bivbr.plots.words import unit_name
from bayes_bivbr.products.footprint import by_day, footprint_of, one_day, select
from bayes_bivbr.products.summaries import exceedance, quantiles
from bayes_bivbr.record.ensemble_file import EnsembleLike, open_ensemble, options_of


def _observed(data: DataLike, members: xr.Dataset) -> xr.Dataset:
    """The data in the ensemble's units, and at its lead time."""
    checked = convert(as_dataset(data, options_of(members)), members["ensemble"].attrs.get("units"))
    checked = spelled_like(checked, np.atleast_1d(members["station"].values), "The data")
    if "lead" in checked.dims:
        lead = members.coords.get("lead", checked["lead"][0]).item()
        checked = checked.reindex(lead=[lead]).squeeze("lead")
    return checked


def _aligned(data: DataLike, members: xr.Dataset) -> dict[str, xr.DataArray]:
    """The observations and the members' mean forecast, at the ensemble's days and stations."""
    checked = _observed(data, members)
    checked = checked.reindex({dim: np.atleast_1d(members[dim]) for dim in ("time", "station")})
    checked = checked.squeeze([dim for dim in ("time", "station") if dim not in members.dims])
    found = {name: checked[name] for name in ("forecast", "obs") if name in checked}
    return {name: v.mean("member") if "member" in v.dims else v for name, v in found.items()}


def _label(members: xr.Dataset, quantity: str = "the day's maximum") -> str:
    return style.with_units(quantity, members["ensemble"].attrs.get("units"))


def _map(ax: Axes, day: xr.Dataset, values: xr.DataArray, title: str, **colours: Any) -> Any:
    return maps.map_of(ax, day, values, title, day.attrs.get("projection", ""), **colours)


def storm_day(
    ensemble: EnsembleLike,
    data: DataLike,
    time: Any = None,
    *,
    lead: float | None = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Maps of the raw forecast, two members and the observations on one day.

    Parameters
    ----------
    ensemble : Dataset or path
        The output of `Fit.predict`.
    data : Dataset, DataFrame or path
        The observations and the raw forecasts.
    time : date, optional
        The valid day. By default the one with the highest members.
    lead : float, optional
        The lead time in hours, where there are several. By default the day's shortest.
    axes : sequence of Axes, optional
        One for each panel. By default on a new figure.

    Returns
    -------
    list of Axes

    Examples
    --------
    >>> axes = bb.plots.storm_day(ensemble, test)
    """
    day = one_day(ensemble, time, lead)
    seen, when = _aligned(data, day), dates.label(day["time"].values[()])
    members = day["ensemble"].transpose("member", ...)[:2]
    panels = {f"Member {number}": values for number, values in enumerate(members, 1)}
    if "forecast" in seen:
        panels = {f"Raw forecast, {when}": seen["forecast"]} | panels
    if "obs" in seen:
        panels["Observed"] = seen["obs"]
    row = style.row_of_axes(axes, len(panels))
    everything = np.array(list(panels.values()))
    for ax, (title, values) in zip(row, panels.items(), strict=True):
        drawn = _map(ax, day, values, title, vmin=np.nanmin(everything), vmax=np.nanmax(everything))
    style.colour_bar(drawn, row, _label(day))
    return row


def _on_the_map(observed: xr.Dataset, day: xr.Dataset) -> Array:
    projection = day.attrs.get("projection", "")
    return project(observed, projection if projection.startswith("+proj") else "")


def footprint(
    ensemble: EnsembleLike,
    time: Any = None,
    *,
    data: DataLike | None = None,
    lead: float | None = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Maps of one day's median, and of the width of its 90% interval.

    Parameters
    ----------
    ensemble : Dataset or path
        The output of `Fit.predict`, usually on a grid and with `given`.
    time : date, optional
        The valid day. By default the one with the highest members.
    data : Dataset, DataFrame or path, optional
        Observations at stations, to mark on top.
    lead : float, optional
        The lead time in hours, where there are several. By default the day's shortest.
    axes : sequence of Axes, optional
        Two. By default on a new figure.

    Returns
    -------
    list of Axes

    Examples
    --------
    >>> axes = bb.plots.footprint(ensemble, data=test)
    """
    day = one_day(ensemble, time, lead)
    (left, right) = style.row_of_axes(axes, 2, 5.0, 5.2)
    median, width = footprint_of(day).values()
    when = dates.label(day["time"].values[()])
    levels = _map(left, day, median, f"Median, {when}", cmap="YlOrRd", **maps.usual_range(median))
    style.colour_bar(levels, left, _label(day))
    widths = _map(right, day, width, "Width of the 90% interval", **maps.usual_range(width))
    style.colour_bar(widths, right, _label(day, "width"))
    if data is not None:
        observed = _observed(data, day)
        require(observed, "obs", "the map is to show")
        seen = observed.reindex(time=[day["time"].values]).dropna("station", subset=["obs"])
        x, y = _on_the_map(seen, day).T
        looks: dict[str, Any] = {"edgecolors": "black", "linewidths": 0.6, "zorder": maps.DOTS + 1}
        left.scatter(x, y, 30, seen["obs"][0], cmap=levels.cmap, norm=levels.norm, **looks)
        right.scatter(x, y, 10, "white", **looks)
    return [left, right]


def _mark_observations(
    ax: Axes, day: xr.Dataset, data: DataLike, threshold: float, level: str
) -> None:
    observed = _observed(data, day)
    require(observed, "obs", "the map is to show")
    obs = observed["obs"].reindex(time=[day["time"].values]).squeeze("time")
    if on_field := "grid_y" in day.coords:
        xy = _on_the_map(observed, day)
    else:
        obs = obs.reindex(station=day["station"])
        xy = np.column_stack([day["east"], day["north"]])
    size, above = maps.dot_size(len(xy)), f"observed above {level}"

    def mark(chosen: xr.DataArray, label: str, **looks: Any) -> None:
        ax.scatter(xy[chosen, 0], xy[chosen, 1], label=label, zorder=maps.DOTS + 1, **looks)

    if on_field:
        mark(obs <= threshold, "observed at or below", s=0.5 * size, c="white", edgecolors="black")
        mark(obs > threshold, above, s=1.5 * size, c="#56B4E9", marker="^", edgecolors="black")
    else:  # a ring leaves the station's own colour in sight
        mark(obs > threshold, above, s=2.4 * size, c="none", edgecolors=style.BLUE, linewidths=1.5)
    below = (0.5, -0.14 if ax.get_xlabel() else -0.06)
    ax.legend(loc="upper center", bbox_to_anchor=below, ncols=2, frameon=False)


def exceedance_map(
    ensemble: EnsembleLike,
    threshold: float,
    time: Any = None,
    *,
    data: DataLike | None = None,
    lead: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map the probability of exceeding a threshold on one day, at stations or as a field.

    Parameters
    ----------
    ensemble : Dataset or path
        The output of `Fit.predict`.
    threshold : float
        In the ensemble's units.
    time : date, optional
        The valid day. By default the one with the highest members.
    data : Dataset, DataFrame or path, optional
        Observations at stations, to mark on top.
    lead : float, optional
        The lead time in hours, where there are several. By default the day's shortest.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = bb.plots.exceedance_map(ensemble, 14, data=test)
    """
    day, ax = one_day(ensemble, time, lead), style.one_axes(ax, (6.4, 4.8))
    level = style.literal(f"{threshold:g} {unit_name(day['ensemble'].attrs.get('units'))}".strip())
    title = f"Above {level} on {dates.label(day['time'].values[()])}"
    drawn = _map(ax, day, exceedance(day, threshold), title, vmin=0, vmax=1, cmap="YlOrRd")
    style.colour_bar(drawn, ax, f"probability of more than {level}")
    if data is not None:
        _mark_observations(ax, day, data, threshold, level)
    return ax


def fan_chart(
    ensemble: EnsembleLike,
    station: str,
    data: DataLike | None = None,
    *,
    lead: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One station's median and its 50% and 90% intervals over time.

    Parameters
    ----------
    ensemble : Dataset or path
        The output of `Fit.predict`.
    station : str
        Its label.
    data : Dataset, DataFrame or path, optional
        Observations and raw forecasts, to mark on top.
    lead : float, optional
        The lead time in hours, where there are several. By default the first.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = bb.plots.fan_chart(ensemble, "S003", test)
    """
    with open_ensemble(ensemble) as members:
        series = select(by_day(members, lead), "station", station).load()
    ax, times = style.one_axes(ax, (8.0, 3.4)), series["time"].values
    one_site = series["ensemble"].expand_dims("station")
    q = quantiles(one_site, (0.05, 0.25, 0.5, 0.75, 0.95)).values[:, 0]
    drawn, q = style.with_breaks(times, q)
    ax.fill_between(drawn, q[0], q[4], color=style.BLUE, alpha=0.18, linewidth=0, label="90%")
    ax.fill_between(drawn, q[1], q[3], color=style.BLUE, alpha=0.35, linewidth=0, label="50%")
    ax.plot(drawn, q[2], color=style.BLUE, linewidth=1, label="median")
    looks = {"forecast": ("x", style.ORANGE, "raw forecast"), "obs": ("o", "black", "observed")}
    for name, values in ({} if data is None else _aligned(data, series)).items():
        marker, colour, label = looks[name]
        ax.plot(times, values, marker, color=colour, markersize=3.5, label=label)
    style.finish_series(ax, times, f"Station {style.literal(station)}", _label(series), 5)
    return ax
