"""Fields of the observations given no forecast, and a check of their joint extremes."""

import numpy as np
import xarray as xr

from bayes_bivbr._utils.limits import enforce, whole_number
from bayes_bivbr.errors import listing, tell, warn
from bayes_bivbr.margins.covariates import Covariates
from bayes_bivbr.products.climate.trend import trend_of
from bayes_bivbr.record.fit_record import JOINT_EXTREMES, FitRecord
from bayes_bivbr.simulation.api import simulate

_MOST_DRAWS = 1000
_GREAT = 0.9  # the quantile of a great storm that a record of some dozens can still show


def _advice(record: FitRecord) -> str:
    if not (asked := record.spec.dependence.above):
        return "Fit the model 'climate', which takes its dependence from the high values."
    if record.groups["extremal_coefficients"].attrs["above"] < asked:
        return "The record is too short to take the dependence from so high a level."
    return "Change `above` in the spec's table `dependence`, or its variogram."


def _check_joint_extremes(record: FitRecord) -> None:
    """Warn if the fit lies outside the data's interval for great storms, and name other levels.

    A warning needs the fit's whole interval outside. A few dozen steps may lack their great storm
    by chance, and the data's interval alone then lies too low.
    """
    if (group := record.groups.get(JOINT_EXTREMES)) is None:
        tell("This fit cannot tell whether its storms are too wide, as is usual. Fit again to see.")
        return
    table = group.to_dataframe()
    for quantile, row in table.loc[:_GREAT].tail(1).iterrows():
        is_wide = row["fitted_lower"] > row["chi_upper"]
        if is_wide or row["fitted_upper"] < row["chi_lower"]:
            warn(
                f"Great storms are too {'wide' if is_wide else 'narrow'} in these fields. When one "
                f"station passes its {quantile:.0%} quantile, another does too {row['fitted']:.0%} "
                f"of the time, and in the data {row['chi']:.0%} [{row['chi_lower']:.0%}, "
                f"{row['chi_upper']:.0%}]. {_advice(record)}"
            )
            return
    outside = table.query("fitted < chi_lower or fitted > chi_upper").iterrows()
    found = [f"{row['fitted']:.2f} against {row['chi']:.2f} at {at:.0%}" for at, row in outside]
    if found:
        tell(
            "A max-stable model cannot follow the data's joint extremes at every level. Its chi "
            f"lies outside their interval at these quantiles: {listing(found, len(found))}."
        )


def unconditional_fields(record: FitRecord, size: int, seed: int) -> xr.DataArray:
    """Fields of the observations, spread over the posterior draws."""
    model, layout, trend = record.model, record.layout, trend_of(record)
    enforce("values in memory", whole_number("size", size, 1) * len(layout.labels))
    component, (table, years) = layout.components["obs"], trend.in_year(None, {})
    covariates = Covariates(table, table, np.ones(1)).select(slice(None), component.stations)
    _check_joint_extremes(record)

    draws, rng = model.spaced(min(size, model.size, _MOST_DRAWS)), np.random.default_rng(seed)
    margins, xy = model.margins(draws)["obs"], layout.network.xy[component.stations]
    loc, scale = layout.normalisation(component, covariates).loc_and_scale(margins.coefficients)
    out = np.empty((size, len(xy)))
    for draw, variogram in enumerate(model.variograms(draws)):
        rows = out[draw :: len(draws)]
        gumbel = simulate(variogram.matrix(xy, np.zeros(len(xy), int)), len(rows), rng)
        values = component.law(margins.shapes[draw]).from_gumbel(gumbel, loc[draw], scale[draw])
        rows[:] = np.maximum(values, model.lower_bound)
    labels = {"station": np.array(layout.labels, object)[component.stations]}
    coords = labels | ({} if years is None else {"year": years[0]})
    attrs = {"units": layout.units} if layout.units else {}
    return xr.DataArray(out, coords, ("member", "station"), "obs", attrs)
