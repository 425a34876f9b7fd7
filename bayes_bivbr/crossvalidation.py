"""`crossval` and `compare`: fit without one period, predict it, and score all together."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.limits import MIN_DAYS, choose_seed, enforce, whole_number
from bayes_bivbr._utils.parallel import in_order
from bayes_bivbr._utils.threads import one_core, serial_blas
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.checked import require
from bayes_bivbr.data.readers.dates import calendar
from bayes_bivbr.data.reading import DataLike, as_dataset
from bayes_bivbr.data.units import units_of
from bayes_bivbr.dependence.madogram import day_blocks
from bayes_bivbr.errors import Collected, InputError, collecting_warnings, warn
from bayes_bivbr.fitting.fitted import Fit, record_of
from bayes_bivbr.fitting.pipeline import fit
from bayes_bivbr.fitting.training import as_the_spec_fits
from bayes_bivbr.rivals.left_out import with_regression_kriging
from bayes_bivbr.spec import Spec, SpecLike, load_spec
from bayes_bivbr.verification.api import notes_on
from bayes_bivbr.verification.scores import Estimator
from bayes_bivbr.verification.summary import Scores, skill_interval, summarise
from bayes_bivbr.verification.tally import tally_scores, warning_levels
from bayes_bivbr.verification.totals import ScoreTotals

_log = logging.getLogger("bayes_bivbr")
_STATION_FOLDS = 5


class _Study(NamedTuple):
    data: xr.Dataset
    spec: Spec
    members: int
    seed: int
    thresholds: tuple[float, ...] = ()
    estimator: Estimator = "fair"
    given: bool = False
    new_sites: bool = False


def fold_labels(times: Array, folds: str | int) -> Array:
    """Each day's fold."""
    dates = calendar(times)
    if str(folds).isdigit():
        return day_blocks(len(times), whole_number("folds", int(folds), 2)) + 1
    patterns = {"month": "%m", "year": "%Y", "year-month": "%Y-%m"}
    if folds not in patterns:
        raise InputError(
            f"folds must be month, year, year-month or a number of blocks, not '{folds}'."
        )
    if dates is None:
        raise InputError(
            f"These times are plain numbers and have no {folds}. Give a number, as in --folds 5."
        )
    return dates.strftime(patterns[str(folds)]).to_numpy(str)


def _fifths(data: xr.Dataset) -> list[Array]:
    """Masks over the stations. Each leaves out every fifth of those that have observations."""
    observed = data["obs"].notnull().any("time").values
    group = np.where(observed, (np.cumsum(observed) - 1) % _STATION_FOLDS, -1)
    return [group == number for number in range(group.max() + 1)]


def _given_the_others(study: _Study, fitted: Fit, data: xr.Dataset) -> ScoreTotals:
    """Score each fifth of the stations in turn, given the others' observations of the same day."""
    total = ScoreTotals(study.thresholds, study.estimator)
    for own in _fifths(study.data):
        ensemble = fitted.predict(data, study.members, study.seed, given=data.isel(station=~own))
        if "given" not in ensemble:
            continue  # only these stations have observations
        left_out = ensemble.isel(station=ensemble["station"].isin(data["station"].values[own]))
        if data["obs"].sel(station=left_out["station"].values).notnull().any():
            total.merge(tally_scores([left_out], data, study.thresholds, study.estimator))
    return total


def at_new_sites(
    fitted: Fit, train: xr.Dataset, test: xr.Dataset, new: Array, given: bool, **options: Any
) -> xr.Dataset:
    """Members at the stations `new`, which the fit lacks, drawn as a map's are; and the rival's."""
    known = test.assign(obs=test["obs"].where(xr.Variable("station", ~new & given)))
    reports = known if known["obs"].notnull().any() else None
    sites = test.isel(station=new)
    ensemble = fitted.predict(test, given=reports, onto=sites, **options)
    with serial_blas():
        return with_regression_kriging(ensemble, record_of(fitted), train, known)


