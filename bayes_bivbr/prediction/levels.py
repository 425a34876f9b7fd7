"""What a fit says with no forecast at hand: unconditional fields and return levels."""

import numpy as np
import xarray as xr

from bayes_bivbr.errors import InputError
from bayes_bivbr.extremes import gev
from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.variograms import gamma_matrix
from bayes_bivbr.limits import enforce, whole_number
from bayes_bivbr.model import Model
from bayes_bivbr.simulation.api import simulate

_MOST_DRAWS = 1000
_RESAMPLES = 200


def _stationary_margins(model: Model, samples: xr.Dataset) -> tuple[Array, Array, Array]:
    """Location, scale (samples, stations) and shape (samples, 1)."""
    layout = model.layout
    if layout.subtracts_m or layout.least_s or layout.components["obs"].loc.names:
        raise InputError(
            "This fit's margins change from day to day. Use predict(data, nearest=0) for "
            "unconditional members, or fit the model 'observations'."
        )
    return (
        samples["loc_obs"].values,
        samples["scale_obs"].values,
        samples["shape_obs"].values[:, None],
    )


def _gamma(model: Model, variogram: Array) -> Array:
    xy = model.layout.network.xy[model.layout.components["obs"].stations]
    return gamma_matrix(variogram, xy, np.zeros(len(xy), int))


def _attrs(model: Model) -> dict[str, str]:
    return {"units": model.layout.units} if model.layout.units else {}


def unconditional_fields(model: Model, size: int, seed: int) -> xr.DataArray:
    """Fields of the observations, spread over the posterior draws."""
    enforce("values in memory", whole_number("size", size, 1) * len(model.layout.labels))
    samples, rng = (
        model.samples(model.spaced(min(size, model.size, _MOST_DRAWS))),
        np.random.default_rng(seed),
    )
    out = np.empty((size, samples.sizes["station"]))
    for draw, (variogram, *law) in enumerate(
        zip(model.variograms(samples), *_stationary_margins(model, samples), strict=True)
    ):
        rows = out[draw :: samples.sizes["sample"]]
        rows[:] = gev.from_gumbel(simulate(_gamma(model, variogram), len(rows), rng), *law)
    return xr.DataArray(
        out, {"station": samples["station"].values}, ("member", "station"), "obs", _attrs(model)
    )


def _bootstrap(
    model: Model, loc: Array, scale: Array, shape: float, seed: int
) -> tuple[Array, Array, Array]:
    """Refit the classical margins to data simulated from them, with as many values per station."""
    from bayes_bivbr.inference.classical import common_shape_fit

    stations = model.layout.components["obs"].stations
    counts, rng = (
        model.groups["constant_data"]["days_obs"].values[stations],
        np.random.default_rng(seed),
    )
    gamma, gaps = (
        _gamma(model, model.central_variogram()),
        np.arange(counts.max())[:, None] >= counts,
    )
    points = np.empty((_RESAMPLES, len(stations), 3))
    for point in points:
        standard = gev.from_gumbel(simulate(gamma, counts.max(), rng), 0.0, 1.0, shape)
        point[:] = common_shape_fit(np.where(gaps, np.nan, standard).T)[1]
    # The roots (truth - estimate) / estimated scale have one law whatever the location and scale.
    ratio = np.exp(-points[..., 1])
    return loc - scale * ratio * points[..., 0], scale * ratio, 2 * shape - points[:, :1, 2]


def return_levels(model: Model, periods: Array, level: float, seed: int) -> xr.Dataset:
    """Estimates and central intervals, as (period, station)."""
    if not (np.isfinite(periods) & (periods > 1)).all() or not 0 < level < 1:
        raise InputError(
            "Return periods must exceed 1 time step, and level must lie between 0 and 1."
        )
    samples, probability = model.samples(np.arange(model.size)), 1 - 1 / periods[:, None, None]
    loc, scale, shape = _stationary_margins(model, samples)
    draws = gev.quantile(probability, loc, scale, shape)
    estimate = np.median(draws, axis=1)
    if model.spec.method == "classical":
        draws = gev.quantile(probability, *_bootstrap(model, loc, scale, shape.item(), seed))
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
    columns = {"estimate": estimate, "lower": lower, "upper": upper}
    variables = {
        name: (("period", "station"), values, _attrs(model)) for name, values in columns.items()
    }
    return xr.Dataset(
        variables, {"period": periods, "station": samples["station"].values}, {"level": level}
    )
