"""Scores as text for a terminal."""

import textwrap
from collections.abc import Mapping
from typing import Any

from bayes_bivbr.errors import counted, printable

Row = list[str]
FIELD_SCORES = ["energy", "variogram", "area_max_crps"]
WINDOW_SCORES = ["station_crps", "station_coverage", "area_crps", "area_coverage"]
OUTCOMES = ["hits", "misses", "false_alarms"]


def station_scores(levels: list[str]) -> list[str]:
    """The keys of the scores at single stations."""
    return ["crps", "coverage", *(f"{s}_{level}" for s in ("twcrps", "brier") for level in levels)]


def storm_scores(levels: list[str]) -> list[str]:
    """The keys of the scores of cases whose raw forecast is above a level."""
    return [f"{score}_high_{level}" for level in levels for score in ("crps", "bias")]


def number(value: float | None, pattern: str = ".3f") -> str:
    """A score, or a dash where there is none."""
    return "-" if value is None else format(value, pattern)


def _skill(skill: Mapping[str, Any] | None) -> str:
    if skill is None:
        return ""
    value, low, high = (number(skill[key], "+.3f") for key in ("skill", "low", "high"))
    return f"{value} [too few days]" if "no_interval" in skill else f"{value} [{low}, {high}]"


def columns(rows: list[Row]) -> list[str]:
    """Aligned lines, and a blank one."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return [*("  ".join(row).rstrip() for row in cells), ""]


def _by_forecast(part: Mapping[str, Any], names: list[str], headline: str) -> list[str]:
    rows = [["forecast", *names, f"ensemble's {headline} skill [90% interval]"]]
    for forecast, values in part["scores"].items():
        if headline in values:
            cells = [number(values.get(n), ".1%" if "coverage" in n else ".4g") for n in names]
            skill = part["skill_against"].get(forecast, {}).get(headline)
            rows.append([forecast, *cells, _skill(skill)])
    return columns(rows)


def _tails(scores: Mapping[str, Any]) -> list[str]:
    rows = [["tail calibration", "observed", "expected"]]
    for name, counts in scores["tails"].items():
        seen, expected = counts["observed"], counts["expected"]
        rows.append([name.replace("_", " "), f"{seen:.0f}", f"{expected:.1f}"])
    return columns(rows)


def _leads(scores: Mapping[str, Any]) -> list[str]:
    rival = scores["rival"]
    rows = [["lead (h)", "crps", "coverage", "raw", str(rival), f"skill against {rival}"]]
    for lead, part in scores["by_lead"].items():
        means = [part["scores"].get(name, {}) for name in ("ensemble", "raw", rival)]
        crps = [number(own.get("crps"), ".4g") for own in means]
        skill = _skill(part["skill_against"].get(rival, {}).get("crps"))
        rows.append([lead, crps[0], number(part["coverage"], ".1%"), *crps[1:], skill])
    if "windows" not in scores:
        return columns(rows)
    title = f"The maximum over {scores['windows']['leads']} consecutive lead times:"
    return [*columns(rows), title, *_by_forecast(scores["windows"], WINDOW_SCORES, "station_crps")]


def warned_by(areas: Mapping[str, Any], level: str) -> list[str]:
    """The forecasts whose warnings are shown: ours, the raw one, and the best other."""
    means = {name: own[f"brier_{level}"] for name, own in areas["scores"].items()}
    rivals = [
        name for name, mean in means.items() if name not in ("ensemble", "raw") and mean is not None
    ]
    best = [min(rivals, key=means.__getitem__)] if rivals else []
    return [name for name in ("ensemble", *best, "raw") if name in means]


def about_warnings(areas: Mapping[str, Any]) -> str:
    """What the districts' warnings are of."""
    how_many = "any" if areas["at_least"] == 1 else f"{areas['at_least']} or more"
    how_many = f"{100 * areas['share']:g}% or more" if areas["share"] else how_many
    lacking = len(areas["without_stations"])
    return (
        f"{counted(areas['cases'], 'case')} in {counted(areas['areas'], 'area')}, of a level being "
        f"passed at {how_many} of an area's reporting stations. A chance of "
        f"{areas['warned_from']:.0%} or more is a warning."
    ) + (f" {counted(lacking, 'more area')} had too few stations to be scored." if lacking else "")


def warnings_table(areas: Mapping[str, Any], levels: list[str]) -> list[str]:
    """The areas' warnings at each level."""
    rows = [["forecast", "above", "brier", *OUTCOMES, "ensemble's skill [90% interval]"]]
    for level in levels:
        for name in warned_by(areas, level):
            counts = [str(areas["warnings"][name][level][outcome]) for outcome in OUTCOMES]
            skill = areas["skill_against"].get(name, {}).get(f"brier_{level}")
            brier = number(areas["scores"][name][f"brier_{level}"], ".4g")
            rows.append([name, level, brier, *counts, _skill(skill)])
    return [*textwrap.wrap(f"The areas' warnings: {about_warnings(areas)}", 100), *columns(rows)]


def table(scores: Mapping[str, Any]) -> str:
    """The overall scores."""
    levels = [f"{limit:g}" for limit in scores["thresholds"]]
    units = f", in {scores['units']}" if scores["units"] else ""
    lines = [
        f"cases: {scores['cases']}, days: {scores['days']}, stations: {scores['stations']}, "
        f"members: {scores['members']}; {scores['estimator']} estimator{units}",
        *scores["notes"],
        "",
        *_by_forecast(scores, station_scores(levels), "crps"),
        *_by_forecast(scores, FIELD_SCORES, "energy"),
    ]
    if high := [level for level in levels if scores["high_cases"].get(level)]:
        names = storm_scores(high)
        lines.append("Where the raw forecast is above a threshold:")
        lines += _by_forecast(scores, names, names[-2])
    lines += _tails(scores) + (_leads(scores) if "by_lead" in scores else [])
    lines += warnings_table(scores["areas"], levels) if "areas" in scores else []
    rows = [["the paper's ladder", "score", "skill [90% interval]", "stations better"]]
    for rung in scores["ladder"]:
        name = f"{rung['forecast']} against {rung['reference']}"
        rows.append([name, rung["score"], _skill(rung), str(rung["stations_better"])])
    text = "\n".join(lines + (columns(rows) if scores["ladder"] else []))
    return printable(text.rstrip(), keep_lines=True)


def station_table(scores: Mapping[str, Any], most: int | None) -> str:
    """The scores of the first `most` stations."""
    rows = [["station", "cases", "crps", "crps_raw", "skill", "coverage"]]
    for label, row in list(scores["by_station"].items())[:most]:
        values = [number(row[name]) for name in rows[0][2:]]
        rows.append([printable(label), str(row["cases"]), *values])
    left = scores["stations"] + 1 - len(rows)
    return "\n".join(columns(rows)[:-1] + [f"and {left} more in the JSON output"] * (left > 0))
