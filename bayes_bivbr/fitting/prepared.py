"""All that precedes sampling: the data, the route, and point estimates of the margins."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.madogram import day_blocks
from bayes_bivbr.dependence.pairs import Pairs
from bayes_bivbr.dependence.prior import VariogramPrior, variogram_prior
from bayes_bivbr.fitting.route import Part, choose_route
from bayes_bivbr.fitting.stages import Margins, pairs_of
from bayes_bivbr.fitting.training import Training, training_data
from bayes_bivbr.margins import classical
from bayes_bivbr.margins.law import Law
from bayes_bivbr.margins.layout import Layout
from bayes_bivbr.margins.pilot import Pilot, find_pilot
from bayes_bivbr.margins.priors import MarginPriors
from bayes_bivbr.margins.recipes import Recipe
from bayes_bivbr.margins.shrinkage import firmer_priors
from bayes_bivbr.spec import Spec

_DAYS_IN_A_BLOCK = 24


@dataclass(frozen=True)
class Estimated:
    """One component's margins, with a point estimate."""

    margins: Margins  # on the rows that the likelihood takes
    blocks: Array  # each case's block of days
    priors: MarginPriors  # the sampler's: the spec's, with the shared slopes shrunk
    pilot: Pilot
    residuals: Array  # (rows, stations) at the pilot, on all rows
    scales: Array  # likewise

    @property
    def law(self) -> Law:
        """The law at the point estimate."""
        return self.margins.component.law(self.pilot.shapes)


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

    def pairs(self, stage: str, blocks: Array | None = None) -> Pairs:
        """The extremal coefficients of a dependence stage."""
        rows = self.dependence_stages[stage]
        residuals = [own.residuals[rows] for own in self.components.values()]
        return pairs_of(residuals, self.layout.network.xy, self.spec, blocks)


def _estimated(whole: Margins, rows: Array, training: Training, spec: Spec) -> Estimated:
    margins, options = whole.on_rows(rows), spec.margins
    data, priors, places = margins.data, margins.priors, margins.component.places
    days = training.days.max() + 1
    count = options.blocks or int(np.clip(days // _DAYS_IN_A_BLOCK, 12, 100))
    blocks = day_blocks(days, count)[training.days[margins.rows]]
    if spec.method == "classical":
        pilot = classical.estimate(data, margins.component.name)
    else:
        pilot = find_pilot(data, priors)
    if options.adjust and options.normalisation == "learned" and places.are_slopes.any():
        priors = firmer_priors(pilot, data, blocks, priors, places)
        pilot = find_pilot(data, priors, start=pilot)
    values = training.values[margins.component.name]
    loc, scale = whole.laws(pilot.coefficients, values.shape)
    return Estimated(margins, blocks, priors, pilot, (values - loc) / scale, scale)


def _prepared(training: Training, part: Part, rival_recipe: Recipe) -> Prepared:
    components = {name: own.component for name, own in part.margins.items()}
    layout = replace(training.layout, components=components, conditions=part.conditions)
    estimates = {}
    for name, own in part.margins.items():
        # Margins that no member needs get by with one lead a day.
        rows = training.fitted_rows(with_shortest=name == "obs" or part.conditions)
        estimates[name] = _estimated(own, rows, training, part.spec)
    return Prepared(part.spec, training, layout, estimates, rival_recipe, part.share)


def prepare(data: xr.Dataset, spec: Spec) -> list[Prepared]:
    """Check the data, settle the route, and estimate the margins of each of its models roughly."""
    training = training_data(data, spec)
    route = choose_route(training, spec)
    rival_recipe = route.rival_recipe.plus(training.daily_covariates)
    return [_prepared(training, part, rival_recipe) for part in route.parts]
