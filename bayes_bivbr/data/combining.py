"""From the parts of all files to one Dataset: the same sites, the same days, side by side."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr.data import daily, periods, timing
from bayes_bivbr.data.joining import join, station_coordinates
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers import dates, grids, names
from bayes_bivbr.data.readers.part import PERIOD, Part
from bayes_bivbr.data.stations import spelled_like, with_one_spelling, without_unnamed
from bayes_bivbr.errors import InputError, counted, listing, warn


def _positions(parts: list[Part], table: xr.Dataset | None) -> xr.Dataset | None:
    """The stations at which grids are sampled."""
    named = [part.data for part in parts if "station" in part.data.dims]
    labels = pd.Index(dict.fromkeys(label for data in named for label in data["station"].values))
    if table is not None:
        named.append(spelled_like(table, labels, "The list of stations"))
        labels = labels if len(labels) else table.indexes["station"]
    found = xr.Dataset(coords=station_coordinates(named, labels))
    found = found.assign_coords(station=labels.to_numpy(object))
    return found if {"lat", "x"} & set(found.coords) else None


def _as_rows(part: Part, options: ReadOptions) -> Part:
    if "station" not in part.data.coords:
        raise InputError(
            f"{part.name} has no stations, and no grid with latitude and longitude; it has "
            f"{listing(part.columns, 20)}. Name them with --column station=NAME, or with --column "
            "lat=NAME and --column lon=NAME."
        )
    rows = timing.to_rows(part, options)
    return rows.having(without_unnamed(rows.data, part.name))


def at_sites(
    sources: list[list[Part]], table: xr.Dataset | None, options: ReadOptions
) -> list[Part]:
    """Each source's files, joined into one part with rows and stations."""
    everything = [part for parts in sources for part in parts]
    labelled = any(part.labelled and {"lat", "x"} & set(part.data.coords) for part in everything)

    def is_cells(part: Part) -> bool:
        unlabelled = not part.labelled and "station" in part.data.dims and "obs" not in part.data
        return part.is_grid or (unlabelled and (labelled or table is not None) and len(sources) > 1)

    points = [[None if is_cells(p) else _as_rows(p, options) for p in parts] for parts in sources]
    gridded = any(map(is_cells, everything))
    stations = _positions([p for parts in points for p in parts if p], table) if gridded else None

    def sampled(part: Part) -> Part:
        grid = timing.narrowed(part, options).data
        grid = grid if part.is_grid else grids.as_cells(grid)
        if stations is None:
            return _as_rows(part.having(grids.flatten_grid(grid, part.name)), options)
        sites = grids.sample_grid(grid, stations, options.neighbour_cells, part.name)
        return _as_rows(part.having(sites), options)

    out: list[Part] = []
    for parts, done in zip(sources, points, strict=True):
        files = [rows or sampled(part) for part, rows in zip(parts, done, strict=True)]
        joined = join(files, options.duplicates)
        data = joined.data if "grid_y" in joined.data.coords else with_one_spelling(joined.data)
        data = spelled_like(data, out[0].data["station"].values, joined.name) if out else data
        out.append(join([joined.having(data)], options.duplicates))
    return out


def _with_observations_apart(part: Part, options: ReadOptions) -> list[Part]:
    """An observation has no lead time."""
    data = part.data
    if "lead" not in data.coords:
        return [part]
    if not set(names.VALUES[1:]) & set(data.data_vars):
        return [join([part.having(data.drop_vars("lead"))], options.duplicates)]
    of_obs = [name for name in ("obs", daily.HOURS_LACKING) if name in data]
    forecasts = part.having(data.drop_vars(of_obs).isel(time=data["lead"].notnull().values))
    if "obs" not in data:
        return [forecasts]
    observed = replace(part, data=data[of_obs].drop_vars("lead"), stamp_hours=0.0)
    return [join([observed], options.duplicates), forecasts]


def _stamps_differ(parts: list[Part]) -> bool:
    """Whether files share their days, but not the hour at which they stamp them."""
    times = [np.unique(part.data["time"].values) for part in parts]
    days = [np.unique(own.astype("M8[D]")) for own in times]
    return any(
        2 * np.isin(times[0], other).sum() < np.isin(days[0], theirs).sum()
        for other, theirs in zip(times[1:], days[1:], strict=True)
    )


def _one_step_is_wanted(part: Part, options: ReadOptions) -> bool:
    """Whether --lead names a step of sub-daily runs that no day has as its lead."""
    if options.lead is None or options.asks_for_days or "lead" not in part.data.coords:
        return False
    chosen = part.data["time"].values[part.data["lead"].values == options.lead]
    return not dates.all_at_midnight(chosen)


def _as_days(parts: list[Part], options: ReadOptions, beside_days: bool) -> tuple[list[Part], bool]:
    """The parts, and whether they had to be brought to days."""
    if options.daily is False or any(part.data["time"].dtype.kind != "M" for part in parts):
        return parts, False
    parts = [
        timing.at_lead(p, options.lead) if _one_step_is_wanted(p, options) else p for p in parts
    ]
    often = [
        daily.is_sub_daily_in(part, str(name))
        for part in parts
        for name, values in part.data.items()
        if name in names.VALUES and "time" in values.dims and values.notnull().any()
    ]
    if options.asks_for_days or (any(often) and (beside_days or not all(often))):
        return [daily.to_days(part, options) for part in parts], True
    if any(often):
        return parts, False
    if differ := _stamps_differ(parts):
        examples = listing(f"{dates.label(p.data['time'].values[0])} in {p.name}" for p in parts)
        warn(
            f"The files stamp their days at different hours ({examples}), so they were paired by "
            "their dates in UTC. For local days, give --time-zone."
        )
    return [daily.floored(p, options) if differ else p for p in parts], differ


