"""From a DataFrame in long, members-as-columns or stations-as-columns form to a Dataset."""

from contextlib import suppress
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.checked import mask_codes
from bayes_bivbr.data.joining import DUPLICATES_HINT, settle
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.projection import on_sphere
from bayes_bivbr.data.readers import names, vectors
from bayes_bivbr.data.readers.columns import Columns, counts_up
from bayes_bivbr.data.readers.dates import parse_hours
from bayes_bivbr.data.readers.distinct import distinct_values
from bayes_bivbr.data.readers.numbers import MISSING
from bayes_bivbr.data.readers.part import NORTH, Part
from bayes_bivbr.data.stations import station_labels
from bayes_bivbr.data.storm_names import StormNames, heading_among, names_by_day
from bayes_bivbr.data.units import conversion, is_unit, without_radians
from bayes_bivbr.errors import InputError, collecting_warnings, counted, listing, warn

Keys = dict[str, tuple[Array, Array]]  # each dimension's codes by row, and its labels
_SPARSE = 100  # cases for each row of the table, past which a large one is refused
_LARGE = 5_000_000  # cases


def station_table(frame: pd.DataFrame, options: ReadOptions, source: str) -> xr.Dataset:
    """Positions, and any other numbers that describe stations."""
    table = Columns(frame, options, source)
    column = table.frame[table.found["station"]] if "station" in table.found else table.row_names
    if column is None:
        raise table.missing_column("station")
    keys = {"station": table.labels(column)}
    data = _positions(table, *keys["station"])
    for name in table.others():
        with suppress(InputError):  # text, such as a station's name
            data[name] = "station", _place(table, name, table.numbers(name), keys, "refuse")
    return data


def _rows(clocks: dict[str, Array]) -> tuple[Array, Array]:
    """A code for each distinct time and lead, and the first row that has it."""
    codes = np.zeros(len(next(iter(clocks.values()))), np.int32)
    for values in clocks.values():
        own, distinct = distinct_values(values)
        codes = distinct_values(codes * np.int64(len(distinct)) + own)[0]
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=np.int32(-1)))


def _hours_are_times(table: Columns, keys: Keys, role: str | None) -> bool:
    """Whether a column of hours makes the data sub-daily, and is not just the mean forecast's."""
    if "station" not in keys or table.options.day_window:
        return role != "mean_forecast" or bool(table.options.day_window)
    maxima = [table.found[name] for name in ("obs", "forecast") if name in table.found]
    if not maxima and role in ("obs", "forecast"):
        return True
    cases = pd.DataFrame({dim: codes for dim, (codes, _) in keys.items()})
    cases = cases.assign(**{f"_{name}": table.numbers(name) for name in maxima})
    values = cases.groupby(list(keys))
    return bool((values.min() < values.max()).any(axis=None))


def _keys(table: Columns, role: str | None) -> tuple[Keys, dict[str, Array]]:
    """The dimensions, and the times of each entry of the dimension `row`."""
    clocks, found = table.clocks(), table.found
    keys = {"row": _rows(clocks)}
    if "station" in found:
        keys["station"] = table.labels(table.frame[found["station"]])
    elif table.options.stations is None or "lat" in found:
        raise InputError(
            f"{table.missing_column('station')} If each station is a column, give --stations TABLE."
        )
    for name in ("member", "hour"):
        if name not in found or not _repeat(keys, table.frame[found[name]], name):
            continue
        if name == "hour" and _hours_are_times(table, keys, role):
            clocks["hour_of_day"] = parse_hours(table.frame[found[name]], table.source)
            keys["row"] = _rows(clocks)
        else:
            codes, labels = table.labels(table.frame[found[name]])
            order = np.argsort(labels)
            keys[name] = np.argsort(order)[codes], labels[order]
    _refuse_sparse(table, keys)
    return keys, {name: values[keys["row"][1]] for name, values in clocks.items()}


def _repeat(keys: Keys, column: pd.Series, name: str) -> bool:
    """Whether a column tells rows apart, where one such as `number` might only count them."""
    if name == "member" and not column.is_unique:
        return True
    return bool(pd.DataFrame({dim: codes for dim, (codes, _) in keys.items()}).duplicated().any())


def _refuse_sparse(table: Columns, keys: Keys) -> None:
    size, rows = prod(len(labels) for _, labels in keys.values()), len(table.frame)
    if size > max(_LARGE, _SPARSE * rows):
        sizes = " and ".join(
            counted(len(labels), "time" if dim == "row" else dim)
            for dim, (_, labels) in keys.items()
        )
        raise InputError(
            f"{table.source} has {sizes} in only {rows:,} rows, so nearly every case would be a "
            f"gap. Probably '{table.found.get('station')}' numbers the rows, or each reading has a "
            "time of its own. Name the right column with --column station=NAME, or give dates "
            "alone."
        )
    enforce("values in memory", size)


