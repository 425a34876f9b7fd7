"""How kernels are compiled: cached on disk, and free of the GIL."""

import atexit
import shutil
import tempfile
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, so that loops vectorise, but NaN and infinity keep their meaning.
_FAST = {"reassoc", "contract", "nsz", "arcp"}


def _compile(function: F, **options: Any) -> F:
    decorate = numba.njit(cache=True, nogil=True, error_model="numpy", **options)
    try:
        return cast(F, decorate(function))
    except RuntimeError:  # neither the installation nor the user's cache folder is writable
        folder = tempfile.mkdtemp(prefix="bayes-bivbr-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        numba.config.CACHE_DIR = folder
        warnings.warn(
            "No writable cache folder, so kernels are compiled on every run. "
            "Set NUMBA_CACHE_DIR to a writable folder.",
            stacklevel=2,
        )
        return cast(F, decorate(function))


def kernel(function: F) -> F:
    """Compile a function that may allocate arrays."""
    return _compile(function, fastmath=_FAST)


def step(function: F) -> F:
    """Compile a function that allocates nothing, which spares it all reference counting."""
    return _compile(function, fastmath=_FAST, _nrt=False)


def inline(function: F) -> F:
    """Compile a small allocation-free function into its callers."""
    return _compile(function, fastmath=_FAST, _nrt=False, forceinline=True)
