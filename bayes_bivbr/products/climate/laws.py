"""Draws of the law of one time step, at fitted stations and at any other site."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.stations import spelled_like
from bayes_bivbr.errors import InputError, listing
from bayes_bivbr.margins.covariates import Covariates, Table
from bayes_bivbr.margins.law import Law
from bayes_bivbr.margins.network import Neighbourhood
from bayes_bivbr.prediction.sites import Sites, match_sites
from bayes_bivbr.products.climate.bootstrap import bootstrap
from bayes_bivbr.record.fit_record import FitRecord
from bayes_bivbr.record.model import Model

_AT_NEW_SITES = 1000  # draws; an interval's ends are then off by about 2% of its width
_AT_ONCE = 4_000_000  # values: draws times sites times whatever each site has


@dataclass(frozen=True)
class SiteLaws:
    """Some draws of the margins at some sites."""

    model: Model
    columns: Array  # the sites' places in the output
    coefficients: Array  # (draws, sites, terms)
    laws: list[Law]  # of each draw
    normals: Array  # (draws,) independent of those, for any further doubt
    at_sites: Callable[[Array], Array]  # takes (cases, stations) values to these sites

    def loc_and_scale(self, table: Table) -> tuple[Array, Array]:
        """Both as (draws, cases, sites), for covariates that are given at the stations."""
        layout = self.model.layout
        own = {name: self.at_sites(values) for name, values in table.items() if name != "one"}
        own["one"] = np.ones((len(table["one"]), len(self.columns)))
        covariates = Covariates(own, own, own["one"][:, 0])
        normalisation = layout.normalisation(layout.components["obs"], covariates)
        return normalisation.loc_and_scale(self.coefficients)

    def from_gumbel(self, table: Table, gumbel: Array) -> Array:
        """The (draws, values, cases, sites) levels of (draws, values) on the Gumbel scale."""
        rows = zip(self.laws, gumbel[..., None, None], *self.loc_and_scale(table), strict=True)
        levels = np.array([law.from_gumbel(own, loc, scale) for law, own, loc, scale in rows])
        return np.maximum(levels, self.model.lower_bound, out=levels)

    def to_gumbel(self, table: Table, members: Array) -> Array:
        """(members, cases, sites) values as (draws, cases, sites), with the members in turn."""
        rows = enumerate(zip(self.laws, *self.loc_and_scale(table), strict=True))
        return np.array(
            [law.to_gumbel(members[k % len(members)], loc, scale) for k, (law, loc, scale) in rows]
        )


def _even_normals(draws: int, count: int, seed: int) -> Array:
    """(draws, count) standard normal values. Each column has evenly spaced quantiles, shuffled."""
    even = ndtri((np.arange(draws) + 0.5) / draws)
    return np.random.default_rng(seed).permuted(np.tile(even[:, None], count), axis=0)


def _fitted_stations(record: FitRecord) -> xr.Dataset:
    stations = record.layout.components["obs"].stations
    kept = record.groups["constant_data"].isel(point=stations).rename(point="station")
    names = [name for name in ("lat", "lon", "elevation") if name in kept]
    coords = {name: kept[name].variable for name in ("station", *names)}
    if not record.layout.projection:
        coords |= {"x": kept["east"].variable, "y": kept["north"].variable}
    return xr.Dataset(coords=coords)


@dataclass(frozen=True)
class Climate:
    """A fit's margins at the sites that were asked for."""

    record: FitRecord
    sites: Sites

    @property
    def coords(self) -> dict[Any, Any]:
        """Those of the sites, with their place on the fit's map."""
        east, north = self.sites.xy[self.sites.output].T
        attrs = {"units": "km", "projection": self.record.layout.projection or "x and y as given"}
        on_the_map = {"east": ("station", east, attrs), "north": ("station", north, attrs)}
        described = {name: own.variable for name, own in self.sites.described.coords.items()}
        return described | on_the_map

    def _at_sites(self, sites: Array) -> Callable[[Array], Array]:
        """A station takes its own value of a covariate, and a new site that of its neighbours."""
        own, network = self.sites.own[sites], self.record.layout.network

        def values_at(values: Array) -> Array:
            if (own >= 0).all() or (values == values[:, :1]).all():
                return values[:, own]
            around = Neighbourhood(network, self.sites.xy[sites], own, "near").mean(values)
            return np.where(own >= 0, values[:, own], around)

        return values_at

    def _in_parts(
        self,
        columns: Array,
        shapes: Array,
        coefficients_at: Callable[[Array], Array],
        normals: Array,
        each: int,
    ) -> Iterator[SiteLaws]:
        model = self.record.model
        component = model.layout.components["obs"]
        laws = [component.law(own) for own in shapes]
        size = max(_AT_ONCE // (len(laws) * max(each, len(component.terms))), 1)
        for start in range(0, len(columns), size):
            sites = self.sites.output[part := columns[start : start + size]]
            yield SiteLaws(
                model, part, coefficients_at(sites), laws, normals, self._at_sites(sites)
            )

    def _at_stations(
        self, columns: Array, coefficients: Array, shapes: Array, each: int, seed: int
    ) -> Iterator[SiteLaws]:
        stations = self.record.layout.components["obs"].stations
        normals = _even_normals(len(shapes), 1, seed)[:, 0]

        def coefficients_at(sites: Array) -> Array:
            return coefficients[:, stations.searchsorted(sites)].astype(float)

        return self._in_parts(columns, shapes, coefficients_at, normals, each)

    def _at_new_sites(self, columns: Array, each: int, seed: int) -> Iterator[SiteLaws]:
        """All sites take the same draws and the same normal values, so a map has no noise."""
        model = self.record.model
        component = model.layout.components["obs"]
        draws = model.margins(model.spaced(_AT_NEW_SITES))["obs"]
        # One column for the events' rate, one for each term, and one for an unknown covariate.
        normals = _even_normals(_AT_NEW_SITES, len(component.terms) + 2, seed)

        def coefficients_at(sites: Array) -> Array:
            new = self.sites.unfitted(model.layout, component, sites)
            return new.each_alone(draws, normals[:, 1:])

        return self._in_parts(columns, draws.shapes, coefficients_at, normals[:, 0], each)

    def posterior(self, each: int, seed: int) -> Iterator[SiteLaws]:
        """The sites in parts, each with room for so many values at a site and draw."""
        model = self.record.model
        fitted = np.isin(self.sites.output, model.layout.components["obs"].stations)
        if fitted.any():
            draws = model.margins(np.arange(model.size))["obs"]
            yield from self._at_stations(
                np.flatnonzero(fitted), draws.coefficients, draws.shapes, each, seed
            )
        if not fitted.all():
            yield from self._at_new_sites(np.flatnonzero(~fitted), each, seed)

    def summarise(
        self, of_laws: Callable[[SiteLaws], Array], shape: tuple[int, ...], level: float, seed: int
    ) -> Array:
        """The (3, *shape, sites) median and interval of some (draws, *shape, sites) values.

        A classical fit's posterior is its estimate alone, and a bootstrap gives the interval.
        """
        count, each = len(self.sites.output), int(np.prod(shape))
        out, shares = np.empty((3, *shape, count)), [0.5, (1 - level) / 2, (1 + level) / 2]
        for part in self.posterior(each, seed):
            out[..., part.columns] = _quantiles(of_laws(part), shares)
        if self.record.spec.method == "classical":
            coefficients, shapes = bootstrap(self.record, seed)
            for part in self._at_stations(np.arange(count), coefficients, shapes, each, seed):
                out[1:, ..., part.columns] = _quantiles(of_laws(part), shares[1:])
        return out


def _quantiles(draws: Array, shares: list[float]) -> Array:
    """Along the first axis. On a map, sorting rows is faster than `np.quantile`."""
    rows = np.sort(np.ascontiguousarray(np.moveaxis(draws, 0, -1)))
    places = np.multiply(shares, len(draws) - 1)
    below, above = rows[..., np.floor(places).astype(int)], rows[..., np.ceil(places).astype(int)]
    found = below + (above - below) * (places % 1)
    return np.moveaxis(np.where(np.isnan(rows[..., -1:]), np.nan, found), -1, 0)


def climate_at(record: FitRecord, places: xr.Dataset | None) -> Climate:
    """At some places, or else at the fitted stations."""
    layout = record.layout
    if places is None:
        places = _fitted_stations(record)
    elif "grid_y" not in places.coords:
        places = spelled_like(places, layout.labels, "The table of sites")
    fitted = np.array(layout.labels, object)[layout.components["obs"].stations]
    new = places["station"].values[~places.indexes["station"].isin(fitted)]
    if record.spec.method == "classical" and len(new):
        raise InputError(
            f"A classical fit has no margins at {listing(new)}. Remove them, or fit the model "
            "'climate'."
        )
    return Climate(record, match_sites(record.model, places, None, 0, places))
