"""One prediction: checked and planned by `make_job`, and then run block by block."""

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import xarray as xr

from bayes_bivbr._utils.limits import enforce, whole_number
from bayes_bivbr._utils.parallel import in_order
from bayes_bivbr._utils.threads import cores, serial_blas
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import units
from bayes_bivbr.errors import counted
from bayes_bivbr.prediction import checks, matching, ways
from bayes_bivbr.prediction.days import Days, Inputs, Source, inputs_of, steps_of
from bayes_bivbr.prediction.mixture import Mixture, Task, make_mixture
from bayes_bivbr.prediction.plan import Options, Plan
from bayes_bivbr.prediction.reports import faulty
from bayes_bivbr.prediction.sites import match_sites
from bayes_bivbr.prediction.template import Daily, daily_variables, make_template
from bayes_bivbr.record.fit_record import FitRecord

_log = logging.getLogger("bayes_bivbr")
_MOST_DAYS = 96  # in a block; more would save little on factorisations
_SILENCE = 10  # seconds
_BLOCK_VALUES = 20_000_000
_THREAD_MEMORY = 8e9  # bytes that all threads' semivariogram matrices may take


class Attachment(Protocol):
    """What adds further variables to each day of the output."""

    def daily(self, job: "Job", days: Days, place: int, block: slice) -> dict[str, Array]:
        """For some steps of the job, at the lead time in that `place`."""


@dataclass(frozen=True)
class Job:
    """A planned prediction. It holds all that the output depends on."""

    source: Source
    inputs: Inputs
    mixture: Mixture
    template: xr.Dataset  # the output without the variables that change by day
    variables: Mapping[str, Daily]  # those that do
    units: str | None  # of the output
    attachments: tuple[Attachment, ...] = ()

    def run(
        self, blocks: Sequence[slice], threads: int | None, client: Any
    ) -> Iterator[dict[str, Array]]:
        """Draw the members, and yield each block's daily variables."""
        waiting: list[list[Task]] = []  # the blocks whose results have not been taken yet

        def tasks() -> Iterator[Task]:
            for block in blocks:
                waiting.append(self.mixture.tasks(self._run_of(block), block))
                yield from waiting[-1]

        results = in_order(Mixture.draw, self.mixture, tasks(), self._threads(threads), client)
        members, sites = self.template.sizes["member"], self.template.sizes["station"]
        steps = counted(len(self.source.steps), "run" if "issued" in self.template.dims else "day")
        _log.info("Drawing %s at %s", counted(members, "member"), counted(sites, "site"))
        with serial_blas():
            for block in blocks:
                drawn = self.mixture.joined(_gather(results, members))
                variables = self._variables(block, waiting.pop(0)[0].run, drawn)
                _log.info("Predicted %d of %s", block.stop, steps)
                yield variables

    @property
    def plan(self) -> Plan:
        """The plan that speaks for all."""
        return self.mixture.first

    @property
    def blocks(self) -> list[slice]:
        """The steps, in blocks of about equal size."""
        steps, roles = len(self.source.steps), self.plan.leads[0].sampler_with_reports.roles
        members = max(self.template.sizes["member"], self.plan.drawn)
        of_members = len(self.source.sites.xy) * members * len(self.plan.leads)
        of_chains = (len(roles.forecasts) + len(roles.obs)) ** 2 // 4
        size = int(np.clip(_BLOCK_VALUES // max(of_members, of_chains), 1, _MOST_DAYS))
        count = -(-steps // size)
        return [slice(steps * b // count, steps * (b + 1) // count) for b in range(count)]

    def in_units(self, values: Array, is_spread: bool = False) -> Array:
        """Values in the fit's units as those of the output."""
        factor, offset = units.conversion(self.plan.margins.layout.units, self.units)
        if factor == 1 and not offset:
            return values
        return values * factor + (0 if is_spread else offset)

    def _threads(self, asked: int | None) -> int:
        if asked is not None:
            return whole_number("threads", asked, 1)
        side = sum(map(len, self.plan.sampler.roles))
        return min(cores(), max(1, int(_THREAD_MEMORY // (40 * side**2))))

    def _run_of(self, block: slice) -> list[Days]:
        """The block's days at each lead time, without their faulty reports."""
        run = [self.source.days(block, lead.hours, self.inputs) for lead in self.plan.leads]
        return [
            replace(days, reports=np.where(faulty(self.mixture.judge, days), np.nan, days.reports))
            for days in run
        ]

    def _at_lead(self, block: slice, place: int, days: Days, members: Array) -> dict[str, Array]:
        """One lead's output, from its members (time, stations, members)."""
        sites, out = self.source.sites, {}
        no_forecast = np.zeros(members.shape[:2], bool)
        if "forecast" in days.fields:
            no_forecast = np.isnan(days.fields["forecast"][:, sites.output])
        if sites.on_grid:
            members[no_forecast] = np.nan
        if days.reports.size:
            reported = np.full((len(days.times), len(sites.xy)), np.nan)
            reported[:, sites.reporters] = days.reports
            given = np.isfinite(reported[:, sites.output])
            members[given] = reported[:, sites.output][given, None]
            out["given"] = given.astype(np.int8)
        out["ensemble"] = self.in_units(members)
        for attachment in self.attachments:
            out |= attachment.daily(self, days, place, block)
        if "lead" in self.template.dims:  # a run may lack a whole lead time
            for values in out.values():
                values[no_forecast.all(axis=1)] = np.nan if values.dtype.kind == "f" else 0
        return out

    def _variables(self, block: slice, run: list[Days], members: Array) -> dict[str, Array]:
        """A block's output, from its members (time, leads, stations, members)."""
        if "lead" not in self.template.dims:
            return self._at_lead(block, 0, run[0], members[:, 0])
        by_lead = [
            self._at_lead(block, place, days, members[:, place])
            for place, days in enumerate(run)
            if len(run) == 1 or days.lead in self.template["lead"]
        ]
        return {name: np.stack([own[name] for own in by_lead], axis=1) for name in by_lead[0]}


def _gather(results: Iterator[Array], members: int) -> Iterator[Array]:
    """The results that make up one block's members, with word of the progress if it is slow."""
    drawn, said = 0, time.monotonic()
    while drawn < members:
        yield (part := next(results))
        drawn += part.shape[-1]
        if drawn < members and time.monotonic() - said > _SILENCE:
            _log.info("  drew %d of %d members", drawn, members)
            said = time.monotonic()


def make_job(
    record: FitRecord,
    data: xr.Dataset,
    given: xr.Dataset | None,
    onto: xr.Dataset | None,
    options: Options,
) -> Job:
    """Check forecasts and reports that have been read against the fit, and plan the members."""
    enforce("members", members := whole_number("members", options.members, 1))
    options = options._replace(members=members, nearest=checks.nearest_of(record, options.nearest))
    checks.check_data(record, data)
    inputs = inputs_of(record.model)
    inputs.require(data)
    output_units = units.plain(units.units_of(data) or record.layout.units)
    data = matching.like_the_fit(record, data)
    reports = None if given is None else matching.usable_reports(record, data, given)
    hours = matching.lead_times(record, data)

    sites = match_sites(record.model, data, reports, ways.MOST_EXACT, onto)
    source = Source(data, reports, sites, steps_of(data))
    mixture = make_mixture(record, sites, hours, options)
    template = make_template(record, source, mixture, output_units)
    variables = daily_variables(reports is not None, output_units)
    job = Job(source, inputs, mixture, template, variables, output_units)
    every_day = (source.days(block, lead, inputs) for block in job.blocks for lead in hours)
    checks.warn_of_days(mixture, every_day)
    return job
