"""One ensemble or the many that were issued, opened beside their observations."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple, TypeAlias

import xarray as xr

from bayes_bivbr._utils.files import matching_files
from bayes_bivbr.data.checked import require
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.reading import DataLike, as_dataset
from bayes_bivbr.errors import InputError, collecting_warnings, warn
from bayes_bivbr.products.footprint import by_day
from bayes_bivbr.record.ensemble_file import EnsembleLike, open_ensemble, options_of
from bayes_bivbr.verification.maps import at_stations

Ensembles: TypeAlias = EnsembleLike | Sequence[EnsembleLike]


class Issued(NamedTuple):
    """What is to be scored."""

    ensembles: list[xr.Dataset]  # each at stations
    data: xr.Dataset

    def by_day(self) -> xr.Dataset:
        """For figures: the members over their valid days, from each run's first lead time."""
        parts = [by_day(own, None) for own in self.ensembles]
        if len(parts) == 1:
            return parts[0]
        newest, fewest = parts[-1], min(own.sizes["member"] for own in parts)
        alike = []
        for own in parts:
            members = own["ensemble"].isel(member=slice(fewest)).reset_coords(drop=True)
            members = members.drop_vars("member", errors="ignore")
            alike.append(members.reindex(station=newest["station"].values))
        joined = xr.concat(alike, "time").drop_duplicates("time", keep="last").sortby("time")
        fixed = {k: v.variable for k, v in newest.coords.items() if set(v.dims) <= {"station"}}
        return xr.Dataset({"ensemble": joined}, fixed, newest.attrs)


def each_of(ensembles: Ensembles) -> list[EnsembleLike]:
    """The ensembles that a pattern or a list stands for."""
    if isinstance(ensembles, xr.Dataset | xr.DataArray):
        return [ensembles]
    if isinstance(ensembles, list | tuple):
        if not ensembles:
            raise InputError("The list of ensembles is empty. Give at least one.")
        return [own for item in ensembles for own in each_of(item)]
    if not (paths := matching_files(ensembles)):
        raise InputError(
            f"An ensemble cannot be a {type(ensembles).__name__}. Give the output of predict, its "
            "path, a pattern, or a list of those."
        )
    if not paths[0].exists() and any(mark in str(ensembles) for mark in "*?"):
        raise InputError(f"No file matches the pattern {ensembles}. Check it.")
    return list(paths)


@contextmanager
def open_issued(
    ensembles: Ensembles, data: DataLike, options: ReadOptions | None = None
) -> Iterator[Issued]:
    """The data are read into days as the first ensemble's were."""
    observed, found = None, []
    with ExitStack() as files:
        said: list[tuple[str, type[Warning]]] = []
        for source in each_of(ensembles):
            with ExitStack() as file:
                members = file.enter_context(open_ensemble(source))
                if observed is None:
                    observed = as_dataset(data, options_of(members, options))
                    require(observed, "obs", "verification needs")
                with collecting_warnings() as of_this_one:
                    found.append(at_stations(members, observed))
                said += of_this_one
                if "cell" not in found[-1].coords:  # else its few cells have been loaded
                    files.push(file.pop_all())
        for message, category in dict.fromkeys(said):
            warn(message, category)
        assert observed is not None
        yield Issued(found, observed)
