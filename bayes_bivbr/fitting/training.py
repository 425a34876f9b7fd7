"""Preparing the data, once: the usable stations and days, and all their covariates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.limits import MIN_STATIONS, enforce
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import projection, quality, terrain
from bayes_bivbr.data.checked import require, require_positions
from bayes_bivbr.data.normalise import drivers, station_means, station_values, with_the_year
from bayes_bivbr.data.readers.names import simplify
from bayes_bivbr.data.rows import as_rows, row_leads
from bayes_bivbr.data.units import is_speed, is_temperature, units_of
from bayes_bivbr.data.yearly_maxima import yearly_maxima
from bayes_bivbr.errors import InputError, tell, warn
from bayes_bivbr.margins import covariates
from bayes_bivbr.margins.covariates import Covariates, Drivers
from bayes_bivbr.margins.layout import Layout
from bayes_bivbr.margins.network import Network
from bayes_bivbr.margins.site_covariates import fit_site_design
from bayes_bivbr.spec import Spec


@dataclass(frozen=True)
class Training:
    """The training data. A row is a day, or with several lead times a day at one lead."""

    data: xr.Dataset  # rows, at the network's stations
    layout: Layout  # as yet without components
    covariates: Covariates
    values: dict[str, Array]  # each component's (rows, stations), NaN where it is not fitted
    daily_covariates: tuple[str, ...]  # the user's

    @property
    def days(self) -> Array:
        """Each row's valid day, counted from 0."""
        return np.unique(self.data["time"].values, return_inverse=True)[1]

    def fitted_rows(self, with_shortest: bool = True) -> Array:
        """Whether a likelihood takes each row: one lead a day at random, beside its shortest.

        All leads repeat the day's observation. The shortest shows it against the least forecast
        error.
        """
        rows = pd.DataFrame({"day": self.days, "lead": np.nan_to_num(row_leads(self.data))})
        shortest = rows.groupby("day")["lead"].transform("min")
        rows["later"] = with_shortest & (rows["lead"] > shortest)
        rows["lot"] = np.random.default_rng(0).random(len(rows))
        turn = rows.sort_values(["later", "lot"]).groupby("day").cumcount().sort_index()
        return turn.to_numpy() < 1 + with_shortest


def _driver_names(spec: Spec, fields: dict[str, Array], extra: tuple[str, ...]) -> list[str]:
    wanted = [] if spec.margins.normalisation == "none" else ["m", "s"]
    if "forecast" in spec.components:
        wanted += ["forecast"] + ["member_spread"] * (spec.margins.normalisation == "learned")
    names = [name for name in dict.fromkeys([*wanted, *extra]) if name in fields]
    for name in sorted({"m", "s", "member_spread"} & set(names)):
        if np.isnan(fields[name]).all():
            warn(f"'{name}' has no values, so the model does without it.")
            names.remove(name)
        elif name == "s" and not np.nanmax(fields["s"]) > 0:
            warn("s is 0 throughout, as when all members are identical, so s = 1 is used.")
            names.remove(name)
    return names


def _cases(data: xr.Dataset, spec: Spec, name: str, values: Array, complete: Array) -> Array:
    """Where a component is fitted: it has a value and its covariates, at a usable station."""
    unobserved = data.coords.get("forecast_only", xr.DataArray(0)).values == 1
    usable = quality.usable_stations(
        np.where(complete, values, np.nan),
        data,
        name,
        spec.margins.min_days,
        quiet=unobserved & (name == "obs"),
    )
    if (lost := np.isfinite(values) & ~complete).any():
        warn(
            f"Values of '{name}' that lack their mean forecast or a covariate are not fitted: "
            f"{quality.name_cases(data, lost)}."
        )
    return complete & np.isfinite(values) & usable


def _select(
    data: xr.Dataset, spec: Spec, extra: tuple[str, ...]
) -> tuple[xr.Dataset, dict[str, Array], dict[str, Array]]:
    """The stations and days that can be used, their drivers, and each component's values."""
    fields = drivers(data, extra) | {"obs": data["obs"].values}
    names = _driver_names(spec, fields, extra)
    complete = np.ones(data["obs"].shape, bool)
    for name in set(names) - {"forecast", "member_spread"}:
        complete &= np.isfinite(fields[name])
    cases = {name: _cases(data, spec, name, fields[name], complete) for name in spec.components}
    anywhere = np.logical_or.reduce(list(cases.values()))
    days, stations = anywhere.any(axis=1), anywhere.any(axis=0)
    kept = np.ix_(days, stations)
    return (
        data.isel(time=days, station=stations),
        {name: fields[name][kept] for name in names},
        {name: np.where(rows, fields[name], np.nan)[kept] for name, rows in cases.items()},
    )


