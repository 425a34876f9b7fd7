"""Writing outputs so that neither an interrupt nor a mistake loses anything."""

import glob
import os
import shutil
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from itertools import count
from pathlib import Path
from typing import IO

from bayes_bivbr.errors import InputError

PathLike = str | os.PathLike[str]
_reserved_here: ContextVar[tuple[Path, ...]] = ContextVar("reserved", default=())


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")


def _try_to_lock(file: IO[bytes]) -> bool:
    """Take a lock that ends with the process, however that ends. False if another one has it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:  # a file system without locks
        return True
    return True


def _is_in_place(file: IO[bytes], path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


@contextmanager
def reserved(output: PathLike) -> Iterator[None]:
    """Keep other runs from working on an output meanwhile. They are refused.

    The lock is on a side file that is never read or written: SMB refuses both through any other
    descriptor of a locked file. It is opened for writing, which NFS needs for an exclusive lock.
    """
    path = check_output(output)
    mark = path.with_name(f".{path.name[:100]}.lock")
    with mark.open("ab") as file:
        # The run before may have removed the mark just after it was opened here.
        if not (_try_to_lock(file) and _is_in_place(file, mark)):
            raise InputError(
                f"Another run is writing {output}. Wait until it ends, or choose another name."
            )
        token = _reserved_here.set((*_reserved_here.get(), path))
        try:
            yield
        finally:
            _reserved_here.reset(token)
            if sys.platform == "win32":  # Windows removes no file that is open
                file.close()
            with suppress(OSError):
                mark.unlink()


def _remove_abandoned(path: Path) -> None:
    """Remove the temporary files beside a reserved output. Only a killed run can have left them."""
    for old in path.parent.glob(f".{glob.escape(path.name[:100])}.{'[0-9a-f]' * 8}.tmp"):
        with suppress(OSError):
            old.unlink()


def matching_files(source: object) -> list[Path]:
    """The paths that a path, a pattern or a list of those stands for; none for anything else."""
    if isinstance(source, list | tuple):
        return [path for item in source for path in matching_files(item)]
    if not isinstance(source, str | os.PathLike):
        return []
    path = Path(source).expanduser()
    return [path] if path.exists() else sorted(map(Path, glob.glob(str(path)))) or [path]


def check_output(output: PathLike, inputs: Iterable[object] = ()) -> Path:
    """Refuse an output that is an input or cannot be written. Returns it with links resolved."""
    path = Path(output).expanduser().resolve()
    for source in (found for given in inputs for found in matching_files(given)):
        if source.exists():
            same = path.exists() and path.samefile(source)
            if same or source.resolve() in path.parents:
                raise InputError(
                    f"The output {output} would overwrite the input {source}. Choose another name."
                )
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise InputError(
            f"The output {output} is a folder or a protected file. Choose another name."
        )
    try:
        probe = _beside(path)
        probe.touch()
        probe.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {output}: {error.strerror}. Choose a folder that exists and is writable."
        ) from error
    return path


def output_folder(folder: PathLike) -> Path:
    """Create a folder for outputs."""
    try:
        Path(folder).expanduser().mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot create the folder {folder}: {error.strerror}. Choose another."
        ) from error
    return Path(folder).expanduser()


def _put_in_place(temporary: Path, path: Path) -> None:
    """Replace the output. Where that fails, the finished work is kept beside it."""
    try:
        temporary.replace(path)
    except OSError as error:
        names = (path.with_name(f"{path.stem}.new{n or ''}{path.suffix}") for n in count())
        spare = next(name for name in names if not name.exists())
        try:
            temporary.rename(spare)
        except OSError:
            shutil.copy(temporary, spare)
        raise InputError(
            f"{path} could not be replaced ({error.strerror}), perhaps because it is open "
            f"elsewhere. The new one is {spare}: close the old one, and rename that."
        ) from error


@contextmanager
def atomic(output: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `output` only once it is whole and on disk."""
    path = check_output(output)
    with nullcontext() if path in _reserved_here.get() else reserved(output):
        _remove_abandoned(path)
        temporary = _beside(path)
        try:
            # A private file is never readable by others, not even for a moment.
            temporary.touch(0o600 if path.exists() else 0o666)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if path.exists():
                shutil.copymode(path, temporary)
            _put_in_place(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)


def write_bytes(output: PathLike, content: bytes | memoryview) -> None:
    """Write a whole file atomically."""
    with atomic(output) as temporary:
        temporary.write_bytes(content)
