"""Scoring an ensemble and its rivals case by case, into totals by day and by station."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr.data import dates
from bayes_bivbr.data.checked import require
from bayes_bivbr.data.units import convert
from bayes_bivbr.errors import InputError, listing, warn
from bayes_bivbr.extremes import gev
from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.verification import rivals, scores

LEVEL = 0.9
RELIABILITY_BINS = 10
_SAMPLED_PAIRS = 10_000  # from 200 sites on
_BLOCK = 2_000_000  # values scored at a time

Key = tuple[str, str]  # forecast and score


def _lists() -> defaultdict[Key, list[pd.Series]]:
    return defaultdict(list)


@dataclass
class Tally:
    """Totals that add up over blocks of days, and over the folds of a cross-validation."""

    thresholds: tuple[float, ...]
    estimator: scores.Estimator
    by_day: defaultdict[Key, list[pd.Series]] = field(default_factory=_lists)
    by_station: defaultdict[Key, list[pd.Series]] = field(default_factory=_lists)
    counts: dict[Key, Array] = field(default_factory=dict)  # rank histograms, reliability tables

    def add_counts(self, key: Key, counts: Array) -> None:
        """Add to a histogram."""
        self.counts[key] = self.counts.get(key, 0) + counts

    def merge(self, other: "Tally") -> None:
        """Take in the totals of other days."""
        for ours, theirs in ((self.by_day, other.by_day), (self.by_station, other.by_station)):
            for key, parts in theirs.items():
                ours[key] += parts
        for key, counts in other.counts.items():
            self.add_counts(key, counts)


def default_thresholds(obs: Array) -> tuple[float, ...]:
    """The observations' 95% and 99% quantiles, rounded to a tenth of their spread's magnitude."""
    digits = 1 - int(np.floor(np.log10(3 * np.nanstd(obs) + 1e-12)))
    return tuple(sorted({round(float(q), digits) for q in np.nanquantile(obs, [0.95, 0.99])}))


def match(ensemble: xr.Dataset, data: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The days and stations that both have, in the ensemble's units."""
    require(data, "obs", "verification needs")
    data = convert(data, ensemble["ensemble"].attrs.get("units"))
    for dim in ("time", "station"):
        shared = ensemble.indexes[dim].isin(data.indexes[dim])
        if not shared.any():
            raise InputError(
                f"The ensemble and the data share no {dim}: one has "
                f"{dates.label(ensemble[dim].values[0])}, "
                f"the other {dates.label(data[dim].values[0])}. Give the data that were predicted."
            )
        if not shared.all():
            absent = listing(map(dates.label, ensemble[dim].values[~shared]), 3)
            warn(
                f"The data lack {(~shared).sum()} of the ensemble's {dim}s, which are not scored: "
                f"{absent}."
            )
            ensemble = ensemble.isel({dim: np.flatnonzero(shared)})
        data = data.sel({dim: ensemble[dim].values})
    if data["obs"].isnull().all():
        raise InputError("There is no observation on the ensemble's days and stations. Give some.")
    return ensemble.transpose("time", "station", "member", ...), data


class _Block:
    """The cases of some days, on which every forecast is scored."""

    def __init__(self, tally: Tally, ensemble: xr.Dataset, obs: Array, pairs: Array) -> None:
        self.tally, self.obs, self.pairs, self.present = tally, obs, pairs, np.isfinite(obs)
        self.times, self.labels = ensemble.indexes["time"], ensemble.indexes["station"]
        self.lower = ensemble.attrs.get("lower_bound", -np.inf)

    def record(self, key: Key, values: Array) -> None:
        """Record a score of each case (time, station), or of each day (time,)."""
        if values.ndim == 2:
            values = np.where(self.present, values, 0.0)
            self.tally.by_station[key].append(pd.Series(values.sum(axis=0), self.labels))
            values = values.sum(axis=1)
        self.tally.by_day[key].append(pd.Series(values, self.times))

    def margins(self, name: str, members: Array, estimator: scores.Estimator) -> None:
        """Scores of single stations. A new one is a line here."""
        obs = self.obs
        self.record((name, "crps"), scores.crps_ensemble(obs, members=members, estimator=estimator))
        for limit in self.tally.thresholds:
            tail = scores.crps_ensemble(
                np.maximum(obs, limit), members=np.maximum(members, limit), estimator=estimator
            )
            self.record((name, f"twcrps_{limit:g}"), tail)
            self.record((name, f"brier_{limit:g}"), scores.brier(obs, members, limit, estimator))
        if members.shape[2] >= 19:  # fewer cannot span a 90% interval
            low, high = scores.interval(members, LEVEL)
            self.record((name, "coverage"), (low <= obs) & (obs <= high))

    def fields(self, name: str, members: Array, estimator: scores.Estimator) -> None:
        """Scores of each day's whole field."""
        daily = np.full((3, len(members)), np.nan)
        for day in np.flatnonzero(self.present.any(axis=1)):
            here, obs = self.present[day], self.obs[day]
            whole = np.ascontiguousarray(
                members[day][:, np.isfinite(members[day, here]).all(axis=0)]
            )
            if whole.size:
                pairs = self.pairs[here[self.pairs].all(axis=1)]
                daily[0, day] = scores.energy_score(obs[here], whole[here], estimator)
                daily[1, day] = scores.variogram_score(obs, whole, pairs, estimator == "fair")
                daily[2, day] = scores.crps_ensemble(
                    obs[here].max(), members=whole[here].max(axis=0), estimator=estimator
                )
        for score, values in zip(("energy", "variogram", "area_max_crps"), daily, strict=True):
            self.record((name, score), values)

    def pair_energy(self, name: str, members: Array) -> None:
        """The paper's energy score of pairs, given to both of a pair's stations."""
        cases = np.zeros(self.obs.shape)
        for day, here in enumerate(self.present):
            pairs = self.pairs[here[self.pairs].all(axis=1)]
            values = scores.pair_energy_scores(
                self.obs[day], np.ascontiguousarray(members[day]), pairs
            )
            cases[day] = np.bincount(pairs.ravel(), np.repeat(values, 2), len(here))
            cases[day] /= np.maximum(np.bincount(pairs.ravel(), minlength=len(here)), 1)
        self.record((name, "pair_energy"), cases)

    def calibration(self, members: Array, step: Array, rng: np.random.Generator) -> None:
        """The ensemble's rank histogram, and its reliability at each threshold."""
        obs, members = self.obs[self.present], members[self.present]
        rank = scores.ranks(obs, members, step[self.present], rng)
        self.tally.add_counts(
            ("ensemble", "ranks"), np.bincount(rank, minlength=members.shape[1] + 1)
        )
        for limit in self.tally.thresholds:
            chance = (members > _edge(limit, step[self.present])[:, None]).mean(axis=1)
            bins = np.minimum(chance * RELIABILITY_BINS, RELIABILITY_BINS - 1).astype(int)
            table = [np.bincount(bins, w, RELIABILITY_BINS) for w in (None, chance, obs > limit)]
            self.tally.add_counts(("reliability", f"{limit:g}"), np.array(table))


