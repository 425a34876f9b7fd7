"""NUTS with nutpie. A model is compiled once for its sizes, and then only given new data."""

import dataclasses
import logging
import threading
import time
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr

from bayes_bivbr.errors import InputError
from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.inference import compat
from bayes_bivbr.spec import SamplerSpec
from bayes_bivbr.threads import cores

_log = logging.getLogger("bayes_bivbr")
_compiled: dict[Hashable, Any] = {}
_compiling = threading.Lock()
_KEPT = 12


@dataclasses.dataclass(frozen=True)
class Problem:
    """A PyMC model, apart from its data."""

    label: str
    structure: Hashable  # equal for models that differ only in their data
    build: Callable[[], pm.Model]
    data: Mapping[str, Array]
    start: Array  # all free variables in a row, on the sampler's scale
    jitter: Array | float


def _compile(problem: Problem) -> Any:
    with _compiling, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*(could not link to a BLAS|faster on contiguous)")
        if problem.structure not in _compiled:
            _log.info("Compiling the model of the %s", problem.label)
            if len(_compiled) == _KEPT:
                del _compiled[next(iter(_compiled))]
            _compiled[problem.structure] = nutpie.compile_pymc_model(
                problem.build(), var_names=[], freeze_model=False
            )
        return _compiled[problem.structure]


def sample(
    problem: Problem, sampler: SamplerSpec, seed: int, progress: bool, **options: Any
) -> tuple[Array, xr.Dataset]:
    """The free vectors (chains, draws, size), and the sampler's statistics."""

    def initial_point(chain_seed: int) -> Array:
        return problem.start + problem.jitter * np.random.default_rng(chain_seed).uniform(
            -1, 1, len(problem.start)
        )

    model = dataclasses.replace(
        _compile(problem).with_data(**problem.data), initial_point_func=initial_point
    )
    _log.info("Sampling the %s with %d chains", problem.label, sampler.chains)
    settings = sampler.model_dump(exclude={"max_depth"}) | {"maxdepth": sampler.max_depth or 10}
    settings |= {"cores": min(cores(), sampler.chains)} | options
    # Waiting by hand lets an interrupt through; nutpie would return the chains cut short.
    running = nutpie.sample(
        model, seed=seed, save_warmup=False, progress_bar=progress, blocking=False, **settings
    )
    began, names = time.monotonic(), list(model.shapes)
    while True:
        try:
            trace = running.wait(timeout=20)
        except TimeoutError:
            _log.info("  still sampling after %.0f s", time.monotonic() - began)
        except KeyboardInterrupt:
            running.cancel()
            raise
        except RuntimeError as error:
            raise InputError(
                f"NUTS failed on the {problem.label} ({str(error).splitlines()[0]}). Run `check` "
                "on the data, and keep stray_probability above 0."
            ) from error
        else:
            draws = [
                variable.values for variable in compat.group(trace, "posterior")[names].values()
            ]
            return np.concatenate(draws, axis=2), compat.group(trace, "sample_stats")
