"""The report's opening questions, answered in plain words."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from bayes_bivbr.fitting.fitted import Fit
from bayes_bivbr.plots.words import capital, forecast_name, score_name, unit_name
from bayes_bivbr.verification.summary import Scores

_COVERAGE = (0.85, 0.95)
_UNSCORED = "Give an ensemble and its observations to find out."
_TAIL_RATIOS = {  # observed over expected: the least and the most that pass
    "above_all_members": (0.5, 1.4),
    "below_all_members": (0.4, 1.6),
    "area_maximum_above_its_99%_quantile": (0.0, 1.7),
    "above_training_record": (0.5, 2.0),
    "below_training_record": (0.5, 2.0),
    "far_above_training_record": (0.33, 3.0),
    "far_below_training_record": (0.33, 3.0),
}
_EVENT_RATIOS = (0.8, 1.25)
_CHANCE = 2.5  # standard deviations; a right count passes 99 times in 100
_FEWEST_HIGH_CASES = 20
_CLEARLY_BEHIND = 0.02  # of the best rival's CRPS in storms


class Verdict(NamedTuple):
    """A question, and an answer of "Yes", "No", "Unclear" or "Not checked" with its reason."""

    question: str
    answer: str
    reason: str


def tail_passes(name: str, scores: Mapping[str, Any]) -> bool:
    """Whether a count is near its expectation, or within chance of it."""
    counts, (low, high) = scores["tails"][name], _TAIL_RATIOS.get(name, _EVENT_RATIOS)
    seen, expected = counts["observed"], counts["expected"]
    by_chance = abs(seen - expected) <= _CHANCE * max(counts["sd"], 1)
    return by_chance or low * expected <= seen <= high * expected


def _count(name: str, scores: Scores) -> str:
    counts = scores["tails"][name]
    return (
        f"{capital(score_name(name, scores['units']))}: {counts['observed']:,}, where "
        f"{counts['expected']:,.0f} were expected."
    )


def _best_rival(scores: Scores, score: str) -> tuple[str, Mapping[str, Any]] | None:
    if (name := scores["best_rivals"].get(score)) is None:
        return None
    skill = scores["skill_against"][name][score]
    return None if skill["low"] is None else (name, skill)


def _against(name: str, skill: Mapping[str, Any]) -> str:
    return (
        f"{abs(skill['skill']):.1%} {'lower' if skill['skill'] > 0 else 'higher'} than that of "
        f"{'the ' * (name == 'raw')}{forecast_name(name)}"
    )


def _converged(fit: Fit) -> tuple[str, str]:
    if (found := fit.diagnostics) is None:
        return "Not checked", "A classical fit has point estimates and no chains."
    return "No" if found.problems else "Yes", " ".join([f"{found}.", *found.problems])


def _calibrated(scores: Scores) -> tuple[str, str]:
    if scores["coverage"] is None:
        return "Not checked", "A 90% interval needs at least 19 members."
    (low, high), coverage = _COVERAGE, scores["coverage"]
    counted = [name for name in _TAIL_RATIOS if name in scores["tails"]]
    faults = [_count(name, scores) for name in counted if not tail_passes(name, scores)]
    reason = (
        f"The 90% interval holds {coverage:.1%} of {scores['cases']:,} observations; {low:.0%} to "
        f"{high:.0%} passes. "
        f"{' '.join(faults) or 'About as many as expected lie outside all members.'}"
    )
    return "Yes" if low <= coverage <= high and not faults else "No", reason


def _holds_in_storms(scores: Scores) -> tuple[str, str]:
    levels = [level for level, cases in scores["high_cases"].items() if cases >= _FEWEST_HIGH_CASES]
    if not levels:
        reason = "Too few raw forecasts pass a warning level. Score more days, or give a lower one."
        return "Not checked", reason
    level, unit = max(levels, key=float), unit_name(scores["units"])
    bias = scores["scores"]["ensemble"][f"bias_high_{level}"]
    rival = _best_rival(scores, f"crps_high_{level}")
    upper = [name for name in scores["tails"] if "below" not in name]
    faults = [name for name in upper if not tail_passes(name, scores)]
    reason = (
        f"In the {scores['high_cases'][level]:,} cases with a raw forecast above {level} "
        f"{unit}, the "
        f"members are on average {abs(bias):.2g} {unit} too {'high' if bias > 0 else 'low'}"
        f"{f', and their CRPS is {_against(*rival)}' if rival else ''}. "
    ) + " ".join(_count(name, scores) for name in faults or [f"values_above_{level}"])
    worse = rival is not None and rival[1]["high"] < 0
    behind = rival is not None and rival[1]["skill"] < -_CLEARLY_BEHIND
    answer = "No" if faults or worse else "Unclear" if behind else "Yes"
    return answer, reason.replace(" ,", ",").replace("  ", " ")


def _beats_the_rival(scores: Scores) -> tuple[str, str]:
    if (best := _best_rival(scores, "crps")) is None:
        return "Not checked", "There are too few days, or no rivals."
    name, skill = best
    reason = (
        f"Its mean error score (CRPS) is {_against(name, skill)}, the best rival. With 90% "
        f"confidence the gain lies between {skill['low']:+.1%} and {skill['high']:+.1%}."
    )
    if name != "raw" and scores["skill"] is not None:
        reason += f" It is {_against('raw', scores['skill_against']['raw']['crps'])}."
    return "Yes" if skill["low"] > 0 else "No" if skill["high"] < 0 else "Unclear", reason


def verdicts(fit: Fit, scores: Scores | None) -> list[Verdict]:
    """Can it be trusted, in storms too, is it better than the best rival, and did it converge?"""
    questions = {
        "Is it calibrated?": _calibrated,
        "Does it hold in storms?": _holds_in_storms,
        "Does it beat the best rival?": _beats_the_rival,
    }
    found = []
    for question, judge in questions.items():
        found.append(Verdict(question, *(judge(scores) if scores else ("Not checked", _UNSCORED))))
    return [*found, Verdict("Did it converge?", *_converged(fit))]
