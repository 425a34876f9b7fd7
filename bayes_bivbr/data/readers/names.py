"""Recognising what a column or variable holds from its name."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from bayes_bivbr._utils.settings import nearest
from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import InputError, listing

VALUES = ("obs", "forecast", "mean_forecast", "m", "s")
UTC_OFFSET = "utc_offset_seconds"  # Open-Meteo's column
POSITION = ("lat", "lon", "x", "y", "elevation")

# In order of preference: a table with both `station_id` and `name` is labelled by the first.
_VALID_TIMES = "valid_time valid_date validtime target_date verification_time valid fcst_valid_end"
ALIASES = {
    "time": f"{_VALID_TIMES} date datetime date_time timestamp datum mess_datum yyyymmdd xtime",
    "station": "station_id stations_id stationid site_id site stn stid wmo_id stations location_id "
    "location obs_sid id station_name name staid",
    "lat": "latitude geobreite breite station_latitude xlat clat tlat",
    "lon": "longitude long lng geolaenge laenge station_longitude xlong clon tlon",
    "x": "easting projection_x_coordinate",
    "y": "northing projection_y_coordinate",
    "elevation": "elev altitude alt stationshoehe station_height surface_altitude orography "
    "station_altitude",
    "member": "realization realisation number ensemble_member ens_member ens",
    "hour": "hh",
    "lead": "lead_time leadtime step forecast_period prediction_timedelta lead_hours lead_days "
    "forecast_hour fcst_lead",
    "issued": "forecast_reference_time reference_time init_time reftime issue_time issue_date "
    "init_date initial_time run_time base_time",
    "period_start": "time_start start_time valid_from interval_start",
    "period_end": "time_end end_time valid_to interval_end",
    "period_hours": "ob_hour_count",
    "obs": "observation observations observed measured obs_gust gust_obs observed_gust fx",
    "forecast": "forecasts fcst fc prediction pred forecast_gust gust_forecast vmax",
    "mean_forecast": "meanforecast mean_wind vmean",
    "m": "",
    "s": "",
}
_CANDIDATES = {name: [name, *others.split()] for name, others in ALIASES.items()}
_KNOWN = {alias for candidates in _CANDIDATES.values() for alias in candidates}
_UNITS = re.compile(r"\s*[(\[]([^)\]]*)[)\]]\s*$")
_SUMMARIES = (
    "total totals grand_total sum mean average maximum minimum summe gesamt mittel remark remarks "
    "comment comments note notes bemerkung bemerkungen"
)
_GUSTS = ("gust", "gusts", "wind_gust", "windgust", "wind_gusts", "max_gust", "gust_speed")
# Full-width letters and brackets, as Chinese, Japanese and Korean keyboards type them.
_HALF_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x3010: "[", 0x3011: "]"}
_MEMBER = re.compile(r"(member|mem|ens|m|forecast|fcst|fc)_?\d+")


def simplify(name: object) -> str:
    """A name without its units, letter case and punctuation."""
    return re.sub(r"[\W_]+", "_", without_units(str(name).translate(_HALF_WIDTH)).casefold()).strip(
        "_"
    )


def words(name: str) -> list[str]:
    """The words of a name, also where they run together as in `HourlyWindSpeed`."""
    return simplify(re.sub("(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", "_", name)).split("_")


def units_in(name: object) -> str | None:
    """The units in a header such as `gust (m/s)`."""
    found = _UNITS.search(str(name).translate(_HALF_WIDTH))
    return found[1].strip() if found else None


def without_units(name: str) -> str:
    """A header less the units in its brackets."""
    found = _UNITS.search(name.translate(_HALF_WIDTH))
    return name[: found.start()] if found else name


def is_known(name: object) -> bool:
    """Whether a name is one that is recognised."""
    return simplify(name) in _KNOWN


def find(wanted: str, names: Iterable[str]) -> str | None:
    """The name that is spelled `wanted`, exactly or up to case and punctuation."""
    names = list(names)
    alike = (name for name in names if simplify(name) == simplify(wanted))
    return wanted if wanted in names else next(alike, None)


def recognise(names: Iterable[str], mapped: Mapping[str, str]) -> dict[str, str]:
    """Map our names to a file's, with the user's mapping first."""
    names, found = list(names), {}
    for ours, theirs in mapped.items():
        if ours not in ALIASES:
            raise InputError(
                f"--column: '{ours}' is not a known name; did you mean '{nearest(ours, ALIASES)}'?"
            )
        if match := find(theirs, names):
            found[ours] = match
    free = [name for name in names if name not in found.values()]
    for ours, candidates in _CANDIDATES.items():
        matches = [name for alias in candidates for name in free if simplify(name) == alias]
        if (ours in mapped and ours in found) or not matches:
            continue
        valid = [name for name in matches if means_valid_time(name)]
        matches = valid or ([ours] if ours in matches else matches)
        twins = [name for name in matches if simplify(name) == simplify(matches[0])]
        if len(twins) > 1 or (ours in VALUES and len(matches) > 1 and simplify(matches[0]) != ours):
            raise InputError(
                f"Each of {listing(matches)} could be '{ours}'. Choose with --column {ours}=NAME."
            )
        found[ours] = matches[0]
    return found


def means_valid_time(name: str) -> bool:
    """Whether a name can only mean the time that a forecast is for."""
    return simplify(name) in _VALID_TIMES.split()


def means_an_end(name: str) -> bool:
    """Whether a time's name says that it ends a period."""
    return bool({"end", "ending", "ende", "endtime"} & set(words(name)))


