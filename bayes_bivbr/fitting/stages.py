"""The data of each stage: a regression for the margins, and pairs for the dependence."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.madogram import day_blocks
from bayes_bivbr.dependence.pairs import Pairs, estimate_pairs
from bayes_bivbr.errors import InputError
from bayes_bivbr.fitting.training import Training
from bayes_bivbr.margins.covariates import HALF_SEASON, SEASON
from bayes_bivbr.margins.design import fit_design
from bayes_bivbr.margins.layout import Component, Layout
from bayes_bivbr.margins.likelihood import Regression, loc_and_scale, some_cases, station_of_cases
from bayes_bivbr.margins.pilot import Pilot
from bayes_bivbr.margins.priors import MarginPriors, margin_priors
from bayes_bivbr.margins.recipes import Recipe
from bayes_bivbr.margins.shrinkage import shrunk
from bayes_bivbr.spec import Spec

_DAYS_IN_A_BLOCK = 24  # several spells of weather, so that blocks are nearly independent
_BLOCKS = (12, 100)  # with fewer a variance is mostly noise, and more would only cost time


@dataclass(frozen=True)
class Margins:
    """One component's regression."""

    component: Component
    data: Regression
    rows: Array  # each case's row of the training data
    priors: MarginPriors

    def on_rows(self, chosen: Array) -> "Margins":
        """The cases on the rows where `chosen` is true."""
        cases = chosen[self.rows]
        if cases.all():
            return self
        return replace(self, data=some_cases(self.data, cases), rows=self.rows[cases])

    def shrunk(self, pilot: Pilot, blocks: Array) -> Pilot:
        """The estimate that the posterior will be centred on."""
        if not self.priors.shrunk.any():
            return pilot
        return shrunk(pilot, self.data, blocks, self.priors)

    def _as_table(self, cases: Array, shape: tuple[int, ...]) -> Array:
        out = np.full(shape, np.nan)
        out[self.rows, self.component.stations[station_of_cases(self.data)]] = cases
        return out

    def laws(self, coefficients: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Location and scale, as (rows, the network's stations) with NaN for gaps."""
        loc, scale = loc_and_scale(coefficients, self.data)
        return self._as_table(loc, shape), self._as_table(scale, shape)


def _standardised(
    layout: Layout, component: Component, values: Array, training: Training
) -> Component:
    """The component with the centre and the unit of its values, after any m and s."""
    plain = layout.normalisation(component, training.covariates)
    normalised = (values - plain.offset) / plain.factor
    low, centre, high = np.nanquantile(normalised, [0.1, 0.5, 0.9])
    unit = (high - low) / 2.56 or np.nanstd(normalised)  # a standard deviation that ignores faults
    if not unit > 1e-9 * abs(centre):
        raise InputError(
            f"'{component.name}' equals its normalisation m throughout. Check the columns."
        )
    return replace(component, centre=float(centre), unit=float(unit))


def margins_of(training: Training, spec: Spec, name: str, recipe: Recipe) -> Margins:
    """A component's regression on the covariates of a recipe, and on the user's."""
    layout, covariates, values = training.layout, training.covariates, training.values[name]
    recipe = recipe.available(covariates.table, training.data["time"].values)
    recipe = recipe.plus(training.daily_covariates)
    rows = np.isfinite(values)
    for covariate in {*recipe.loc, *recipe.scale}:
        rows &= np.isfinite(covariates.table[covariate])
    stations = np.flatnonzero(np.isfinite(values).any(axis=0))
    observed = np.flatnonzero(np.isfinite(training.values["obs"]).any(axis=0))
    bare = fit_design({}, [], rows, clipped=())
    component = Component(
        name=name,
        dim="station" if np.array_equal(stations, observed) else "forecast_station",
        stations=stations,
        loc=bare,
        scale=bare,
        centre=0.0,
        unit=1.0,
        form="smooth" if spec.margins.own_tails else "gev",
        kriges_slopes=True,
    )
    component = replace(
        _standardised(layout, component, values, training),
        loc=fit_design(covariates.table, recipe.loc, rows, clipped=(*SEASON, *HALF_SEASON)),
        scale=fit_design(covariates.calmed, recipe.scale, rows, clipped=recipe.scale),
    )
    learns = spec.margins.normalisation == "learned" and bool(component.loc.names)
    # A forecast's skew is fixed. If its upper tail shortened in storms, it would look rarer there,
    # and conditioned members would pass 30 m/s twice as often in the DWD's training years.
    component = replace(component, is_skewed=learns and spec.margins.own_tails and name == "obs")
    everywhere = len(stations) == values.shape[1]
    own = covariates if everywhere else covariates.select(slice(None), stations)
    stray = spec.margins.stray_probability if spec.method == "bayesian" else 0.0
    data, days = layout.normalisation(component, own).regression(values[:, stations], stray)
    return Margins(component, data, days, margin_priors(layout, component, spec))


def blocks_of(margins: Margins, training: Training, spec: Spec) -> Array:
    """Each case's block of days, by which the margins' real error is measured."""
    days = training.days.max() + 1
    count = spec.margins.blocks or int(np.clip(days // _DAYS_IN_A_BLOCK, *_BLOCKS))
    return day_blocks(days, count)[training.days[margins.rows]]


def dependence_blocks(days: int, spec: Spec) -> Array:
    """Each day's block in the jackknife: by default one of 30 to 100, of about a week each."""
    return day_blocks(days, spec.dependence.blocks or int(np.clip(days // 6, 30, 100)))


def pairs_of(residuals: list[Array], xy: Array, spec: Spec, blocks: Array | None = None) -> Pairs:
    """The pairs of each component's (days, stations) residuals."""
    if blocks is None:
        blocks = dependence_blocks(len(residuals[0]), spec)
    # Rounding keeps tied values tied through the arithmetic of standardising.
    series = np.array(residuals).transpose(0, 2, 1).round(5)
    return estimate_pairs(series, xy, blocks, spec.dependence.max_pairs, spec.dependence.above)
