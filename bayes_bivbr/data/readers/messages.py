"""GRIB messages through ecCodes: one pass over the headers, and values only when they are used."""

from collections import Counter
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import InputError, listing

# These numbers decide a message's names. Looking the names up takes most of the time of a scan.
_CODES = (
    *("edition", "centre", "discipline", "parameterCategory", "parameterNumber", "table2Version"),
    *("indicatorOfParameter", "productDefinitionTemplateNumber", "typeOfFirstFixedSurface"),
    *("indicatorOfTypeOfLevel", "level", "typeOfStatisticalProcessing", "lengthOfTimeRange"),
    "timeRangeIndicator",
)
# GRIB 2's code table 4.7
_DERIVED = {0: "mean", 1: "mean", 2: "spread", 3: "spread", 4: "spread", 6: "mean"}
# The keys by which a message says that it holds something other than values, and what that is.
_NOT_VALUES: dict[str, dict[Any, str]] = {
    "typeOfStatisticalProcessing": {  # GRIB 2's code table 4.10
        4: "difference over time",
        5: "root mean square over time",
        6: "standard deviation over time",
        7: "covariance over time",
        8: "difference over time",
        9: "ratio",
        10: "standardised anomaly",
        12: "return period",
        100: "severity",
        102: "index",
    },
    "typeOfGeneratingProcess": {  # GRIB 2's code table 4.3
        5: "probability",
        6: "forecast error",
        7: "analysis error",
        18: "difference between forecasts",
        21: "analysis increment",
    },
    "marsType": {
        **dict.fromkeys(("es", "ses", "wes", "cs", "taes"), "spread"),
        **dict.fromkeys(("ep", "fp", "pb", "pd"), "probability"),
        **dict.fromkeys(("efi", "efic", "sot"), "index"),
        "ef": "forecast error",
        "ea": "analysis error",
        "4i": "analysis increment",
        "fcstdev": "standard deviation over time",
    },
}
_ECMWF = 98
_ECMWF_TABLES = {131: "probability", 132: "index", 171: "anomaly", 200: "difference"}  # of GRIB 1
_DIFFERENCE = 5  # in GRIB 1's code table 5
_MARS_TYPES = {"em": "mean", "pf": "members", "cf": "members"}
_UNKNOWN = (None, "unknown", "~")
_MISSING = 3.0e38


class Quantity(NamedTuple):
    """What a message measures."""

    names: tuple[str, str]
    units: str
    level_type: str
    level: int
    step_type: str


class Message(NamedTuple):
    """A message's header, and where to find its values."""

    path: Path
    offset: int
    field: int  # GRIB 2 can have several in one message; this counts them from 0
    quantity: Quantity
    kind: str  # "value", "members", "mean", or such as "percentile_90", "spread" and "probability"
    issued: np.datetime64
    start: np.datetime64
    end: np.datetime64
    member: int
    grid: str  # a digest of its definition

    @property
    def case(self) -> tuple[Any, ...]:
        """What two messages share if they are for the same period, member and cells."""
        return self.issued, self.start, self.end, self.member, self.grid


@contextmanager
def _eccodes(source: str) -> Iterator[Any]:
    try:
        import eccodes
    except (ImportError, RuntimeError):
        raise InputError(f"{source} is GRIB, which needs ecCodes: pip install eccodes") from None
    try:
        yield eccodes
    except eccodes.CodesInternalError as error:
        raise InputError(
            f"{source} cannot be read as GRIB ({error}). If it was cut off, copy it again."
        ) from None


