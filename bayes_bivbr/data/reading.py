"""`read`: any supported source to the checked Dataset."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import timedelta
from typing import Any, Literal, TypeAlias, TypeGuard

import pandas as pd
import xarray as xr

from bayes_bivbr._utils.files import PathLike
from bayes_bivbr.data import checked, combining, units
from bayes_bivbr.data.daily import HOURS_LACKING
from bayes_bivbr.data.options import ROLES, ReadOptions
from bayes_bivbr.data.periods import Beside
from bayes_bivbr.data.readers import dates, names, sources, vectors
from bayes_bivbr.data.readers.part import Part
from bayes_bivbr.data.storm_names import with_names
from bayes_bivbr.data.terrain import with_users_terrain
from bayes_bivbr.errors import InputError, collecting_warnings, listing, tell, warn

Paths: TypeAlias = PathLike | Sequence[PathLike]
DataLike: TypeAlias = xr.Dataset | pd.DataFrame | Paths
Wanted: TypeAlias = Literal["all", "forecasts", "observations"]
# The values whose columns must be there if the options name them, and those that are left out.
_NEEDED = {
    "all": set(names.VALUES),
    "forecasts": set(names.VALUES) - {"obs"},
    "observations": {"obs"},
}
_UNWANTED = {"all": [HOURS_LACKING], "forecasts": ["obs", HOURS_LACKING], "observations": []}


def read(
    source: DataLike,
    *,
    obs: Paths | None = None,
    forecast: Paths | None = None,
    mean_forecast: Paths | None = None,
    stations: PathLike | None = None,
    grid: Paths | None = None,
    terrain: PathLike | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, object] | None = None,
    header: Sequence[str] = (),
    member_columns: Sequence[str] = (),
    variable: Literal["obs", "forecast", "mean_forecast"] | None = None,
    neighbour_cells: int = 0,
    lead: float | timedelta | None = None,
    time_is: Literal["valid", "issued"] | None = None,
    daily: bool | None = None,
    day_window: str | None = None,
    time_zone: str | None = None,
    start: str | None = None,
    end: str | None = None,
    units: str | None = None,
    obs_units: str | None = None,
    forecast_units: str | None = None,
    mean_forecast_units: str | None = None,
    missing: Sequence[str | float] = (),
    duplicates: Literal["refuse", "larger", "drop"] = "refuse",
    date_format: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    **misspelt: Any,
) -> xr.Dataset:
    """Read observations and forecasts, and check them.

    Parameters
    ----------
    source : Dataset, DataFrame, path, pattern or list
        Files may be text, xlsx, Parquet, netCDF, Zarr or GRIB. Several are joined.
    obs, forecast, mean_forecast : path, pattern or list, optional
        Separate files for that variable. A grid gives each station its nearest cell.
    stations : path, optional
        A table of the stations' positions.
    grid : path, pattern or list, optional
        The file that places the cells of an unstructured grid, or one file for each coordinate.
    terrain : path, optional
        A raster of heights in any projection, in place of the built-in map, which fills its holes.
        A stated elevation counts before both.
    columns : mapping, optional
        Our names and the files', such as ``{"obs": "FX"}``. A key such as ``"forecast.time"``
        holds for the forecast's files alone.
    where : mapping, optional
        Keeps only the rows, the slice or the GRIB messages with these values, such as
        ``{"parameter": "wind_gust_max"}``.
    header : sequence of str
        The names of all columns in order. They replace a table's own.
    member_columns : sequence of str
        The columns that hold ensemble members.
    variable : {"obs", "forecast", "mean_forecast"}, optional
        What `source` holds, where its names cannot tell.
    neighbour_cells : int
        Further grid cells around each station to condition on.
    lead : float or timedelta, optional
        The one lead time to use, in hours. By default all are kept.
    time_is : {"valid", "issued"}, optional
        What a bare `time` beside a lead time means. By default the data decide.
    daily : bool, optional
        Whether sub-daily values become daily ones. By default they do beside daily data.
    day_window : str, optional
        The hours of a day, such as "08-18".
    time_zone : str, optional
        The time zone of a day, such as "Europe/Berlin". By default UTC.
    start, end : str, optional
        The first and the last day to use, such as "2011-04-30", "2011-04" or "2011".
    units : str, optional
        The units, where no file states them.
    obs_units, forecast_units, mean_forecast_units : str, optional
        One variable's units, such as "0.1 m/s". They replace the file's.
    missing : sequence of str or float
        Further words or numbers that mark a gap.
    duplicates : {"refuse", "larger", "drop"}
        What to do with different values for one station and day.
    date_format : str, optional
        A `strptime` pattern, "excel" for day numbers, or "unix" for seconds. One such as
        "forecast=%Y%m%d" holds for the forecast's files alone.
    separator, decimal, encoding, sheet : str, optional
        How a table is written, where that cannot be told.
    **misspelt
        Refused, with the nearest option's name.

    Returns
    -------
    Dataset
        `obs` over (time, station), and `forecast` over (time, station), with `lead` and `member`
        where there are several. `time` is the valid day, `lead` is in hours, and gaps are NaN.

    Examples
    --------
    >>> bb.read(train, end="2020-01-10")["obs"].shape
    (10, 12)
    """
    given = {name: value for name, value in locals().items() if name in ReadOptions.model_fields}
    stated = {name: _as_text(value) for name, value in given.items() if value is not None}
    return read_with(source, ReadOptions.parse(stated | misspelt, "read()"))


def _as_text(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_as_text(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def as_dataset(
    source: DataLike,
    options: ReadOptions | None = None,
    wanted: Wanted = "all",
    beside: Beside = None,
) -> xr.Dataset:
    """Read a source with a spec's options. If it has been read, only those of the day apply."""
    options = options or ReadOptions()
    if _was_read(source):
        options = options.only_the_day().with_day_of(source)
    return read_with(source, options, wanted, beside)


