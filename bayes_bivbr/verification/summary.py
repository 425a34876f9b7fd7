"""From totals to mean scores and skill, with block-bootstrap intervals."""

import html
import json
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import InputError
from bayes_bivbr.verification import text
from bayes_bivbr.verification.runs import WINDOW
from bayes_bivbr.verification.tally import LEVEL, RELIABILITY_BINS
from bayes_bivbr.verification.totals import Key, ScoreTotals

_RESAMPLES = 1000
_CASES = ("", "cases")
WARNED = 0.5  # the chance from which a district counts as warned
_RELIABILITY = ("cases", "forecast_total", "events")
_FEWEST_DAYS = 5  # with cases, for an interval
# The first that there is leads.
_RIVALS = ("regression_kriging", "kriging", "full_emos", "neighbourhood_emos", "climatology")
# Parts of our own model, which are scored for comparison but are no rivals.
_NO_RIVALS = ("obs_gev", "forecast_gev", "brown_resnick", "independent_days")
# The paper's ladder: each forecast against the one that it should improve on.
_LADDER = (
    ("obs_gev", "forecast_gev", "crps"),
    ("obs_gev", "raw", "crps"),
    ("brown_resnick", "obs_gev", "pair_energy"),
    ("ensemble", "raw", "crps"),
)


def _number(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


class Scores(dict[str, Any]):
    """The result of a verification: plain JSON data that prints as a table."""

    def to_json(self) -> str:
        """Strict JSON."""
        return json.dumps(self, indent=1, allow_nan=False)

    def table(self) -> str:
        """The overall scores as text."""
        return text.table(self)

    def station_table(self, most: int | None = None) -> str:
        """The scores of the first `most` stations (default: all) as text."""
        return text.station_table(self, most)

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.table())}</pre>"


