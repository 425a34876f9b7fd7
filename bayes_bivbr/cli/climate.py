"""The commands that say how rare it was. Each imports what it needs when it runs."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

import bayes_bivbr as bb
from bayes_bivbr._utils.files import check_output, write_bytes
from bayes_bivbr._utils.formats import format_of
from bayes_bivbr.cli.app import app
from bayes_bivbr.cli.arguments import Fitted
from bayes_bivbr.cli.flags import Reading, pairs_of
from bayes_bivbr.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

Answer = Annotated[
    Path | None,
    Parameter(
        ["--output", "-o"],
        help="A map as .png, or the values as .tif, .nc, .geojson or .csv. Default: print them.",
    ),
]


@Parameter(name="*", negative=())
@dataclass(frozen=True, kw_only=True)
class Asked:
    """What both commands ask of a fit.

    Attributes:
        year: With a trend, the year whose climate is meant.
        covariate: NAME=VALUE, in place of that year's. May be repeated.
        per_year: How many independent time steps a year has, where the fit's dates cannot tell.
        interval: The chance that the interval holds.
    """

    year: float | None = None
    covariate: list[str] | None = None
    per_year: float | None = None
    interval: float = 0.9

    def arguments(self) -> dict[str, Any]:
        """These flags as `Fit.return_levels` takes them."""
        stated = pairs_of("--covariate", self.covariate or [], "NAME=VALUE, such as warming=1.5")
        try:
            covariates = {name: float(value) for name, value in stated.items()}
        except ValueError as error:
            raise InputError(f"--covariate takes a number, as in warming=1.5: {error}.") from None
        asked = {"year": self.year, "per_year": self.per_year, "level": self.interval}
        return asked | {"covariates": covariates, "unit": "years"}


_DEFAULT, _AS_FITTED = Reading(), Asked()


def _check_answer(output: Path | None, inputs: list[object]) -> None:
    if output is not None:
        check_output(output, inputs)
        if not format_of(output) and output.suffix.lower() != ".png":
            raise InputError(
                f"The suffix of {output} names no format. Use .png, .tif, .nc, .geojson or .csv."
            )


def _answer(found: "xr.Dataset", output: Path | None, map_name: str) -> None:
    from bayes_bivbr.cli.climate_text import heading, table

    print(heading(found))
    if output is None:
        print(table(found))
        return
    if format_of(output):
        bb.export(found, output)
    else:
        from bayes_bivbr.plots.style import as_png

        write_bytes(output, as_png(getattr(bb.plots, map_name)(found)))
    print(f"Wrote {output}")


@app.command(sort_key=12)
def levels(
    fit: Fitted,
    /,
    *,
    output: Answer = None,
    periods: Annotated[
        list[float] | None,
        Parameter(
            "--period",
            help="In years. May be repeated; a map shows the longest. Default: 10 and 50.",
        ),
    ] = None,
    sites: Annotated[
        Path | None,
        Parameter(
            ["--sites", "--onto"], help="A raster or a table of places. Default: the stations."
        ),
    ] = None,
    spacing: Annotated[
        float | None,
        Parameter(help="In place of those, cells of so many km over the network's land."),
    ] = None,
    terrain: Annotated[str | None, Parameter(help="A raster of heights for those sites.")] = None,
    column: Annotated[
        list[str] | None, Parameter(help="OURS=THEIRS for a table of places. May be repeated.")
    ] = None,
    asked: Asked = _AS_FITTED,
) -> None:
    """Give the level that is passed once in so many years, with its interval, at any place."""
    from bayes_bivbr.fitting.fitted import record_of
    from bayes_bivbr.products.climate.cover import places_for

    _check_answer(output, [fit, sites, terrain])
    if sites is None and spacing is None and (terrain or column):
        raise InputError("--terrain and --column serve new places. Give those with --sites.")
    fitted = bb.load(fit)
    options = Reading(terrain=terrain, column=column).over(fitted.spec.data.for_other_days())
    places = places_for(record_of(fitted), sites, spacing, options)
    found = fitted.return_levels(periods or [10, 50], sites=places, **asked.arguments())
    _answer(found, output, "return_level_map")


@app.command(sort_key=13)
def rarity(
    fit: Fitted,
    data: Annotated[
        Path, Parameter(help="A storm's reports, its footprint, or the output of predict.")
    ],
    /,
    *,
    output: Answer = None,
    asked: Asked = _AS_FITTED,
    reading: Reading = _DEFAULT,
) -> None:
    """Give the return period in years of a storm's values, with its interval, place by place."""
    from bayes_bivbr.fitting.fitted import record_of
    from bayes_bivbr.products.climate.rated import values_to_rate

    fitted = bb.load(fit)
    options = reading.over(fitted.spec.data.for_other_days())
    _check_answer(output, [fit, data, *options.files()])
    values = values_to_rate(data, options, record_of(fitted))
    _answer(fitted.return_period(values, **asked.arguments()), output, "return_period_map")
