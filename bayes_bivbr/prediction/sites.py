"""Matching the data's stations, and any that only report, to the fitted network."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import projection, terrain
from bayes_bivbr.data.normalise import station_values
from bayes_bivbr.errors import InputError, counted, listing, warn
from bayes_bivbr.margins.layout import Component, Layout
from bayes_bivbr.margins.new_sites import NewSites
from bayes_bivbr.margins.site_covariates import follows_the_terrain, site_values
from bayes_bivbr.prediction import blend
from bayes_bivbr.prediction.placing import forecasts_at, positions
from bayes_bivbr.record.model import Model

_MOVED = 5.0  # km
_CHUNK = 2000  # sites whose covariates are held at a time


def in_chunks(count: int) -> Iterator[slice]:
    """Slices over so many sites."""
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))


@dataclass(frozen=True)
class Sites:
    """The fitted network, the new sites that get members, and the new ones that only report.

    Their order does not depend on the data's.
    """

    labels: Array
    xy: Array
    own: Array  # place in the network, or -1
    blend: blend.Blend  # of the data's stations or cells, whose forecasts they take
    design: Array  # (sites, 1 + r) station covariates
    design_doubt: Array  # likewise, as `site_values` gives it
    spectra: dict[str, tuple[Array, Array]]  # of each component's prior, where some site needs it
    without_reports: int  # how many sites there would be
    on_grid: bool  # whether the sites make a map, so that none is to depend on the others
    output: Array  # the sites that get members, in the order in which they were asked for
    described: xr.Dataset  # the coordinates of those
    reporters: Array  # their observations are conditions, on the days when they have one

    def unfitted(self, layout: Layout, component: Component, sites: Array) -> NewSites:
        """Some sites at which a component has no margins of its own."""
        return NewSites(
            layout=layout,
            component=component,
            xy=self.xy[sites],
            design=self.design[sites],
            design_doubt=self.design_doubt[sites],
            spectrum=self.spectra[component.name],
            correlation=layout.correlation(self.xy[sites], self.xy[component.stations]),
        )


def _output(model: Model, data: xr.Dataset, names: Array, on_grid: bool) -> Array:
    """The sites of the data's stations that get members."""
    output = pd.Index(names).get_indexer(data.indexes["station"])
    if "forecast_only" in data.coords:
        output = output[data["forecast_only"].values != 1]
    fitted = np.isin(output, model.layout.components["obs"].stations)
    others = listing(names[output[~fitted]])
    if model.spec.method == "classical" and not fitted.all():
        if output.max() >= len(model.layout.labels) or not fitted.any():
            raise InputError(
                f"A classical fit has no margins at {others}. Remove them, or fit a Bayesian model."
            )
        warn(f"A classical fit has no margins for 'obs' at {others}, so they get no members.")
        return output[fitted]
    if not fitted.all() and not on_grid:
        count = counted((~fitted).sum(), "station")
        warn(f"The fit has no margins for {count}. Predicted as new sites: {others}.")
    return output


def _reporters(layout: Layout, reports: xr.Dataset | None, names: Array) -> Array:
    """With all fitted stations among them, one day's reports do not affect another day."""
    if reports is None:
        return np.zeros(0, int)
    reporting = np.flatnonzero(reports.indexes["station"].get_indexer(names) >= 0)
    return np.union1d(layout.components["obs"].stations, reporting)


def _check_fitted(layout: Layout, sites: xr.Dataset, xy: Array, are_places: bool) -> None:
    """Name the sites that have a fitted station's name, but lie elsewhere."""
    column = sites.indexes["station"].get_indexer(layout.labels)
    moved = (column >= 0) & (np.linalg.norm(xy[column] - layout.network.xy, axis=1) > _MOVED)
    named = listing(np.array(layout.labels)[moved])
    if moved.any() and are_places:
        raise InputError(
            f"The sites {named} have the names of fitted stations, but lie over {_MOVED:g} km from "
            "them. Rename them, or leave out their names."
        )
    if moved.any():
        warn(
            f"The stations {named} lie over {_MOVED:g} km from their fitted positions, which are "
            "used."
        )


