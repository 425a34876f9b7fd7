"""What each covariate does to the observations, in the data's units.

The posterior's slopes are those of whitened covariates, many of which are made of the forecast. An
effect undoes both steps. It is the change on a usual day when one *driver* rises at all stations,
with all that is made of it, while the other drivers stay as they are.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.years import YEAR, pace_of
from bayes_bivbr.dependence.variogram import gumbel_correlation
from bayes_bivbr.errors import InputError
from bayes_bivbr.margins.covariates import Drivers, Table, build_table
from bayes_bivbr.margins.design import Design
from bayes_bivbr.margins.network import Network
from bayes_bivbr.margins.site_covariates import HILL
from bayes_bivbr.record.fit_record import FitRecord
from bayes_bivbr.record.model import Model

_DRAWS = 2000
_DRAWS_OF_THE_PROCESS = 400
_OF_THE_TERRAIN = {
    "prominence": "m above the ground around",
    "water_share": "share",
    "elevation": "m",
    "elevation_squared": "m² from the mean elevation",
}
_OF_THE_FORECAST = ("forecast", "m", "s", "member_spread")
_STEP = 1e-3  # of a driver's standard deviation, for a derivative


class _Effect(NamedTuple):
    draws: Array  # for one unit of the covariate
    sd: float  # of the covariate in training, in that unit

    def per(self, size: float) -> "_Effect":
        """For a unit that is `size` of the present one."""
        return _Effect(self.draws * size, self.sd / size)


def _sds(design: Design) -> dict[str, float]:
    """Of a design's covariates in training."""
    roots = np.linalg.inv(design.whiten)
    return {name: float(np.linalg.norm(row)) for name, row in zip(design.names, roots, strict=True)}


def _usual_days(network: Network, raised: str, step: float) -> Table:
    """The covariates at each lead time, with all drivers at their means but one."""
    leads = network.leads if len(network.leads) else np.full(1, np.nan)
    fields = {
        name: np.tile(means + step * (name == raised), (len(leads), 1))
        for name, means in network.climate.items()
    }
    any_day, stations = np.zeros(len(leads), "M8[D]"), np.arange(len(network.xy))
    return build_table(
        network, Drivers(any_day, leads, network.xy, stations, fields, fields), False
    )


def _of_the_drivers(model: Model, design: Design, slopes: Array) -> dict[str, _Effect]:
    """From (draws, covariates) slopes on a design's columns."""
    network, sds, found = model.layout.network, _sds(design), {}
    for name in network.climate if design.names else ():
        sd = sds.get(name, model.layout.components["obs"].unit)
        above, below = (_usual_days(network, name, sign * _STEP * sd) for sign in (1, -1))
        rises = np.array([np.mean(above[own] - below[own]) for own in design.names])
        if np.abs(rises / np.array(list(sds.values()))).max() > _STEP**2:  # else it is not used
            found[name] = _Effect(slopes @ design.whiten @ rises / (2 * _STEP * sd), sd)
    return found


def _of_the_sites(model: Model, slopes: Array) -> dict[str, _Effect]:
    """The curves of the terrain become slopes: at the mean elevation, and on level ground."""
    design = model.layout.site_design
    columns = zip(_sds(design).items(), (slopes @ design.whiten).T, strict=True)
    found = {name: _Effect(draws, sd) for (name, sd), draws in columns}
    if "prominence" in found:
        found["prominence"] = found["prominence"].per(1 / HILL)
    if {"elevation", "elevation_squared"} <= set(found):
        linear, square = found["elevation"], found["elevation_squared"]
        mean = design.centre[design.names.index("elevation")]
        heights = design.covariates_of(model.layout.site_values)["elevation"]
        found["elevation"] = linear._replace(draws=linear.draws + 2 * mean * square.draws)
        found["elevation_squared"] = square._replace(sd=float(np.std((heights - mean) ** 2)))
    return found


def _on_the_location(model: Model, name: str, draws: Array) -> dict[str, _Effect]:
    component = model.layout.components[name]
    slopes = model.margins(draws)[name].trend[:, 0, component.places.loc_slopes]
    return _of_the_drivers(model, component.loc, slopes * component.unit * _usual_s(model))


