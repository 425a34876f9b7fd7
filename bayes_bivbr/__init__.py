"""Calibrated, spatially coherent ensembles from forecasts of extremes.

Names are imported on first use, so that importing the package is instant and loads no PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayes_bivbr.errors import ConvergenceWarning, DataWarning, InputError
from bayes_bivbr.version import __version__

if TYPE_CHECKING:
    from bayes_bivbr.crossvalidation import crossval
    from bayes_bivbr.data.dwd import dwd_gusts
    from bayes_bivbr.data.reading import read
    from bayes_bivbr.fitted import Fit, load
    from bayes_bivbr.fitting import fit, pymc_models
    from bayes_bivbr.inference.custom import wls_term
    from bayes_bivbr.plots.page import report
    from bayes_bivbr.products import area_probability, exceedance, quantiles, to_grid
    from bayes_bivbr.simulation.api import simulate, simulate_conditional
    from bayes_bivbr.spec import Spec, load_spec
    from bayes_bivbr.synthetic import simulated_gusts
    from bayes_bivbr.verification.api import verify
    from bayes_bivbr.verification.scores import crps_ensemble, crps_gev

_HOMES = {
    "crossvalidation": "crossval",
    "data.dwd": "dwd_gusts",
    "data.reading": "read",
    "fitted": "Fit load",
    "fitting": "fit pymc_models",
    "inference.custom": "wls_term",
    "plots.page": "report",
    "products": "area_probability exceedance quantiles to_grid",
    "simulation.api": "simulate simulate_conditional",
    "spec": "Spec load_spec",
    "synthetic": "simulated_gusts",
    "verification.api": "verify",
    "verification.scores": "crps_ensemble crps_gev",
}

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "InputError",
    "Spec",
    "__version__",
    "area_probability",
    "crossval",
    "crps_ensemble",
    "crps_gev",
    "dwd_gusts",
    "exceedance",
    "fit",
    "load",
    "load_spec",
    "pymc_models",
    "quantiles",
    "read",
    "report",
    "simulate",
    "simulate_conditional",
    "simulated_gusts",
    "to_grid",
    "verify",
    "wls_term",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module(f"{__name__}.plots")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "plots"]
