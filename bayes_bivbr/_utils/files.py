"""Writing outputs so that neither an interrupt nor a mistake loses anything."""

import glob
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bayes_bivbr.errors import InputError

PathLike = str | os.PathLike[str]


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")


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
        probe.unlink()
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


@contextmanager
def atomic(output: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `output` only once it is whole and on disk."""
    path = check_output(output)
    temporary = _beside(path)
    try:
        if path.exists():  # a private file is never readable by others, not even for a moment
            temporary.touch(0o600)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_bytes(output: PathLike, content: bytes | memoryview) -> None:
    """Write a whole file atomically."""
    with atomic(output) as temporary:
        temporary.write_bytes(content)
