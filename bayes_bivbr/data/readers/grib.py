"""GRIB 1 and 2: choosing among a file's messages, and laying the chosen ones out as arrays."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.readers import messages, names, vectors
from bayes_bivbr.data.readers.messages import Message
from bayes_bivbr.errors import InputError, listing, tell

_GUSTS = (
    *("fg10", "i10fg", "max_i10fg", "10fg", "10fg3", "10fg6", "p10fg3", "p10fg6", "fg310"),
    *("fg10_3", "fg10_6", "gust", "vmax_10m"),
)
_WINDS = ("si10", "ws", "sp_10m")
_USUAL_KINDS = ("members", "value", "mean")  # in order of preference
_POSITIONS = {"lat": ("lat", "clat", "tlat", "nlat"), "lon": ("lon", "clon", "tlon", "elon")}

Field = tuple[Message, ...]  # one message, or the east and north parts of a vector


def _called(found: list[Message], *wanted: str) -> list[Message]:
    spellings = {names.simplify(name) for name in wanted}
    matching = {m.quantity for m in found if spellings & set(map(names.simplify, m.quantity.names))}
    return [message for message in found if message.quantity in matching]


def _of_one_kind(found: list[Message], source: str) -> list[Message]:
    """The values themselves, where a file also has percentiles, probabilities or a spread."""
    kinds = list(dict.fromkeys(message.kind for message in found))
    percentiles = [kind for kind in kinds if kind.startswith("percentile")]
    only_one = percentiles if len(kinds) == 1 else []
    chosen = next((kind for kind in (*_USUAL_KINDS, *only_one) if kind in kinds), None)
    if chosen is None:
        raise InputError(
            f"{source} holds not the values themselves, but: {listing(kinds, 12)}. Give the "
            f"forecast{', or choose a percentile with --where kind=NAME' * bool(percentiles)}."
        )
    if kinds != [chosen] or chosen not in _USUAL_KINDS[:2]:
        tell(f"{source}: took the {chosen}, among {listing(kinds, 12)}. --where kind=NAME chooses.")
    return [message for message in found if message.kind == chosen]


def _check_one_level(found: list[Message], source: str) -> None:
    keys = {"level": "level", "typeOfLevel": "level_type", "stepType": "step_type"}
    for key, attribute in keys.items():
        levels = defaultdict(set)
        for message in found:
            if message.end > message.issued or key != "stepType":
                levels[message.quantity.names[0]].add(getattr(message.quantity, attribute))
        for name, own in levels.items():
            if len(own) > 1:
                raise InputError(
                    f"{source} has '{name}' with the {key} {listing(sorted(own), 12)}. Choose one "
                    f"with --where {key}=VALUE."
                )


def _single(found: list[Message], source: str) -> list[Message]:
    found = _of_one_kind(found, source)
    _check_one_level(found, source)
    return found


def _names_of(found: list[Message]) -> list[str]:
    return list(dict.fromkeys(message.quantity.names[0] for message in found))


def _from_parts(found: list[Message], parts: tuple[str, str], source: str) -> list[Field]:
    east, north = (_single(_called(found, name), source) for name in parts)
    partners = {message.case: message for message in north}
    if {message.case for message in east} != set(partners):
        raise InputError(f"{source} lacks the east or the north part of some gusts. Copy it again.")
    tell(f"{source}: the gust is the length of its east and north parts.")
    return [(message, partners[message.case]) for message in east]


def _named_fields(found: list[Message], asked: str, source: str) -> list[Field]:
    """The fields that --column names; none if they are in another file."""
    every_name = {name for message in found for name in message.quantity.names}
    if parts := vectors.parts_named(asked, every_name):
        return _from_parts(found, parts, source)
    own = _called(found, asked)
    return [(message,) for message in _single(own, source)] if own else []


def _usual_fields(found: list[Message], role: str, source: str) -> list[Field]:
    """The gusts or the mean wind, or else the file's only quantity."""
    usual = _called(found, *(_WINDS if role == "mean_forecast" else _GUSTS))
    present = _names_of(found)
    if not usual and role != "mean_forecast" and (parts := vectors.gust_parts(present)):
        return _from_parts(found, parts, source)
    # A run may change the name of its gust as its steps grow. Maxima beat instants.
    usual = [message for message in usual if message.quantity.step_type == "max"] or usual
    if not usual and (len(present) > 1 or any(map(vectors.is_a_part, present))):
        raise InputError(
            f"{source} has the fields {listing(present, 20)}. Choose one with --column "
            f"{role}=NAME, or a gust's east and north parts with --column {role}=EAST+NORTH."
        )
    return [(message,) for message in _single(usual or found, source)]


