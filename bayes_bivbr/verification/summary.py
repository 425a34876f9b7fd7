"""From totals to mean scores and skill, with block-bootstrap intervals, and to a table."""

import html
import json
from typing import Any

import numpy as np
import pandas as pd

from bayes_bivbr.errors import InputError
from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.verification.tally import LEVEL, Key, Tally

_RESAMPLES = 1000
# The paper's ladder: each forecast against the one that it should improve on.
_LADDER = (
    ("obs_gev", "forecast_gev", "crps"),
    ("obs_gev", "raw", "crps"),
    ("brown_resnick", "obs_gev", "pair_energy"),
    ("ensemble", "raw", "crps"),
)


def _number(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def _text(value: float | None, pattern: str = ".3f") -> str:
    return "-" if value is None else format(value, pattern)


def _skill_text(skill: dict[str, Any] | None) -> str:
    if skill is None:
        return ""
    return (
        f"{_text(skill['skill'], '+.3f')} [{_text(skill['low'], '+.3f')}, "
        f"{_text(skill['high'], '+.3f')}]"
    )


def _columns(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return ["  ".join(row).rstrip() for row in cells]


class Scores(dict[str, Any]):
    """The result of a verification: plain JSON data that prints as a table."""

    def to_json(self) -> str:
        """Strict JSON."""
        return json.dumps(self, indent=1, allow_nan=False)

    def _table(self, names: list[str], headline: str) -> list[str]:
        rows = [["forecast", *names, f"ensemble's {headline} skill [90% interval]"]]
        for forecast, values in self["scores"].items():
            if headline in values:
                cells = [_text(values.get(n), ".1%" if n == "coverage" else ".4g") for n in names]
                rows.append(
                    [
                        forecast,
                        *cells,
                        _skill_text(self["skill_against"].get(forecast, {}).get(headline)),
                    ]
                )
        return [*_columns(rows), ""]

    def table(self) -> str:
        """The overall scores as text."""
        tails = [
            f"{score}_{limit:g}" for score in ("twcrps", "brier") for limit in self["thresholds"]
        ]
        units = f", in {self['units']}" if self["units"] else ""
        lines = [
            f"{self['cases']} cases on {self['days']} days at {self['stations']} stations; "
            f"{self['members']} members; {self['estimator']} estimator{units}",
            *self["notes"],
            "",
            *self._table(["crps", "coverage", *tails], "crps"),
            *self._table(["energy", "variogram", "area_max_crps"], "energy"),
        ]
        rows = [["the paper's ladder", "score", "skill [90% interval]", "better at"]]
        for rung in self["ladder"]:
            name, better = (
                f"{rung['forecast']} against {rung['reference']}",
                f"{rung['stations_better']} stations",
            )
            rows.append([name, rung["score"], _skill_text(rung), better])
        lines += _columns(rows) if self["ladder"] else []
        return "\n".join(lines).rstrip()

    def station_table(self, most: int | None = None) -> str:
        """The scores of the first `most` stations (default: all) as text."""
        rows = [["station", "cases", "crps", "crps_raw", "skill", "coverage"]]
        for label, row in list(self["by_station"].items())[:most]:
            rows.append([label, str(row["cases"]), *(_text(row[name]) for name in rows[0][2:])])
        left = self["stations"] + 1 - len(rows)
        return "\n".join(
            _columns(rows) + [f"and {left} more stations in the JSON output"] * (left > 0)
        )

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.table())}</pre>"


