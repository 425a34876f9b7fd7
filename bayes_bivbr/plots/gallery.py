"""The standard set of figures, each with how to read it."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bayes_bivbr.fitting.fitted import Fit, record_of
from bayes_bivbr.plots import explanations, fits, forecasts, skill, style
from bayes_bivbr.products.footprint import stormiest
from bayes_bivbr.record.fit_record import JOINT_EXTREMES
from bayes_bivbr.verification.summary import Scores

_FAN_DAYS = 30  # on each side


class Figure(NamedTuple):
    """A figure, through any of its axes."""

    name: str
    caption: str
    axes: Sequence[Axes]


def _parameter_maps(fit: Fit) -> list[Axes]:
    components, widths = fit.spec.components, (False, True)[: 1 + (fit.diagnostics is not None)]
    panels = style.panels(2, len(components) * len(widths), 3.6, 2.7)
    groups = panels.reshape(-1, len(components))
    for axes, (parameter, width) in zip(groups, product(("loc", "scale"), widths), strict=True):
        fits.compare_parameter(fit, parameter, dict(zip(components, axes, strict=True)), width)
    return list(panels.flat)


def fit_figures(fit: Fit) -> Iterator[Figure]:
    """The figures that need only a fit."""
    yield Figure(
        "gev_parameters",
        "Each station's usual level (GEV location) and spread (GEV scale) on an average day. "
        "Where there is a posterior, the maps on the right show how unsure each is. Neighbours "
        "should look alike, apart from coasts and hills.",
        _parameter_maps(fit),
    )
    if fit.spec.method == "bayesian" and fit.effects().sizes["covariate"]:
        yield Figure(
            "effects",
            "What each covariate adds to an average station's location, while the others stay the "
            "same. A line is a 90% interval, and it is grey if it holds 0. Covariates that go "
            "together share their effect.",
            [explanations.effects(fit)],
        )
    yield Figure(
        "gumbel_qq",
        "The training values against their fitted law. Points on the line mean that it fits. "
        "Points above the line on the right mean that the largest values are larger than it "
        "expects.",
        [fits.gumbel_qq(fit)],
    )
    kinds = fits.kinds_of(fit)
    panels = style.panels(2, len(kinds), 4.4, 3.3)
    for (top, bottom), kind in zip(panels.T, kinds, strict=True):
        fits.extremal_coefficients(fit, kind, ax=top)
        fits.extremal_contours(fit, kind, ax=bottom)
    yield Figure(
        "extremal_coefficients",
        "How strongly two places peak together: θ is 1 if they always do, and 2 if they are "
        "independent. The curve should run through the middle of the pairs. The contours show θ "
        "with the starred station, and shading shows 90% bands.",
        list(panels.flat),
    )
    if JOINT_EXTREMES in record_of(fit).groups:
        yield Figure(
            "joint_extremes",
            "When one station passes its quantile, how often another passes its own. Real weather "
            "does so less often the higher the level, and a max-stable process hardly does. So the "
            "line stays on the high side beyond the level that it was fitted at. Where it lies "
            "above the data's interval, its storms are too wide.",
            [explanations.joint_extremes(fit)],
        )
    yield Figure(
        "simulated_fields",
        "One simulated day of the fitted process. The size of its patches shows how far a surprise "
        "at one place reaches.",
        fits.simulated_fields(fit),
    )


def _score_figures(scores: Scores) -> Iterator[Figure]:
    rivals = scores["skill_against"].values()
    if shown := [s for s in ("crps", "energy", "area_max_crps") if any(s in own for own in rivals)]:
        panels = style.panels(1, len(shown), 5, 4.2)[0]
        yield Figure(
            "skill",
            "How much lower the ensemble scores than each other forecast. A bar to the right is a "
            "gain. It may be chance if its black line, a 90% interval, crosses 0.",
            [skill.skill_chart(scores, s, ax=ax) for s, ax in zip(shown, panels, strict=True)],
        )
    if "by_lead" in scores and rivals:
        yield Figure(
            "skill_by_lead",
            "The same gain in CRPS at each lead time. The ensemble is better wherever a band, a "
            "90% interval, lies above 0.",
            [skill.skill_by_lead(scores)],
        )
    left, right = style.panels(1, 2, 4.4, 3.3)[0]
    yield Figure(
        "calibration",
        "On the left, where the observations fell among the members: flat is right, and high ends "
        "mean too narrow an ensemble. On the right, how often a level was passed when the ensemble "
        "gave it a certain chance: the diagonal is right.",
        [skill.rank_histogram(scores, ax=left), skill.reliability(scores, ax=right)],
    )
    if "areas" in scores:
        panels = style.panels(1, len(scores["thresholds"]), 3.6, 3.8)[0]
        yield Figure(
            "district_reliability",
            "How often a district passed a level when a forecast gave it a certain chance. The "
            "diagonal is right. A point needs ten cases.",
            skill.district_reliability(scores, panels),
        )


def forecast_figures(ensemble: xr.Dataset, data: xr.Dataset, scores: Scores) -> Iterator[Figure]:
    """The figures of a verified ensemble. Its maps show the first lead time."""
    yield from _score_figures(scores)
    ensemble = forecasts.by_day(ensemble, None)
    observed = ensemble["time"].isin(data["obs"].dropna("time", how="all")["time"])
    day = stormiest(ensemble.isel(time=observed) if observed.any() else ensemble)
    yield Figure(
        "storm_day",
        "The day with the highest members. Each member is one way in which the day could go, and "
        "the observations should look like one more.",
        forecasts.storm_day(ensemble, data, day),
    )
    yield Figure(
        "exceedance_map",
        "The chance of passing the highest warning level on that day. Stations that passed it "
        "should lie mostly where the colour is dark.",
        [forecasts.exceedance_map(ensemble, scores["thresholds"][-1], day, data=data)],
    )
    station = max(scores["by_station"], key=lambda label: scores["by_station"][label]["cases"])
    times = ensemble["time"].values
    reach = _FAN_DAYS * np.median(np.diff(times)) if len(times) > 1 else day - day
    yield Figure(
        "fan_chart",
        "One station in the weeks around that day. Nine in ten observations should lie in the pale "
        "band, and half in the dark one.",
        [forecasts.fan_chart(ensemble.isel(time=abs(times - day) <= reach), station, data)],
    )
