"""How often stations are high together, level by level: in training, and in the fitted process."""

import numpy as np
import xarray as xr
from scipy.special import ndtri

from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.chi import QUANTILES, chi_of_a_model, chi_of_data
from bayes_bivbr.fitting.prepared import Prepared
from bayes_bivbr.fitting.stages import dependence_blocks
from bayes_bivbr.record.model import Model

_MOST_STATIONS = 100  # more would cost time, and hardly move a mean over their pairs
_FEWEST_ABOVE = 3  # days of a usual station; a quantile with fewer is not shown
_DRAWS = 100


def _fitted(model: Model, xy: Array, present: Array, quantiles: Array) -> Array:
    """The process's (quantiles, draws) chi, over the pairs and days that the data have."""
    first, second = np.triu_indices(len(xy), 1)
    common_days = (present.T.astype(float) @ present)[first, second]
    theta = model.theta(xy[first] - xy[second], _DRAWS)[:, 0]
    return chi_of_a_model(theta, quantiles) @ common_days / max(common_days.sum(), 1)


def joint_extremes(prepared: Prepared, model: Model) -> xr.Dataset:
    """Chi of the observations' residuals at the first lead time, with 90% intervals."""
    rows = next(iter(prepared.dependence_stages.values()))
    stations = model.layout.components["obs"].stations
    stations = stations[:: -(-len(stations) // _MOST_STATIONS)]
    values = prepared.components["obs"].residuals[rows][:, stations].round(5)  # ties stay tied
    present = np.isfinite(values)
    quantiles = QUANTILES[(1 - QUANTILES) * np.median(present.sum(axis=0)) >= _FEWEST_ABOVE]

    chi, error = chi_of_data(values, dependence_blocks(len(values), model.spec), quantiles)
    fitted = _fitted(model.for_members(), model.layout.network.xy[stations], present, quantiles)
    low, middle, high = np.quantile(fitted.T, [0.05, 0.5, 0.95], axis=0)
    columns = {
        "chi": chi,
        "chi_lower": np.clip(chi + ndtri(0.05) * error, 0, 1),
        "chi_upper": np.clip(chi + ndtri(0.95) * error, 0, 1),
        "fitted": middle,
        "fitted_lower": low,
        "fitted_upper": high,
    }
    return xr.Dataset({k: ("quantile", v) for k, v in columns.items()}, {"quantile": quantiles})
