"""The commands. Each imports what it needs when it runs, so that --help is instant."""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import App, Parameter

import bayes_bivbr as bb
from bayes_bivbr._utils.files import check_output, output_folder
from bayes_bivbr.cli.flags import Reading
from bayes_bivbr.errors import InputError, counted

if TYPE_CHECKING:
    import xarray as xr

    from bayes_bivbr.data.options import ReadOptions
    from bayes_bivbr.verification.summary import Scores

app = App(
    name="bayes-bivbr",
    help="Turn forecasts of extremes into calibrated, spatially coherent ensembles.",
    version=bb.__version__,
    help_format="plaintext",
    default_parameter=Parameter(negative=()),
    suppress_keyboard_interrupt=False,
)

Output = Annotated[Path, Parameter(["--output", "-o"], help="Where to write.")]
Data = Annotated[
    Path, Parameter(help="A text, xlsx, Parquet, netCDF, Zarr or GRIB file, or a quoted pattern.")
]
Model = Annotated[
    str | None, Parameter(help="A TOML spec, or default, paper, classical, observations or quick.")
]
Seed = Annotated[int | None, Parameter(help="Makes the result repeatable.")]
Members = Annotated[int, Parameter(help="The ensemble's size.")]
Json = Annotated[bool, Parameter(help="Print JSON in place of tables.")]
Thresholds = Annotated[
    list[float] | None, Parameter("--threshold", help="A warning level. May be repeated.")
]
Estimator = Annotated[Literal["fair", "empirical"], Parameter(help="Of the ensemble scores.")]
Scheduler = Annotated[str | None, Parameter(help="The address of a Dask scheduler to run on.")]
_DEFAULT = Reading()
_STATION_ROWS = 130


def _read(
    path: Path, flags: Reading, base: "ReadOptions", output: Path | None = None, **how: bool
) -> "xr.Dataset":
    from bayes_bivbr.data.reading import read_with

    options = flags.over(base)
    if output:
        check_output(output, [path, *options.files()])
    return read_with(path, options, **how)


def _options_beside(ensemble: Path | None, base: "ReadOptions") -> "ReadOptions":
    """The options for reading the observations that an ensemble is scored on."""
    from bayes_bivbr.data.ensembles import open_ensemble, options_of

    if ensemble is None:
        return base.for_other_days()
    with open_ensemble(ensemble) as members:
        return options_of(members, base.for_other_days())


def _window(leads: str | None) -> tuple[float, float] | None:
    try:
        ends = [float(end) for end in leads.split("-", 1)] if leads else None
    except ValueError:
        raise InputError(f"--leads takes hours such as 24-72, not '{leads}'.") from None
    return (ends[0], ends[-1]) if ends else None


def _print_scores(scores: "Scores", json: bool) -> None:
    print(scores.to_json() if json else f"{scores}\n\n{scores.station_table(_STATION_ROWS)}")


@app.command(sort_key=0)
def demo(*, output: Output = Path("demo")) -> None:
    """Simulate gusts, fit, predict and verify, with no input and no network."""
    print(
        "Simulating gusts. The first run also compiles, which takes longer.",
        file=sys.stderr,
        flush=True,
    )
    from bayes_bivbr.cli.ahead import compiling_ahead

    with compiling_ahead():
        from bayes_bivbr.cli.demo import run_demo

        fitted, scores = run_demo(output_folder(output))
    print(
        f"{fitted}\n\n{scores}\n\nWrote the data, the fit, the ensemble, storm.png and "
        f"report.html to {output}"
    )


@app.command(sort_key=1)
def dataset(
    name: Literal["dwd-gusts", "us-tmax"],
    /,
    *,
    output: Output,
    source: Annotated[
        Path | None, Parameter("--from", help="A folder with the files; else they are downloaded.")
    ] = None,
    region: Annotated[
        Literal["north", "all"], Parameter(help="Of dwd-gusts. North means above 51 degrees.")
    ] = "north",
) -> None:
    """Write an example data set as train.nc and test.nc."""
    from bayes_bivbr.data.writing import write_netcdf

    paths = [check_output(output_folder(output) / f"{part}.nc") for part in ("train", "test")]
    periods = bb.dwd_gusts(source, region) if name == "dwd-gusts" else bb.us_tmax(source)
    for path, data in zip(paths, periods, strict=True):
        write_netcdf(data, path)
        print(
            f"Wrote {output / path.name}: {data.sizes['station']} stations, {data.sizes['time']} "
            "days"
        )
    print(f"Data: {data.attrs['source']}")


@app.command(sort_key=2)
def check(data: Data, /, *, model: Model = None, reading: Reading = _DEFAULT) -> None:
    """Show what was understood in DATA and what looks wrong, without fitting."""
    from bayes_bivbr.data import quality

    spec = bb.load_spec(model)
    checked = _read(data, reading, spec.data)
    print(quality.describe(checked), flush=True)
    quality.review(checked, spec.components, spec.margins.min_days)


@app.command(sort_key=3)
def fit(
    data: Data,
    /,
    *,
    output: Output,
    model: Model = None,
    seed: Seed = None,
    scheduler: Scheduler = None,
    reading: Reading = _DEFAULT,
) -> None:
    """Fit a model to observations and forecasts, for every lead time in DATA."""
    from bayes_bivbr._utils.parallel import connect
    from bayes_bivbr.cli.ahead import compiling_ahead

    check_output(output, [model])
    spec = bb.load_spec(model)
    checked = _read(data, reading, spec.data, output)
    samples_here = spec.method == "bayesian" and scheduler is None
    with connect(scheduler) as client, compiling_ahead() if samples_here else nullcontext():
        fitted = bb.fit(checked, spec, seed, progress=sys.stderr.isatty(), client=client)
    fitted.save(output)
    print(f"Wrote {output}\n{fitted}")


