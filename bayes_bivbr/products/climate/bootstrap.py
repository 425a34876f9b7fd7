"""How far a classical fit's margins may be off, by a parametric bootstrap."""

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins import gev
from bayes_bivbr.record.fit_record import FitRecord
from bayes_bivbr.simulation.api import simulate

_RESAMPLES = 200


def bootstrap(record: FitRecord, seed: int) -> tuple[Array, Array]:
    """Draws of the coefficients and the shapes, from refits to data simulated from the fit."""
    from bayes_bivbr.margins.classical import common_shape_fit

    model, stations = record.model, record.layout.components["obs"].stations
    counts = record.groups["constant_data"]["days_obs"].values[stations]
    estimate, rng = model.margins(np.array([0]))["obs"], np.random.default_rng(seed)
    shape, (loc, log_scale) = estimate.shapes[0, 0], estimate.coefficients[0].T
    xy = model.layout.network.xy[stations]
    gamma = model.central_variogram().matrix(xy, np.zeros(len(xy), int))
    gaps = np.arange(counts.max())[:, None] >= counts
    points = np.empty((_RESAMPLES, len(stations), 3))
    for point in points:
        standard = gev.from_gumbel(simulate(gamma, counts.max(), rng), 0.0, 1.0, shape)
        point[:] = common_shape_fit(np.where(gaps, np.nan, standard).T)
    # The roots (truth - estimate) / estimated scale have one law whatever the location and scale.
    log_scales = log_scale - points[..., 1]
    locs = loc - np.exp(log_scales) * points[..., 0]
    return np.stack([locs, log_scales], axis=2), 2 * shape - points[:, 0, 2:]
