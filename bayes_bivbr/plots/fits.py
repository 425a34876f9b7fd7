"""Figures of a fit: the paper's four, with posterior bands, and the Gumbel QQ plot."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.variogram import KINDS
from bayes_bivbr.errors import InputError, listing
from bayes_bivbr.fitting.fitted import Fit, record_of
from bayes_bivbr.plots import maps, style
from bayes_bivbr.record.fit_record import FitRecord
from bayes_bivbr.simulation.api import simulate

_TITLES = {"obs": "Observations", "forecast": "Forecast", "cross": "Observation and forecast"}
_MOST_POINTS = 4000
_INDEPENDENT = 1.985  # contours of a higher extremal coefficient would only show noise


def kinds_of(fit: Fit) -> tuple[str, ...]:
    """The kinds of pair that a fit has."""
    return KINDS[: 2 * len(fit.spec.components) - 1]


def _choose(value: str, choices: Sequence[str]) -> int:
    if value not in choices:
        raise InputError(f"'{value}' is not one of {listing(choices)}.")
    return choices.index(value)


def _cover(record: FitRecord, cells: int) -> tuple[Array, Array]:
    """A grid of about `cells` square cells over the network."""
    low = record.layout.network.xy.min(axis=0)
    high = record.layout.network.xy.max(axis=0)
    span = np.maximum(high - low, (high - low).max() / 4) * 1.1
    counts = np.round(span / np.sqrt(span.prod() / cells)).astype(int)
    x, y = np.meshgrid(*map(np.linspace, (low + high - span) / 2, (low + high + span) / 2, counts))
    return x, y


def compare_parameter(fit: Fit, parameter: str, axes: dict[str, Axes], width: bool) -> None:
    """Map a parameter of some components, with one colour bar."""
    _choose(parameter, ("loc", "scale"))
    record, shown, layout = record_of(fit), {}, record_of(fit).layout
    for component in axes:
        _choose(component, fit.spec.components)
        draws = record.groups["posterior"][f"{parameter}_{component}"].values
        low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=(0, 1))
        shown[component] = high - low if width else middle
    everything = np.concatenate(list(shown.values()))
    cmap = "cividis" if width else style.SEQUENTIAL
    colours = {"vmin": everything.min(), "vmax": everything.max(), "cmap": cmap}
    for component, ax in axes.items():
        xy = layout.network.xy[layout.components[component].stations]
        drawn = maps.draw_sites(ax, xy, shown[component], **colours)
        maps.finish_map(ax, _TITLES[component], layout.projection)
    name = "location" if parameter == "loc" else "scale"
    label = f"{name}: 90% width" if width else f"GEV {name}"
    units = "units of s" if layout.least_s else layout.units
    style.colour_bar(drawn, list(axes.values()), style.with_units(label, units))


def parameter_map(
    fit: Fit,
    parameter: str = "loc",
    component: str = "obs",
    *,
    width: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Map a GEV parameter at the stations, with the covariates at their means.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    parameter : {"loc", "scale"}
        Its posterior median is shown.
    component : {"obs", "forecast"}
        Whose margins.
    width : bool
        Show the width of its 90% interval instead.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = bb.plots.parameter_map(fit, "scale")
    """
    ax = style.one_axes(ax)
    compare_parameter(fit, parameter, {component: ax}, width)
    return ax


