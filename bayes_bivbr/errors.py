"""The exception and the warnings that the package raises on purpose."""

import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the fix."""


class DataWarning(UserWarning):
    """The data were used, but something in them needs a look."""


class ConvergenceWarning(UserWarning):
    """A Markov chain may not represent its target."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue one of the package's warnings."""
    warnings.warn(message, category, stacklevel=3)


def listing(items: Iterable[object], most: int = 10) -> str:
    """Join items for a message, counting those past the first `most`."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
