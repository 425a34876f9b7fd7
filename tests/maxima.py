"""Simulated maxima whose true law is known."""

import numpy as np
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import bayes_bivbr as bb

SCALE, SHAPE, PER_METRE = 3.0, -0.05, 0.01


def network(stations, rng):
    """Places in the lowlands of northern Germany, some of them on simulated hills."""
    places = {
        "lat": rng.uniform(52, 53.2, stations),
        "lon": rng.uniform(9, 12, stations),
        "elevation": rng.uniform(40, 500, stations),
    }
    coords = {name: ("station", values) for name, values in places.items()}
    return xr.Dataset(coords={"station": [f"S{k:02}" for k in range(stations)], **coords})


def true_law(sites, shift=0.0):
    return stats.genextreme(-SHAPE, 24 + PER_METRE * sites["elevation"].values + shift, SCALE)


def maxima(times, stations=12, shift=0.0, seed=1, km=10):
    """Brown-Resnick fields, whose semivariogram is 1 at `km`. `shift` is added at each time."""
    rng = np.random.default_rng(seed)
    sites = network(stations, rng)
    xy = np.column_stack([111 * sites["lat"], 67 * sites["lon"]])
    gumbel = bb.simulate(np.sqrt(cdist(xy, xy) / km), len(times), rng)
    values = true_law(sites, np.reshape(shift, (-1, 1))).ppf(stats.gumbel_r.cdf(gumbel))
    return sites.assign(obs=(("time", "station"), values, {"units": "m/s"})).assign_coords(
        time=times
    )


def standard_errors(found, truth, names=("estimate", "lower", "upper")):
    """How many of its own standard errors an estimate with a 90% interval lies off the truth."""
    estimate, lower, upper = (found[name].values for name in names)
    return (estimate - truth) / ((upper - lower) / (2 * stats.norm.ppf(0.95)))
