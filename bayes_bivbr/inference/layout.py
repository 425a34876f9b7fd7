"""What a fit knows besides its draws: stations, covariates and scaling."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from bayes_bivbr.data.covariates import Design, Network
from bayes_bivbr.extremes.jit import Array

# A forecast counts as at most this extreme on the Gumbel scale: about one day in 20,000 above.
GUMBEL_RANGE = (-3.0, 10.0)


class Days(NamedTuple):
    """A component's normalisation on some days: the GEV is that of (value - offset) / factor."""

    offset: Array  # (time, sites)
    factor: Array  # (time, sites)
    loc: Array  # (time, sites, p) design
    scale: Array  # (time, sites, q) design

    def gev(self, point: Array) -> tuple[Array, Array, Array]:
        """Location and scale (time, sites) and shape (sites,), for each site's row of `point`."""
        split = self.loc.shape[2] + 1
        loc = point[:, 0] + (self.loc * point[:, 1:split]).sum(axis=2)
        log_scale = point[:, split] + (self.scale * point[:, split + 1 : -1]).sum(axis=2)
        return self.offset + self.factor * loc, self.factor * np.exp(log_scale), point[:, -1]


@dataclass(frozen=True)
class Component:
    """The margins of the observations or of the forecast."""

    name: str
    dim: str  # the posterior's dimension for its stations
    stations: Array  # places in the network
    loc: Design
    scale: Design
    centre: float  # centre and unit standardise the values, so that priors suit any units
    unit: float

    @property
    def terms(self) -> list[str]:
        """Names of a station's coefficients."""
        return [
            *("loc", *(f"loc:{name}" for name in self.loc.names)),
            *("log_scale", *(f"log_scale:{name}" for name in self.scale.names)),
        ]

    @property
    def split(self) -> int:
        """The place of the log scale's intercept."""
        return len(self.loc.names) + 1


@dataclass(frozen=True)
class Layout:
    """The stations of a fit, and how data at them become GEV regressions."""

    labels: tuple[str, ...]
    projection: str
    units: str | None
    network: Network
    least_s: float | None  # floor of s; None where values are not divided by s
    subtracts_m: bool
    site_design: Design  # covariates that describe a station, such as its elevation
    site_values: Array  # (n, 1 + r) an intercept and that design
    components: Mapping[str, Component]

    def days(self, name: str, covariates: Mapping[str, Array], sites: Array) -> Days:
        """A component's normalisation at some of the sites that `covariates` cover."""
        component = self.components[name]
        chosen = {key: values[:, sites] for key, values in covariates.items()}
        ones = chosen["one"]
        m = chosen["m"] if self.subtracts_m else 0 * ones
        s = ones if self.least_s is None else np.maximum(chosen["s"], self.least_s)
        designs = component.loc(chosen, ones.shape), component.scale(chosen, ones.shape)
        return Days(m + s * component.centre, s * component.unit, *designs)

    def gumbel_range(self, days: int) -> tuple[float, float]:
        """Where forecasts are clipped for conditioning, after training on so many days.

        As a covariate, a record forecast already raises the members. The process then takes it as
        no rarer than the rarest training day, or it would count twice.
        """
        low, high = GUMBEL_RANGE
        by_regression = "forecast" in self.components["obs"].loc.names
        return low, min(high, float(np.log(days))) if by_regression else high

    def correlation(self, left: Array, right: Array) -> Array:
        """The spatial prior's correlation between positions.

        Its range is fixed, since data identify only the ratio of its variance to its range.
        """
        return np.exp(-cdist(left, right) / self.network.far)
