"""From a fit, forecasts and any observations to a job."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayes_bivbr._utils.threads import serial_blas
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import units
from bayes_bivbr.data.checked import require, unplaced
from bayes_bivbr.data.rows import stamp_hours
from bayes_bivbr.errors import warn
from bayes_bivbr.prediction import checks, history, matching
from bayes_bivbr.prediction.days import Inputs
from bayes_bivbr.prediction.frame import make_frame
from bayes_bivbr.prediction.job import Prediction
from bayes_bivbr.prediction.plan import Options, make_plans
from bayes_bivbr.prediction.references import MOST_SITES, References
from bayes_bivbr.prediction.reports import Reports
from bayes_bivbr.record.fit_record import FitRecord
from bayes_bivbr.rivals import recent_errors


@dataclass(frozen=True)
class Request:
    """What is to be predicted. All three Datasets have been read and checked."""

    data: xr.Dataset
    options: Options
    given: xr.Dataset | None = None
    history: xr.Dataset | None = None


def inputs_of(record: FitRecord, with_rivals: bool) -> Inputs:
    """The drivers that a fit takes. A fit of format 1 may not list its forecast among them."""
    layout = record.layout
    needed = dict.fromkeys([*layout.network.climate, *set(layout.components) - {"obs"}])
    of_rivals = tuple(record.baselines[0].network.climate) if with_rivals else ()
    return Inputs(tuple(needed), record.spec.margins.covariates, of_rivals)


def _with_rivals_history(
    record: FitRecord, job: Prediction, past: history.Past, wanted: Array, known: Array
) -> Prediction:
    """The job whose baselines are shifted by their own recent errors."""
    plan, steps = job.plan, history.clock_of_fit(record).steps(past.times)
    errors = np.empty((*past.obs.shape, len(record.baselines[0].models)))
    for rows, days in past.by_lead:
        loc, scale = _references(record, days.lead).rival_laws(plan, days, past.stations)
        errors[rows] = recent_errors.bounded_errors(past.obs[rows, :, None], loc, scale)
    shifted = []
    for own, own_wanted, own_known in zip(job.references, wanted, known, strict=True):
        memory, weight = own.tables["memory"].values, own.tables["memory_weight"].values
        shifts = np.zeros((len(own_wanted), len(plan.sites.xy), len(memory)), np.float32)
        shifts[:, past.stations] = weight * recent_errors.decaying_average(
            errors, steps, memory, own_wanted, own_known
        )
        shifted.append(replace(own, shifts=shifts))
    return replace(job, references=tuple(shifted))


def _with_history(record: FitRecord, job: Prediction, earlier: xr.Dataset) -> Prediction:
    """The job in which each run learns from the days that were over when it was issued."""
    clock = history.clock_of_fit(record)
    options = record.spec.data.with_day_of(earlier)
    leads = [lead.hours for lead in job.plan.leads]
    times = [job.times(slice(None), lead) for lead in leads]
    ahead = np.array(leads) - stamp_hours(job.data)
    wanted = np.array([clock.steps(own) for own in times])
    known = np.array([clock.last_known(*own, options) for own in zip(times, ahead, strict=True)])

    earlier = matching.like_the_run(record, job.data, earlier, "`history`")
    earlier = earlier.isel(time=clock.steps(earlier["time"].values) <= known.max())
    past = history.past_of(record, job.plan, earlier, job.inputs) if earlier.sizes["time"] else None
    if past is None or np.isnan(past.obs).all():
        warn(
            "The history has no day before the run with both an observation and its forecast at a "
            "known station, so the members are as without it."
        )
        return job
    found = []
    for (route, _), plan in zip(record.routes(), job.plans, strict=False):
        errors = history.PastErrors(route, plan, past)
        found.append(history.recent_errors(route, plan, errors, wanted, known))
    errors.warn_of_drift(known.max(), job.plan.sites.labels, record.layout.units)
    used = f"{np.isfinite(past.obs).any(axis=1).sum()} earlier days; each run used those before it"
    job = replace(job, recent=tuple(found), frame=job.frame.assign_attrs(recent_errors=used))
    return _with_rivals_history(record, job, past, wanted, known) if job.references else job


def _references(record: FitRecord, lead: float) -> References:
    own = record.at_lead(lead)
    return References(own.baselines[0], own.groups["baseline_tables"])


def make_job(record: FitRecord, request: Request) -> Prediction:
    """Check the data against the fit, and plan."""
    checks.check_data(record, request.data)
    checks.check_nearest(record, request.options.nearest)
    output_units = units.plain(units.units_of(request.data) or record.layout.units)
    data, given = matching.like_the_fit(record, request.data), None
    if request.given is not None:
        given = matching.usable_reports(record, data, request.given)
        given = given if given.sizes["station"] else None
    with serial_blas():
        plans = make_plans(record, data, given, request.options)
        plan, reports = plans[0], None
        leads = plan.leads if len(plan.output) <= MOST_SITES else ()
        references = tuple(_references(record, lead.hours) for lead in leads)
        if given is not None:
            column = given.indexes["station"].get_indexer(plan.sites.labels)
            named = data.indexes["station"].get_indexer(plan.sites.labels) >= 0
            reports = Reports(given, column, named)
        job = Prediction(
            plans=plans,
            data=data,
            inputs=inputs_of(record, bool(references)),
            references=references,
            frame=make_frame(record, plans, data, references, output_units),
            units=output_units,
            reports=reports,
        )
        checks.warn_of_days(job)
        if request.history is not None:
            job = _with_history(record, job, request.history)
    return job


def lasting_errors(record: FitRecord, earlier: xr.Dataset) -> xr.DataArray:
    """What each station's errors up to a day say of those a week later, in the fit's units."""
    history.clock_of_fit(record)
    route = record.routes()[-1][0]
    require(earlier, "obs", "`history` needs")
    earlier = matching.like_the_fit(record, earlier)
    fitted = earlier.indexes["station"].isin(record.layout.labels)
    earlier = earlier.isel(station=fitted | ~unplaced(earlier))
    with serial_blas():
        (plan,) = make_plans(route, earlier, None, Options(members=1, seed=0, nearest=0))
        past = history.past_of(route, plan, earlier, inputs_of(record, with_rivals=False))
        values = history.PastErrors(route, plan, past).lasting()
    found = xr.DataArray(values, {"time": past.times, "station": plan.sites.labels[past.stations]})
    return found.isel(station=np.isfinite(past.obs).any(axis=0))
