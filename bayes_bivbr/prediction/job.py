"""One prediction: the output's frame, and its days block by block."""

import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayes_bivbr.data import units
from bayes_bivbr.data.checked import require
from bayes_bivbr.data.ensembles import FORMAT_VERSION
from bayes_bivbr.data.normalise import drivers
from bayes_bivbr.data.quality import name_cases
from bayes_bivbr.errors import InputError, warn
from bayes_bivbr.extremes import gev
from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.inference.layout import GUMBEL_RANGE
from bayes_bivbr.limits import enforce, whole_number
from bayes_bivbr.model import Model
from bayes_bivbr.parallel import in_order
from bayes_bivbr.prediction import references
from bayes_bivbr.prediction.members import GROUP, Block, draw_members
from bayes_bivbr.prediction.plan import Plan, make_plan
from bayes_bivbr.prediction.sites import require_drivers
from bayes_bivbr.threads import cores, serial_blas
from bayes_bivbr.version import __version__

_log = logging.getLogger("bayes_bivbr")
_MOST_DAYS = 96  # in a block; more would save little on factorisations
_SILENCE = 10  # seconds
_BLOCK_VALUES = 20_000_000
_THREAD_MEMORY = 8e9  # bytes that all threads' semivariogram matrices may take
DIMS = {
    "ensemble": ("time", "station", "member"),
    "reference_loc": ("time", "station", "reference"),
    "reference_scale": ("time", "station", "reference"),
}


