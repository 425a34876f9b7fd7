"""Running a sampler on the log density and gradient that PyMC derives from a model."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from itertools import islice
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
from bayes_bivbr.fitting import hamiltonian

_log = logging.getLogger("bayes_bivbr")
_SILENCE = 10  # seconds between reports
_STARTS = 16  # points at which a chain of paths first feels out the scales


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


class _Recorded:
    """A stage as functions of one vector. Each thread makes its own."""

    def __init__(self, stage: Stage) -> None:
        model = stage.model
        starts = [np.broadcast_arrays(*stage.start[rv.name]) for rv in model.free_RVs]
        self.centre = np.concatenate([centre.ravel() for centre, _ in starts])
        self.jitter = np.concatenate([jitter.ravel() for _, jitter in starts])
        self.density = log_density(stage)
        kept = model.replace_rvs_by_values([model[name] for name in stage.kept])
        self.kept = record(_shapes(stage), kept)
        self.shapes = dict(zip(stage.kept, map(np.shape, self.kept.outputs), strict=True))
        # Slopes are most of a trace, and single precision halves it.
        self.types = {name: np.dtype("f" if "slope" in name else "d") for name in stage.kept}
        self.dims = {name: tuple(model.named_vars_to_dims.get(name, ())) for name in stage.kept}
        self.coords = {dim: list(model.coords[dim]) for dims in self.dims.values() for dim in dims}

    def make_density(self) -> hamiltonian.Density:
        evaluate = self.density.function()

        def density(point: Array) -> tuple[float, Array]:
            value, gradient = evaluate(point)
            return float(value), gradient

        return density

    def make_variables(self, *_: int) -> Callable[[Array], dict[str, Array]]:
        evaluate = self.kept.function()
        return lambda point: {
            name: np.asarray(values, kind)
            for (name, kind), values in zip(self.types.items(), evaluate(point), strict=True)
        }

    def initial_point(self, seed: int) -> Array:
        noise = np.random.default_rng(seed).uniform(-1, 1, len(self.centre))
        return self.centre + self.jitter * noise


def _for_nutpie(stage: Stage) -> Any:
    recorded = _Recorded(stage)
    return from_pyfunc(
        len(recorded.centre),
        recorded.make_density,
        recorded.make_variables,
        expanded_dtypes=list(recorded.types.values()),
        expanded_shapes=list(recorded.shapes.values()),
        expanded_names=list(stage.kept),
        coords=recorded.coords,
        dims=recorded.dims,
        make_initial_point_fn=recorded.initial_point,
    )


def by_nuts(stage: Stage, seed: int, progress: bool, **settings: Any) -> dict[str, xr.Dataset]:
    """The groups `posterior` and `sample_stats`. The settings are nutpie's."""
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


def by_fixed_paths(
    stage: Stage, seed: int, chains: int, draws: int, tune: int, target_accept: float
) -> dict[str, xr.Dataset]:
    """The same groups, by the sampler of `hamiltonian.py`."""
    recorded, stopped, done = _Recorded(stage), threading.Event(), np.zeros(chains, int)
    values = {
        name: np.empty((chains, draws, *shape), recorded.types[name])
        for name, shape in recorded.shapes.items()
    }
    kinds = {"logp": float, "energy": float, "step_size": float, "n_steps": int, "diverging": bool}
    stats: dict[str, Array] = {key: np.empty((chains, draws), kinds[key]) for key in kinds}

    def run(chain: int) -> None:
        rng, variables = np.random.default_rng([seed, chain]), recorded.make_variables()
        starts = [recorded.initial_point(own) for own in rng.integers(2**32, size=_STARTS)]
        endless = hamiltonian.chain(recorded.make_density(), starts, tune, target_accept, rng)
        for number, draw in enumerate(islice(endless, tune + draws), -tune):
            if stopped.is_set():
                return
            done[chain] += 1
            if number >= 0:
                for name, value in variables(draw.state.point).items():
                    values[name][chain, number] = value
                for name, table in stats.items():
                    table[chain, number] = getattr(draw.state if name == "logp" else draw, name)

    with ThreadPoolExecutor(min(cores(), chains)) as pool:
        running = [pool.submit(run, chain) for chain in range(chains)]
        try:
            while wait(running, timeout=_SILENCE).not_done:
                _log.info("  %.0f%% sampled", 100 * done.mean() / (tune + draws))
            for finished in running:
                finished.result()
        finally:
            stopped.set()
    by_draw, labels = ("chain", "draw"), {"chain": np.arange(chains), "draw": np.arange(draws)}
    posterior = {name: ((*by_draw, *recorded.dims[name]), values[name]) for name in values}
    return {
        "posterior": xr.Dataset(posterior, labels | recorded.coords),
        "sample_stats": xr.Dataset({name: (by_draw, stats[name]) for name in stats}, labels),
    }
