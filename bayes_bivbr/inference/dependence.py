"""The variogram's posterior as a PyMC model."""

import numpy as np
import pymc as pm

from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.wls import Equations, Squares
from bayes_bivbr.inference.calibration import VariogramPrior
from bayes_bivbr.inference.entries import pack
from bayes_bivbr.inference.ops import CompositeWLS
from bayes_bivbr.inference.sampling import Problem


def problem(prior: VariogramPrior, target: Equations | Squares, start: Array) -> Problem:
    """The model on the free coordinates."""
    data = {"prior": np.stack([prior.mean, prior.sd]), "pairs": pack(prior.reference, *target)}

    def build() -> pm.Model:
        with pm.Model(check_bounds=False) as model:
            moments, pairs = (pm.Data(name, value) for name, value in data.items())
            free = pm.Normal("free", moments[0], moments[1], shape=len(start))
            pm.Potential("wls", CompositeWLS().value(free, pairs))
        return model

    return Problem("dependence", ("dependence", len(start)), build, data, start, 0.05 * prior.sd)
