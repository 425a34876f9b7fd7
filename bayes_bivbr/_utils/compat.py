"""All differences between PyMC 5 with ArviZ 0 (Python 3.11) and PyMC 6 with ArviZ 1."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import xarray as xr


def arviz() -> ModuleType:
    """ArviZ, without version 0's notice about version 1."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def for_arviz(groups: dict[str, xr.Dataset]) -> Any:
    """Groups in the container that the installed ArviZ works on."""
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def group(trace: Any, name: str) -> xr.Dataset:
    """A group of either container."""
    found = trace[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def reverse_mode(method: Any) -> dict[str, Any]:
    """An Op's gradient method, under the name that the installed PyTensor calls."""
    from pytensor.graph.op import Op

    return {"pullback" if hasattr(Op, "pullback") else "L_op": method}


def dense_mass_matrix() -> dict[str, Any]:
    """The nutpie arguments that adapt to correlations."""
    import nutpie

    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


@contextmanager
def double_precision() -> Iterator[None]:
    """Our graphs are in double precision, whatever `floatX` is in the user's PyTensor settings."""
    import pytensor

    with pytensor.config.change_flags(floatX="float64"):
        yield
