"""Figures. Each function draws on the axes that it is given, or on new ones, and returns them."""

from bayes_bivbr.plots.climate import return_level_map, return_period_map
from bayes_bivbr.plots.drift import station_drift
from bayes_bivbr.plots.explanations import effects, joint_extremes
from bayes_bivbr.plots.fits import (
    extremal_coefficients,
    extremal_contours,
    gumbel_qq,
    parameter_map,
    simulated_fields,
)
from bayes_bivbr.plots.forecasts import exceedance_map, fan_chart, footprint, storm_day
from bayes_bivbr.plots.losses import loss_exceedance
from bayes_bivbr.plots.skill import rank_histogram, reliability, skill_by_lead, skill_chart

__all__ = [
    "effects",
    "exceedance_map",
    "extremal_coefficients",
    "extremal_contours",
    "fan_chart",
    "footprint",
    "gumbel_qq",
    "joint_extremes",
    "loss_exceedance",
    "parameter_map",
    "rank_histogram",
    "reliability",
    "return_level_map",
    "return_period_map",
    "simulated_fields",
    "skill_by_lead",
    "skill_chart",
    "station_drift",
    "storm_day",
]
