"""The observations that members are drawn given, and the screen for faulty ones."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.variogram import gumbel_correlation
from bayes_bivbr.prediction.days import Days, Fields, Inputs, gather
from bayes_bivbr.prediction.laws import central_law
from bayes_bivbr.prediction.plan import Plan

_FAULT = 9.0  # standard deviations from what the other reports suggest
_ALL_TOGETHER = 4.0  # further variance of a whole day's level, as in a storm that nobody saw coming


@dataclass(frozen=True)
class Reports:
    """Observations of the predicted days, in the fit's units, perhaps with their own forecasts."""

    data: xr.Dataset
    column: Array  # each site's place in these data, or -1
    trusted: Array  # (sites,) whether the predicted data name the site, and so have its forecast

    def added_to(self, days: Days, reporters: Array, inputs: Inputs) -> Days:
        """The days with their reports. A report's forecast serves where the data have none."""
        data = self.data.reindex(time=days.times)
        if "lead" in data.dims:
            data = data.reindex(lead=[days.lead]).isel(lead=0)
        elif "lead" in data.coords and abs(data["lead"].item() - days.lead) > 0:
            data = data[["obs"]]
        reported = gather(data["obs"].values, self.column)
        own = inputs.days(data, self.column, days.lead, strict=False)

        def filled(ours: Fields, theirs: Fields) -> Fields:
            out = {}
            for name, values in ours.items():
                lacking = np.isnan(values) | ~self.trusted
                out[name] = np.where(
                    lacking & np.isfinite(reported + theirs[name]), theirs[name], values
                )
            return out

        return replace(
            days,
            fields=filled(days.fields, own.fields),
            rival_fields=filled(days.rival_fields, own.rival_fields),
            reports=reported[:, reporters],
        )


def _surprises(errors: Array, covariance: Array, among: Array) -> Array:
    """How many standard deviations each of some errors lies from its kriging on the others."""
    precision = np.linalg.inv(covariance[np.ix_(among, among)])
    return np.abs(precision @ errors[among]) / np.sqrt(precision.diagonal())


def _faults(errors: Array, covariance: Array) -> list[int]:
    """One day's faults, the worst first. On a day when all reports scatter, more is allowed."""
    among, found = np.flatnonzero(np.isfinite(errors)), []
    while len(among) and (surprises := _surprises(errors, covariance, among)).max() > _FAULT:
        others = np.delete(among, surprises.argmax())
        scatter = 1.48 * np.median(_surprises(errors, covariance, others)) if len(others) else 1.0
        if surprises.max() < _FAULT * scatter:
            break
        found.append(among[surprises.argmax()])
        among = others
    return found


def faulty(plan: Plan, days: Days) -> Array:
    """The reports (time, reporters) that neither the forecast nor the other reports bear out."""
    assert days.reports is not None
    law = central_law(plan, days, "obs", plan.reporters)
    quantiles = law.standard.even_quantiles()
    errors = ((days.reports - law.loc) / law.scale - quantiles.mean()) / quantiles.std()
    variogram = replace(plan.lead_of(days.lead).central)
    gamma = variogram.matrix(plan.sites.xy[plan.reporters], np.zeros(len(plan.reporters), int))
    own_variance = 0.05 + plan.doubts["obs"][plan.reporters] / quantiles.var()
    covariance = gumbel_correlation(gamma) + np.diag(own_variance) + _ALL_TOGETHER
    out = np.zeros(errors.shape, bool)
    for day, own in enumerate(errors):
        out[day, _faults(own, covariance)] = True
    return out
