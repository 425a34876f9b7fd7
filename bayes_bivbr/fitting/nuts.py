"""nutpie's NUTS on a tape."""

import dataclasses
import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import nutpie
import xarray as xr

from bayes_bivbr._kernels.nutpie_callbacks import as_words, c_functions
from bayes_bivbr._kernels.recording import Tape
from bayes_bivbr._utils import compat
from bayes_bivbr._utils.threads import cores
from bayes_bivbr._utils.types import Array

_log = logging.getLogger("bayes_bivbr")
TESTED_VERSIONS = ("0.16.8", "0.16.9", "0.16.10", "0.16.11")  # with `_compiled_model`
SILENCE = 10  # seconds between reports


def _python_model(density: Tape, initial_point: Callable[[int], Array]) -> Any:
    """The tape through nutpie's public interface, which takes Python's lock for each gradient."""
    from nutpie.compiled_pyfunc import from_pyfunc

    size = density.outputs[1].size
    return from_pyfunc(
        size,
        make_logp_fn=density.with_gradient,
        make_expand_fn=lambda *_: lambda point: {"point": np.array(point)},
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(size,)],
        expanded_names=["point"],
        make_initial_point_fn=initial_point,
    )


def _compiled_model(density: Tape, initial_point: Callable[[int], Array], chains: int) -> Any:
    """nutpie's record of a compiled model. It is not public, and differs between versions."""
    from nutpie.compile_pymc import CompiledPyMCModel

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
    if nutpie.__version__ in TESTED_VERSIONS:
        model = _compiled_model(density, initial_point, threads)
    else:
        model = _python_model(density, initial_point)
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
