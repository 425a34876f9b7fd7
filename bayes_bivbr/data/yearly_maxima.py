"""Each year's maximum, in place of values that are no independent sample of one law.

Daily values come in clusters, and months or seasons may each have a law of their own. Years and
events, such as storms, stay as they are.
"""

from calendar import month_name

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.limits import MIN_YEARS
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.checked import require
from bayes_bivbr.data.years import JANUARY, JULY, pace_of, usual_count, year_of
from bayes_bivbr.errors import counted, listing, tell, warn

_COMPLETE = 0.8  # of a usual year's values, as for the hours of a day
_SEASONS_DIFFER = 0.001  # the p-value below which they do; a wrong yes only wastes data
_WINTER, _SUMMER = (11, 12, 1, 2), (5, 6, 7, 8)


def _months(data: xr.Dataset) -> Array:
    return data["time"].dt.month.values


def _seasons_differ(data: xr.Dataset) -> bool:
    """Whether the network's values depend on the calendar month, by the Kruskal-Wallis test."""
    from scipy.stats import kruskal

    level = pd.DataFrame(data["obs"].values).rank(pct=True).mean(axis=1)
    by_month = [own.to_numpy() for _, own in level.groupby(_months(data))]
    return len(by_month) > 1 and level.nunique() > 1 and kruskal(*by_month)[1] < _SEASONS_DIFFER


def _one_a_year_from(data: xr.Dataset) -> int | None:
    """A first month of the year, by which no station has two values in one year."""
    present = pd.DataFrame(data["obs"].notnull().values)
    for month in (JANUARY, JULY):
        if present.groupby(year_of(data["time"].values, month)).sum().max(axis=None) == 1:
            return month
    return None


def _share_of_the_peaks(data: xr.Dataset, years: int) -> Array:
    """The (12,) share of each calendar month in the stations' highest values, one for each year."""
    highest = pd.DataFrame(data["obs"].values).rank(ascending=False) <= years
    counts = np.bincount(_months(data) - 1, highest.sum(axis=1), 12)
    return counts / max(counts.sum(), 1)


def _first_month(peaks: Array) -> int:
    """The year is not to be cut in its stormy season, which would then count twice."""
    in_winter, in_summer = (peaks[np.subtract(own, 1)].sum() for own in (_WINTER, _SUMMER))
    return JULY if in_winter > in_summer else JANUARY


def _completeness(data: xr.Dataset, year: Array, peaks: Array) -> Array:
    """The (years, stations) share of a usual year's values that is there.

    It is the lower of the plain share, and of one in which each month counts by its peaks.
    """
    row, month = np.unique(year, return_inverse=True)[1], _months(data) - 1
    steps = np.zeros((row.max() + 1, 12))
    np.add.at(steps, (row, month), 1)
    values = np.zeros((*steps.shape, data.sizes["station"]))
    np.add.at(values, (row, month), data["obs"].notnull().values)
    usual = np.median(steps, axis=0)
    in_season = usual > 0
    if not in_season.any():
        return np.zeros(values[:, 0].shape)
    shares = values[:, in_season] / usual[in_season, None]
    plain = np.average(shares, axis=1, weights=usual[in_season])
    by_peaks = np.average(shares, axis=1, weights=peaks[in_season] + 1e-9)
    return np.minimum(plain, by_peaks)


def _by_year(data: xr.Dataset, year: Array, covariates: tuple[str, ...]) -> xr.Dataset:
    """The observations' maxima, and the means of the covariates that change in time."""
    out = data.drop_dims(["time", "lead", "member", "hour"], errors="ignore")
    out = out.assign_coords(time=np.unique(year))
    for name in ("obs", *(own for own in covariates if own in data.data_vars)):
        if "time" not in (values := data[name]).dims:
            continue
        groups = pd.DataFrame(values.values.reshape(len(year), -1)).groupby(year)
        yearly = (groups.max() if name == "obs" else groups.mean()).to_numpy()
        out[name] = values.dims, yearly.reshape(-1, *values.shape[1:]), values.attrs
    return out.drop_vars("year", errors="ignore")  # the mean of a winter's would be no whole year


def _name_the_incomplete(maxima: xr.Dataset, lacking: Array) -> None:
    """`lacking` marks the (years, stations) that have values, but too few."""
    years, labels = maxima["time"].values, maxima["station"].values
    everywhere = (lacking | maxima["obs"].isnull().values).all(axis=1)
    named = [f"{year} at all stations" for year in years[everywhere]]
    for year, own in zip(years[~everywhere], lacking[~everywhere], strict=True):
        named += [f"{year} at {listing(labels[own], 3)}"] if own.any() else []
    rest = f"; and {counted(len(named) - 30, 'further year')}" if len(named) > 30 else ""
    if named:
        warn(
            "These years are too incomplete for a maximum, and were left out: "
            f"{'; '.join(named[:30])}{rest}. A year needs {_COMPLETE:.0%} of the usual values, "
            "also in its season of high values."
        )


def year_in_words(first_month: int) -> str:
    """Such as "July to June"."""
    return f"{month_name[first_month]} to {month_name[(first_month - 2) % 12 + 1]}"


def _say_what_was_taken(data: xr.Dataset, first_month: int) -> None:
    months = np.unique(_months(data))
    season = "" if len(months) == 12 else f", all in {listing((month_name[m] for m in months), 12)}"
    numbered = ", numbered by its end" if first_month >= JULY else ""
    tell(
        f"Took the maximum of each year from {year_in_words(first_month)}{numbered}. A usual year "
        f"has {usual_count(data['time'].values):,.0f} values{season}."
    )


def yearly_maxima(
    data: xr.Dataset,
    first_month: int | None,
    covariates: tuple[str, ...] = (),
    fewest: int = MIN_YEARS,
) -> xr.Dataset:
    """The maxima of the complete years, with the years as times; or the data as they are."""
    require(data, "obs", "a fit needs")
    seen = data.isel(time=data["obs"].notnull().any("station").values)
    if not seen.sizes["time"] or (pace := pace_of(seen["time"].values)).kind in (
        "years",
        "numbers",
    ):
        return data
    if pace.steps > pace.years > 1 and (month := _one_a_year_from(seen)):
        tell("No station has two values in one year, so each was taken as its year's maximum.")
        maxima = _by_year(seen, year_of(seen["time"].values, month), covariates)
        return maxima.assign_attrs(first_month=str(month))
    if pace.kind == "events" or (pace.kind == "blocks" and not _seasons_differ(seen)):
        return data

    peaks = _share_of_the_peaks(seen, pace.years)
    month = first_month or _first_month(peaks)
    year = year_of(seen["time"].values, month)
    maxima, complete = (
        _by_year(seen, year, covariates),
        _completeness(seen, year, peaks) >= _COMPLETE,
    )
    if (years := complete.any(axis=1).sum()) < fewest:
        effect = "no levels in years" if pace.kind == "days" else "one law for unlike seasons"
        warn(
            f"The data give a maximum for {counted(years, 'year')}, but a fit needs {fewest}. "
            f"So the values are fitted as they are, which gives {effect}. Give a longer record."
        )
        return data
    _say_what_was_taken(seen, month)
    _name_the_incomplete(maxima, ~complete & maxima["obs"].notnull().values)
    maxima["obs"] = maxima["obs"].where(complete)
    return maxima.isel(time=complete.any(axis=1)).assign_attrs(first_month=str(month))
