"""Scoring an ensemble and its rivals case by case, into totals by day and by station."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.limits import finite_number
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.rows import leads_of
from bayes_bivbr.errors import counted, listing, warn
from bayes_bivbr.rivals import left_out
from bayes_bivbr.rivals import members as rivals
from bayes_bivbr.verification import scores
from bayes_bivbr.verification.districts import Districts
from bayes_bivbr.verification.matching import at_lead, match
from bayes_bivbr.verification.runs import run_scores
from bayes_bivbr.verification.totals import Key, ScoreTotals

LEVEL = 0.9
RELIABILITY_BINS = 10
_SAMPLED_PAIRS = 10_000  # from 200 sites on
_FAR_PAST = 0.25  # of a station's range in training
_BLOCK = 2_000_000  # values scored at a time


def warning_levels(given: Sequence[float] | None, obs: Array) -> tuple[float, ...]:
    """As given, or the observations' 95% and 99% quantiles, rounded to suit their spread."""
    if given is not None:
        finite_number("threshold", list(given))
        return tuple(dict.fromkeys(given))
    digits = 1 - int(np.floor(np.log10(3 * np.nanstd(obs) + 1e-12)))
    return tuple(sorted({round(float(q), digits) for q in np.nanquantile(obs, [0.95, 0.99])}))


