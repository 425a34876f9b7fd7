"""Recognising what a column or variable holds from its name."""

import re
from collections.abc import Iterable, Mapping

from bayes_bivbr._utils.settings import nearest
from bayes_bivbr.errors import InputError, listing

VALUES = ("obs", "forecast", "mean_forecast", "m", "s")
POSITION = ("lat", "lon", "x", "y", "elevation")

# In order of preference: a table with both `station_id` and `name` is labelled by the first.
ALIASES = {
    "time": "valid_time valid_date date datetime date_time timestamp datum mess_datum",
    "station": "station_id stations_id stationid site_id site stn stid wmo_id stations location id "
    "station_name name",
    "lat": "latitude geobreite breite",
    "lon": "longitude long lng geolaenge laenge",
    "x": "easting projection_x_coordinate",
    "y": "northing projection_y_coordinate",
    "elevation": "elev altitude alt stationshoehe station_height surface_altitude orography",
    "member": "realization realisation number ensemble_member ens_member ens",
    "hour": "",
    "lead": "lead_time leadtime step forecast_period prediction_timedelta",
    "issued": "forecast_reference_time reference_time init_time reftime",
    "obs": "observation observations observed measured obs_gust gust_obs observed_gust fx",
    "forecast": "forecasts fcst fc prediction pred forecast_gust gust_forecast vmax",
    "mean_forecast": "meanforecast mean_wind vmean",
    "m": "",
    "s": "",
}
_CANDIDATES = {name: [name, *others.split()] for name, others in ALIASES.items()}
_KNOWN = {alias for candidates in _CANDIDATES.values() for alias in candidates}
_UNITS = re.compile(r"\s*[(\[]([^)\]]*)[)\]]\s*$")
_MEMBER = re.compile(r"(member|mem|ens|m|forecast|fcst|fc)_?\d+")


def simplify(name: object) -> str:
    """A name without its units, letter case and punctuation."""
    return re.sub(r"[\W_]+", "_", _UNITS.sub("", str(name)).casefold()).strip("_")


def units_in(name: object) -> str | None:
    """The units in a header such as `gust (m/s)`."""
    found = _UNITS.search(str(name))
    return found[1].strip() if found else None


def is_known(name: object) -> bool:
    """Whether a name is one that is recognised."""
    return simplify(name) in _KNOWN


def find(wanted: str, names: Iterable[str]) -> str | None:
    """The name that is spelled `wanted`, exactly or up to case and punctuation."""
    names = list(names)
    return (
        wanted
        if wanted in names
        else next((n for n in names if simplify(n) == simplify(wanted)), None)
    )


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
        matches = [ours] if ours in matches else matches
        twins = [name for name in matches if simplify(name) == simplify(matches[0])]
        if len(twins) > 1 or (ours in VALUES and len(matches) > 1 and simplify(matches[0]) != ours):
            raise InputError(
                f"Each of {listing(matches)} could be '{ours}'. Choose with --column {ours}=NAME."
            )
        found[ours] = matches[0]
    return found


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