def _network(positions: Array, fields: dict[str, Array], obs: Array) -> Network:
    distinct = np.unique(positions[np.isfinite(obs).any(axis=0)], axis=0)
    if len(distinct) < MIN_STATIONS:
        raise InputError(
            f"The stations stand at fewer than {MIN_STATIONS} distinct positions. Check their "
            "coordinates."
        )
    spacing, extent = projection.network_scales(distinct)
    return Network(
        xy=projection.separate(positions),
        near=min(spacing, extent / 4),
        far=extent / 2,
        climate={name: station_means(values) for name, values in fields.items()},
    )


def _named_covariates(data: xr.Dataset, spec: Spec) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The covariates that describe a station, and those that change by day."""
    named = spec.margins.covariates
    for name in named:
        require(data.reset_coords(), name, "the spec names as a covariate")
        if doubt := data.attrs.get(f"doubt_{simplify(name)}"):  # held back while nobody used it
            warn(doubt)
        if name in ("obs", "forecast", "mean_forecast") or data[name].isnull().all():
            raise InputError(
                f"'{name}' is empty or already part of the model. Remove it from the covariates."
            )
    static = tuple(name for name in named if station_values(data, name) is not None)
    return static, tuple(name for name in named if name not in static)


def _is_measured_from_zero(data: xr.Dataset, spec: Spec) -> bool:
    """Whether the quantity may start at 0, as a wind does. A summer's temperatures only seem to."""
    units, may_be_negative = units_of(data), (spec.margins.lower_bound or 0) < 0
    return is_speed(units) or not (is_temperature(units) or may_be_negative)


def _without_negative_speeds(data: xr.Dataset, spec: Spec) -> xr.Dataset:
    allowed = (spec.margins.lower_bound or 0) < 0 or not is_speed(units_of(data))
    if allowed or not (negative := data["obs"] < 0).any():
        return data
    warn(
        "A speed cannot be negative, so these readings count as gaps: "
        f"{quality.name_cases(data, negative.values, data['obs'].values)}."
    )
    return data.assign(obs=data["obs"].where(~negative))


def _check(data: xr.Dataset, spec: Spec) -> None:
    require(data, "obs", "a fit needs")
    if "forecast" in spec.components:
        require(
            data,
            "forecast",
            "this model needs (the models 'climate' and 'observations' do without)",
        )
    require_positions(data)
    if "lead" in data.dims and (spec.method == "classical" or len(spec.components) == 1):
        raise InputError(
            "This model serves one lead time. Choose one with --lead, or fit the default model."
        )
    enforce("stations in a fit", data.sizes["station"])
    enforce("values in memory", 60 * data["obs"].size * data.sizes.get("lead", 1))


def as_the_spec_fits(data: xr.Dataset, spec: Spec) -> xr.Dataset:
    """The data, or their yearly maxima where the spec asks for those."""
    margins = spec.margins
    if not margins.yearly_maxima:
        return data
    return yearly_maxima(data, margins.first_month, margins.covariates)


def training_data(data: xr.Dataset, spec: Spec) -> Training:
    """Check the data, choose the stations and days, and build the covariates."""
    data = as_the_spec_fits(data, spec)
    _check(data, spec)
    data = _without_negative_speeds(data, spec)
    quality.inspect(data[list(spec.components)])
    rows = as_rows(terrain.with_terrain(data, terrain.source_of(data)))
    rows = with_the_year(rows, spec.margins.covariates)
    static, daily = _named_covariates(rows, spec)
    rows, fields, values = _select(rows, spec, daily)

    crs = projection.choose_projection(rows)
    network = _network(projection.project(rows, crs), fields, values["obs"])
    at_stations = Drivers(
        times=rows["time"].values,
        leads=row_leads(rows),
        xy=network.xy,
        own=np.arange(len(network.xy)),
        at_sites=fields,
        at_stations=fields,
    )
    network = covariates.learn(network, at_stations, _is_measured_from_zero(rows, spec))
    site_design, site_values = fit_site_design(rows, static)
    paper = spec.margins.normalisation == "paper"
    layout = Layout(
        labels=tuple(map(str, rows["station"].values)),
        projection=crs,
        units=units_of(rows),
        network=network,
        least_s=0.05 * float(np.nanmean(fields["s"])) if paper and "s" in fields else None,
        subtracts_m=paper and "m" in fields,
        site_design=site_design,
        site_values=site_values,
        components={},
        terrain=terrain.source_of(data),
        non_negative=all(bool(np.nanmin(part) >= 0) for part in values.values()),
    )
    if layout.non_negative and not layout.units and spec.margins.lower_bound is None:
        tell(
            "The data state no units and have no negative value, so they are taken for a quantity "
            "that starts at 0, like a wind. For a temperature, give --units."
        )
    return Training(
        data=rows,
        layout=layout,
        covariates=covariates.build(network, at_stations, fill=False),
        values=values,
        daily_covariates=daily,
    )
