"""A fitted model as data, and what follows from its draws alone."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.coupling import Coupling
from bayes_bivbr.dependence.family import Distances
from bayes_bivbr.dependence.variogram import Variogram, extremal_coefficient, paper_names
from bayes_bivbr.margins.draws import MarginDraws, from_variables
from bayes_bivbr.margins.layout import GUMBEL_RANGE, Layout
from bayes_bivbr.spec import Spec

_TABLE = np.append(0.0, np.geomspace(1e-3, 5e4, 500))  # km; theta is interpolated between these


@dataclass(frozen=True, repr=False, eq=False)
class Model:
    """One set of margins and one process. It can make members by itself."""

    spec: Spec
    layout: Layout
    share: float  # of its fit's members
    posterior: xr.Dataset
    errors: xr.Dataset  # the size of its errors in training, by which a history is measured
    couplings: tuple[Coupling, ...]  # for each lead time, how it follows the one before
    gumbel_range: tuple[float, float] = GUMBEL_RANGE  # where forecasts are clipped as conditions
    most_scale: float = np.inf  # of a member, over the scale at the posterior mean
    obs_dependence: xr.Dataset | None = None  # draws of a Matérn variogram; see `for_members`

    @property
    def size(self) -> int:
        """The number of posterior draws."""
        return self.posterior.sizes["chain"] * self.posterior.sizes["draw"]

    @property
    def route(self) -> str:
        """How the forecast enters the members."""
        return "conditioning" if self.layout.conditions else "regression"

    @property
    def lower_bound(self) -> float:
        """The least that a member can be."""
        return self.layout.lower_bound(self.spec)

    def for_members(self) -> "Model":
        """The model whose variograms the members take.

        By the route of regression, they take one that was fitted to the observations alone. The
        bivariate one must also fit the forecasts, whose pairs have the far smaller errors.
        """
        if self.obs_dependence is None:
            return self
        spec = self.spec.with_variogram("matern")
        return replace(self, spec=spec, posterior=self.obs_dependence, obs_dependence=None)

    def at_lead(self, lead: float | None) -> "Model":
        """The model with the variogram of one lead time; for None or NaN, of the first."""
        place = self.layout.network.place_of(lead)
        return replace(
            self, posterior=self.posterior.isel(lead=place, drop=True, missing_dims="ignore")
        )

    def spaced(self, count: int) -> Array:
        """`count` draws spread evenly over the chains laid end to end."""
        return np.arange(count) * self.size // count

    def samples(self, draws: Array) -> xr.Dataset:
        """Those draws of the posterior, along the dimension `sample`."""
        chain, draw = np.divmod(draws, self.posterior.sizes["draw"])
        return self.posterior.isel(
            chain=xr.Variable("sample", chain), draw=xr.Variable("sample", draw)
        )

    def margins(self, draws: Array) -> dict[str, MarginDraws]:
        """Those draws of each component's margins."""
        samples = self.samples(draws)
        return {k: from_variables(samples, part) for k, part in self.layout.components.items()}

    def variograms(self, draws: Array) -> list[Variogram]:
        """Those draws of the variogram, at the first lead time."""
        family, posterior = self.spec.dependence.variogram, self.at_lead(None).posterior
        flat = {name: posterior[name].values.ravel() for name in paper_names(family)}
        return [
            Variogram.from_paper(family, {name: values[draw] for name, values in flat.items()})
            for draw in draws
        ]

    def theta(self, lags: Array, count: int = 200) -> Array:
        """The extremal coefficient (draws, kinds, lags) at (l, 2) lags in km."""
        variograms = self.variograms(self.spaced(min(count, self.size)))
        if len(lags) <= len(_TABLE):
            return extremal_coefficient(np.array([v.gamma(lags) for v in variograms]))
        table = Distances(_TABLE)
        gamma = [
            [np.interp(v.distances(lags), _TABLE, row) for row in v.at(table)] for v in variograms
        ]
        return extremal_coefficient(np.array(gamma))

    def central_variogram(self) -> Variogram:
        """The draw whose extremal coefficients lie nearest their posterior mean.

        The mean of the parameters would leave the curved ridge that the posterior lies on.
        """
        network, angle = self.layout.network, np.arange(24) * 2.4
        length = np.append(np.geomspace(network.near / 2, 3 * network.far, 23), 0)
        theta = self.theta(length[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]), 100)
        best = ((theta - theta.mean(axis=0)) ** 2).sum(axis=(1, 2)).argmin()
        return self.variograms(self.spaced(len(theta))[[best]])[0]
