"""`sample`: the samplers of `fit`, for a PyMC model that the user holds."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_bivbr._utils import compat
from bayes_bivbr._utils.limits import choose_seed, whole_number
from bayes_bivbr._utils.threads import serial_blas
from bayes_bivbr.errors import InputError, warn

if TYPE_CHECKING:
    import pymc as pm

    from bayes_bivbr.fitting.sampling import Stage

_JITTER = 0.5  # around PyMC's initial point
_SMALL = 30  # free values, up to which the mass matrix adapts to correlations


def _stage(model: "pm.Model") -> "Stage":
    """Chains start where those of `fit` would, and in any further variable at PyMC's point."""
    import pytensor
    from pymc.initial_point import make_initial_point_fn

    from bayes_bivbr.fitting.models import STARTS
    from bayes_bivbr.fitting.sampling import Stage

    if model.discrete_value_vars:
        raise NotImplementedError("A tape has no discrete variables.")
    start = dict(STARTS.get(model, {}))
    if further := [rv for rv in model.free_RVs if rv.name not in start]:
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            point = make_initial_point_fn(model=model, return_transformed=True)(0)
        start |= {rv.name: (point[model.rvs_to_values[rv].name], _JITTER) for rv in further}
    return Stage("model", model, start, tuple(own.name for own in model.unobserved_RVs))


@compat.double_precision()
def sample(
    model: "pm.Model",
    draws: int = 1000,
    *,
    tune: int = 400,
    chains: int = 4,
    target_accept: float = 0.9,
    seed: int | None = None,
    progress: bool = True,
) -> Any:
    """Sample a PyMC model as `fit` does, without compiling it.

    The model's graph is recorded on a tape of precompiled instructions. If it has an Op that the
    tape lacks, a warning names that Op, and `pm.sample` does the work.

    Parameters
    ----------
    model : pymc.Model
        One from `pymc_models`, changed or not, or one of your own around `wls_term`.
    draws, tune, chains, target_accept
        As for `pm.sample`.
    seed : int, optional
        Makes the draws repeatable.
    progress : bool
        Whether to show the sampler's progress bars.

    Returns
    -------
    InferenceData or DataTree
        With the groups `posterior` and `sample_stats`, as `from_traces` takes it.

    Examples
    --------
    >>> model = bb.pymc_models(train, "paper")["obs"]
    >>> bb.sample(model, 50, tune=50, seed=1, progress=False).posterior["shape_obs"].shape
    (4, 50)
    """
    import pymc as pm

    from bayes_bivbr.fitting import models, sampling
    from bayes_bivbr.fitting.traces import thinned

    if not isinstance(model, pm.Model) or not model.free_RVs:
        raise InputError("Give a PyMC model with free variables, such as pymc_models(data)['obs'].")
    if not 0 < target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, but is {target_accept}.")
    seed = choose_seed(seed)
    effort: dict[str, Any] = {
        "draws": whole_number("draws", draws, 1),
        "tune": whole_number("tune", tune, 1),
        "chains": whole_number("chains", chains, 1),
        "target_accept": target_accept,
    }
    try:
        stage = _stage(model)
        size = sum(np.size(centre) for centre, _ in stage.start.values())
        with serial_blas():
            if size > models.LARGE and model in models.STARTS:
                trace = sampling.by_fixed_paths(stage, seed, **effort)
            else:
                options = compat.dense_mass_matrix() if size <= _SMALL else {}
                trace = sampling.by_nuts(stage, seed, progress, **effort, **options)
    except NotImplementedError as lack:
        warn(f"{lack} So pm.sample runs instead, which first compiles the model.", UserWarning)
        return pm.sample(model=model, random_seed=seed, progressbar=progress, **effort)
    trace = thinned(trace, 1)
    return compat.for_arviz({"posterior": trace.posterior, "sample_stats": trace.stats})