class _Block:
    """The cases of some days, on which every forecast is scored."""

    def __init__(self, tally: ScoreTotals, ensemble: xr.Dataset, obs: Array, pairs: Array) -> None:
        self.tally, self.obs, self.pairs, self.present = tally, obs, pairs, np.isfinite(obs)
        self.times, self.labels = ensemble.indexes["time"], ensemble.indexes["station"]
        self.lower = ensemble.attrs.get("lower_bound", -np.inf)
        self.high: dict[str, Array] = {}  # by threshold, the cases whose raw forecast is above it

    def mark_high(self, raw: Array) -> None:
        """Choose the storms by the forecast. Chosen by the outcome, they would reward alarmism."""
        mean = np.nansum(raw, axis=2) / np.maximum(np.isfinite(raw).sum(axis=2), 1)
        for limit in self.tally.thresholds:
            self.high[f"high_{limit:g}"] = mean > limit
            self.record(("", f"high_{limit:g}"), mean > limit)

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
        crps = scores.crps_ensemble(obs, members=members, estimator=estimator)
        self.record((name, "crps"), crps)
        error = np.nansum(members, axis=2) / np.maximum(np.isfinite(members).sum(axis=2), 1) - obs
        for label, cases in self.high.items():
            self.record((name, f"crps_{label}"), np.where(cases, crps, 0.0))
            self.record((name, f"bias_{label}"), np.where(cases, error, 0.0))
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
            are_whole = np.isfinite(members[day, here]).all(axis=0)
            whole = np.ascontiguousarray(members[day][:, are_whole])
            if whole.size:
                pairs = self.pairs[here[self.pairs].all(axis=1)]
                daily[0, day] = scores.energy_score(obs[here], whole[here], estimator)
                daily[1, day] = scores.variogram_score(obs, whole, pairs, estimator == "fair")
                daily[2, day] = scores.crps_ensemble(
                    obs[here].max(), members=whole[here].max(axis=0), estimator=estimator
                )
        for score, values in zip(("energy", "variogram", "area_max_crps"), daily, strict=True):
            self.record((name, score), values)

    def warnings(self, name: str, members: Array, estimator: scores.Estimator) -> None:
        """Scores of the districts' chances, as they would have been issued."""
        if (districts := self.tally.districts) is None:
            return
        obs = districts.values(self.obs[..., None], self.present, self.labels)[..., 0]
        members, cases = districts.values(members, self.present, self.labels), np.isfinite(obs)
        daily = {("", "cases"): cases} if name == "ensemble" else {}
        for limit in self.tally.thresholds:
            daily[name, f"brier_{limit:g}"] = scores.brier(obs, members, limit, estimator)
            drawn = np.maximum(np.isfinite(members[cases]).sum(axis=1), 1)
            chance = (members[cases] > limit).sum(axis=1) / drawn
            table = _reliability(chance, obs[cases] > limit)
            self.tally.add_counts((f"warnings of {name}", f"{limit:g}"), table)
        for key, values in daily.items():
            self.tally.of_districts[key].append(pd.Series(np.nansum(values, axis=1), self.times))

    def pair_energy(self, name: str, members: Array) -> None:
        """The paper's energy score of pairs, given to both of a pair's stations."""
        cases = np.zeros(self.obs.shape)
        for day, here in enumerate(self.present):
            pairs = self.pairs[here[self.pairs].all(axis=1)]
            own = np.ascontiguousarray(members[day])
            values = scores.pair_energy_scores(self.obs[day], own, pairs)
            cases[day] = np.bincount(pairs.ravel(), np.repeat(values, 2), len(here))
            cases[day] /= np.maximum(np.bincount(pairs.ravel(), minlength=len(here)), 1)
        self.record((name, "pair_energy"), cases)

    def count(self, name: str, seen: Array, expected: Array, sd: Array) -> None:
        """Record how often a rare event came on each day, and the mean and sd of that count."""
        for part, values in {"observed": seen, "expected": expected, "sd": sd}.items():
            self.tally.tails[name, part].append(pd.Series(values, self.times, float))

    def exceedances(self, name: str, obs: Array, members: Array, edge: Array) -> None:
        """Count the values above an edge (time, station), and see how the members' counts vary."""
        by_member = ((members > edge[..., None]) & self.present[..., None]).sum(axis=1)
        self.count(name, (obs > edge).sum(axis=1), by_member.mean(axis=1), by_member.std(axis=1))

    def tails(self, members: Array) -> None:
        """How often the observations left the members' range, and how often they should have."""
        count = members.shape[2]
        due = self.present.sum(axis=1) / (count + 1)
        outside = {"above": self.obs > members.max(axis=2), "below": self.obs < members.min(axis=2)}
        for side, cases in outside.items():
            self.count(f"{side}_all_members", cases.sum(axis=1), due, np.sqrt(due))
        if count >= 99:  # fewer have no 99% quantile
            days = self.present.sum(axis=1) > 0
            maxima = np.where(self.present[..., None], members, -np.inf)[days].max(axis=1)
            passed, due = np.zeros(len(days)), 0.01 * days
            passed[days] = np.fmax.reduce(self.obs[days], axis=1) > scores.interval(maxima, 0.98)[1]
            self.count("area_maximum_above_its_99%_quantile", passed, due, np.sqrt(due))

    def records(self, members: Array, step: Array, highest: Array, lowest: Array) -> None:
        """How often each station's range in training was left, and how often the members do so."""
        if not (self.present & np.isfinite(highest)).any():
            return
        far = _FAR_PAST * (highest - lowest)
        sides = {"above": (1, highest), "below": (-1, lowest)}
        for side, (sign, record) in sides.items():
            for name, limit in ((side, sign * record), (f"far_{side}", sign * record + far)):
                edge = _edge(limit, step)
                self.exceedances(f"{name}_training_record", sign * self.obs, sign * members, edge)

    def calibration(self, members: Array, step: Array, rng: np.random.Generator) -> None:
        """The ensemble's rank histogram, and its reliability at each threshold."""
        for limit in self.tally.thresholds:
            self.exceedances(f"values_above_{limit:g}", self.obs, members, _edge(limit, step))
        obs, members = self.obs[self.present], members[self.present]
        ranked = self.tally.ranked or members.shape[1]
        some = members[:, np.arange(ranked) * members.shape[1] // ranked]
        histogram = np.bincount(
            scores.ranks(obs, some, step[self.present], rng), minlength=ranked + 1
        )
        self.tally.add_counts(("ensemble", "ranks"), histogram)
        for limit in self.tally.thresholds:
            chance = (members > _edge(limit, step[self.present])[:, None]).mean(axis=1)
            self.tally.add_counts(("reliability", f"{limit:g}"), _reliability(chance, obs > limit))


def _reliability(chance: Array, came: Array) -> Array:
    """In each bin of the chance: the cases, the sum of their chances, and the events."""
    bins = np.minimum(chance * RELIABILITY_BINS, RELIABILITY_BINS - 1).astype(int)
    return np.array([np.bincount(bins, own, RELIABILITY_BINS) for own in (None, chance, came)])


def _edge(limit: Array | float, step: Array) -> Array:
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
    if raw is not None:
        block.mark_high(raw)
    forecasts = {"ensemble": ensemble["ensemble"].values.astype(float), "raw": raw}
    for name, members in forecasts.items():
        if members is not None:
            block.margins(name, members, estimator)
            block.fields(name, members, estimator)
            block.warnings(name, members, estimator)
    for name, loc, scale, law in rivals.gev_laws(ensemble):
        block.record((name, "crps"), law.crps(block.obs, loc, scale))
    for name, members in rivals.baseline_members(ensemble, roots, raw, rng):
        members = np.maximum(members, block.lower)
        # Coupled members are fixed quantiles, which the fair estimator would flatter.
        own = "empirical" if name.endswith("+ecc") else estimator
        if "+" not in name:
            block.margins(name, members, own)
        block.fields(name, members, own)
        block.warnings(name, members, own)
    if "kriged_mean" in ensemble:
        kriged = np.maximum(rivals.kriged_members(ensemble, rng), block.lower)
        block.margins("kriging", kriged, estimator)
    if left_out.NAME in ensemble:
        theirs = np.maximum(ensemble[left_out.NAME].values, block.lower)
        block.margins(left_out.NAME, theirs, estimator)
    if roots and len(block.pairs) and ensemble.sizes["member"] > 2:
        for name, members in rivals.unconditional_members(ensemble, rng).items():
            block.pair_energy(name, members)


def _tally_days(tally: ScoreTotals, ensemble: xr.Dataset, data: xr.Dataset, seed: int) -> int:
    """Score one lead time. Returns how many observations could not be scored."""
    obs, (days, sites, count) = data["obs"].values, ensemble["ensemble"].shape
    raw = data["forecast"].values.reshape(days, sites, -1) if "forecast" in data else None
    step = data["rounding"].fillna(0).values
    rng, roots = np.random.default_rng(seed), rivals.copula_roots(ensemble)
    if sites < 200:
        pairs = np.column_stack(np.triu_indices(sites, 1))
    else:
        pairs = rng.integers(sites, size=(_SAMPLED_PAIRS, 2))
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    size, skipped = max(1, _BLOCK // (sites * count)), 0
    for start in range(0, days, size):
        rows = slice(start, start + size)
        part = ensemble.isel(time=rows).load()
        members = part["ensemble"].values
        has_raw = True if raw is None else np.isfinite(raw[rows]).any(axis=2)
        usable = np.isfinite(members).all(axis=2) & has_raw
        gaps = np.isfinite(obs[rows]) & ~usable
        if "issued" in ensemble.coords:  # a run may lack a whole lead time
            gaps &= usable.any(axis=1, keepdims=True)
        skipped += int(gaps.sum())
        if "given" in part:  # there the members were told the answer
            usable &= part["given"].values == 0
        block = _Block(tally, part, np.where(usable, obs[rows], np.nan), pairs)
        _score_block(block, part, None if raw is None else raw[rows], roots, rng)
        block.tails(members)
        if "highest_obs" in part:
            highest, lowest = part["highest_obs"].values, part["lowest_obs"].values
            block.records(members, step[rows], highest, lowest)
        block.calibration(members, step[rows], rng)
    return skipped


def _tally_one(
    tally: ScoreTotals, ensemble: xr.Dataset, data: xr.Dataset, seed: int, by_lead: bool
) -> int:
    """Score one ensemble. Returns how many observations could not be scored."""
    data = data.sel(station=ensemble["station"].values)
    if not by_lead or "lead" not in ensemble.coords:
        return _tally_days(tally, *at_lead(ensemble, data), seed)
    skipped, is_a_run = 0, "lead" in ensemble.dims
    for lead in np.atleast_1d(ensemble["lead"].values):
        own = tally.by_lead[float(lead)] = tally.emptied()
        members = ensemble.sel(lead=lead) if is_a_run else ensemble
        skipped += _tally_days(own, *at_lead(members, data), seed)
        tally.merge(own)
    for key, values in run_scores(ensemble, data, tally.estimator, seed) if is_a_run else ():
        tally.by_run[key].append(values)
    return skipped


def tally_scores(
    ensembles: list[xr.Dataset],
    data: xr.Dataset,
    thresholds: Sequence[float] | None,
    estimator: scores.Estimator,
    districts: Districts | None = None,
) -> ScoreTotals:
    """Score the cases that have an observation, members and, where there is one, a raw forecast."""
    ensembles, data = match(ensembles, data)
    levels, fewest = (
        warning_levels(thresholds, data["obs"].values),
        min(own.sizes["member"] for own in ensembles),
    )
    tally = ScoreTotals(levels, estimator, districts, fewest)
    leads = {lead for own in ensembles for lead in leads_of(own)}
    by_lead = len(leads) > 1 or any("lead" in own.dims for own in ensembles)
    parts, skipped = [tally.emptied() for _ in ensembles], 0
    for seed, (part, ensemble) in enumerate(zip(parts, ensembles, strict=True)):
        skipped += _tally_one(part, ensemble, data, seed, by_lead)
        tally.merge(part)
    if dropped := tally.keep_what_all_have(parts):
        names = {score if name == "ensemble" else name for name, score in dropped if name}
        warn(f"Only some of the ensembles give {listing(sorted(names))}, so that is left out.")
    if skipped:
        cases = counted(skipped, "observation")
        warn(f"{cases} had no raw forecast or no members to be scored with.")
    return tally
