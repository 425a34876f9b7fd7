"""Units of speed, temperature and length, in UDUNITS' spellings and in everyday ones."""

import re
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_bivbr.errors import InputError


class Unit(NamedTuple):
    """A unit as a multiple of its quantity's base unit, plus an offset."""

    quantity: str
    spelling: str  # valid in CF
    factor: float
    offset: float = 0.0


def _by_word(table: dict[str, Unit]) -> dict[str, Unit]:
    return {word: unit for words, unit in table.items() for word in words.split()}


_LENGTHS = _by_word(
    {
        "m meter meters metre metres": Unit("length", "m", 1),
        "km kilometer kilometers kilometre kilometres": Unit("length", "km", 1000),
        "cm centimeter centimeters centimetre centimetres": Unit("length", "cm", 0.01),
        "mm millimeter millimeters millimetre millimetres": Unit("length", "mm", 0.001),
        "ft foot feet": Unit("length", "ft", 0.3048),
        "mi mile miles": Unit("length", "mile", 1609.344),
    }
)
_DURATIONS = _by_word(
    {
        "s sec secs second seconds": Unit("duration", "s", 1),
        "min mins minute minutes": Unit("duration", "min", 60),
        "h hr hrs hour hours": Unit("duration", "h", 3600),
        "d day days": Unit("duration", "day", 86400),
    }
)
_TEMPERATURES = _by_word(
    {
        "k kelvin kelvins": Unit("temperature", "K", 1),
        "c celsius centigrade": Unit("temperature", "degC", 1, 273.15),
        "f fahrenheit": Unit("temperature", "degF", 5 / 9, 459.67 * 5 / 9),
    }
)
_KNOTS = _by_word({"kn kt kts knot knots": Unit("speed", "knot", 1852 / 3600)})
_SHORT_SPEEDS = {"mps": "m/s", "kph": "km/h", "kmh": "km/h", "kmph": "km/h", "mph": "mi/h"}
_ALSO_VALID = ("m/s", "km/h", "m s**-1", "knots", "kelvin", "celsius", "fahrenheit")
_MULTIPLE = re.compile(r"\s*(\d*\.?\d+(?:e-?\d+)?)\s*\*?\s*([^\d\s.].*)")
_LEVELS, _DIFFERENCES = ("obs", "forecast", "mean_forecast", "m"), ("s",)


def _key(units: str) -> str:
    spelled_out = units.replace("⁻¹", "-1").replace("℃", "°C").replace("℉", "°F")
    return re.sub(r"[\s_*^.·()\[\]]", "", spelled_out).casefold()


def _speed(key: str) -> Unit | None:
    key = _SHORT_SPEEDS.get(key, key)
    for word, length in _LENGTHS.items():
        per = re.fullmatch(rf"{word}(?:(?:/|per)(\w+)|(\w+)-1)", key)
        if per and (time := _DURATIONS.get(per[1] or per[2])):
            spelling = f"{length.spelling} {time.spelling}-1"
            return Unit("speed", spelling, length.factor / time.factor)
    return _KNOTS.get(key)


def _unit(text: str) -> Unit | None:
    if multiple := _MULTIPLE.fullmatch(text):  # such as 0.1 m/s
        unit = _unit(multiple[2])
        return unit and unit._replace(factor=unit.factor * float(multiple[1]))
    key = _key(text)
    temperature = _TEMPERATURES.get(re.sub("^(°|º|degrees|degree|deg|grad)", "", key))
    return _LENGTHS.get(key) or temperature or _speed(key)


def is_unit(text: str) -> bool:
    """Whether a text spells a known unit."""
    return _unit(text) is not None


def is_speed(units: str | None) -> bool:
    """Whether the units are those of a speed, which cannot be negative."""
    return (unit := _unit(units or "")) is not None and unit.quantity == "speed"


def is_temperature(units: str | None) -> bool:
    """Whether the units are a temperature's. Its zero is a convention, or far from all weather."""
    return (unit := _unit(units or "")) is not None and unit.quantity == "temperature"


def hours_in(units: str) -> float | None:
    """The hours in a unit of time; None for any other text."""
    return unit.factor / 3600 if (unit := _DURATIONS.get(_key(units))) else None


def without_radians(variable: xr.Variable) -> xr.Variable:
    """A position in degrees, if its units are radians."""
    if str(variable.attrs.get("units")).startswith("rad"):
        return xr.Variable(variable.dims, np.degrees(variable.values))
    return variable


def plain(units: str | None) -> str | None:
    """The units without a multiple, in a spelling that is valid CF. Unknown ones stay."""
    unit = _unit(units or "")
    return units if unit is None or units in _ALSO_VALID else unit.spelling


def conversion(source: str | None, target: str | None) -> tuple[float, float]:
    """Factor and offset from one unit to another. Unstated units are taken to agree."""
    if not source or not target or source.casefold() == target.casefold():
        return 1.0, 0.0
    old, new = _unit(source), _unit(target)
    if old is None and new is None and _key(source) == _key(target):
        return 1.0, 0.0
    if old is None or new is None or old.quantity != new.quantity:
        raise InputError(
            f"Cannot convert '{source}' to '{target}'. Give all data in one of the two, or correct "
            "a file's units with --obs-units or --forecast-units."
        )
    return old.factor / new.factor, (old.offset - new.offset) / new.factor


def are_same(one: str | None, other: str | None) -> bool:
    """Whether two spellings mean one unit. An unstated one agrees with any."""
    try:
        return conversion(one, other) == (1, 0)
    except InputError:
        return False


def units_of(data: xr.Dataset) -> str | None:
    """The units of the first variable that states them, or else the Dataset's."""
    stated = [data[name].attrs.get("units") for name in _LEVELS if name in data]
    return next((str(units) for units in [*stated, data.attrs.get("units")] if units), None)


def convert(data: xr.Dataset, target: str | None) -> xr.Dataset:
    """Put observations and forecasts into the target's units."""
    assumed, data = plain(units_of(data)), data.copy()
    target = plain(target) or assumed
    for name in _LEVELS + _DIFFERENCES:
        if target and name in data:
            factor, offset = conversion(data[name].attrs.get("units", assumed), target)
            same = (factor, offset) == (1, 0)
            values = data[name] if same else data[name] * factor + offset * (name in _LEVELS)
            data[name] = values.assign_attrs(units=target)
    return data
