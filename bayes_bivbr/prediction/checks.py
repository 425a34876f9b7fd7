"""From a fit and forecasts to a job: what is refused, and what is warned of."""

import numpy as np
import xarray as xr

from bayes_bivbr._utils.threads import serial_blas
from bayes_bivbr.data import units
from bayes_bivbr.data.checked import require
from bayes_bivbr.data.quality import name_cases
from bayes_bivbr.data.readers.dates import label
from bayes_bivbr.errors import InputError, counted, listing, warn
from bayes_bivbr.fitting.record import Model
from bayes_bivbr.margins import tails
from bayes_bivbr.margins.covariates import days_from_season
from bayes_bivbr.margins.layout import GUMBEL_RANGE
from bayes_bivbr.prediction.frame import make_frame
from bayes_bivbr.prediction.job import Job
from bayes_bivbr.prediction.laws import laws
from bayes_bivbr.prediction.plan import make_plan
from bayes_bivbr.prediction.references import MOST_SITES, References

_OTHER_SEASON = 45  # days from the nearest day of the year in training


def _check_data(model: Model, data: xr.Dataset) -> None:
    network, has_forecast = model.layout.network, "forecast" in model.layout.components
    if has_forecast:
        require(data, "forecast", "this fit is driven by")
    if (
        data["time"].dtype.kind != "M"
        and "season_sin" in model.baselines[0].models["climatology"].loc.names
    ):
        raise InputError(
            "The fit follows the season, but these times are plain numbers. Give dates."
        )
    ours, theirs = model.spec.data, model.spec.data.with_day_of(data)
    if ours.day_window and (ours.window, ours.zone) != (theirs.window, theirs.zone):
        warn(
            f"The fit's days are {ours.day_window} {ours.zone}, but these are {theirs.day_window} "
            f"{theirs.zone}. Read the forecasts with the fit's --day-window and --time-zone."
        )
    trained, given = model.attrs["members"], data.sizes.get("member", 1)
    if has_forecast and given != trained and (given > 1 or "member_spread" not in network.climate):
        warn(
            f"The fit was trained on {counted(int(trained), 'raw member')}, but these data have "
            f"{given}. That shifts their maximum; fit again if it lasts."
        )
    if (unseen := np.abs(days_from_season(network, data["time"].values)) > _OTHER_SEASON).any():
        warn(
            f"Training never saw the season of {counted(unseen.sum(), 'day')}: "
            f"{listing(map(label, data['time'].values[unseen]), 3)}. The members there may be "
            "biased. Train on days of that season."
        )


def _flag_forecasts(job: Job, lead: float) -> tuple[xr.Dataset, np.ndarray]:
    """A lead's data, and its (3, time, station) missing, too high and too low forecasts."""
    plan, data = job.plan, job.data_at(slice(None), lead)
    flags = np.zeros((3, data.sizes["time"], data.sizes["station"]), bool)
    sites = np.union1d(plan.given, plan.targets)
    sites = sites[plan.sites.column[sites] >= 0]
    for steps in job.blocks:
        days = job.days(data.isel(time=steps), lead)
        for values in days.fields.values():
            flags[0, steps][:, plan.sites.column[plan.output]] |= np.isnan(values[:, plan.output])
        for law in laws(plan, days, "forecast", sites) if "forecast" in plan.centres else ():
            here = sites[law.chunk]
            gumbel = tails.to_gumbel(days.fields["forecast"][:, here], *law.parameters)
            flags[1, steps][:, plan.sites.column[here]] = gumbel > GUMBEL_RANGE[1]
            flags[2, steps][:, plan.sites.column[here]] = gumbel < GUMBEL_RANGE[0]
    if len(plan.leads) > 1:  # a run may lack a whole lead time
        flags[0] &= ~flags[0].all(axis=1, keepdims=True)
    return data, flags


def _warn_of_forecasts(job: Job) -> None:
    """Name the forecasts that are missing, and those that the fitted GEV cannot reach."""
    found = [_flag_forecasts(job, lead.hours) for lead in job.plan.leads]
    times = np.concatenate([data["time"].values for data, _ in found])
    cases = xr.Dataset(coords={"time": times, "station": job.data["station"].values})
    missing, record, calm = np.concatenate([flags for _, flags in found], axis=1)
    if missing.any():
        warn(
            f"{counted(missing.sum(), 'forecast is', 'forecasts are')} missing: "
            f"{name_cases(cases, missing)}. Their members rest on the other stations, and are "
            "missing on a day when no station has the model's covariates."
        )
    if record.any():
        effect = (
            "They count as its most extreme value, so the members may be too low."
            if job.plan.layout.conditions
            else "The members there are an extrapolation."
        )
        warn(
            "These forecasts lie beyond the range of the fitted GEV: "
            f"{name_cases(cases, record)}. {effect}"
        )
    if (record | calm).mean() > 0.05:
        warn(
            f"{(record | calm).mean():.0%} of the forecasts are unlike any in training. Check the "
            "units and the season."
        )


def make_job(
    model: Model, data: xr.Dataset, members: int, seed: int, nearest: int | None, plug_in: bool
) -> Job:
    """Check the data against the fit, and plan."""
    _check_data(model, data)
    own_units = units.plain(units.units_of(data) or model.layout.units)
    data = units.convert(data, model.layout.units)
    with serial_blas():
        plan = make_plan(model, data, members, seed, nearest, plug_in)
        at_leads = [
            model.at_lead(None if np.isnan(lead.hours) else lead.hours) for lead in plan.leads
        ]
        references = tuple(
            References(own.baselines[0], own.groups["baseline_tables"])
            for own in (at_leads if len(plan.output) <= MOST_SITES else ())
        )
        job = Job(
            plan=plan,
            data=data,
            covariates=model.spec.margins.covariates,
            references=references,
            frame=make_frame(model, plan, data, references, own_units),
            units=own_units,
        )
        _warn_of_forecasts(job)
    return job
