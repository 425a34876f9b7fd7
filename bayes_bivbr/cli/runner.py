"""Running a command: progress and warnings to standard error, and no traceback for a mistake."""

import gc
import io
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from bayes_bivbr._utils.home import ensure_cache_folders
from bayes_bivbr.cli import answers, climate, commands  # noqa: F401  they add their commands
from bayes_bivbr.cli.app import app
from bayes_bivbr.errors import InputError, printable

_SAFE = "Earlier outputs are unchanged"


def _show_warning(said: set[str], message: Warning | str, category: type[Warning], *_: Any) -> None:
    # Other libraries' notices about their own future are nothing that a user can act on.
    if not issubclass(category, FutureWarning | DeprecationWarning) and str(message) not in said:
        said.add(str(message))
        print(f"warning: {printable(str(message), keep_lines=True)}", file=sys.stderr)


def _failed(status: int, message: str) -> int:
    print(message, file=sys.stderr)
    return status


def run(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit status."""
    log = logging.getLogger("bayes_bivbr")
    handler = logging.StreamHandler(sys.stderr)
    level, log.propagate = log.level, False
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", module="bayes_bivbr")
            warnings.showwarning = partial(_show_warning, set())
            app(list(arguments), result_action="return_value")
    except InputError as error:
        return _failed(2, f"error: {error}")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except MemoryError as error:
        cause = f"out of memory ({error})" if str(error) else "out of memory"
        return _failed(1, f"error: {cause}. Take fewer days, sites or members at a time. {_SAFE}.")
    except OSError as error:
        return _failed(1, f"error: {error}. {_SAFE}.")
    except KeyboardInterrupt:
        return _failed(130, f"Interrupted. {_SAFE}, and predict resumes when run again.")
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = True
    return 0


def main() -> None:
    """The entry point."""
    gc.set_threshold(300_000)  # imports and compilation make millions of objects that stay
    ensure_cache_folders()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a station's name in an ASCII terminal
    status = run(sys.argv[1:])
    gc.freeze()  # spares a last collection on the way out
    sys.exit(status)
