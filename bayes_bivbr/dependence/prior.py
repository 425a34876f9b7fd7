"""A variogram's free coordinates, their priors, and the parameters that they stand for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_bivbr._utils.settings import Settings
from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence import anisotropy
from bayes_bivbr.dependence.families import FAMILIES
from bayes_bivbr.dependence.family import NUMPY, Distances, Values
from bayes_bivbr.dependence.variogram import Variogram


@dataclass(frozen=True)
class VariogramPrior:
    """Independent normal priors on a family's free coordinates."""

    family: str
    reference: float  # km
    names: tuple[str, ...]
    mean: Array
    sd: Array

    def parameters(self, free: Values, reference: Distances, xp: Any) -> Values:
        """The family's parameters and the anisotropy's, from free coordinates by name."""
        stretch = {name: free[name] for name in anisotropy.COORDINATES}
        return {**FAMILIES[self.family].parameters(free, reference, xp), **stretch}

    def variogram(self, free: Array) -> Variogram:
        """The variogram at a vector of free coordinates."""
        named = dict(zip(self.names, free, strict=True))
        reference = Distances(np.array([self.reference]))
        return Variogram(self.family, self.parameters(named, reference, NUMPY))


def variogram_prior(family: str, priors: Settings, half_extent: float) -> VariogramPrior:
    """From a spec's `priors`. The reference is a third of the median distance between stations."""
    keys = {name: key for name, (key, _) in FAMILIES[family].priors.items()}
    keys |= dict.fromkeys(anisotropy.COORDINATES, "anisotropy")
    normals = [getattr(priors, key) for key in keys.values()]
    return VariogramPrior(
        family=family,
        reference=2 * half_extent / 3,
        names=tuple(keys),
        mean=np.array([prior.mean for prior in normals]),
        sd=np.array([prior.sd for prior in normals]),
    )
