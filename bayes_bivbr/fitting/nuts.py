"""nutpie's NUTS on a tape.

nutpie calls the tape as a C function. Through Python, each gradient of a small model would cost
more, and its chains would wait on each other for the interpreter's lock.
"""

import dataclasses
import logging
import math
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
import nutpie
import xarray as xr
from numba import carray, types
from numba.extending import intrinsic
from nutpie.compile_pymc import CompiledPyMCModel

from bayes_bivbr._kernels.recording import Tape
from bayes_bivbr._kernels.tape import WIDTH, run
from bayes_bivbr._utils import compat
from bayes_bivbr._utils.threads import cores
from bayes_bivbr._utils.types import Array

_log = logging.getLogger("bayes_bivbr")
SILENCE = 10  # seconds between reports
_FINE, _NOT_FINITE = 0, 3  # nutpie's codes; it counts the second as a divergence

# The parts of a tape as the C function gets it: one vector of 64-bit words, which starts with the
# bounds of its parts. Each chain that runs takes one of the memories, and marks it as busy.
_INSTRUCTIONS, _INDICES, _OUTPUTS, _BUSY, _MEMORIES, _END = range(6)


def _as_words(tape: Tape, chains: int) -> Array:
    parts = [
        tape.instructions.ravel(),
        np.pad(tape.indices, (0, tape.indices.size % 2)).view(np.int64),
        np.concatenate([places.ravel() for places in tape.outputs]),
        np.zeros(chains, np.int64),
        np.tile(tape.memory, chains).view(np.int64),
    ]
    bounds = np.cumsum([_END + 1, *map(len, parts)])
    return np.concatenate([bounds, *parts], dtype=np.int64)


@intrinsic
def _exchange(_context: Any, words: Any, place: Any, new: Any) -> Any:
    """Write a word and return the old one, in a step that no other thread can come between."""

    def generate(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        return builder.atomic_rmw("xchg", builder.gep(given[0], [given[1]]), given[2], "seq_cst")

    return types.int64(words, types.int64, types.int64), generate


def _density(size: int, point: Any, gradient: Any, value: Any, words: Any) -> int:
    busy, chains = words[_BUSY], words[_MEMORIES] - words[_BUSY]
    free = 0
    while _exchange(words, busy + free, 1):
        free = (free + 1) % chains
    whole, length = carray(words, words[_END]), (words[_END] - words[_MEMORIES]) // chains
    memory = whole[words[_MEMORIES] + free * length :].view(np.float64)
    for place in range(size):
        memory[place] = point[place]
    instructions = whole[words[_INSTRUCTIONS] : words[_INDICES]].reshape(-1, WIDTH)
    run(instructions, whole[words[_INDICES] : words[_OUTPUTS]].view(np.uint32), memory)
    outputs = whole[words[_OUTPUTS] : busy]
    value[0] = memory[outputs[0]]
    finite = math.isfinite(value[0])
    for place in range(size):
        gradient[place] = memory[outputs[place + 1]]
        finite &= math.isfinite(gradient[place])
    _exchange(words, busy + free, 0)
    return _FINE if finite else _NOT_FINITE


def _keep(size: int, _size: int, point: Any, out: Any, _words: Any) -> int:
    for place in range(size):
        out[place] = point[place]
    return _FINE


@cache
def _c_functions() -> tuple[Any, Any]:
    doubles, words, count = types.CPointer(types.float64), types.CPointer(types.int64), types.int64
    return (
        numba.cfunc(count(count, doubles, doubles, doubles, words), cache=True)(_density),
        numba.cfunc(count(count, count, doubles, doubles, words), cache=True)(_keep),
    )


def _model(density: Tape, initial_point: Callable[[int], Array], chains: int) -> Any:
    """nutpie's record of a compiled model. Its versions differ in fields that we do not need."""
    size, (logp, keep) = density.outputs[1].size, _c_functions()
    unused: dict[str, Any] = {field.name: None for field in dataclasses.fields(CompiledPyMCModel)}
    needed = {
        "compiled_logp_func": logp,
        "compiled_expand_func": keep,
        "initial_point_func": initial_point,
        "user_data": _as_words(density, chains),
        "shape_info": (["point"], [slice(size)], [(size,)]),
        "n_expanded": size,
        "_n_dim": size,
        "_shapes": {"point": (size,)},
        "_coords": {"place": np.arange(size)},
        "dims": {"point": ("place",)},
    }
    return CompiledPyMCModel(**unused | needed)


def sample(
    density: Tape, initial_point: Callable[[int], Array], **settings: Any
) -> tuple[Array, xr.Dataset]:
    """The points (chains, draws, size) and the sampler's statistics. The settings are nutpie's."""
    threads = min(cores(), settings["chains"])
    model = _model(density, initial_point, threads)
    # Waiting by hand lets an interrupt through; nutpie would return the chains cut short.
    running = nutpie.sample(model, cores=threads, save_warmup=False, blocking=False, **settings)
    began = time.monotonic()
    while True:
        try:
            trace = running.wait(timeout=SILENCE)
        except TimeoutError:
            _log.info("  still sampling after %.0f s", time.monotonic() - began)
        except KeyboardInterrupt:
            running.cancel()
            raise
        else:
            points = compat.group(trace, "posterior")["point"].values
            return points, compat.group(trace, "sample_stats")
