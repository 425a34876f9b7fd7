"""Figures of a verification, from the result of `verify` or `crossval`, or from its JSON."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayes_bivbr.errors import InputError, listing
from bayes_bivbr.plots import style
from bayes_bivbr.plots.words import capital, forecast_name, score_name
from bayes_bivbr.verification.text import warned_by

_BARS = 20
_FEWEST_CASES = 10
_LOOKS = ((style.BLUE, "o-"), (style.ORANGE, "^-"), ("#009E73", "s-"), ("#CC79A7", "d-"))


def rank_histogram(scores: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """Where the observations fell among the members. Flat is calibrated.

    Parameters
    ----------
    scores : mapping
        The result of `verify` or `crossval`, or its JSON.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = bb.plots.rank_histogram(scores)
    """
    ax, counts = style.one_axes(ax, (4.2, 3.8)), np.array(scores["rank_histogram"])
    starts = np.linspace(0, len(counts), min(_BARS, len(counts)) + 1).round().astype(int)
    density = np.add.reduceat(counts, starts[:-1]) / np.diff(starts) / counts.mean()
    ax.bar(starts[:-1], density, np.diff(starts), align="edge", color=style.BLUE, edgecolor="white")
    ax.axhline(1, color="black", linewidth=1, linestyle="--")
    ax.set(xlabel="rank of the observation", ylabel="frequency, relative to flat")
    ax.set_title("Rank histogram")
    return ax


def reliability(scores: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """How often each threshold was exceeded, against the probability that was forecast.

    Parameters
    ----------
    scores : mapping
        The result of `verify` or `crossval`, or its JSON.
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = bb.plots.reliability(scores)
    """
    tables = scores["reliability"].items()
    lines = {style.with_units(f"above {limit}", scores["units"]): own for limit, own in tables}
    return _reliability(style.one_axes(ax, (4.2, 3.8)), lines, "Reliability")


def _reliability(ax: Axes, lines: Mapping[str, Any], title: str) -> Axes:
    ax.plot([0, 1], [0, 1], color=style.GREY, linewidth=1)
    for place, (label, table) in enumerate(lines.items()):
        cases, said, seen = (np.array(table[key]) for key in ("cases", "forecast_total", "events"))
        enough, (colour, line) = cases >= _FEWEST_CASES, _LOOKS[place % len(_LOOKS)]
        chance, frequency = said[enough] / cases[enough], seen[enough] / cases[enough]
        ax.plot(chance, frequency, line, color=colour, markersize=4, label=label)
    ax.set(xlabel="forecast probability", ylabel="observed frequency")
    ax.set(title=title, aspect="equal")
    ax.legend(frameon=False, fontsize="small")
    return ax


def district_reliability(scores: Mapping[str, Any], axes: Iterable[Axes]) -> list[Axes]:
    """At each level, that of the districts' warnings: ours, the best rival's and the raw ones."""
    areas, drawn = scores["areas"], []
    for ax, level in zip(axes, areas["reliability"]["ensemble"], strict=True):
        names = warned_by(areas, level)
        lines = {forecast_name(name): areas["reliability"][name][level] for name in names}
        title = style.with_units(f"Districts above {level}", scores["units"])
        drawn.append(_reliability(ax, lines, title))
    return drawn


def skill_chart(scores: Mapping[str, Any], score: str = "crps", *, ax: Axes | None = None) -> Axes:
    """The ensemble's skill against each other forecast, with 90% bootstrap intervals.

    Parameters
    ----------
    scores : mapping
        The result of `verify` or `crossval`, or its JSON.
    score : str
        The key of a score, such as "crps" or "energy".
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = bb.plots.skill_chart(scores, "energy")
    """
    rows = {
        name: s[score]
        for name, s in scores["skill_against"].items()
        if score in s and s[score]["skill"] is not None
    }
    if not rows:
        raise InputError(
            f"No other forecast has the score '{score}'. Choose from "
            f"{listing(scores['scores']['ensemble'])}."
        )
    ax = style.one_axes(ax, (5.4, 3.8))
    ordered = sorted(rows.items(), key=lambda item: item[1]["skill"])
    for place, (_, row) in enumerate(ordered):
        skill, low, high = 100 * np.array([row["skill"], row["low"], row["high"]], float)
        ax.barh(place, skill, 0.6, color=style.BLUE if skill > 0 else style.ORANGE)
        ax.plot([low, high], [place, place], color="black", linewidth=1.2)
        end = (np.nanmax([skill, high, 0]), place)
        ax.annotate(
            f"{skill:+.1f}%", end, (4, 0), textcoords="offset points", va="center", fontsize="small"
        )
    ax.set_yticks(range(len(rows)), [forecast_name(name) for name, _ in ordered])
    ax.axvline(0, color="black", linewidth=0.8)
    ax.margins(x=0.3)
    title = style.literal(capital(score_name(score, scores["units"])))
    ax.set(xlabel="lower score than that forecast (%)", title=title)
    return ax


def skill_by_lead(
    scores: Mapping[str, Any], score: str = "crps", *, ax: Axes | None = None
) -> Axes:
    """The ensemble's skill against the main rivals at each lead time, with 90% intervals.

    Parameters
    ----------
    scores : mapping
        The result of `verify` or `crossval`, or its JSON.
    score : str
        The key of a score, such as "crps" or "energy".
    ax : Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = bb.plots.skill_by_lead(run_scores)
    """
    if "by_lead" not in scores:
        raise InputError("These scores have one lead time. Verify an ensemble of whole runs.")
    ax = style.one_axes(ax, (6.4, 3.8))
    leads = np.array(list(scores["by_lead"]), float)
    rivals = dict.fromkeys(["raw", "local_emos", scores["rival"]])
    for name, (colour, line) in zip(rivals, _LOOKS[2::-1], strict=False):
        skills = [own["skill_against"].get(name, {}) for own in scores["by_lead"].values()]
        found = [own.get(score, {}) for own in skills]
        if name and any(found):
            table = [[own.get(key) for own in found] for key in ("skill", "low", "high")]
            skill, low, high = 100 * np.array(table, float)
            label = f"against {forecast_name(name)}"
            ax.plot(leads, skill, line, color=colour, markersize=4, label=label)
            ax.fill_between(leads, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.axhline(0, color="black", linewidth=0.8)
    gain = style.literal(f"lower {score_name(score, scores['units'])} (%)")
    ax.set(xlabel="lead time (h)", ylabel=gain, title="Skill by lead time")
    ax.set_xticks(leads[:: -(-len(leads) // 10)])
    ax.legend(frameon=False)
    return ax