def _run_fold(
    study: _Study, held_out: Array, new: Array, on_cluster: bool
) -> tuple[ScoreTotals, Collected]:
    """The totals of some days and `new` stations that a fit lacks, and the warnings.

    A worker could not show those to the user.
    """
    with collecting_warnings() as caught, one_core() if on_cluster else nullcontext():
        train = study.data.isel(time=~held_out, station=~new)
        test = study.data.isel(time=held_out)
        fitted = fit(train, study.spec, study.seed, progress=False)
        options = {"members": study.members, "seed": study.seed}
        if study.new_sites:
            ensemble = at_new_sites(fitted, train, test, new, study.given, **options)
        elif study.given:
            return _given_the_others(study, fitted, test), caught
        else:
            ensemble = fitted.predict(test, study.members, study.seed)
        return tally_scores([ensemble], test, study.thresholds, study.estimator), caught


def _study(data: DataLike, model: SpecLike, members: int, seed: int | None) -> _Study:
    spec = load_spec(model)
    checked = as_the_spec_fits(as_dataset(data, spec.data), spec)
    require(checked, "obs", "cross-validation needs")
    enforce("members", whole_number("members", members, 1))
    return _Study(checked, spec, members, choose_seed(spec.seed if seed is None else seed))


def _folds_of(data: xr.Dataset, folds: str | int) -> Array:
    """Each day's fold, or "" on the days of a fold that has no observation."""
    observed = data["obs"].notnull().any("station").values
    labels = fold_labels(data["time"].values, folds).astype(str)
    names, sizes = np.unique(labels[observed], return_counts=True)
    if len(names) < 2 or sizes.sum() - sizes.max() < MIN_DAYS:
        raise InputError(
            f"Leaving out one fold must leave {MIN_DAYS} days to fit. Give more days or more "
            "folds, as in --folds 10."
        )
    return np.where(np.isin(labels, names), labels, "")


def _left_out(study: _Study, labels: Array) -> dict[str, tuple[Array, Array]]:
    """By its name, the days and the stations that each fit lacks."""
    periods = {name: labels == name for name in dict.fromkeys(labels[labels != ""])}
    observed = study.data["obs"].notnull().values
    if not study.new_sites:
        return {name: (days, np.zeros(observed.shape[1], bool)) for name, days in periods.items()}
    return {
        f"{name}, fifth {number}": (days, stations)
        for name, days in periods.items()
        for number, stations in enumerate(_fifths(study.data), 1)
        if observed[np.ix_(days, stations)].any()
    }


def _run_folds(study: _Study, labels: Array, client: Any) -> ScoreTotals:
    names = _left_out(study, labels)
    _log.info("Cross-validating over %d folds", len(names))
    tasks = [(*masks, client is not None) for masks in names.values()]
    results = in_order(_run_fold, study, tasks, 0, client)
    total = ScoreTotals(study.thresholds, study.estimator)
    said = set()
    for name, (tally, messages) in zip(names, results, strict=True):
        _log.info("Fold %s is done", name)
        total.merge(tally)
        for message, category in messages:
            if message not in said:
                warn(f"Fold {name}: {message}", category)
            said.add(message)
    return total