def bootstrap_weights(days: int) -> Array:
    """How often each day is drawn, (resamples, days), in circular blocks of days^(1/3) days."""
    length = max(1, round(days ** (1 / 3)))
    starts = np.random.default_rng(0).integers(days, size=(_RESAMPLES, -(-days // length), 1))
    drawn = ((starts + np.arange(length)) % days).reshape(_RESAMPLES, -1)[:, :days]
    return np.array([np.bincount(row, minlength=days) for row in drawn], float)


def skill_interval(ours: Array, theirs: Array, weights: Array) -> dict[str, float | None]:
    """1 - ours / theirs from daily totals, with its 90% interval."""
    both = np.isfinite(ours + theirs)
    ours, theirs = np.where(both, ours, 0.0), np.where(both, theirs, 0.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        skill, resampled = 1 - ours.sum() / theirs.sum(), 1 - (weights @ ours) / (weights @ theirs)
    resampled = resampled[np.isfinite(resampled)]
    low, high = (
        np.quantile(resampled, [0.05, 0.95])
        if len(resampled) and both.sum() >= 5
        else (np.nan, np.nan)
    )
    return {"skill": _number(skill), "low": _number(low), "high": _number(high)}


def summarise(tally: Tally, units: str | None, notes: list[str]) -> Scores:
    """The mean scores, and the ensemble's skill against everything else."""
    daily = pd.DataFrame(
        {key: pd.concat(parts) for key, parts in tally.by_day.items()}
    ).sort_index()
    local = pd.DataFrame(
        {
            k: pd.concat(parts).groupby(level=0, sort=False).sum()
            for k, parts in tally.by_station.items()
        }
    )
    cases = ("", "cases")
    daily, local = daily[daily[cases] > 0], local[local[cases] > 0]
    if daily.empty:
        raise InputError(
            "No case has an observation, a forecast and members together. Give the data that "
            "were predicted."
        )
    weights = bootstrap_weights(len(daily))

    def skill(ours: Key, theirs: Key) -> dict[str, float | None]:
        return skill_interval(daily[ours].to_numpy(float), daily[theirs].to_numpy(float), weights)

    means: dict[str, dict[str, float | None]] = {}
    skills: dict[str, dict[str, Any]] = {}
    for key in daily.columns.drop(cases):
        mean = (
            daily[key].sum(skipna=False) / daily[cases].sum() if key in local else daily[key].mean()
        )
        means.setdefault(key[0], {})[key[1]] = _number(mean)
        if key[0] != "ensemble" and key[1] != "coverage" and ("ensemble", key[1]) in daily:
            skills.setdefault(key[0], {})[key[1]] = skill(("ensemble", key[1]), key)

    def by_station(top: Key, bottom: Key) -> pd.Series:
        return (
            local[top] / local[bottom]
            if top in local and bottom in local
            else local[cases] * np.nan
        )

    ladder = []
    for forecast, reference, score in _LADDER:
        if (forecast, score) in daily and (reference, score) in daily:
            each = 1 - by_station((forecast, score), (reference, score))
            rung = {
                "forecast": forecast,
                "reference": reference,
                "score": score,
                "stations_better": int((each > 0).sum()),
            }
            ladder.append(
                rung
                | skill((forecast, score), (reference, score))
                | {"by_station": {k: _number(v) for k, v in each.items()}}
            )
    columns = {
        "crps": by_station(("ensemble", "crps"), cases),
        "crps_raw": by_station(("raw", "crps"), cases),
        "skill": 1 - by_station(("ensemble", "crps"), ("raw", "crps")),
        "coverage": by_station(("ensemble", "coverage"), cases),
    } | {
        f"skill_{name}": 1 - by_station(("ensemble", "crps"), (name, "crps"))
        for name in skills
        if "crps" in skills[name] and name != "raw"
    }
    ranks = tally.counts["ensemble", "ranks"]
    return Scores(
        estimator=tally.estimator,
        units=units,
        days=len(daily),
        stations=len(local),
        cases=int(daily[cases].sum()),
        members=len(ranks) - 1,
        crps=means["ensemble"]["crps"],
        crps_raw=means.get("raw", {}).get("crps"),
        skill=skills.get("raw", {}).get("crps", {}).get("skill"),
        coverage=means["ensemble"].get("coverage"),
        interval=LEVEL,
        thresholds=list(map(float, tally.thresholds)),
        scores=means,
        skill_against=skills,
        ladder=ladder,
        rank_histogram=ranks.tolist(),
        reliability={
            limit: dict(zip(("cases", "forecast_total", "events"), table.tolist(), strict=True))
            for (kind, limit), table in tally.counts.items()
            if kind == "reliability"
        },
        by_station={
            label: {"cases": int(count)}
            | {name: _number(column[label]) for name, column in columns.items()}
            for label, count in local[cases].items()
        },
        notes=notes,
    )
