"""Calibrated, spatially coherent ensembles from forecasts of extremes.

Names are imported on first use, so that importing the package is instant and loads no PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayes_bivbr._utils.version import __version__
from bayes_bivbr.errors import ConvergenceWarning, DataWarning, InputError

if TYPE_CHECKING:
    from bayes_bivbr.crossvalidation import compare, crossval
    from bayes_bivbr.data.examples.dwd import dwd_gusts
    from bayes_bivbr.data.examples.simulated import simulated_gusts
    from bayes_bivbr.data.examples.us_tmax import us_tmax
    from bayes_bivbr.data.reading import read
    from bayes_bivbr.fitting.fitted import Fit, load
    from bayes_bivbr.fitting.own_models import sample
    from bayes_bivbr.fitting.pipeline import fit, from_traces, pymc_models, wls_term
    from bayes_bivbr.plots.morning import outlook
    from bayes_bivbr.plots.page import report
    from bayes_bivbr.products.export import export
    from bayes_bivbr.products.losses import loss
    from bayes_bivbr.products.summaries import area_probability, exceedance, quantiles, to_grid
    from bayes_bivbr.simulation.api import simulate, simulate_conditional
    from bayes_bivbr.spec import Spec, load_spec
    from bayes_bivbr.verification.api import verify
    from bayes_bivbr.verification.scores import crps_ensemble, crps_gev

_HOMES = {
    "data.examples.dwd": "dwd_gusts",
    "data.examples.simulated": "simulated_gusts",
    "data.examples.us_tmax": "us_tmax",
    "data.reading": "read",
    "fitting.fitted": "Fit load",
    "fitting.own_models": "sample",
    "fitting.pipeline": "fit from_traces pymc_models wls_term",
    "plots.morning": "outlook",
    "plots.page": "report",
    "products.export": "export",
    "products.losses": "loss",
    "products.summaries": "area_probability exceedance quantiles to_grid",
    "simulation.api": "simulate simulate_conditional",
    "spec": "Spec load_spec",
    "verification.api": "verify",
    "crossvalidation": "compare crossval",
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
    "compare",
    "crossval",
    "crps_ensemble",
    "crps_gev",
    "dwd_gusts",
    "exceedance",
    "export",
    "fit",
    "from_traces",
    "load",
    "load_spec",
    "loss",
    "outlook",
    "pymc_models",
    "quantiles",
    "read",
    "report",
    "sample",
    "simulate",
    "simulate_conditional",
    "simulated_gusts",
    "to_grid",
    "us_tmax",
    "verify",
    "wls_term",
]


def __getattr__(name: str) -> Any:
    import_module(f"{__name__}._utils.home").ensure_cache_folders()
    if name == "plots":
        return import_module(f"{__name__}.plots")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "plots"]