def as_observations(
    source: DataLike | None, options: ReadOptions, beside: Beside
) -> xr.Dataset | None:
    """Read observations that may have no forecasts beside them. An empty source gives None."""
    if isinstance(source, xr.Dataset) and 0 in source.sizes.values():
        return None
    if source is None or (isinstance(source, pd.DataFrame) and source.empty):
        return None
    options = options.model_copy(update={"variable": options.variable and "obs"})
    with collecting_warnings() as said:
        data = as_dataset(source, options, "observations", beside)
    if "obs" not in data and "forecast" not in data:  # its only values, under another name
        alone = options.model_copy(update={"variable": "obs"})
        data = as_dataset(source, alone, "observations", beside)
    else:
        for message, category in said:
            warn(message, category)
    return by_date(data) if beside else data


def by_date(data: xr.Dataset) -> xr.Dataset:
    """Checked data of one value a day, labelled with their dates whatever hours they carry."""
    times = data["time"].values
    if times.dtype.kind != "M" or dates.all_at_midnight(times):
        return data
    return as_dataset(data, ReadOptions(daily=True), "observations")


def _was_read(source: DataLike) -> TypeGuard[xr.Dataset]:
    return isinstance(source, xr.Dataset) and source.attrs.get("checked_by") == "bayes_bivbr"


def read_with(
    source: DataLike, options: ReadOptions, wanted: Wanted = "all", beside: Beside = None
) -> xr.Dataset:
    """Read a source.

    For the "forecasts", observations are never parsed. "observations" are for a fit that knows its
    stations, so they may lack positions, and they say which hours their days lack.
    """
    obs = wanted != "forecasts"
    with ExitStack() as files:
        found = _open(source, options, obs, files)
        table = sources.station_list(options)
        _check_columns([part for parts in found for part in parts], options, _NEEDED[wanted])
        parts = combining.at_sites(found, table, options)
    parts, decided = combining.in_time(parts, options, beside)
    data = combining.side_by_side(parts, table, options.lead)
    data = _with_units(data.drop_vars(_UNWANTED[wanted], errors="ignore"), options)
    may_lack_positions = wanted == "observations" or "history_format" in data.attrs
    data = checked.check(data, options.missing, may_lack_positions)
    if options.terrain:
        data = with_users_terrain(data, options.terrain)
    if decided.time_is != "issued":  # else the names' dates would be those of the runs
        data = with_names(data, (part.storms for own in found for part in own))
    stamp = next((part.stamp_hours for part in parts if "forecast" in part.data), 0.0)
    return data.assign_attrs(
        checked_by="bayes_bivbr",
        columns=", ".join(dict.fromkeys(name for part in parts for name in part.columns)),
        taken="\n".join(dict.fromkeys(map(_taken, parts))),
        stamp_hours=f"{stamp:g}",
        **decided.day_attributes(),
    )


