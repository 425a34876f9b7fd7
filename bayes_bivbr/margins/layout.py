"""What a fit knows besides its draws: stations, covariates and scaling."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.terrain import BUILT_IN
from bayes_bivbr.data.units import is_speed
from bayes_bivbr.margins.covariates import Covariates, is_of_the_forecast
from bayes_bivbr.margins.design import Design
from bayes_bivbr.margins.floor import NO_FLOOR, Floor
from bayes_bivbr.margins.law import FORMS, Form, Law, all_shapes, log_scale_effect
from bayes_bivbr.margins.likelihood import Regression
from bayes_bivbr.margins.network import Network
from bayes_bivbr.spec import Spec

# A forecast counts as at most this extreme on the Gumbel scale: about one day in 20,000 above.
GUMBEL_RANGE = (-3.0, 10.0)


class Normalisation(NamedTuple):
    """How a component's coefficients give its location and scale on some days at some sites."""

    offset: Array  # (time, sites) the location at coefficients of 0
    factor: Array  # (time, sites) what one unit of the location's coefficients is worth
    growth: Array  # (time, 1) a further factor of the scale, in storms
    loc_design: Array  # (time, sites, terms)
    scale_design: Array  # (time, sites, terms)
    form: Form

    def loc_and_scale(self, coefficients: Array) -> tuple[Array, Array]:
        """Both as (..., time, sites), for (..., sites, terms) coefficients."""
        split, summed = self.loc_design.shape[2], "tsk,...sk->...ts"
        loc = np.einsum(summed, self.loc_design, coefficients[..., :split])
        linear = np.einsum(summed, self.scale_design[..., 1:], coefficients[..., split + 1 :])
        log_scale = coefficients[..., None, :, split] + log_scale_effect(linear, self.form.reach)
        return self.offset + self.factor * loc, self.factor * self.growth * np.exp(log_scale)

    def regression(self, values: Array, stray: float) -> tuple[Regression, Array]:
        """The cases among (time, sites) values that have all covariates, and each one's day."""
        complete = np.isfinite(values + self.offset + self.factor)
        for design in (self.loc_design, self.scale_design):
            complete &= np.isfinite(design).all(axis=2)
        site, day = np.nonzero(complete.T)
        factor = self.factor[day, site]
        data = Regression(
            values=values[day, site],
            starts=np.append(0, np.cumsum(complete.sum(axis=0))),
            loc_offset=self.offset[day, site],
            log_scale_offset=np.log(factor * self.growth[day, 0]),
            loc_design=np.ascontiguousarray(self.loc_design[day, site].T * factor, np.float32),
            scale_design=np.ascontiguousarray(self.scale_design[day, site].T, np.float32),
            stray=float(stray),
            form=self.form,
        )
        return data, day


@dataclass(frozen=True)
class Component:
    """The margins of the observations or of the forecast.

    A station's coefficients, or *terms*, are the location's intercept and slopes, and then the log
    scale's.
    """

    name: str
    dim: str  # the posterior's dimension for its stations
    stations: Array  # places in the network
    loc: Design
    scale: Design
    centre: float  # centre and unit standardise the values, so that priors suit any units
    unit: float
    form: str = "gev"  # of the law: a key of `law.FORMS`
    is_skewed: bool = False  # whether the law's skew follows the location
    floor: tuple[float, float] = NO_FLOOR
    kriges_slopes: bool = False  # whether a new site's slopes follow those of the stations near it

    @property
    def law_form(self) -> Form:
        """All of the law that is not estimated."""
        form = FORMS[self.form]
        return form._replace(centre=self.centre, unit=self.unit) if self.is_skewed else form

    def law(self, shapes: Array) -> Law:
        """The law with these values of `shape_names`."""
        return Law(self.law_form, all_shapes(shapes), Floor(*self.floor))

    @property
    def terms(self) -> list[str]:
        """Names of a station's coefficients."""
        return [
            *("loc", *(f"loc:{name}" for name in self.loc.names)),
            *("log_scale", *(f"log_scale:{name}" for name in self.scale.names)),
        ]

    @property
    def places(self) -> "Places":
        """Where each kind of coefficient stands among the terms."""
        split = len(self.loc.names) + 1
        return Places(0, slice(1, split), split, slice(split + 1, len(self.terms)))

    @property
    def shape_names(self) -> tuple[str, ...]:
        """The shapes that are estimated. One alone serves the body and both tails."""
        if self.form == "gev":
            return ("shape",)
        return ("shape", "lower_shape", "upper_shape", *["skew"] * self.is_skewed)


class Places(NamedTuple):
    """Indices into a station's terms."""

    loc: int
    loc_slopes: slice
    log_scale: int
    scale_slopes: slice

    @property
    def intercepts(self) -> list[int]:
        """The two terms that have a spatial prior."""
        return [self.loc, self.log_scale]

    @property
    def are_slopes(self) -> Array:
        """For each term, whether it is a slope."""
        return ~np.isin(np.arange(self.scale_slopes.stop), self.intercepts)


@dataclass(frozen=True)
class Layout:
    """The stations of a fit, and how data at them become regressions."""

    labels: tuple[str, ...]
    projection: str
    units: str | None
    network: Network
    least_s: float | None  # floor of s; None where values are not divided by s
    subtracts_m: bool
    site_design: Design  # covariates that describe a station, such as its elevation
    site_values: Array  # (n, 1 + r) an intercept and that design
    components: Mapping[str, Component]
    conditions: bool = True  # whether members are drawn given the forecasts' extremes
    non_negative: bool = False  # whether training had no value below 0
    terrain: str = BUILT_IN  # or the path of the raster that training took it from

    @property
    def conditions_on_forecast(self) -> bool:
        """Whether there is a forecast, and members are drawn given it."""
        return self.conditions and "forecast" in self.components

    @property
    def regresses_on_forecast(self) -> bool:
        """Whether the observations' margins follow the forecast, at the site or around it."""
        margins = self.components["obs"]
        return any(map(is_of_the_forecast, margins.loc.names + margins.scale.names))

    def lower_bound(self, spec: Spec) -> float:
        """The least that a value can be."""
        if spec.margins.lower_bound is not None:
            return spec.margins.lower_bound
        return 0.0 if is_speed(self.units) or (not self.units and self.non_negative) else -np.inf

    def normalisation(self, component: Component, covariates: Covariates) -> Normalisation:
        """A component's normalisation on the days and at the sites of `covariates`."""
        table, ones = covariates.table, covariates.table["one"]
        m = table["m"] if self.subtracts_m else 0 * ones
        s = ones if self.least_s is None else np.maximum(table["s"], self.least_s)
        follows_wind = bool({"m", "forecast"} & set(component.scale.names))
        return Normalisation(
            offset=m + s * component.centre,
            factor=s * component.unit,
            growth=covariates.growth[:, None] if follows_wind else ones[:, :1],
            loc_design=component.loc(table, ones.shape),
            scale_design=component.scale(covariates.calmed, ones.shape),
            form=component.law_form,
        )

    def correlation(self, left: Array, right: Array) -> Array:
        """The spatial prior's correlation between positions.

        Its range is fixed, since data identify only the ratio of its variance to its range.
        """
        return np.exp(-cdist(left, right) / self.network.far)

    def spectrum(self, component: Component) -> tuple[Array, Array]:
        """Eigenvalues and eigenvectors of that correlation between a component's stations."""
        xy = self.network.xy[component.stations]
        values, vectors = np.linalg.eigh(self.correlation(xy, xy))
        return np.maximum(values, 0), vectors
