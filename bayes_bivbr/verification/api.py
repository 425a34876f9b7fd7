"""`verify`: an ensemble against observations, beside its raw forecast and the baselines."""

from collections.abc import Sequence

import xarray as xr

from bayes_bivbr.data.reading import DataLike
from bayes_bivbr.errors import InputError, listing
from bayes_bivbr.products.area_values import Enough
from bayes_bivbr.products.areas import AreasLike, read_areas
from bayes_bivbr.verification.districts import districts_of
from bayes_bivbr.verification.issued import Ensembles, Issued, open_issued
from bayes_bivbr.verification.matching import units_of_all
from bayes_bivbr.verification.scores import Estimator
from bayes_bivbr.verification.summary import Scores, summarise
from bayes_bivbr.verification.tally import tally_scores


def _stated(ensembles: list[xr.Dataset], attribute: str) -> list[str]:
    return list(dict.fromkeys(own.attrs[attribute] for own in ensembles if attribute in own.attrs))


def notes_on(ensembles: list[xr.Dataset], data: xr.Dataset) -> list[str]:
    """What a reader of the scores should know about the forecasts and the data."""
    notes = [f"Data: {data.attrs['source']}"] if "source" in data.attrs else []
    if len(ensembles) > 1:
        notes.append(f"{len(ensembles):,} ensembles are scored together.")
    if fits := _stated(ensembles, "fit"):
        notes.append(f"Made by the fit {'; and by '.join(fits)}.")
    if any("cell" in own.coords for own in ensembles):
        notes.append("Each station takes the members of the grid's cell that it lies in.")
    if approximations := [own for own in _stated(ensembles, "approximation") if own != "none"]:
        notes.append(f"Approximation: {listing(approximations, 1)}")
    if any("given" in own for own in ensembles):
        notes.append("The members were drawn given observations, and those cases are not scored.")
    if used := [own.attrs["recent_errors"] for own in ensembles if "recent_errors" in own.attrs]:
        how = used[0] if len(ensembles) == 1 else f"in {len(used):,} of the ensembles"
        notes.append(f"A history was used, by the rivals too: {how}.")
    return notes


def scores_of(
    issued: Issued,
    thresholds: Sequence[float] | None,
    estimator: Estimator,
    areas: AreasLike | None,
    area_name: str | None,
    enough: Enough,
) -> Scores:
    """Of ensembles that have been opened."""
    ensembles, data = issued
    districts = None
    if areas is not None:
        districts = districts_of(read_areas(areas, area_name), enough, ensembles)
    elif enough != Enough():
        raise InputError("share and at_least are for the warnings of areas. Give --areas too.")
    tally = tally_scores(ensembles, data, thresholds, estimator, districts)
    scores = summarise(tally, units_of_all(ensembles), notes_on(ensembles, data))
    scores["fits"] = _stated(ensembles, "fit")
    return scores


def verify(
    ensemble: Ensembles,
    data: DataLike,
    *,
    thresholds: Sequence[float] | None = None,
    estimator: Estimator = "fair",
    areas: AreasLike | None = None,
    area_name: str | None = None,
    share: float | None = None,
    at_least: int = 1,
) -> Scores:
    """Score an ensemble on the days and stations that it shares with the observations.

    Parameters
    ----------
    ensemble : Dataset, DataArray, path, pattern or list
        The output of `Fit.predict`, or any ensemble over (time, station, member). The runs of
        several may overlap. On a grid, each station takes the cell that it lies in.
    data : Dataset, DataFrame or path
        The observations, and if possible the raw forecasts.
    thresholds : sequence of float, optional
        The warning levels. By default the observations' 95% and 99% quantiles.
    estimator : {"fair", "empirical"}
        Of the ensemble scores. The fair one does not favour large ensembles.
    areas, area_name, share, at_least
        As for `area_probability`. Each area's warnings are then scored too, at its stations.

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
    with open_issued(ensemble, data) as issued:
        return scores_of(issued, thresholds, estimator, areas, area_name, Enough(at_least, share))
