"""What forecasters take from an ensemble: quantiles, and chances at sites and over areas."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayes_bivbr._utils.limits import finite_number
from bayes_bivbr.data.options import in_hours
from bayes_bivbr.errors import InputError, listing
from bayes_bivbr.products.area_values import Enough
from bayes_bivbr.products.areas import AreasLike, Named, read_areas
from bayes_bivbr.record.ensemble_file import EnsembleLike, open_ensemble

Window = tuple[float, float] | slice | None
Levels = float | Sequence[float]


def window_maximum(members: xr.DataArray, leads: Window) -> Callable[[xr.DataArray], xr.DataArray]:
    """What takes each member's maximum over a window of lead times. A gap in it stays a gap."""
    if leads is None:
        return lambda part: part
    if "lead" not in members.dims:
        raise InputError("A window needs an ensemble with several lead times. Predict a whole run.")
    ends = [leads.start, leads.stop] if isinstance(leads, slice) else list(np.ravel(leads))
    have = members["lead"].values
    first = have[0] if ends[0] is None else in_hours(ends[0])
    last = have[-1] if ends[-1] is None else in_hours(ends[-1])
    inside = (have >= first) & (have <= last)
    if not inside.any() or last > have[-1]:
        raise InputError(
            f"The ensemble does not cover the lead times {first:g} to {last:g} h. It has "
            f"{listing((f'{lead:g}' for lead in have), 30)} h."
        )
    return lambda part: part.isel(lead=inside).max("lead", skipna=False, keep_attrs=True)


