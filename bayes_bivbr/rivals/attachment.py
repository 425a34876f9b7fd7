"""What an ensemble carries for `verify`: the laws of the rivals, and of the model's margins alone.

Together they are the ensemble's *references*.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.writing import with_cf_attributes
from bayes_bivbr.drift.history import History
from bayes_bivbr.margins import covariates
from bayes_bivbr.margins.network import Neighbourhood
from bayes_bivbr.prediction.days import Days, Fields
from bayes_bivbr.prediction.job import Job
from bayes_bivbr.prediction.plan import Lead, Plan
from bayes_bivbr.prediction.template import Daily
from bayes_bivbr.record.ensemble_file import NEAR_STATION
from bayes_bivbr.record.fit_record import FitRecord
from bayes_bivbr.record.rivals import Baselines
from bayes_bivbr.rivals import kriging, recent_errors
from bayes_bivbr.rivals.baselines import predictors, table_of
from bayes_bivbr.rivals.members import DECAY, SHAPES, correlations

MOST_SITES = 2000  # a larger grid carries references only where stations can check it
_CELLS_NEAR = 4  # to each fitted station, which may stand where so many meet


class _AtLead(NamedTuple):
    """One lead time's baselines."""

    baselines: Baselines
    tables: xr.Dataset

    def fields(self, data: xr.Dataset) -> Fields:
        """Their own drivers. One that the data lack is a gap."""
        found, gap = predictors(data), np.full((data.sizes["time"], data.sizes["station"]), np.nan)
        return {name: found.get(name, gap) for name in self.baselines.network.climate}

    def laws(self, plan: Plan, ours: Days, theirs: Days, sites: Array) -> Array:
        """Location and scale (2, time, sites, baselines), from our drivers and from theirs."""
        network = plan.margins.layout.network
        of_model = covariates.build_table(network, ours.at(plan.sites, sites), fill=True)
        drivers = theirs.at(plan.sites, sites)
        table = table_of(self.baselines, drivers, of_model, plan.sites.design[sites])
        laws = [own.law(table, plan.sites.own[sites]) for own in self.baselines.models.values()]
        return np.stack(laws, axis=3)

    def copulas(self, plan: Plan, sites: Array) -> xr.Dataset:
        """Training's correlations if all these sites were fitted, and else their decay.

        Three numbers then stand for each matrix, which on a grid would outweigh the members.
        """
        own = plan.sites.own[sites]
        if not np.isin(own, plan.margins.layout.components["obs"].stations).all():
            decays = np.array([model.decay for model in self.baselines.models.values()])
            return xr.Dataset({name: ("baseline", decays[:, k]) for k, name in enumerate(DECAY)})
        matrices = self.tables["copula"].values[:, own[:, None], own]
        dims = ("baseline", "station", "other_station")
        return xr.Dataset({"copula": (dims, matrices)}, {"other_station": plan.sites.labels[sites]})

    def kriged(self, plan: Plan, residuals: Array, output: Array) -> Array:
        """Mean and sd (2, time, station) of the last baseline's normal scores, given reports."""
        sites = np.union1d(plan.sites.reporters, output)
        known = np.full((len(residuals), len(sites)), np.nan)
        known[:, sites.searchsorted(plan.sites.reporters)] = residuals
        only_climate = len(self.baselines.models) == 1
        quantiles = self.tables["climate_quantile"].values[plan.sites.own[sites]]
        scores = kriging.normal_scores(known, quantiles if only_climate else None)
        last = self.copulas(plan, sites).isel(baseline=-1)
        found = kriging.krige(scores, correlations(last, plan.sites.xy[sites]))
        return found[..., sites.searchsorted(output)].astype(np.float32)

    def fixed(self, plan: Plan, lead: Lead, output: Array) -> xr.Dataset:
        """The part of the references that does not change from day to day."""
        names, centres = list(self.baselines.models), plan.margins.centres
        references = [f"{name}_gev" for name in centres] + names
        labels = {"reference": np.array(references, object), "baseline": np.array(names, object)}
        out = self.copulas(plan, output).assign_coords(labels)
        components = plan.margins.layout.components
        laws = [components[name].law(centre.shapes[0]) for name, centre in centres.items()]
        table = np.full((len(SHAPES) + 2, len(references)), np.nan)
        table[:, : len(laws)] = np.transpose(
            [(*law.shapes, law.form.centre, law.form.unit) for law in laws]
        )
        for name, values in zip(
            (*SHAPES, "reference_centre", "reference_unit"), table, strict=True
        ):
            out[name] = "reference", values
        out["reference_shape"].attrs["form"] = components["obs"].form
        quantiles = self.tables["climate_quantile"].values[plan.sites.own[output]]
        out["climate_quantile"] = ("station", "probability"), quantiles
        out["variogram"] = lead.sampler.process.central.as_variable()
        if len(plan.leads) > 1:
            out["copula_persistence"] = self.tables["copula_persistence"]
        return out


class _Shifts(NamedTuple):
    """What each baseline learns from its own recent errors."""

    stations: Array  # the sites whose errors are followed
    values: Array  # (the job's leads, its steps, those stations, baselines)

    def at(self, plan: Plan, place: int, block: slice, sites: Array) -> Array:
        """(time, sites, baselines). Any other site borrows from the stations around, as ours do."""
        values, network = self.values[place, block], plan.margins.layout.network
        fitted = self.stations < len(network.xy)
        of_network = np.full((len(values), len(network.xy), values.shape[2]), np.nan)
        of_network[:, self.stations[fitted]] = values[:, fitted]
        around = Neighbourhood(network, plan.sites.xy[sites], np.full(len(sites), -1), "near")
        out = np.stack([around.mean(own) for own in np.moveaxis(of_network, 2, 0)], axis=2)
        followed = np.isin(sites, self.stations)
        out[:, followed] = values[:, self.stations.searchsorted(sites[followed])]
        return out


