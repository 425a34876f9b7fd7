"""What a fit keeps of its training data: the stations, the margins' fit, and persistence."""

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import quality
from bayes_bivbr.data.rows import next_in_run
from bayes_bivbr.dependence.madogram import extremal_coefficients
from bayes_bivbr.errors import warn
from bayes_bivbr.fitting.prepared import Prepared
from bayes_bivbr.margins import tails

_MOST_PERSISTENCE = 0.98
_FEWEST_PAIRS = 30


def _errors(prepared: Prepared) -> Array:
    """The observations' residuals, less any part that conditioning on the forecast explains."""
    obs = prepared.residuals["obs"]
    if not prepared.layout.conditions:
        return obs
    forecast = prepared.residuals["forecast"]
    both = np.isfinite(obs + forecast)
    return obs - np.polyfit(forecast[both], obs[both], 1)[0] * forecast


def persistence(prepared: Prepared) -> Array:
    """For each lead, the share of its error that a max-autoregression carries from the one before.

    The extremal coefficient of two steps of such a process is 2 less that share.
    """
    errors, leads = _errors(prepared), prepared.layout.network.leads
    shares = np.zeros(len(leads))
    for place in range(1, len(leads)):
        earlier, later = next_in_run(prepared.training.data, leads[place - 1], leads[place])
        series = np.array([errors[earlier].ravel(), errors[later].ravel()])
        if np.isfinite(series).all(axis=0).sum() < _FEWEST_PAIRS:
            warn(
                f"Too few runs have both the leads {leads[place - 1]:g} and {leads[place]:g} h, so "
                "members are independent between them."
            )
            continue
        shares[place] = 2 - extremal_coefficients(series, np.array([[0, 1]]))[0]
    return shares.clip(0, _MOST_PERSISTENCE)


def constant_data(prepared: Prepared) -> xr.Dataset:
    """The stations, the training days and, with several lead times, their persistence."""
    data, layout = prepared.training.data, prepared.layout
    out = xr.Dataset(coords={"point": np.array(layout.labels, object)})
    for name in ("lat", "lon", "elevation"):
        if name in data.coords:
            out[name] = "point", data[name].values, data[name].attrs
    for name, values in zip(("east", "north"), layout.network.xy.T, strict=True):
        out[name] = "point", values, {"units": "km"}
    days, first_rows = np.unique(data["time"].values, return_index=True)
    observed = np.isfinite(data["obs"].values[first_rows])
    out["days_obs"] = "point", observed.sum(axis=0)
    out["training_time"] = "training_day", days[observed.any(axis=1)]
    if len(layout.network.leads) > 1:
        out["persistence"] = xr.DataArray(persistence(prepared), {"lead": layout.network.leads})
    return out


def goodness_of_fit(prepared: Prepared) -> xr.Dataset:
    """Pooled quantiles of the residuals on the Gumbel scale. Warns where the law fits poorly."""
    probability, training = np.exp(-np.exp(-np.linspace(-2, 7, 46))), prepared.training
    out = xr.Dataset(coords={"probability": probability})
    for name, residuals in prepared.residuals.items():
        gumbel = tails.to_gumbel(residuals, 0.0, 1.0, prepared.pilots[name].law)
        present = np.sort(np.clip(gumbel[~np.isnan(gumbel)], -10, 30))
        seen = np.minimum(probability, 1 - probability) * len(present) >= 1
        quantiles = np.where(seen, np.quantile(present, probability), np.nan)
        out[f"gumbel_{name}"] = "probability", quantiles
        if name == "forecast" and not prepared.layout.conditions:
            continue  # members do not depend on these margins
        rank = (present.searchsorted(present, "left") + present.searchsorted(present, "right")) / 2
        distance = np.abs(rank / len(present) - np.exp(-np.exp(-present))).max()
        if distance > 0.05 + 0.6 / np.sqrt(training.days.max() + 1):
            warn(
                f"The GEV fits '{name}' poorly: its distribution function is off by up to "
                f"{distance:.2f}. Expect a miscalibrated ensemble. Check that the values are "
                "maxima, or add covariates."
            )
        stray = (gumbel > np.log(len(present)) + 7) & training.fitted_rows[:, None]
        if stray.any():
            cases = quality.name_cases(training.data, stray, training.values[name])
            warn(f"The fitted GEV cannot reach these values of '{name}': {cases}.")
    return out
