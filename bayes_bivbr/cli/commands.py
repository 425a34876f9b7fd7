"""The commands that fit, predict and score.

Each imports what it needs when it runs, so that --help is instant.
"""

import sys
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

import bayes_bivbr as bb
from bayes_bivbr._utils.files import check_output, output_folder, reserved
from bayes_bivbr._utils.formats import refuse_other_formats
from bayes_bivbr.cli.app import app
from bayes_bivbr.cli.arguments import (
    Data,
    Estimator,
    Fitted,
    Json,
    Members,
    ModelFlag,
    Onto,
    Output,
    Scheduler,
    Scored,
    Seed,
    Thresholds,
    Verbose,
    ensembles_and_data,
    options_beside,
    read_data,
    read_observations,
    read_onto,
)
from bayes_bivbr.cli.flags import Reading, Warned
from bayes_bivbr.errors import counted

if TYPE_CHECKING:
    from bayes_bivbr.verification.summary import Scores

_DEFAULT = Reading()
_ANYWHERE = Warned()
_STATION_ROWS = 130


def _print_scores(scores: "Scores", json: bool) -> None:
    print(scores.to_json() if json else f"{scores}\n\n{scores.station_table(_STATION_ROWS)}")


@app.command(sort_key=0)
def demo(*, output: Output = Path("demo"), verbose: Verbose = False) -> None:
    """Simulate gusts, fit, predict and verify, with no input and no network."""
    first_words = "Simulating gusts. The first run also compiles, which takes longer."
    print(first_words, file=sys.stderr, flush=True)
    from bayes_bivbr.cli.ahead import compiling_ahead

    with reserved(output_folder(output) / "fit.nc"), compiling_ahead():
        from bayes_bivbr.cli.demo import in_plain_words, run_demo

        fitted, scores = run_demo(output_folder(output))
    print(f"\n{fitted}\n\n{scores}\n" if verbose else "")
    print(in_plain_words(fitted, scores))
    pages = "storm.png, outlook.html and report.html"
    print(f"\nWrote the data, the fit, the ensemble, {pages} to {output}")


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
        sizes = f"{data.sizes['station']} stations, {data.sizes['time']} days"
        print(f"Wrote {output / path.name}: {sizes}")
    print(f"Data: {data.attrs['source']}")


@app.command(sort_key=2)
def check(data: Data, /, *, model: ModelFlag = None, reading: Reading = _DEFAULT) -> None:
    """Show what was understood in DATA and what looks wrong, without fitting."""
    from bayes_bivbr.data import quality
    from bayes_bivbr.data.yearly_maxima import yearly_maxima

    spec = bb.load_spec(model)
    checked = read_data(data, reading, spec.data)
    print(quality.describe(checked), flush=True)
    if "obs" in checked and "forecast" not in checked and "forecast" in spec.components:
        print(quality.without_a_forecast(checked), flush=True)
        spec = bb.load_spec("climate") if model is None else spec
    if spec.margins.yearly_maxima and "obs" in checked:
        checked = yearly_maxima(checked, spec.margins.first_month, spec.margins.covariates)
    quality.review(checked, spec.components, spec.margins.min_days)


@app.command(sort_key=3)
def fit(
    data: Data,
    /,
    *,
    output: Output,
    model: ModelFlag = None,
    seed: Seed = None,
    scheduler: Scheduler = None,
    reading: Reading = _DEFAULT,
) -> None:
    """Fit a model to observations and forecasts, for every lead time in DATA."""
    from bayes_bivbr._utils.parallel import connect
    from bayes_bivbr.cli.ahead import compiling_ahead

    check_output(output, [model, data])
    refuse_other_formats(output, "A fit", "netCDF", ".nc")
    spec = bb.load_spec(model)
    samples_here = spec.method == "bayesian" and scheduler is None
    with reserved(output):
        checked = read_data(data, reading, spec.data, output)
        with connect(scheduler) as client, compiling_ahead() if samples_here else nullcontext():
            fitted = bb.fit(checked, spec, seed, progress=sys.stderr.isatty(), client=client)
        fitted.save(output)
    print(f"Wrote {output}\n{fitted}")


@app.command(sort_key=4)
def predict(
    fit: Fitted,
    data: Data,
    /,
    *,
    output: Annotated[
        Path,
        Parameter(["--output", "-o"], help="netCDF; or the members as .tif, .geojson or .csv."),
    ],
    members: Members = 100,
    seed: Seed = None,
    given: Annotated[
        Path | None, Parameter(help="Observations of the predicted days, which members then equal.")
    ] = None,
    history: Annotated[
        Path | None, Parameter(help="Observations and forecasts of earlier days, to correct by.")
    ] = None,
    onto: Onto = None,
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
    from bayes_bivbr.record.fit_file import load_record

    check_output(output, [fit, given, history, onto])
    model = load_record(fit, to_predict=True)
    fitted, options = bb.Fit(model), model.spec.data.for_other_days()
    forecasts = read_data(data, reading, options, output, wanted="forecasts", beside=model.steps)
    with connect(scheduler) as client:
        fitted.predict_to(
            output,
            forecasts,
            members,
            seed,
            given=read_observations(given, reading, model),
            history=read_observations(history, reading, model, with_forecasts=True),
            onto=read_onto(onto, reading, model, forecasts),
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
    *files: Scored,
    json: Json = False,
    thresholds: Thresholds = None,
    estimator: Estimator = "fair",
    model: Annotated[
        str | None, Parameter(help="A spec whose data table says how to read DATA.")
    ] = None,
    warned: Warned = _ANYWHERE,
    reading: Reading = _DEFAULT,
) -> None:
    """Score an ensemble, or all that were issued, beside the raw forecast and the baselines."""
    ensembles, data = ensembles_and_data(files)
    observed = read_data(data, reading, options_beside(ensembles, bb.load_spec(model).data))
    how = {"thresholds": thresholds, "estimator": estimator, **asdict(warned)}
    _print_scores(bb.verify(ensembles, observed, **how), json)


@app.command(sort_key=6)
def crossval(
    data: Data,
    /,
    *,
    model: ModelFlag = None,
    folds: Annotated[
        str, Parameter(help="month, year, year-month, or a number of blocks.")
    ] = "month",
    given: Annotated[
        bool, Parameter(help="Also leave out stations in turn, and predict them given the others.")
    ] = False,
    new_sites: Annotated[
        bool, Parameter(help="Also leave stations out of the fit, as the places of a map are.")
    ] = False,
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
    checked = read_data(data, reading, spec.data)
    with connect(scheduler) as client:
        scores = bb.crossval(
            checked,
            spec,
            folds=folds,
            given=given,
            new_sites=new_sites,
            members=members,
            seed=seed,
            thresholds=thresholds,
            estimator=estimator,
            client=client,
        )
    _print_scores(scores, json)


@app.command(sort_key=14)
def report(
    fit: Fitted,
    /,
    *files: Scored,
    output: Output,
    thresholds: Thresholds = None,
    warned: Warned = _ANYWHERE,
    reading: Reading = _DEFAULT,
) -> None:
    """Write one self-contained HTML page: a verdict, diagnostics and figures."""
    check_output(output, [fit, *files])
    refuse_other_formats(output, "A report", "HTML", ".html")
    fitted, ensembles, observed = bb.load(fit), None, None
    if files:
        ensembles, data = ensembles_and_data(files)
        observed = read_data(data, reading, options_beside(ensembles, fitted.spec.data), output)
    bb.report(fitted, ensembles, observed, path=output, thresholds=thresholds, **asdict(warned))
    print(f"Wrote {output}")
