"""Running tasks on this machine's threads or on a Dask cluster, with results in order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from bayes_bivbr.errors import InputError

T = TypeVar("T")


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler at `address`, or None without one."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install the package with its 'dask' extra."
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one, or check the address."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise InputError(
                f"The Dask scheduler at {address} has no workers. Start some."
            ) from None
        yield client


def _identity(value: T) -> T:
    return value


def in_order(
    function: Callable[..., T],
    shared: Any,
    tasks: Iterable[tuple[Any, ...]],
    threads: int,
    client: Any,
) -> Iterator[T]:
    """Yield `function(shared, *task)` for each task, keeping only a few results ahead."""
    if client is None:
        executor, options, ahead = ThreadPoolExecutor(threads), {}, 2 * threads
    else:
        # As a task, unlike scattered data, it can be made again when a worker is lost.
        executor, options, shared = (
            client,
            {"pure": False},
            client.submit(_identity, shared, pure=False),
        )
        ahead = 2 * max(sum(client.nthreads().values()), 2)
    pending: deque[Any] = deque()
    try:
        for task in tasks:
            pending.append(executor.submit(function, shared, *task, **options))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
        if client is None:
            executor.shutdown(wait=False)
