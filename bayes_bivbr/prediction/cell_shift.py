"""How a grid cell's own forecast enters its members, by the route of conditioning.

A grid is conditioned on the stations' forecasts alone. To condition on all its cells would make
each cell's law depend on how many others were asked for. A cell's members are then shifted by the
part of its forecast that the nearest stations do not explain, as in kriging.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.family import Distances
from bayes_bivbr.dependence.variogram import gumbel_correlation
from bayes_bivbr.prediction.process import Process

_NEIGHBOURS = 12
_KM = np.append(0.0, np.geomspace(1e-3, 5e4, 400))
_RIDGE = 0.01  # keeps stations on one spot apart


class CellShift(NamedTuple):
    """Each cell's regression on its own forecast, on the Gumbel scale."""

    cells: Array
    stations: Array  # (cells, k) the nearest whose forecasts are conditioned on
    weights: Array  # (cells, k) they predict the cell's forecast from those
    slopes: Array  # (cells,) of the cell's observation on what that leaves

    def __call__(self, forecasts: Array) -> Array:
        """The shifts (time, cells), from Gumbel forecasts (time, sites). A gap shifts nothing."""
        anomaly = forecasts - np.euler_gamma
        expected = (np.nan_to_num(anomaly)[:, self.stations] * self.weights).sum(axis=2)
        return np.nan_to_num(self.slopes * (anomaly[:, self.cells] - expected))


def cell_shift(process: Process, stations: Array, cells: Array) -> CellShift:
    """The regressions of some cells, beside the `stations` whose forecasts are conditions."""
    variogram, xy = process.central, process.xy
    nuggets = process.forecast_doubts / 2  # as in `add_errors`
    count = min(_NEIGHBOURS, len(stations))
    nearest = KDTree(xy[stations]).query(xy[cells], list(range(1, count + 1)))[1]
    lags = xy[stations[nearest]] - xy[cells, None]
    km = variogram.distances(lags.reshape(-1, 2)).reshape(nearest.shape)
    _, of_forecasts, mixed = variogram.at(Distances(_KM))
    with_forecast = gumbel_correlation(np.interp(km, _KM, of_forecasts) + nuggets[cells, None])
    with_obs = gumbel_correlation(np.interp(km, _KM, mixed))

    among = gumbel_correlation(variogram.matrix(xy[stations], np.ones(len(stations), int)))
    matrices = among[nearest[:, :, None], nearest[:, None]] + _RIDGE * np.eye(count)
    weights = np.linalg.solve(matrices, with_forecast[..., None])[..., 0]
    covariance = gumbel_correlation(mixed[0] + nuggets[cells]) - (weights * with_obs).sum(axis=1)
    variance = 1 + _RIDGE - (weights * with_forecast).sum(axis=1)
    return CellShift(cells, stations[nearest], weights, np.clip(covariance / variance, 0, 1))
