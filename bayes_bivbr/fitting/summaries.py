"""What a fit keeps of its training data: the stations, their records, and the margins' fit."""

import json

import numpy as np
import xarray as xr

from bayes_bivbr.data import quality
from bayes_bivbr.data.rows import row_leads, shortest_leads
from bayes_bivbr.errors import warn
from bayes_bivbr.fitting.prepared import Prepared
from bayes_bivbr.record.fit_record import covariate_key


def constant_data(prepared: Prepared) -> xr.Dataset:
    """The stations, their records, and the training days and the user's covariates."""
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
    fitted = prepared.training.values["obs"]
    plausible = np.where(
        quality.far_readings(fitted, prepared.training.values.get("forecast")), np.nan, fitted
    )
    out["highest_obs"] = "point", np.fmax.reduce(plausible, axis=0)
    out["lowest_obs"] = "point", np.fmin.reduce(plausible, axis=0)
    if len(prepared.components) == 1:  # the return levels of a given year need them
        for name in prepared.training.daily_covariates:
            values = prepared.training.covariates.table[name][observed.any(axis=1)]
            out[covariate_key(name)] = ("training_day", "point"), values
    named = prepared.spec.margins.covariates
    return out.assign_attrs(
        covariate_units=json.dumps({k: data[k].attrs.get("units") for k in named})
    )


def goodness_of_fit(prepared: Prepared) -> xr.Dataset:
    """Pooled quantiles of the residuals on the Gumbel scale. Warns where the law fits poorly."""
    probability, training = np.exp(-np.exp(-np.linspace(-2, 7, 46))), prepared.training
    out = xr.Dataset(coords={"probability": probability})
    for name, own in prepared.components.items():
        gumbel = own.gumbel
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
        rows = shortest_leads(training.days, row_leads(training.data))  # names each day once
        stray = gumbel[rows] > np.log(len(present)) + 7
        if stray.any():
            cases = quality.name_cases(
                training.data.isel(time=rows), stray, training.values[name][rows]
            )
            warn(f"The fitted GEV cannot reach these values of '{name}': {cases}.")
    return out
