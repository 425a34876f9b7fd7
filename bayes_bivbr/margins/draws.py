"""Draws of one component's margins: as arrays in standardised units, and under their names."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array, Tensor
from bayes_bivbr.margins.layout import Component, Layout

Named = dict[str, tuple[tuple[str, ...], Tensor]]  # a variable's dimensions and values


@dataclass(frozen=True)
class MarginDraws:
    """Draws along the first axis. A classical fit has no hierarchy: its last four are empty."""

    coefficients: Array  # (draws, stations, terms)
    shapes: Array  # (draws, shapes), as `Component.shape_names`
    trend: Array  # (draws, site terms, terms)
    spread: Array  # (draws, terms)
    spatial_share: Array  # (draws, 2)
    coupling: Array  # (draws,)

    def mean(self) -> "MarginDraws":
        """The posterior mean, as one draw."""
        parts = {part.name: getattr(self, part.name) for part in fields(self)}
        return MarginDraws(**{k: v.mean(0, float, keepdims=True) for k, v in parts.items()})


def coordinates(layout: Layout, component: Component) -> dict[str, Array]:
    """The labels of every dimension of a component's variables."""
    name = component.name
    labels: dict[str, Any] = {
        component.dim: np.array(layout.labels, object)[component.stations],
        f"loc_covariate_{name}": component.loc.names,
        f"scale_covariate_{name}": component.scale.names,
        f"term_{name}": component.terms,
        "site_term": ["mean", *layout.site_design.names],
        "intercept": ["loc", "log_scale"],
    }
    return {dim: np.array(values, object) for dim, values in labels.items() if len(values)}


def station_variables(component: Component, coefficients: Tensor, xp: Any) -> Named:
    """The stations' parameters in the data's units. `xp` is NumPy or PyTensor."""
    name, dim, unit, places = component.name, component.dim, component.unit, component.places
    loc, log_scale = (coefficients[..., place].astype("d") for place in places.intercepts)
    named: Named = {
        f"loc_{name}": ((dim,), component.centre + unit * loc),
        f"scale_{name}": ((dim,), unit * xp.exp(log_scale)),
    }
    if component.loc.names:
        slopes = unit * coefficients[..., places.loc_slopes]
        named[f"loc_slope_{name}"] = (dim, f"loc_covariate_{name}"), slopes
    if component.scale.names:
        slopes = coefficients[..., places.scale_slopes]
        named[f"scale_slope_{name}"] = (dim, f"scale_covariate_{name}"), slopes
    return named


def hierarchy_dims(component: Component) -> dict[str, tuple[str, ...]]:
    """The dimensions of the variables that tie the stations together."""
    term = f"term_{component.name}"
    return {
        "trend": ("site_term", term),
        "spread": (term,),
        "spatial_share": ("intercept",),
        "coupling": (),
    }


def to_variables(layout: Layout, component: Component, draws: MarginDraws) -> xr.Dataset:
    """A component's part of the posterior, along the dimension `sample`."""
    named: Named = {
        f"{shape}_{component.name}": ((), values)
        for shape, values in zip(component.shape_names, draws.shapes.T, strict=True)
    }
    named |= station_variables(component, draws.coefficients, np)
    if draws.trend.size:
        for name, dims in hierarchy_dims(component).items():
            named[f"{name}_{component.name}"] = dims, getattr(draws, name)
    out = xr.Dataset({name: (("sample", *dims), values) for name, (dims, values) in named.items()})
    labels = coordinates(layout, component)
    return out.assign_coords({dim: labels[dim] for dim in labels if dim in out.dims})


def from_variables(samples: xr.Dataset, component: Component) -> MarginDraws:
    """The inverse of `to_variables`. Coefficients are in single precision, to save memory."""
    count, places, unit = samples.sizes["sample"], component.places, component.unit

    def values(name: str) -> Array:
        key = f"{name}_{component.name}"
        return samples[key].values if key in samples else np.zeros((count, 0))

    coefficients = np.empty((count, len(component.stations), len(component.terms)), np.float32)
    coefficients[..., places.loc] = (values("loc") - component.centre) / unit
    coefficients[..., places.log_scale] = np.log(values("scale") / unit)
    if component.loc.names:
        coefficients[..., places.loc_slopes] = values("loc_slope") / unit
    if component.scale.names:
        coefficients[..., places.scale_slopes] = values("scale_slope")
    return MarginDraws(
        coefficients=coefficients,
        shapes=np.column_stack([values(shape) for shape in component.shape_names]),
        **{name: values(name) for name in hierarchy_dims(component)},
    )


def variable_names(component: Component) -> tuple[str, ...]:
    """A component's variables in the posterior."""
    slopes = [f"{part}_slope" for part in ("loc", "scale") if getattr(component, part).names]
    names = [*component.shape_names, "loc", "scale", *slopes, *hierarchy_dims(component)]
    return tuple(f"{name}_{component.name}" for name in names)


def as_samples(posterior: xr.Dataset) -> xr.Dataset:
    """The chains laid end to end, along the dimension `sample`."""
    return xr.Dataset(
        {
            name: (("sample", *v.dims[2:]), v.values.reshape(-1, *v.shape[2:]))
            for name, v in posterior.items()
        }
    )
