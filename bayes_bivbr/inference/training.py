"""From checked data and a spec to the layout and the arrays that are fitted."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayes_bivbr.data import covariates, projection, quality
from bayes_bivbr.data.checked import has_positions, no_positions, require
from bayes_bivbr.data.normalise import drivers, station_means, station_values
from bayes_bivbr.data.units import units_of
from bayes_bivbr.errors import InputError, listing, warn
from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.likelihood import Regression
from bayes_bivbr.inference.layout import Component, Layout
from bayes_bivbr.limits import MIN_STATIONS, enforce
from bayes_bivbr.spec import Spec


@dataclass(frozen=True)
class Training:
    """The training data, at the stations of the layout."""

    data: xr.Dataset
    layout: Layout
    regressions: dict[str, Regression]


def site_covariates(
    data: xr.Dataset, names: tuple[str, ...], design: covariates.Design | None = None
) -> tuple[covariates.Design, Array]:
    """The (sites, 1 + r) design of station covariates. A missing value counts as the mean."""
    size = data.sizes["station"]
    values = {}
    for name in names:
        found = station_values(data, name) if name in data.variables else np.full(size, np.nan)
        if found is None:
            raise InputError(
                f"'{name}' had one value for each station in training, but here it changes by "
                "day. Give one value each."
            )
        values[name] = found[None]
    centres = {} if design is None else dict(zip(design.names, design.centre, strict=True))
    for name, column in values.items():
        if (absent := np.isnan(column[0])).any():
            warn(
                f"The stations {listing(data['station'].values[absent])} have no '{name}'; the "
                "network's mean stands in."
            )
            column[0, absent] = centres[name] if design else np.nanmean(column)
    design = design or covariates.fit_design(values, list(names), np.ones((1, size), bool), False)
    return design, np.column_stack([np.ones(size), design(values, (1, size))[0]])


def _driver_names(spec: Spec, fields: dict[str, Array], extra: tuple[str, ...]) -> list[str]:
    wanted = {"none": [], "paper": ["m", "s"], "learned": ["m", "s"]}[spec.margins.normalisation]
    if spec.margins.normalisation == "learned" and "forecast" in spec.components:
        wanted += ["member_spread"] + ["forecast"] * (spec.margins.route == "regression")
    names = [name for name in dict.fromkeys([*wanted, *extra]) if name in fields]
    for name in {"m", "s", "member_spread"} & set(names):
        if np.isnan(fields[name]).all():
            warn(f"'{name}' has no values, so the model does without it.")
            names.remove(name)
        elif name == "s" and not np.nanmax(fields["s"]) > 0:
            warn("s is 0 throughout, as when all members are identical, so s = 1 is used.")
            names.remove(name)
    return names


def _usable(
    data: xr.Dataset, spec: Spec, values: dict[str, Array], complete: Array
) -> dict[str, Array]:
    """Which stations each component is fitted at."""
    usable = {}
    for name in spec.components:
        present = np.where(complete, values[name], np.nan)
        quiet = (
            data["forecast_only"].values == 1
            if name == "obs" and "forecast_only" in data.coords
            else False
        )
        usable[name] = quality.usable_stations(
            present, data["station"].values, name, spec.margins.min_days, quiet
        )
        if (lost := np.isfinite(values[name]) & ~complete).any():
            warn(
                f"{lost.sum()} values of '{name}' lack their mean forecast or a covariate and are "
                f"not fitted: {quality.name_cases(data, lost)}."
            )
    return usable


def _select(
    data: xr.Dataset, spec: Spec, extra: tuple[str, ...]
) -> tuple[xr.Dataset, dict[str, Array], dict[str, Array]]:
    """The stations and days that can be used, their drivers, and the cases of each component."""
    fields = drivers(data, extra) | {"obs": data["obs"].values}
    names, complete = _driver_names(spec, fields, extra), np.ones(data["obs"].shape, bool)
    for name in names:
        complete &= np.isfinite(fields[name])
    usable = _usable(data, spec, fields, complete)
    cases = {name: complete & np.isfinite(fields[name]) & usable[name] for name in usable}
    anywhere = np.logical_or.reduce(list(cases.values()))
    days, stations = anywhere.any(axis=1), anywhere.any(axis=0)
    kept = np.ix_(days, stations)
    return (
        data.isel(time=days, station=stations),
        {name: fields[name][kept] for name in names},
        {name: np.where(rows, fields[name], np.nan)[kept] for name, rows in cases.items()},
    )


def _network(
    data: xr.Dataset, crs: str, fields: dict[str, Array], obs: Array
) -> covariates.Network:
    positions = projection.project(data, crs)
    distinct = np.unique(positions[np.isfinite(obs).any(axis=0)], axis=0)
    if len(distinct) < MIN_STATIONS:
        raise InputError(
            f"The stations stand at fewer than {MIN_STATIONS} distinct positions. Check their "
            "coordinates."
        )
    spacing, extent = projection.network_scales(distinct)
    climate = {name: station_means(values) for name, values in fields.items()}
    return covariates.Network(
        projection.separate(positions), min(spacing, extent / 4), extent / 2, climate
    )


def _component(
    layout: Layout,
    name: str,
    table: dict[str, Array],
    cases: dict[str, Array],
    loc: list[str],
    scale: list[str],
) -> Component:
    rows = np.isfinite(cases[name])
    same_stations = np.array_equal(rows.any(axis=0), np.isfinite(cases["obs"]).any(axis=0))
    component = Component(
        name,
        "station" if same_stations else "forecast_station",
        np.flatnonzero(rows.any(axis=0)),
        covariates.fit_design(table, loc, rows, bounded=False),
        covariates.fit_design(table, scale, rows, bounded=True),
        centre=0.0,
        unit=1.0,
    )
    raw = regression(
        replace(layout, components={name: component}), name, table, cases[name], 0
    ).values
    low, centre, high = np.nanquantile(raw, [0.1, 0.5, 0.9])
    unit = (high - low) / 2.56 or np.nanstd(raw)  # a standard deviation that ignores faults
    if not unit > 1e-9 * abs(centre):
        raise InputError(f"'{name}' equals its normalisation m throughout. Check the columns.")
    return replace(component, centre=float(centre), unit=float(unit))


def _named_covariates(data: xr.Dataset, spec: Spec) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The covariates that describe a station, and those that change by day."""
    named = spec.margins.covariates
    for name in named:
        require(data.reset_coords(), name, "the spec names as a covariate")
        if name in ("obs", "forecast", "mean_forecast") or data[name].isnull().all():
            raise InputError(
                f"'{name}' is empty or already part of the model. Remove it from the covariates."
            )
    elevation = ["elevation"] * bool(
        "elevation" in data.coords and data["elevation"].notnull().any()
    )
    constant = [name for name in named if station_values(data, name) is not None]
    static = tuple(dict.fromkeys([*elevation, *constant]))
    return static, tuple(name for name in named if name not in static)


