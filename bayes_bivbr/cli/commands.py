"""The commands. Each imports what it needs when it runs, so that --help is instant."""

import sys
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import App, Parameter

import bayes_bivbr as bb
from bayes_bivbr._utils.files import check_output, output_folder, reserved, write_bytes
from bayes_bivbr._utils.formats import format_of, refuse_other_formats
from bayes_bivbr.cli.arguments import (
    Data,
    Estimator,
    Fitted,
    Json,
    Members,
    ModelFlag,
    Onto,
    Output,
    Predicted,
    Scheduler,
    Seed,
    Thresholds,
    Verbose,
    check_outputs,
    options_beside,
    read_data,
    read_newest_observations,
    read_observations,
    read_onto,
)
from bayes_bivbr.cli.flags import Districts, Reading, Risk, Tables, Warned, window_of
from bayes_bivbr.errors import counted, listing

if TYPE_CHECKING:
    from bayes_bivbr.verification.summary import Scores

app = App(
    name="bayes-bivbr",
    help="Turn forecasts of extremes into calibrated, spatially coherent ensembles.",
    version=bb.__version__,
    help_format="plaintext",
    default_parameter=Parameter(negative=()),
    suppress_keyboard_interrupt=False,
)

_DEFAULT = Reading()
_ANYWHERE, _NO_DISTRICTS, _PLAIN_TABLES = Warned(), Districts(), Tables()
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

    spec = bb.load_spec(model)
    checked = read_data(data, reading, spec.data)
    print(quality.describe(checked), flush=True)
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
    ensemble: Predicted,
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
    observed = read_data(data, reading, options_beside(ensemble, bb.load_spec(model).data))
    _print_scores(bb.verify(ensemble, observed, thresholds=thresholds, estimator=estimator), json)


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


@app.command(sort_key=7)
def risk(
    ensemble: Predicted,
    /,
    *,
    output: Annotated[
        Path, Parameter(["--output", "-o"], help="A CSV file, or a .tif, .nc or .geojson.")
    ],
    risk: Risk,
) -> None:
    """Tabulate quantiles, and the chance of exceeding a level at each station and in an area."""
    from bayes_bivbr.products.areas import files_of
    from bayes_bivbr.products.risk_table import write_risk_table

    check_output(output, [ensemble, *files_of(risk.areas)])
    write_risk_table(ensemble, output, **risk.arguments())
    print(f"Wrote {output}")


@app.command(sort_key=8)
def daily(
    fit: Fitted,
    run: Annotated[Path, Parameter(help="The newest run of the weather model, as DATA.")],
    /,
    *,
    output: Annotated[
        Path, Parameter(["--output", "-o"], help="The risk table, as `risk` writes it.")
    ],
    history: Annotated[
        Path, Parameter(help="A netCDF file that this command makes and keeps up to date.")
    ],
    risk: Risk,
    observed: Annotated[Path | None, Parameter(help="The newest observations.")] = None,
    ensemble: Annotated[
        Path | None, Parameter(help="Where to keep the members. Default: nowhere.")
    ] = None,
    page: Annotated[
        Path | None, Parameter(help="Where to write the run's page, as `outlook` does.")
    ] = None,
    onto: Onto = None,
    members: Members = 100,
    seed: Seed = 0,
    reading: Reading = _DEFAULT,
) -> None:
    """Add a run and new observations to a history, predict with it, and tabulate the risk."""
    from bayes_bivbr.data.writing import write_netcdf
    from bayes_bivbr.drift import history_file, history_update
    from bayes_bivbr.products.areas import files_of
    from bayes_bivbr.products.outlook import refuse_a_bare_grid
    from bayes_bivbr.products.risk_table import write_risk_table
    from bayes_bivbr.record.fit_file import load_record

    model = load_record(fit, to_predict=True)
    options = model.spec.data.for_other_days()
    inputs = [fit, run, observed, onto, *files_of(risk.areas), *reading.over(options).files()]
    outputs = {"--output": output, "--history": history, "--ensemble": ensemble, "--page": page}
    check_outputs(outputs, inputs)
    if ensemble:
        refuse_other_formats(ensemble, "--ensemble", "netCDF", ".nc")
    if page:
        refuse_other_formats(page, "--page", "HTML", ".html")
    table = risk.arguments()
    with reserved(history), reserved(output), TemporaryDirectory() as scratch:
        forecasts = read_data(run, reading, options, wanted="forecasts", beside=model.steps)
        newest = read_newest_observations(observed, reading, model)
        past = history_update.updated(model, check_output(history), forecasts, newest)
        kept = ensemble or Path(scratch, "ensemble.nc")
        recent = history_file.days_to_learn_from(past, forecasts)
        places = read_onto(onto, reading, model, forecasts)
        if page and not risk.areas:
            refuse_a_bare_grid(forecasts if places is None else places)
        bb.Fit(model).predict_to(kept, forecasts, members, seed, history=recent, onto=places)
        write_netcdf(past, history)
        write_risk_table(kept, output, **table)
        if page:
            areas = {"the area": table["stations"]} if risk.area else table["areas"]
            enough = {"at_least": risk.at_least, "share": risk.share} if areas else {}
            bb.outlook(kept, risk.threshold, path=page, areas=areas, **enough)
    print(f"Wrote {output}" + (f" and {page}" if page else ""))


