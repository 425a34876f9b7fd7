"""The margins where no station was fitted: the trend, and a draw of what is left open."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.normalise import station_values
from bayes_bivbr.errors import InputError, listing, warn
from bayes_bivbr.margins.design import Design, fit_design
from bayes_bivbr.margins.draws import MarginDraws
from bayes_bivbr.margins.layout import Component, Layout

_SQUARE = "elevation_squared"  # without it, one mountain top would set the slope for the lowlands
_WAVES = 48
_LOCAL_RANGE = 0.25  # of the stations' spacing, so short that they cannot tell it from a nugget


def _site_table(data: xr.Dataset, names: list[str], usual: dict[str, float]) -> dict[str, Array]:
    """Station covariates as (1, sites). A missing value counts as the usual one, or the mean."""
    table = {}
    for name in names:
        absent = np.full(data.sizes["station"], np.nan)
        values = station_values(data, name) if name in data.variables else absent
        if values is None:
            raise InputError(
                f"'{name}' had one value for each station in training, but here it changes by "
                "day. Give one value each."
            )
        if (gaps := np.isnan(values)).any():
            whole_grid = gaps.all() and "grid_y" in data.coords
            where = "on this grid" if whole_grid else f"at {listing(data['station'].values[gaps])}"
            warn(
                f"There is no '{name}' {where}, though the fit uses it; "
                "the network's mean stands in."
            )
            values = np.where(gaps, usual[name] if usual else np.nanmean(values), values)
        table[name] = values[None]
    return table | ({_SQUARE: table["elevation"] ** 2} if "elevation" in table else {})


def fit_site_design(data: xr.Dataset, names: tuple[str, ...]) -> tuple[Design, Array]:
    """The design of the station covariates, and its (stations, site terms) values."""
    table, shape = _site_table(data, list(names), {}), (1, data.sizes["station"])
    design = fit_design(table, list(table), np.ones(shape, bool), clipped=("elevation", _SQUARE))
    return design, design(table, shape)[0]


def site_values(data: xr.Dataset, design: Design) -> Array:
    """A fitted design's values at other sites."""
    usual = dict(zip(design.names, design.centre, strict=True))
    table = _site_table(data, [name for name in design.names if name != _SQUARE], usual)
    return design(table, (1, data.sizes["station"]))[0]


def _random_fields(xy: Array, reach: float, count: int, rng: np.random.Generator) -> Array:
    """Standard normal fields (sites, count) with the correlation exp(-distance / reach).

    Each is a sum of random waves, so a site's value depends only on its own position.
    """
    frequencies = rng.normal(size=(2, _WAVES)) / np.abs(rng.normal(size=_WAVES)) / reach
    amplitudes = rng.normal(size=(2, _WAVES, count)) / np.sqrt(_WAVES)
    phases = (xy @ frequencies).astype(np.float32)
    return np.cos(phases) @ amplitudes[0] + np.sin(phases) @ amplitudes[1]


@dataclass(frozen=True)
class NewSites:
    """Some sites without margins of their own, and how they lie among a component's stations."""

    layout: Layout
    component: Component
    xy: Array
    design: Array  # (sites, site terms)
    spectrum: tuple[Array, Array]  # of the stations' spatial correlation
    correlation: Array  # (sites, stations)

    def _krige(self, deviation: Array, share: float) -> Array:
        """The spatial part of an intercept's deviation at the sites, given it at the stations."""
        values, vectors = self.spectrum
        weights = vectors @ (deviation @ vectors / (1 + share * (values - 1)))
        return share * self.correlation @ weights

    def _open_part(self, shares: Array, key: tuple[int, ...]) -> Array:
        """A draw (sites, terms), with unit spread, of what the stations cannot tell."""
        network, rng = self.layout.network, np.random.default_rng(key)
        stations, size = network.xy[self.component.stations], len(self.xy)
        local = _random_fields(self.xy, _LOCAL_RANGE * network.near, len(self.component.terms), rng)
        regional = _random_fields(np.vstack([self.xy, stations]), network.far, 2, rng)
        for field, term, share in zip(
            regional.T, self.component.places.intercepts, shares, strict=True
        ):
            noise = rng.normal(size=len(stations))
            seen = np.sqrt(share) * field[size:] + np.sqrt(1 - share) * noise
            whole = np.sqrt(share) * field[:size] + np.sqrt(1 - share) * local[:, term]
            local[:, term] = whole - self._krige(seen, share)
        return local

    def coefficients(self, draws: MarginDraws, draw: int, key: tuple[int, ...] | None) -> Array:
        """One draw's (sites, terms) coefficients. `key` seeds them; without it, their mean."""
        places, trend, coupling = self.component.places, draws.trend[draw], draws.coupling[draw]
        shares = draws.spatial_share[draw]
        known = draws.coefficients[draw] - self.layout.site_values[self.component.stations] @ trend
        known[:, places.log_scale] -= coupling * known[:, places.loc]
        deviation = np.zeros((len(self.xy), trend.shape[1]))
        if key is not None:
            deviation = draws.spread[draw] * self._open_part(shares, key)
        for term, share in zip(places.intercepts, shares, strict=True):
            deviation[:, term] += self._krige(known[:, term], share)
        deviation[:, places.log_scale] += coupling * deviation[:, places.loc]
        return self.design @ trend + deviation

    def doubt(self, centre: MarginDraws) -> Array:
        """The variance of each site's location on a usual day, in squared scales."""
        places, (values, vectors) = self.component.places, self.spectrum
        share, variances = centre.spatial_share[0, 0], centre.spread[0] ** 2
        explained = share**2 * (self.correlation @ vectors) ** 2 @ (1 / (1 + share * (values - 1)))
        variance = variances[places.loc] * (1 - explained) + variances[places.loc_slopes].sum()
        return variance / np.exp(2 * self.coefficients(centre, 0, None)[:, places.log_scale])
