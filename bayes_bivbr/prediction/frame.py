"""The ensemble's coordinates and attributes, as CF wants them."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr._utils.version import __version__
from bayes_bivbr.data import units
from bayes_bivbr.data.rows import as_rows, hours, stamp_hours
from bayes_bivbr.data.writing import with_cf_attributes
from bayes_bivbr.prediction.plan import SimulationPlan, member_order
from bayes_bivbr.prediction.references import References
from bayes_bivbr.record.ensemble_file import FORMAT_VERSION
from bayes_bivbr.record.fit_record import FitRecord


def _times(data: xr.Dataset) -> xr.Dataset:
    """The days; or with several lead times the runs, the leads, and the valid day of each pair."""
    if "lead" not in data.dims:
        return xr.Dataset(
            coords={name: data[name] for name in ("time", "lead") if name in data.coords}
        )
    rows = as_rows(data[["forecast"]].isel(member=0, missing_dims="ignore"))
    starts, leads = np.unique(rows["time"].values - hours(rows["lead"].values)), data["lead"].values
    return xr.Dataset(
        coords={
            "issued": starts + hours(stamp_hours(data)),
            "lead": leads,
            "time": (("issued", "lead"), starts[:, None] + hours(leads)),
        }
    )


def _on_forecasts(plans: tuple[SimulationPlan, ...]) -> str:
    plan = plans[0]
    if plan.nearest:
        return f"each site on its {plan.nearest} nearest forecasts"
    if not plan.layout.conditions:
        return "none: the margins regress on the forecast"
    own = ", and a regression on each cell's own" if plan.leads[0].shift else ""
    words = f"{len(plan.given)} forecasts at once{own}"
    if len(plans) == 1:
        return words
    others = f"the other {len(plans[1].draws)} regress on the forecast"
    return f"{words}, for {len(plan.draws)} members; {others}"


def _conditioning(plans: tuple[SimulationPlan, ...]) -> str:
    """What the members were drawn given, in words."""
    if not len(plans[0].reporters):
        return _on_forecasts(plans)
    if "forecast" not in plans[0].layout.components:
        return "the day's observations"
    return f"the day's observations; {_on_forecasts(plans).removeprefix('none: ')}"


def _members(record: FitRecord, plans: tuple[SimulationPlan, ...]) -> dict[str, Any]:
    """Each member's posterior draw and route."""
    columns: dict[str, list[Array]] = {"chain": [], "draw": [], "conditioned": []}
    for plan, (route, _) in zip(plans, record.routes(), strict=False):
        chain, draw = np.divmod(plan.draws, route.groups["posterior"].sizes["draw"])
        columns["chain"].append(np.where(plan.draws < 0, -1, chain))
        columns["draw"].append(np.where(plan.draws < 0, -1, draw))
        columns["conditioned"].append(np.full(len(draw), len(plan.given) > 0, np.int8))
    order = member_order(plans)
    found = {name: ("member", np.concatenate(own)[order]) for name, own in columns.items()}
    return {"member": np.arange(len(order)), **found}


def _records(record: FitRecord, plan: SimulationPlan, target: str | None) -> dict[str, Any]:
    """Each station's highest and lowest observation in training; none at a new site."""
    stations, own = record.groups["constant_data"], plan.sites.own[plan.output]
    factor, offset = units.conversion(plan.layout.units, target)
    return {
        name: ("station", np.append(stations[name], np.nan)[own] * factor + offset)
        for name in ("highest_obs", "lowest_obs")
        if name in stations
    }


def make_frame(
    record: FitRecord,
    plans: tuple[SimulationPlan, ...],
    data: xr.Dataset,
    references: tuple[References, ...],
    target: str | None,
) -> xr.Dataset:
    """The output without the variables that change by day."""
    out, plan = _times(data), plans[0]
    if references:
        fixed = [own.fixed(plan, lead) for own, lead in zip(references, plan.leads, strict=True)]
        if "lead" in out.dims:
            joined = xr.concat(fixed, "lead", data_vars="all")
            fixed = [
                joined.assign_coords(lead=[lead.hours for lead in plan.leads]).sel(lead=out["lead"])
            ]
        out = fixed[0].assign_coords(out.coords).assign(_records(record, plan, target))
    stations = data["station"].sel(station=plan.sites.labels[plan.output])
    out = out.assign_coords(
        {k: v.variable for k, v in stations.coords.items() if v.dims == ("station",)}
    )
    out = out.assign_coords(
        **_members(record, plans),
        east=("station", plan.sites.xy[plan.output, 0]),
        north=("station", plan.sites.xy[plan.output, 1]),
    )
    trained = record.groups["constant_data"].get("training_time")
    if trained is not None and trained.dtype.kind == out["time"].dtype.kind:
        seen = np.isin(out["time"], np.intersect1d(trained, data["time"]))
        out.coords["in_training"] = out["time"].dims, seen.astype(np.int8)
    factor, offset = units.conversion(plan.layout.units, target)
    return with_cf_attributes(out).assign_attrs(
        title="A post-processed ensemble",
        source=f"bayes-bivbr {__version__}",
        ensemble_format=FORMAT_VERSION,
        seed=str(plan.seed),
        conditioning=_conditioning(plans),
        sweeps=max(lead.sweeps for lead in plan.leads),
        approximation=plan.approximation,
        lower_bound=plan.lower_bound * factor + offset,
        projection=plan.layout.projection or "x and y as given",
        **record.spec.data.day_attributes(),
    )