class _Header:
    """The keys of an open message."""

    def __init__(self, eccodes: Any, handle: Any) -> None:
        self.eccodes, self.handle = eccodes, handle

    def get(self, key: str, kind: type = int) -> Any:
        """A key's value, or None."""
        defined = self.eccodes.codes_is_defined(self.handle, key)
        return self.eccodes.codes_get(self.handle, key, kind) if defined else None

    def _numbers(self) -> str:
        """A name for a parameter that ecCodes does not know."""
        keys = ["discipline", "parameterCategory", "parameterNumber"]
        keys = keys if self.get("edition") == 2 else ["indicatorOfParameter"]
        return "_".join(["parameter", *(str(self.get(key)) for key in keys)])

    def _step_type(self) -> str:
        try:
            return str(self.get("stepType", str))
        except self.eccodes.KeyValueNotFoundError:  # ecCodes has no word for some statistics
            return f"statistic_{self.get('typeOfStatisticalProcessing')}"

    def quantity(self) -> Quantity:
        short, variable = self.get("shortName", str), self.get("cfVarName", str)
        short = self._numbers() if short in _UNKNOWN else short
        names = short if variable in _UNKNOWN else variable, short
        level_type, level = self.get("typeOfLevel", str), self.get("level")
        return Quantity(names, self.get("units", str), level_type, level, self._step_type())

    def _other_than_values(self) -> str | None:
        """What the message holds, if that is no value of its quantity."""
        for key, meanings in _NOT_VALUES.items():
            if meaning := meanings.get(self.get(key, str if key == "marsType" else int)):
                return meaning
        if self.get("edition") == 2:
            return None if self.get("probabilityType") is None else "probability"
        if self.get("timeRangeIndicator") == _DIFFERENCE:
            return "difference over time"
        of_ecmwf = _ECMWF in (self.get("centre"), self.get("subCentre"))
        return _ECMWF_TABLES.get(self.get("table2Version")) if of_ecmwf else None

    def kind(self) -> str:
        if (percentile := self.get("percentileValue")) is not None:
            return f"percentile_{percentile}"
        if other := self._other_than_values():
            return other
        if (derived := self.get("derivedForecast")) is not None:
            return _DERIVED.get(derived, f"statistic_{derived}")
        if self.get("edition") == 1:
            return _MARS_TYPES.get(self.get("marsType", str), "value")
        return "value" if self.get("perturbationNumber") is None else "members"

    def times(self) -> list[np.datetime64]:
        """The issue time, and the start and the end of the period."""
        year, month, day, hour, minute = map(self.get, ("year", "month", "day", "hour", "minute"))
        issued = np.datetime64(f"{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}")
        if self.get("numberOfTimeRange") == 1 and self.get("typeOfTimeIncrement") == 1:
            # With 1, ecCodes may leave the period's length out of its end. With 2 it never does.
            self.eccodes.codes_set(self.handle, "typeOfTimeIncrement", 2)
        self.eccodes.codes_set(self.handle, "stepUnits", "m")
        steps = (np.timedelta64(self.get(key), "m") for key in ("startStep", "endStep"))
        return [issued, *(issued + step for step in steps)]


def _headers(eccodes: Any, path: Path, offset: int = 0) -> Generator[_Header, None, None]:
    """Every field from an offset on. Unasked, ecCodes gives only the first of each message."""
    with path.open("rb", buffering=0) as file:
        file.seek(offset)
        eccodes.codes_grib_multi_support_on()
        try:
            while (handle := eccodes.codes_grib_new_from_file(file)) is not None:
                try:
                    yield _Header(eccodes, handle)
                finally:
                    eccodes.codes_release(handle)
        finally:
            eccodes.codes_grib_multi_support_reset_file(file)
            eccodes.codes_grib_multi_support_off()


def scan(path: Path, where: Mapping[str, str], source: str) -> tuple[list[Message], list[str]]:
    """The messages whose keys, or whose `kind`, are as `where` says; and the keys that applied."""
    found, quantities = [], {}
    seen: dict[str, dict[str, None]] = {}
    fields_at: Counter[int] = Counter()
    with _eccodes(source) as eccodes:
        for header in _headers(eccodes, path):
            kind = header.kind()
            keys = {key: kind if key == "kind" else header.get(key, str) for key in where}
            for key, value in keys.items():
                if value is not None:
                    seen.setdefault(key, {})[value] = None
            if (codes := tuple(map(header.get, _CODES))) not in quantities:
                quantities[codes] = header.quantity()
            enforce("cells in a grid", header.get("numberOfDataPoints"))
            issued, start, end = header.times()
            # GRIB 1 also numbers plain forecasts, as in seasonal ensembles.
            member = header.get("number") or 0 if kind in ("members", "value") else 0
            offset = header.get("offset")
            message = Message(
                path=path,
                offset=offset,
                field=fields_at[offset],
                quantity=quantities[codes],
                kind=kind,
                issued=issued,
                start=start,
                end=end,
                member=member,
                grid=header.get("md5GridSection", str),
            )
            fields_at[offset] += 1
            found.append((keys, message))
    chosen = [message for keys, message in found if all(keys[key] == where[key] for key in seen)]
    if not chosen:
        values = "; ".join(f"{key} is {listing(own, 12)}" for key, own in seen.items())
        raise InputError(f"{source} has no message that --where asks for. In it, {values}.")
    return chosen, list(seen)


