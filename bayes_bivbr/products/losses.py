"""`loss`: a damage curve over a portfolio, member by member."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.errors import InputError, counted, listing, tell, warn
from bayes_bivbr.products.areas import AreasLike, Named, read_areas
from bayes_bivbr.products.damage_curve import CurveLike, Function, Rows, read_curve
from bayes_bivbr.products.portfolio import (
    Portfolio,
    PortfolioLike,
    addresses_by_area,
    read_portfolio,
    sites_of,
)
from bayes_bivbr.products.summaries import Window, window_maximum
from bayes_bivbr.record.ensemble_file import EnsembleLike, open_ensemble

_AT_ONCE = 4_000_000  # values
_NAMED = 6  # addresses in a warning


class Losses(NamedTuple):
    """A portfolio's losses."""

    in_all: xr.DataArray
    by_area: xr.DataArray | None
    left_out: pd.DataFrame  # the addresses that some day's loss lacks


class _Groups:
    """Addresses with one site and one threshold lose one share, so they are taken together.

    The groups run in the order of their sites. `value` and `count` are (parts, groups).
    """

    def __init__(self, portfolio: Portfolio, sites: Array, parts: list[Array]) -> None:
        threshold = 1.0 if portfolio.threshold is None else portfolio.threshold
        grouped = pd.DataFrame({"site": sites, "threshold": threshold}).groupby(
            ["site", "threshold"]
        )
        self.of_address, keys = grouped.ngroup().to_numpy(), grouped.size().index
        self.site, self.threshold = (keys.get_level_values(k).to_numpy() for k in (0, 1))
        addresses = np.concatenate(parts)
        cells = np.repeat(np.arange(len(parts)), list(map(len, parts))), self.of_address[addresses]
        shape = len(parts), len(keys)
        self.value = sparse.csc_array((portfolio.value[addresses], cells), shape)
        self.count = sparse.csc_array((np.ones(len(addresses)), cells), shape)

    def in_chunks(self, size: int) -> Iterator[slice]:
        """Those that have a site. A chunk holds at most `size`, within as many sites."""
        first = self.site.searchsorted(0)
        chunk = self.site[first:] // size + np.arange(len(self.site) - first) // size
        starts = first + np.flatnonzero(np.diff(chunk, prepend=-1))
        return (slice(*ends) for ends in pairwise([*starts, len(self.site)]))


def _without_sites(members: xr.DataArray, leads: Window) -> xr.DataArray:
    """An array with the dimensions and coordinates of a loss, the members last."""
    one_site = members.isel(station=0, drop=True)
    return window_maximum(members, leads)(one_site).transpose(..., "member").drop_attrs(deep=False)


