"""From data and a spec to a `Fit`: prepare, build the models, sample, adjust."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_bivbr._utils import compat
from bayes_bivbr._utils.limits import choose_seed
from bayes_bivbr._utils.parallel import in_order
from bayes_bivbr._utils.threads import serial_blas
from bayes_bivbr._utils.version import __version__
from bayes_bivbr.data.daily import has_sub_daily_values
from bayes_bivbr.data.readers.dates import label
from bayes_bivbr.data.reading import DataLike, as_dataset
from bayes_bivbr.dependence import anisotropy
from bayes_bivbr.dependence.target import make_target
from bayes_bivbr.dependence.variogram import paper_names
from bayes_bivbr.dependence.wls import packed_without_estimates
from bayes_bivbr.errors import ConvergenceWarning, InputError, listing, tell, warn
from bayes_bivbr.fitting import estimates, summaries
from bayes_bivbr.fitting.diagnostics import convergence
from bayes_bivbr.fitting.fitted import Fit
from bayes_bivbr.fitting.joint_extremes import joint_extremes
from bayes_bivbr.fitting.prepared import Prepared, prepare
from bayes_bivbr.fitting.traces import (
    Trace,
    from_user,
    of_one_size,
    statistics,
    without_idle_digits,
)
from bayes_bivbr.fitting.training_errors import TrainingErrors
from bayes_bivbr.record.fit_record import JOINT_EXTREMES, MODEL_GROUPS, OBS_DEPENDENCE, make_record
from bayes_bivbr.rivals.baselines import fit_baselines
from bayes_bivbr.spec import Spec, SpecLike, load_spec

_log = logging.getLogger("bayes_bivbr")
_FURTHER_DRAWS = 500  # that are kept of a further model. No interval is read from them.


def _prepare(data: DataLike, spec: Spec) -> list[Prepared]:
    checked = as_dataset(data, spec.data)
    remembered = spec.model_copy(update={"data": spec.data.with_day_of(checked)})
    with serial_blas():
        return prepare(checked, remembered)


def _prepare_bayesian(data: DataLike, model: SpecLike) -> list[Prepared]:
    spec = load_spec(model)
    if spec.method != "bayesian":
        raise InputError("The classical method has no PyMC model. Choose a Bayesian one.")
    return _prepare(data, spec)


def _traces(
    prepared: Prepared, stages: list[str], seed: int, progress: bool, client: Any
) -> dict[str, Trace]:
    from bayes_bivbr.fitting.models import sample_stage

    seeds = np.random.SeedSequence(seed).generate_state(len(stages)).tolist()
    bars = progress and client is None
    tasks = [(name, own, bars) for name, own in zip(stages, seeds, strict=True)]
    return dict(zip(stages, in_order(sample_stage, prepared, tasks, 0, client), strict=True))


def _sampled(prepared: Prepared, seed: int, progress: bool, client: Any) -> dict[str, xr.Dataset]:
    """The groups of one model."""
    traces = _traces(prepared, prepared.stages, seed, progress, client)
    groups = estimates.from_sampling(prepared, traces)
    groups["posterior"] = without_idle_digits(groups["posterior"])
    if prepared.layout.conditions or "forecast" not in prepared.components:
        return groups
    _log.info("Now the dependence of the observations alone, which the members take")
    alone = prepared.without_the_forecast()
    traces = of_one_size(_traces(alone, list(alone.dependence_stages), seed, progress, client))
    draws = estimates.variogram_draws(alone, traces)
    return estimates.with_further_stage(
        groups, OBS_DEPENDENCE, draws, convergence(draws), statistics(traces)
    )


def _sampled_mixture(
    models: list[Prepared], seed: int, progress: bool, client: Any
) -> dict[str, xr.Dataset]:
    """The groups of the first model, and beside them the draws and errors of any further one."""
    first, *further = models
    groups = _sampled(first, seed, progress, client)
    seeds = np.random.SeedSequence(seed).generate_state(len(first.stages) + len(further)).tolist()
    for prepared, (name, errors_name) in zip(further, MODEL_GROUPS[1:], strict=False):
        _log.info("Now the %s, which makes the other members", name)
        own = _sampled(prepared, seeds.pop(), progress, client)
        draws = own["posterior"]
        step = math.ceil(draws.sizes["chain"] * draws.sizes["draw"] / _FURTHER_DRAWS)
        few = draws.isel(draw=slice(None, None, step)).copy(deep=True)
        groups[errors_name] = TrainingErrors(prepared).summary()
        groups = estimates.with_further_stage(
            groups, name, few, own["convergence"], own["sample_stats"]
        )
    return groups


def _with_drift(
    prepared: Prepared, groups: dict[str, xr.Dataset], seed: int
) -> dict[str, xr.Dataset]:
    """A Bayesian fit's groups, with what it needs to couple lead times and to use a history."""
    from bayes_bivbr.fitting.models import sample_drift

    if prepared.spec.margins.yearly_maxima:  # years and storms have no yesterday to learn from
        return groups
    errors = TrainingErrors(prepared)
    trace = sample_drift(errors, prepared.spec.sampler, seed)
    groups = groups | {"errors": errors.summary()}
    return estimates.with_further_stage(
        groups, "drift", trace.posterior, convergence(trace.posterior), trace.stats
    )


