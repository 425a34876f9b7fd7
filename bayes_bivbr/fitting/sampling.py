"""Running a sampler on the log density and gradient that PyMC derives from a model."""

import logging
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer, WalkingGraphRewriter

from bayes_bivbr._kernels.recording import Tape, record
from bayes_bivbr._utils.threads import cores
from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import InputError
from bayes_bivbr.fitting import hamiltonian, nuts
from bayes_bivbr.fitting.traces import Trace
from bayes_bivbr.margins.ops import fuse_sums
from bayes_bivbr.margins.taped import open_up

_log = logging.getLogger("bayes_bivbr")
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


def _simplified(outputs: list[Any]) -> list[Any]:
    """PyMC repeats a transform for each term that uses it. Merged, it is computed only once."""
    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False, copy_orphans=False)
    MergeOptimizer().rewrite(graph)
    for rewrite in (fuse_sums, open_up):
        WalkingGraphRewriter(rewrite).rewrite(graph)
    return graph.outputs


@contextmanager
def _untraced() -> Iterator[None]:
    """Without the call stack that PyTensor notes for each new variable, at 30% of the time."""
    with pytensor.config.change_flags(traceback__limit=0):
        yield


def kept_values(stage: Stage) -> Tape:
    """The variables that are kept, as a function of the model's free values in a row."""
    kept = stage.model.replace_rvs_by_values([stage.model[name] for name in stage.kept])
    return record(_shapes(stage), _simplified(kept))


@_untraced()
def log_density(stage: Stage) -> Tape:
    """Likewise the model's log density and its gradient."""
    shapes = _shapes(stage)
    (logp,) = _simplified([stage.model.logp()])
    parts: Any = pt.grad(logp, list(shapes))
    gradient = pt.concatenate([part.ravel() for part in parts])
    return record(shapes, [logp, gradient])


class _Recorded:
    """A stage's density and starting points, with all free values in one vector."""

    def __init__(self, stage: Stage) -> None:
        starts = [np.broadcast_arrays(*stage.start[rv.name]) for rv in stage.model.free_RVs]
        self.centre = np.concatenate([centre.ravel() for centre, _ in starts])
        self.jitter = np.concatenate([jitter.ravel() for _, jitter in starts])
        self.density = log_density(stage)

    def initial_point(self, seed: int) -> Array:
        noise = np.random.default_rng(seed).uniform(-1, 1, len(self.centre))
        return self.centre + self.jitter * noise


class _Posterior:
    """A stage's kept variables, filled in draw by draw."""

    def __init__(self, stage: Stage, chains: int, draws: int) -> None:
        self.model = stage.model
        tape = kept_values(stage)
        self.functions = [tape.function() for _ in range(chains)]
        self.labels = {"chain": np.arange(chains), "draw": np.arange(draws)}
        self.values = {  # slopes are most of a trace, and single precision halves it
            name: np.empty((chains, draws, *np.shape(places)), "f" if "slope" in name else "d")
            for name, places in zip(stage.kept, tape.outputs, strict=True)
        }

    def add(self, chain: int, draw: int, point: Array) -> None:
        for table, value in zip(self.values.values(), self.functions[chain](point), strict=True):
            table[chain, draw] = value

    def _dims(self, name: str) -> list[str]:
        """The model's names of a variable's dimensions, or else those that ArviZ would give."""
        named = self.model.named_vars_to_dims.get(name) or [None] * (self.values[name].ndim - 2)
        return [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named)]

    def as_dataset(self) -> xr.Dataset:
        dims = {name: self._dims(name) for name in self.values}
        known = {dim: labels for dim, labels in self.model.coords.items() if labels is not None}
        coords = {dim: list(known[dim]) for own in dims.values() for dim in own if dim in known}
        variables = {name: ((*self.labels, *dims[name]), self.values[name]) for name in dims}
        return xr.Dataset(variables, self.labels | coords)


def by_nuts(stage: Stage, seed: int, progress: bool, **settings: Any) -> Trace:
    """One run by NUTS. The settings are nutpie's."""
    recorded = _Recorded(stage)
    posterior = _Posterior(stage, settings["chains"], settings["draws"])
    try:
        points, stats = nuts.sample(
            recorded.density, recorded.initial_point, seed=seed, progress_bar=progress, **settings
        )
    except RuntimeError as error:
        raise InputError(
            f"NUTS failed on the {stage.label} ({str(error).splitlines()[0]}). Run `check` "
            "on the data, and keep stray_probability above 0."
        ) from error
    for chain, draw in np.ndindex(points.shape[:2]):
        posterior.add(chain, draw, points[chain, draw])
    return Trace(posterior.as_dataset(), stats)


def by_fixed_paths(
    stage: Stage, seed: int, chains: int, draws: int, tune: int, target_accept: float
) -> Trace:
    """One run by the sampler of `hamiltonian.py`."""
    recorded, posterior = _Recorded(stage), _Posterior(stage, chains, draws)
    stopped, done = threading.Event(), np.zeros(chains, int)
    kinds = {"logp": float, "energy": float, "step_size": float, "n_steps": int, "diverging": bool}
    stats: dict[str, Array] = {key: np.empty((chains, draws), kinds[key]) for key in kinds}

    def run(chain: int) -> None:
        rng = np.random.default_rng([seed, chain])
        starts = [recorded.initial_point(own) for own in rng.integers(2**32, size=_STARTS)]
        endless = hamiltonian.chain(
            recorded.density.with_gradient(), starts, tune, target_accept, rng
        )
        for number, draw in enumerate(islice(endless, tune + draws), -tune):
            if stopped.is_set():
                return
            done[chain] += 1
            if number >= 0:
                posterior.add(chain, number, draw.state.point)
                for name, table in stats.items():
                    table[chain, number] = getattr(draw.state if name == "logp" else draw, name)

    with ThreadPoolExecutor(min(cores(), chains)) as pool:
        running = [pool.submit(run, chain) for chain in range(chains)]
        try:
            while wait(running, timeout=nuts.SILENCE).not_done:
                _log.info("  %.0f%% sampled", 100 * done.mean() / (tune + draws))
            for finished in running:
                finished.result()
        finally:
            stopped.set()
    by_draw = {name: (("chain", "draw"), table) for name, table in stats.items()}
    return Trace(posterior.as_dataset(), xr.Dataset(by_draw, posterior.labels))
