"""The margins where no station was fitted: the trend, and a draw of what is left open."""

from dataclasses import dataclass

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins.draws import MarginDraws
from bayes_bivbr.margins.layout import Component, Layout

_WAVES = 32
_LOCAL_RANGE = 0.25  # of the stations' spacing, so short that they cannot tell it from a nugget


def _random_fields(xy: Array, reach: float, count: int, rng: np.random.Generator) -> Array:
    """Standard normal fields (sites, count) with the correlation exp(-distance / reach).

    Each is a sum of random waves, so a site's value depends only on its own position.
    """
    frequencies = rng.normal(size=(2, _WAVES)) / np.abs(rng.normal(size=_WAVES)) / reach
    shifts = rng.uniform(0, 2 * np.pi, _WAVES).astype(np.float32)
    amplitudes = rng.normal(size=(_WAVES, count)) * np.sqrt(2 / _WAVES)
    phases = xy.astype(np.float32) @ frequencies.astype(np.float32)  # a cosine is then much faster
    phases += shifts
    return np.cos(phases, out=phases) @ amplitudes.astype(np.float32)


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

    def _shares(self, of_intercepts: Array) -> Array:
        """The spatial share of each term's variance. A slope takes that of its intercept.

        Where stations differ in their climate, a station's intercept and its slopes stand in for
        one another. To krige the intercept alone would then carry over half of such a trade.
        """
        places = self.component.places
        shares = np.repeat(
            of_intercepts, [places.log_scale, len(self.component.terms) - places.log_scale]
        )
        return shares if self.component.kriges_slopes else shares * ~places.are_slopes

    def _krige(self, deviations: Array, shares: Array) -> Array:
        """The spatial part of the (sites, terms) deviations, given those at the stations."""
        values, vectors = self.spectrum
        weights = vectors @ (vectors.T @ deviations / (1 + shares * (values[:, None] - 1)))
        return self.correlation @ (shares * weights)

    def _free_draw(self, shares: Array, key: tuple[int, ...]) -> tuple[Array, Array]:
        """Deviations with unit spread that ignore the fit: at the sites, and at the stations."""
        network, rng = self.layout.network, np.random.default_rng(key)
        stations, size = network.xy[self.component.stations], len(self.xy)
        local = _random_fields(self.xy, _LOCAL_RANGE * network.near, len(shares), rng)
        regional = _random_fields(np.vstack([self.xy, stations]), network.far, len(shares), rng)
        own = np.vstack([local, rng.normal(size=(len(stations), len(shares)))])
        whole = np.sqrt(shares) * regional + np.sqrt(1 - shares) * own
        return whole[:size], whole[size:]

    def _design(self, key: tuple[int, ...] | None) -> Array:
        """The design, with a draw of any covariate that is unknown."""
        if key is None or not self.design_doubt.any():
            return self.design
        reach, rng = _LOCAL_RANGE * self.layout.network.near, np.random.default_rng([*key, 1])
        return self.design + self.design_doubt * _random_fields(self.xy, reach, 1, rng)

    def coefficients(self, draws: MarginDraws, draw: int, key: tuple[int, ...] | None) -> Array:
        """One draw's (sites, terms) coefficients. `key` seeds them; without it, their mean."""
        places, trend, coupling = self.component.places, draws.trend[draw], draws.coupling[draw]
        shares = self._shares(draws.spatial_share[draw])
        known = draws.coefficients[draw] - self.layout.site_values[self.component.stations] @ trend
        known[:, places.log_scale] -= coupling * known[:, places.loc]
        if key is None:
            deviation = self._krige(known, shares)
        else:  # a free draw, which kriging bends to meet the stations
            at_sites, at_stations = (
                draws.spread[draw] * own for own in self._free_draw(shares, key)
            )
            deviation = at_sites + self._krige(known - at_stations, shares)
        deviation[:, places.log_scale] += coupling * deviation[:, places.loc]
        return self._design(key) @ trend + deviation

    def each_alone(self, draws: MarginDraws, normals: Array) -> Array:
        """Every draw's (draws, sites, terms) coefficients, from (draws, terms + 1) normal values.

        At each site they have the law of `coefficients`. But all sites take the same normal values,
        so they say nothing of two sites together.
        """
        places, (values, vectors) = self.component.places, self.spectrum
        shares = np.array([self._shares(own) for own in draws.spatial_share]).T  # (terms, draws)
        known = draws.coefficients - self.layout.site_values[self.component.stations] @ draws.trend
        known[..., places.log_scale] -= draws.coupling[:, None] * known[..., places.loc]
        along_vectors, deviations = self.correlation @ vectors, []
        for term, share in enumerate(shares):
            weights = share[:, None] / (1 + share[:, None] * (values - 1))  # (draws, vectors)
            mean = (weights * (known[..., term] @ vectors)) @ along_vectors.T
            explained = (share[:, None] * weights) @ (along_vectors**2).T
            size = draws.spread[:, term] * normals[:, term]
            deviations.append(mean + size[:, None] * np.sqrt(np.maximum(1 - explained, 0)))
        deviations[places.log_scale] += draws.coupling[:, None] * deviations[places.loc]
        out = np.stack(deviations, axis=2) + self.design @ draws.trend
        if self.design_doubt.any():
            out += normals[:, -1, None, None] * (self.design_doubt @ draws.trend)
        return out

    def doubt(self, centre: MarginDraws) -> Array:
        """The variance of each site's location on a usual day, in squared scales."""
        places, (values, vectors) = self.component.places, self.spectrum
        share, variances = centre.spatial_share[0, 0], centre.spread[0] ** 2
        explained = share**2 * (self.correlation @ vectors) ** 2 @ (1 / (1 + share * (values - 1)))
        of_slopes = variances[places.loc_slopes].sum() * (
            1 - explained * self.component.kriges_slopes
        )
        variance = variances[places.loc] * (1 - explained) + of_slopes
        variance += (self.design_doubt @ centre.trend[0, :, places.loc]) ** 2
        return variance / np.exp(2 * self.coefficients(centre, 0, None)[:, places.log_scale])