@dataclass(frozen=True)
class References:
    """The part of the references that changes from day to day."""

    by_lead: tuple[_AtLead, ...]
    shifts: _Shifts | None  # from a history
    output: Array  # the sites that get references

    def daily(self, job: Job, days: Days, place: int, block: slice) -> dict[str, Array]:
        """For some steps of the job, at the lead time in that `place`."""
        plan, sites, rivals = job.plan, job.source.sites, self.by_lead[place]
        theirs = job.source.days(block, days.lead, rivals.fields)

        def laws_at(chosen: Array) -> Array:
            laws = rivals.laws(plan, days, theirs, chosen)
            if self.shifts is not None:
                laws[0] += self.shifts.at(plan, place, block, chosen)
            return laws

        margins = [plan.margins.central(days, name, self.output) for name in plan.margins.centres]
        ours = np.stack([(law.loc, law.scale) for law in margins], axis=3)
        loc, scale = np.concatenate([ours, laws_at(self.output)], axis=3, dtype="f")
        out = {"reference_loc": job.in_units(loc), "reference_scale": job.in_units(scale, True)}
        if days.reports.size:
            loc, scale = laws_at(sites.reporters)[..., -1]
            residuals = (days.reports - loc) / scale
            out["kriged_mean"], out["kriged_sd"] = rivals.kriged(plan, residuals, self.output)
        return out


def _at_lead(record: FitRecord, lead: float) -> _AtLead:
    place = record.layout.network.place_of(lead)
    tables = record.groups["baseline_tables"].isel(lead=place, drop=True, missing_dims="ignore")
    return _AtLead(record.baselines[place], tables)


def _shifts(
    record: FitRecord, plan: Plan, by_lead: tuple[_AtLead, ...], history: History
) -> _Shifts:
    past, count = history.past, len(record.baselines[0].models)
    errors = np.empty((*past.obs.shape, count))
    for rows, days in past.by_lead:
        rivals = _at_lead(record, days.lead)
        theirs = past.other_drivers(rows, days.lead, rivals.fields)
        loc, scale = rivals.laws(plan, days, theirs, past.stations)
        errors[rows] = recent_errors.bounded_errors(past.obs[rows, :, None], loc, scale)
    shifts = np.zeros((*history.wanted.shape, len(past.stations), count), np.float32)
    for place, (_, tables) in enumerate(by_lead):
        average = recent_errors.decaying_average(
            errors, past.steps, tables["memory"].values, history.wanted[place], history.known[place]
        )
        shifts[place] = tables["memory_weight"].values * average
    return _Shifts(past.stations, shifts)


def _template(
    record: FitRecord, job: Job, by_lead: tuple[_AtLead, ...], output: Array, dim: str
) -> xr.Dataset:
    """The job's template with the fixed references, and each station's extremes in training."""
    plan, template = job.plan, job.template
    parts = [own.fixed(plan, lead, output) for own, lead in zip(by_lead, plan.leads, strict=True)]
    fixed = parts[0]
    if "lead" in template.dims:
        hours = pd.Index([lead.hours for lead in plan.leads], name="lead")
        fixed = xr.concat(parts, hours, data_vars="all").sel(lead=template["lead"].values)
    for name, is_a_difference in (("reference_centre", False), ("reference_unit", True)):
        fixed[name] = fixed[name].copy(data=job.in_units(fixed[name].values, is_a_difference))
    for name, values in record.extremes.items():
        own = np.append(values, np.nan)[plan.sites.own[output]]  # a new site has none
        fixed[name] = "station", job.in_units(own)
    fixed["climate_quantile"].encoding["zlib"] = True  # all new sites have the same
    if dim != "station":
        fixed = fixed.rename_dims(station=dim).assign_coords({dim: plan.sites.labels[output]})
    fixed = with_cf_attributes(fixed.drop_vars("lead", errors="ignore"))
    return template.assign(fixed.data_vars).assign_coords(fixed.coords)


def _near_the_stations(plan: Plan) -> Array:
    """The cells of a map that `verify` may need."""
    cells = plan.sites.output
    nearest = KDTree(plan.sites.xy[cells]).query(plan.margins.layout.network.xy, _CELLS_NEAR)[1]
    return cells[np.unique(nearest)]


def with_rivals(record: FitRecord, job: Job, history: History | None) -> Job:
    """The job whose output also has the references. The rivals get its reports and its history."""
    output, dim = job.source.sites.output, "station"
    if len(output) > MOST_SITES:
        if "grid_y" not in job.template.coords or job.source.reports is not None:
            return job  # a map that was drawn given the stations cannot be checked at them
        output, dim = _near_the_stations(job.plan), NEAR_STATION
    by_lead = tuple(_at_lead(record, lead.hours) for lead in job.plan.leads)
    shifts = None if history is None else _shifts(record, job.plan, by_lead, history)
    variables = {
        "reference_loc": Daily(("reference",), "reference loc", job.units, dim),
        "reference_scale": Daily(("reference",), "reference scale", job.units, dim),
    }
    if job.source.reports is not None:
        variables["kriged_mean"] = Daily((), "mean of the kriging rival's normal score")
        variables["kriged_sd"] = Daily((), "standard deviation of the kriging rival's normal score")
    return replace(
        job,
        template=_template(record, job, by_lead, output, dim),
        variables={**job.variables, **variables},
        attachments=(*job.attachments, References(by_lead, shifts, output)),
    )
