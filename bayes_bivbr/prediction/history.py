"""From the observations and forecasts of earlier days to a correction of each predicted day."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.quality import name_cases
from bayes_bivbr.data.rows import as_rows, leads_of, row_leads, shortest_leads
from bayes_bivbr.drift.clock import Clock
from bayes_bivbr.drift.errors import MOST_ERROR, PARTS, Expectation, split, surprises
from bayes_bivbr.drift.filter import Dynamics, Outlook, outlook, variance_of_mean
from bayes_bivbr.errors import InputError, listing, warn
from bayes_bivbr.margins.network import Neighbourhood
from bayes_bivbr.prediction.days import Correction, Days, Inputs, gather
from bayes_bivbr.prediction.laws import central_law
from bayes_bivbr.prediction.plan import SimulationPlan
from bayes_bivbr.prediction.reports import dead
from bayes_bivbr.prediction.sites import in_chunks
from bayes_bivbr.record.fit_record import FitRecord

_DRAWS = 8  # of the drift's parameters, over which the filters are averaged
_RECENT, _FEWEST = 30, 10  # days on which a station's drift is judged, and the fewest that count
_DRIFT = 4.0  # standard deviations of a mean over those days


class Past(NamedTuple):
    """A history at the sites of a prediction. Each day has its shortest lead time."""

    times: Array
    stations: Array  # the sites whose errors are followed
    by_lead: list[tuple[Array, Days]]  # the rows of `times` at each lead time, and their drivers
    obs: Array  # (time, stations); NaN also where the station lacks a driver


def clock_of_fit(record: FitRecord) -> Clock:
    """The clock of a fit that can use a history."""
    if record.spec.method == "classical":
        raise InputError("A classical fit does not learn how errors fade. Fit a Bayesian model.")
    if "drift" not in record.groups:
        raise InputError("This fit was saved without what a history needs. Fit again.")
    return Clock(float(record.groups["errors"]["step_hours"]))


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


def past_of(record: FitRecord, plan: SimulationPlan, history: xr.Dataset, inputs: Inputs) -> Past:
    """A history in the fit's units. A station counts if it was fitted, is predicted or reports."""
    rows, fitted_leads = _usable_rows(record, history), record.layout.network.leads
    column = rows.indexes["station"].get_indexer(plan.sites.labels)
    stations = np.union1d(plan.layout.components["obs"].stations, np.flatnonzero(column >= 0))
    leads = np.full(rows.sizes["time"], np.append(fitted_leads, np.nan)[0])
    leads = row_leads(rows) if len(fitted_leads) > 1 else leads
    obs, by_lead = gather(rows["obs"].values, column[stations]), []
    broken = np.zeros(obs.shape, bool)
    for lead in np.unique(leads):
        own = np.flatnonzero((leads == lead) | np.isnan(leads))
        days = inputs.days(rows.isel(time=own), column, lead)
        for values in days.fields.values():
            obs[own] = np.where(np.isnan(values[:, stations]), np.nan, obs[own])
        broken[own] = dead(plan, days, stations, obs[own])
        by_lead.append((own, days))
    if broken.any():
        cases = xr.Dataset(
            coords={"time": rows["time"].values, "station": plan.sites.labels[stations]}
        )
        warn(
            "These readings in the history look faulty, like those of a dead instrument: "
            f"{name_cases(cases, broken, obs)}. They count as gaps."
        )
    return Past(rows["time"].values, stations, by_lead, np.where(broken, np.nan, obs))


class _Yardstick(NamedTuple):
    """How the errors at one lead time are measured."""

    expectation: Expectation
    ratio: float  # the usual error at the shortest lead, over that at this one

    def mean_and_sd(self, plan: SimulationPlan, days: Days, sites: Array) -> tuple[Array, Array]:
        """Of the observations (time, sites), as the fit expects them without a history."""
        law, network = central_law(plan, days, "obs", sites), plan.layout.network
        predictors = np.ones((*law.loc.shape, 1))
        if len(self.expectation.slopes) > 1:
            everywhere = np.append(np.arange(len(network.xy)), sites)
            gumbel = central_law(plan, days, "forecast", everywhere).to_gumbel(
                days.fields["forecast"][:, everywhere]
            )
            at_stations, at_sites = np.split(gumbel, [len(network.xy)], axis=1)
            predictors = surprises(
                network, plan.sites.xy[sites], plan.sites.own[sites], at_sites, at_stations
            )
        return law.loc + law.scale * self.expectation.mean(
            predictors
        ), law.scale * self.expectation.sd


def _yardstick(record: FitRecord, lead: float) -> _Yardstick:
    own = record.at_lead(lead).groups["errors"]
    shortest = np.ravel(record.groups["errors"]["usual_error"])[0]
    expectation = Expectation(own["expectation_slopes"].values, float(own["expectation_sd"]))
    return _Yardstick(expectation, float(shortest / own["usual_error"]))