def _edge(limit: float, step: Array) -> Array:
    """The value from which a reading rounded to `step` exceeds `limit`."""
    safe = np.where(step > 0, step, 1.0)
    return np.where(step > 0, (np.floor(limit / safe + 1e-9) + 0.5) * safe, limit)


def _score_block(
    block: _Block,
    ensemble: xr.Dataset,
    raw: Array | None,
    roots: dict[str, Array],
    rng: np.random.Generator,
) -> None:
    estimator = block.tally.estimator
    block.record(("", "cases"), block.present)
    forecasts = {"ensemble": ensemble["ensemble"].values.astype(float), "raw": raw}
    for name, members in forecasts.items():
        if members is not None:
            block.margins(name, members, estimator)
            block.fields(name, members, estimator)
    for name, loc, scale, shape in rivals.gev_laws(ensemble):
        block.record((name, "crps"), gev.crps(block.obs, loc, scale, shape))
    for name, members in rivals.baseline_members(ensemble, roots, raw, rng):
        members = np.maximum(members, block.lower)
        # Coupled members are fixed quantiles, which the fair estimator would flatter.
        own = "empirical" if name.endswith("+ecc") else estimator
        if "+" not in name:
            block.margins(name, members, own)
        block.fields(name, members, own)
    if roots and len(block.pairs) and ensemble.sizes["member"] > 2:
        for name, members in rivals.unconditional_members(ensemble, rng).items():
            block.pair_energy(name, members)


def tally_scores(
    ensemble: xr.Dataset,
    data: xr.Dataset,
    thresholds: Sequence[float] | None,
    estimator: scores.Estimator,
) -> Tally:
    """Score the cases that have an observation, members and, where there is one, a raw forecast."""
    ensemble, data = match(ensemble, data)
    obs, (days, sites, count) = data["obs"].values, ensemble["ensemble"].shape
    raw = data["forecast"].values.reshape(days, sites, -1) if "forecast" in data else None
    tally = Tally(
        default_thresholds(obs) if thresholds is None else tuple(dict.fromkeys(thresholds)),
        estimator,
    )
    calendar = dates.calendar(data["time"].values)
    step = scores.resolution(obs, np.zeros(days) if calendar is None else calendar.year.to_numpy())
    rng, roots = np.random.default_rng(0), rivals.copula_roots(ensemble)
    pairs = (
        np.column_stack(np.triu_indices(sites, 1))
        if sites < 200
        else rng.integers(sites, size=(_SAMPLED_PAIRS, 2))
    )
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    size, skipped = max(1, _BLOCK // (sites * count)), 0
    for start in range(0, days, size):
        rows = slice(start, start + size)
        part = ensemble.isel(time=rows).load()
        members = part["ensemble"].values
        usable = np.isfinite(members).all(axis=2) & (
            True if raw is None else np.isfinite(raw[rows]).any(axis=2)
        )
        skipped += int((np.isfinite(obs[rows]) & ~usable).sum())
        block = _Block(tally, part, np.where(usable, obs[rows], np.nan), pairs)
        _score_block(block, part, None if raw is None else raw[rows], roots, rng)
        block.calibration(members, step[rows], rng)
    if skipped:
        warn(f"{skipped} observations have no raw forecast or no members, and are not scored.")
    return tally
