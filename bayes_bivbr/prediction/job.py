"""One prediction: its days or runs, block by block."""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_bivbr._utils.limits import enforce, whole_number
from bayes_bivbr._utils.parallel import in_order
from bayes_bivbr._utils.threads import cores, serial_blas
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import units
from bayes_bivbr.data.rows import hours
from bayes_bivbr.errors import counted
from bayes_bivbr.prediction.days import Days, Inputs
from bayes_bivbr.prediction.history import Recent
from bayes_bivbr.prediction.members import draw_members
from bayes_bivbr.prediction.plan import SimulationPlan, member_order
from bayes_bivbr.prediction.references import References
from bayes_bivbr.prediction.reports import Reports, daily_nuggets, faulty

_log = logging.getLogger("bayes_bivbr")
_MOST_DAYS = 96  # in a block; more would save little on factorisations
_SILENCE = 10  # seconds
_BLOCK_VALUES = 20_000_000
_THREAD_MEMORY = 8e9  # bytes that all threads' semivariogram matrices may take

# The variables that change by day: their dimensions after the station, and their names in words.
_DAILY = {
    "ensemble": (("member",), "post-processed ensemble"),
    "reference_loc": (("reference",), "reference loc"),
    "reference_scale": (("reference",), "reference scale"),
    "given": ((), "1 where the members equal a given observation"),
    "kriged_mean": ((), "mean of the kriging rival's normal score"),
    "kriged_sd": ((), "standard deviation of the kriging rival's normal score"),
}