@contextmanager
def _opened(message: Message) -> Iterator[_Header]:
    with (
        _eccodes(message.path.name) as eccodes,
        closing(_headers(eccodes, message.path, message.offset)) as headers,
    ):
        yield next(islice(headers, message.field, None))


def _as_grid(header: _Header, flat: Array, alternating: bool) -> Array:
    """Values in the order in which they are stored, as (rows, columns) or as a list of cells."""
    columns = header.get("Ni") or header.get("Nx")
    rows = header.get("Nj") or header.get("Ny")
    if not (columns and rows) or columns * rows != flat.size:
        return flat
    by_columns = header.get("jPointsAreConsecutive")
    lines = flat.reshape((columns, rows) if by_columns else (rows, columns))
    if alternating:
        lines[1::2] = lines[1::2, ::-1].copy()
    return lines.T if by_columns else lines


def values(message: Message) -> Array:
    """A message's values on its grid, with NaN for gaps."""
    with _opened(message) as header:
        header.eccodes.codes_set(header.handle, "missingValue", _MISSING)
        flat = header.eccodes.codes_get_values(header.handle)
        flat[flat == _MISSING] = np.nan
        return _as_grid(header, flat, bool(header.get("alternativeRowScanning")))


def geometry(message: Message) -> tuple[tuple[int, ...], dict[str, Array]]:
    """The shape of a message's values, and on a structured grid their `lat` and `lon`."""
    with _opened(message) as header:
        eccodes, handle, count = header.eccodes, header.handle, header.get("numberOfDataPoints")
        if header.get("gridType", str) == "unstructured_grid":
            return (count,), {}
        # On some projections ecCodes lists the cells in an order of its own. So we store each
        # cell's number as its value, and see where it puts that.
        numbered = {
            "packingType": "grid_simple",
            "bitmapPresent": 0,
            "decimalScaleFactor": 0,
            "bitsPerValue": 32,
        }
        if header.get("alternativeRowScanning"):
            numbered["alternativeRowScanning"] = 0
        for key, setting in numbered.items():
            eccodes.codes_set(handle, key, setting)
        eccodes.codes_set_values(handle, np.arange(count, dtype=float))
        lat, lon, number = eccodes.codes_get_array(handle, "latLonValues").reshape(-1, 3).T
        order = np.argsort(number)
        lat, lon = (_as_grid(header, own[order], False) for own in (lat, lon))
        return lat.shape, {"lat": lat, "lon": lon}


def projection(message: Message) -> str | None:
    """The projection of a message's grid as pyproj takes it, unless that is plain degrees."""
    with _opened(message) as header:
        kind = header.get("gridType", str)
        if kind == "rotated_ll":
            lat = header.get("latitudeOfSouthernPoleInDegrees", float)
            lon = header.get("longitudeOfSouthernPoleInDegrees", float)
            return _rotated_pole(-lat, (lon + 360) % 360 - 180)
        is_projected = kind.startswith(("lambert", "polar_stereographic", "mercator"))
        return header.get("projString", str) if is_projected else None


def _rotated_pole(lat: float, lon: float) -> str:
    import pyproj

    pole = {"grid_north_pole_latitude": lat, "grid_north_pole_longitude": lon}
    return pyproj.CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude", **pole}).to_wkt()