@lru_cache(maxsize=8)
def bootstrap_weights(days: int) -> Array:
    """How often each day is drawn, (resamples, days), in circular blocks of days^(1/3) days."""
    length = max(1, round(days ** (1 / 3)))
    starts = np.random.default_rng(0).integers(days, size=(_RESAMPLES, -(-days // length), 1))
    drawn = ((starts + np.arange(length)) % days).reshape(_RESAMPLES, -1)[:, :days]
    return np.array([np.bincount(row, minlength=days) for row in drawn], float)


def skill_interval(ours: Array, theirs: Array) -> dict[str, Any]:
    """1 - ours / theirs from daily totals, with its 90% interval from the days that have cases."""
    with_cases = np.isfinite(ours + theirs) & ((ours != 0) | (theirs != 0))
    ours, theirs = ours[with_cases], theirs[with_cases]
    with np.errstate(divide="ignore", invalid="ignore"):
        found: dict[str, Any] = {"skill": _number(1 - ours.sum() / theirs.sum())}
        if len(ours) < _FEWEST_DAYS:
            reason = f"{len(ours)} of the days have cases, and an interval needs {_FEWEST_DAYS}"
            return found | {"low": None, "high": None, "no_interval": reason}
        weights = bootstrap_weights(len(ours))
        resampled = 1 - (weights @ ours) / (weights @ theirs)
    resampled = resampled[np.isfinite(resampled)]
    low, high = np.quantile(resampled, [0.05, 0.95]) if len(resampled) else (np.nan, np.nan)
    return found | {"low": _number(low), "high": _number(high)}


class _Totals:
    """A tally as two tables, with a column for each forecast and score."""

    def __init__(self, tally: ScoreTotals) -> None:
        stations = {k: pd.concat(v) for k, v in tally.by_station.items()}
        local = pd.DataFrame({k: v.groupby(level=0, sort=False).sum() for k, v in stations.items()})
        days = {key: pd.concat(parts).groupby(level=0) for key, parts in tally.by_day.items()}
        daily = pd.DataFrame({k: v.sum() if k in stations else v.mean() for k, v in days.items()})
        self.daily, self.local = daily[daily[_CASES] > 0], local[local[_CASES] > 0]

    def mean(self, key: Key) -> float | None:
        if key not in self.local:
            return _number(self.daily[key].mean())
        storms = key[1].partition("_")[2]
        count = self.daily[("", storms) if storms.startswith("high") else _CASES].sum()
        return _number(self.daily[key].sum() / count) if count else None

    def ratio(self, top: Key, bottom: Key) -> pd.Series:
        """Station by station."""
        both = top in self.local and bottom in self.local
        return self.local[top] / self.local[bottom] if both else self.local[_CASES] * np.nan


def _best_rivals(skills: dict[str, dict[str, Any]]) -> dict[str, str]:
    """For each score, the rival against which the ensemble has the least skill."""
    found: defaultdict[str, list[tuple[float, str]]] = defaultdict(list)
    for name in skills.keys() - _NO_RIVALS:
        for score, own in skills[name].items():
            if own["skill"] is not None:
                found[score].append((own["skill"], name))
    return {score: min(rivals)[1] for score, rivals in sorted(found.items())}


def _compare(daily: pd.DataFrame, mean: Callable[[Key], float | None]) -> dict[str, Any]:
    """Every forecast's mean scores, and the ensemble's skill against each."""
    means: defaultdict[str, dict[str, Any]] = defaultdict(dict)
    skills: defaultdict[str, dict[str, Any]] = defaultdict(dict)
    for forecast, score in daily.columns:
        if forecast:
            means[forecast][score] = mean((forecast, score))
        proper = "coverage" not in score and "bias" not in score
        if forecast != "ensemble" and proper and ("ensemble", score) in daily and len(daily):
            ours, theirs = (daily[name, score].to_numpy(float) for name in ("ensemble", forecast))
            skills[forecast][score] = skill_interval(ours, theirs)
    best = _best_rivals(skills)
    return {"scores": dict(means), "skill_against": dict(skills), "best_rivals": best}


def _overview(totals: _Totals) -> dict[str, Any]:
    found = _compare(totals.daily, totals.mean)
    means, skills = found["scores"], found["skill_against"]
    return {
        "days": len(totals.daily),
        "stations": len(totals.local),
        "cases": int(totals.daily[_CASES].sum()),
        "crps": means["ensemble"]["crps"],
        "crps_raw": means.get("raw", {}).get("crps"),
        "skill": skills.get("raw", {}).get("crps", {}).get("skill"),
        "coverage": means["ensemble"].get("coverage"),
        **found,
    }


def _ladder(totals: _Totals) -> list[dict[str, Any]]:
    rungs = []
    for forecast, reference, score in _LADDER:
        keys = (forecast, score), (reference, score)
        if all(key in totals.daily for key in keys):
            each = 1 - totals.ratio(*keys)
            rung = {"forecast": forecast, "reference": reference, "score": score}
            better = {"stations_better": int((each > 0).sum())}
            skill = skill_interval(*totals.daily[list(keys)].to_numpy(float).T)
            by_station = {label: _number(value) for label, value in each.items()}
            rungs.append({**rung, **better, **skill, "by_station": by_station})
    return rungs


def _by_station(totals: _Totals) -> dict[str, Any]:
    ours = "ensemble", "crps"
    scored = [name for name, score in totals.local if score == "crps"]
    others = [name for name in scored if name not in ("ensemble", "raw")]
    columns = {
        "crps": totals.ratio(ours, _CASES),
        "crps_raw": totals.ratio(("raw", "crps"), _CASES),
        "skill": 1 - totals.ratio(ours, ("raw", "crps")),
        "coverage": totals.ratio(("ensemble", "coverage"), _CASES),
        **{f"skill_{name}": 1 - totals.ratio(ours, (name, "crps")) for name in others},
    }
    return {
        label: {"cases": int(count)} | {name: _number(v[label]) for name, v in columns.items()}
        for label, count in totals.local[_CASES].items()
    }


def _tail(seen: Array, expected: Array, sd: Array) -> dict[str, Any]:
    """A rare event's count, and the `sd` that chance gives it, from each day's figures.

    Events come in clusters: a heat wave counts at many stations, days and leads. Resampled blocks
    of days show the clusters' size. Where few events came, the members' own clusters count.
    """
    total, due = seen.sum(), expected.sum()
    variance = (sd**2).sum()
    if total and due:
        resampled = bootstrap_weights(len(seen)) @ (seen - total / due * expected)
        variance = max(variance, due * resampled.var() / total)
    return {
        "observed": int(total),
        "expected": float(due),
        "ratio": _number(total / due) if due else None,
        "sd": float(np.sqrt(variance)),
    }


def _calibration(tally: ScoreTotals, days: pd.Index) -> dict[str, Any]:
    # A day's leads all meet the same observations, so their standard deviations add up too.
    by_day = {key: pd.concat(parts).groupby(level=0).sum() for key, parts in tally.tails.items()}
    tails = pd.DataFrame(by_day).reindex(days).fillna(0)
    return {
        "rank_histogram": tally.counts["ensemble", "ranks"].tolist(),
        "reliability": {
            name: dict(zip(_RELIABILITY, table.tolist(), strict=True))
            for (kind, name), table in tally.counts.items()
            if kind == "reliability"
        },
        "tails": {name: _tail(*tails[name].to_numpy().T) for name in tails.columns.unique(0)},
    }


def _outcomes(table: Array) -> dict[str, int]:
    """Of the warnings, from a reliability table."""
    cases, _, events = table
    warned = np.arange(RELIABILITY_BINS) >= round(WARNED * RELIABILITY_BINS)
    return {
        "hits": int(events[warned].sum()),
        "misses": int(events[~warned].sum()),
        "false_alarms": int((cases - events)[warned].sum()),
        "correct_negatives": int((cases - events)[~warned].sum()),
    }


def _of_districts(tally: ScoreTotals) -> dict[str, Any]:
    if (districts := tally.districts) is None:
        return {}
    parts = tally.of_districts.items()
    daily = pd.DataFrame({key: pd.concat(own).groupby(level=0).sum() for key, own in parts})
    daily, cases = daily[daily[_CASES] > 0], int(daily[_CASES].sum())
    found = _compare(daily, lambda key: float(daily[key].sum() / cases) if cases else None)
    levels = [f"{limit:g}" for limit in tally.thresholds]

    def each(summary: Callable[[Array], Any]) -> dict[str, Any]:
        return {
            name: {level: summary(tally.counts[f"warnings of {name}", level]) for level in levels}
            for name in found["scores"]
        }

    about = {
        "areas": len(districts.stations),
        "without_stations": list(map(str, districts.without_stations)),
        "cases": cases,
        "at_least": int(districts.enough.at_least),
        "share": districts.enough.share and float(districts.enough.share),
        "warned_from": WARNED,
    }
    reliability = each(lambda table: dict(zip(_RELIABILITY, table.tolist(), strict=True)))
    return {"areas": about | found | {"warnings": each(_outcomes), "reliability": reliability}}


def _of_runs(tally: ScoreTotals) -> dict[str, Any]:
    by_lead = {}
    for lead, part in sorted(tally.by_lead.items()):
        if len((totals := _Totals(part)).daily):
            by_lead[f"{lead:g}"] = _overview(totals) | _of_districts(part)
    if not tally.by_run:  # each lead time came as an ensemble of its own
        return {"by_lead": by_lead}
    runs = pd.DataFrame({k: pd.concat(v).groupby(level=0).mean() for k, v in tally.by_run.items()})
    runs = runs.dropna(how="all")
    windows = _compare(runs, lambda key: _number(runs[key].mean()))
    return {"by_lead": by_lead, "windows": {"leads": min(WINDOW, len(tally.by_lead)), **windows}}


def summarise(tally: ScoreTotals, units: str | None, notes: list[str]) -> Scores:
    """The mean scores, and the ensemble's skill against everything else."""
    totals = _Totals(tally)
    if totals.daily.empty:
        raise InputError(
            "No case has an observation, a forecast and members together. Give the data that "
            "were predicted. Given observations are not scored: for those, use crossval --given."
        )
    overview, calibration = _overview(totals), _calibration(tally, totals.daily.index)
    high = {f"{limit:g}": ("", f"high_{limit:g}") for limit in tally.thresholds}
    return Scores(
        estimator=tally.estimator,
        units=units,
        members=len(calibration["rank_histogram"]) - 1,
        interval=LEVEL,
        thresholds=list(map(float, tally.thresholds)),
        rival=next((name for name in _RIVALS if name in overview["scores"]), None),
        **overview,
        **calibration,
        high_cases={
            name: int(totals.daily[key].sum()) for name, key in high.items() if key in totals.daily
        },
        ladder=_ladder(totals),
        by_station=_by_station(totals),
        **_of_districts(tally),
        **(_of_runs(tally) if tally.by_lead else {}),
        notes=notes,
    )
