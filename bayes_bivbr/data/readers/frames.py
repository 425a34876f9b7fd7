"""From a DataFrame in long, members-as-columns or stations-as-columns form to a Dataset."""

from contextlib import suppress
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.checked import mask_codes, station_labels
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.projection import on_sphere
from bayes_bivbr.data.readers import names
from bayes_bivbr.data.readers.dates import parse_times
from bayes_bivbr.data.readers.numbers import decimal_marks, parse_numbers
from bayes_bivbr.errors import InputError, listing, warn

Keys = dict[str, tuple[Array, Array]]  # each dimension's codes by row, and its labels


class _Table:
    """A DataFrame with recognised columns, parsed on demand."""

    def __init__(self, frame: pd.DataFrame, options: ReadOptions, source: str) -> None:
        if not frame.attrs.get("numbered"):
            unnamed = isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None
            frame = frame.rename_axis("time") if unnamed else frame
            useful = any(name is not None and name not in frame for name in frame.index.names)
            frame = frame.reset_index(drop=not useful)
        frame = frame.set_axis([str(name).strip() for name in frame.columns], axis=1)
        blank = np.array([not name or name.startswith("Unnamed:") for name in frame], bool)
        self.frame = frame.loc[:, ~blank].dropna(how="all")
        self.row_names = next(
            (c for _, c in frame.loc[:, blank].items() if c.iloc[:1].astype(bool).all()), None
        )
        if self.frame.empty:
            raise InputError(f"{source} is empty. Give a table with data.")
        if self.frame.columns.has_duplicates:
            twice = self.frame.columns[self.frame.columns.duplicated()]
            raise InputError(
                f"{source} has the column {listing(twice)} twice. Rename or remove one."
            )
        self.options, self.source = options, source
        self.found = names.recognise(self.frame.columns, options.columns)
        if self._id_names_the_rows():
            self.frame = self.frame.drop(columns=self.found["station"])
            self.found = names.recognise(self.frame.columns, options.columns)
        labels = {self.found.get("time"), self.found.get("station")}
        self.marks = decimal_marks(c for name, c in self.frame.items() if name not in labels)

    def _id_names_the_rows(self) -> bool:
        """Whether the column that passes for the station is an `id` that differs on every row."""
        name, time = self.found.get("station", ""), self.found.get("time")
        if names.simplify(name) != "id" or "station" in self.options.columns:
            return False
        dated = time or names.find("day", self.frame.columns)
        return bool(dated and self.frame[dated].nunique() > 1 and self.frame[name].is_unique)

    def numbers(self, column: str) -> Array:
        label = f"{self.source}, column '{column}'"
        return parse_numbers(self.frame[column], self.options, self.marks, label)

    def others(self) -> list[str]:
        return [name for name in self.frame.columns if name not in self.found.values()]

    def missing_column(self, name: str) -> InputError:
        return InputError(
            f"{self.source} has no '{name}' column; it has {listing(self.frame.columns, 20)}. "
            f"Add one, or name it with --column {name}=NAME."
        )

    def times(self) -> Array:
        parts = [names.find(part, self.frame.columns) for part in ("year", "month", "day")]
        if "time" in self.found:
            column = self.frame[self.found["time"]]
        elif all(parts):
            year, month, day = (self.frame[part].astype(str).str.strip() for part in parts)
            column = year + "-" + month + "-" + day
        elif parts[1] is None and (single := parts[2] or parts[0]) and not (parts[0] and parts[2]):
            self.found["time"], column = single, self.frame[single]
        elif self.row_names is not None and "station" not in self.found:
            column = self.row_names.loc[self.frame.index]
        else:
            raise self.missing_column("time")
        self.found.update({f"time {i}": part for i, part in enumerate(parts) if part})
        return parse_times(column, self.options.date_format, self.source)

    def stations(self, column: pd.Series) -> Array:
        labels = station_labels(column.to_numpy())
        if (labels == "").any():
            raise InputError(
                f"{self.source}, row {column.index[labels == ''][0]}: the station is blank. Name "
                "it."
            )
        return labels


