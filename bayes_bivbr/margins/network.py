"""The training stations, and the summaries of a field that are taken over them around any site."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.distance import cdist

from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import InputError, listing


def _no_numbers() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class Network:
    """The training stations, and what the covariates keep of the training days.

    A *driver* is a field that covariates are made of: m, s, the forecast, or one of the user's.
    """

    xy: Array  # (n, 2) in km
    near: float  # km, about the spacing of the stations
    far: float  # km, half their median distance
    climate: Mapping[str, Array]  # each driver's (n,) mean over the training days
    excess_slope: float = 0.0  # of the forecast's anomalies on those of m
    widths: Mapping[str, float] = field(default_factory=dict)  # of the covariates that saturate
    storm_level: float = np.inf  # the network's mean wind from which scales grow in proportion
    season_days: Array = field(default_factory=_no_numbers)  # the days of the year in training
    leads: Array = field(default_factory=_no_numbers)  # hours; empty where the data did not say

    @property
    def bandwidths(self) -> dict[str, float]:
        """The reach in km of each neighbourhood."""
        wide = 2 * self.far
        return {
            "near": self.near,
            "middle": float(np.sqrt(self.near * wide)),
            "far": self.far,
            "wide": wide,
        }

    def place_of(self, lead: float | None) -> int:
        """A lead time's place among training's. It is 0 where either is not known."""
        if lead is None or np.isnan(lead) or not len(self.leads):
            return 0
        if lead not in self.leads:
            raise InputError(
                f"The fit has not seen the lead time {lead:g} h. It serves "
                f"{listing((f'{known:g}' for known in self.leads), 30)} h: choose one with "
                "--lead, or fit again."
            )
        return list(self.leads).index(lead)


class Neighbourhood:
    """Gaussian kernel weights of the network's stations around some sites.

    `own` is each site's place in the network, or -1. A station is not its own neighbour.
    """

    def __init__(self, network: Network, xy: Array, own: Array, reach: str) -> None:
        self.stations, self.bandwidth = network.xy, network.bandwidths[reach]
        exponents = cdist(xy, network.xy, "sqeuclidean") / (-2 * self.bandwidth**2)
        self.weights = np.exp(np.maximum(exponents, -100)) + 1e-12  # an underflow is slow
        self.weights[own >= 0, own[own >= 0]] = 1e-18  # counts only when all the others are missing

    def mean(self, values: Array) -> Array:
        """The (time, sites) weighted mean of the (time, stations) values that are present."""
        present = np.isfinite(values)
        both = np.stack([np.nan_to_num(values), present], axis=2)
        total, mass = np.moveaxis(_daily_product(self.weights, both), 2, 0)
        return np.where(mass > 0, total / np.where(mass > 0, mass, 1.0), np.nan)

    def spread(self, values: Array) -> Array:
        """Their weighted standard deviation."""
        return np.sqrt(np.maximum(self.mean(values**2) - self.mean(values) ** 2, 0.0))

    def gradients(self, values: Array) -> tuple[Array, Array]:
        """The slopes to the east and north, per bandwidth, of a plane through complete values."""
        weights = self.weights / self.weights.sum(axis=1, keepdims=True)
        offsets = (self.stations - (weights @ self.stations)[:, None]) / self.bandwidth
        weighted = offsets.transpose(0, 2, 1) * weights[:, None]
        # The ridge flattens the plane where the neighbours lie on a line.
        slopes = np.linalg.solve(weighted @ offsets + 0.05 * np.eye(2), weighted)
        east, north = (_daily_product(slopes[:, axis], values[..., None]) for axis in range(2))
        return east[..., 0], north[..., 0]


def _daily_product(weights: Array, values: Array) -> Array:
    """Day by day, so that rounding does not depend on which other days are present."""
    return np.ascontiguousarray(weights) @ np.ascontiguousarray(values)
