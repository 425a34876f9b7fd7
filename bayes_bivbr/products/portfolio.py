"""A portfolio: its addresses' values, and the site of an ensemble that each takes."""

from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.files import PathLike
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import units
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers import names
from bayes_bivbr.data.readers.columns import Columns
from bayes_bivbr.data.readers.tables import read_table
from bayes_bivbr.data.stations import labels_like, station_labels
from bayes_bivbr.errors import InputError, counted, listing
from bayes_bivbr.products.areas import Named, lon_and_lat, stations_in
from bayes_bivbr.products.polygons import points_within
from bayes_bivbr.products.site_map import SiteMap, kind_of_position

PortfolioLike: TypeAlias = pd.DataFrame | PathLike
_HEADINGS = {
    "value": ("value", "insured_value", "sum_insured", "total_insured_value", "tiv"),
    "threshold": ("threshold",),
    "address": ("address", "id", "name"),
}


@dataclass(frozen=True)
class Portfolio:
    """Each array has an entry for each address."""

    value: Array
    currency: str | None
    threshold: Array | None  # in the ensemble's units
    position: dict[str, Array]  # lat and lon, x and y in km, both or neither
    station: Array | None
    names: pd.Series  # by the rows' numbers; empty text where the table has none

    def named(self, addresses: Array) -> list[str]:
        """Some addresses as a message shows them."""
        some = self.names.iloc[addresses]
        labels = station_labels(some.to_numpy())
        return [name or f"row {row}" for row, name in zip(some.index, labels, strict=True)]


def table_of(source: PortfolioLike, options: ReadOptions, what: str) -> tuple[pd.DataFrame, str]:
    """A table, and its name in messages."""
    if isinstance(source, pd.DataFrame):
        return source, f"The {what}"
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise InputError(f"The {what} cannot be a {type(source).__name__}. Give a table or a file.")
    path = Path(source).expanduser()
    return read_table(path, options), path.name


def _refuse(table: Columns, column: str, wrong: Array, fault: str) -> None:
    if wrong.any():
        raise InputError(
            f"{table.source}: '{column}' {fault} in {counted(wrong.sum(), 'row')}: "
            f"{listing(table.frame.index[wrong])}. Correct or remove them."
        )


def _amounts(table: Columns, column: str) -> Array:
    values = table.numbers(column)
    _refuse(table, column, ~np.isfinite(values), "is missing or infinite")
    _refuse(table, column, values < 0, "is negative")
    return values


def _thresholds(table: Columns, column: str, target: str | None) -> Array:
    factor, offset = units.conversion(names.units_in(column), target)
    values = _amounts(table, column) * factor + offset
    _refuse(table, column, values <= 0, "is not above 0, though the gust is divided by it,")
    return values


def _position(table: Columns) -> dict[str, Array]:
    found, position = table.found, {}
    if {"lat", "lon"} <= set(found):
        for name, most in (("lat", 90), ("lon", 360)):
            position[name] = table.numbers(found[name])
            fault = f"is over {most} degrees, as when lat and lon are swapped or in metres,"
            _refuse(table, found[name], np.abs(position[name]) > most, fault)
    if {"x", "y"} <= set(found):
        for name in "xy":
            to_km = units.conversion(names.units_in(found[name]), "km")[0]
            position[name] = table.numbers(found[name]) * to_km
    return position


def _own_columns(table: Columns, stated: dict[str, str]) -> dict[str, str]:
    """Those that only a portfolio has."""
    found = {}
    for ours, headings in _HEADINGS.items():
        wanted = [stated[ours]] if ours in stated else headings
        if matches := [own for name in wanted if (own := names.find(name, table.frame.columns))]:
            found[ours] = matches[0]
        elif ours == "value" or ours in stated:
            raise table.missing_column(ours)
    return found


def read_portfolio(source: PortfolioLike, options: ReadOptions, target: str | None) -> Portfolio:
    """`target` are the ensemble's units."""
    frame, name = table_of(source, options, "portfolio")
    usual = {ours: theirs for ours, theirs in options.columns.items() if ours not in _HEADINGS}
    table = Columns(frame, options.model_copy(update={"columns": usual}), name)
    own, position = _own_columns(table, options.columns), _position(table)
    label = table.found.get("station")
    # Beside a position, an `id` numbers the addresses, and may equal a station's by chance.
    is_station = label and (not position or "station" in usual or "station" in label.lower())
    if not position and not is_station:
        raise InputError(
            f"{name} does not say where its addresses are; it has {listing(table.frame, 20)}. Add "
            "lat and lon, or x and y in km, or station."
        )
    named_by = own.get("address", label)
    return Portfolio(
        value=_amounts(table, own["value"]),
        currency=names.units_in(own["value"]),
        threshold=_thresholds(table, own["threshold"], target) if "threshold" in own else None,
        position=position,
        station=station_labels(table.frame[label].to_numpy()) if is_station else None,
        names=table.frame[named_by] if named_by else pd.Series("", table.frame.index),
    )


def sites_of(portfolio: Portfolio, members: xr.Dataset) -> Array:
    """Each address's station if the ensemble has it, and else its nearest site, or -1 for none."""
    sites, known = np.full(len(portfolio.value), -1), members.indexes["station"]
    if portfolio.station is not None:
        codes, labels = pd.factorize(portfolio.station)
        sites = known.get_indexer(labels_like(labels, known, "The portfolio"))[codes]
    if portfolio.position and (lacking := sites < 0).any():
        pair = kind_of_position(members, portfolio.position, "the portfolio")
        places = {name: portfolio.position[name][lacking] for name in pair}
        sites[lacking] = SiteMap(members, pair).sites_at(places)
    if (sites < 0).all():
        raise InputError(
            "No address of the portfolio lies on the ensemble's map, or names one of its stations "
            f"({listing(known, 3)}). Check the region, and that lat and lon are not swapped."
        )
    return sites


def _in_polygons(polygons: dict[str, list], lon: Array, lat: Array) -> dict[str, Array]:
    """An address on a border goes to the first area that touches it, so that it counts once."""
    found = {name: points_within(own, lon, lat, with_edge=False) for name, own in polygons.items()}
    left = np.setdiff1d(np.arange(len(lon)), np.concatenate(list(found.values())))
    lon, lat = lon[left], lat[left]
    for name, own in polygons.items():
        on_the_edge = points_within(own, lon, lat)
        found[name] = np.append(found[name], left[on_the_edge])
        lat[on_the_edge] = np.nan
    return found


def addresses_by_area(
    portfolio: Portfolio, sites: Array, named: Named, members: xr.Dataset
) -> dict[str, Array]:
    """Polygons hold an address by its own position. A list of stations holds it by its site."""
    if not named.polygons:
        listed = {name: stations_in(members, own) for name, own in named.stations.items()}
        return {name: np.flatnonzero(np.isin(sites, own)) for name, own in listed.items()}
    lon, lat = (np.append(own, np.nan)[sites] for own in lon_and_lat(members))
    if "lat" in portfolio.position:
        has_its_own = np.isfinite(portfolio.position["lat"] + portfolio.position["lon"])
        lon = np.where(has_its_own, (portfolio.position["lon"] + 180) % 360 - 180, lon)
        lat = np.where(has_its_own, portfolio.position["lat"], lat)
    found = _in_polygons(dict(named.polygons), lon, lat)
    if not any(map(len, found.values())):
        raise InputError("No address lies in any of the areas. GeoJSON has longitude first.")
    return found
