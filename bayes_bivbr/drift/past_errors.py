"""A model's errors over a history, and what the filters make of them."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_bivbr._utils.threads import serial_blas
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.checked import require, unplaced
from bayes_bivbr.drift import size
from bayes_bivbr.drift.errors import MOST_ERROR, PARTS, Expectation, split, surprises
from bayes_bivbr.drift.filter import Dynamics, Outlook, outlook, variance_of_mean
from bayes_bivbr.drift.history import Past, clock_of_fit, past_of
from bayes_bivbr.errors import listing
from bayes_bivbr.prediction.daily_margins import DailyMargins
from bayes_bivbr.prediction.days import Days
from bayes_bivbr.prediction.matching import lead_times, like_the_fit
from bayes_bivbr.prediction.mixture import make_judge
from bayes_bivbr.prediction.plan import Plan
from bayes_bivbr.prediction.sites import match_sites
from bayes_bivbr.prediction.ways import MOST_EXACT
from bayes_bivbr.record.fit_record import FitRecord

_DRAWS = 8  # of the drift's parameters, over which the filters are averaged; each costs time
LEAST_VARIANCE = 0.1  # the share that a history must leave of an error's; it keeps a root real
# These steer only a warning.
_RECENT, _FEWEST = 30, 10  # days on which a station's drift is judged, and the fewest that count
_DRIFT = 4.0  # standard deviations of their mean; chance names one station in 16,000


class Yardstick(NamedTuple):
    """How the errors at one lead time are measured."""

    expectation: Expectation
    ratio: float  # the usual error at the shortest lead, over that at this one

    def mean_and_sd(self, margins: DailyMargins, days: Days, sites: Array) -> tuple[Array, Array]:
        """Of the observations (time, sites), as the fit expects them without a history."""
        law, network = margins.central(days, "obs", sites), margins.layout.network
        predictors = np.ones((*law.loc.shape, 1))
        if len(self.expectation.slopes) > 1:
            everywhere = np.append(np.arange(len(network.xy)), sites)
            forecasts = days.fields["forecast"][:, everywhere]
            gumbel = margins.central(days, "forecast", everywhere).to_gumbel(forecasts)
            at_stations, at_sites = np.split(gumbel, [len(network.xy)], axis=1)
            xy, own = margins.sites.xy[sites], margins.sites.own[sites]
            predictors = surprises(network, xy, own, at_sites, at_stations)
        mean = law.loc + law.scale * self.expectation.mean(predictors)
        return mean, law.scale * self.expectation.sd


def yardstick_of(plan: Plan, lead: float) -> Yardstick:
    """For a lead time, or for NaN the shortest."""
    place = plan.margins.layout.network.place_of(lead)
    own = plan.errors.isel(lead=place, missing_dims="ignore")
    shortest = np.ravel(plan.errors["usual_error"])[0]
    expectation = Expectation(own["expectation_slopes"].values, float(own["expectation_sd"]))
    return Yardstick(expectation, float(shortest / own["usual_error"]))


def _dynamics(draws: xr.Dataset, variance: Array, bias_variance: Array) -> Dynamics:
    """Of the common series, then the stations' regional ones, then their own."""
    count = len(bias_variance)
    part = np.repeat(np.arange(len(PARTS)), [1, count, count])
    flat = {str(name): values.values.reshape(-1, len(PARTS)) for name, values in draws.items()}
    some = {k: v[np.arange(_DRAWS) * len(v) // _DRAWS][:, part] for k, v in flat.items()}
    return Dynamics(
        variance=np.maximum(variance[part], 1e-6),
        bias_variance=np.append(np.zeros(1 + count), bias_variance),
        **some,
    )


def summed(series: Array) -> Array:
    """Each station's total of the common, its regional and its own series, along the last axis."""
    regional, own = np.split(series[..., 1:], 2, axis=-1)
    return series[..., :1] + regional + own


class PastErrors:
    """A model's errors over a history, in usual errors at its shortest lead time."""

    def __init__(self, plan: Plan, past: Past) -> None:
        self.margins, self.by_lead = plan.margins, past.by_lead
        self.steps, self.stations, layout = past.steps, past.stations, plan.margins.layout
        self.values, self.sd = np.empty((2, *past.obs.shape))
        self.more_noise = np.empty(len(past.steps))
        for rows, days in past.by_lead:
            yardstick = yardstick_of(plan, days.lead)
            mean, sd = yardstick.mean_and_sd(plan.margins, days, past.stations)
            self.sd[rows] = sd * yardstick.ratio
            self.values[rows] = (past.obs[rows] - mean) / self.sd[rows]
            self.more_noise[rows] = yardstick.ratio**-2
        fitted = np.isin(past.stations, layout.components["obs"].stations)
        parts = split(self.values, plan.sites.xy[past.stations], fitted, layout.network)
        self.series = np.hstack(parts)
        usual_sd = yardstick_of(plan, np.nan).expectation.sd
        self.bias_variance = plan.obs_doubts[past.stations] / usual_sd**2
        self.dynamics = _dynamics(past.fading, plan.errors["variance"].values, self.bias_variance)

    def outlook(self, wanted: Array, known: Array) -> Outlook:
        """For every series, on the wanted steps."""
        return outlook(self.dynamics, self.series, self.more_noise, self.steps, wanted, known)

    def sizes(self, wanted: Array, known: Array) -> Array:
        """On the wanted steps, the size of the errors that the filters leave.

        Each past day's errors are measured by the spread that its members would have had.
        """
        ahead = self.outlook(self.steps, self.steps - 1)
        variance = self.more_noise[:, None] + self.bias_variance - summed(ahead.explained)
        variance = variance.clip(min=LEAST_VARIANCE)
        for rows, days in self.by_lead:
            variance[rows] *= self.margins.widening(days, self.stations)
        left = (self.values - summed(ahead.mean)) / np.sqrt(variance)
        law = self.margins.layout.components["obs"].law(self.margins.centres["obs"].shapes[0])
        usual = law.even_quantiles()
        usual_square = size.mean_square((usual - usual.mean()) / usual.std())
        return size.sizes(left, usual_square, self.steps, wanted, known)

    def lasting(self) -> Array:
        """Each station's expected error (time, stations) a week on, in the data's units."""
        usual_sd = np.nanmean(self.sd, axis=0)
        return usual_sd * summed(self.outlook(self.steps + 7, self.steps).mean)

    def drift_in_words(self, last_step: int, labels: Array, units: str | None) -> str | None:
        """The stations whose errors up to a step lie far outside what training saw, if any do."""
        rows = (self.steps > last_step - _RECENT) & (self.steps <= last_step)
        errors = self.values[rows].clip(-MOST_ERROR, MOST_ERROR)
        count = np.isfinite(errors).sum(axis=0)
        days = np.maximum(count, 1)
        mean = np.nansum(errors, axis=0) / days
        variance = [summed(variance_of_mean(self.dynamics, own)) for own in days]
        far = (count >= _FEWEST) & (np.abs(mean) > _DRIFT * np.sqrt(np.diagonal(variance)))
        if not far.any():
            return None
        sizes = np.nansum(errors * self.sd[rows], axis=0) / days
        worst = np.flatnonzero(far)[np.argsort(-np.abs(sizes[far]))]
        named = listing(f"{labels[self.stations[k]]} ({sizes[k]:+.2g})" for k in worst)
        return (
            f"The errors of the last {_RECENT} days lie far outside what training saw at "
            f"{named}{f', in {units}' if units else ''}. The history corrects for much of "
            "that. Check these stations, and fit again if the change has come to stay."
        )


def lasting_errors(record: FitRecord, earlier: xr.Dataset) -> xr.DataArray:
    """What each station's errors up to a day say of those a week later, in the fit's units."""
    clock_of_fit(record)
    require(earlier, "obs", "`history` needs")
    earlier = like_the_fit(record, earlier)
    fitted = earlier.indexes["station"].isin(record.layout.labels)
    earlier = earlier.isel(station=fitted | ~unplaced(earlier))
    with serial_blas():
        sites = match_sites(record.model, earlier, None, MOST_EXACT)
        plan = make_judge(record, sites, lead_times(record, earlier))
        past = past_of(record, plan, earlier)
        values = PastErrors(plan, past).lasting()
    labels = {"time": past.data["time"].values, "station": sites.labels[past.stations]}
    return xr.DataArray(values, labels).isel(station=np.isfinite(past.obs).any(axis=0))
