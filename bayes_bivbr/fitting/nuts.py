"""nutpie's NUTS on a tape."""

import dataclasses
import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import nutpie
import xarray as xr
from nutpie.compile_pymc import CompiledPyMCModel

from bayes_bivbr._kernels.entries import as_words, c_functions
from bayes_bivbr._kernels.recording import Tape
from bayes_bivbr._utils import compat
from bayes_bivbr._utils.threads import cores
from bayes_bivbr._utils.types import Array

_log = logging.getLogger("bayes_bivbr")
SILENCE = 10  # seconds between reports


def _model(density: Tape, initial_point: Callable[[int], Array], chains: int) -> Any:
    """nutpie's record of a compiled model. Its versions differ in fields that we do not need."""
    size, (logp, keep) = density.outputs[1].size, c_functions()
    unused: dict[str, Any] = {field.name: None for field in dataclasses.fields(CompiledPyMCModel)}
    needed = {
        "compiled_logp_func": logp,
        "compiled_expand_func": keep,
        "initial_point_func": initial_point,
        "user_data": as_words(density, chains),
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