class _Values(BackendArray):
    """The values (row, member, *grid) of some fields. A field is decoded when it is asked for."""

    def __init__(self, fields: Array, grid: tuple[int, ...]) -> None:
        self.fields, self.shape, self.dtype = fields, (*fields.shape, *grid), np.dtype("f")

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._decode)

    def _decode(self, key: tuple[Any, ...]) -> Array:
        places = np.arange(self.fields.size).reshape(self.fields.shape)[key[:2]]
        box = np.broadcast_to(0, self.shape[2:])[key[2:]].shape
        out = np.full((*np.shape(places), *box), np.nan, self.dtype)
        for index, place in np.ndenumerate(places):
            if field := self.fields.flat[place]:
                parts = [messages.values(message)[key[2:]] for message in field]
                out[index] = np.hypot(*parts) if len(parts) == 2 else parts[0]
        return out


def _in_rows(fields: list[Field]) -> tuple[Array, Array, list[int]]:
    """Each row's issue, start and end; the fields (row, member); and the members' numbers.

    A message that repeats another gets a row of its own, so that the two are compared later.
    """
    members = sorted({field[0].member for field in fields})
    rows: dict[tuple[Any, ...], int] = {}
    repeats: Counter[Any] = Counter()
    table = np.full((len(fields), len(members)), None)
    for field in fields:
        first = field[0]
        period = (first.issued, first.start, first.end)
        row = rows.setdefault((*period, repeats[first.case]), len(rows))
        table[row, members.index(first.member)] = field
        repeats[first.case] += 1
    return np.array([key[:3] for key in rows], "M8[ns]"), table[: len(rows)], members


def _as_dataset(
    fields: list[Field], name: str, positions: Callable[[], Mapping[str, Array]]
) -> xr.Dataset:
    """The fields on one grid."""
    times, table, members = _in_rows(fields)
    (issued, start, end), first = times.T, fields[0][0]
    shape, cells = messages.geometry(first)
    space = ("y_cell", "x_cell") if len(shape) == 2 else ("values",)
    values = indexing.LazilyIndexedArray(_Values(table, shape))
    coords: dict[str, Any] = {
        "issued": ("message", issued),
        "valid_time": ("message", end),
        "lead": ("message", (end - issued) / np.timedelta64(1, "h")),
        "member": members,
        **{key: (space, own) for key, own in (cells or positions()).items()},
    }
    if (start < end).any():
        coords |= {"period_start": ("message", start), "period_end": ("message", end)}
    units = {"units": first.quantity.units} if first.quantity.units != "unknown" else {}
    variable = xr.Variable(("message", "member", *space), values, units)
    crs = messages.projection(first)
    return xr.Dataset({name: variable}, coords, {"grid_crs": crs} if crs else {})


def _positions(found: list[Message]) -> dict[str, Array]:
    fields = {name: _called(found, *spellings) for name, spellings in _POSITIONS.items()}
    return {k: messages.values(own[0]) for k, own in fields.items() if own}


def cell_positions(path: Path, source: str) -> dict[str, Array]:
    """The cells' latitudes and longitudes, where a file has them as fields of their own."""
    return _positions(messages.scan(path, {}, source)[0])


def open_fields(
    path: Path, columns: Mapping[str, str], where: Mapping[str, str], role: str, source: str
) -> tuple[list[tuple[str, xr.Dataset]], list[str]]:
    """Our name and a Dataset for each field that we need on each grid; the keys of `where` used."""
    everything, used = messages.scan(path, where, source)
    of_positions = {m.quantity for own in _POSITIONS.values() for m in _called(everything, *own)}
    found = [message for message in everything if message.quantity not in of_positions]
    chosen = {
        (ours, theirs): own
        for ours, theirs in columns.items()
        if ours in names.VALUES and (own := _named_fields(found, theirs, source))
    }
    if role not in (ours for ours, _ in chosen):
        usual = _usual_fields(found, role, source)
        chosen[role, "+".join(_names_of(list(usual[0])))] = usual
    out = []
    for (ours, name), fields in chosen.items():
        by_grid = defaultdict(list)
        for field in fields:
            by_grid[field[0].grid].append(field)
        for own in by_grid.values():
            out.append((ours, _as_dataset(own, name, lambda: _positions(everything))))
    return out, used
