"""Running tasks on this machine's threads or on a Dask cluster, with results in order."""

import logging
import time
from asyncio import CancelledError
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

from bayes_bivbr._utils.version import __version__
from bayes_bivbr.errors import InputError, listing

T = TypeVar("T")
_log = logging.getLogger("bayes_bivbr")
PATIENCE = 60.0  # seconds that a cluster may be without workers
# Code as text, because a process that lacks the package could not unpickle its functions.
_VERSION_THERE = (
    "__import__('importlib.util').util.find_spec('bayes_bivbr') "
    "and __import__('bayes_bivbr').__version__"
)


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler at `address`, or None without one."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one, or check the address."
        ) from None
    with client:
        yield client


def _check_installations(client: Any) -> None:
    versions = {"the scheduler": client.run_on_scheduler(eval, _VERSION_THERE, {})}
    versions |= {f"the worker {k}": v for k, v in client.run(eval, _VERSION_THERE, {}).items()}
    if lacking := [place for place, version in versions.items() if version != __version__]:
        raise InputError(
            f"bayes-bivbr {__version__} is not installed on {listing(lacking)}. Dask's scheduler "
            "needs it as well as its workers. Install it there, and start them again."
        )


def _await(future: Any, client: Any) -> Any:
    """A task's result, unless the cluster stays without workers."""
    # Fetching a finished result also waits for ever if its worker has gone, so a thread does it.
    helper, alone_since = ThreadPoolExecutor(1), None
    fetching = helper.submit(future.result)
    try:
        while not wait([fetching], timeout=min(5.0, PATIENCE)).done:
            if client.status != "running":
                raise ConnectionError
            if client.nthreads():
                alone_since = None
            elif alone_since is None:
                alone_since = time.monotonic()
                _log.warning("The cluster has no workers. Waiting %.0f s for one.", PATIENCE)
            elif time.monotonic() - alone_since > PATIENCE:
                raise InputError(
                    f"The Dask cluster has had no workers for {PATIENCE:.0f} s. Start some and run "
                    "this again: a prediction to a file keeps its finished parts."
                )
        return fetching.result()
    finally:
        if not fetching.done():
            future.cancel()
        helper.shutdown(wait=False)


def _identity(value: T) -> T:
    return value


def _is_gone(client: Any) -> bool:
    """Whether a client has lost its scheduler."""
    try:
        return client.status != "running" or not client.sync(
            client.scheduler.identity, callback_timeout=5
        )
    except Exception:  # Dask raises many kinds, by where the connection broke
        return True


@contextmanager
def _naming_a_lost_scheduler(client: Any) -> Iterator[None]:
    try:
        yield
    except (Exception, CancelledError) as error:
        if client is None or isinstance(error, InputError) or not _is_gone(client):
            raise
        raise InputError(
            "The Dask scheduler stopped answering. Start it and run this again: a prediction to a "
            "file keeps its finished parts."
        ) from None


def in_order(
    function: Callable[..., T],
    shared: Any,
    tasks: Iterable[tuple[Any, ...]],
    threads: int,
    client: Any = None,
) -> Iterator[T]:
    """Yield `function(shared, *task)` for each task, keeping only a few results ahead.

    With no client and 0 threads, the tasks run in this thread, where they can be interrupted.
    """
    if client is None and threads == 0:
        yield from (function(shared, *task) for task in tasks)
        return
    pending: deque[Any] = deque()

    def oldest() -> T:
        return pending.popleft().result() if client is None else _await(pending.popleft(), client)

    with _naming_a_lost_scheduler(client):
        if client is None:
            executor, options, ahead = ThreadPoolExecutor(threads), {}, 2 * threads
        else:
            _check_installations(client)
            executor, options = client, {"pure": False}
            ahead = 2 * max(sum(client.nthreads().values()), 2)
            # As a task, unlike scattered data, it can be made again when a worker is lost.
            shared = client.submit(_identity, shared, pure=False)
        try:
            for task in tasks:
                pending.append(executor.submit(function, shared, *task, **options))
                if len(pending) > ahead:
                    yield oldest()
            while pending:
                yield oldest()
        finally:
            for future in pending:
                future.cancel()
            if client is None:
                executor.shutdown(wait=False)
