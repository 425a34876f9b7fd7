"""The fitted model as data, and what follows from its draws alone."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.parameters import FAMILIES
from bayes_bivbr.extremes.variograms import extremal_coefficient, semivariogram
from bayes_bivbr.inference.layout import Layout
from bayes_bivbr.spec import Spec
from bayes_bivbr.verification.baselines import Baselines


@dataclass(frozen=True, repr=False, eq=False)
class Model:
    """Everything that a fit file holds."""

    spec: Spec
    layout: Layout
    baselines: Baselines
    groups: Mapping[str, xr.Dataset]  # ArviZ's, and the package's own
    attrs: Mapping[str, str | int]

    @property
    def size(self) -> int:
        """The number of posterior draws."""
        return self.groups["posterior"].sizes["chain"] * self.groups["posterior"].sizes["draw"]

    def spaced(self, count: int) -> Array:
        """`count` draws spread evenly over the chains laid end to end."""
        return np.arange(count) * self.size // count

    def samples(self, draws: Array) -> xr.Dataset:
        """Those draws of the posterior, along the dimension `sample`."""
        chain, draw = np.divmod(draws, self.groups["posterior"].sizes["draw"])
        return self.groups["posterior"].isel(
            chain=xr.Variable("sample", chain), draw=xr.Variable("sample", draw)
        )

    def variograms(self, samples: xr.Dataset) -> Array:
        """Internal parameter vectors (samples, p)."""
        return FAMILIES[self.spec.dependence.variogram].from_paper(samples)

    def theta(self, lags: Array, count: int = 200) -> Array:
        """The extremal coefficient (draws, kinds, lags) at (l, 2) lags in km."""
        names = list(FAMILIES[self.spec.dependence.variogram].names)
        flat = {name: self.groups["posterior"][name].values.ravel() for name in names}
        vectors = FAMILIES[self.spec.dependence.variogram].from_paper(flat)[
            self.spaced(min(count, self.size))
        ]
        return np.array([extremal_coefficient(semivariogram(vector, lags)) for vector in vectors])

    def central_variogram(self) -> Array:
        """The draw whose extremal coefficients lie nearest their posterior mean.

        The mean of the parameters would leave the curved ridge that the posterior lies on.
        """
        angle = np.arange(24) * 2.4
        length = np.append(
            np.geomspace(self.layout.network.near / 2, 3 * self.layout.network.far, 23), 0
        )
        theta = self.theta(length[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))
        best = ((theta - theta.mean(axis=0)) ** 2).sum(axis=(1, 2)).argmin()
        return self.variograms(self.samples(self.spaced(len(theta))[[best]]))[0]
