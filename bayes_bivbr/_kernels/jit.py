"""How kernels are compiled: cached on disk, free of the GIL, and with strict arithmetic.

With `fastmath`, a process that compiles a kernel and one that loads it from the cache would round
differently, and so draw different members from one seed. `sums` has fast inner products.
"""

import atexit
import hashlib
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _digest_of_source() -> str:
    """numba notices a change to a kernel's own file, but not one to the kernels that it calls."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for file in sorted(package.rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:10]


_MARK = f"_of_{_digest_of_source()}"


def _marked(function: F) -> F:
    """numba names a function's cache after this name, in whichever folder it keeps that."""
    function.__qualname__ = function.__name__ + _MARK
    return function


@cache
def _drop_stale_kernels(folder: str) -> None:
    """Each of the package's folders has a cache folder of its own."""
    for file in Path(folder).glob("*.nb[ic]"):
        if _MARK not in file.name:
            with suppress(OSError):  # another process was first
                file.unlink()


_STRICT = {"nogil": True, "fastmath": False, "error_model": "numpy"}
_DOUBLES = numba.types.CPointer(numba.types.float64)
_OF_AN_OP = numba.types.void(_DOUBLES, numba.types.intp, _DOUBLES, _DOUBLES, _DOUBLES)


def _cached(function: F, **options: Any) -> F:
    decorate = numba.njit(cache=True, **_STRICT, **options)
    try:
        compiled = decorate(_marked(function))
    except RuntimeError:  # neither the installation nor the user's cache folder is writable
        folder = tempfile.mkdtemp(prefix="bayes-bivbr-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        numba.config.CACHE_DIR = folder
        warnings.warn(
            "No writable cache folder, so kernels are compiled on every run. "
            "Set NUMBA_CACHE_DIR to a writable folder.",
            stacklevel=2,
        )
        compiled = decorate(function)
    _drop_stale_kernels(compiled.stats.cache_path)
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile a function that may allocate arrays, and cache it with all that it calls."""
    return _cached(function)


def step(function: F) -> F:
    """Compile a function that allocates nothing, which spares it all reference counting."""
    return _cached(function, _nrt=False)


def inline(function: F) -> F:
    """Compile a small allocation-free function into its callers.

    It has no cache of its own. Processes that save it at once for different types could spoil one.
    """
    return cast(F, numba.njit(_nrt=False, forceinline=True, **_STRICT)(function))


def part(function: F) -> F:
    """A part of a kernel, pasted into it. On its own, it would optimise all that it calls again."""
    return cast(F, numba.njit(inline="always", **_STRICT)(function))


def is_cached(function: Any) -> bool:
    """Whether a kernel has been compiled for this Python."""
    index = (
        f"*.{function.__name__}{_MARK}-*.py{sys.version_info.major}{sys.version_info.minor}*.nbi"
    )
    return any(Path(function.stats.cache_path).glob(index))


@cache
def c_function(entry: Callable[..., Any], signature: Any = _OF_AN_OP) -> Any:
    """Compile a C function or load it from the cache: by default, the entry of an `op.KernelOp`."""
    return numba.cfunc(signature, cache=True, error_model="numpy")(_marked(entry))