def prepare(data: xr.Dataset, spec: Spec) -> Training:
    """Choose stations and covariates, and standardise."""
    require(data, "obs", "a fit needs")
    if "forecast" in spec.components:
        require(data, "forecast", "this model needs (the model 'observations' does without)")
    if not has_positions(data):
        raise no_positions()
    enforce("stations in a fit", data.sizes["station"])
    enforce("values in memory", 30 * data["obs"].size)
    static, extra = _named_covariates(data, spec)
    data, fields, cases = _select(data, spec, extra)
    quality.inspect(data[list(spec.components)])

    crs, times = projection.choose_projection(data), data["time"].values
    network = _network(data, crs, fields, cases["obs"])
    own = np.arange(len(network.xy))
    table = covariates.build(network, times, network.xy, own, fields, fields, fill=False)
    paper = spec.margins.normalisation == "paper"
    layout = Layout(
        tuple(map(str, data["station"].values)),
        crs,
        units_of(data),
        network,
        0.05 * float(np.nanmean(fields["s"])) if paper and "s" in fields else None,
        paper and "m" in fields,
        *site_covariates(data, static),
        components={},
    )
    components, available = {}, set(table) if spec.margins.normalisation == "learned" else set()
    for name in spec.components:
        loc, scale = covariates.learned_names(name, available, times)
        components[name] = _component(layout, name, table, cases, [*loc, *extra], [*scale, *extra])
    if idle := [name for name in extra if name not in components["obs"].loc.names]:
        warn(f"The covariates {listing(idle)} are constant or repeat others, and are left out.")
    layout = replace(layout, components=components)
    stray = spec.margins.stray_probability if spec.method == "bayesian" else 0.0
    return Training(data, layout, {n: regression(layout, n, table, cases[n], stray) for n in cases})


def regression(
    layout: Layout, name: str, table: dict[str, Array], values: Array, stray: float
) -> Regression:
    """A component's standardised values and designs, from (time, network) arrays."""
    stations = layout.components[name].stations
    days = layout.days(name, table, stations)
    standard = (values[:, stations] - days.offset) / days.factor
    standard[np.isnan(days.loc).any(axis=2) | np.isnan(days.scale).any(axis=2)] = np.nan
    loc, scale = (
        np.ascontiguousarray(np.nan_to_num(d).transpose(1, 2, 0), np.float32)
        for d in (days.loc, days.scale)
    )
    return Regression(np.ascontiguousarray(standard.T), loc, scale, stray)


def fitted_gev(data: Regression, point: Array) -> tuple[Array, Array]:
    """Location and scale (n, t) of the standardised values at one point."""
    split = data.loc_design.shape[1] + 1
    loc = point[:, :1] + np.einsum("nk,nkt->nt", point[:, 1:split], data.loc_design)
    log_scale = point[:, split, None] + np.einsum(
        "nk,nkt->nt", point[:, split + 1 : -1], data.scale_design
    )
    return loc, np.exp(log_scale)
