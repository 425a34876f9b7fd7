"""Figures of a verification, from the result of `verify` or `crossval`, or from its JSON."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayes_bivbr.errors import InputError, listing
from bayes_bivbr.plots import style

_BARS = 20
_FEWEST_CASES = 10


def rank_histogram(scores: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """Where the observations fell among the members. Flat is calibrated."""
    ax, counts = style.one_axes(ax, (4.2, 3.8)), np.array(scores["rank_histogram"])
    starts = np.linspace(0, len(counts), min(_BARS, len(counts)) + 1).round().astype(int)
    density = np.add.reduceat(counts, starts[:-1]) / np.diff(starts) / counts.mean()
    ax.bar(starts[:-1], density, np.diff(starts), align="edge", color=style.BLUE, edgecolor="white")
    ax.axhline(1, color="black", linewidth=1, linestyle="--")
    ax.set(
        xlabel="rank of the observation",
        ylabel="frequency, relative to flat",
        title="Rank histogram",
    )
    return ax


def reliability(scores: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """How often each threshold was exceeded, against the probability that was forecast."""
    ax = style.one_axes(ax, (4.2, 3.8))
    ax.plot([0, 1], [0, 1], color=style.GREY, linewidth=1)
    looks = ((style.BLUE, "o-"), (style.ORANGE, "^-"), ("#009E73", "s-"), ("#CC79A7", "d-"))
    for place, (limit, table) in enumerate(scores["reliability"].items()):
        cases, said, seen = (np.array(table[key]) for key in ("cases", "forecast_total", "events"))
        enough, (colour, line) = cases >= _FEWEST_CASES, looks[place % len(looks)]
        label = style.with_units(f"above {limit}", scores["units"])
        ax.plot(
            said[enough] / cases[enough],
            seen[enough] / cases[enough],
            line,
            color=colour,
            markersize=4,
            label=label,
        )
    ax.set(
        xlabel="forecast probability",
        ylabel="observed frequency",
        title="Reliability",
        aspect="equal",
    )
    ax.legend(frameon=False)
    return ax


def skill_chart(scores: Mapping[str, Any], score: str = "crps", *, ax: Axes | None = None) -> Axes:
    """The ensemble's skill against each other forecast, with 90% bootstrap intervals."""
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
    for place, (_, row) in enumerate(
        ordered := sorted(rows.items(), key=lambda item: item[1]["skill"])
    ):
        skill, low, high = 100 * np.array([row["skill"], row["low"], row["high"]], float)
        ax.barh(place, skill, 0.6, color=style.BLUE if skill > 0 else style.ORANGE)
        ax.plot([low, high], [place, place], color="black", linewidth=1.2)
        ax.annotate(
            f"{skill:+.1f}%",
            (np.nanmax([skill, high, 0]), place),
            (4, 0),
            textcoords="offset points",
            va="center",
            fontsize="small",
        )
    ax.set_yticks(
        range(len(rows)),
        [
            name.replace("_", " ").replace("emos", "EMOS").replace("gev", "GEV")
            for name, _ in ordered
        ],
    )
    ax.axvline(0, color="black", linewidth=0.8)
    ax.margins(x=0.3)
    ax.set(
        xlabel="lower score than that forecast (%)",
        title=f"Skill: {score.replace('_', ' ').replace('crps', 'CRPS')}",
    )
    return ax
