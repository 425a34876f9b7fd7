"""`crossval`: fit without one period, predict it, and score all periods together."""

import logging
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_bivbr.data.checked import require
from bayes_bivbr.data.dates import calendar
from bayes_bivbr.data.reading import DataLike, as_dataset
from bayes_bivbr.data.units import units_of
from bayes_bivbr.errors import InputError, warn
from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.madogram import day_blocks
from bayes_bivbr.fitting import fit
from bayes_bivbr.limits import MIN_DAYS, enforce, whole_number
from bayes_bivbr.parallel import in_order
from bayes_bivbr.prediction.plan import choose_seed
from bayes_bivbr.spec import Spec, SpecLike, load_spec
from bayes_bivbr.verification.api import notes_on
from bayes_bivbr.verification.scores import Estimator
from bayes_bivbr.verification.summary import Scores, summarise
from bayes_bivbr.verification.tally import Tally, default_thresholds, tally_scores

_log = logging.getLogger("bayes_bivbr")


class _Study(NamedTuple):
    data: xr.Dataset
    spec: Spec
    members: int
    seed: int
    thresholds: Sequence[float]
    estimator: Estimator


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


def _run_fold(study: _Study, held_out: Array) -> tuple[Tally, list[tuple[str, type[Warning]]]]:
    """A fold's totals, and its warnings, which a worker could not show to the user."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        test = study.data.isel(time=held_out)
        ensemble = fit(
            study.data.isel(time=~held_out), study.spec, study.seed, progress=False
        ).predict(test, study.members, study.seed)
        tally = tally_scores(ensemble, test, study.thresholds, study.estimator)
    return tally, [
        (str(w.message), w.category)
        for w in caught
        if w.category.__module__.startswith("bayes_bivbr")
    ]


def crossval(
    data: DataLike,
    model: SpecLike = None,
    *,
    folds: str | int = "month",
    members: int = 100,
    seed: int | None = None,
    thresholds: Sequence[float] | None = None,
    estimator: Estimator = "fair",
    client: Any = None,
) -> Scores:
    """Cross-validate a model and the baselines. The result is that of `verify`.

    `folds` is "month" (all Junes together), "year", "year-month", or a number of consecutive
    blocks. With a Dask `client`, the folds run on its workers.
    """
    spec = load_spec(model)
    checked = as_dataset(data, spec.data)
    require(checked, "obs", "cross-validation needs")
    enforce("members", whole_number("members", members, 1))
    observed = checked["obs"].notnull().any("station").values
    labels = fold_labels(checked["time"].values, folds)
    names, sizes = np.unique(labels[observed], return_counts=True)
    if len(names) < 2 or sizes.sum() - sizes.max() < MIN_DAYS:
        raise InputError(
            f"Leaving out one fold must leave {MIN_DAYS} days to fit. Give more days or more "
            "folds, as in --folds 10."
        )
    levels = (
        default_thresholds(checked["obs"].values)
        if thresholds is None
        else tuple(dict.fromkeys(thresholds))
    )
    study = _Study(
        checked, spec, members, choose_seed(spec.seed if seed is None else seed), levels, estimator
    )
    tasks = [(labels == name,) for name in names]
    _log.info("Cross-validating over %d folds", len(names))
    # A fit already uses every core, and in this thread it can be interrupted.
    results = (
        (_run_fold(study, *task) for task in tasks)
        if client is None
        else in_order(_run_fold, study, tasks, 1, client)
    )
    total, said = Tally(levels, estimator), set()
    for name, (tally, messages) in zip(names, results, strict=True):
        _log.info("Fold %s is done", name)
        total.merge(tally)
        for message, category in messages:
            if message not in said:
                warn(f"Fold {name}: {message}", category)
            said.add(message)
    note = f"Cross-validated over {len(names)} folds ({folds}), with seed {study.seed}."
    return summarise(total, units_of(checked), [note, *notes_on(xr.Dataset(), checked)])