def _dynamics(record: FitRecord, bias_variance: Array) -> Dynamics:
    """Of the common series, then the stations' regional ones, then their own."""
    count, draws = len(bias_variance), record.groups["drift"]
    part = np.repeat(np.arange(len(PARTS)), [1, count, count])
    flat = {str(name): values.values.reshape(-1, len(PARTS)) for name, values in draws.items()}
    some = {k: v[np.arange(_DRAWS) * len(v) // _DRAWS][:, part] for k, v in flat.items()}
    return Dynamics(
        variance=np.maximum(record.groups["errors"]["variance"].values[part], 1e-6),
        bias_variance=np.append(np.zeros(1 + count), bias_variance),
        **some,
    )


def _summed(series: Array) -> Array:
    """Each station's total of the common, its regional and its own series, along the last axis."""
    regional, own = np.split(series[..., 1:], 2, axis=-1)
    return series[..., :1] + regional + own


class PastErrors:
    """A model's errors over a history, in usual errors at its shortest lead time."""

    def __init__(self, record: FitRecord, plan: SimulationPlan, past: Past) -> None:
        self.steps, self.stations = clock_of_fit(record).steps(past.times), past.stations
        self.values, self.sd = np.empty((2, *past.obs.shape))
        self.more_noise = np.empty(len(past.times))
        for rows, days in past.by_lead:
            yardstick = _yardstick(record, days.lead)
            mean, sd = yardstick.mean_and_sd(plan, days, past.stations)
            self.sd[rows] = sd * yardstick.ratio
            self.values[rows] = (past.obs[rows] - mean) / self.sd[rows]
            self.more_noise[rows] = yardstick.ratio**-2
        fitted = np.isin(past.stations, plan.layout.components["obs"].stations)
        self.series = np.hstack(
            split(self.values, plan.sites.xy[past.stations], fitted, plan.layout.network)
        )
        self.bias_variance = (
            plan.doubts["obs"][past.stations] / _yardstick(record, np.nan).expectation.sd ** 2
        )
        self.dynamics = _dynamics(record, self.bias_variance)

    def outlook(self, wanted: Array, known: Array) -> Outlook:
        """For every series, on the wanted steps."""
        return outlook(self.dynamics, self.series, self.more_noise, self.steps, wanted, known)

    def lasting(self) -> Array:
        """Each station's expected error (time, stations) a week on, in the data's units."""
        usual_sd = np.nanmean(self.sd, axis=0)
        return usual_sd * _summed(self.outlook(self.steps + 7, self.steps).mean)

    def warn_of_drift(self, last_step: int, labels: Array, units: str | None) -> None:
        """Name the stations whose errors up to a step lie far outside what training saw."""
        rows = (self.steps > last_step - _RECENT) & (self.steps <= last_step)
        errors = self.values[rows].clip(-MOST_ERROR, MOST_ERROR)
        count = np.isfinite(errors).sum(axis=0)
        days = np.maximum(count, 1)
        mean = np.nansum(errors, axis=0) / days
        variance = [_summed(variance_of_mean(self.dynamics, own)) for own in days]
        far = (count >= _FEWEST) & (np.abs(mean) > _DRIFT * np.sqrt(np.diagonal(variance)))
        if far.any():
            sizes = np.nansum(errors * self.sd[rows], axis=0) / days
            worst = np.flatnonzero(far)[np.argsort(-np.abs(sizes[far]))]
            named = listing(f"{labels[self.stations[k]]} ({sizes[k]:+.2g})" for k in worst)
            warn(
                f"The errors of the last {_RECENT} days lie far outside what training saw at "
                f"{named}{f', in {units}' if units else ''}. The history corrects for much of "
                "that. Check these stations, and fit again if the change has come to stay."
            )


@dataclass(frozen=True)
class Recent:
    """What a history says of each day or run of a job, for one plan."""

    stations: Array
    bias_variance: Array  # (stations,) of a new station's errors
    yardsticks: tuple[_Yardstick, ...]  # by lead time
    outlooks: tuple[Outlook, ...]  # likewise

    def _at_sites(self, plan: SimulationPlan, series: Array, sites: Array) -> Array:
        """(time, sites) totals. A site with no series borrows the regional one from around it."""
        network, fitted = plan.layout.network, self.stations < len(plan.layout.labels)
        regional = np.full((len(series), len(network.xy)), np.nan)
        regional[:, self.stations[fitted]] = series[:, 1 : 1 + fitted.sum()]
        around = Neighbourhood(network, plan.sites.xy[sites], np.full(len(sites), -1), "near")
        out = series[:, :1] + around.mean(regional)
        followed = np.isin(sites, self.stations)
        out[:, followed] = _summed(series)[:, self.stations.searchsorted(sites[followed])]
        return out

    def correction(self, plan: SimulationPlan, days: Days, place: int, steps: slice) -> Correction:
        """For some steps of the job, at the lead time in that `place`.

        Values are shifted by the expected error. They are also drawn towards their mean by as much
        as the history explains, which is less the older it is, and nothing without one.
        """
        yardstick, found = self.yardsticks[place], self.outlooks[place]
        total = np.ones(len(plan.sites.xy))
        total[self.stations] += self.bias_variance * yardstick.ratio**2
        out = Correction(*np.empty((2, len(days.times), len(total))))
        for chunk in in_chunks(len(total)):
            sites = np.arange(len(total))[chunk]
            mean, sd = yardstick.mean_and_sd(plan, days, sites)
            shift = sd * yardstick.ratio * self._at_sites(plan, found.mean[steps], sites)
            explained = yardstick.ratio**2 * self._at_sites(plan, found.explained[steps], sites)
            out.factor[:, chunk] = np.sqrt(np.maximum(1 - explained / total[chunk], 0.1))
            out.offset[:, chunk] = shift + (1 - out.factor[:, chunk]) * mean
        return out


def recent_errors(
    record: FitRecord, plan: SimulationPlan, errors: PastErrors, wanted: Array, known: Array
) -> Recent:
    """For the `wanted` (leads, steps of the job), each from the errors that were `known`."""
    found = errors.outlook(wanted.ravel(), known.ravel())
    by_lead = (np.split(own, len(plan.leads)) for own in found)
    return Recent(
        stations=errors.stations,
        bias_variance=errors.bias_variance,
        yardsticks=tuple(_yardstick(record, lead.hours) for lead in plan.leads),
        outlooks=tuple(map(Outlook, *by_lead)),
    )
