"""Figures in which a fit explains itself: its covariates' effects, and its joint extremes."""

import numpy as np
from matplotlib.axes import Axes

from bayes_bivbr.errors import InputError
from bayes_bivbr.fitting.fitted import Fit, record_of
from bayes_bivbr.plots import style
from bayes_bivbr.plots.words import unit_name
from bayes_bivbr.record.fit_record import JOINT_EXTREMES


def effects(fit: Fit, parameter: str = "loc", *, ax: Axes | None = None) -> Axes:
    """The effects of `Fit.effects`, with their 90% intervals.

    So that they can be compared, each is drawn for one standard deviation of its covariate. The
    effect of one unit stands beside it.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    parameter : {"loc", "scale"}
        The effect on the GEV's location, or on its scale.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = bb.plots.effects(fit)
    """
    table = fit.effects(parameter)
    if not (count := table.sizes["covariate"]):
        raise InputError(
            "This fit has no covariates to show. Give elevations, or name some in the spec."
        )
    ax, rows = style.one_axes(ax, (7.5, 1.3 + 0.27 * count)), np.arange(count)
    middle, low, high = (
        table[name].values * table["sd"].values for name in ("estimate", "lower", "upper")
    )
    colours = np.where(low * high > 0, style.BLUE, style.GREY).tolist()
    ax.axvline(0, color="black", linewidth=0.6)
    ax.hlines(rows, low, high, colours)
    ax.scatter(middle, rows, 18, colours, zorder=3)
    ax.set_yticks(rows, map(style.literal, table["covariate"].values))
    ax.set_ylim(count - 0.4, -0.6)

    units = table["estimate"].attrs.get("units")
    per_unit = [
        style.literal(f"{estimate:+.2g} {unit_name(units)} per {unit_name(per)}".replace("  ", " "))
        for estimate, per in zip(table["estimate"].values, table["per"].values, strict=True)
    ]
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(rows, per_unit, fontsize="small")
    ax.set_xlabel(style.with_units("effect of one standard deviation", units))
    ax.set_title(f"What moves the {'location' if parameter == 'loc' else 'scale'}")
    return ax


def joint_extremes(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """χ by level: the chance that a station passes its quantile, given that another passes its own.

    It is a mean over all pairs, of the training values after their margins, and of the process.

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
    >>> ax = bb.plots.joint_extremes(climate)
    """
    if (table := record_of(fit).groups.get(JOINT_EXTREMES)) is None:
        raise InputError("This fit did not keep its data's joint extremes. Fit again.")
    ax, quantiles = style.one_axes(ax), table["quantile"].values
    places = -np.log1p(-quantiles)
    band = table["fitted_lower"], table["fitted_upper"]
    ax.fill_between(places, *band, color=style.ORANGE, alpha=0.25, linewidth=0)
    ax.plot(places, table["fitted"], color=style.ORANGE, label="fitted process")
    reach = [table["chi"] - table["chi_lower"], table["chi_upper"] - table["chi"]]
    ax.errorbar(places, table["chi"], reach, fmt="o", color="black", markersize=4, label="data")
    ax.set_xticks(places, [f"{own:.0%}" for own in quantiles])
    ax.set(xlabel="quantile", ylabel="χ, with 90% intervals", ylim=(0, 1))
    ax.set_title("How often two stations are high together")
    ax.legend(frameon=False)
    return ax
