"""Putting a job's blocks together: in memory, or in a file.

A file needs little memory and can be resumed. Finished blocks wait in a folder beside it. They are
named by a fingerprint of the whole job, so a block of another fit, seed or forecast is never taken.
"""

import errno
import logging
import os
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from bayes_bivbr._utils.files import PathLike, atomic, check_output, write_bytes
from bayes_bivbr._utils.fingerprint import fingerprint
from bayes_bivbr._utils.limits import choose_seed, enforce
from bayes_bivbr._utils.types import Array
from bayes_bivbr._utils.version import __version__
from bayes_bivbr.data.writing import netcdf_bytes
from bayes_bivbr.prediction.job import Job

_log = logging.getLogger("bayes_bivbr")


def in_memory(job: Job, blocks: Iterable[dict[str, Array]]) -> xr.Dataset:
    """The whole ensemble, from the blocks that the job is yet to run."""
    template, sizes = job.template, job.template.sizes
    enforce("values in memory", template["time"].size * sizes["station"] * sizes["member"])
    parts = list(blocks)

    def whole(name: str) -> Array:
        return parts[0][name] if len(parts) == 1 else np.concatenate([own[name] for own in parts])

    daily = {
        name: (own.dims(template), whole(name), own.attrs) for name, own in job.variables.items()
    }
    return template.assign(daily)[[*daily, *template.data_vars]]


def _folder(output: PathLike) -> Path:
    path = check_output(output)
    return path.with_name(f"{path.name}.parts")


def resumed_seed(output: PathLike, seed: int | None) -> int:
    """The seed as given; else that of an interrupted run; else a fresh one."""
    note = _folder(output) / "seed"
    return int(note.read_text()) if seed is None and note.is_file() else choose_seed(seed)


def _create(file: h5netcdf.File, job: Job, name: str, dtype: np.dtype) -> None:
    """Add a daily variable to a file, and name its auxiliary coordinates."""
    dims, coords = job.variables[name].dims(job.template), job.template.coords
    labels = [str(k) for k, v in coords.items() if k not in dims and set(v.dims) <= set(dims)]
    created = file.create_variable(name, dims, dtype)
    created.attrs.update(job.variables[name].attrs, coordinates=" ".join(labels))


def _assemble(job: Job, parts: list[Path], output: PathLike) -> None:
    header = netcdf_bytes(job.template)
    with atomic(output) as temporary:
        # HDF5 does not survive running out of space, so ask first.
        if (
            shutil.disk_usage(temporary.parent).free
            < 1.02 * sum(p.stat().st_size for p in parts) + len(header) + 2**20
        ):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(output))
        temporary.write_bytes(header)
        with temporary.open("r+b") as handle, h5netcdf.File(handle, "a") as file:
            for block, part in zip(job.blocks, parts, strict=True):
                with np.load(part) as saved:
                    for name in job.variables:
                        values = saved[name]
                        if name not in file.variables:
                            _create(file, job, name, values.dtype)
                        file.variables[name][block] = values


def to_file(
    job: Job,
    output: PathLike,
    threads: int | None,
    client: Any,
    convert: Callable[[Path, PathLike], object] | None = None,
) -> None:
    """Predict the blocks that are not there yet, and put the output together.

    It is netCDF, unless `convert` makes it of that.
    """
    folder, mark = _folder(output), fingerprint((__version__, job))
    folder.mkdir(exist_ok=True)
    write_bytes(folder / "seed", str(job.plan.seed).encode())
    parts = [folder / f"{mark}-{block.start}-{block.stop}.npz" for block in job.blocks]
    todo = {part: own for part, own in zip(parts, job.blocks, strict=True) if not part.exists()}
    if len(todo) < len(parts):
        _log.info("Resuming: %d of %d blocks are done", len(parts) - len(todo), len(parts))
    for block, part in zip(job.run(list(todo.values()), threads, client), todo, strict=True):
        with atomic(part) as temporary, temporary.open("wb") as file:
            np.savez(file, **block)  # type: ignore[arg-type]
    if convert is None:
        _assemble(job, parts, output)
    else:
        _assemble(job, parts, folder / "whole.nc")
        convert(folder / "whole.nc", output)
    for pattern in ("seed", "whole.nc", "*-*-*.npz", ".*.tmp", ".*.lock"):
        for ours in folder.glob(pattern):
            ours.unlink()
    if not any(folder.iterdir()):
        folder.rmdir()
