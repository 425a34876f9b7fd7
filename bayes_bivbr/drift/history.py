"""A history's observations and forecasts at the sites of a prediction, and what each run knew."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.quality import name_cases
from bayes_bivbr.data.rows import as_rows, leads_of, row_leads, shortest_leads, stamp_hours
from bayes_bivbr.drift.clock import Clock
from bayes_bivbr.errors import InputError, listing, warn
from bayes_bivbr.prediction.blend import from_columns
from bayes_bivbr.prediction.days import Days, FieldsOf, days_of, inputs_of
from bayes_bivbr.prediction.job import Job
from bayes_bivbr.prediction.matching import like_the_run
from bayes_bivbr.prediction.plan import Plan
from bayes_bivbr.prediction.reports import Expected, dead
from bayes_bivbr.record.fit_record import FitRecord


class Past(NamedTuple):
    """Earlier days, each at its shortest lead time."""

    data: xr.Dataset  # a row for each day
    column: Array  # each site's place in these data, or -1
    steps: Array  # the days on the fit's clock
    stations: Array  # the sites whose errors are followed
    obs: Array  # (time, stations); NaN also where the station lacks a driver
    by_lead: list[tuple[Array, Days]]  # the rows at each lead time, and their drivers
    fading: xr.Dataset  # the fit's draws of how fast errors fade

    def other_drivers(self, rows: Array, lead: float, fields_of: FieldsOf) -> Days:
        """Some rows with other drivers than the model's."""
        return days_of(self.data.isel(time=rows), from_columns(self.column), lead, fields_of)


class History(NamedTuple):
    """The past of a job. Both arrays are (its leads, its steps), on the fit's clock."""

    past: Past
    wanted: Array  # the day that is predicted
    known: Array  # the last day that was over when its forecast was issued


def clock_of_fit(record: FitRecord) -> Clock:
    """The clock of a fit that can use a history."""
    if record.spec.method == "classical":
        raise InputError("A classical fit does not learn how errors fade. Fit a Bayesian model.")
    if record.spec.margins.yearly_maxima:
        raise InputError("A fit of a climate takes no history. Fit the model 'observations'.")
    if "drift" not in record.groups:
        raise InputError("This fit was saved without what a history needs. Fit again.")
    return Clock(float(record.model.errors["step_hours"]))


def _usable_rows(record: FitRecord, history: xr.Dataset) -> xr.Dataset:
    fitted, given = record.layout.network.leads, leads_of(history)
    if (len(fitted) > 1 and not len(given)) or (len(given) > 1 and not len(fitted)):
        raise InputError(
            "Only one of the fit and the history has several lead times. Add 'lead' or 'issued' to "
            "the history, or choose one with --lead."
        )
    if len(fitted) and len(given) and not np.isin(given, fitted).any():
        raise InputError(
            f"The history has the lead times {listing(f'{x:g}' for x in given)} h, and the fit "
            f"{listing(f'{x:g}' for x in fitted)} h. Give forecasts at the fit's lead times."
        )
    rows = as_rows(history)
    if len(fitted) and len(given):
        rows = rows.isel(time=np.isin(row_leads(rows), fitted))
    return rows.isel(
        time=shortest_leads(clock_of_fit(record).steps(rows["time"].values), row_leads(rows))
    )


def past_of(record: FitRecord, plan: Plan, history: xr.Dataset) -> Past:
    """A history in the fit's units. A station counts if it was fitted, is predicted or reports."""
    rows, fitted_leads = _usable_rows(record, history), record.layout.network.leads
    inputs = inputs_of(record.model)
    if rows.sizes["time"]:
        inputs.require(rows)
    column = rows.indexes["station"].get_indexer(plan.sites.labels)
    stations = np.union1d(record.layout.components["obs"].stations, np.flatnonzero(column >= 0))
    leads = np.full(rows.sizes["time"], np.append(fitted_leads, np.nan)[0])
    leads = row_leads(rows) if len(fitted_leads) > 1 else leads
    obs, by_lead = from_columns(column[stations])(rows["obs"].values), []
    broken = np.zeros(obs.shape, bool)
    for lead in np.unique(leads):
        own = np.flatnonzero((leads == lead) | np.isnan(leads))
        days = days_of(rows.isel(time=own), from_columns(column), lead, inputs)
        for values in days.fields.values():
            obs[own] = np.where(np.isnan(values[:, stations]), np.nan, obs[own])
        broken[own] = dead(Expected(plan, days, stations), obs[own])
        by_lead.append((own, days))
    if broken.any():
        cases = xr.Dataset(
            coords={"time": rows["time"].values, "station": plan.sites.labels[stations]}
        )
        warn(
            "These readings in the history look faulty, like those of a dead instrument: "
            f"{name_cases(cases, broken, obs)}. They count as gaps."
        )
    steps, obs = clock_of_fit(record).steps(rows["time"].values), np.where(broken, np.nan, obs)
    return Past(rows, column, steps, stations, obs, by_lead, record.groups["drift"])


def history_for(record: FitRecord, job: Job, earlier: xr.Dataset) -> History | None:
    """What a job can learn from some earlier days. If that is nothing, a warning and None."""
    clock, run = clock_of_fit(record), job.source.data
    options, wanted, known = record.spec.data.with_day_of(earlier), [], []
    for lead in job.plan.leads:
        times = job.source.times(slice(None), lead.hours)
        wanted.append(clock.steps(times))
        known.append(clock.last_known(times, lead.hours - stamp_hours(run), options))

    earlier = like_the_run(record, run, earlier, "`history`")
    earlier = earlier.isel(time=clock.steps(earlier["time"].values) <= np.max(known))
    past = past_of(record, job.plan, earlier) if earlier.sizes["time"] else None
    if past is None or np.isnan(past.obs).all():
        warn(
            "The history has no day before the run with both an observation and its forecast at a "
            "known station, so the members are as without it."
        )
        return None
    return History(past, np.array(wanted), np.array(known))
