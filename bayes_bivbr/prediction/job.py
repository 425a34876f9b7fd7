"""One prediction: its days or runs, block by block."""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayes_bivbr._utils.limits import enforce, whole_number
from bayes_bivbr._utils.parallel import in_order
from bayes_bivbr._utils.threads import cores, serial_blas
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import units
from bayes_bivbr.data.normalise import drivers
from bayes_bivbr.data.rows import hours
from bayes_bivbr.errors import counted
from bayes_bivbr.prediction.laws import Days
from bayes_bivbr.prediction.members import draw_members
from bayes_bivbr.prediction.plan import Plan
from bayes_bivbr.prediction.references import References
from bayes_bivbr.prediction.sites import require_drivers

_log = logging.getLogger("bayes_bivbr")
_MOST_DAYS = 96  # in a block; more would save little on factorisations
_SILENCE = 10  # seconds
_BLOCK_VALUES = 20_000_000
_THREAD_MEMORY = 8e9  # bytes that all threads' semivariogram matrices may take
_LAST_DIMS = {"ensemble": "member", "reference_loc": "reference", "reference_scale": "reference"}


@dataclass(frozen=True)
class Job:
    """A planned prediction. It holds all that the output depends on.

    Its *steps* are the days or, with several lead times, the runs.
    """

    plan: Plan
    data: xr.Dataset  # in the fit's units
    covariates: tuple[str, ...]  # the user's
    references: tuple[References, ...]  # for each lead, or none
    frame: xr.Dataset  # the output without the variables that change by day
    units: str | None  # of the output

    @property
    def step_dims(self) -> tuple[str, ...]:
        """The output's first dimensions."""
        return ("issued", "lead") if "issued" in self.frame.dims else ("time",)

    def dims(self, name: str) -> tuple[str, ...]:
        """A daily variable's dimensions."""
        return (*self.step_dims, "station", _LAST_DIMS[name])

    def attrs(self, name: str) -> dict[str, str]:
        """A daily variable's attributes."""
        long_name = "post-processed ensemble" if name == "ensemble" else name.replace("_", " ")
        return {"long_name": long_name} | ({"units": self.units} if self.units else {})

    @property
    def blocks(self) -> list[slice]:
        """The steps, in blocks of about equal size."""
        steps, plan = self.frame.sizes[self.step_dims[0]], self.plan
        each = max(
            len(plan.sites.xy) * len(plan.draws) * len(plan.leads), len(plan.given) ** 2 // 4
        )
        count = -(-steps // int(np.clip(_BLOCK_VALUES // each, 1, _MOST_DAYS)))
        return [slice(steps * b // count, steps * (b + 1) // count) for b in range(count)]

    def data_at(self, steps: slice, lead: float) -> xr.Dataset:
        """The data (time, station, ...) of some steps at a lead time, NaN where it is absent."""
        if "lead" not in self.data.dims:
            return self.data.isel(time=steps)
        first = self.frame["time"].isel(issued=steps, lead=0)
        times = first.values + hours(lead - first["lead"].item())
        return self.data.reindex(time=times, lead=[lead]).isel(lead=0)

    def days(self, data: xr.Dataset, lead: float) -> Days:
        """The drivers of such data."""
        needed = list(self.plan.layout.network.climate)
        fields = drivers(data, self.covariates)
        require_drivers(needed, fields)
        return Days(
            data["time"].values, lead, {k: self.plan.sites.gather(fields[k]) for k in needed}
        )

    def _run_of(self, steps: slice) -> list[Days]:
        return [self.days(self.data_at(steps, lead.hours), lead.hours) for lead in self.plan.leads]

    def _variables(self, steps: slice, members: Array) -> dict[str, Array]:
        """A block's output, from its members (time, leads, stations, members)."""
        out, run = {"ensemble": members}, self._run_of(steps)
        if self.references:
            daily = [
                references.daily(self.plan, days, self.data_at(steps, days.lead))
                for references, days in zip(self.references, run, strict=True)
            ]
            out["reference_loc"], out["reference_scale"] = np.stack(daily, axis=2)
        factor, offset = units.conversion(self.plan.layout.units, self.units)
        out = {k: v * factor + offset * (k != "reference_scale") for k, v in out.items()}
        if "lead" not in self.data.dims:
            return {name: values[:, 0] for name, values in out.items()}
        absent = np.array([np.isnan(days.fields["forecast"]).all(axis=1) for days in run]).T
        wanted = np.isin([days.lead for days in run], self.frame["lead"])
        for values in out.values():
            values[absent] = np.nan
        return {name: values[:, wanted] for name, values in out.items()}

    def run(
        self, blocks: Sequence[slice], threads: int | None, client: Any
    ) -> Iterator[dict[str, Array]]:
        """Yield each block's daily variables."""
        plan, first = self.plan, self.step_dims[0]
        room = max(1, int(_THREAD_MEMORY // (32 * (len(plan.given) + len(plan.targets)) ** 2)))
        threads = min(cores(), room) if threads is None else whole_number("threads", threads, 1)
        tasks = ((run, group) for run in map(self._run_of, blocks) for group in plan.groups)
        results = in_order(draw_members, plan, tasks, threads, client)
        _log.info(
            "Drawing %s at %s",
            counted(len(plan.draws), "member"),
            counted(len(plan.output), "site"),
        )
        with serial_blas():
            for steps in blocks:
                variables = self._variables(steps, _gather(results, plan.groups))
                total = counted(self.frame.sizes[first], "day" if first == "time" else "run")
                _log.info("Predicted %d of %s", steps.stop, total)
                yield variables

    def collect(self, threads: int | None, client: Any) -> xr.Dataset:
        """The whole ensemble, in memory."""
        enforce(
            "values in memory",
            self.frame["time"].size * len(self.plan.output) * len(self.plan.draws),
        )
        parts = list(self.run(self.blocks, threads, client))
        daily = {
            name: (self.dims(name), np.concatenate([p[name] for p in parts]), self.attrs(name))
            for name in parts[0]
        }
        return self.frame.assign(daily)[[*daily, *self.frame.data_vars]]


def _gather(results: Iterator[Array], groups: list[range]) -> Array:
    """One block's members, with word of the progress where that takes long."""
    parts, said = [], time.monotonic()
    for group in groups:
        parts.append(next(results))
        if group is not groups[-1] and time.monotonic() - said > _SILENCE:
            _log.info("  drew %d of %d members", group.stop, groups[-1].stop)
            said = time.monotonic()
    return np.concatenate(parts, axis=3)
