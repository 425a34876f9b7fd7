"""`verify`: an ensemble against observations, beside its raw forecast and the baselines."""

from collections.abc import Sequence

import xarray as xr

from bayes_bivbr.data.ensembles import EnsembleLike, open_ensemble
from bayes_bivbr.data.reading import DataLike, as_dataset
from bayes_bivbr.verification.scores import Estimator
from bayes_bivbr.verification.summary import Scores, summarise
from bayes_bivbr.verification.tally import tally_scores


def notes_on(ensemble: xr.Dataset, data: xr.Dataset) -> list[str]:
    """What a reader of the scores should know about the forecast and the data."""
    notes = [f"Data: {data.attrs['source']}"] if "source" in data.attrs else []
    if ensemble.attrs.get("approximation", "none") != "none":
        notes.append(f"Approximation: {ensemble.attrs['approximation']}")
    return notes


def verify(
    ensemble: EnsembleLike,
    data: DataLike,
    *,
    thresholds: Sequence[float] | None = None,
    estimator: Estimator = "fair",
) -> Scores:
    """Score an ensemble on the days and stations that it shares with the observations.

    `thresholds` are the warning levels of the Brier score and the threshold-weighted CRPS; by
    default the observations' 95% and 99% quantiles. The result is a dictionary that prints as a
    table; `docs/verification.md` lists its keys.
    """
    observed = as_dataset(data)
    with open_ensemble(ensemble) as members:
        tally = tally_scores(members, observed, thresholds, estimator)
        return summarise(tally, members["ensemble"].attrs.get("units"), notes_on(members, observed))
