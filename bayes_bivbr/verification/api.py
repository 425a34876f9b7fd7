"""`verify`: an ensemble against observations, beside its raw forecast and the baselines."""

from collections.abc import Sequence

import xarray as xr

from bayes_bivbr.data.reading import DataLike, as_dataset
from bayes_bivbr.record.ensemble_file import EnsembleLike, open_ensemble, options_of
from bayes_bivbr.verification.scores import Estimator
from bayes_bivbr.verification.summary import Scores, summarise
from bayes_bivbr.verification.tally import tally_scores


def notes_on(ensemble: xr.Dataset, data: xr.Dataset) -> list[str]:
    """What a reader of the scores should know about the forecast and the data."""
    notes = [f"Data: {data.attrs['source']}"] if "source" in data.attrs else []
    if ensemble.attrs.get("approximation", "none") != "none":
        notes.append(f"Approximation: {ensemble.attrs['approximation']}")
    if "given" in ensemble:
        notes.append("The members were drawn given observations, and those cases are not scored.")
    if "recent_errors" in ensemble.attrs:
        notes.append(f"A history was used, by the rivals too: {ensemble.attrs['recent_errors']}.")
    return notes


def verify(
    ensemble: EnsembleLike,
    data: DataLike,
    *,
    thresholds: Sequence[float] | None = None,
    estimator: Estimator = "fair",
) -> Scores:
    """Score an ensemble on the days and stations that it shares with the observations.

    Parameters
    ----------
    ensemble : Dataset, DataArray or path
        The output of `Fit.predict`, or any ensemble over (time, station, member).
    data : Dataset, DataFrame or path
        The observations, and if possible the raw forecasts.
    thresholds : sequence of float, optional
        The warning levels. By default the observations' 95% and 99% quantiles.
    estimator : {"fair", "empirical"}
        Of the ensemble scores. The fair one does not favour large ensembles.

    Returns
    -------
    Scores
        A dictionary that prints as tables. `docs/verification.md` lists its keys.

    Examples
    --------
    >>> scores = bb.verify(ensemble, test)
    >>> scores["crps"] < scores["crps_raw"]
    True
    """
    with open_ensemble(ensemble) as members:
        observed = as_dataset(data, options_of(members))
        tally = tally_scores(members, observed, thresholds, estimator)
        return summarise(tally, members["ensemble"].attrs.get("units"), notes_on(members, observed))