def crossval(
    data: DataLike,
    model: SpecLike = None,
    *,
    folds: str | int = "month",
    given: bool = False,
    new_sites: bool = False,
    members: int = 100,
    seed: int | None = None,
    thresholds: Sequence[float] | None = None,
    estimator: Estimator = "fair",
    client: Any = None,
) -> Scores:
    """Cross-validate a model and the baselines.

    Parameters
    ----------
    data : Dataset, DataFrame or path
        Observations and forecasts, at one lead time or several.
    model : str, path, mapping or Spec, optional
        As for `fit`.
    folds : {"month", "year", "year-month"} or int
        The periods to leave out: "month" takes all Junes together, and a number gives so many
        blocks of consecutive days.
    given : bool
        Within each period, also leave out each fifth of the stations in turn, and predict it given
        the others' observations. The rival `kriging` gets those too.
    new_sites : bool
        Leave each fifth of the stations out of the fit too, and so score places like those of a
        map. It takes five fits for each period. The rival `regression_kriging` gets the same
        terrain, and with `given` the same reports.
    members : int
        The ensemble's size.
    seed : int, optional
        Makes the result repeatable.
    thresholds, estimator
        As for `verify`.
    client : distributed.Client, optional
        Runs the folds on Dask workers, each on one core.

    Returns
    -------
    Scores
        As from `verify`, over all folds.

    Examples
    --------
    >>> bb.crossval(train, "classical", folds=2, members=10, seed=1)["days"]
    200
    """
    study = _study(data, model, members, seed)
    levels = warning_levels(thresholds, study.data["obs"].values)
    study = study._replace(thresholds=levels, estimator=estimator, given=given, new_sites=new_sites)
    if new_sites and study.spec.method == "classical":
        raise InputError("A classical fit has no margins at new sites. Choose a Bayesian model.")
    labels = _folds_of(study.data, folds)
    count = len(set(labels) - {""})
    note = f"Cross-validated over {count} folds ({folds}), with seed {study.seed}."
    if new_sites:
        note += " Each fifth of the stations was left out of the fit."
    if given:
        note += " Each fifth of the stations was predicted given the others."
    notes = [note, *notes_on([], study.data)]
    return summarise(_run_folds(study, labels, client), units_of(study.data), notes)


def compare(
    data: DataLike,
    models: Mapping[str, SpecLike],
    *,
    folds: str | int = 5,
    members: int = 100,
    seed: int | None = None,
    client: Any = None,
) -> pd.DataFrame:
    """Rank models by their CRPS on blocks of days that their fits did not see.

    Whole days are left out, in long blocks, and the interval resamples runs of days. So dependence
    between stations and between days misleads neither, as it does leave-one-out methods.

    Parameters
    ----------
    data : Dataset, DataFrame or path
        Observations and forecasts.
    models : mapping
        By a name of your choice, a model as for `fit`. There must be two or more.
    folds, members, seed, client
        As for `crossval`. Every model gets the same folds and the same seed.

    Returns
    -------
    DataFrame
        A row for each model, the best first: its `crps`, its `skill` against the best, and the
        `low` and `high` ends of that skill's 90% interval.

    Examples
    --------
    >>> plain = {"method": "classical", "margins": {"normalisation": "none"}}
    >>> list(bb.compare(train, {"paper": "classical", "plain": plain}, folds=2, seed=1))
    ['crps', 'skill', 'low', 'high']
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError("Give two or more models by name, as in {'a': 'default', 'b': 'paper'}.")
    seed = choose_seed(seed)
    crps, cases = {}, {}
    for name, model in models.items():
        study = _study(data, model, members, seed)
        totals = _run_folds(study, _folds_of(study.data, folds), client)
        crps[name] = pd.concat(totals.by_day["ensemble", "crps"]).groupby(level=0).sum()
        cases[name] = pd.concat(totals.by_day["", "cases"]).groupby(level=0).sum()
    counts = pd.DataFrame(cases)
    alike = counts.eq(counts.iloc[:, 0], axis=0).all(axis=1)
    if not alike.any():
        raise InputError("The models share no day with the same cases. Remove the forecast's gaps.")
    if not alike.all():
        warn(f"The models predict different cases on {(~alike).sum()} days, which were left out.")
    daily = pd.DataFrame(crps)[alike]
    means = (daily.sum() / counts[alike].sum()).sort_values()
    best = daily[means.index[0]].to_numpy(float)
    skills = [skill_interval(daily[name].to_numpy(float), best) for name in means.index]
    table = pd.DataFrame(skills, means.index).assign(crps=means)
    return table[["crps", "skill", "low", "high"]].rename_axis("model")