def _with_terrain(layout: Layout, data: xr.Dataset, new: list[xr.Dataset]) -> list[xr.Dataset]:
    """New sites with the terrain that the data were read with, or else with the fit's."""
    if not new or not follows_the_terrain(layout.site_design):
        return new
    source = terrain.source_of(data, layout.terrain)
    if source != terrain.BUILT_IN and not Path(source).is_file():
        warn(
            f"The terrain {source} is not there any more, so new sites that lack theirs take "
            f"{terrain.BUILT_IN}. Give it with --terrain."
        )
        source = terrain.BUILT_IN
    return [terrain.with_terrain(own, source) for own in new]


def _described(wanted: xr.Dataset, new: Array, with_terrain: list[xr.Dataset]) -> xr.Dataset:
    """The coordinates of the sites that were asked for, with the elevation that new ones got."""
    coords = {k: v.variable for k, v in wanted.coords.items() if v.dims == ("station",)}
    if len(new) and "elevation" in with_terrain[0].coords:
        heights = np.array(wanted.coords.get("elevation", np.full(wanted.sizes["station"], np.nan)))
        heights[new] = with_terrain[0]["elevation"].values
        coords["elevation"] = xr.Variable("station", heights, {"units": "m"})
    if "grid_x" in coords and "grid_crs" in wanted.attrs:  # on a coordinate, every product keeps it
        coords["grid_x"] = wanted["grid_x"].assign_attrs(crs=wanted.attrs["grid_crs"]).variable
    return xr.Dataset(coords=coords).drop_vars(terrain.SURROUNDINGS, errors="ignore")


def _with_covariates_of(
    data: xr.Dataset, model: Model, sites: xr.Dataset, forecasts: blend.Blend
) -> xr.Dataset:
    """The sites take any of the user's covariates that they lack as they take their forecasts."""
    named = set(model.spec.margins.covariates) & set(model.layout.site_design.names)
    for name in sorted(named & set(data.variables) - set(sites.variables) - {"elevation"}):
        if (values := station_values(data, name)) is not None:
            sites = sites.assign({name: ("station", forecasts(values[None])[0])})
    return sites


def match_sites(
    model: Model,
    data: xr.Dataset,
    reports: xr.Dataset | None,
    spread: int,
    onto: xr.Dataset | None = None,
) -> Sites:
    """Match the data's sites by label, or those of `onto` in their place.

    The first `spread` new sites run from coarse to fine.
    """
    layout, wanted = model.layout, data if onto is None else onto
    labels, known, fitted = wanted.indexes["station"], pd.Index(layout.labels), layout.network.xy
    cells = positions(layout, data)
    xy = cells if onto is None else positions(layout, onto)
    _check_fitted(layout, wanted, xy, are_places=onto is not None)
    new = np.flatnonzero(~labels.isin(known))
    new = new[np.argsort(labels[new])]
    new = new[projection.coarse_to_fine(xy[new], spread, fitted)]

    further = [wanted.isel(station=new)]
    if reports is not None:
        further.append(
            reports.sel(station=reports.indexes["station"].difference(known.append(labels)))
        )
    further = _with_terrain(layout, data, [own for own in further if own.sizes["station"]])
    names = np.concatenate(
        [known.to_numpy(object), *(own["station"].values.astype(object) for own in further)]
    )
    places = np.vstack([fitted, *(positions(layout, own) for own in further)])
    if (far := KDTree(fitted).query(places)[0] > 4 * layout.network.far).any():
        warn(
            f"The sites {listing(names[far])} lie far outside the fitted network; expect little "
            "skill there."
        )
    between = len(known) + np.arange(0 if onto is None else len(new))
    forecasts = forecasts_at(data, cells, names, places, between)
    if len(between):
        further[0] = _with_covariates_of(data, model, further[0], forecasts.at(between))
    designs = [(layout.site_values, 0 * layout.site_values)]
    designs += [site_values(own, layout.site_design, layout.site_values) for own in further]
    on_grid = onto is not None or "grid_y" in data.coords
    output = _output(model, wanted, names, on_grid)
    return Sites(
        labels=names,
        xy=projection.separate(places),
        own=np.append(np.arange(len(known)), np.full(len(names) - len(known), -1)),
        blend=forecasts,
        design=np.vstack([values for values, _ in designs]),
        design_doubt=np.vstack([doubt for _, doubt in designs]),
        spectra={
            name: layout.spectrum(component)
            for name, component in layout.components.items()
            if len(component.stations) < len(names)
        },
        without_reports=len(known) + len(new),
        on_grid=on_grid,
        output=output,
        described=_described(wanted, new, further).sel(station=names[output]),
        reporters=_reporters(layout, reports, names),
    )
