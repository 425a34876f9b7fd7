"""The variogram's posterior as a PyMC model, around the WLS Op."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_bivbr._kernels.op import KernelOp
from bayes_bivbr._kernels.packing import pack
from bayes_bivbr._utils.types import Tensor
from bayes_bivbr.dependence import anisotropy
from bayes_bivbr.dependence.families import FAMILIES
from bayes_bivbr.dependence.family import Distances, Values
from bayes_bivbr.dependence.prior import VariogramPrior
from bayes_bivbr.dependence.target import NODE_DISTANCES
from bayes_bivbr.dependence.variogram import paper_names
from bayes_bivbr.dependence.wls import Target, wls_entry


class CompositeWLS(KernelOp):
    """The log target of the composite weighted least squares."""

    entry = wls_entry


def wls_target(family: str, parameters: Values, observed: Tensor, pairs: Tensor) -> Tensor:
    """The log target of a family's parameters. `pairs` is the rest of a `Target`, packed."""
    gamma = FAMILIES[family].gamma(parameters, NODE_DISTANCES, pt)
    stretch = pt.stack([parameters[name] for name in anisotropy.COORDINATES])
    return CompositeWLS().value(pt.concatenate([*gamma, stretch]), observed, pairs)


def dependence_model(prior: VariogramPrior, target: Target) -> pm.Model:
    """Normal priors on the free coordinates, the paper's parameters, and the WLS target."""
    coords = {"coordinate": list(prior.names), "moment": ["mean", "sd"]}
    with pm.Model(coords=coords, check_bounds=False) as model:
        moments = pm.Data("prior", np.array([prior.mean, prior.sd]), dims=("moment", "coordinate"))
        free = {
            name: pm.Normal(name, moments[0, place], moments[1, place])
            for place, name in enumerate(prior.names)
        }
        pm.Deterministic("free", pt.stack(list(free.values())), dims="coordinate")

        reference = Distances(pm.Data("reference_km", prior.reference)[None], pt)
        parameters = prior.parameters(free, reference, pt)
        paper = anisotropy.to_paper(parameters, pt)
        for name in paper_names(prior.family):
            pm.Deterministic(name, paper[name])

        observed, pairs = pm.Data("estimates", target.observed), pm.Data("pairs", pack(*target[1:]))
        pm.Potential("wls", wls_target(prior.family, parameters, observed, pairs))
    return model
