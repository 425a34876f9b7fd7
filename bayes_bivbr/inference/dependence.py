"""The variogram's posterior as a PyMC model."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.parameters import Family
from bayes_bivbr.extremes.wls import Equations, Squares
from bayes_bivbr.inference.calibration import VariogramPrior
from bayes_bivbr.inference.ops import wls_op
from bayes_bivbr.inference.sampling import Problem


def _build(arrays: Mapping[str, Array], family: Family, target: Equations | Squares) -> pm.Model:
    with pm.Model(check_bounds=False) as model:
        data = {key: pm.Data(key, value) for key, value in arrays.items()}
        free = pm.Normal("free", data["prior_mean"], data["prior_sd"], shape=len(family.priors))
        internal = pm.Deterministic("internal", family.constrain(pt, free, data["reference"]))
        pm.Potential("wls", wls_op(target)(internal, *(data[key] for key in target._fields))[0])
    return model


def problem(prior: VariogramPrior, target: Equations | Squares, start: Array) -> Problem:
    """The model on the free coordinates."""
    given = {"prior_mean": prior.mean, "prior_sd": prior.sd, "reference": prior.reference}
    arrays = {key: np.asarray(value, float) for key, value in (target._asdict() | given).items()}
    structure = ("dependence", type(target), prior.family.names)
    return Problem(
        "dependence",
        structure,
        lambda: _build(arrays, prior.family, target),
        arrays,
        start,
        0.05 * prior.sd,
    )
