"""All that is settled for one model before any day is drawn."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.coupling import Coupling
from bayes_bivbr.prediction.daily_margins import DailyMargins, daily_margins
from bayes_bivbr.prediction.days import Correction, Days
from bayes_bivbr.prediction.process import Process
from bayes_bivbr.prediction.scenarios import POOL, for_ranks
from bayes_bivbr.prediction.sites import Sites
from bayes_bivbr.prediction.ways import Sampler, make_samplers, takes_forecasts, with_reports
from bayes_bivbr.record.model import Model


class Options(NamedTuple):
    """The arguments of `Fit.predict` that say which members to draw."""

    members: int
    seed: int
    nearest: int | None = None
    plug_in: bool = False


class Corrector(Protocol):
    """What corrects a model's margins from day to day, as a history does."""

    def correction(self, margins: DailyMargins, days: Days, place: int, block: slice) -> Correction:
        """For some steps of the job, at the lead time in that `place`."""


class Lead(NamedTuple):
    """How the members are drawn at one lead time."""

    hours: float  # NaN where neither the fit nor the data say
    sampler: Sampler
    sampler_with_reports: Sampler
    coupling: Coupling


@dataclass(frozen=True)
class Plan:
    """How one model's members are drawn. It holds only the posterior draws that they use."""

    margins: DailyMargins
    leads: tuple[Lead, ...]
    obs_doubts: Array  # (sites,) as `DailyMargins.doubt` gives them
    errors: xr.Dataset  # these three are the model's
    lower_bound: float
    gumbel_range: tuple[float, float]
    posterior_places: Array  # (2, members): each one's chain and draw, or -1 for the plug-in
    seed: int
    pooled: bool  # whether lead times are joined in pools, as `scenarios.py` explains
    first_member: int  # how many members other models draw before, which keeps their streams apart
    corrector: Corrector | None = None

    @property
    def sites(self) -> Sites:
        """Where the members are drawn."""
        return self.margins.sites

    @property
    def members(self) -> int:
        """How many there are."""
        return self.posterior_places.shape[1]

    @property
    def sampler(self) -> Sampler:
        """The first lead's sampler, for what all have in common."""
        return self.leads[0].sampler

    @property
    def is_conditioned(self) -> bool:
        """Whether the members are drawn given forecasts."""
        return len(self.sampler.roles.forecasts) > 0

    @property
    def drawn(self) -> int:
        """How many members are drawn, with those that only fill up the last pool."""
        return len(self.sampler.process.variograms)

    @property
    def groups(self) -> list[range]:
        """The members, in the groups that are one task."""
        size, count = POOL if self.pooled else self.sampler.group, self.members
        return [range(start, min(start + size, count)) for start in range(0, count, size)]

    def process_at(self, hours: float) -> Process:
        """The process at a lead time, or at the first if the plan lacks that one."""
        lead = next((own for own in self.leads if own.hours == hours), self.leads[0])
        return lead.sampler.process


def make_plan(
    model: Model, sites: Sites, hours: Array, options: Options, first_member: int = 0
) -> Plan:
    """The plan of a model's members at some lead times."""
    members, seed, nearest, plug_in = options
    offset = np.random.default_rng([seed, 1]).integers(max(1, model.size // members))
    draws = (model.spaced(members) + offset) % model.size
    places = np.array(np.divmod(draws, model.posterior.sizes["draw"]))
    couplings = [model.couplings[model.layout.network.place_of(lead)] for lead in hours]
    persists = any(coupling.persistence for coupling in couplings[1:])
    conditioned = takes_forecasts(model, nearest)
    if pooled := persists and conditioned:
        draws = np.resize(draws, POOL * math.ceil(members / POOL))
        couplings = [for_ranks(coupling) for coupling in couplings]
    margins = daily_margins(model, sites, None if plug_in else draws)

    obs_doubts = margins.doubt("obs")
    forecast_doubts = margins.doubt("forecast") if conditioned else np.zeros(len(sites.xy))
    report_doubts = obs_doubts * np.isin(np.arange(len(sites.xy)), sites.reporters)
    processes = []
    for at_lead in map(model.for_members().at_lead, hours):
        central = at_lead.central_variogram()
        variograms = [central] * len(draws) if plug_in else at_lead.variograms(draws)
        processes.append(Process(sites.xy, forecast_doubts, report_doubts, variograms, central))

    samplers = make_samplers(model, sites, nearest, processes)
    reported = with_reports(samplers, sites.reporters) if len(sites.reporters) else samplers
    return Plan(
        margins=margins,
        leads=tuple(map(Lead, hours.tolist(), samplers, reported, couplings)),
        obs_doubts=obs_doubts,
        errors=model.errors,
        lower_bound=model.lower_bound,
        gumbel_range=model.gumbel_range,
        posterior_places=np.full_like(places, -1) if plug_in else places,
        seed=seed,
        pooled=pooled,
        first_member=first_member,
    )
