"""The variogram's posterior as a PyMC model, around the WLS Op."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_bivbr._kernels.op import KernelOp
from bayes_bivbr._utils.types import Array, Tensor
from bayes_bivbr.dependence import anisotropy
from bayes_bivbr.dependence.families import FAMILIES
from bayes_bivbr.dependence.family import Distances, Values
from bayes_bivbr.dependence.prior import VariogramPrior
from bayes_bivbr.dependence.variogram import paper_names
from bayes_bivbr.dependence.wls import NODES, Target, packed_without_estimates, wls_entry

_MOST_STRETCH = 5.0  # of a distance, which allows for an anisotropy ratio of 15


class CompositeWLS(KernelOp):
    """The log target of the composite weighted least squares."""

    entry = wls_entry


def _within_reach(lags: Array) -> slice:
    """The nodes that some lag can reach under any sane anisotropy. The last lag is 0."""
    km = np.hypot(*lags[:-1].T)
    first, stop = NODES.searchsorted([km.min() / _MOST_STRETCH, km.max() * _MOST_STRETCH])
    return slice(max(int(first), 1), int(stop))


def wls_target(
    family: str, parameters: Values, observed: Tensor, pairs: Tensor, used: slice = slice(1, None)
) -> Tensor:
    """The log target of a family's parameters. `pairs` is the rest of a `Target`, packed.

    Gamma takes much of the time, so it is computed only at 0 and at the nodes that are `used`.
    """
    distances = Distances(np.append(0.0, NODES[used]))
    gamma = [
        pt.zeros(len(NODES))[0].set(values[0])[used].set(values[1:])
        for values in FAMILIES[family].gamma(parameters, distances, pt)
    ]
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

        observed = pm.Data("estimates", target.observed)
        pairs = pm.Data("pairs", packed_without_estimates(target))
        used = _within_reach(target.lags)
        pm.Potential("wls", wls_target(prior.family, parameters, observed, pairs, used))
    return model