def _has_consecutive_days(part: Part) -> bool:
    times = part.data["time"].values
    return "until" not in part.data.coords and periods.are_consecutive_days(times)


def _with_ends(part: Part) -> Part:
    """A maximum over some hours is known only when they are over, so its time is their end.

    A day's maximum usually carries the day's own date, and stays as it is.
    """
    rows = part.data
    if not part.of_maxima or "until" in rows.coords:
        return part
    if not any(daily.is_sub_daily(rows[name]) for name in ("obs", "forecast") if name in rows):
        return part
    zero = np.zeros(rows.sizes["time"])
    return part.having(rows.assign_coords(since=("time", zero + np.nan), until=("time", zero)))


def _without_periods(part: Part, options: ReadOptions) -> Part:
    if "until" not in part.data.coords:
        return part
    return join([part.having(part.data.drop_vars(PERIOD))], options.duplicates)


def in_time(
    parts: list[Part], options: ReadOptions, beside: periods.Beside
) -> tuple[list[Part], ReadOptions]:
    """The parts by valid day, within the period and at the lead that are asked for.

    The options that come back say what was decided on the way.
    """
    observed = next(
        (p.data["obs"] for p in parts if "obs" in p.data and p.time_is == "valid"), None
    )
    settled = [timing.settle_time(part, observed, options) for part in parts]
    meanings = {meaning for _, meaning in settled if meaning}
    parts = [_with_ends(join([part], options.duplicates)) for part, _ in settled]
    of_days = beside == "days" or any(_has_consecutive_days(part) for part in parts)
    parts = [join([periods.settled(part, options, of_days)], options.duplicates) for part in parts]
    parts = [own for part in parts for own in _with_observations_apart(part, options)]
    parts, made_days = _as_days(parts, options, beside is not None)
    parts = [_without_periods(part, options) for part in parts]
    out = []
    for part in parts:
        part = timing.at_lead(part, options.lead)
        times = part.data["time"].values
        if len(times) and not (keep := timing.within(times, options)).all():
            if not keep.any():
                span = f"{dates.label(times.min())} to {dates.label(times.max())}"
                raise InputError(
                    f"{part.name} runs from {span}: no day lies between --start and --end."
                )
            part = part.having(part.data.isel(time=keep))
        out.append(part)
    decided = {
        "daily": True if made_days else options.daily,
        "time_is": meanings.pop() if len(meanings) == 1 else None,
    }
    return out, options.model_copy(update=decided)


def _check_overlap(parts: list[Part]) -> None:
    for part in parts[1:]:
        for dim in ("time", "station"):
            first, other = parts[0].data[dim].values, part.data[dim].values
            comparable = dim != "time" or first.dtype.kind == other.dtype.kind
            if not (comparable and pd.Index(first).isin(other).any()):
                one, another = (
                    f"{dates.label(min(own))} to {dates.label(max(own))}" for own in (first, other)
                )
                raise InputError(
                    f"The files share no {dim}: {parts[0].name} has {one}, and {part.name} has "
                    f"{another}. Give files that overlap, and spell each {dim} alike."
                )
        if lonely := sorted(
            set(parts[0].data["station"].values) - set(part.data["station"].values)
        ):
            warn(f"{part.name} lacks {counted(len(lonely), 'station')}: {listing(lonely)}.")


def side_by_side(parts: list[Part], table: xr.Dataset | None, lead: float | None) -> xr.Dataset:
    """One Dataset. Several lead times are a dimension, and a single one is a scalar."""
    _check_overlap(parts)
    datasets = [timing.by_lead(part.data) for part in parts]
    named = np.concatenate([data["station"].values for data in datasets])
    labels = pd.Index(named, dtype=object).unique()
    if table is not None:
        datasets.append(spelled_like(table, labels, "The list of stations"))
    variables: dict[str, xr.DataArray] = {}
    for data in datasets:
        at_all_sites = data.reset_coords(drop=True).reindex(station=labels.to_numpy(), copy=False)
        for name, values in at_all_sites.items():
            if name in names.VALUES or name not in variables:
                lone = [dim for dim in ("member", "hour") if values.sizes.get(dim) == 1]
                variables[str(name)] = values.squeeze(lone, drop=True)
    aligned = xr.align(*variables.values(), join="outer", copy=False)
    attrs = {key: value for data in datasets[::-1] for key, value in data.attrs.items()}
    coords = {**station_coordinates(datasets, labels), "station": labels.to_numpy()}
    out = xr.Dataset(dict(zip(variables, aligned, strict=True)), attrs=attrs).assign_coords(coords)
    out = out.drop_vars(["member", "hour"], errors="ignore")
    if "time" not in out.dims:
        out = out.assign_coords(time=np.unique(parts[0].data["time"].values))
    if out.sizes.get("lead") == 1:
        return out.squeeze("lead")
    return out.assign_coords(lead=lead) if lead is not None and "forecast" in out else out
