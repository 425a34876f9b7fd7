"""Figures of a fit: the paper's four, with posterior bands, and the Gumbel QQ plot."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.variogram import KINDS, distances, gamma_matrix
from bayes_bivbr.errors import InputError, listing
from bayes_bivbr.fitting.fitted import Fit, model_of
from bayes_bivbr.fitting.record import Model
from bayes_bivbr.plots import style
from bayes_bivbr.simulation.api import simulate

_TITLES = {"obs": "Observations", "forecast": "Forecast", "cross": "Observation and forecast"}
_MOST_POINTS = 4000


def kinds_of(fit: Fit) -> tuple[str, ...]:
    """The kinds of pair that a fit has."""
    return KINDS[: 2 * len(fit.spec.components) - 1]


def _choose(value: str, choices: Sequence[str]) -> int:
    if value not in choices:
        raise InputError(f"'{value}' is not one of {listing(choices)}.")
    return choices.index(value)


def _cover(model: Model, cells: int) -> tuple[Array, Array]:
    """A grid of about `cells` square cells over the network."""
    low, high = model.layout.network.xy.min(axis=0), model.layout.network.xy.max(axis=0)
    span = np.maximum(high - low, (high - low).max() / 4) * 1.1
    counts = np.round(span / np.sqrt(span.prod() / cells)).astype(int)
    x, y = np.meshgrid(*map(np.linspace, (low + high - span) / 2, (low + high + span) / 2, counts))
    return x, y


def parameter_map(
    fit: Fit,
    parameter: str = "loc",
    component: str = "obs",
    *,
    width: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Map the GEV "loc" or "scale": its posterior median, or with `width` its 90% interval's."""
    _choose(parameter, ("loc", "scale"))
    _choose(component, fit.spec.components)
    model, ax = model_of(fit), style.one_axes(ax)
    low, middle, high = np.quantile(
        model.groups["posterior"][f"{parameter}_{component}"].values, [0.05, 0.5, 0.95], axis=(0, 1)
    )
    xy = model.layout.network.xy[model.layout.components[component].stations]
    title = f"{_TITLES[component]}: GEV {'location' if parameter == 'loc' else 'scale'}"
    drawn = style.draw_sites(
        ax,
        xy,
        high - low if width else middle,
        title,
        cmap="cividis" if width else style.SEQUENTIAL,
    )
    units = "units of s" if model.layout.least_s else model.layout.units
    style.colour_bar(
        drawn, ax, style.with_units("width of 90% interval" if width else "estimate", units)
    )
    return ax