def _make_fit(models: list[Prepared], groups: dict[str, xr.Dataset], seed: object) -> Fit:
    prepared = models[0]
    training, times = prepared.training, np.unique(prepared.training.data["time"].values)
    _log.info("Fitting the baselines")
    baselines, groups["baseline_tables"] = fit_baselines(
        training.data if "forecast" in prepared.components else training.data[["obs"]],
        prepared.layout,
        training.covariates.table,
        prepared.rival_recipe,
        prepared.spec.data,
    )
    groups["goodness_of_fit"] = summaries.goodness_of_fit(prepared)
    groups["constant_data"] = summaries.constant_data(prepared)
    attrs: dict[str, str | int] = {
        "created_by": f"bayes-bivbr {__version__}",
        "seed": str(seed),
        "days": len(times),
        "members": training.data.sizes.get("member", 1),
        "first_day": label(times[0]),
        "last_day": label(times[-1]),
        "sub_daily": "yes" if has_sub_daily_values(training.data[["obs"]]) else "no",
        "data_source": training.data.attrs.get("source", ""),
    }
    if "first_month" in training.data.attrs:
        attrs["first_month"] = int(training.data.attrs["first_month"])
    parts = [(own.spec, own.layout, own.share) for own in models]
    record = make_record(parts, baselines, groups, attrs)
    result = Fit(
        replace(record, groups=groups | {JOINT_EXTREMES: joint_extremes(prepared, record.model)})
    )
    for problem in result.diagnostics.problems if result.diagnostics else ():
        warn(problem, ConvergenceWarning)
    return result


def fit(
    data: DataLike,
    model: SpecLike = None,
    seed: int | None = None,
    *,
    progress: bool = True,
    client: Any = None,
) -> Fit:
    """Fit the margins, the dependence and the baselines, for every lead time in the data.

    Steps are logged to the logger "bayes_bivbr".

    Parameters
    ----------
    data : Dataset, DataFrame or path
        Observations and forecasts, as `read` takes them.
    model : str, path, mapping or Spec, optional
        A built-in name, a TOML file, or a mapping of the same content. By default, "default".
    seed : int, optional
        Makes the fit repeatable. By default the spec's, or a fresh one that the fit records.
    progress : bool
        Whether to show the sampler's progress bars.
    client : distributed.Client, optional
        Samples the margins and each lead time's dependence on Dask workers.

    Returns
    -------
    Fit
        Its posterior has the dimensions (chain, draw, ...).

    Examples
    --------
    >>> bb.fit(train, "classical").idata.posterior["loc_obs"].dims
    ('chain', 'draw', 'station')
    """
    spec = load_spec(model)
    seed = choose_seed(spec.seed if seed is None else seed)
    models = _prepare(data, spec)
    with serial_blas():
        if spec.method == "classical":
            groups = estimates.from_point_estimates(models[0])
        else:
            groups = _with_drift(models[0], _sampled_mixture(models, seed, progress, client), seed)
        return _make_fit(models, groups, seed)


