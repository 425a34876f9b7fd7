"""Taking an ensemble as a Dataset, a DataArray or a file."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from bayes_bivbr._utils.files import PathLike
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers.containers import open_arrays
from bayes_bivbr.data.readers.dates import all_at_midnight
from bayes_bivbr.data.stations import station_labels
from bayes_bivbr.errors import InputError
from bayes_bivbr.record.migration import todays_ensemble

EnsembleLike = xr.Dataset | xr.DataArray | PathLike
FORMAT_VERSION = 4
NEAR_STATION = "near_station"  # the dimension of the cells at which a large map has references


@contextmanager
def open_ensemble(source: EnsembleLike) -> Iterator[xr.Dataset]:
    """Yield a Dataset with `ensemble`. A file's values are read only when they are used."""
    with ExitStack() as files:
        name = "The ensemble"
        if isinstance(source, xr.DataArray):
            data = source.to_dataset(name="ensemble")
        elif isinstance(source, xr.Dataset):
            data = source
        else:
            name = str(source)
            data = files.enter_context(open_arrays(Path(source).expanduser()))
        if data.attrs.get("ensemble_format", FORMAT_VERSION) > FORMAT_VERSION:
            raise InputError(f"{name} was written by a newer bayes-bivbr. Upgrade to read it.")
        if "ensemble" not in data or not {"station", "member"} <= set(data["ensemble"].dims):
            raise InputError(
                f"{name} has no ensemble(time, station, member). Give the output of predict."
            )
        if "lead" in data.coords and data["lead"].dtype.kind == "m":
            data = data.assign_coords(lead=data["lead"] / np.timedelta64(1, "h"))
        yield todays_ensemble(data).assign_coords(station=station_labels(data["station"].values))


def options_of(ensemble: xr.Dataset, options: ReadOptions | None = None) -> ReadOptions:
    """Options that make days of sub-daily observations as the ensemble's fit did."""
    options, times = options or ReadOptions(), ensemble["time"].values
    if all_at_midnight(times):
        options = options.model_copy(update={"daily": True})
    return options.with_day_of(ensemble)