def station_table(frame: pd.DataFrame, options: ReadOptions, source: str) -> xr.Dataset:
    """Positions, and any other numbers that describe stations."""
    table = _Table(frame, options, source)
    column = table.frame[table.found["station"]] if "station" in table.found else table.row_names
    if column is None:
        raise table.missing_column("station")
    codes, labels = pd.factorize(table.stations(column))
    data = _positions(table, codes, labels)
    for name in table.others():
        with suppress(InputError):  # text, such as a station's name
            data[name] = (
                "station",
                _place(table, name, table.numbers(name), {"station": (codes, labels)}),
            )
    return data


def from_frame(
    frame: pd.DataFrame, options: ReadOptions, source: str, role: str | None
) -> xr.Dataset:
    """Convert a table. `role` is the variable that it holds, where its names cannot tell."""
    table = _Table(frame, options, source)
    _select_lead(table)
    keys = {"time": pd.factorize(table.times(), sort=True)}
    if "station" not in table.found and (options.stations is None or "lat" in table.found):
        raise InputError(
            f"{table.missing_column('station')} If each station is a column, give --stations TABLE."
        )
    if "station" in table.found:
        keys["station"] = pd.factorize(table.stations(table.frame[table.found["station"]]))
    for name in ("member", "hour"):
        if name in table.found and not _numbers_the_rows(table.frame[table.found[name]], keys):
            keys[name] = pd.factorize(
                station_labels(table.frame[table.found[name]].to_numpy()), sort=True
            )
    enforce("values in memory", prod(len(labels) for _, labels in keys.values()))
    data = _long(table, keys, role) if "station" in keys else _wide(table, keys, role)
    return data.assign_coords(time=keys["time"][1])


def _numbers_the_rows(column: pd.Series, keys: Keys) -> bool:
    """Whether a column such as `number` only counts rows that time and station tell apart."""
    return (
        column.is_unique
        and not pd.DataFrame({k: codes for k, (codes, _) in keys.items()}).duplicated().any()
    )


def _select_lead(table: _Table) -> None:
    if "lead" not in table.found:
        return
    leads = table.numbers(table.found["lead"])
    chosen = choose_lead(np.unique(leads[~np.isnan(leads)]), table.options.lead, table.source)
    table.frame = table.frame[(leads == chosen) | np.isnan(leads)]


def choose_lead(leads: Array, wanted: float | None, source: str) -> float:
    """The lead time to keep. Several are never mixed."""
    if wanted is None and len(leads) == 1:
        return float(leads[0])
    if wanted is None or wanted not in leads:
        raise InputError(
            f"{source} has the lead times {listing(f'{x:g}' for x in leads)}. Choose one with "
            "--lead."
        )
    return wanted


def _place(table: _Table, column: str, values: Array, keys: Keys) -> Array:
    """Put a column into an array over the keys. Rows with one key must agree."""
    shape = tuple(len(labels) for _, labels in keys.values())
    rows = np.flatnonzero(~np.isnan(values))
    cell = np.ravel_multi_index([codes[rows] for codes, _ in keys.values()], shape)
    out = np.full(prod(shape), np.nan)
    out[cell] = values[rows]
    clash = np.flatnonzero(out[cell] != values[rows])
    if clash.size:
        same = rows[cell == cell[clash[0]]]
        raise InputError(
            f"{table.source}: rows {listing(table.frame.index[same])} have the same "
            f"{' and '.join(keys)} but differ in '{column}' ({listing(values[same])}). Keep one, "
            "or tell them apart with --column member=NAME or --column lead=NAME."
        )
    return out.reshape(shape)


def _variable(table: _Table, column: str, keys: Keys, allowed: tuple[str, ...]) -> xr.DataArray:
    keys = {name: key for name, key in keys.items() if name in ("time", "station", *allowed)}
    values = mask_codes(table.numbers(column), column, table.options.missing)
    units = names.units_in(column)
    return xr.DataArray(
        _place(table, column, values, keys),
        dims=list(keys),
        attrs={"units": units} if units else {},
    )


