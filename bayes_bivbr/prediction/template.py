"""The ensemble before it has members: its coordinates and attributes, as CF wants them."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_bivbr._utils.version import __version__
from bayes_bivbr.data import units
from bayes_bivbr.data.rows import hours, stamp_hours
from bayes_bivbr.data.storm_names import names_of, with_names
from bayes_bivbr.data.writing import with_cf_attributes
from bayes_bivbr.prediction.days import Source
from bayes_bivbr.prediction.mixture import Mixture
from bayes_bivbr.prediction.tiles import CELLS
from bayes_bivbr.prediction.ways import Sampler
from bayes_bivbr.record.ensemble_file import FORMAT_VERSION
from bayes_bivbr.record.fit_record import FitRecord


class Daily(NamedTuple):
    """A variable that changes by day."""

    further_dims: tuple[str, ...]  # after those of the time and the station
    long_name: str
    units: str | None = None
    sites: str = "station"  # their dimension

    def dims(self, template: xr.Dataset) -> tuple[str, ...]:
        """All its dimensions."""
        return (*map(str, template["time"].dims), self.sites, *self.further_dims)

    @property
    def attrs(self) -> dict[str, str]:
        """Its attributes."""
        return {"long_name": self.long_name} | ({"units": self.units} if self.units else {})


def daily_variables(with_reports: bool, output_units: str | None) -> dict[str, Daily]:
    """The members, and where they equal a report."""
    found = {"ensemble": Daily(("member",), "post-processed ensemble", output_units)}
    if with_reports:
        found["given"] = Daily((), "1 where the members equal a given observation")
    return found


def _times(source: Source) -> xr.Dataset:
    """The days; or with several lead times the runs, the leads, and the valid day of each pair."""
    data = source.data
    if "lead" not in data.dims:
        return xr.Dataset(coords={k: data[k] for k in ("time", "lead") if k in data.coords})
    leads = data["lead"].values
    return xr.Dataset(
        coords={
            "issued": source.steps + hours(stamp_hours(data)),
            "lead": leads,
            "time": (("issued", "lead"), source.steps[:, None] + hours(leads)),
        }
    )


def _conditioning(record: FitRecord, source: Source, mixture: Mixture) -> str:
    """What the members were drawn given, in words."""
    if source.reports is None:
        return mixture.forecasts_in_words()
    if "forecast" not in record.layout.components:
        return "the day's observations"
    return f"the day's observations; {mixture.forecasts_in_words().removeprefix('none: ')}"


def _approximation(sampler: Sampler) -> str:
    if not sampler.tiles:
        return "none"
    return (
        f"{len(sampler.roles.targets)} sites are exact; the others are drawn in tiles of up to "
        f"{CELLS}, each given the nearest sites drawn before it"
    )


def make_template(
    record: FitRecord, source: Source, mixture: Mixture, output_units: str | None
) -> xr.Dataset:
    """The output without the variables that change by day."""
    out, plan, sites = _times(source), mixture.first, source.sites
    out = with_names(out, map(names_of, (source.data, source.reports)))
    out = out.assign_coords(sites.described.coords)
    east, north = sites.xy[sites.output].T
    out = out.assign_coords(
        **mixture.coordinates(), east=("station", east), north=("station", north)
    )
    trained = record.training_times
    if len(trained) and trained.dtype.kind == out["time"].dtype.kind:
        seen = np.isin(out["time"], np.intersect1d(trained, source.data["time"]))
        out.coords["in_training"] = out["time"].dims, seen.astype(np.int8)
    factor, offset = units.conversion(record.layout.units, output_units)
    return with_cf_attributes(out).assign_attrs(
        title="A post-processed ensemble",
        source=f"bayes-bivbr {__version__}",
        ensemble_format=FORMAT_VERSION,
        fit=record.name,
        seed=str(plan.seed),
        stamp_hours=f"{stamp_hours(source.data):g}",
        conditioning=_conditioning(record, source, mixture),
        sweeps=max(lead.sampler.sweeps for lead in plan.leads),
        approximation=_approximation(plan.sampler),
        lower_bound=plan.lower_bound * factor + offset,
        projection=record.layout.projection or "x and y as given",
        **record.spec.data.day_attributes(),
        **({"data_source": source.data.attrs["source"]} if "source" in source.data.attrs else {}),
    )
