"""Writing a prediction block by block, so that it needs little memory and can be resumed.

Finished blocks wait in a folder beside the output. They are named by a fingerprint of the whole
job, so a block of another fit, seed or forecast is never taken by mistake.
"""

import errno
import logging
import os
import shutil
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np

from bayes_bivbr._utils.files import PathLike, atomic, check_output, write_bytes
from bayes_bivbr._utils.fingerprint import fingerprint
from bayes_bivbr._utils.limits import choose_seed
from bayes_bivbr._utils.version import __version__
from bayes_bivbr.data.writing import netcdf_bytes
from bayes_bivbr.prediction.job import Prediction

_log = logging.getLogger("bayes_bivbr")


def _folder(output: PathLike) -> Path:
    path = check_output(output)
    return path.with_name(f"{path.name}.parts")


def resumed_seed(output: PathLike, seed: int | None) -> int:
    """The seed as given; else that of an interrupted run; else a fresh one."""
    note = _folder(output) / "seed"
    return int(note.read_text()) if seed is None and note.is_file() else choose_seed(seed)


def _labels(job: Prediction, name: str) -> str:
    """The auxiliary coordinates of a daily variable."""
    coords, dims = job.frame.coords, set(job.dims(name))
    return " ".join(str(k) for k, v in coords.items() if k not in dims and set(v.dims) <= dims)


def _assemble(job: Prediction, parts: list[Path], output: PathLike) -> None:
    header = netcdf_bytes(job.frame)
    with atomic(output) as temporary:
        # HDF5 does not survive running out of space, so ask first.
        if (
            shutil.disk_usage(temporary.parent).free
            < 1.02 * sum(p.stat().st_size for p in parts) + len(header) + 2**20
        ):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(output))
        temporary.write_bytes(header)
        with temporary.open("r+b") as handle, h5netcdf.File(handle, "a") as file:
            for days, part in zip(job.blocks, parts, strict=True):
                with np.load(part) as block:
                    for name in block.files:
                        if name not in file.variables:
                            created = file.create_variable(name, job.dims(name), block[name].dtype)
                            created.attrs.update(job.attrs(name), coordinates=_labels(job, name))
                        file.variables[name][days] = block[name]


def stream(job: Prediction, output: PathLike, threads: int | None, client: Any) -> None:
    """Predict the blocks that are not there yet, and put the output together."""
    folder, mark = _folder(output), fingerprint((__version__, job))
    folder.mkdir(exist_ok=True)
    write_bytes(folder / "seed", str(job.plan.seed).encode())
    parts = [folder / f"{mark}-{days.start}-{days.stop}.npz" for days in job.blocks]
    todo = {part: days for part, days in zip(parts, job.blocks, strict=True) if not part.exists()}
    if len(todo) < len(parts):
        _log.info("Resuming: %d of %d blocks are done", len(parts) - len(todo), len(parts))
    for block, part in zip(job.run(list(todo.values()), threads, client), todo, strict=True):
        with atomic(part) as temporary, temporary.open("wb") as file:
            np.savez(file, **block)  # type: ignore[arg-type]
    _assemble(job, parts, output)
    for pattern in ("seed", "*-*-*.npz", ".*.tmp", ".*.lock"):
        for ours in folder.glob(pattern):
            ours.unlink()
    if not any(folder.iterdir()):
        folder.rmdir()