@app.command(sort_key=9)
def outlook(
    ensemble: Predicted,
    /,
    *,
    output: Annotated[Path, Parameter(["--output", "-o"], help="An HTML file.")],
    thresholds: Annotated[
        list[float], Parameter("--threshold", help="A warning level. May be repeated.")
    ],
    start: Annotated[
        str | None, Parameter(help="The run to show, or the first day. Default: the newest.")
    ] = None,
    warned: Warned = _ANYWHERE,
) -> None:
    """Write one self-contained HTML page: each district's chance of each level, day by day."""
    bb.outlook(ensemble, thresholds, path=output, start=start, **asdict(warned))
    print(f"Wrote {output}")


@app.command(sort_key=10)
def footprint(
    ensemble: Annotated[Path, Parameter(help="The output of predict, usually with --given.")],
    data: Annotated[Path | None, Parameter(help="Observations, to mark on top.")] = None,
    /,
    *,
    output: Annotated[
        Path,
        Parameter(
            ["--output", "-o"], help="A PNG file; or its values as .tif, .nc, .geojson or .csv."
        ),
    ],
    day: Annotated[
        str | None, Parameter(help="The valid day. Default: the one with the highest members.")
    ] = None,
    reading: Reading = _DEFAULT,
) -> None:
    """Map one day's median, and the width of its 90% interval."""
    check_output(output, [ensemble, data])
    if format_of(output):
        from bayes_bivbr.products.footprint import footprint_of, one_day

        bb.export(footprint_of(one_day(ensemble, day, reading.lead)), output)
    else:
        from bayes_bivbr.plots.style import as_png

        options = options_beside(ensemble, bb.Spec().data)
        observed = read_data(data, reading, options, output) if data else None
        write_bytes(
            output, as_png(bb.plots.footprint(ensemble, day, data=observed, lead=reading.lead))
        )
    print(f"Wrote {output}")


@app.command(sort_key=11)
def loss(
    ensemble: Predicted,
    /,
    portfolio: Annotated[
        Path, Parameter(help="A table with value, and with station or a position.")
    ],
    curve: Annotated[
        Path, Parameter(help="A table of the gust, and the share of the value that is lost.")
    ],
    *,
    output: Annotated[
        Path, Parameter(["--output", "-o"], help="A CSV file, or a .nc or .geojson.")
    ],
    figure: Annotated[
        Path | None, Parameter(help="A PNG file, for the chance of passing each loss.")
    ] = None,
    left_out: Annotated[
        Path | None, Parameter(help="A CSV file, for the addresses that have no members.")
    ] = None,
    leads: Annotated[
        str | None, Parameter(help="Lead times such as 24-72, whose highest gust counts once.")
    ] = None,
    districts: Districts = _NO_DISTRICTS,
    tables: Tables = _PLAIN_TABLES,
) -> None:
    """Put a damage curve over a portfolio, and rank the storms or days by their loss."""
    from bayes_bivbr.cli.loss import ranking, write_figure, write_left_out
    from bayes_bivbr.products.areas import files_of, read_areas
    from bayes_bivbr.products.loss_table import check_format, write_loss_table
    from bayes_bivbr.products.losses import losses_of
    from bayes_bivbr.record.ensemble_file import open_ensemble

    inputs = [ensemble, portfolio, curve, *files_of(districts.areas)]
    outputs = {"--output": output, "--figure": figure, "--left-out": left_out}
    check_outputs(outputs, inputs)
    check_format(output, districts.areas is not None)
    if figure:
        refuse_other_formats(figure, "--figure", "PNG", ".png")
    if left_out:
        refuse_other_formats(left_out, "--left-out", "CSV", ".csv")
    areas = read_areas(districts.areas, districts.area_name) if districts.areas else None
    with open_ensemble(ensemble) as members:
        found = losses_of(members, portfolio, curve, areas, window_of(leads), tables.options())
    write_loss_table(found, output)
    if figure:
        write_figure(found, figure)
    if left_out:
        write_left_out(found, left_out)
    print(f"{ranking(found)}\nWrote {listing(filter(None, outputs.values()))}")


@app.command(sort_key=12)
def report(
    fit: Fitted,
    ensemble: Annotated[Path | None, Parameter(help="The output of predict.")] = None,
    data: Annotated[Path | None, Parameter(help="The observations of the predicted days.")] = None,
    /,
    *,
    output: Output,
    thresholds: Thresholds = None,
    reading: Reading = _DEFAULT,
) -> None:
    """Write one self-contained HTML page: a verdict, diagnostics and figures."""
    check_output(output, [fit, ensemble, data])
    refuse_other_formats(output, "A report", "HTML", ".html")
    fitted = bb.load(fit)
    options = options_beside(ensemble, fitted.spec.data)
    observed = read_data(data, reading, options, output) if data else None
    bb.report(fitted, ensemble, observed, path=output, thresholds=thresholds)
    print(f"Wrote {output}")