def _long(table: _Table, keys: Keys, role: str | None) -> xr.Dataset:
    data, found = _positions(table, *keys["station"]), table.found
    if "forecast" in found and not table.options.member_columns:
        members = []
    else:
        members = names.member_names(table.others(), table.options.member_columns)
    if role and role not in found and not members:
        candidates = [found[name] for name in names.VALUES if name in found] or table.others()
        if len(candidates) != 1:
            raise table.missing_column(role)
        table.found = found = {k: v for k, v in found.items() if v != candidates[0]} | {
            role: candidates[0]
        }
    for name in names.VALUES:
        extra = {"forecast": ("member",), "mean_forecast": ("member", "hour")}.get(name, ())
        if name in found:
            data[name] = _variable(table, found[name], keys, extra)
    if members:
        stacked = xr.concat([_variable(table, name, keys, ()) for name in members], "member")
        data["mean_forecast" if role == "mean_forecast" else "forecast"] = stacked
    for name in [n for n in table.others() if n not in (*members, *data.variables, *names.ALIASES)]:
        try:
            data[name] = _variable(table, name, keys, ())
        except InputError as reason:  # it matters only if a spec names this column as a covariate
            data.attrs[f"unread_{names.simplify(name)}"] = str(reason)
    data.attrs["columns"] = ", ".join(table.frame.columns)
    return data


def _counts_up(values: Array) -> bool:
    """Whether values are row numbers."""
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _wide(table: _Table, keys: Keys, role: str | None) -> xr.Dataset:
    if role is None:
        raise InputError(
            f"{table.source} has one column for each station. Say what it holds with "
            "--variable obs or --variable forecast."
        )
    columns, first = table.others(), table.frame.columns[0]
    if first in columns and _counts_up(table.numbers(first)):
        columns.remove(first)
    enforce("sites", len(columns))
    placed = [_place(table, name, table.numbers(name), keys) for name in columns]
    return xr.Dataset(
        {role: (["station", *keys], np.array(placed))},
        {"station": station_labels(np.array(columns, object))},
    )


def _positions(table: _Table, codes: Array, labels: Array) -> xr.Dataset:
    """Place each station where most of its rows do, and name those that move."""
    enforce("sites", len(labels))
    columns = {name: table.found[name] for name in names.POSITION if name in table.found}
    rows = pd.DataFrame(
        {
            name: mask_codes(table.numbers(c), c, table.options.missing, position=True)
            for name, c in columns.items()
        }
    )
    data = xr.Dataset(coords={"station": labels})
    for group in (["lat", "lon"], ["x", "y"], ["elevation"]):
        if not (group := [name for name in group if name in rows]):
            continue
        known = rows[group].assign(code=codes).dropna()
        counts = known.groupby(["code", *group]).size().sort_values(kind="stable").reset_index()
        usual = (
            counts.drop_duplicates("code", keep="last")
            .set_index("code")
            .reindex(range(len(labels)))
        )
        for name in group:
            units = names.units_in(columns[name])
            data.coords[name] = "station", usual[name].to_numpy(), {"units": units} if units else {}
        if len(group) == 2:
            here, there = counts[group].to_numpy(), usual.loc[counts["code"], group].to_numpy()
            if group[0] == "lat":
                here, there = on_sphere(*here.T), on_sphere(*there.T)
            moved = pd.Series(np.linalg.norm(here - there, axis=1)).groupby(counts["code"]).max()
            moved = moved[moved > 1e-3].sort_values(ascending=False)
            if len(moved):
                named = listing((f"{labels[code]} ({km:.3g} km)" for code, km in moved.items()), 50)
                warn(
                    f"{len(moved)} stations change position; each is placed where most of its "
                    f"rows are: {named}."
                )
    return data