def _reduce(
    source: EnsembleLike, reduction: Callable[[xr.DataArray], xr.DataArray], leads: Window
) -> xr.DataArray:
    """Reduce over members a few days at a time, so that a file need not fit in memory."""
    with open_ensemble(source) as data:
        members = data["ensemble"]
        maximum = window_maximum(members, leads)
        dim = "issued" if "issued" in members.dims else "time"
        if dim not in members.dims:
            return reduction(maximum(members.load()))
        steps = members.sizes[dim]
        size = max(1, 10_000_000 * steps // members.size)
        blocks = (members.isel({dim: slice(t, t + size)}).load() for t in range(0, steps, size))
        parts = [reduction(maximum(block)) for block in blocks]
        return xr.concat(parts, dim, coords="minimal", compat="override", join="exact")


def quantiles(
    ensemble: EnsembleLike,
    probabilities: Sequence[float] = (0.05, 0.5, 0.95),
    *,
    leads: Window = None,
) -> xr.DataArray:
    """Quantiles over the members, in the ensemble's units.

    Parameters
    ----------
    ensemble : Dataset, DataArray or path
        The output of `Fit.predict`.
    probabilities : sequence of float
        Between 0 and 1.
    leads : (float, float), optional
        The first and the last lead time of a window, in hours. Each member's maximum is taken.

    Returns
    -------
    DataArray
        Over (quantile, time, station). A run has (issued, lead) for time, and a window `issued`.

    Examples
    --------
    >>> bb.quantiles(ensemble, [0.5, 0.9]).dims
    ('quantile', 'time', 'station')
    """
    if not np.all((np.asarray(probabilities) >= 0) & (np.asarray(probabilities) <= 1)):
        raise InputError("Probabilities must lie between 0 and 1. Write 95% as 0.95.")

    def reduction(members: xr.DataArray) -> xr.DataArray:
        return members.quantile(
            probabilities, "member", method="weibull", skipna=False, keep_attrs=True
        )

    return _reduce(ensemble, reduction, leads).rename("value")


def distinct_levels(thresholds: Levels) -> list[float]:
    """Warning levels in rising order, each once."""
    finite_number("threshold", thresholds)
    if not np.size(thresholds):
        raise InputError("There is no threshold. Give at least one.")
    return np.unique(np.asarray(thresholds, float)).tolist()


def _are_several(threshold: Any) -> bool:
    """A DataArray is one threshold, which differs from site to site or from day to day."""
    return np.ndim(threshold) > 0 and not isinstance(threshold, xr.DataArray)


def chance_above(members: xr.DataArray, threshold: Levels) -> xr.DataArray:
    """The share of the members above a threshold, or above each of several."""
    if not _are_several(threshold):
        return (members > threshold).where(members.notnull()).mean("member", skipna=False)
    levels = distinct_levels(threshold)
    each = xr.concat([chance_above(members, level) for level in levels], "threshold")
    units = {key: value for key, value in members.attrs.items() if key == "units"}
    return each.assign_coords(threshold=("threshold", levels, units)).transpose(..., "threshold")


def _probability(chance: xr.DataArray, name: str, threshold: Levels, **attrs: Any) -> xr.DataArray:
    attrs = attrs if _are_several(threshold) else {"threshold": threshold} | attrs
    plain = chance.rename(name).drop_attrs(deep=False)
    return plain.assign_attrs(long_name=name.replace("_", " "), units="1", **attrs)


def exceedance(ensemble: EnsembleLike, threshold: Levels, *, leads: Window = None) -> xr.DataArray:
    """The probability of a value above a threshold.

    Parameters
    ----------
    ensemble : Dataset, DataArray or path
        The output of `Fit.predict`.
    threshold : float or sequence of float
        In the ensemble's units. A sequence adds the dimension `threshold`.
    leads : (float, float), optional
        The first and the last lead time of a window, in hours. Any day in it counts.

    Returns
    -------
    DataArray
        Over (time, station). A run has (issued, lead) for time, and a window `issued`.

    Examples
    --------
    >>> bb.exceedance(ensemble, 14).dims
    ('time', 'station')
    """
    finite_number("threshold", threshold)
    chance = _reduce(ensemble, lambda members: chance_above(members, threshold), leads)
    return _probability(chance, "probability", threshold)


def area_probability(
    ensemble: EnsembleLike,
    threshold: Levels,
    *,
    stations: Sequence[str] | None = None,
    at_least: int = 1,
    share: float | None = None,
    leads: Window = None,
    areas: AreasLike | None = None,
    area_name: str | None = None,
) -> xr.DataArray:
    """The probability that a threshold is exceeded somewhere in an area, or in a share of it.

    Parameters
    ----------
    ensemble : Dataset, DataArray or path
        The output of `Fit.predict`.
    threshold : float or sequence of float
        In the ensemble's units. A sequence adds the dimension `threshold`.
    stations : sequence of str, optional
        The stations of one area. By default, all.
    at_least : int
        How many of an area's sites must exceed the threshold. On a finer grid, that is likelier.
    share : float, optional
        In place of `at_least`, the part of an area's surface that must exceed it, such as 0.25.
        That hardly depends on the grid. Stations count equally.
    leads : (float, float), optional
        The first and the last lead time of a window, in hours. Any day in it counts.
    areas : mapping, DataFrame or path, optional
        Named areas: a mapping from names to stations, a table with the columns `area` and
        `station`, or polygons, which also serve grids: GeoJSON, a shapefile or a GeoPackage.
    area_name : str, optional
        The property or the column that names the areas. Features with the same value then form one
        area. By default it is the one that tells them apart.

    Returns
    -------
    DataArray
        Over time, and with `areas` over (time, area). A run has (issued, lead) for time, and a
        window `issued`.

    Examples
    --------
    >>> bb.area_probability(ensemble, 14, areas={"west": ["S000", "S001"], "east": ["S002"]}).dims
    ('time', 'area')
    """
    finite_number("threshold", threshold)
    if areas is not None and stations is not None:
        raise InputError("Give either stations or areas, not both.")
    enough = Enough(at_least, share)
    with open_ensemble(ensemble) as data:
        one_area = Named({"": slice(None) if stations is None else stations}, {})
        named = one_area if areas is None else read_areas(areas, area_name)
        found = enough.locate(named, data)

        def reduction(members: xr.DataArray) -> xr.DataArray:
            if isinstance(threshold, xr.DataArray):
                excess = (members - threshold).reindex(station=members["station"])
                return chance_above(enough.in_areas(excess, found), 0)
            return chance_above(enough.in_areas(members, found), threshold)

        out = _reduce(data, reduction, leads)
    labelled = out.assign_coords(area=named.as_coordinate(list(found.sites)))
    out = out.squeeze("area") if areas is None else labelled
    how_much = {"at_least": at_least} if share is None else {"share": share}
    return _probability(out, "area_probability", threshold, **how_much)


def to_grid(values: xr.DataArray) -> xr.DataArray:
    """Fold values that were predicted for a gridded forecast back into the grid.

    Parameters
    ----------
    values : DataArray
        With the dimension `station`, such as the result of `exceedance`.

    Returns
    -------
    DataArray
        With (grid_y, grid_x) for station.

    Examples
    --------
    >>> cells = {"grid_y": ("station", [0, 0, 1, 1]), "grid_x": ("station", [0, 1, 0, 1])}
    >>> bb.to_grid(xr.DataArray([1, 2, 3, 4], cells, "station")).values.tolist()
    [[1, 2], [3, 4]]
    """
    if "grid_y" not in values.coords:
        raise InputError("These values are not on a grid. Predict from a gridded forecast.")
    grid = values.set_index(station=["grid_y", "grid_x"]).unstack("station")
    return grid.assign_coords(
        {k: grid[k].assign_attrs(values[k].attrs) for k in ("grid_y", "grid_x")}
    )