def _by_conditioning(model: Model) -> _Effect:
    """The forecast's effect through the margins, and through the process what those leave of it.

    The process gives the slope of an observation's surprise on that of its own forecast.
    """
    layout, draws = model.layout, model.spaced(_DRAWS_OF_THE_PROCESS)
    sds, expected = {}, {}
    for name, margins in model.margins(draws).items():
        component = layout.components[name]
        scale = np.exp(margins.coefficients[..., component.places.log_scale]).mean(axis=1)
        standard = [component.law(own).even_quantiles(200).std() for own in margins.shapes]
        sds[name] = component.unit * scale * standard
        effect = _on_the_location(model, name, draws).get("forecast")
        expected[name] = effect.draws if effect else 0.0
    at_one_place = np.array([own.gamma(np.zeros((1, 2)))[2, 0] for own in model.variograms(draws)])
    slope = gumbel_correlation(at_one_place) * sds["obs"] / sds["forecast"]
    total = expected["obs"] + slope * (1 - expected["forecast"])
    return _Effect(total, layout.components["forecast"].unit * _usual_s(model))


def _usual_s(model: Model) -> float:
    """What the paper's normalisation multiplies the margins by."""
    return float(model.layout.network.climate["s"].mean()) if model.layout.least_s else 1.0


def _effects(model: Model, parameter: str) -> dict[str, _Effect]:
    component = model.layout.components["obs"]
    places, draws = component.places, model.spaced(min(model.size, _DRAWS))
    trend = model.margins(draws)["obs"].trend
    if parameter == "scale":
        of_days = _of_the_drivers(model, component.scale, 100 * trend[:, 0, places.scale_slopes])
        return of_days | _of_the_sites(model, 100 * trend[:, 1:, places.log_scale])
    found = _on_the_location(model, "obs", draws)
    if model.layout.conditions_on_forecast:
        found["forecast"] = _by_conditioning(model)
    return found | _of_the_sites(model, trend[:, 1:, places.loc] * component.unit * _usual_s(model))


def _unit_of(name: str, record: FitRecord) -> str:
    if name == "time":
        times = record.training_times
        return "time step" if len(times) and pace_of(times).kind == "numbers" else "year"
    if name in _OF_THE_TERRAIN:
        return _OF_THE_TERRAIN[name]
    own = record.layout.units if name in _OF_THE_FORECAST else record.covariate_units.get(name)
    return own or "unit"


def effects(record: FitRecord, parameter: str, level: float) -> xr.Dataset:
    """Of the model that regresses on the forecast, where a fit has one."""
    if parameter not in ("loc", "scale") or not 0 < level < 1:
        raise InputError("parameter must be 'loc' or 'scale', and level must lie between 0 and 1.")
    if record.spec.method == "classical":
        raise InputError("A classical fit has no covariates. Fit a Bayesian model.")
    model = record.models[-1]
    found = _effects(model, parameter)
    if "time" in found and "-" in str(record.attrs["first_day"])[1:]:
        found["time"] = found["time"].per(YEAR / np.timedelta64(1, "ns"))
    own = [name for name in (*record.spec.margins.covariates, *_OF_THE_FORECAST) if name in found]
    names = list(dict.fromkeys([*own, *found]))

    shares = {"estimate": 0.5, "lower": (1 - level) / 2, "upper": (1 + level) / 2}
    units = "%" if parameter == "scale" else record.layout.units
    attrs = {"units": units} if units else {}
    variables = {
        key: (
            "covariate",
            np.array([np.quantile(found[name].draws, share) for name in names]),
            attrs,
        )
        for key, share in shares.items()
    }
    coords = {
        "covariate": np.array(names, object),
        "per": ("covariate", np.array([_unit_of(name, record) for name in names], object)),
        "sd": ("covariate", np.array([found[name].sd for name in names])),
    }
    about = {"level": level, "parameter": parameter}
    if "forecast" in model.layout.components or record.models[1:]:
        about["route"] = model.route
    return xr.Dataset(variables, coords, about)