def from_frame(frame: pd.DataFrame, options: ReadOptions, source: str, role: str | None) -> Part:
    """Convert a table. `role` is the variable that it holds, where its names cannot tell."""
    table = Columns(frame, options, source, role)
    keys, clocks = _keys(table, role)
    data = _long(table, keys, role) if "station" in keys else _wide(table, keys, role)
    labels = {dim: keys[dim][1] for dim in ("member", "hour") if dim in data.dims and dim in keys}
    if "member" in data.dims and "member" not in keys:
        labels["member"] = station_labels(np.arange(data.sizes["member"]))
    return Part(
        data=data.assign_coords(labels | {name: ("row", own) for name, own in clocks.items()}),
        name=source,
        taken=table.found,
        columns=tuple(table.frame.columns),
        time_is="unknown" if names.is_bare_time(table.found, options.columns) else "valid",
        storms=_storms(table, keys, clocks),
    )


def _storms(table: Columns, keys: Keys, clocks: dict[str, Array]) -> StormNames:
    if "stamp" not in clocks or not (column := heading_among(table.others())):
        return {}
    return names_by_day(clocks["stamp"][keys["row"][0]], table.frame[column].to_numpy())


def _how_to_choose(rows: pd.DataFrame) -> str:
    """Advice on rows for one case. A column of words that tells them apart is the likely key."""
    for name, column in rows.items():
        words = column.astype(str)
        if words.is_unique and words.str.match(r"\s*[^\W\d]").all():
            advice = f"choose one with --where {name}=VALUE"
            return f"They differ in '{name}' too ({listing(words)}): {advice}"
    return (
        f"{DUPLICATES_HINT}, choose rows with --where NAME=VALUE, or tell them apart with --column "
        "member=NAME or --column lead=NAME"
    )


def _place(table: Columns, column: str, values: Array, keys: Keys, duplicates: str) -> Array:
    """Put a column into an array over the keys."""
    shape = tuple(len(labels) for _, labels in keys.values())
    given = ~np.isnan(values) if np.isnan(values).any() else slice(None)
    cell = np.ravel_multi_index([codes for codes, _ in keys.values()], shape)[given]
    out, values = np.full(prod(shape), np.nan), values[given]
    out[cell] = values
    if not (clash := out[cell] != values).any():
        return out.reshape(shape)
    if duplicates == "refuse":
        same = cell == cell[clash.argmax()]
        alike = " and ".join("time" if dim == "row" else dim for dim in keys)
        rows = table.frame[table.others()].iloc[np.arange(len(table.frame))[given][same]]
        raise InputError(
            f"{table.source}: rows {listing(rows.index)} have the same {alike} but differ in "
            f"'{column}' ({listing(values[same])}). {_how_to_choose(rows)}."
        )
    low = out.copy()
    np.fmin.at(low, cell, values)
    np.fmax.at(out, cell, values)
    return settle(low, out, duplicates, f"{table.source}: '{column}'").reshape(shape)


def _variable(
    table: Columns, column: str, keys: Keys, allowed: tuple[str, ...], duplicates: str
) -> xr.DataArray:
    keys = {name: key for name, key in keys.items() if name in ("row", "station", *allowed)}
    values = mask_codes(table.numbers(column), column, table.options.missing)
    units = names.units_in(column)
    placed = _place(table, column, values, keys, duplicates)
    return xr.DataArray(placed, dims=list(keys), attrs={"units": units} if units else {})


def _name_the_values(table: Columns, role: str | None) -> list[str]:
    """Settle in `table.found` which column holds which value. Returns the members' columns."""
    found, options = table.found, table.options
    for name in {"m", "s"} & (found.keys() - options.columns):
        with suppress(InputError):  # text is refused when it is read
            if names.is_flag(found[name], table.numbers(found[name])):
                del found[name]
    named = "forecast" in found and not options.member_columns
    members = [] if named else names.member_names(table.others(), options.member_columns)
    if role and role not in found and not members:
        candidates = [found[name] for name in names.VALUES if name in found] or table.others()
        candidates = names.gusts_among(candidates) or candidates
        if len(candidates) != 1:
            raise table.missing_column(role)
        table.found = {k: v for k, v in found.items() if v != candidates[0]} | {role: candidates[0]}
    return members