@app.command(sort_key=4)
def predict(
    fit: Annotated[Path, Parameter(help="The output of fit.")],
    data: Data,
    /,
    *,
    output: Output,
    members: Members = 100,
    seed: Seed = None,
    nearest: Annotated[
        int | None, Parameter(help="Condition each station on this many forecasts only.")
    ] = None,
    plug_in: Annotated[bool, Parameter(help="Use one central estimate for all members.")] = False,
    threads: Annotated[int | None, Parameter(help="Default: every core.")] = None,
    scheduler: Scheduler = None,
    reading: Reading = _DEFAULT,
) -> None:
    """Turn forecasts into an ensemble. After an interrupt, the same command resumes."""
    from bayes_bivbr._utils.parallel import connect
    from bayes_bivbr.fitting.storage import load_model

    check_output(output, [fit])
    model = load_model(fit, to_predict=True)
    fitted, options = bb.Fit(model), model.spec.data.for_other_days()
    forecasts = _read(data, reading, options, output, obs=False, beside_days=model.is_daily)
    with connect(scheduler) as client:
        fitted.predict_to(
            output,
            forecasts,
            members,
            seed,
            nearest=nearest,
            plug_in=plug_in,
            threads=threads,
            client=client,
        )
    leads = f" at {forecasts.sizes['lead']} lead times" if "lead" in forecasts.dims else ""
    days = counted(forecasts.sizes["time"], "day")
    print(f"Wrote {output}: {counted(members, 'member')} on {days}{leads}")


@app.command(sort_key=5)
def verify(
    ensemble: Annotated[Path, Parameter(help="The output of predict.")],
    data: Data,
    /,
    *,
    json: Json = False,
    thresholds: Thresholds = None,
    estimator: Estimator = "fair",
    model: Annotated[
        str | None, Parameter(help="A spec whose data table says how to read DATA.")
    ] = None,
    reading: Reading = _DEFAULT,
) -> None:
    """Score an ensemble beside its raw forecast and the baselines."""
    observed = _read(data, reading, _options_beside(ensemble, bb.load_spec(model).data))
    _print_scores(bb.verify(ensemble, observed, thresholds=thresholds, estimator=estimator), json)


@app.command(sort_key=6)
def crossval(
    data: Data,
    /,
    *,
    model: Model = None,
    folds: Annotated[
        str, Parameter(help="month, year, year-month, or a number of blocks.")
    ] = "month",
    members: Members = 100,
    seed: Seed = None,
    json: Json = False,
    thresholds: Thresholds = None,
    estimator: Estimator = "fair",
    scheduler: Scheduler = None,
    reading: Reading = _DEFAULT,
) -> None:
    """Fit without one period at a time, and score the periods left out."""
    from bayes_bivbr._utils.parallel import connect

    spec = bb.load_spec(model)
    checked = _read(data, reading, spec.data)
    with connect(scheduler) as client:
        scores = bb.crossval(
            checked,
            spec,
            folds=folds,
            members=members,
            seed=seed,
            thresholds=thresholds,
            estimator=estimator,
            client=client,
        )
    _print_scores(scores, json)


@app.command(sort_key=7)
def risk(
    ensemble: Annotated[Path, Parameter(help="The output of predict.")],
    /,
    *,
    output: Annotated[Path, Parameter(["--output", "-o"], help="A CSV file.")],
    threshold: Annotated[float, Parameter(help="The warning level.")],
    area: Annotated[
        str | None, Parameter(help="Stations, separated by commas. Default: all.")
    ] = None,
    at_least: Annotated[int, Parameter(help="How many of them must exceed the level.")] = 1,
    areas: Annotated[
        Path | None, Parameter(help="Named areas: a table of area and station, or GeoJSON.")
    ] = None,
    leads: Annotated[
        str | None, Parameter(help="A window of lead times in hours, such as 24-72.")
    ] = None,
) -> None:
    """Tabulate quantiles, and the chance of exceeding a level at each station and in an area."""
    from bayes_bivbr.prediction.products import write_risk_table

    check_output(output, [ensemble, areas])
    stations = [label.strip() for label in area.split(",")] if area else None
    write_risk_table(
        ensemble,
        output,
        threshold,
        stations=stations,
        at_least=at_least,
        leads=_window(leads),
        areas=areas,
    )
    print(f"Wrote {output}")


@app.command(sort_key=8)
def report(
    fit: Annotated[Path, Parameter(help="The output of fit.")],
    ensemble: Annotated[Path | None, Parameter(help="The output of predict.")] = None,
    data: Annotated[Path | None, Parameter(help="The observations of the predicted days.")] = None,
    /,
    *,
    output: Output,
    thresholds: Thresholds = None,
    reading: Reading = _DEFAULT,
) -> None:
    """Write one self-contained HTML page: a verdict, diagnostics and figures."""
    check_output(output, [fit, ensemble])
    fitted = bb.load(fit)
    options = _options_beside(ensemble, fitted.spec.data)
    observed = _read(data, reading, options, output) if data else None
    bb.report(fitted, ensemble, observed, path=output, thresholds=thresholds)
    print(f"Wrote {output}")
