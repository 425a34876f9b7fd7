"""`outlook`: the forecaster's morning page."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.files import PathLike, check_output
from bayes_bivbr._utils.formats import refuse_other_formats
from bayes_bivbr.data.readers.dates import label
from bayes_bivbr.data.units import is_speed
from bayes_bivbr.errors import counted, listing
from bayes_bivbr.plots.outlines import outlines_of
from bayes_bivbr.plots.templates import write_html
from bayes_bivbr.plots.words import unit_name
from bayes_bivbr.products.area_values import Enough
from bayes_bivbr.products.areas import AreasLike, files_of, read_areas
from bayes_bivbr.products.outlook import Shown, days_to_show, each_station, risk_on
from bayes_bivbr.products.summaries import Levels, distinct_levels
from bayes_bivbr.record.ensemble_file import EnsembleLike, open_ensemble


class Shade(NamedTuple):
    """The colour of the chances from one up to the next."""

    least: float
    words: str
    fill: str
    ink: str


# Each is far darker than the one before, so they differ for every kind of colour blindness, and
# in a grey print.
SHADES = (
    Shade(0.0, "under 5%", "#ffffff", "#1c1c1c"),
    Shade(0.05, "5\N{EN DASH}20%", "#fed976", "#1c1c1c"),
    Shade(0.2, "20\N{EN DASH}50%", "#f68c23", "#1c1c1c"),
    Shade(0.5, "50\N{EN DASH}80%", "#b84203", "#ffffff"),
    Shade(0.8, "80% or more", "#541e05", "#ffffff"),
)
_AT_MOST_RISK = 10  # districts in a day's table; the others are folded away
_GAP = "\N{EN DASH}"


class Notice(NamedTuple):
    """A line at the head of the page."""

    topic: str
    text: str
    is_alert: bool = False


def _chance(value: float) -> dict[str, str]:
    if np.isnan(value):
        return {"shade": "gap", "text": _GAP}
    shade = sum(value >= own.least for own in SHADES) - 1
    text = "<1%" if 0 < value < 0.01 else ">99%" if 0.99 < value < 1 else f"{value:.0%}"
    return {"shade": f"s{shade}", "text": text}


def _amount(value: float) -> str:
    return _GAP if np.isnan(value) else f"{value:.{int(abs(value) < 100)}f}"


def _date(time: Any) -> str:
    if not isinstance(time, np.datetime64):
        return f"Step {time}"
    return f"{pd.Timestamp(time).day_name()} {label(time)}"


def _day(day: xr.Dataset, risk: xr.Dataset) -> dict[str, Any]:
    columns = (risk[name].values for name in ("area", "chance", "likely", "high"))
    rows = {
        name: {
            "chances": list(map(_chance, chances)),
            "amounts": [_amount(likely), _amount(high)],
            "is_known": np.isfinite(chances).all(),
        }
        for name, chances, likely, high in zip(*columns, strict=True)
    }
    storm = day["storm"].item() if "storm" in day.coords else ""
    return {"title": _date(day["time"].values[()]) + (f": {storm}" if storm else ""), "rows": rows}


def _issue(shown: Shown) -> Notice:
    if shown.issued is None:
        return Notice("Run", "The forecast does not say when it was issued.")
    when = f"{pd.Timestamp(shown.issued):%Y-%m-%d %H:%M} UTC"
    of_one_run = shown.days.sizes["time"] == 1 or np.ndim(shown.days.get("lead", 0)) > 0
    return Notice("Run", f"Issued {when}." if of_one_run else f"The newest was issued {when}.")


def _freshness(shown: Shown) -> Notice:
    """An alert if a day that was over by the run is lacking, or most of the stations are."""
    attrs = shown.days.attrs
    if "recent_errors" not in attrs:
        return Notice("Observations", "No earlier days' observations have corrected this forecast.")
    if not shown.has_its_history:
        return Notice("Observations", "Earlier days' were used. The last one is not on record.")
    seen, known = int(attrs["stations_last_observed"]), int(attrs["stations_in_history"])
    stations = f"{seen} of {known} stations"
    text = f"The newest that were used are of {attrs['last_observed']}, from {stations}."
    if overdue := int(attrs["steps_overdue"]):
        text += f" {counted(overdue, 'later day lacks', 'later days lack')} observations or a run."
    is_alert = overdue > 0 or 2 * seen < known
    return Notice("Observations", text + " Check their delivery." * is_alert, is_alert)


def _drift(shown: Shown) -> Notice:
    attrs = shown.days.attrs
    if "drift" in attrs and shown.has_its_history:
        return Notice("Drift", attrs["drift"], is_alert=True)
    if shown.has_its_history:
        return Notice("Drift", "No station's recent errors lie far outside what training saw.")
    if "recent_errors" in attrs:
        return Notice("Drift", "Not on record for this run.")
    return Notice("Drift", "Not checked, which takes a history of observations.")


def _notices(shown: Shown, left_out: list[str]) -> list[Notice]:
    found = [_issue(shown), _freshness(shown), _drift(shown)]
    if "given" in shown.days:
        found.append(Notice("Reports", "The members were drawn given these days' observations."))
    if not shown.is_whole:
        found.append(Notice("Days", "The ensemble holds more days or runs than are shown here."))
    if left_out:
        found.append(Notice("No forecast", f"The ensemble has no members in {listing(left_out)}."))
    return found


def _where(enough: Enough, sites: str) -> str:
    """In how much of a district a level must be passed."""
    if enough.share is not None:
        part = f"at least {100 * enough.share:g}% of a district's"
        return f"on {part} surface" if sites == "cells" else f"at {part} stations"
    if enough.at_least > 1:
        return f"at {enough.at_least} or more of a district's {sites}"
    return f"at any of a district's {sites}"


def outlook(
    ensemble: EnsembleLike,
    thresholds: Levels,
    *,
    path: PathLike,
    areas: AreasLike | None = None,
    area_name: str | None = None,
    share: float | None = None,
    at_least: int = 1,
    start: Any = None,
) -> Path:
    """Write one HTML page of the chance of each warning level, by district and day.

    It needs no observations and no network. It also says when the run was issued, how fresh the
    observations of its history were, and whether a station drifts.

    Parameters
    ----------
    ensemble : Dataset, DataArray or path
        The output of `Fit.predict`.
    thresholds : float or sequence of float
        The warning levels, in the ensemble's units.
    path : path
        The file to write.
    areas, area_name, share, at_least
        As for `area_probability`. Without `areas`, each station stands alone.
    start : date, optional
        The run to show, by its issue time. By default the newest. An ensemble of one lead time
        shows ten days from this one on, and by default its last ten.

    Returns
    -------
    Path
        The file. It is replaced only once the new one is whole.

    Examples
    --------
    >>> bb.outlook(ensemble, [14, 18], areas={"west": ["S000", "S001"]}, path="today.html").name
    'today.html'
    """
    check_output(path, [ensemble, *files_of(areas)])
    refuse_other_formats(path, "An outlook", "HTML", ".html")
    levels, enough = distinct_levels(thresholds), Enough(at_least, share)
    with open_ensemble(ensemble) as members:
        shown = days_to_show(members, start)
        named = each_station(members) if areas is None else read_areas(areas, area_name)
        found = enough.locate(named, members)
        each_day = (shown.days.isel(time=place) for place in range(shown.days.sizes["time"]))
        days = [_day(day, risk_on(day, found, enough, levels)) for day in each_day]
    outlines, units = outlines_of(named, found, members), members["ensemble"].attrs.get("units")
    with_chances = {name for day in days for name, row in day["rows"].items() if row["is_known"]}
    sites = "cells" if "grid_y" in members.coords else "stations"
    content = {
        "quantity": "gust" if is_speed(units) or not units else "maximum",
        "place": "station" if areas is None else "district",
        "where": "at a station" if areas is None else _where(enough, sites),
        "units": unit_name(units),
        "levels": [f"{level:g}" for level in levels],
        "notices": _notices(shown, [name for name in outlines.paths if name not in with_chances]),
        "days": days,
        "map": outlines,
        "numbers": {name: number for number, name in enumerate(outlines.paths)},
        "shades": SHADES,
        "at_most_risk": _AT_MOST_RISK,
        "members": counted(members.sizes["member"], "member"),
        "fit": members.attrs.get("fit"),
        "source": members.attrs.get("data_source"),
    }
    write_html(path, "outlook.html", content)
    return Path(path).expanduser()
