"""NUTS with nutpie, on the log density and gradient that PyMC derives from a model."""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from pytensor.graph import FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer

from bayes_bivbr._kernels.recording import Tape, record
from bayes_bivbr._utils import compat
from bayes_bivbr._utils.threads import cores
from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import InputError

_log = logging.getLogger("bayes_bivbr")
_SILENCE = 10  # seconds between reports


@dataclass(frozen=True)
class Stage:
    """A PyMC model, where its chains start, and what is kept of them."""

    label: str
    model: pm.Model
    start: Mapping[str, tuple[Array, Array | float]]  # by variable: a centre and a jitter
    kept: tuple[str, ...]


def _shapes(stage: Stage) -> dict[Any, tuple[int, ...]]:
    values = stage.model.rvs_to_values
    return {values[rv]: np.shape(stage.start[rv.name][0]) for rv in stage.model.free_RVs}


def log_density(stage: Stage) -> Tape:
    """The model's log density and its gradient, as a function of its free values in a row."""
    shapes = _shapes(stage)
    # PyMC repeats a transform for each term that uses it. Merged, it is differentiated only once.
    graph = FunctionGraph(
        outputs=[stage.model.logp()], clone=True, copy_inputs=False, copy_orphans=False
    )
    MergeOptimizer().rewrite(graph)
    logp = graph.outputs[0]
    parts: Any = pt.grad(logp, list(shapes))
    gradient = pt.concatenate([part.ravel() for part in parts])
    return record(shapes, [logp, gradient])


def _for_nutpie(stage: Stage) -> Any:
    model, density = stage.model, log_density(stage)
    kept = record(_shapes(stage), model.replace_rvs_by_values([model[name] for name in stage.kept]))
    starts = [np.broadcast_arrays(*stage.start[rv.name]) for rv in model.free_RVs]
    centre, jitter = (np.concatenate([part[k].ravel() for part in starts]) for k in range(2))
    # Slopes are most of a trace, and single precision halves it.
    types = [np.dtype("f" if "slope" in name else "d") for name in stage.kept]

    def make_logp() -> Callable[[Array], tuple[float, Array]]:
        evaluate = density.function()

        def logp(point: Array) -> tuple[float, Array]:
            value, gradient = evaluate(point)
            return float(value), gradient

        return logp

    def make_expand(*_: int) -> Callable[[Array], dict[str, Array]]:
        evaluate = kept.function()
        return lambda point: {
            name: np.asarray(values, kind)
            for name, kind, values in zip(stage.kept, types, evaluate(point), strict=True)
        }

    def initial_point(seed: int) -> Array:
        return centre + jitter * np.random.default_rng(seed).uniform(-1, 1, len(centre))

    dims = {name: tuple(model.named_vars_to_dims.get(name, ())) for name in stage.kept}
    return from_pyfunc(
        len(centre),
        make_logp,
        make_expand,
        expanded_dtypes=types,
        expanded_shapes=[np.shape(places) for places in kept.outputs],
        expanded_names=list(stage.kept),
        coords={dim: list(model.coords[dim]) for used in dims.values() for dim in used},
        dims=dims,
        make_initial_point_fn=initial_point,
    )


def sample(stage: Stage, seed: int, progress: bool, **settings: Any) -> dict[str, xr.Dataset]:
    """The groups `posterior` and `sample_stats`. The settings are nutpie's."""
    _log.info(
        "Sampling the %s: %d chains of %d", stage.label, settings["chains"], settings["draws"]
    )
    # Waiting by hand lets an interrupt through; nutpie would return the chains cut short.
    running = nutpie.sample(
        _for_nutpie(stage),
        seed=seed,
        cores=min(cores(), settings["chains"]),
        save_warmup=False,
        progress_bar=progress,
        blocking=False,
        **settings,
    )
    began = time.monotonic()
    while True:
        try:
            trace = running.wait(timeout=_SILENCE)
        except TimeoutError:
            _log.info("  still sampling after %.0f s", time.monotonic() - began)
        except KeyboardInterrupt:
            running.cancel()
            raise
        except RuntimeError as error:
            raise InputError(
                f"NUTS failed on the {stage.label} ({str(error).splitlines()[0]}). Run `check` "
                "on the data, and keep stray_probability above 0."
            ) from error
        else:
            return {name: compat.group(trace, name) for name in ("posterior", "sample_stats")}
