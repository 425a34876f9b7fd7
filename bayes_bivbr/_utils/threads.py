"""Using the cores so that results do not depend on their number. BLAS is kept to one thread."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller sees it)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users: list[Any] = []
_controller = cache(ThreadpoolController)
_alone = ContextVar("one core", default=False)


def cores() -> int:
    """The cores that this thread's work may use."""
    if _alone.get():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def one_core() -> Iterator[None]:
    """Keep this thread's work to one core, as a cluster's scheduler expects of a task."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


@contextmanager
def serial_blas() -> Iterator[None]:
    """The limit is global, so it is lifted only when the last thread has left."""
    with _lock:
        _users.append(None if _users else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if limit := _users.pop():
                limit.restore_original_limits()