@dataclass(frozen=True)
class Prediction:
    """A planned prediction. It holds all that the output depends on.

    Its *steps* are the days or, with several lead times, the runs.
    """

    plans: tuple[
        SimulationPlan, ...
    ]  # one for each route that makes members; they share their sites
    data: xr.Dataset  # in the fit's units
    inputs: Inputs
    references: tuple[References, ...]  # for each lead, or none
    frame: xr.Dataset  # the output without the variables that change by day
    units: str | None  # of the output
    reports: Reports | None = None
    recent: tuple[Recent, ...] = ()  # for each plan, or none

    @property
    def plan(self) -> SimulationPlan:
        """The first plan, for what all have in common."""
        return self.plans[0]

    @property
    def step_dims(self) -> tuple[str, ...]:
        """The output's first dimensions."""
        return ("issued", "lead") if "issued" in self.frame.dims else ("time",)

    def dims(self, name: str) -> tuple[str, ...]:
        """A daily variable's dimensions."""
        return (*self.step_dims, "station", *_DAILY[name][0])

    def attrs(self, name: str) -> dict[str, str]:
        """A daily variable's attributes."""
        has_units = self.units and _DAILY[name][0]
        return {"long_name": _DAILY[name][1]} | ({"units": str(self.units)} if has_units else {})

    @property
    def blocks(self) -> list[slice]:
        """The steps, in blocks of about equal size."""
        steps, plan = self.frame.sizes[self.step_dims[0]], self.plan
        of_members = len(plan.sites.xy) * self.frame.sizes["member"] * len(plan.leads)
        of_chains = (len(plan.given) + len(plan.reporters)) ** 2 // 4
        size = int(np.clip(_BLOCK_VALUES // max(of_members, of_chains), 1, _MOST_DAYS))
        count = -(-steps // size)
        return [slice(steps * b // count, steps * (b + 1) // count) for b in range(count)]

    def times(self, steps: slice, lead: float) -> Array:
        """The valid times of some steps at a lead time."""
        if "lead" not in self.data.dims:
            return self.data["time"].values[steps]
        first = self.frame["time"].isel(issued=steps, lead=0)
        return first.values + hours(lead - first["lead"].item())

    def plain_days(self, steps: slice, lead: float) -> Days:
        """Some steps at a lead time, with all their reports and without a history."""
        data = self.data.reindex(time=self.times(steps, lead))
        if "lead" in data.dims:
            data = data.reindex(lead=[lead]).isel(lead=0)
        days = self.inputs.days(data, self.plan.sites.column, lead)
        return (
            self.reports.added_to(days, self.plan.reporters, self.inputs) if self.reports else days
        )

    def _days(self, steps: slice, place: int) -> list[Days]:
        """For each plan, the steps at one lead time as its members take them."""
        days = self.plain_days(steps, self.plan.leads[place].hours)
        if days.reports is not None:
            days = replace(
                days, reports=np.where(faulty(self.plans[-1], days), np.nan, days.reports)
            )
        out = []
        for number, plan in enumerate(self.plans):
            own = days
            if self.recent:
                correction = self.recent[number].correction(plan, days, place, steps)
                own = replace(own, correction=correction)
            if days.reports is not None:
                own = replace(own, nuggets=daily_nuggets(plan, own))
            out.append(own)
        return out

    def _runs(self, steps: slice) -> list[list[Days]]:
        """For each plan, the steps at every lead time."""
        by_lead = [self._days(steps, place) for place in range(len(self.plan.leads))]
        return [list(run) for run in zip(*by_lead, strict=True)]

    def _at_lead(
        self, days: Days, members: Array, references: References | None
    ) -> dict[str, Array]:
        """One lead's output, from its members (time, stations, members)."""
        plan, out = self.plan, {"ensemble": members}
        if "grid_y" in self.data.coords and "forecast" in days.fields:
            members[np.isnan(days.fields["forecast"][:, plan.output])] = np.nan
        if references:
            out["reference_loc"], out["reference_scale"] = references.daily(plan, days)
        if days.reports is not None:
            reported = np.full((len(days.times), len(plan.sites.xy)), np.nan)
            reported[:, plan.reporters] = days.reports
            given = np.isfinite(reported[:, plan.output])
            members[given] = reported[:, plan.output][given, None]
            out["given"] = given.astype(np.int8)
            if references:
                out["kriged_mean"], out["kriged_sd"] = references.kriged(plan, days)
        if "lead" in self.data.dims:  # a run may lack a whole lead time
            absent = np.isnan(days.fields["forecast"][:, plan.output]).all(axis=1)
            for values in out.values():
                values[absent] = np.nan if values.dtype.kind == "f" else 0
        return out

    def _variables(self, steps: slice, run: list[Days], members: Array) -> dict[str, Array]:
        """A block's output, from its members (time, leads, stations, members)."""
        by_lead = [
            self._at_lead(
                days,
                members[:, place],
                self.references[place].of_steps(steps) if self.references else None,
            )
            for place, days in enumerate(run)
            if len(run) == 1 or days.lead in self.frame["lead"]
        ]
        out = by_lead[0]
        if "lead" in self.data.dims:
            out = {name: np.stack([own[name] for own in by_lead], axis=1) for name in out}
        factor, offset = units.conversion(self.plan.layout.units, self.units)
        for name in {"ensemble", "reference_loc", "reference_scale"} & set(out):
            out[name] = out[name] * factor + offset * (name != "reference_scale")
        return out

    def run(
        self, blocks: Sequence[slice], threads: int | None, client: Any
    ) -> Iterator[dict[str, Array]]:
        """Yield each block's daily variables."""
        plan, first = self.plan, self.step_dims[0]
        room = max(1, int(_THREAD_MEMORY // (32 * (len(plan.given) + len(plan.targets)) ** 2)))
        threads = min(cores(), room) if threads is None else whole_number("threads", threads, 1)
        groups = [(route, group) for route, own in enumerate(self.plans) for group in own.groups]
        waiting: list[list[Days]] = []  # the first plan's runs, from their tasks to their results

        def tasks() -> Iterator[tuple[int, list[Days], range]]:
            for runs in map(self._runs, blocks):
                waiting.append(runs[0])
                yield from ((route, runs[route], group) for route, group in groups)

        results = in_order(_draw, self.plans, tasks(), threads, client)
        order = member_order(self.plans)
        _log.info(
            "Drawing %s at %s", counted(len(order), "member"), counted(len(plan.output), "site")
        )
        with serial_blas():
            for steps in blocks:
                members = _gather(results, len(groups), len(order))[..., order]
                variables = self._variables(steps, waiting.pop(0), members)
                total = counted(self.frame.sizes[first], "day" if first == "time" else "run")
                _log.info("Predicted %d of %s", steps.stop, total)
                yield variables

    def collect(self, threads: int | None, client: Any) -> xr.Dataset:
        """The whole ensemble, in memory."""
        sizes = self.frame.sizes
        enforce("values in memory", self.frame["time"].size * sizes["station"] * sizes["member"])
        parts = list(self.run(self.blocks, threads, client))
        daily = {
            name: (self.dims(name), np.concatenate([p[name] for p in parts]), self.attrs(name))
            for name in parts[0]
        }
        return self.frame.assign(daily)[[*daily, *self.frame.data_vars]]


def _draw(plans: tuple[SimulationPlan, ...], route: int, run: list[Days], members: range) -> Array:
    return draw_members(plans[route], run, members)


def _gather(results: Iterator[Array], groups: int, members: int) -> Array:
    """One block's members, with word of the progress where that takes long."""
    parts, said = [], time.monotonic()
    for _ in range(groups):
        parts.append(next(results))
        if len(parts) < groups and time.monotonic() - said > _SILENCE:
            _log.info("  drew %d of %d members", sum(part.shape[3] for part in parts), members)
            said = time.monotonic()
    return np.concatenate(parts, axis=3)