def extremal_coefficients(fit: Fit, kind: str = "obs", *, ax: Axes | None = None) -> Axes:
    """Estimated and fitted extremal coefficients of "obs", "forecast" or "cross" pairs.

    Distance is corrected for the fitted anisotropy, so that the model is one curve.
    """
    model, ax, index = model_of(fit), style.one_axes(ax), _choose(kind, kinds_of(fit))
    pairs, central = model.groups["extremal_coefficients"], model.central_variogram()
    rows = np.flatnonzero(pairs["kind"].values == index)
    rows = rows[:: -(-len(rows) // _MOST_POINTS)]
    distance = distances(
        central, np.column_stack([pairs["lag_x"].values[rows], pairs["lag_y"].values[rows]])
    )
    alpha = float(np.clip(400 / len(rows), 0.15, 0.7))
    ax.scatter(
        distance,
        pairs["theta"].values[rows],
        s=6,
        color=style.GREY,
        alpha=alpha,
        linewidths=0,
        label="pairs of stations",
    )
    length = np.linspace(0, 1, 120) ** 2 * distance.max()
    diagonal = np.array([[1.0, 1.0]])
    low, middle, high = np.quantile(
        model.theta(length[:, None] * diagonal / distances(central, diagonal))[:, index],
        [0.05, 0.5, 0.95],
        axis=0,
    )
    ax.plot(length, middle, color=style.ORANGE, linewidth=1.2, label="fitted")
    if model.size > 1:
        ax.fill_between(
            length, low, high, color=style.ORANGE, alpha=0.35, linewidth=0, label="90% band"
        )
    ax.set(
        xlabel="anisotropic distance (km)",
        ylabel="extremal coefficient",
        title=_TITLES[kind],
        ylim=(0.98, 2.12),
    )
    ax.legend(loc="lower right", frameon=False, markerscale=2)
    return ax


def extremal_contours(
    fit: Fit, kind: str = "obs", station: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Contours of the extremal coefficient with one station (default: the most central).

    The shading covers where a contour may lie, with 90% probability.
    """
    model, ax, index = model_of(fit), style.one_axes(ax), _choose(kind, kinds_of(fit))
    xy, labels = model.layout.network.xy, model.layout.labels
    origin = (
        int(np.linalg.norm(xy - xy.mean(axis=0), axis=1).argmin())
        if station is None
        else _choose(station, labels)
    )
    x, y = _cover(model, 3500)
    theta = model.theta(np.column_stack([x.ravel(), y.ravel()]) - xy[origin], 80)[:, index]
    low, middle, high = np.quantile(theta, [0.05, 0.5, 0.95], axis=0).reshape(3, *x.shape)
    levels = np.unique(np.round(np.quantile(middle, [0.03, 0.2, 0.6]), 2))
    for level in levels if model.size > 1 else ():
        ax.contourf(
            x, y, np.minimum(level - low, high - level), [0, 2], colors=style.BLUE, alpha=0.2
        )
    ax.clabel(ax.contour(x, y, middle, levels, colors=style.BLUE, linewidths=1.2), fontsize=9)
    ax.scatter(xy[:, 0], xy[:, 1], s=6, color=style.GREY)
    ax.scatter(xy[origin, 0], xy[origin, 1], s=60, marker="*", color=style.ORANGE, zorder=3)
    style.map_axes(ax, f"{_TITLES[kind]}: θ with {style.literal(labels[origin])}")
    return ax


def simulated_fields(fit: Fit, seed: int = 0, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """One exact draw of each component on a grid, on the Gumbel scale."""
    model, names = model_of(fit), fit.spec.components
    row, (x, y) = style.row_of_axes(axes, len(names), 4.2), _cover(model, 1200)
    sites = np.tile(np.column_stack([x.ravel(), y.ravel()]), (len(names), 1))
    gamma = gamma_matrix(model.central_variogram(), sites, np.repeat(range(len(names)), x.size))
    fields = simulate(gamma, 1, seed).reshape(len(names), *x.shape)
    for ax, name, field in zip(row, names, fields, strict=True):
        drawn = ax.pcolormesh(
            x, y, field, vmin=fields.min(), vmax=fields.max(), cmap=style.SEQUENTIAL
        )
        style.map_axes(ax, f"{_TITLES[name]}, simulated")
    style.colour_bar(drawn, row, "standard Gumbel scale")
    return row


def gumbel_qq(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The training values of all stations, transformed by their fitted GEV, against the Gumbel."""
    table, ax = model_of(fit).groups["goodness_of_fit"], style.one_axes(ax, (4.2, 3.8))
    expected = -np.log(-np.log(table["probability"].values))
    ax.axline((0, 0), slope=1, color=style.GREY, linewidth=1)
    for name, colour, marker in zip(
        fit.spec.components, (style.BLUE, style.ORANGE), "o^", strict=False
    ):
        ax.plot(
            expected,
            table[f"gumbel_{name}"],
            marker,
            color=colour,
            markersize=3.5,
            label=_TITLES[name],
        )
    ax.set(
        xlabel="standard Gumbel quantile",
        ylabel="quantile of the transformed values",
        title="Fit of the GEV margins",
    )
    ax.legend(frameon=False)
    return ax
