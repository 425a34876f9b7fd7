"""From a model's past errors to a correction of each predicted day."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.readers.dates import label
from bayes_bivbr.drift.filter import Outlook
from bayes_bivbr.drift.history import History, Past
from bayes_bivbr.drift.past_errors import (
    LEAST_VARIANCE,
    PastErrors,
    Yardstick,
    summed,
    yardstick_of,
)
from bayes_bivbr.errors import warn
from bayes_bivbr.margins.network import Neighbourhood
from bayes_bivbr.prediction.daily_margins import DailyMargins
from bayes_bivbr.prediction.days import Correction, Days
from bayes_bivbr.prediction.job import Job
from bayes_bivbr.prediction.plan import Plan
from bayes_bivbr.prediction.sites import in_chunks


@dataclass(frozen=True)
class Recent:
    """What a history says of each day or run of a job, for one model."""

    stations: Array
    bias_variance: Array  # (stations,) of a new station's errors
    yardsticks: tuple[Yardstick, ...]  # by lead time
    outlooks: tuple[Outlook, ...]  # likewise
    sizes: Array  # (lead times, steps) of the errors

    def _at_sites(self, margins: DailyMargins, series: Array, sites: Array) -> Array:
        """(time, sites) totals. A site with no series borrows the regional one from around it."""
        network, fitted = margins.layout.network, self.stations < len(margins.layout.labels)
        regional = np.full((len(series), len(network.xy)), np.nan)
        regional[:, self.stations[fitted]] = series[:, 1 : 1 + fitted.sum()]
        around = Neighbourhood(network, margins.sites.xy[sites], np.full(len(sites), -1), "near")
        out = series[:, :1] + around.mean(regional)
        followed = np.isin(sites, self.stations)
        out[:, followed] = summed(series)[:, self.stations.searchsorted(sites[followed])]
        return out

    def correction(self, margins: DailyMargins, days: Days, place: int, block: slice) -> Correction:
        """For some steps of the job, at the lead time in that `place`.

        Values are shifted by the expected error. They are also drawn towards their mean by as much
        as the history explains, which is less the older it is, and nothing without one. Their
        spread then follows the errors' size.
        """
        yardstick, found = self.yardsticks[place], self.outlooks[place]
        total = np.ones(len(margins.sites.xy))
        total[self.stations] += self.bias_variance * yardstick.ratio**2
        out = Correction(*np.empty((2, len(days.times), len(total))))
        for chunk in in_chunks(len(total)):
            sites = np.arange(len(total))[chunk]
            mean, sd = yardstick.mean_and_sd(margins, days, sites)
            shift = sd * yardstick.ratio * self._at_sites(margins, found.mean[block], sites)
            explained = yardstick.ratio**2 * self._at_sites(margins, found.explained[block], sites)
            left = np.maximum(1 - explained / total[chunk], LEAST_VARIANCE)
            out.factor[:, chunk] = self.sizes[place, block, None] * np.sqrt(left)
            out.offset[:, chunk] = shift + (1 - out.factor[:, chunk]) * mean
        return out


def _attributes(past: Past, due: int) -> dict[str, str | int]:
    """What an ensemble says of its history. `due` is the last step that it could have had."""
    stations = np.isfinite(past.obs).sum(axis=1)
    days = np.flatnonzero(stations)
    return {
        "recent_errors": f"{len(days)} earlier days; each run used those before it",
        "last_observed": label(past.data["time"].values[days[-1]]),
        "steps_overdue": max(int(due - past.steps[days[-1]]), 0),
        "stations_last_observed": int(stations[days[-1]]),
        "stations_in_history": len(past.stations),
    }


def corrected(job: Job, history: History) -> Job:
    """The job in which each run learns from the days that were over when it was issued."""
    past, wanted, known = history
    judge = job.mixture.judge
    judged = PastErrors(judge, past)
    if drift := judged.drift_in_words(known.max(), judge.sites.labels, judge.margins.layout.units):
        warn(drift)
    # One size serves all models. Where a model errs more than the judge, it is off the mark, and
    # to widen its few members would only send them further out.
    sizes = judged.sizes(wanted.ravel(), known.ravel()).reshape(wanted.shape)

    def recent(plan: Plan) -> Recent:
        errors = judged if plan is judge else PastErrors(plan, past)
        found = errors.outlook(wanted.ravel(), known.ravel())
        by_lead = (np.split(own, len(plan.leads)) for own in found)
        return Recent(
            stations=errors.stations,
            bias_variance=errors.bias_variance,
            yardsticks=tuple(yardstick_of(plan, lead.hours) for lead in plan.leads),
            outlooks=tuple(map(Outlook, *by_lead)),
            sizes=sizes,
        )

    # Without lead times, the days may all be of one run, issued before the first.
    due = known.max() if "lead" in job.template.coords else known.min()
    template = job.template.assign_attrs(
        _attributes(past, due) | ({"drift": drift} if drift else {})
    )
    return replace(job, mixture=job.mixture.corrected_by(recent), template=template)
