"""Return levels: the value that is passed once in so many years or time steps, on average."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_bivbr._utils.limits import enforce
from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import InputError
from bayes_bivbr.products.climate.laws import SiteLaws, climate_at
from bayes_bivbr.products.climate.periods import PeriodUnit
from bayes_bivbr.products.climate.question import Question

SUMMARIES = ("estimate", "lower", "upper")
_CHANGES = ("change", "change_lower", "change_upper")
_LEAST_STEPS = 1 + 1e-9  # in a period, where a draw of the events' rate would give fewer


def as_variables(
    names: tuple[str, ...], dims: tuple[Any, ...], values: Array, what: str, units: str | None
) -> dict[str, Any]:
    """An estimate and the ends of its interval, from the (3, ...) values."""
    words = (
        what,
        f"lower end of the interval of the {what}",
        f"upper end of the interval of the {what}",
    )
    attrs = {"units": units} if units else {}
    return {
        name: (dims, own, attrs | {"long_name": long_name})
        for name, own, long_name in zip(names, values, words, strict=True)
    }


def _checked(periods: Any, unit: PeriodUnit) -> Array:
    numbers = np.atleast_1d(np.asarray(periods))
    is_list = numbers.dtype.kind in "fiu" and numbers.ndim == 1 and len(numbers) > 0
    if not is_list or not (np.isfinite(numbers) & (numbers * unit.steps > 1)).all():
        in_years = f", which is {1 / unit.steps:.3g} years" * (
            unit.name == "years" and unit.steps != 1
        )
        raise InputError(
            f"Return periods must exceed 1 time step{in_years}. Give numbers such as 10 and 50."
        )
    return numbers.astype(float)


def return_levels(asked: Question, periods: Any, places: xr.Dataset | None) -> xr.Dataset:
    """Estimates and central intervals, over (period, station), and `year` if several are asked."""
    unit, trend, level, seed = asked.unit, asked.trend, asked.level, asked.seed
    periods, (table, years) = _checked(periods, unit), trend.in_year(asked.year, asked.given)
    climate, units = climate_at(asked.record, places), asked.record.layout.units
    shape = (len(periods), len(table["one"]))
    enforce("values in memory", 3 * int(np.prod(shape)) * len(climate.sites.output))

    def gumbel(laws: SiteLaws) -> Array:
        steps = np.maximum(unit.drawn(laws.normals)[:, None] * periods, _LEAST_STEPS)
        return -np.log(-np.log1p(-1 / steps))

    found = climate.summarise(
        lambda laws: laws.from_gumbel(table, gumbel(laws)), shape, level, seed
    )
    variables = as_variables(SUMMARIES, ("period", "year", "station"), found, "return level", units)

    if over_training := trend.over_training():
        ends, decades = over_training

        def change(laws: SiteLaws) -> Array:
            levels = laws.from_gumbel(ends, gumbel(laws))
            return (levels[:, :, 1] - levels[:, :, 0]) / decades

        found = climate.summarise(change, shape[:1], level, seed)
        variables |= as_variables(
            _CHANGES, ("period", "station"), found, "level's change per decade", units
        )

    coords = {
        "period": ("period", periods, {"units": unit.name, "long_name": "return period"}),
        "period_unit": unit.name,
        **({"level_unit": units} if units else {}),
        **({} if years is None else {"year": years}),
    }
    out = xr.Dataset(variables, coords | climate.coords, asked.attrs)
    return out if np.ndim(asked.year) else out.squeeze("year")
