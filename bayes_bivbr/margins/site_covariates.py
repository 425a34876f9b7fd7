"""The covariates that describe a site, which the margins' trend follows."""

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.normalise import station_values
from bayes_bivbr.errors import InputError, listing, warn
from bayes_bivbr.margins.design import Design, fit_design

# Those of the terrain. Each is kept within its range in training.
_OF_EXPOSURE = ("prominence", "water_share")
_SQUARE = "elevation_squared"  # without it, one mountain top would set the slope for the lowlands
_OF_TERRAIN = (*_OF_EXPOSURE, "elevation", _SQUARE)
# Prominence is asinh(height above the ground around / HILL), so past that height it grows ever
# more slowly. `benchmarks/new_sites.py reach` compares other heights.
HILL = 400.0  # m
# Stations whose exposure differs by less cannot show its effect: it is the built-in map's own
# error, of 8 m in height and of a fiftieth of the water.
_LEAST_SPREAD = 0.02
_ONE_SD = (0.16, 0.5, 0.84)  # the quantiles of a normal law's middle, and one sd to each side


def _stated(data: xr.Dataset, name: str) -> Array:
    if name not in data.variables:
        return np.full(data.sizes["station"], np.nan)
    if data[name].dims == ("station",):
        return data[name].values.astype(float)
    if (values := station_values(data, name)) is None:
        raise InputError(
            f"'{name}' had one value for each station in training, but here it changes by day. "
            "Give one value each."
        )
    return values


def _covariate(data: xr.Dataset, name: str) -> Array:
    if name == "prominence":
        return np.arcsinh((_stated(data, "elevation") - _stated(data, "ground_around")) / HILL)
    return _stated(data, name)


def _filled(data: xr.Dataset, name: str, typical: float) -> Array:
    values = _covariate(data, name)
    if (gaps := np.isnan(values)).any():
        whole_grid = gaps.all() and "grid_y" in data.coords
        where = "on this grid" if whole_grid else f"at {listing(data['station'].values[gaps])}"
        warn(
            f"There is no '{name}' {where}, though the fit uses it; the stations' median of "
            f"{typical:.4g} stands in."
        )
    return np.where(gaps, typical, values)


def _with_square(table: dict[str, Array]) -> dict[str, Array]:
    """Covariates as a design takes them: (1, sites), and with the elevation's square."""
    square = {_SQUARE: table["elevation"] ** 2} if "elevation" in table else {}
    return {name: values[None] for name, values in (table | square).items()}


def fit_site_design(data: xr.Dataset, named: tuple[str, ...]) -> tuple[Design, Array]:
    """The design of the terrain and of the user's covariates, and its (stations, terms) values."""
    names = []
    if "ground_around" in data.coords:
        names += [name for name in _OF_EXPOSURE if _covariate(data, name).std() > _LEAST_SPREAD]
    if "elevation" in data.coords and data["elevation"].notnull().any():
        names.append("elevation")
    typical = {name: float(np.nanmedian(_covariate(data, name))) for name in (*names, *named)}
    table = _with_square({name: _filled(data, name, value) for name, value in typical.items()})
    shape = (1, data.sizes["station"])
    design = fit_design(table, list(table), np.ones(shape, bool), clipped=_OF_TERRAIN)
    return design, design(table, shape)[0]


def follows_the_terrain(design: Design) -> bool:
    """Whether a fitted design needs any of it."""
    return bool(set(design.names) & set(_OF_TERRAIN))


def site_values(data: xr.Dataset, design: Design, at_stations: Array) -> tuple[Array, Array]:
    """A fitted design's (sites, terms) values at other sites, and how far each may be off.

    Where a covariate is unknown it is the stations' median, give or take their usual difference
    from it. Their mean and their standard deviation would be those of the summits.
    """
    in_training = design.covariates_of(at_stations)
    low, middle, high = {}, {}, {}
    for name in (name for name in design.names if name != _SQUARE):
        below, typical, above = np.quantile(in_training[name], _ONE_SD)
        middle[name], unknown = _filled(data, name, typical), np.isnan(_covariate(data, name))
        low[name] = np.where(unknown, below, middle[name])
        high[name] = np.where(unknown, above, middle[name])
    shape = (1, data.sizes["station"])
    lowest, values, highest = (design(_with_square(own), shape)[0] for own in (low, middle, high))
    return values, (highest - lowest) / 2
