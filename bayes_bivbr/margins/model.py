"""The hierarchical margins of one component, as a PyMC model.

Priors are in standardised units, under plain names such as `shape`. The variables that a fit keeps
carry the component's name, such as `shape_obs` and `loc_obs`.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_bivbr._utils.types import Tensor
from bayes_bivbr.margins import draws
from bayes_bivbr.margins.curvature import curvature
from bayes_bivbr.margins.distributions import gev_regression, station_coefficients
from bayes_bivbr.margins.layout import Component, Layout
from bayes_bivbr.margins.likelihood import Regression
from bayes_bivbr.margins.pilot import Pilot
from bayes_bivbr.margins.priors import MarginPriors
from bayes_bivbr.margins.whitening import Decorrelation, approximate


def _name_the_coefficients(component: Component, coefficients: Tensor) -> None:
    """Each kind of coefficient under its own name: standardised, and in the data's units."""
    name, dim, places = component.name, component.dim, component.places
    pm.Deterministic("loc", coefficients[:, places.loc], dims=dim)
    pm.Deterministic("log_scale", coefficients[:, places.log_scale], dims=dim)
    if component.loc.names:
        dims = (dim, f"loc_covariate_{name}")
        pm.Deterministic("loc_slope", coefficients[:, places.loc_slopes], dims=dims)
    if component.scale.names:
        dims = (dim, f"scale_covariate_{name}")
        pm.Deterministic("scale_slope", coefficients[:, places.scale_slopes], dims=dims)
    for variable, (axes, value) in draws.station_variables(component, coefficients, pt).items():
        pm.Deterministic(variable, value, dims=axes)


def margins_model(
    layout: Layout,
    component: Component,
    data: Regression,
    priors: MarginPriors,
    pilot: Pilot,
    for_users: bool = False,
) -> pm.Model:
    """The model. The pilot only gives the sampler good coordinates: the density ignores it.

    A model `for_users` is the same, in a form that PyMC compiles faster.
    """
    name, dims = component.name, draws.hierarchy_dims(component)
    coords = draws.coordinates(layout, component) | {"case": np.arange(len(data.values))}
    bend = curvature(pilot.coefficients, pilot.shapes, pilot.spread, data, priors)

    def keep(variable: str, value: Tensor) -> Tensor:
        return pm.Deterministic(f"{variable}_{name}", value, dims=dims.get(variable))

    with pm.Model(coords=coords, check_bounds=False) as model:
        # What the stations share.
        free = Decorrelation(pilot, bend, component.places)
        trend = keep(
            "trend", pm.Normal("trend", *priors.trend, default_transform=free, dims=dims["trend"])
        )
        log_spread = pm.Normal("log_spread", *priors.log_spread, dims=dims["spread"])
        spread = keep("spread", pt.exp(log_spread))
        logit_share = pm.Normal(
            "logit_share", priors.logit_share.mean, priors.logit_share.sd, dims="intercept"
        )
        spatial_share = keep("spatial_share", pt.sigmoid(logit_share))
        coupling = keep("coupling", pm.Normal("coupling", priors.coupling.mean, priors.coupling.sd))
        shapes = [
            keep(shape, pm.TruncatedNormal(shape, mean, sd, lower=low, upper=high))
            for shape, mean, sd, (low, high) in zip(
                component.shape_names, *priors.shapes, priors.shape_bounds, strict=True
            )
        ]

        # Each station's coefficients, around the trend.
        sites = pm.Data("sites", priors.sites, dims=(component.dim, "site_term"))
        coefficients = station_coefficients(
            "coefficients",
            mean=sites @ trend,
            spread=spread,
            spatial_share=spatial_share,
            coupling=coupling,
            spectrum=layout.spectrum(component),
            places=component.places,
            approximation=approximate(pilot, bend, data, component.places, pt.stack(shapes)),
            start=pilot.coefficients,
            dims=(component.dim, f"term_{name}"),
            for_users=for_users,
        )
        _name_the_coefficients(component, coefficients)

        # The values, station by station and within each by day.
        observed = pm.Data("values", data.values, dims="case")
        values = gev_regression(name, coefficients, shapes, data, observed=observed, dims="case")
        pm.Deterministic("likelihood", pm.logp(values, observed).sum())
    return model


def starting_point(
    component: Component, priors: MarginPriors, pilot: Pilot, stray: float
) -> dict[str, Any]:
    """Where chains start, on the sampler's scale: each variable's centre and jitter."""
    low, high = priors.shape_bounds.T
    free_shapes = np.log((pilot.shapes - low) / (high - pilot.shapes))
    pure = 1.0 if stray else 0.02  # a start outside the support has no density
    return {
        "trend": (np.zeros(pilot.trend.shape), 2.0 * pure),
        "log_spread": (np.log(pilot.spread), 0.3 * pure),
        "logit_share": (np.full(2, priors.logit_share.mean), 0.5 * pure),
        "coupling": (np.zeros(()), 0.1 * pure),
        "coefficients": (np.zeros(pilot.coefficients.shape), 1.0 * pure),
        **{
            name: (centre, 0.05 * pure)
            for name, centre in zip(component.shape_names, free_shapes, strict=True)
        },
    }