def _open(source: DataLike, options: ReadOptions, obs: bool, files: ExitStack) -> list[list[Part]]:
    """The parts of DATA, and then those of each separate source."""
    separate = {role: path for role in ROLES if (path := getattr(options, role))}
    left = [role for role in ROLES[:2] if role not in separate]
    role = options.variable or (left[0] if len(left) == 1 else None)
    found = [sources.parts_of(source, options, role, obs or role == "obs", files)]
    found[0] = [part.having(part.data.drop_vars(separate, errors="ignore")) for part in found[0]]
    if not obs and role is None and not separate:
        found[0] = [_with_forecast(part) for part in found[0]]
    for name, path in separate.items():
        if obs or name != "obs" or found[0][0].is_grid:
            parts = sources.parts_of(path, options, name, True, files)
            # A forecast's file may also hold its mean wind, where the user names that field.
            named = {role for role in ROLES[2:] if role in options.columns and role not in separate}
            others = set(ROLES) - {name} - named
            found.append(
                [part.having(part.data.drop_vars(others, errors="ignore")) for part in parts]
            )
            if not any(name in part.data for part in found[-1]):
                lacking = parts[0].data.assign_attrs(columns=", ".join(parts[0].columns))
                checked.require(lacking, name, f"{path} should hold")
    return found


def _with_forecast(part: Part) -> Part:
    """In data to predict from, a single series of an unknown name is the forecast."""
    series = [
        str(name)
        for name, values in part.data.items()
        if any(str(dim).startswith("row") for dim in values.dims) and values.ndim > 1
    ]
    if len(series) != 1 or series[0] in names.VALUES:
        return part
    tell(f"{part.name}: '{series[0]}' was taken as the forecast.")
    data = part.data.rename({series[0]: "forecast"})
    return replace(part, data=data, taken={**part.taken, "forecast": series[0]})


def _check_columns(parts: list[Part], options: ReadOptions, needed: set[str]) -> None:
    seen = list(dict.fromkeys(name for part in parts for name in part.columns))
    for key, theirs in options.columns.items():
        ours = key.rpartition(".")[2]
        if ours not in needed or vectors.parts_named(theirs, seen):
            continue
        if not names.find(theirs, seen):
            raise InputError(
                f"--column {key}={theirs}: there is no such column among {listing(seen, 30)}."
            )
        if vectors.is_a_part(theirs) and "+" not in theirs:
            warn(
                f"'{theirs}' is named like only one part of a gust. For the gust itself, name both "
                f"parts, as in --column {key}=EAST+NORTH."
            )
    # To predict, only some of the training files are read, and a key may be for the others.
    for key in options.where if needed == set(names.VALUES) else ():
        if not names.find(key.rpartition(".")[2], seen) and not names.find(key, seen):
            raise InputError(f"--where {key}: there is no such column among {listing(seen, 30)}.")


def _taken(part: Part) -> str:
    return f"{part.name}: " + ", ".join(
        f"{ours} from '{theirs}'" for ours, theirs in part.taken.items()
    )


def _with_units(data: xr.Dataset, options: ReadOptions) -> xr.Dataset:
    """The data with the units that the options give."""
    data = data.copy()
    own = {role: getattr(options, f"{role}_units") for role in ROLES}
    stated = units.units_of(data.drop_vars([role for role in ROLES if own[role]], errors="ignore"))
    if not units.are_same(stated, options.units):
        raise InputError(
            f"--units says '{options.units}', but the data say '{stated}'. Drop the option, or "
            "give one variable's units with --obs-units or --forecast-units."
        )
    for name in sorted(set(names.VALUES) & set(data.data_vars)):
        attrs, given = data[name].attrs, own.get(name)
        if not units.are_same(attrs.get("units"), given):
            warn(f"The file gives '{name}' in {attrs['units']}. It was read in {given}, as asked.")
        if given or (options.units and units.are_same(attrs.get("units"), options.units)):
            attrs["units"] = given or options.units
    return data
