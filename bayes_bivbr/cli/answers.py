"""The commands that turn members into answers. Each imports what it needs when it runs."""

from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

from cyclopts import Parameter

import bayes_bivbr as bb
from bayes_bivbr._utils.files import check_output, reserved, write_bytes
from bayes_bivbr._utils.formats import format_of, refuse_other_formats
from bayes_bivbr.cli.app import app
from bayes_bivbr.cli.arguments import (
    Fitted,
    Members,
    Onto,
    Predicted,
    Seed,
    check_outputs,
    options_beside,
    read_data,
    read_newest_observations,
    read_onto,
)
from bayes_bivbr.cli.flags import Districts, Reading, Risk, Tables, Warned, window_of
from bayes_bivbr.errors import listing

_DEFAULT, _ANYWHERE, _NO_DISTRICTS, _PLAIN_TABLES = Reading(), Warned(), Districts(), Tables()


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


def _areas_of_the_page(table: dict[str, Any]) -> dict[str, Any]:
    """Those of the risk table. Where that has none, the page shows each station alone."""
    areas = {"the area": table["stations"]} if table["stations"] else table["areas"]
    return {"areas": areas, "at_least": table["at_least"], "share": table["share"]} if areas else {}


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
            bb.outlook(kept, risk.threshold, path=page, **_areas_of_the_page(table))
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
