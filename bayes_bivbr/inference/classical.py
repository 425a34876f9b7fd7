"""The paper's point estimates and tests."""

import numpy as np
import xarray as xr
from scipy import stats

from bayes_bivbr.data.dates import calendar
from bayes_bivbr.errors import InputError, listing, warn
from bayes_bivbr.extremes import gev
from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.likelihood import Regression, information, log_likelihood
from bayes_bivbr.extremes.madogram import day_blocks
from bayes_bivbr.inference import calibration, stages
from bayes_bivbr.inference.hierarchy import station_variables
from bayes_bivbr.inference.layout import Component
from bayes_bivbr.inference.training import Training
from bayes_bivbr.spec import Spec

_PARAMETERS = ("loc", "scale", "shape")
_STEP = np.array(1e-5)
_WILDEST_SHAPE = 0.95  # below -1 the likelihood has no maximum


def _regression(values: Array) -> Regression:
    none = np.zeros((len(values), 0, values.shape[1]), np.float32)
    return Regression(np.ascontiguousarray(values), none, none, 0.0)


def _maximise(values: Array, shape: float | None) -> Array:
    """Each row's maximum likelihood (loc, log scale, shape), by damped Newton steps."""
    data, free = _regression(values), 3 if shape is None else 2
    spread = np.nanstd(values, axis=1)
    loc = np.nanmean(values, axis=1) - 0.45 * spread
    reach = np.nanmax(
        -(shape or 0.0) * (values - loc[:, None]), axis=1
    )  # to start inside the support
    point = np.column_stack(
        [loc, np.log(np.maximum(0.78 * spread, 1.5 * reach)), 0 * loc + (shape or 0.0)]
    )
    for _ in range(100):
        best, gradient = log_likelihood(point, data)
        curvature = information(point, data, _STEP)[:, :free, :free] + 0.1 * np.eye(free)
        move = np.zeros(point.shape)
        move[:, :free] = np.linalg.solve(curvature, gradient[:, :free, None])[..., 0]
        pending, improved = np.abs(move).max(axis=1) > 1e-8, False
        for halvings in range(20):
            if not pending.any():
                break
            trial = point + move / 2**halvings
            better = (
                pending
                & (log_likelihood(trial, data)[0] > best)
                & (np.abs(trial[:, 2]) < _WILDEST_SHAPE)
            )
            point[better], pending, improved = (
                trial[better],
                pending & ~better,
                improved or better.any(),
            )
        if not improved:
            break
    return point


def common_shape_fit(values: Array) -> tuple[Array, Array]:
    """Station-wise estimates of (stations, days) values, and the refit with their mean shape."""
    own = _maximise(values, None)
    return own, _maximise(values, float(own[:, 2].mean()))


def _errors(point: Array, data: Regression) -> Array:
    """Hessian standard errors; NaN where maximum likelihood is not asymptotically normal."""
    hessian, error = information(point, data, _STEP), np.full(point.shape, np.nan)
    regular = (point[:, 2] > -0.5) & (np.linalg.eigvalsh(hessian)[:, 0] > 1e-6)
    error[regular] = np.sqrt(np.linalg.inv(hessian[regular]).diagonal(axis1=1, axis2=2))
    return error


def _margins(component: Component, data: Regression, labels: Array) -> tuple[Array, xr.Dataset]:
    """The point with a common shape, and the station-wise estimates and tests behind it."""
    point, common = common_shape_fit(data.values)
    error, misfit = _errors(point, data), -log_likelihood(point, data)[0]
    unit, scale = component.unit, component.unit * np.exp(point[:, 1])
    estimate = np.column_stack([component.centre + unit * point[:, 0], scale, point[:, 2]])
    error *= np.column_stack([np.full(len(scale), unit), scale, np.ones(len(scale))])
    regular = np.isfinite(error).all(axis=1)
    if not regular.all():
        warn(
            f"Maximum likelihood is irregular for '{component.name}' at "
            f"{listing(labels[regular == 0])}: they get no errors and stay out of the tests."
        )
    shape = float(point[:, 2].mean())
    if shape >= 0.5:
        raise InputError(
            f"The mean shape of '{component.name}' is {shape:.2f}, but the model needs one below "
            "0.5. Check for faulty readings."
        )
    gumbel = gev.to_gumbel(data.values, common[:, :1], np.exp(common[:, 1:2]), shape)
    residual = ((estimate - estimate.mean(axis=0)) / error)[regular]
    dim, name = component.dim, component.name
    return common, xr.Dataset(
        {
            f"estimate_{name}": ((dim, "parameter"), estimate),
            f"error_{name}": ((dim, "parameter"), error),
            f"neg_log_lik_{name}": (
                dim,
                misfit + np.log(unit) * np.isfinite(data.values).sum(axis=1),
            ),
            f"constancy_p_{name}": (
                "parameter",
                [stats.kstest(r, "norm").pvalue if len(r) else np.nan for r in residual.T],
            ),
            f"gumbel_p_{name}": (
                dim,
                [stats.kstest(x[~np.isnan(x)], "gumbel_r").pvalue for x in gumbel],
            ),
        },
        {dim: labels, "parameter": np.array(_PARAMETERS, object)},
    )


def _months(times: Array, spec: Spec) -> Array:
    """The paper's jackknife blocks: each month, or twelve equal blocks where months are too few."""
    dates = calendar(times)
    months = np.zeros(1) if dates is None else (12 * dates.year + dates.month).to_numpy()
    if spec.dependence.blocks or len(np.unique(months)) < 6:
        return day_blocks(
            len(times),
            spec.dependence.blocks or (len(times) if dates is None and len(times) < 100 else 12),
        )
    return months


def fit(training: Training, spec: Spec) -> dict[str, xr.Dataset]:
    """The groups of a classical fit. Its posterior is one draw: the estimate."""
    layout, points, variables, tables = training.layout, {}, [], []
    for name, component in layout.components.items():
        labels = np.array(layout.labels, object)[component.stations]
        points[name], table = _margins(component, training.regressions[name], labels)
        tables.append(table)
        variables.append(
            station_variables(layout, component, points[name][None, :, :-1], points[name][:1, -1])
        )
    standard = stages.residuals(training, points)
    pairs = stages.dependence_pairs(
        training, spec, standard, _months(training.data["time"].values, spec)
    )
    prior = stages.variogram_prior(layout, spec)
    optimum = calibration.wls_optimum(pairs, prior, penalty=0.01)
    variables.append(stages.variogram_variables(prior, optimum[None]))
    return {
        "posterior": stages.by_chain(variables, 1),
        "classical": xr.merge(tables, compat="override", join="exact"),
        "extremal_coefficients": stages.pairs_group(pairs),
        "goodness_of_fit": stages.goodness_of_fit(training, standard, points),
    }