def _long(table: Columns, keys: Keys, role: str | None) -> xr.Dataset:
    data = _positions(table, *keys["station"])
    parts = vectors.find_parts(table.found, table.others(), table.options.columns, role)
    for name, (east, north) in parts.items():
        table.found |= {name: east, name + NORTH: north}
    members = _name_the_values(table, role)
    duplicates = table.options.duplicates
    for name in names.VALUES:
        extra = {"forecast": ("member",), "mean_forecast": ("member", "hour")}.get(name, ())
        for own in (name, name + NORTH):
            if own in table.found:
                data[own] = _variable(table, table.found[own], keys, extra, duplicates)
    if members:
        ours = "mean_forecast" if role == "mean_forecast" else "forecast"
        data[ours] = xr.concat(
            [_variable(table, name, keys, (), duplicates) for name in members], "member"
        )
        table.found[ours] = listing(members, 3)
    for name in [n for n in table.others() if n not in (*members, *data.variables, *names.ALIASES)]:
        try:
            with collecting_warnings() as said:
                data[name] = _variable(table, name, keys, (), "refuse")
            data.attrs |= {f"doubt_{names.simplify(name)}": message for message, _ in said}
        except InputError as reason:  # it matters only if a spec names this column as a covariate
            data.attrs[f"unread_{names.simplify(name)}"] = str(reason)
    return data


def _is_remark(table: Columns, column: str) -> bool:
    cells = table.frame[column].dropna().astype(str).str.strip()
    words = cells[cells.str.contains(r"^\D*[^\W\d]{2}")].str.lower()
    words = words[~words.isin([*MISSING, *(str(word).lower() for word in table.options.missing)])]
    return names.is_summary(column) or 2 * len(words) > (cells != "").sum()


def _wide(table: Columns, keys: Keys, role: str | None) -> xr.Dataset:
    if role is None:
        raise InputError(
            f"{table.source} has one column for each station. Say what it holds with "
            "--variable obs or --variable forecast."
        )
    columns, first = table.others(), table.frame.columns[0]
    if (of_storms := heading_among(columns)) and _is_remark(table, of_storms):
        columns.remove(of_storms)
    if remarks := [name for name in columns if _is_remark(table, name)]:
        warn(f"{table.source}: {listing(remarks)} cannot be a station's values, and was left out.")
        columns = [name for name in columns if name not in remarks]
    if first in columns and counts_up(table.numbers(first)):
        columns.remove(first)
    if not columns:
        raise table.missing_column("station")
    enforce("sites", len(columns))
    stated = [
        units if (units := names.units_in(name)) and is_unit(units) else None for name in columns
    ]
    usual, placed = next(filter(None, stated), None), []
    for name, units in zip(columns, stated, strict=True):
        factor, offset = conversion(units, usual)
        values = table.numbers(name)
        if (factor, offset) != (1, 0):
            values = mask_codes(values, name, table.options.missing) * factor + offset
        placed.append(_place(table, name, values, keys, table.options.duplicates))
    labels = [
        names.without_units(name) if units else name
        for name, units in zip(columns, stated, strict=True)
    ]
    table.found[role] = "a column for each station"
    return xr.Dataset(
        {role: (["station", *keys], np.array(placed), {"units": usual} if usual else {})},
        {"station": station_labels(np.array(labels, object))},
    )


def _warn_of_moves(counts: pd.DataFrame, usual: pd.DataFrame, labels: Array) -> None:
    here = counts[usual.columns].to_numpy()
    there = usual.loc[counts["code"]].to_numpy()
    if "lat" in usual:
        here, there = on_sphere(*here.T), on_sphere(*there.T)
    moved = pd.Series(np.linalg.norm(here - there, axis=1)).groupby(counts["code"]).max()
    moved = moved[moved > 1e-3].sort_values(ascending=False)
    if len(moved):
        named = listing(f"{labels[code]} ({km:.3g} km)" for code, km in moved.items())
        warn(
            f"{counted(len(moved), 'station changes', 'stations change')} position, and each is "
            f"placed where most of its rows are: {named}."
        )


def _positions(table: Columns, codes: Array, labels: Array) -> xr.Dataset:
    """Place each station where most of its rows do, and name those that move."""
    enforce("sites", len(labels))
    data = xr.Dataset(coords={"station": labels})
    for group in (["lat", "lon"], ["x", "y"], ["elevation"]):
        columns = {name: table.found[name] for name in group if name in table.found}
        if not columns:
            continue
        place, first = _rows({"code": codes} | {c: table.frame[c] for c in columns.values()})
        counts = pd.DataFrame(
            {
                name: mask_codes(table.numbers(c, first), c, table.options.missing, position=True)
                for name, c in columns.items()
            }
        )
        counts = counts.assign(code=codes[first], rows=np.bincount(place)).dropna()
        counts = counts.groupby(["code", *columns], as_index=False).sum()
        counts = counts.sort_values(["rows", *columns], ignore_index=True)
        usual = counts.drop_duplicates("code", keep="last").set_index("code")[list(columns)]
        usual = usual.reindex(range(len(labels)))
        for name, column in columns.items():
            units = names.units_in(column)
            own = usual[name].to_numpy()
            data.coords[name] = without_radians(
                xr.Variable("station", own, {"units": units} if units else {})
            )
        if len(columns) == 2:
            _warn_of_moves(counts, usual, labels)
    return data
