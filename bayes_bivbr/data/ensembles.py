"""Taking an ensemble as a Dataset, a DataArray or a file."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import xarray as xr

from bayes_bivbr.data.arrays import open_arrays
from bayes_bivbr.data.checked import station_labels
from bayes_bivbr.errors import InputError
from bayes_bivbr.files import PathLike

EnsembleLike = xr.Dataset | xr.DataArray | PathLike
FORMAT_VERSION = 1


@contextmanager
def open_ensemble(source: EnsembleLike) -> Iterator[xr.Dataset]:
    """Yield a Dataset with `ensemble`. A file's values are read only when they are used."""
    with ExitStack() as files:
        if isinstance(source, xr.DataArray):
            data = source.to_dataset(name="ensemble")
        else:
            data = (
                source
                if isinstance(source, xr.Dataset)
                else files.enter_context(open_arrays(Path(source)))
            )
        name = "The ensemble" if isinstance(source, xr.Dataset | xr.DataArray) else str(source)
        if data.attrs.get("ensemble_format", FORMAT_VERSION) > FORMAT_VERSION:
            raise InputError(f"{name} was written by a newer bayes-bivbr. Upgrade to read it.")
        if "ensemble" not in data or not {"station", "member"} <= set(data["ensemble"].dims):
            raise InputError(
                f"{name} has no ensemble(time, station, member). Give the output of predict."
            )
        yield data.assign_coords(station=station_labels(data["station"].values))
