"""Totals that add up over blocks of days, over issued ensembles, and over folds."""

from collections import defaultdict
from dataclasses import dataclass, field

import pandas as pd

from bayes_bivbr._utils.types import Array
from bayes_bivbr.verification.districts import Districts
from bayes_bivbr.verification.scores import Estimator

Key = tuple[str, str]  # forecast and score
_SCORES = ("by_day", "by_station", "by_run", "of_districts")


def _lists() -> defaultdict[Key, list[pd.Series]]:
    return defaultdict(list)


@dataclass
class ScoreTotals:
    """How to score, and what has been scored so far."""

    thresholds: tuple[float, ...]
    estimator: Estimator
    districts: Districts | None = None
    ranked: int | None = None  # how many members the ranks are among; by default all
    by_day: defaultdict[Key, list[pd.Series]] = field(default_factory=_lists)
    by_station: defaultdict[Key, list[pd.Series]] = field(default_factory=_lists)
    counts: dict[Key, Array] = field(default_factory=dict)  # rank histograms, reliability tables
    by_lead: dict[float, "ScoreTotals"] = field(default_factory=dict)
    by_run: defaultdict[Key, list[pd.Series]] = field(default_factory=_lists)
    tails: defaultdict[Key, list[pd.Series]] = field(default_factory=_lists)  # of rare events
    of_districts: defaultdict[Key, list[pd.Series]] = field(default_factory=_lists)  # by day

    def emptied(self) -> "ScoreTotals":
        """One that scores alike, and has nothing yet."""
        return ScoreTotals(self.thresholds, self.estimator, self.districts, self.ranked)

    def add_counts(self, key: Key, counts: Array) -> None:
        """Add to a histogram."""
        self.counts[key] = self.counts.get(key, 0) + counts

    def merge(self, other: "ScoreTotals") -> None:
        """Take in the totals of other days."""
        for name in (*_SCORES, "tails"):
            for key, parts in getattr(other, name).items():
                getattr(self, name)[key] += parts
        for lead, part in other.by_lead.items():
            self.by_lead.setdefault(lead, self.emptied()).merge(part)
        for key, counts in other.counts.items():
            self.add_counts(key, counts)

    def keep_what_all_have(self, parts: list["ScoreTotals"]) -> set[Key]:
        """Drop and return the scores that some part lacks, since they are of other cases."""
        dropped: set[Key] = set()
        for name in _SCORES:
            scored = [set(getattr(part, name)) for part in parts if getattr(part, name)]
            for key in [k for k in getattr(self, name) if not all(k in own for own in scored)]:
                dropped.add(key)
                for totals in (self, *self.by_lead.values()):
                    getattr(totals, name).pop(key, None)
        return dropped
