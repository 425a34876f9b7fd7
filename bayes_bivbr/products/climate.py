"""What a fit says with no forecast at hand: unconditional fields and return levels."""

import numpy as np
import xarray as xr

from bayes_bivbr._utils.limits import enforce, whole_number
from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.variogram import Variogram
from bayes_bivbr.errors import InputError
from bayes_bivbr.margins import gev
from bayes_bivbr.margins.law import Law
from bayes_bivbr.record.fit_record import FitRecord
from bayes_bivbr.record.model import Model
from bayes_bivbr.simulation.api import simulate

_MOST_DRAWS = 1000
_RESAMPLES = 200
_BY_PREDICT = ", or use predict(data, nearest=0) for given days' unconditional members"


def _stationary_margins(model: Model, samples: xr.Dataset) -> tuple[Array, Array, list[Law]]:
    """Location, scale (samples, stations) and each sample's law."""
    layout = model.layout
    if layout.subtracts_m or layout.least_s or layout.components["obs"].loc.names:
        other_way = "" if layout.regresses_on_forecast else _BY_PREDICT
        raise InputError(
            f"This fit's margins change from day to day. Fit the model 'observations'{other_way}."
        )
    component = layout.components["obs"]
    shapes = np.column_stack([samples[f"{name}_obs"] for name in component.shape_names])
    return samples["loc_obs"].values, samples["scale_obs"].values, list(map(component.law, shapes))


def _gamma(model: Model, variogram: Variogram) -> Array:
    xy = model.layout.network.xy[model.layout.components["obs"].stations]
    return variogram.matrix(xy, np.zeros(len(xy), int))


def _attrs(model: Model) -> dict[str, str]:
    return {"units": model.layout.units} if model.layout.units else {}


def unconditional_fields(model: Model, size: int, seed: int) -> xr.DataArray:
    """Fields of the observations, spread over the posterior draws."""
    enforce("values in memory", whole_number("size", size, 1) * len(model.layout.labels))
    draws = model.spaced(min(size, model.size, _MOST_DRAWS))
    rng = np.random.default_rng(seed)
    samples = model.samples(draws)
    loc, scale, laws = _stationary_margins(model, samples)
    out = np.empty((size, samples.sizes["station"]))
    for draw, variogram in enumerate(model.variograms(draws)):
        rows = out[draw :: len(draws)]
        gumbel = simulate(_gamma(model, variogram), len(rows), rng)
        values = laws[draw].from_gumbel(gumbel, loc[draw], scale[draw])
        rows[:] = np.maximum(values, model.lower_bound)
    return xr.DataArray(
        out, {"station": samples["station"].values}, ("member", "station"), "obs", _attrs(model)
    )


def _bootstrap(
    record: FitRecord, loc: Array, scale: Array, shape: float, seed: int
) -> tuple[Array, Array, Array]:
    """Refit the classical margins to data simulated from them, with as many values per station."""
    from bayes_bivbr.margins.classical import common_shape_fit

    model = record.model
    stations = model.layout.components["obs"].stations
    counts = record.groups["constant_data"]["days_obs"].values[stations]
    rng = np.random.default_rng(seed)
    gamma = _gamma(model, model.central_variogram())
    gaps = np.arange(counts.max())[:, None] >= counts
    points = np.empty((_RESAMPLES, len(stations), 3))
    for point in points:
        standard = gev.from_gumbel(simulate(gamma, counts.max(), rng), 0.0, 1.0, shape)
        point[:] = common_shape_fit(np.where(gaps, np.nan, standard).T)
    # The roots (truth - estimate) / estimated scale have one law whatever the location and scale.
    ratio = np.exp(-points[..., 1])
    return loc - scale * ratio * points[..., 0], scale * ratio, 2 * shape - points[:, :1, 2]


def return_levels(record: FitRecord, periods: Array, level: float, seed: int) -> xr.Dataset:
    """Estimates and central intervals, as (period, station)."""
    if not (np.isfinite(periods) & (periods > 1)).all() or not 0 < level < 1:
        raise InputError(
            "Return periods must exceed 1 time step, and level must lie between 0 and 1."
        )
    model = record.model
    samples, probability = model.samples(np.arange(model.size)), 1 - 1 / periods[:, None, None]
    loc, scale, laws = _stationary_margins(model, samples)
    gumbel = -np.log(-np.log(probability))
    draws = np.hstack([law.from_gumbel(gumbel, loc[k], scale[k]) for k, law in enumerate(laws)])
    estimate = np.median(draws, axis=1)
    if model.spec.method == "classical":
        draws = gev.quantile(probability, *_bootstrap(record, loc, scale, laws[0].shapes[0], seed))
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
    columns = {"estimate": estimate, "lower": lower, "upper": upper}
    variables = {
        name: (("period", "station"), np.maximum(values, model.lower_bound), _attrs(model))
        for name, values in columns.items()
    }
    return xr.Dataset(
        variables, {"period": periods, "station": samples["station"].values}, {"level": level}
    )
