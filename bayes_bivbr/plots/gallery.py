"""The standard set of figures, as the report and the folder `figures` show it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bayes_bivbr.fitting.fitted import Fit
from bayes_bivbr.plots import fits, forecasts, skill
from bayes_bivbr.verification.summary import Scores

_FAN_DAYS = 60


class Figure(NamedTuple):
    """A figure, through any of its axes."""

    name: str
    caption: str
    axes: Sequence[Axes]


def _panels(rows: int, columns: int, height: float = 3.3, width: float = 4.4) -> np.ndarray:
    return plt.subplots(
        rows, columns, figsize=(width * columns, height * rows), layout="constrained", squeeze=False
    )[1]


def fit_figures(fit: Fit) -> Iterator[Figure]:
    """The figures that need only a fit."""
    components, kinds, widths = (
        fit.spec.components,
        fits.kinds_of(fit),
        (False, True)[: 1 + (fit.diagnostics is not None)],
    )
    panels = _panels(len(components), 2 * len(widths), 2.9, 4.1)
    for row, component in zip(panels, components, strict=True):
        for ax, (parameter, width) in zip(
            row, [(p, w) for p in ("loc", "scale") for w in widths], strict=True
        ):
            fits.parameter_map(fit, parameter, component, width=width, ax=ax)
    yield Figure(
        "gev_parameters",
        "GEV location and scale at each station, with covariates at their means.",
        list(panels.flat),
    )
    yield Figure(
        "gumbel_qq",
        "Points on the line mean that the GEV fits the training values.",
        [fits.gumbel_qq(fit)],
    )
    panels = _panels(2, len(kinds))
    for (top, bottom), kind in zip(panels.T, kinds, strict=True):
        fits.extremal_coefficients(fit, kind, ax=top)
        fits.extremal_contours(fit, kind, ax=bottom)
    yield Figure(
        "extremal_coefficients",
        "Extremal coefficients θ: 1 is full dependence, 2 is none. Shading shows 90% posterior "
        "bands.",
        list(panels.flat),
    )
    yield Figure(
        "simulated_fields", "One simulated day of the fitted process.", fits.simulated_fields(fit)
    )


def forecast_figures(ensemble: xr.Dataset, data: xr.Dataset, scores: Scores) -> Iterator[Figure]:
    """The figures of a verified ensemble."""
    shown = [
        s
        for s in ("crps", "energy", "area_max_crps")
        if any(s in v for v in scores["skill_against"].values())
    ]
    if shown:
        axes = [
            skill.skill_chart(scores, s, ax=ax)
            for s, ax in zip(shown, _panels(1, len(shown), width=5)[0], strict=True)
        ]
        yield Figure(
            "skill",
            "How much lower the ensemble scores than each other forecast, with 90% intervals.",
            axes,
        )
    left, right = _panels(1, 2)[0]
    axes = [skill.rank_histogram(scores, ax=left), skill.reliability(scores, ax=right)]
    yield Figure(
        "calibration",
        "A flat histogram and points on the diagonal mean a calibrated ensemble.",
        axes,
    )
    day = forecasts.stormiest(ensemble)
    yield Figure(
        "storm_day", "The day with the highest members.", forecasts.storm_day(ensemble, data, day)
    )
    axes = [forecasts.exceedance_map(ensemble, scores["thresholds"][-1], day)]
    yield Figure(
        "exceedance_map",
        "The probability of exceeding the highest warning level on that day.",
        axes,
    )
    station = max(scores["by_station"], key=lambda label: scores["by_station"][label]["cases"])
    last = max(_FAN_DAYS, min(ensemble.indexes["time"].get_loc(day) + 10, ensemble.sizes["time"]))
    axes = [forecasts.fan_chart(ensemble.isel(time=slice(last - _FAN_DAYS, last)), station, data)]
    yield Figure("fan_chart", "One station in the weeks around that day.", axes)
