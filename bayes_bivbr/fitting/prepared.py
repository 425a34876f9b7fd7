"""All that precedes sampling: the data, the route, and point estimates of the margins."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.pairs import Pairs
from bayes_bivbr.dependence.prior import VariogramPrior, variogram_prior
from bayes_bivbr.fitting.route import choose_route
from bayes_bivbr.fitting.stages import Margins, pairs_of
from bayes_bivbr.fitting.training import Training, training_data
from bayes_bivbr.margins import classical
from bayes_bivbr.margins.layout import Layout
from bayes_bivbr.margins.pilot import Pilot, find_pilot
from bayes_bivbr.margins.recipes import Recipe
from bayes_bivbr.spec import Spec


@dataclass(frozen=True)
class Prepared:
    """What every stage is built from."""

    spec: Spec
    training: Training
    layout: Layout
    margins: dict[str, Margins]  # on the rows that the likelihood takes
    pilots: dict[str, Pilot]
    residuals: dict[str, Array]  # (rows, stations) at the pilots, on all rows
    rival_recipe: Recipe

    @property
    def variogram_prior(self) -> VariogramPrior:
        """The priors of the dependence."""
        return variogram_prior(self.spec, self.layout.network.far)

    @property
    def dependence_stages(self) -> dict[str, Array]:
        """The name and the rows of each lead time's dependence."""
        leads = self.layout.network.leads
        if len(leads) < 2:
            return {"dependence": np.ones(len(self.training.days), bool)}
        return {
            f"dependence_{lead:g}h": self.training.data["lead"].values == lead for lead in leads
        }

    def pairs(self, stage: str, blocks: Array | None = None) -> Pairs:
        """The extremal coefficients of a dependence stage."""
        rows = self.dependence_stages[stage]
        residuals = [values[rows] for values in self.residuals.values()]
        return pairs_of(residuals, self.layout.network.xy, self.spec, blocks)


def prepare(data: xr.Dataset, spec: Spec) -> Prepared:
    """Check the data, settle the route, and estimate the margins roughly."""
    training = training_data(data, spec)
    route = choose_route(training, spec)
    margins = {name: part.on_rows(training.fitted_rows) for name, part in route.margins.items()}
    pilots = {
        name: find_pilot(part.data, part.priors)
        if spec.method == "bayesian"
        else classical.estimate(part.data, name)
        for name, part in margins.items()
    }
    shape = training.values["obs"].shape
    return Prepared(
        spec=spec,
        training=training,
        layout=replace(
            training.layout,
            components={name: part.component for name, part in margins.items()},
            conditions=route.conditions,
        ),
        margins=margins,
        pilots=pilots,
        residuals={
            name: part.residuals(pilots[name].coefficients, shape)
            for name, part in route.margins.items()
        },
        rival_recipe=route.best_regression.plus(training.daily_covariates),
    )
