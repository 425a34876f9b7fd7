"""Return periods: how rare some values were, place by place."""

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import InputError, counted, listing, warn
from bayes_bivbr.margins.covariates import Table
from bayes_bivbr.products.climate.laws import SiteLaws, climate_at
from bayes_bivbr.products.climate.levels import SUMMARIES, as_variables
from bayes_bivbr.products.climate.question import Question

_LEAST_GUMBEL = -30.0  # below it a value is passed for certain, and the exponential would overflow


def _of_each_case(values: xr.DataArray, cases: xr.DataArray) -> Array:
    return values.variable.set_dims(dict(cases.sizes)).values.ravel()


def _covariates(asked: Question, cases: xr.DataArray) -> tuple[Table, Array | None]:
    """Of the `year`, or else of each case's own. Also the year, if there is one for all."""
    trend, year, given = asked.trend, asked.year, asked.given
    if np.ndim(year):
        raise InputError("Give one year, in whose climate to rate the values.")
    dated_by = next((name for name in ("time", "year") if name in cases.coords), None)
    if year is not None or not dated_by or not set(trend.names) - set(given):
        return trend.in_year(year, given)
    times = _of_each_case(cases[dated_by], cases)
    own = {
        name: _of_each_case(cases[name], cases)
        for name in set(trend.names) & set(cases.coords) - {"time"}
    }
    return trend.table(trend.years_of(times), own | dict(given)), None


def _warn_of_the_unreachable(periods: xr.DataArray) -> None:
    beyond = np.isinf(periods.values).reshape(-1, periods.sizes["station"]).any(axis=0)
    if beyond.any():
        warn(
            f"At {counted(beyond.sum(), 'site')}, a value lies above all that the fitted law can "
            f"reach, so its period is infinite: {listing(periods['station'].values[beyond])}. "
            "Check the value and its units, and go by the lower end of the interval."
        )


def return_periods(asked: Question, values: xr.DataArray) -> xr.Dataset:
    """Of values in the fit's units. The doubt of any members joins that of the margins."""
    unit = asked.unit
    each_member = values if "member" in values.dims else values.expand_dims("member")
    each_member = each_member.transpose("member", ..., "station")
    like = each_member.isel(member=0, drop=True)
    table, years = _covariates(asked, like.isel(station=0, drop=True))
    places = xr.Dataset(
        coords={k: v.variable for k, v in like.coords.items() if v.dims == ("station",)}
    )
    climate = climate_at(asked.record, places.assign_attrs(terrain=values.attrs.get("terrain")))
    members = each_member.values.reshape(len(each_member), -1, like.sizes["station"])

    def frequency(laws: SiteLaws) -> Array:
        """How often each value is passed in one unit of time. Unlike a period, it is finite."""
        gumbel = np.maximum(laws.to_gumbel(table, members[..., laws.columns]), _LEAST_GUMBEL)
        return -np.expm1(-np.exp(-gumbel)) * unit.drawn(laws.normals)[:, None, None]

    middle, seldom, often = climate.summarise(
        frequency, members.shape[1:2], asked.level, asked.seed
    )
    with np.errstate(divide="ignore", over="ignore"):
        periods = 1 / np.abs([middle, often, seldom]).reshape(3, *like.shape)
    coords = {k: v.variable for k, v in like.coords.items() if k != "level_unit"} | climate.coords
    coords |= {"period_unit": unit.name} | ({} if years is None else {"year": years[0]})
    variables = as_variables(SUMMARIES, like.dims, periods, "return period", unit.name)
    out = xr.Dataset(variables, coords, asked.attrs)
    _warn_of_the_unreachable(out["estimate"])
    return out