@dataclass(frozen=True)
class Job:
    """A planned prediction."""

    model: Model
    plan: Plan
    data: xr.Dataset  # in the fit's units
    units: str | None  # of the output

    @property
    def blocks(self) -> list[slice]:
        """The days, in blocks of about equal size."""
        days, plan = self.data.sizes["time"], self.plan
        per_day = max(len(plan.targets) * len(plan.draws), len(plan.given) ** 2 // 4)
        count = -(-days // int(np.clip(_BLOCK_VALUES // per_day, 1, _MOST_DAYS)))
        return [slice(days * b // count, days * (b + 1) // count) for b in range(count)]

    @property
    def has_references(self) -> bool:
        """Whether the output carries the baselines."""
        return len(self.plan.wanted) <= references.MOST_SITES

    def block(self, days: slice) -> Block:
        """The drivers on some days."""
        data = self.data.isel(time=days)
        needed = list(self.plan.layout.network.climate) + ["forecast"] * (len(self.plan.given) > 0)
        fields = drivers(data, self.model.spec.margins.covariates)
        require_drivers(needed, fields)
        return Block(
            data["time"].values, {name: self.plan.sites.gather(fields[name]) for name in needed}
        )

    def frame(self) -> xr.Dataset:
        """The output without its daily variables."""
        plan, output = self.plan, self.plan.targets[self.plan.wanted]
        stations = self.data.sel(station=plan.sites.labels[output])
        out = references.fixed_references(self.model, plan) if self.has_references else xr.Dataset()
        chain, draw = np.where(
            plan.draws < 0, -1, np.divmod(plan.draws, self.model.groups["posterior"].sizes["draw"])
        )
        out = out.assign_coords(stations.coords).assign_coords(
            member=("member", np.arange(len(draw)), {"standard_name": "realization"}),
            chain=("member", chain, {"long_name": "chain of the member's posterior draw"}),
            draw=("member", draw, {"long_name": "the member's posterior draw"}),
            east=("station", plan.sites.xy[output, 0], {"units": "km"}),
            north=("station", plan.sites.xy[output, 1], {"units": "km"}),
        )
        out["station"].attrs["cf_role"] = "timeseries_id"
        for name, standard in (("time", "time"), ("lat", "latitude"), ("lon", "longitude")):
            if name in out.coords:
                out[name].attrs["standard_name"] = standard
        factor, offset = units.conversion(plan.layout.units, self.units)
        conditioning = (
            f"each site on its {plan.nearest} nearest forecasts"
            if plan.nearest
            else f"{len(plan.given)} forecasts at once"
        )
        return out.assign_attrs(
            Conventions="CF-1.10",
            featureType="timeSeries",
            source=f"bayes-bivbr {__version__}",
            ensemble_format=FORMAT_VERSION,
            seed=str(plan.seed),
            conditioning=conditioning,
            sweeps=plan.sweeps,
            approximation=plan.approximation,
            lower_bound=plan.lower_bound * factor + offset,
        )

    def attrs(self, name: str) -> dict[str, str]:
        """A daily variable's attributes."""
        long_name = "post-processed ensemble" if name == "ensemble" else name.replace("_", " ")
        return {"long_name": long_name} | ({"units": self.units} if self.units else {})

    def run(
        self, blocks: Sequence[slice], threads: int | None, client: Any
    ) -> Iterator[dict[str, Array]]:
        """Yield each block's daily variables."""
        plan, groups = self.plan, range(-(-len(self.plan.draws) // GROUP))
        room = max(1, int(_THREAD_MEMORY // (8 * (len(plan.given) + len(plan.targets)) ** 2)))
        threads = min(cores(), room) if threads is None else whole_number("threads", threads, 1)
        tasks = ((block, group) for block in map(self.block, blocks) for group in groups)
        results = in_order(draw_members, plan, tasks, threads, client)
        factor, offset = units.conversion(plan.layout.units, self.units)
        _log.info("Drawing %d members at %d sites", len(plan.draws), len(plan.wanted))
        with serial_blas():
            for days in blocks:
                out = (
                    references.daily_references(
                        self.model, plan, self.block(days), self.data.isel(time=days)
                    )
                    if self.has_references
                    else {}
                )
                out["ensemble"] = _gather(results, len(plan.draws))
                _log.info("Predicted %d of %d days", days.stop, self.data.sizes["time"])
                yield {
                    name: values * factor + offset * (name != "reference_scale")
                    for name, values in out.items()
                }

    def collect(self, threads: int | None, client: Any) -> xr.Dataset:
        """The whole ensemble, in memory."""
        enforce(
            "values in memory",
            self.data.sizes["time"] * len(self.plan.wanted) * len(self.plan.draws),
        )
        parts = list(self.run(self.blocks, threads, client))
        daily = {
            name: (DIMS[name], np.concatenate([p[name] for p in parts]), self.attrs(name))
            for name in DIMS
            if name in parts[0]
        }
        frame = self.frame()
        return frame.assign(daily)[[*daily, *frame.data_vars]]


def _gather(groups: Iterator[Array], members: int) -> Array:
    """One block's members, with word of the progress where that takes long."""
    parts, said = [], time.monotonic()
    for done in range(GROUP, members + GROUP, GROUP):
        parts.append(next(groups))
        if done < members and time.monotonic() - said > _SILENCE:
            _log.info("  drew %d of %d members", done, members)
            said = time.monotonic()
    return np.concatenate(parts, axis=2)


def _warn_of_forecasts(job: Job) -> None:
    """Name the forecasts that are missing, and those that the fitted GEV cannot reach."""
    plan, shape = job.plan, (job.data.sizes["time"], job.data.sizes["station"])
    missing, record, calm = np.zeros((3, *shape), bool)
    output = plan.targets[plan.wanted]
    for days in job.blocks:
        block = job.block(days)
        for values in block.fields.values():
            missing[days, plan.sites.column[output]] |= np.isnan(values[:, output])
        if len(given := plan.given[plan.sites.column[plan.given] >= 0]):
            law = plan.layout.days("forecast", block.covariates(plan), given).gev(
                plan.centres["forecast"][given]
            )
            gumbel = gev.to_gumbel(block.fields["forecast"][:, given], *law)
            record[days, plan.sites.column[given]] = gumbel > GUMBEL_RANGE[1]
            calm[days, plan.sites.column[given]] = gumbel < GUMBEL_RANGE[0]
    if missing.any():
        warn(
            f"{missing.sum()} forecasts are missing: {name_cases(job.data, missing)}. Their "
            "members rest on the other stations, and are missing on a day when no station has the "
            "model's covariates."
        )
    if record.any():
        warn(
            "These forecasts lie beyond the range of the fitted GEV: "
            f"{name_cases(job.data, record)}. "
            "They count as its most extreme value, so the members may be too low."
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
    if "forecast" in model.layout.components:
        require(data, "forecast", "this fit conditions on")
    if (
        data["time"].dtype.kind != "M"
        and "season_sin" in model.baselines.models["climatology"].loc.names
    ):
        raise InputError(
            "The fit follows the season, but these times are plain numbers. Give dates."
        )
    trained, given = model.attrs["members"], data.sizes.get("member", 1)
    if (
        "forecast" in model.layout.components
        and given != trained
        and (given > 1 or "member_spread" not in model.layout.network.climate)
    ):
        warn(
            f"The fit was trained on {trained} raw members, but these data have {given}. That "
            "shifts their maximum; fit again if it lasts."
        )
    own_units = units.units_of(data) or model.layout.units
    data = units.convert(data, model.layout.units)
    with serial_blas():
        job = Job(model, make_plan(model, data, members, seed, nearest, plug_in), data, own_units)
        _warn_of_forecasts(job)
    return job
