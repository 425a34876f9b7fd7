"""Trying a model within the training days: point estimates, scored on days that they lack."""

from typing import NamedTuple

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.rows import RUN, held_out_folds, row_leads
from bayes_bivbr.dependence.madogram import day_blocks
from bayes_bivbr.dependence.prior import variogram_prior
from bayes_bivbr.dependence.target import with_smooth_errors, wls_optimum
from bayes_bivbr.fitting.stages import Margins, blocks_of, pairs_of
from bayes_bivbr.fitting.training import Training
from bayes_bivbr.margins.law import Law
from bayes_bivbr.margins.layout import GUMBEL_RANGE
from bayes_bivbr.margins.pilot import find_pilot
from bayes_bivbr.simulation.conditional import draw_conditional, start_chains
from bayes_bivbr.simulation.field import Field, factorise
from bayes_bivbr.simulation.gibbs import conditionals
from bayes_bivbr.simulation.random import daily_streams
from bayes_bivbr.spec import Spec

# These only bound a trial's time, to about a tenth of a large fit's. Its members' noise is then
# half of what `route.py` calls a tie.
_MANY_CASES = 30_000  # from here on, one fold is held out
_STATIONS, _DAYS = 100, 300  # the most on which members are drawn, in each fold
_MEMBERS = 40
_SWEEPS, _BURN_IN = 2, 2  # the fewest sweeps that a prediction makes, and draws that are dropped


class Fold(NamedTuple):
    """Margins that were estimated without some rows. The arrays are (all rows, stations)."""

    held_out: Array  # (rows,)
    loc: Array
    scale: Array
    law: Law


class Trial:
    """The folds of some training data, and the cases on which members are compared."""

    def __init__(self, training: Training, spec: Spec) -> None:
        self.training, self.spec, self.obs = training, spec, training.values["obs"]
        self.runs = training.days // RUN
        self.fitted_rows = training.fitted_rows()
        many = np.isfinite(self.obs[self.fitted_rows]).sum() > _MANY_CASES
        self.held_out = held_out_folds(training.days)[: 1 if many else None]

        # Members are drawn at the central stations. Each lead time would need a variogram of its
        # own, so the middle one stands for all when conditioning is tried.
        xy, leads = training.layout.network.xy, np.nan_to_num(row_leads(training.data))
        from_centre = np.linalg.norm(xy - np.median(xy, axis=0), axis=1)
        self.stations = np.sort(np.argsort(from_centre)[:_STATIONS])
        self.at_lead = leads == np.sort(leads)[len(leads) // 2]
        rows = [np.flatnonzero(held_out & self.at_lead) for held_out in self.held_out]
        self.rows = [own[:: -(-len(own) // _DAYS) or 1] for own in rows]

    def folds(self, margins: Margins) -> list[Fold]:
        """The margins without each fold's rows."""
        found = []
        for held_out in self.held_out:
            rest = margins.on_rows(self.fitted_rows & ~held_out)
            pilot = find_pilot(rest.data, margins.priors, rough=True)
            pilot = rest.shrunk(pilot, blocks_of(rest, self.training, self.spec))
            loc, scale = margins.laws(pilot.coefficients, self.obs.shape)
            found.append(Fold(held_out, loc, scale, margins.component.law(pilot.shapes)))
        return found

    def crps(self, folds: list[Fold]) -> Array:
        """The CRPS (rows, stations) of the observations' margins; NaN where not held out."""
        out = np.full(self.obs.shape, np.nan)
        for rows, loc, scale, law in folds:
            out[rows] = law.crps(self.obs[rows], loc[rows], scale[rows])
        return out

    def compared(self, values: Array) -> Array:
        """The part of (rows, stations) values on which members are compared."""
        return values[np.ix_(np.concatenate(self.rows), self.stations)]

    def _values(self, folds: list[Fold], gumbel: list[Array]) -> Array:
        """Each fold's Gumbel (rows, members, stations) as values (rows, stations, members)."""
        parts = []
        for fold, rows, own in zip(folds, self.rows, gumbel, strict=True):
            cases = np.ix_(rows, self.stations)
            parts.append(
                fold.law.from_gumbel(own, fold.loc[cases][:, None], fold.scale[cases][:, None])
            )
        return np.concatenate(parts).transpose(0, 2, 1)

    def plain_members(self, folds: list[Fold]) -> Array:
        """Members from the observations' margins alone."""
        rng = np.random.default_rng(0)
        sizes = [(len(rows), _MEMBERS, len(self.stations)) for rows in self.rows]
        return self._values(folds, [rng.gumbel(size=size) for size in sizes])

    def _residuals(self, name: str, fold: Fold) -> Array:
        values = self.training.values[name]
        return fold.law.residuals(values, fold.loc, fold.scale)[:, self.stations]

    def _field(self, obs: Fold, forecast: Fold) -> Field:
        """The process on the forecasts and then the observations."""
        network, count = self.training.layout.network, len(self.stations)
        xy = network.xy[self.stations]
        prior = variogram_prior(self.spec.dependence.variogram, self.spec.priors, network.far)
        residuals = [self._residuals("obs", obs), self._residuals("forecast", forecast)]
        blocks = day_blocks(self.at_lead.sum(), 10)
        pairs = pairs_of([own[self.at_lead] for own in residuals], xy, self.spec, blocks)
        variogram = prior.variogram(wls_optimum(with_smooth_errors(pairs, prior), prior, starts=1))
        return factorise(variogram.matrix(np.vstack([xy, xy]), np.repeat([1, 0], count)), count)

    def conditional_members(self, obs: list[Fold], forecast: list[Fold]) -> Array:
        """Members given the forecasts. One variogram serves all folds, since it cannot overfit."""
        field, gumbel = self._field(obs[0], forecast[0]), []
        law = conditionals(field, len(self.stations))
        for fold, rows in zip(forecast, self.rows, strict=True):
            given = fold.law.gumbel_of(self._residuals("forecast", fold)[rows])
            chains = start_chains(field, given.clip(*GUMBEL_RANGE), daily_streams(rows))
            drawn = draw_conditional(
                chains, field, law, _SWEEPS, _BURN_IN + _MEMBERS, given.shape[1]
            )
            gumbel.append(drawn[:, _BURN_IN:])
        return self._values(obs, gumbel)
