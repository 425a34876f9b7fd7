"""The report's tables, with plain headings and the best value of each column marked."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from bayes_bivbr.plots.verdict import tail_passes
from bayes_bivbr.plots.words import capital, forecast_name, score_name, unit_name
from bayes_bivbr.record.fit_record import FitRecord
from bayes_bivbr.verification import text
from bayes_bivbr.verification.summary import Scores
from bayes_bivbr.verification.text import number

_OF_THE_LADDER = ("forecast_gev", "obs_gev")
_MOST_STATIONS = 2000


class Cell(NamedTuple):
    """A value as text."""

    text: str
    best: bool = False


class Table(NamedTuple):
    """Each row has a name, and a cell for each heading but the first."""

    title: str
    note: str
    headings: list[str]
    rows: list[tuple[str, list[Cell]]]


def _cells(values: Sequence[float | None], score: str) -> list[Cell]:
    """Values that are compared. A coverage is best near 90%, and all else near 0."""
    ideal, known = 0.9 * ("coverage" in score), [value for value in values if value is not None]
    small = max(map(abs, known), default=1) < 0.1
    pattern = ".1%" if ideal else "+.2f" if "bias" in score else ".5f" if small else ".3f"
    best = number(min(known, key=lambda value: abs(value - ideal), default=None), pattern)
    texts = [number(value, pattern) for value in values]
    return [Cell(own, len(known) > 1 and own == best) for own in texts]


def _comparison(
    title: str, note: str, means: Mapping[str, Any], keys: list[str], units: str | None
) -> Table:
    names = [name for name, own in means.items() if keys[0] in own and name not in _OF_THE_LADDER]
    columns = [_cells([means[name].get(key) for name in names], key) for key in keys]
    labels = [capital(forecast_name(name)) for name in names]
    rows = [(label, cells) for label, *cells in zip(labels, *columns, strict=True)]
    headings = [capital(score_name(key, units)) for key in keys]
    return Table(title, note, ["Forecast", *headings], rows)


def _tails(scores: Scores) -> Table:
    rows = []
    for name, own in scores["tails"].items():
        counts = [Cell(f"{own['observed']:,}"), Cell(f"{own['expected']:,.1f}")]
        passes = Cell("yes" if tail_passes(name, scores) else "no")
        rows.append((capital(score_name(name, scores["units"])), [*counts, passes]))
    note = "A calibrated ensemble is surprised about as often as it expects to be."
    return Table("Rare events", note, ["Event", "Observed", "Expected", "Close enough"], rows)


def _leads(scores: Scores) -> Table:
    names = [name for name in ("ensemble", scores["rival"], "raw") if name in scores["scores"]]
    rows = []
    for lead, own in scores["by_lead"].items():
        crps = _cells([own["scores"].get(name, {}).get("crps") for name in names], "crps")
        rows.append((f"{lead} h", [*crps, Cell(number(own["coverage"], ".1%"))]))
    forecasts = [capital(forecast_name(name)) for name in names]
    note = "The CRPS of each forecast. The best of each row is marked."
    return Table("By lead time", note, ["Lead", *forecasts, "Inside the 90% interval"], rows)


def _gain(skill: Mapping[str, Any] | None) -> str:
    if skill is None or skill["skill"] is None:
        return ""
    interval = "" if skill["low"] is None else f" [{skill['low']:+.0%}, {skill['high']:+.0%}]"
    return f"{skill['skill']:+.0%}{interval}"


def _warnings(areas: Mapping[str, Any], levels: list[str], units: str | None) -> Table:
    rows = []
    for level in levels:
        names, score = text.warned_by(areas, level), f"brier_{level}"
        briers = _cells([areas["scores"][name][score] for name in names], score)
        for name, brier in zip(names, briers, strict=True):
            counts = [Cell(f"{areas['warnings'][name][level][own]:,}") for own in text.OUTCOMES]
            gain = Cell(_gain(areas["skill_against"].get(name, {}).get(score)))
            above = f"Above {level} {unit_name(units)}".strip()
            rows.append((f"{above}: {forecast_name(name)}", [brier, *counts, gain]))
    headings = ["Warning", "Brier score", "Hits", "Misses", "False alarms", "Our gain [90%]"]
    note = f"{text.about_warnings(areas)} The rival is the best at each level."
    return Table("The districts' warnings", note, headings, rows)


def score_tables(scores: Scores) -> Iterator[Table]:
    """The scores of all forecasts."""
    means, units = scores["scores"], scores["units"]
    levels = [f"{limit:g}" for limit in scores["thresholds"]]
    note = (
        f"The CRPS is a mean error{f' in {unit_name(units)}' if units else ''} that also judges "
        "the spread, and the Brier score is the squared error of a probability. Lower is better."
    )
    yield _comparison("At single stations", note, means, text.station_scores(levels), units)
    if high := [level for level in levels if scores["high_cases"].get(level)]:
        cases = " and ".join(f"{scores['high_cases'][level]:,}" for level in high)
        note = f"Only the {cases} cases with a high raw forecast. A negative mean error is too low."
        yield _comparison("In storms", note, means, text.storm_scores(high), units)
    yield _tails(scores)
    if "areas" in scores:
        yield _warnings(scores["areas"], levels, units)
    note = "These also judge whether stations rise and fall together as they should."
    yield _comparison(
        "Over the whole area", f"{note} Lower is better.", means, text.FIELD_SCORES, units
    )
    if "by_lead" in scores:
        yield _leads(scores)
    if "windows" in scores:
        title = f"The maximum over {scores['windows']['leads']} lead times"
        note = "These also judge whether errors persist from day to day as they should."
        yield _comparison(title, note, scores["windows"]["scores"], text.WINDOW_SCORES, units)


def station_table(scores: Scores) -> Table:
    """Each station's scores, the worst covered first."""
    stations = sorted(scores["by_station"].items(), key=lambda item: item[1]["coverage"] or 0)
    rows = []
    for label, own in stations[:_MOST_STATIONS]:
        cases, coverage = Cell(f"{own['cases']:,}"), Cell(number(own["coverage"], ".1%"))
        rows.append((label, [cases, *_cells([own["crps"], own["crps_raw"]], "crps"), coverage]))
    headings = ["Station", "Cases", "CRPS", "CRPS of the raw forecast", "Inside the 90% interval"]
    note = "The stations whose intervals hold least often come first."
    return Table("By station", note, headings, rows)


def convergence_table(record: FitRecord) -> Table:
    """Each variable's worst R-hat and effective sample size."""
    table = record.groups["convergence"].to_pandas()
    rows = [
        (str(name), [Cell(f"{own['rhat']:.3f}"), Cell(f"{own['ess']:,.0f}")])
        for name, own in table.iterrows()
    ]
    note = (
        "R-hat compares the chains, and should be at most 1.01, or in a very large fit 1.02. "
        "The draws should be worth at least 400 independent ones."
    )
    return Table("Convergence", note, ["Variable", "Largest R-hat", "Fewest effective draws"], rows)
