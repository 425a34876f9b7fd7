"""All that precedes sampling: the data, the route, and point estimates of the margins."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.quality import resolution
from bayes_bivbr.dependence.pairs import Pairs
from bayes_bivbr.dependence.prior import VariogramPrior, variogram_prior
from bayes_bivbr.fitting.knee import likeliest_floor
from bayes_bivbr.fitting.route import Part, choose_route
from bayes_bivbr.fitting.stages import Margins, blocks_of, pairs_of
from bayes_bivbr.fitting.training import Training, training_data
from bayes_bivbr.margins import classical
from bayes_bivbr.margins.law import Law
from bayes_bivbr.margins.layout import Layout
from bayes_bivbr.margins.pilot import Pilot, find_pilot
from bayes_bivbr.margins.recipes import Recipe
from bayes_bivbr.spec import Spec


@dataclass(frozen=True)
class Estimated:
    """One component's margins, with a point estimate."""

    margins: Margins  # on the rows that the likelihood takes
    blocks: Array  # each case's block of days
    pilot: Pilot  # where the sampler starts
    law: Law  # at the pilot once it is shrunk, and without a floor
    residuals: Array  # (rows, stations) likewise, on all rows
    scales: Array  # likewise

    @property
    def gumbel(self) -> Array:
        """The residuals on the Gumbel scale."""
        return self.law.gumbel_of(self.residuals)


@dataclass(frozen=True)
class Prepared:
    """What every stage of one model is built from."""

    spec: Spec
    training: Training
    layout: Layout
    components: dict[str, Estimated]
    rival_recipe: Recipe
    share: float  # of the fit's members

    @property
    def variogram_prior(self) -> VariogramPrior:
        """The priors of the dependence."""
        family = self.spec.dependence.variogram
        return variogram_prior(family, self.spec.priors, self.layout.network.far)

    @property
    def dependence_stages(self) -> dict[str, Array]:
        """The name and the rows of each lead time's dependence."""
        leads = self.layout.network.leads
        if len(leads) < 2:
            return {"dependence": np.ones(len(self.training.days), bool)}
        return {
            f"dependence_{lead:g}h": self.training.data["lead"].values == lead for lead in leads
        }

    @property
    def stages(self) -> list[str]:
        """The margins, and then the dependence of each lead time."""
        return [*self.components, *self.dependence_stages]

    def without_the_forecast(self) -> "Prepared":
        """The same margins of the observations, with a process of their own."""
        spec = self.spec.with_variogram("matern")
        return replace(self, spec=spec, components={"obs": self.components["obs"]})

    def pairs(self, stage: str, blocks: Array | None = None) -> Pairs:
        """The extremal coefficients of a dependence stage."""
        rows = self.dependence_stages[stage]
        residuals = [own.residuals[rows] for own in self.components.values()]
        return pairs_of(residuals, self.layout.network.xy, self.spec, blocks)


def _estimated(whole: Margins, rows: Array, training: Training, spec: Spec) -> Estimated:
    margins, component = whole.on_rows(rows), whole.component
    blocks = blocks_of(margins, training, spec)
    if spec.method == "classical":
        pilot = classical.estimate(margins.data, component.name)
    else:
        pilot = find_pilot(margins.data, margins.priors)
    centre, values = margins.shrunk(pilot, blocks), training.values[component.name]
    law, (loc, scale) = component.law(centre.shapes), whole.laws(centre.coefficients, values.shape)
    bound = training.layout.lower_bound(spec)
    if component.name == "obs" and spec.margins.own_tails and np.isfinite(bound):
        steps = resolution(values, training.data["time"].values)
        floor = likeliest_floor(law, bound, values, steps, loc, scale)
        margins = replace(margins, component=replace(component, floor=floor))
    return Estimated(margins, blocks, pilot, law, law.residuals(values, loc, scale), scale)


def _prepared(training: Training, part: Part, rival_recipe: Recipe) -> Prepared:
    estimates = {}
    for name, own in part.margins.items():
        # Margins that no member needs get by with one lead a day.
        rows = training.fitted_rows(with_shortest=name == "obs" or part.conditions)
        estimates[name] = _estimated(own, rows, training, part.spec)
    components = {name: own.margins.component for name, own in estimates.items()}
    layout = replace(training.layout, components=components, conditions=part.conditions)
    return Prepared(part.spec, training, layout, estimates, rival_recipe, part.share)


def prepare(data: xr.Dataset, spec: Spec) -> list[Prepared]:
    """Check the data, settle the route, and estimate the margins of each of its models roughly."""
    training = training_data(data, spec)
    route = choose_route(training, spec)
    rival_recipe = route.rival_recipe.plus(training.daily_covariates)
    return [_prepared(training, part, rival_recipe) for part in route.parts]
