"""Joining rows over files, days, runs, stations and members. Values that meet must agree."""

from dataclasses import replace
from itertools import product
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.periods import periods_of
from bayes_bivbr.data.readers import dates, names
from bayes_bivbr.data.readers.part import PERIOD, Part
from bayes_bivbr.data.units import conversion
from bayes_bivbr.errors import InputError, counted, listing, warn

DIMS = ("time", "station", "member", "hour")
DUPLICATES_HINT = "Keep one, or give --duplicates larger or --duplicates drop"


def settle(low: Array, high: Array, duplicates: str, what: str) -> Array:
    """One value for each case, from the least and the greatest that were given for it."""
    if (clash := low < high).any():
        done = "the larger was kept" if duplicates == "larger" else "all were dropped"
        warn(f"{what} has different values in {counted(clash.sum(), 'case')}; {done}.")
    return high if duplicates == "larger" else np.where(clash, np.nan, high)


def _keys(data: xr.Dataset, dim: str) -> pd.Index:
    if dim != "time":
        return pd.Index(data[dim].values if dim in data.dims else ["0"], dtype=object)
    lead = data["lead"].values if "lead" in data.coords else np.zeros(data.sizes["time"])
    period = np.nan_to_num(periods_of(data), nan=np.inf)
    return pd.MultiIndex.from_arrays([data["time"].values, lead, *period])


def _layers(places: Array) -> list[Array]:
    """The entries of an axis, in groups within which no place repeats."""
    turn = pd.Series(places).groupby(places).cumcount().to_numpy()
    return [np.flatnonzero(turn == number) for number in range(turn.max(initial=0) + 1)]


def _clash(name: str, parts: list[Part], axes: dict[str, pd.Index], clash: Array) -> InputError:
    first = np.unravel_index(clash.argmax(), clash.shape)
    case = {dim: axis[place] for (dim, axis), place in zip(axes.items(), first, strict=True)}
    holders = [p for p in parts if all(key in _keys(p.data, dim) for dim, key in case.items())]
    where = [f"station {case['station']}"] if "station" in case else []
    if "time" in case:
        places = np.flatnonzero(_keys(holders[0].data, "time") == case["time"])
        where.append(dates.label(holders[0].data["time"].values[places[0]]))
        if len(places) > 1 and len(holders) == 1:
            where[-1] += f" stands at the positions {listing(places)}"
    return InputError(
        f"{listing(dict.fromkeys(part.name for part in holders))}: '{name}' has different values "
        f"for one case ({', '.join(where)}). {DUPLICATES_HINT}."
    )


def _variable(
    name: str, parts: list[Part], labels: dict[str, pd.Index], duplicates: str
) -> xr.Variable:
    axes = {dim: labels[dim] for dim in DIMS if any(dim in p.data[name].dims for p in parts)}
    shape = tuple(map(len, axes.values()))
    enforce("values in memory", prod(shape))
    units = next(filter(None, (part.data[name].attrs.get("units") for part in parts)), None)
    low, high = np.full(shape, np.nan), np.full(shape, np.nan)
    for part in parts:
        places = [axis.get_indexer(_keys(part.data, dim)) for dim, axis in axes.items()]
        sizes = dict(zip(axes, map(len, places), strict=True))
        values = part.data[name].variable.set_dims(sizes).values
        factor, offset = conversion(part.data[name].attrs.get("units"), units)
        for layer in product(*map(_layers, places)):
            own = values[np.ix_(*layer)] * factor + offset * (name != "s")
            cells = np.ix_(*(place[entries] for place, entries in zip(places, layer, strict=True)))
            low[cells], high[cells] = np.fmin(low[cells], own), np.fmax(high[cells], own)
    if (low < high).any() and (duplicates == "refuse" or name not in names.VALUES):
        raise _clash(name, parts, axes, low < high)
    values = settle(low, high, duplicates, f"'{name}'")
    return xr.Variable(tuple(axes), values, {"units": units} if units else {})