def _blocks(
    members: xr.DataArray, groups: _Groups, leads: Window
) -> Iterator[tuple[slice, slice, Array]]:
    """Some groups, some cases, and their gusts (groups, cases, members). A case is a day's lead."""
    step = next((dim for dim in members.dims if dim not in ("station", "member")), None)
    members = members if step else members.expand_dims(step := "step")
    maximum, steps = window_maximum(members, leads), members.sizes[step]
    of_a_site = members.size // members.sizes["station"] // steps  # values in one step
    steps_at_once = max(
        1, _AT_ONCE // (of_a_site * max(members.sizes["station"], len(groups.site)))
    )
    chunks, done = list(groups.in_chunks(max(1, _AT_ONCE // of_a_site))), 0
    for start in range(0, steps, steps_at_once):
        for chunk in chunks:
            sites = groups.site[chunk]
            box = {
                step: slice(start, start + steps_at_once),
                "station": slice(sites[0], sites[-1] + 1),
            }
            values = maximum(members.isel(box).load()).transpose("station", ..., "member").values
            gusts = values.reshape(len(values), -1, values.shape[-1])[sites - sites[0]]
            yield chunk, slice(done, done + gusts.shape[1]), gusts
        done += gusts.shape[1]


def _summed(
    members: xr.DataArray, groups: _Groups, curve: Function | Rows, leads: Window
) -> tuple[xr.DataArray, Array]:
    """The loss of each part along `area`, and which groups some case lacks."""
    like = _without_sites(members, leads)
    parts, cases, size = groups.value.shape[0], like.size // like.shape[-1], like.shape[-1]
    enforce("values in memory", parts * like.size)
    loss = np.zeros((parts, cases, size))
    value, count = np.zeros((2, parts, cases))  # of the addresses that have members
    cases_drawn, lowest, highest = np.zeros(len(groups.site), int), np.inf, -np.inf
    for chunk, some, gusts in _blocks(members, groups, leads):
        drawn = np.isfinite(gusts).all(axis=2)
        given = (gusts / groups.threshold[chunk, None, None])[drawn]
        shares = np.zeros(gusts.shape)
        if given.size:
            shares[drawn] = curve(given.ravel()).reshape(given.shape)
            lowest, highest = min(lowest, given.min()), max(highest, given.max())
        lost = groups.value[:, chunk] @ shares.reshape(len(shares), -1)
        loss[:, some] += lost.reshape(parts, -1, size)
        value[:, some] += groups.value[:, chunk] @ drawn
        count[:, some] += groups.count[:, chunk] @ drawn
        cases_drawn[chunk] += drawn.sum(axis=1)
    if not count.any():
        raise InputError("No address of the portfolio has members. Check the ensemble's region.")
    curve.review(lowest, highest)

    lacking = groups.count.sum(axis=1)[:, None] - count
    loss[(count == 0) & (lacking > 0)] = np.nan
    value_lacking = np.where(lacking > 0, groups.value.sum(axis=1)[:, None] - value, 0).clip(min=0)
    dims, shape = ("area", *like.dims), (parts, *like.shape)
    beside = {
        "value": value,
        "addresses_left_out": lacking.astype(int),
        "value_left_out": value_lacking,
    }
    coords = {name: (dims[:-1], own.reshape(shape[:-1])) for name, own in beside.items()}
    found = xr.DataArray(loss.reshape(shape), like.coords, dims, "loss").assign_coords(coords)
    # A day on which no address has members has no loss at all, and is no address's fault.
    return found.transpose(..., "area", "member"), cases_drawn < (count[0] > 0).sum()


def _left_out(portfolio: Portfolio, sites: Array, is_lacking: Array) -> pd.DataFrame:
    """The most valuable first."""
    addresses = np.flatnonzero(is_lacking)
    addresses = addresses[np.argsort(-portfolio.value[addresses], kind="stable")]
    reasons = np.where(sites < 0, "outside the map", "at a site with no members").astype(object)
    if portfolio.position:
        unplaced = np.isnan(list(portfolio.position.values())).any(axis=0)
        reasons[(sites < 0) & unplaced] = "without a position"
    columns = {
        "address": portfolio.named(addresses),
        "value": portfolio.value[addresses],
        "reason": reasons[addresses],
    }
    return pd.DataFrame(columns | {k: v[addresses] for k, v in portfolio.position.items()})


def _warn_of(left_out: pd.DataFrame, whole_value: float) -> None:
    if left_out.empty:
        return
    sentences = []
    for reason, own in left_out.groupby("reason"):
        each = [f"{row.address} ({row.value:,.15g})" for row in own.itertuples()]
        sentences.append(
            f"{counted(len(own), 'address is', 'addresses are')} {reason}, with a value of "
            f"{own['value'].sum():,.15g}: {listing(each, _NAMED)}."
        )
    percent = 100 * left_out["value"].sum() / (whole_value or 1)
    warn(
        f"{' '.join(sentences)} Their loss is unknown, so {percent:.3g}% of the value is left out."
    )


def losses_of(
    members: xr.Dataset,
    portfolio: PortfolioLike,
    curve: CurveLike,
    areas: Named | None,
    leads: Window,
    options: ReadOptions,
) -> Losses:
    """In all and by area, from one pass over the members."""
    units = members["ensemble"].attrs.get("units")
    held = read_portfolio(portfolio, options, units)
    damage = read_curve(
        curve, options, units if held.threshold is None else "a ratio to the threshold"
    )
    sites = sites_of(held, members)
    by_area = {} if areas is None else addresses_by_area(held, sites, areas, members)
    groups = _Groups(held, sites, [np.arange(len(sites)), *by_area.values()])
    at_sites = [name for name, own in members["ensemble"].coords.items() if "station" in own.dims]
    found, is_lacking = _summed(members["ensemble"].drop_vars(at_sites), groups, damage, leads)
    found.attrs = {"long_name": "loss"} | ({"units": held.currency} if held.currency else {})
    left_out = _left_out(held, sites, is_lacking[groups.of_address])
    _warn_of(left_out, held.value.sum())
    if areas is None:
        return Losses(found.isel(area=0), None, left_out)
    if elsewhere := len(sites) - len(np.unique(np.concatenate(list(by_area.values())))):
        tell(f"{counted(elsewhere, 'address lies', 'addresses lie')} in none of the areas.")
    of_areas = found.isel(area=slice(1, None)).assign_coords(area=areas.as_coordinate([*by_area]))
    return Losses(found.isel(area=0), of_areas, left_out)


def loss(
    ensemble: EnsembleLike,
    portfolio: PortfolioLike,
    curve: CurveLike,
    *,
    areas: AreasLike | None = None,
    area_name: str | None = None,
    leads: Window = None,
) -> xr.DataArray:
    """Each member's loss: the sum over addresses of the value times the curve at the gust.

    An address takes its nearest site. One that lies outside the map, or at a site with no members,
    is left out and named in a warning. Where all are left out, the loss is NaN.

    Parameters
    ----------
    ensemble : Dataset, DataArray or path
        The output of `Fit.predict`. A file is read in parts.
    portfolio : DataFrame or path
        A row for each address, with `value`, and with `station` or a position. If it has a
        `threshold`, the curve is of the gust divided by that, as in Klawa and Ulbrich (2003).
    curve : function, DataFrame, array or path
        The share of the value that is lost, which lies between 0 and 1 and never falls. A table has
        two columns, the gust and that share. It is linear between its rows, and level beyond them.
    areas, area_name
        As for `area_probability`. Polygons hold an address by its own position.
    leads : (float, float), optional
        The first and the last lead time of a window, in hours. Its highest gust counts, once.

    Returns
    -------
    DataArray
        Over (time, member), and with `areas` over (time, area, member). A run has (issued, lead)
        for time, and a window `issued`. The coordinate `value` is the value that was counted, and
        `addresses_left_out` and `value_left_out` give the rest.

    Examples
    --------
    >>> import pandas as pd
    >>> portfolio = pd.DataFrame({"station": ["S000", "S001"], "value": [2e6, 5e6]})
    >>> bb.loss(ensemble, portfolio, [(15, 0), (30, 0.01), (60, 0.5)]).dims
    ('time', 'member')
    """
    named = None if areas is None else read_areas(areas, area_name)
    with open_ensemble(ensemble) as members:
        found = losses_of(members, portfolio, curve, named, leads, ReadOptions())
    return found.in_all if found.by_area is None else found.by_area
