"""The margins where no station was fitted: the trend, and a draw of what is left open."""

from dataclasses import dataclass

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins.draws import MarginDraws
from bayes_bivbr.margins.layout import Component, Layout

_WAVES = 48
_LOCAL_RANGE = 0.25  # of the stations' spacing, so short that they cannot tell it from a nugget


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
    design_doubt: Array  # likewise: one standard deviation of it, where a covariate is unknown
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

    def _design(self, key: tuple[int, ...] | None) -> Array:
        """The design, with a draw of any covariate that is unknown."""
        if key is None or not self.design_doubt.any():
            return self.design
        reach, rng = _LOCAL_RANGE * self.layout.network.near, np.random.default_rng([*key, 1])
        return self.design + self.design_doubt * _random_fields(self.xy, reach, 1, rng)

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
        return self._design(key) @ trend + deviation

    def doubt(self, centre: MarginDraws) -> Array:
        """The variance of each site's location on a usual day, in squared scales."""
        places, (values, vectors) = self.component.places, self.spectrum
        share, variances = centre.spatial_share[0, 0], centre.spread[0] ** 2
        explained = share**2 * (self.correlation @ vectors) ** 2 @ (1 / (1 + share * (values - 1)))
        variance = variances[places.loc] * (1 - explained) + variances[places.loc_slopes].sum()
        variance += (self.design_doubt @ centre.trend[0, :, places.loc]) ** 2
        return variance / np.exp(2 * self.coefficients(centre, 0, None)[:, places.log_scale])
