"""The paper's point estimates of the margins, and its tests."""

import numpy as np
import xarray as xr
from scipy import stats

from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import InputError, listing, warn
from bayes_bivbr.margins import gev
from bayes_bivbr.margins.draws import MarginDraws
from bayes_bivbr.margins.layout import Component
from bayes_bivbr.margins.likelihood import Regression, station_of_cases
from bayes_bivbr.margins.pilot import Pilot

_PARAMETERS = ("loc", "scale", "shape")
_STEP = 1e-4
_WILDEST_SHAPE = 0.95  # below -1 the likelihood has no maximum


def _standardised(data: Regression) -> Array:
    """Each station's normalised values in a row, padded with NaN."""
    station = station_of_cases(data)
    out = np.full((len(data.starts) - 1, np.diff(data.starts).max()), np.nan)
    standard = (data.values - data.loc_offset) / np.exp(data.log_scale_offset)
    out[station, np.arange(len(station)) - data.starts[station]] = standard
    return out


def _log_likelihood(point: Array, values: Array) -> Array:
    """Each row's, at its (loc, log scale, shape)."""
    loc, log_scale, shape = point.T[..., None]
    return np.nansum(gev.logpdf(values, loc, np.exp(log_scale), shape), axis=1)


def _gradient(point: Array, values: Array) -> Array:
    loc, log_scale, shape = point.T[..., None]
    z = (values - loc) / np.exp(log_scale)
    u = np.maximum(shape * z, 1e-9 - 1)
    gumbel = gev.to_gumbel(z, 0.0, 1.0, shape).clip(-30, 1e3)
    by_gumbel, small = np.exp(-gumbel) - 1 - shape, np.abs(u) < 1e-4
    bend = np.where(small, z * z * (2 * u / 3 - 0.5), (z / (1 + u) - gumbel) / (shape + small))
    by_z = by_gumbel / (1 + u)
    terms = [-by_z / np.exp(log_scale), -by_z * z - 1, by_gumbel * bend - gumbel]
    return np.nansum(terms, axis=2).T


def _information(point: Array, values: Array) -> Array:
    """Each row's observed information, with any negative curvature set to 0."""
    rows = [_gradient(point - h, values) - _gradient(point + h, values) for h in _STEP * np.eye(3)]
    matrix = np.stack(rows, axis=1) / (2 * _STEP)
    sizes, axes = np.linalg.eigh((matrix + matrix.transpose(0, 2, 1)) / 2)
    return axes * np.maximum(sizes, 0)[:, None] @ axes.transpose(0, 2, 1)


def _maximise(values: Array, shape: float | None) -> Array:
    """Each row's maximum likelihood (loc, log scale, shape), by damped Newton steps."""
    free, spread = 3 if shape is None else 2, np.nanstd(values, axis=1)
    loc = np.nanmean(values, axis=1) - 0.45 * spread
    reach = np.nanmax(-(shape or 0.0) * (values - loc[:, None]), axis=1)
    scale = np.maximum(0.78 * spread, 1.5 * reach)  # to start inside the support
    point = np.column_stack([loc, np.log(scale), np.full(len(loc), shape or 0.0)])
    for _ in range(100):
        best, move = _log_likelihood(point, values), np.zeros(point.shape)
        curvature = _information(point, values)[:, :free, :free] + 0.1 * np.eye(free)
        move[:, :free] = np.linalg.solve(curvature, _gradient(point, values)[:, :free, None])[
            ..., 0
        ]
        pending, improved = np.abs(move).max(axis=1) > 1e-6, False
        for halvings in range(20):
            if not pending.any():
                break
            trial = point + move.clip(-5, 5) / 2**halvings
            better = pending & (np.abs(trial[:, 2]) < _WILDEST_SHAPE)
            better &= _log_likelihood(trial, values) > best
            point[better] = trial[better]
            pending, improved = pending & ~better, improved or bool(better.any())
        if not improved:
            break
    return point


def common_shape_fit(values: Array) -> Array:
    """The refit of (stations, days) values with the mean of the stations' own shapes."""
    return _maximise(values, float(_maximise(values, None)[:, 2].mean()))


def estimate(data: Regression, name: str) -> Pilot:
    """The paper's estimate. It has no hierarchy, so its trend and spread are empty."""
    point = common_shape_fit(_standardised(data))
    if point[0, 2] >= 0.5:
        raise InputError(
            f"The mean shape of '{name}' is {point[0, 2]:.2f}, but the model needs one below "
            "0.5. Check for faulty readings."
        )
    return Pilot(np.ascontiguousarray(point[:, :2]), point[0, 2:], np.zeros(0), np.zeros(0))


def as_draw(pilot: Pilot) -> MarginDraws:
    """The estimate as a posterior of one draw."""
    none = np.zeros((1, 0))
    return MarginDraws(pilot.coefficients[None], pilot.shapes[None], none, none, none, none)


def _errors(point: Array, values: Array) -> Array:
    """Hessian standard errors; NaN where maximum likelihood is not asymptotically normal."""
    hessian, error = _information(point, values), np.full(point.shape, np.nan)
    regular = (point[:, 2] > -0.5) & (np.linalg.eigvalsh(hessian)[:, 0] > 1e-6)
    error[regular] = np.sqrt(np.linalg.inv(hessian[regular]).diagonal(axis1=1, axis2=2))
    return error


def station_tests(
    component: Component, data: Regression, common: Pilot, labels: Array
) -> xr.Dataset:
    """The station-wise estimates, and the tests of their constancy and of the common fit."""
    values, unit, dim, name = _standardised(data), component.unit, component.dim, component.name
    point = _maximise(values, None)
    scale = unit * np.exp(point[:, 1])
    own = np.column_stack([component.centre + unit * point[:, 0], scale, point[:, 2]])
    error = _errors(point, values) * np.column_stack(np.broadcast_arrays(unit, scale, 1.0))
    regular = np.isfinite(error).all(axis=1)
    if not regular.all():
        warn(
            f"Maximum likelihood is irregular for '{name}' at {listing(labels[~regular])}: they "
            "get no errors and stay out of the tests."
        )
    loc, log_scale = common.coefficients.T[..., None]
    gumbel = gev.to_gumbel(values, loc, np.exp(log_scale), common.shapes[0])
    residual = ((own - own.mean(axis=0)) / error)[regular]
    constancy = [stats.kstest(r, "norm").pvalue if len(r) else np.nan for r in residual.T]
    misfit = np.log(unit) * np.diff(data.starts) - _log_likelihood(point, values)
    gumbel_p = [stats.kstest(x[~np.isnan(x)], "gumbel_r").pvalue for x in gumbel]
    columns = {
        f"estimate_{name}": ((dim, "parameter"), own),
        f"error_{name}": ((dim, "parameter"), error),
        f"neg_log_lik_{name}": (dim, misfit),
        f"constancy_p_{name}": ("parameter", constancy),
        f"gumbel_p_{name}": (dim, gumbel_p),
    }
    return xr.Dataset(columns, {dim: labels, "parameter": np.array(_PARAMETERS, object)})
