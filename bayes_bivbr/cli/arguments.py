"""The arguments that commands share, and reading the files that they name."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from bayes_bivbr._utils.files import check_output, matching_files
from bayes_bivbr.cli.flags import Reading
from bayes_bivbr.errors import EmptyInputError, InputError, listing, warn

if TYPE_CHECKING:
    import xarray as xr

    from bayes_bivbr.data.options import ReadOptions
    from bayes_bivbr.record.fit_record import FitRecord

Output = Annotated[Path, Parameter(["--output", "-o"], help="Where to write.")]
Data = Annotated[
    Path, Parameter(help="A text, xlsx, Parquet, netCDF, Zarr or GRIB file, or a quoted pattern.")
]
ModelFlag = Annotated[
    str | None,
    Parameter(help="A TOML spec, or default, quick, climate, paper, classical or observations."),
]
Seed = Annotated[int | None, Parameter(help="Makes the result repeatable.")]
Members = Annotated[int, Parameter(help="The ensemble's size.")]
Json = Annotated[bool, Parameter(help="Print JSON in place of tables.")]
Thresholds = Annotated[
    list[float] | None, Parameter("--threshold", help="A warning level. May be repeated.")
]
Estimator = Annotated[Literal["fair", "empirical"], Parameter(help="Of the ensemble scores.")]
Scheduler = Annotated[str | None, Parameter(help="The address of a Dask scheduler to run on.")]
Onto = Annotated[
    Path | None, Parameter(help="A raster or a table, at whose cells or rows to draw the members.")
]
Verbose = Annotated[bool, Parameter(help="Also print the fit and every score.")]
Predicted = Annotated[Path, Parameter(help="The output of predict.")]
Scored = Annotated[
    Path,
    Parameter(
        name="ENSEMBLE... DATA",
        help="Outputs of predict or daily, or a quoted pattern; and last the observations.",
    ),
]
Fitted = Annotated[Path, Parameter(help="The output of fit.")]


def check_outputs(outputs: dict[str, Path | None], inputs: Sequence[object]) -> None:
    """Refuse outputs, by their flags, that are inputs or one another."""
    given = {flag: check_output(path, inputs) for flag, path in outputs.items() if path}
    if len(set(given.values())) < len(given):
        raise InputError(f"{listing(given)} must be different files.")


def ensembles_and_data(files: Sequence[Path]) -> tuple[list[Path], Path]:
    """The files that are scored, and the last, which they are scored on."""
    if len(files) < 2:
        raise InputError("An ensemble is scored against data. Give both: ENSEMBLE DATA.")
    return list(files[:-1]), files[-1]


def read_data(
    path: Path, flags: Reading, base: "ReadOptions", output: Path | None = None, **how: Any
) -> "xr.Dataset":
    """DATA, with the flags over a spec's options. It must not be the `output`."""
    from bayes_bivbr.data.reading import read_with

    options = flags.over(base)
    if output:
        check_output(output, [path, *options.files()])
    return read_with(path, options, **how)


def read_observations(
    path: Path | None, flags: Reading, model: "FitRecord", with_forecasts: bool = False
) -> "xr.Dataset | None":
    """Observations beside DATA. The flags hold for them too, except those that choose DATA's days.

    If they come `with_forecasts` but have none, they take those of --forecast.
    """
    from bayes_bivbr.data.reading import as_observations

    options = flags.over(model.spec.data.for_other_days())
    found = as_observations(path, options.for_other_days(), model.steps)
    if found is not None and with_forecasts and "forecast" not in found and options.forecast:
        whole_period = options.model_copy(update=dict.fromkeys(("start", "end", "obs")))
        return as_observations(path, whole_period, model.steps)
    return found


def read_newest_observations(
    path: Path | None, flags: Reading, model: "FitRecord"
) -> "xr.Dataset | None":
    """--observed. If its delivery has failed, the day's forecast must still be made."""
    lack = f"There is no {path}"
    try:
        if path is None or matching_files(path)[0].exists():
            return read_observations(path, flags, model)
    except EmptyInputError:
        lack = f"{path} has no values"
    warn(f"{lack}, so this run rests on the earlier observations alone.")
    return None


def read_onto(
    path: Path | None, flags: Reading, model: "FitRecord", run: "xr.Dataset"
) -> "xr.Dataset | None":
    """--onto. The flags may name a table's columns."""
    from bayes_bivbr.data.places import places_beside

    return places_beside(run, path, flags.over(model.spec.data))


def options_beside(ensembles: Path | list[Path], base: "ReadOptions") -> "ReadOptions":
    """The options for reading the observations that some ensembles are scored on."""
    from bayes_bivbr.record.ensemble_file import open_ensemble, options_of
    from bayes_bivbr.verification.issued import each_of

    with open_ensemble(each_of(ensembles)[0]) as members:
        return options_of(members, base.for_other_days())
