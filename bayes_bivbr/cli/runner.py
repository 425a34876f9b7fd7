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
from bayes_bivbr.cli.commands import app
from bayes_bivbr.errors import InputError, printable


def _show_warning(said: set[str], message: Warning | str, category: type[Warning], *_: Any) -> None:
    # Other libraries' notices about their own future are nothing that a user can act on.
    if not issubclass(category, FutureWarning | DeprecationWarning) and str(message) not in said:
        said.add(str(message))
        print(f"warning: {printable(str(message), keep_lines=True)}", file=sys.stderr)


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
        print(f"error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except MemoryError as error:
        print(
            f"error: out of memory{f' ({error})' if str(error) else ''}. Take fewer days, sites or "
            "members at a time. Earlier outputs are unchanged.",
            file=sys.stderr,
        )
        return 1
    except OSError as error:
        print(f"error: {error}. Earlier outputs are unchanged.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(
            "Interrupted. Earlier outputs are unchanged, and predict resumes when run again.",
            file=sys.stderr,
        )
        return 130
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
