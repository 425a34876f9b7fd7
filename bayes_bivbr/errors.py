"""The exception and the warnings that the package raises on purpose."""

import logging
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
Collected = list[tuple[str, type[Warning]]]
_collected: ContextVar[Collected | None] = ContextVar("collected", default=None)


def printable(text: str, keep_lines: bool = False) -> str:
    """Text with its control characters written out, so that a name cannot steer a terminal."""
    return _CONTROL.sub(
        lambda found: found[0] if keep_lines and found[0] == "\n" else ascii(found[0])[1:-1], text
    )


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the fix."""

    def __str__(self) -> str:
        return printable(super().__str__())


class EmptyInputError(InputError):
    """A file is whole, but has no values."""


class MissingTimeError(InputError):
    """A table has no times."""


class DataWarning(UserWarning):
    """The data were used, but something in them needs a look."""


class ConvergenceWarning(UserWarning):
    """A Markov chain may not represent its target."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue one of the package's warnings."""
    if (collected := _collected.get()) is None:
        warnings.warn(printable(message), category, stacklevel=3)
    else:
        collected.append((message, category))


def tell(message: str) -> None:
    """Say what was decided for the user. It shows even where logging is not set up."""
    logging.getLogger("bayes_bivbr").warning(printable(message))


@contextmanager
def collecting_warnings() -> Iterator[Collected]:
    """Hold back the package's warnings in this thread. `catch_warnings` would affect all."""
    collected: Collected = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join items for a message, counting those past the first `most`."""
    names = [printable(str(item)) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(count: int, one: str, many: str | None = None) -> str:
    """A count with its noun, such as "1 station" or "3 stations"."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"
