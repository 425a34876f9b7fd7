"""The report's three questions, answered in plain words."""

from typing import NamedTuple

from bayes_bivbr.fitting.fitted import Fit
from bayes_bivbr.verification.summary import Scores

_COVERAGE = (0.85, 0.95)
_RIVALS = {
    "raw": "the raw forecast",
    "climatology": "climatology",
    "local_emos": "local EMOS",
    "neighbourhood_emos": "neighbourhood EMOS",
}
_UNSCORED = "Give an ensemble and its observations to find out."


class Verdict(NamedTuple):
    """A question, and an answer of "Yes", "No", "Unclear" or "Not checked" with its reason."""

    question: str
    answer: str
    reason: str


def _converged(fit: Fit) -> tuple[str, str]:
    if fit.diagnostics is None:
        return "Not checked", "A classical fit has point estimates and no chains."
    return "No" if fit.diagnostics.problems else "Yes", " ".join(
        [f"{fit.diagnostics}.", *fit.diagnostics.problems]
    )


def _calibrated(scores: Scores | None) -> tuple[str, str]:
    if scores is None or scores["coverage"] is None:
        return (
            "Not checked",
            _UNSCORED if scores is None else "A 90% interval needs at least 19 members.",
        )
    low, high = _COVERAGE
    reason = (
        f"The 90% interval holds {scores['coverage']:.1%} of {scores['cases']:,} observations; "
        f"{low:.0%} to {high:.0%} passes."
    )
    return "Yes" if low <= scores["coverage"] <= high else "No", reason


def _skilful(scores: Scores | None) -> tuple[str, str]:
    against = {} if scores is None else scores["skill_against"]
    skills = {
        words: against[name]["crps"]
        for name, words in _RIVALS.items()
        if name in against and against[name]["crps"]["low"] is not None
    }
    if not skills:
        return (
            "Not checked",
            _UNSCORED if scores is None else "There are too few days, or no baselines.",
        )
    parts = [
        f"{abs(s['skill']):.1%} {'lower' if s['skill'] > 0 else 'higher'} than that of {words}"
        for words, s in skills.items()
    ]
    reason = f"Its CRPS is {', '.join(parts)}."
    if any(skill["high"] < 0 for skill in skills.values()):
        return "No", reason
    if level := [words for words, skill in skills.items() if skill["low"] <= 0]:
        return "Unclear", f"{reason} The difference from {' and '.join(level)} may be chance."
    return "Yes", reason


def verdicts(fit: Fit, scores: Scores | None) -> list[Verdict]:
    """Did it converge, is it calibrated, and does it beat the baselines?"""
    return [
        Verdict("Did it converge?", *_converged(fit)),
        Verdict("Is it calibrated?", *_calibrated(scores)),
        Verdict("Does it beat the baselines?", *_skilful(scores)),
    ]
