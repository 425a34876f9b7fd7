"""Running a fitted model over data with observations, for ArviZ's model checks."""

import numpy as np
import xarray as xr

from bayes_bivbr.data import covariates, units
from bayes_bivbr.data.checked import require
from bayes_bivbr.data.normalise import drivers
from bayes_bivbr.errors import InputError
from bayes_bivbr.inference import predictive
from bayes_bivbr.limits import enforce, whole_number
from bayes_bivbr.model import Model
from bayes_bivbr.prediction.sites import require_drivers


def predictive_groups(
    model: Model, data: xr.Dataset, draws: int, log_likelihood: bool, seed: int
) -> dict[str, xr.Dataset]:
    """Prior, prior predictive, posterior predictive, observed data and perhaps log likelihood."""
    layout, spec, posterior = model.layout, model.spec, model.groups["posterior"]
    if spec.method != "bayesian":
        raise InputError("A classical fit has no prior and no posterior. Fit a Bayesian model.")
    for name in layout.components:
        require(data, name, "a predictive check compares with")
    data = units.convert(data, layout.units).reindex(station=list(layout.labels))
    enforce("values in memory", 4 * whole_number("draws", draws, 1) * data["obs"].size)
    fields, times = (
        drivers(data, spec.margins.covariates) | {"obs": data["obs"].values},
        data["time"].values,
    )
    require_drivers(list(layout.network.climate), fields)
    table = covariates.build(
        layout.network,
        times,
        layout.network.xy,
        np.arange(len(layout.labels)),
        fields,
        fields,
        fill=True,
    )
    rng, each = (
        np.random.default_rng(seed),
        min(-(-draws // posterior.sizes["chain"]), posterior.sizes["draw"]),
    )
    prior = predictive.prior_samples(layout, spec, draws, rng)
    thinned = posterior.isel(draw=np.arange(each) * posterior.sizes["draw"] // each)
    observed = xr.Dataset(coords={"time": times})
    for name, part in layout.components.items():
        observed.coords[part.dim] = posterior[part.dim]
        observed[name] = ("time", part.dim), fields[name][:, part.stations]
    groups = {
        "prior": prior,
        "prior_predictive": predictive.replicate(layout, spec, prior, table, times, rng),
        "posterior_predictive": predictive.replicate(layout, spec, thinned, table, times, rng),
        "observed_data": observed,
    }
    if log_likelihood:
        groups["log_likelihood"] = predictive.daily_log_likelihood(
            layout, spec, posterior, table, fields, times
        )
    return groups