def pymc_models(data: DataLike, model: SpecLike = None) -> dict[str, Any]:
    """The PyMC models that `fit` samples.

    Parameters
    ----------
    data : Dataset, DataFrame or path
        The training data.
    model : str, path, mapping or Spec, optional
        A Bayesian spec, as for `fit`.

    Returns
    -------
    dict of pymc.Model
        By stage: "obs", "forecast" and "dependence". With several lead times there is one
        dependence for each, such as "dependence_24h". Where `fit` would stack both routes, these
        are the models of conditioning.

    Examples
    --------
    >>> list(bb.pymc_models(train))
    ['obs', 'forecast', 'dependence']
    """
    from bayes_bivbr.fitting.models import model_of_stage

    prepared = _prepare_bayesian(data, model)[0]
    with serial_blas():
        return {name: model_of_stage(prepared, name) for name in prepared.stages}


def from_traces(data: DataLike, traces: Mapping[str, Any], spec: SpecLike = None) -> Fit:
    """Make a fit from your own draws of the models of `pymc_models`.

    You may have changed their priors, and used any sampler. The margins are then widened for
    dependence, as in `fit`.

    Parameters
    ----------
    data : Dataset, DataFrame or path
        The data that `pymc_models` got.
    traces : mapping
        By stage, the result of `pm.sample`: an InferenceData, a DataTree, or its posterior.
    spec : str, path, mapping or Spec, optional
        The spec that `pymc_models` got.

    Returns
    -------
    Fit
        A fit like any other.

    Examples
    --------
    A fit's own posterior has every variable, so it can stand in for the traces here.

    >>> traces = dict.fromkeys(["obs", "forecast", "dependence"], fit.idata)
    >>> bb.from_traces(train, traces, fit.spec).predict(test, 5, seed=1)["ensemble"].dims
    ('time', 'station', 'member')
    """
    prepared, *further = _prepare_bayesian(data, spec)
    if further:
        tell("`fit` would stack this model with a regression. Here your traces make all members.")
    stages = prepared.stages
    if not isinstance(traces, Mapping):
        raise InputError(f"Give the traces as a dictionary with the keys {listing(stages)}.")
    if absent := [stage for stage in stages if stage not in traces]:
        raise InputError(f"There is no trace of {listing(absent)}. Sample each of pymc_models.")
    checked = {stage: from_user(traces[stage], prepared, stage) for stage in stages}
    with serial_blas():
        groups = _with_drift(prepared, estimates.from_sampling(prepared, checked), seed=0)
        return _make_fit([replace(prepared, share=1.0)], groups, "not known")


@compat.double_precision()
def wls_term(data: DataLike, parameters: Mapping[str, Any], model: SpecLike = None) -> Any:
    """The calibrated WLS log target, for `pm.Potential` in a model of your own.

    Parameters
    ----------
    data : Dataset, DataFrame or path
        The training data, at one lead time.
    parameters : mapping
        Each of the variogram's parameters, named as in the posterior: a number or a PyTensor
        scalar. Their priors must keep the variogram valid.
    model : str, path, mapping or Spec, optional
        Gives the family, and the margins, which are taken at point estimates. Unless it names
        another route, the forecast enters by conditioning.

    Returns
    -------
    TensorVariable
        A scalar.

    Examples
    --------
    >>> values = {"rate": 0.01, "exponent": 1, "anisotropy_ratio": 1.1, "anisotropy_angle": 0}
    >>> bb.wls_term(train, values, "observations").ndim
    0
    """
    import pytensor.tensor as pt

    from bayes_bivbr.dependence.model import wls_target

    spec = load_spec(model)
    family = spec.dependence.variogram
    if set(parameters) != set(paper_names(family)):
        raise InputError(f"The parameters must be exactly {listing(paper_names(family), 20)}.")
    if spec.margins.route == "auto":
        margins = spec.margins.model_copy(update={"route": "conditioning"})
        spec = spec.model_copy(update={"margins": margins})
    prepared = _prepare(data, spec)[0]
    if "dependence" not in prepared.dependence_stages:
        raise InputError("wls_term serves one lead time. Choose one, as in bb.read(data, lead=24).")
    pairs = prepared.pairs("dependence")
    target, _ = make_target(pairs, prepared.variogram_prior, spec.dependence.target)
    tensors = {name: pt.as_tensor_variable(v).astype("float64") for name, v in parameters.items()}
    point = anisotropy.from_paper(tensors, pt)
    return wls_target(family, point, target.observed, packed_without_estimates(target))
