"""The figure of the stations' drift."""

import numpy as np
from matplotlib.axes import Axes

from bayes_bivbr.data.reading import DataLike, as_observations
from bayes_bivbr.drift.past_errors import lasting_errors
from bayes_bivbr.errors import InputError
from bayes_bivbr.fitting.fitted import Fit, record_of
from bayes_bivbr.plots import style

_COLOURS = (style.ORANGE, style.BLUE, "#009E73")  # of the stations that drift most


def station_drift(fit: Fit, history: DataLike, *, ax: Axes | None = None) -> Axes:
    """Each station's lasting error over a history. Those that end furthest from 0 are named.

    Parameters
    ----------
    fit : Fit
        A Bayesian fit.
    history : Dataset, DataFrame or path
        Observations and forecasts, as `Fit.predict` takes them for `history`.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = bb.plots.station_drift(fit, test)
    """
    record, ax = record_of(fit), style.one_axes(ax, (8.0, 3.6))
    earlier = as_observations(history, fit.spec.data.for_other_days(), record.steps)
    if earlier is None:
        raise InputError("The history is empty. Give the observations and forecasts of some days.")
    errors = lasting_errors(record, earlier)
    times, values = style.with_breaks(errors["time"].values, errors.values.T)
    ax.plot(times, values.T, color=style.GREY, linewidth=0.5, alpha=0.4)
    for station, colour in zip(np.argsort(-np.abs(values[:, -1])), _COLOURS, strict=False):
        label = style.literal(errors["station"].values[station])
        ax.plot(times, values[station], color=colour, linewidth=1.5, label=label)
    ax.plot(times, np.median(values, axis=0), color="black", linewidth=1.5, label="median")
    ax.axhline(0, color="black", linewidth=0.5)
    label = style.with_units("observed less expected", record.layout.units)
    style.finish_series(ax, times, "Drift of the stations", label, 4)
    return ax
