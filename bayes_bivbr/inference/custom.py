"""The WLS Op in a model of the user's own."""

from collections.abc import Mapping
from typing import Any

import pytensor.tensor as pt

from bayes_bivbr.data.reading import DataLike, as_dataset
from bayes_bivbr.errors import InputError, listing
from bayes_bivbr.inference import bayesian, stages
from bayes_bivbr.inference.entries import pack
from bayes_bivbr.inference.ops import CompositeWLS
from bayes_bivbr.inference.route import prepare_with_route
from bayes_bivbr.spec import SpecLike, load_spec


def wls_term(data: DataLike, parameters: Mapping[str, Any], model: SpecLike = None) -> Any:
    """The calibrated WLS log target as a PyTensor scalar, for `pm.Potential`.

    `parameters` maps each of the variogram's parameters, named as in the posterior, to a number
    or a PyTensor scalar. Their priors must keep the variogram valid. The margins are those of
    `model`, at point estimates.
    """
    spec = load_spec(model)
    training = prepare_with_route(as_dataset(data, spec.data), spec)
    prior = stages.variogram_prior(training.layout, spec)
    if set(parameters) != set(prior.family.names):
        raise InputError(f"The parameters must be exactly {listing(prior.family.names, 20)}.")
    target, _ = bayesian.dependence_target(bayesian.pilot_pairs(training, spec), prior, spec)
    tensors = {
        name: pt.as_tensor_variable(value).astype("float64") for name, value in parameters.items()
    }
    return CompositeWLS().value(
        pt.stack(prior.family.internal_columns(pt, tensors)), pack(0.0, *target)
    )
