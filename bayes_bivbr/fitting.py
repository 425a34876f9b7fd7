"""`fit`: from data and a spec to a `Fit`."""

import logging
from typing import Any

import numpy as np
import xarray as xr

from bayes_bivbr.data.dates import label
from bayes_bivbr.data.reading import DataLike, as_dataset
from bayes_bivbr.errors import ConvergenceWarning, InputError, warn
from bayes_bivbr.fitted import Fit
from bayes_bivbr.inference.route import prepare_with_route
from bayes_bivbr.inference.training import Training
from bayes_bivbr.model import Model
from bayes_bivbr.prediction.plan import choose_seed
from bayes_bivbr.spec import Spec, SpecLike, load_spec
from bayes_bivbr.threads import serial_blas
from bayes_bivbr.verification.baselines import fit_baselines
from bayes_bivbr.version import __version__

_log = logging.getLogger("bayes_bivbr")


def _stations(training: Training) -> xr.Dataset:
    data, (east, north) = training.data, training.layout.network.xy.T
    out = xr.Dataset(coords={"point": np.array(training.layout.labels, object)})
    for name in ("lat", "lon", "elevation"):
        if name in data.coords:
            out[name] = "point", data[name].values, data[name].attrs
    out["east"], out["north"] = ("point", east, {"units": "km"}), ("point", north, {"units": "km"})
    out["days_obs"] = "point", data["obs"].count("time").values
    return out


def _estimate(training: Training, spec: Spec, seed: int, progress: bool) -> dict[str, xr.Dataset]:
    if spec.method == "classical":
        from bayes_bivbr.inference import classical

        return classical.fit(training, spec)
    from bayes_bivbr.inference import bayesian

    return bayesian.fit(training, spec, seed, progress)


def fit(
    data: DataLike, model: SpecLike = None, seed: int | None = None, *, progress: bool = True
) -> Fit:
    """Fit the margins, the dependence and the baselines.

    `model` is a built-in name, a TOML file, a mapping of the same content, or a `Spec`. Steps are
    logged to the logger "bayes_bivbr"; `progress` shows the sampler's progress bars.
    """
    spec = load_spec(model)
    seed = choose_seed(spec.seed if seed is None else seed)
    with serial_blas():
        training = prepare_with_route(as_dataset(data, spec.data), spec)
        groups = _estimate(training, spec, seed, progress)
        _log.info("Fitting the baselines")
        seen = training.data if "forecast" in spec.components else training.data[["obs"]]
        baselines, groups["baseline_tables"] = fit_baselines(seen, training.layout.network)
    groups["constant_data"], times = _stations(training), training.data["time"].values
    attrs: dict[str, str | int] = {
        "created_by": f"bayes-bivbr {__version__}",
        "seed": str(seed),
        "days": len(times),
        "members": training.data.sizes.get("member", 1),
        "first_day": label(times[0]),
        "last_day": label(times[-1]),
        "data_source": training.data.attrs.get("source", ""),
    }
    result = Fit(Model(spec, training.layout, baselines, groups, attrs))
    for problem in result.diagnostics.problems if result.diagnostics else ():
        warn(problem, ConvergenceWarning)
    return result


def pymc_models(data: DataLike, model: SpecLike = None) -> dict[str, Any]:
    """The PyMC models behind a fit, by stage: "obs", "forecast" and "dependence"."""
    from bayes_bivbr.inference import bayesian

    spec = load_spec(model)
    if spec.method != "bayesian":
        raise InputError("The classical method has no PyMC model. Choose a Bayesian one.")
    return bayesian.pymc_models(prepare_with_route(as_dataset(data, spec.data), spec), spec)
