"""From checked data and a spec to the layout and the arrays that are fitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_bivbr.data import covariates, projection, quality
from bayes_bivbr.data.checked import require
from bayes_bivbr.data.normalise import drivers, station_means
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
    values = {
        n: data[n].values[None].astype(float) if n in data.variables else np.full((1, size), np.nan)
        for n in names
    }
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
    if spec.margins.normalisation == "paper" and "s" in fields and not np.nanmax(fields["s"]) > 0:
        warn("s is 0 throughout, as when all members are identical, so s = 1 is used.")
        wanted.remove("s")
    return [name for name in dict.fromkeys([*wanted, *extra]) if name in fields]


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


def prepare(data: xr.Dataset, spec: Spec) -> Training:
    """Choose stations and covariates, and standardise."""
    require(data, "obs", "a fit needs")
    if "forecast" in spec.components:
        require(data, "forecast", "this model needs (the model 'observations' does without)")
    enforce("stations in a fit", data.sizes["station"])
    enforce("values in memory", 30 * data["obs"].size)
    for name in spec.margins.covariates:
        require(data.reset_coords(), name, "the spec names as a covariate")
    static = [n for n in spec.margins.covariates if data[n].dims == ("station",)]
    extra = tuple(n for n in spec.margins.covariates if n not in static)
    if "elevation" in data.coords and data["elevation"].notnull().any():
        static = list(dict.fromkeys(["elevation", *static]))

    fields = drivers(data, extra) | {"obs": data["obs"].values}
    names = _driver_names(spec, fields, extra)
    complete: Any = np.isfinite([np.zeros(data["obs"].shape), *(fields[n] for n in names)]).all(
        axis=0
    )
    usable = _usable(data, spec, fields, complete)
    keep = np.any(list(usable.values()), axis=0)
    quality.inspect(data[list(spec.components)].isel(station=keep))
    days = np.isfinite(fields["obs"][:, keep]).any(axis=1) | np.isfinite(
        fields[spec.components[-1]][:, keep]
    ).any(axis=1)
    data, complete = data.isel(station=keep, time=days), complete[np.ix_(days, keep)]
    fields = {name: values[np.ix_(days, keep)] for name, values in fields.items()}

    crs = projection.choose_projection(data)
    positions = projection.project(data, crs)
    if len(np.unique(positions, axis=0)) < MIN_STATIONS:
        raise InputError(
            f"The stations stand at fewer than {MIN_STATIONS} distinct positions. Check their "
            "coordinates."
        )
    xy = projection.separate(positions)
    spacing, extent = projection.network_scales(np.unique(positions[usable["obs"][keep]], axis=0))
    climate = {name: station_means(fields[name]) for name in names}
    network = covariates.Network(xy, min(spacing, extent / 4), extent / 2, climate)
    table = covariates.build(
        network, data["time"].values, xy, np.arange(len(xy)), fields, fields, fill=False
    )
    paper = spec.margins.normalisation == "paper"
    layout = Layout(
        tuple(map(str, data["station"].values)),
        crs,
        units_of(data),
        network,
        0.05 * float(np.nanmean(fields["s"])) if paper and "s" in names else None,
        paper and "m" in names,
        *site_covariates(data, tuple(static)),
        {},
    )
    components = {}
    for name in spec.components:
        rows = complete & np.isfinite(fields[name]) & usable[name][keep]
        own_dim = not np.array_equal(usable[name], usable["obs"])
        loc: list[str] = []
        scale: list[str] = []
        if spec.margins.normalisation == "learned":
            loc, scale = covariates.learned_names(name, set(table), data["time"].values)
        component = Component(
            name,
            "forecast_station" if own_dim else "station",
            np.flatnonzero(usable[name][keep]),
            covariates.fit_design(table, [*loc, *extra], rows, bounded=False),
            covariates.fit_design(table, [*scale, *extra], rows, bounded=True),
            0.0,
            1.0,
        )
        if idle := [n for n in extra if n not in component.loc.names]:
            warn(f"The covariates {listing(idle)} are constant or repeat others, and are left out.")
        raw = regression(
            replace(layout, components={name: component}), name, table, fields[name], 0.0
        ).values
        low, centre, high = np.nanquantile(raw, [0.1, 0.5, 0.9])
        components[name] = replace(
            component, centre=float(centre), unit=float((high - low) / 2.56 or np.nanstd(raw))
        )
    layout = replace(layout, components=components)
    stray = spec.margins.stray_probability if spec.method == "bayesian" else 0.0
    return Training(
        data, layout, {n: regression(layout, n, table, fields[n], stray) for n in components}
    )


def regression(
    layout: Layout, name: str, table: dict[str, Array], values: Array, stray: float
) -> Regression:
    """A component's standardised values and designs, from (time, network) arrays."""
    stations = layout.components[name].stations
    days = layout.days(name, table, stations)
    standard = (values[:, stations] - days.offset) / days.factor
    standard[np.isnan(days.loc).any(axis=2) | np.isnan(days.scale).any(axis=2)] = np.nan
    loc, scale = (
        np.ascontiguousarray(np.nan_to_num(d).transpose(1, 2, 0)) for d in (days.loc, days.scale)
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
