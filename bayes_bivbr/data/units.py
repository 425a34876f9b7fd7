"""Units of speed, temperature and depth, and conversion between them."""

import re

import xarray as xr

from bayes_bivbr.errors import InputError

# spellings: (quantity, factor, offset) to the quantity's base unit
_TABLE = {
    "m/s ms-1 mps m/sec meterpersecond metrepersecond meterspersecond metrespersecond": (
        "speed",
        1,
        0,
    ),
    "kn kt kts knot knots": ("speed", 1852 / 3600, 0),
    "km/h kmh-1 kmh kph": ("speed", 1 / 3.6, 0),
    "mph": ("speed", 0.44704, 0),
    "k kelvin degk": ("temperature", 1, 0),
    "c °c degc celsius degreec degreesc degreecelsius degreescelsius": ("temperature", 1, 273.15),
    "f °f degf fahrenheit": ("temperature", 5 / 9, 459.67 * 5 / 9),
    "m meter meters metre metres": ("length", 1, 0),
    "km kilometer kilometers kilometre kilometres": ("length", 1000, 0),
    "cm": ("length", 0.01, 0),
    "mm": ("length", 0.001, 0),
    "ft feet": ("length", 0.3048, 0),
}
_UNITS = {word: meaning for words, meaning in _TABLE.items() for word in words.split()}
_LEVELS, _DIFFERENCES = ("obs", "forecast", "mean_forecast", "m"), ("s",)


def _key(units: str) -> str:
    return re.sub(r"[\s_*^.()\[\]]", "", units).casefold()


def is_unit(text: str) -> bool:
    """Whether a text spells a known unit."""
    return _key(text) in _UNITS


def is_speed(units: str | None) -> bool:
    """Whether the units are those of a speed, which cannot be negative."""
    return _UNITS.get(_key(units or ""), ("",))[0] == "speed"


def conversion(source: str | None, target: str | None) -> tuple[float, float]:
    """Factor and offset from one unit to another. Unstated units are taken to agree."""
    if not source or not target or _key(source) == _key(target):
        return 1.0, 0.0
    old, new = _UNITS.get(_key(source)), _UNITS.get(_key(target))
    if old is None or new is None or old[0] != new[0]:
        raise InputError(
            f"Cannot convert '{source}' to '{target}'. Give all data in one of the two."
        )
    return old[1] / new[1], (old[2] - new[2]) / new[1]


def units_of(data: xr.Dataset) -> str | None:
    """The units of the first variable that states them, or else the Dataset's."""
    stated = [data[name].attrs.get("units") for name in _LEVELS if name in data]
    return next((str(units) for units in [*stated, data.attrs.get("units")] if units), None)


def convert(data: xr.Dataset, target: str | None) -> xr.Dataset:
    """Put observations and forecasts into the target's units."""
    assumed, data = units_of(data), data.copy()
    target = target or assumed
    for name in _LEVELS + _DIFFERENCES:
        if target and name in data:
            factor, offset = conversion(data[name].attrs.get("units", assumed), target)
            same = (factor, offset) == (1, 0)
            values = data[name] if same else data[name] * factor + offset * (name in _LEVELS)
            data[name] = values.assign_attrs(units=target)
    return data
