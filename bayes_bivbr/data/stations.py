"""Stations' labels, and matching the ways in which files spell them."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import InputError, counted, listing, tell, warn

_NO_ID = ("", "None")  # the second is IMPROVER's


def station_labels(values: Array) -> Array:
    """Labels as trimmed text, with one spelling of each accented letter."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)

    def text(value: object) -> str:
        if type(value) is str and value.isascii():  # as the million cells of a grid are
            return value.strip()
        if isinstance(value, float | np.floating) and float(value).is_integer():
            return str(int(value))
        if isinstance(value, bytes):
            value = value.decode(errors="backslashreplace")
        return "" if pd.isna(value) else unicodedata.normalize("NFC", str(value)).strip()

    return np.array([text(value) for value in distinct], dtype=object)[codes]


def _loose(label: str) -> str:
    """A label without its letter case, surrounding punctuation, and a number's idle zeros."""
    plain = re.sub(r"\s+", " ", label.casefold()).strip(" .,;:'\"")
    number = plain.removesuffix(".0")
    return str(int(number)) if number.isdecimal() else plain


def without_unnamed(data: xr.Dataset, source: str) -> xr.Dataset:
    """Leave out the sites that have no id."""
    unnamed = np.isin(data["station"].values, _NO_ID)
    if not unnamed.any():
        return data
    hint = "To use another id, give --column station=NAME."
    if unnamed.all():
        raise InputError(f"{source}: no site has an id. {hint}")
    warn(
        f"{source}: {counted(unnamed.sum(), 'site')} with no id left out, at the places "
        f"{listing(np.flatnonzero(unnamed))}. {hint}"
    )
    return data.isel(station=~unnamed)


def _agree(data: xr.Dataset) -> bool:
    """Whether some stations have the same position and values, wherever two have any."""
    numbers = (v for v in data.variables.values() if "station" in v.dims and v.dtype.kind == "f")
    by_station = (v.transpose("station", ...).values for v in numbers)
    return not any((np.fmin.reduce(own) < np.fmax.reduce(own)).any() for own in by_station)


def with_one_spelling(data: xr.Dataset) -> xr.Dataset:
    """Give the usual label to `EMDEN` or `Emden.` beside `Emden`, unless their data differ."""
    labels = data["station"].values.astype(object)
    keys = pd.Series([_loose(label) for label in labels])
    repeated = keys[keys.duplicated(keep=False)]
    for _, group in repeated.groupby(repeated):
        own = data.isel(station=group.index)
        if len(set(own["station"].values)) > 1 and _agree(own):
            at_stations = (v for v in own.values() if "station" in v.dims)
            values = [v.count([d for d in v.dims if d != "station"]) for v in at_stations]
            usual = labels[group.index[np.argmax(np.sum(values, axis=0))]]
            warn(f"{listing(map(repr, labels[group.index]))} were taken as one station, '{usual}'.")
            labels[group.index] = usual
    return data.assign_coords(station=labels)


def one_spelling_each(names: Iterable[str], what: str) -> list[str]:
    """Names, with `Coast.` or `COAST` spelled like a more usual `Coast`."""
    names, spellings = list(names), defaultdict(list)
    usual: dict[str, str] = {}
    for name, _ in Counter(names).most_common():
        spellings[_loose(name)].append(name)
    for own in spellings.values():
        usual |= dict.fromkeys(own, own[0])
        if len(own) > 1:
            warn(f"{listing(map(repr, own))} were taken as one {what}, '{own[0]}'.")
    return [usual[name] for name in names]


def labels_like(labels: Iterable[str], known: Iterable[str], source: str) -> Array:
    """The labels, with those respelled that differ only in spelling from exactly one of `known`."""
    labels, known = list(labels), set(known)
    free, strange = known - set(labels), set(labels) - known
    if not free or not strange:
        return np.array(labels, object)
    counts = Counter(map(_loose, known)) + Counter(map(_loose, set(labels)))
    theirs = {_loose(label): label for label in free}
    matched = {
        label: theirs[key]
        for label in sorted(strange)
        if (key := _loose(label)) in theirs and counts[key] == 2
    }
    if matched:
        only_zeros = all(old.isdecimal() and new.isdecimal() for old, new in matched.items())
        pairs = listing((f"'{old}' as '{new}'" for old, new in matched.items()), 3)
        (tell if only_zeros else warn)(
            f"{source} spells {counted(len(matched), 'station')} differently. Took {pairs}."
        )
    return np.array([matched.get(label, label) for label in labels], object)


def spelled_like(data: xr.Dataset, known: Iterable[str], source: str) -> xr.Dataset:
    """The data with their stations' `labels_like` the known ones."""
    labels = labels_like(data["station"].values, known, source)
    return data if (labels == data["station"].values).all() else data.assign_coords(station=labels)