def extremal_coefficients(fit: Fit, kind: str = "obs", *, ax: Axes | None = None) -> Axes:
    """Estimated and fitted extremal coefficients against distance, at the first lead time.

    Distance is corrected for the fitted anisotropy, so that the model is one curve.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    kind : {"obs", "forecast", "cross"}
        Pairs of observations, of forecasts, or of one of each.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = bb.plots.extremal_coefficients(fit, "cross")
    """
    record, ax = record_of(fit), style.one_axes(ax)
    model, index = record.model, _choose(kind, kinds_of(fit))
    pairs, central = record.groups["extremal_coefficients"], model.central_variogram()
    if "pair_lead" in pairs:
        pairs = pairs.isel(pair=pairs["pair_lead"] == model.layout.network.leads[0])
    rows = np.flatnonzero(pairs["kind"].values == index)
    pairs = pairs.isel(pair=rows[:: -(-len(rows) // _MOST_POINTS)])
    distance = central.distances(np.column_stack([pairs["lag_x"], pairs["lag_y"]]))
    alpha, label = float(np.clip(400 / len(distance), 0.15, 0.7)), "pairs of stations"
    ax.scatter(distance, pairs["theta"], 6, style.GREY, alpha=alpha, linewidths=0, label=label)
    length = np.linspace(0, 1, 120) ** 2 * distance.max()
    diagonal = np.array([[1.0, 1.0]])
    theta = model.theta(length[:, None] * diagonal / central.distances(diagonal))[:, index]
    low, middle, high = np.quantile(theta, [0.05, 0.5, 0.95], axis=0)
    ax.plot(length, middle, color=style.ORANGE, linewidth=1.2, label="fitted")
    if model.size > 1:
        ax.fill_between(length, low, high, color=style.ORANGE, alpha=0.35, lw=0, label="90% band")
    ax.set(xlabel="anisotropic distance (km)", ylabel="extremal coefficient")
    ax.set(title=_TITLES[kind], ylim=(0.98, 2.12))
    ax.legend(loc="lower right", frameon=False, markerscale=2)
    return ax


def extremal_contours(
    fit: Fit, kind: str = "obs", station: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Contours of the extremal coefficient with one station, shaded where they may lie (90%).

    Parameters
    ----------
    fit : Fit
        The fitted model.
    kind : {"obs", "forecast", "cross"}
        Pairs of observations, of forecasts, or of one of each.
    station : str, optional
        By default the most central.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = bb.plots.extremal_contours(fit, station="S003")
    """
    record = record_of(fit)
    ax = style.one_axes(ax)
    index = _choose(kind, kinds_of(fit))
    xy, labels = record.layout.network.xy, record.layout.labels
    most_central = int(np.linalg.norm(xy - xy.mean(axis=0), axis=1).argmin())
    origin = most_central if station is None else _choose(station, labels)
    x, y = _cover(record, 3500)
    theta = record.model.theta(np.column_stack([x.ravel(), y.ravel()]) - xy[origin], 80)[:, index]
    low, middle, high = np.quantile(theta, [0.05, 0.5, 0.95], axis=0).reshape(3, *x.shape)
    levels = np.unique(np.round(np.quantile(middle, [0.03, 0.2, 0.6]), 2))
    levels = levels[levels < _INDEPENDENT]
    for level in levels if record.model.size > 1 else ():
        inside = np.minimum(level - low, high - level)
        ax.contourf(x, y, inside, [0, 2], colors=style.BLUE, alpha=0.2)
    if len(levels):
        ax.clabel(ax.contour(x, y, middle, levels, colors=style.BLUE, linewidths=1.2), fontsize=9)
    else:
        box = {"facecolor": "white", "edgecolor": "none"}
        words = "nearly independent everywhere"
        ax.text(0.5, 0.06, words, transform=ax.transAxes, ha="center", bbox=box)
    ax.scatter(xy[:, 0], xy[:, 1], s=6, color=style.GREY)
    ax.scatter(xy[origin, 0], xy[origin, 1], s=60, marker="*", color=style.ORANGE, zorder=3)
    title = f"{_TITLES[kind]}: θ with {style.literal(labels[origin])}"
    maps.finish_map(ax, title, record.layout.projection)
    return ax


def simulated_fields(fit: Fit, seed: int = 0, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """One exact draw of the observations and the forecast on a grid, on the Gumbel scale.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    seed : int
        Chooses the draw.
    axes : sequence of Axes, optional
        One for each panel. By default on a new figure.

    Returns
    -------
    list of Axes

    Examples
    --------
    >>> axes = bb.plots.simulated_fields(fit, seed=1)
    """
    record, names = record_of(fit), fit.spec.components
    row, (x, y) = style.row_of_axes(axes, len(names), 4.2), _cover(record, 1200)
    sites = np.tile(np.column_stack([x.ravel(), y.ravel()]), (len(names), 1))
    gamma = record.model.central_variogram().matrix(sites, np.repeat(range(len(names)), x.size))
    fields = simulate(gamma, 1, seed).reshape(len(names), *x.shape)
    low, high = fields.min(), fields.max()
    for ax, name, field in zip(row, names, fields, strict=True):
        drawn = ax.pcolormesh(x, y, field, vmin=low, vmax=high, cmap=style.SEQUENTIAL)
        maps.finish_map(ax, f"{_TITLES[name]}, simulated", record.layout.projection)
    style.colour_bar(drawn, row, "value on the standard Gumbel scale")
    return row


def gumbel_qq(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The training values of all stations, transformed by their fitted law, against the Gumbel.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = bb.plots.gumbel_qq(fit)
    """
    table = record_of(fit).groups["goodness_of_fit"]
    ax = style.one_axes(ax, (4.2, 3.8))
    expected = -np.log(-np.log(table["probability"].values))
    ax.axline((0, 0), slope=1, color=style.GREY, linewidth=1)
    looks = {"obs": ("o", style.BLUE), "forecast": ("^", style.ORANGE)}
    for name in fit.spec.components:
        (marker, colour), values = looks[name], table[f"gumbel_{name}"]
        ax.plot(expected, values, marker, color=colour, markersize=3.5, label=_TITLES[name])
    ax.set(xlabel="standard Gumbel quantile", ylabel="quantile of the transformed values")
    ax.set_title("Fit of the GEV margins")
    ax.legend(frameon=False)
    return ax
