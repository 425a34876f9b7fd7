"""The paper's three steps, for some members of one model on some days."""

import numpy as np

from bayes_bivbr._utils.threads import serial_blas
from bayes_bivbr._utils.types import Array
from bayes_bivbr.prediction.days import Days
from bayes_bivbr.prediction.plan import Lead, Plan
from bayes_bivbr.prediction.reports import REPORT_RANGE
from bayes_bivbr.prediction.scenarios import POOL, Scenarios
from bayes_bivbr.prediction.ways import Conditions


def draw_members(plan: Plan, run: list[Days], members: range) -> Array:
    """Members (time, leads, stations, members) in the fit's units, from the days at each lead."""
    scenarios = Scenarios(by_ranks=plan.pooled) if len(run) > 1 else None
    drawn = range(members.start, members.start + POOL) if plan.pooled else members
    by_lead = []
    with serial_blas():
        for lead, days in zip(plan.leads, run, strict=True):
            # Step 1: transform the forecasts to standard Gumbel margins.
            conditions = to_gumbel_margins(plan, lead, days, drawn)
            # Step 2: simulate the Brown-Resnick process conditionally on them.
            gumbel = simulate_conditionally(lead, days, conditions, scenarios)
            # Step 3: transform the fields to the observations' margins.
            by_lead.append(to_observed_margins(plan, days, members, gumbel[: len(members)]))
    return np.stack(by_lead, axis=1)


def to_gumbel_margins(plan: Plan, lead: Lead, days: Days, members: range) -> Conditions:
    """The forecasts and any reports, each transformed by each member's own margins."""
    shape, sites = (len(members), len(days.times)), lead.sampler.forecast_sites
    forecasts = np.full((*shape, len(plan.sites.xy) if len(sites) else 0), np.nan)
    for law in plan.margins.of_members(days, "forecast", sites, members) if len(sites) else ():
        here = sites[law.chunk]
        gumbel = law.to_gumbel(days.fields["forecast"][:, here])
        forecasts[law.member][:, here] = gumbel.clip(*plan.gumbel_range)

    reports = np.empty((*shape, len(plan.sites.reporters)))
    for law in plan.margins.of_members(days, "obs", plan.sites.reporters, members):
        gumbel = law.to_gumbel(days.reports[:, law.chunk])
        reports[law.member, :, law.chunk] = gumbel.clip(*REPORT_RANGE)

    of_lead = [round(lead.hours * 60) % 2**32] if len(plan.leads) > 1 else []
    key = (plan.seed, plan.first_member, *of_lead)
    return Conditions(members, days.times, key, forecasts, reports)


def simulate_conditionally(
    lead: Lead, days: Days, conditions: Conditions, scenarios: Scenarios | None
) -> Array:
    """The observations on the Gumbel scale, as (members, time, stations).

    In a run, a day goes on from the lead before. If it has reports, it is drawn given those.
    """
    reported = np.isfinite(days.reports).sum(axis=1) > 0
    out = np.empty((len(conditions.members), len(days.times), len(lead.sampler.output)), np.float32)
    if scenarios is not None:
        out[:] = scenarios.continued(lead.sampler.draw(conditions), lead.coupling)
    elif not reported.all():
        out[:, ~reported] = lead.sampler.draw(conditions.on_days(~reported))
    for nugget in np.unique(days.nuggets[reported]):
        alike = reported & (days.nuggets == nugget)
        out[:, alike] = lead.sampler_with_reports.draw(conditions.on_days(alike, nugget))
    return out


def to_observed_margins(plan: Plan, days: Days, members: range, gumbel: Array) -> Array:
    """The members' values, as (time, stations, members)."""
    out = np.empty((*gumbel.shape[1:], len(members)), np.float32)
    key = (plan.seed, plan.first_member)
    for law in plan.margins.of_members(days, "obs", plan.sites.output, members, key):
        values = law.from_gumbel(gumbel[law.member, :, law.chunk])
        out[:, law.chunk, law.member] = np.maximum(values, plan.lower_bound)
    return out