def gusts_among(names: Iterable[str]) -> list[str]:
    """The names that say "gust", and not whether it was observed or forecast."""
    return [name for name in names if simplify(name) in _GUSTS]


def sort_out_times(
    found: dict[str, str], names: Iterable[str], role: str | None, mapped: Mapping[str, str]
) -> dict[str, str]:
    """Settle the names of time that depend on one another."""
    found = dict(found)
    bare = [n for n in names if simplify(n) in ("time", "date") and n not in found.values()]
    if bare and means_valid_time(found.get("time", "")):
        found.setdefault("issued", bare[0])
    if "period_hours" in found and means_an_end(found.get("time", "")):
        found.setdefault("period_end", found["time"])
    ends_alone = (
        "period_end" in mapped or "period_hours" in found or not {"time", "issued"} & set(found)
    )
    if "period_end" not in found or not ("period_start" in found or ends_alone):
        found = {ours: theirs for ours, theirs in found.items() if not ours.startswith("period")}
    observations = role == "obs" or "obs" in found
    if observations and "issued" in found and not {"time", "lead"} & set(found):
        found["time"] = found.pop("issued")  # that name was given for the forecast's file
    return found


def is_bare_time(found: Mapping[str, str], mapped: Mapping[str, str]) -> bool:
    """Whether a file's time could be the valid time or the issue time."""
    if "time" not in found or "lead" not in found or "issued" in found:
        return False
    named = simplify(mapped.get("time", "")) == simplify(found["time"])
    return not named and not means_valid_time(found["time"])


def is_summary(name: str) -> bool:
    """Whether a row or a column is headed like a total or a remark."""
    return simplify(name) in _SUMMARIES.split()


def is_flag(name: str, values: Array) -> bool:
    """Whether a column named like m or s holds flags, as KNMI's M (fog) and S (snow) do."""
    present = values[np.isfinite(values)] if values.dtype.kind == "f" else values.ravel()
    constant = name in ("m", "s") and len(np.unique(present)) == 1  # m = 0 or s = 1, on purpose
    return bool(len(present) and np.isin(present, (0, 1)).all() and not constant)


def member_names(names: Iterable[str], given: tuple[str, ...]) -> list[str]:
    """The columns that hold ensemble members: those given, or ones named like `member_1`."""
    names = list(names)
    if not given:
        numbered = [name for name in names if _MEMBER.fullmatch(simplify(name))]
        return numbered if len(numbered) > 1 else []
    matches = [find(name, names) for name in given]
    absent = [name for name, match in zip(given, matches, strict=True) if match is None]
    if absent and len(absent) < len(given):
        raise InputError(
            f"--member-columns names {listing(absent)}, but the columns are {listing(names, 30)}."
        )
    return [match for match in matches if match]