def station_coordinates(datasets: list[xr.Dataset], labels: pd.Index) -> dict[str, xr.Variable]:
    """What describes each station, from the first Dataset that says."""
    out: dict[str, xr.Variable] = {}
    for name in dict.fromkeys(
        str(k) for d in datasets for k, v in d.coords.items() if v.dims == ("station",)
    ):
        if name != "station":
            having = [data for data in datasets if name in data.coords]
            units = next(filter(None, (data[name].attrs.get("units") for data in having)), None)
            columns = [pd.Series(data[name].values, data["station"].values) for data in having]
            if name in ("x", "y", "elevation"):
                columns = [
                    c * conversion(d[name].attrs.get("units"), units)[0]
                    for c, d in zip(columns, having, strict=True)
                ]
            known = pd.concat(columns).dropna()
            first = known[~known.index.duplicated()].reindex(labels)
            out[name] = xr.Variable("station", first.to_numpy(), {"units": units} if units else {})
    return out


def _same_cells(first: xr.Dataset, other: xr.Dataset) -> bool:
    """Whether the cells of one name lie in one place."""
    positions = [
        name for name in ("lat", "lon", "x", "y") if name in first.coords and name in other.coords
    ]
    pairs = (xr.align(first[name], other[name]) for name in positions)
    return all(np.allclose(*pair, rtol=0, atol=1e-4, equal_nan=True) for pair in pairs)


def _check_alike(parts: list[Part]) -> None:
    for part in parts[1:]:
        first, other = parts[0].data, part.data
        if ("lead" in first.coords) != ("lead" in other.coords):
            raise InputError(
                f"Only one of {parts[0].name} and {part.name} says its lead times. Give "
                "files of one layout."
            )
        if first["time"].dtype.kind != other["time"].dtype.kind:
            raise InputError(
                f"Only one of {parts[0].name} and {part.name} has dates. Write the times alike."
            )
        if "grid_y" in first.coords and "grid_y" in other.coords and not _same_cells(first, other):
            files = listing(dict.fromkeys([parts[0].name, part.name]))
            raise InputError(
                f"{files}: the values lie on different grids. Give one grid at a time."
            )


def join(parts: list[Part], duplicates: str) -> Part:
    """One part in which no row, station or member repeats, with its rows in order."""
    _check_alike(parts)
    labels = {}
    for dim in DIMS:
        keys = [_keys(part.data, dim) for part in parts]
        labels[dim] = keys[0].append(keys[1:]).unique()
    rows = labels["time"] = labels["time"].sort_values()
    if len(parts) == 1 and all(labels[dim].equals(_keys(parts[0].data, dim)) for dim in DIMS):
        return parts[0]
    enforce("sites", len(labels["station"]))
    attrs, variables = {k: v for part in parts[::-1] for k, v in part.data.attrs.items()}, {}
    for name in dict.fromkeys(str(name) for part in parts for name in part.data.data_vars):
        try:
            having = [part for part in parts if name in part.data]
            variables[name] = _variable(name, having, labels, duplicates)
        except InputError as reason:
            if name in names.VALUES:
                raise
            # It matters only to a spec that names it.
            attrs[f"unread_{names.simplify(name)}"] = str(reason)
    used = {"station"} | {dim for variable in variables.values() for dim in variable.dims}
    coords = {dim: labels[dim].to_numpy() for dim in DIMS[1:] if dim in used}
    coords["time"] = rows.get_level_values(0).to_numpy()
    data = xr.Dataset(variables, coords, attrs)
    if "lead" in parts[0].data.coords:
        data = data.assign_coords(lead=("time", rows.get_level_values(1).to_numpy()))
    if any("until" in part.data.coords for part in parts):
        for level, name in enumerate(PERIOD, 2):
            own = rows.get_level_values(level).to_numpy()
            data.coords[name] = "time", np.where(np.isinf(own), np.nan, own)
    files = list(dict.fromkeys(part.name for part in parts))
    described = station_coordinates([part.data for part in parts], labels["station"])
    return replace(
        parts[0],
        data=data.assign_coords(described),
        name=listing(files, 1),
        taken={ours: theirs for part in parts[::-1] for ours, theirs in part.taken.items()},
        columns=tuple(dict.fromkeys(name for part in parts for name in part.columns)),
    )
