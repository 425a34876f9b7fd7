"""The Bayesian fit: sample the margins, adjust them, then sample the dependence."""

import logging
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.madogram import day_blocks
from bayes_bivbr.extremes.wls import Equations, Squares
from bayes_bivbr.inference import calibration, compat, dependence, margins, sandwich, stages
from bayes_bivbr.inference.diagnostics import convergence
from bayes_bivbr.inference.hierarchy import Draws, hierarchy, to_variables
from bayes_bivbr.inference.pairs import Pairs
from bayes_bivbr.inference.pilot import pilot
from bayes_bivbr.inference.sampling import Problem, sample
from bayes_bivbr.inference.training import Training
from bayes_bivbr.spec import SamplerSpec, Spec

_log = logging.getLogger("bayes_bivbr")
_THINNING = 2  # the dependence is cheap to sample but mixes more slowly than the margins


def dependence_target(
    pairs: Pairs, prior: calibration.VariogramPrior, spec: Spec
) -> tuple[Equations | Squares, Array]:
    """The spec's target, and free coordinates near its mode."""
    optimum = calibration.wls_optimum(pairs, prior)
    if spec.dependence.target == "naive":
        return calibration.squares(pairs, prior.family.kinds), optimum
    target = calibration.condense(calibration.equations(pairs, prior, optimum))
    return target, calibration.posterior_mode(target, prior, optimum)


def pilot_pairs(training: Training, spec: Spec) -> Pairs:
    """The pairs at point estimates of the margins, for use without sampling those."""
    points = {
        name: pilot(data, hierarchy(training.layout, name, spec.priors))[0]
        for name, data in training.regressions.items()
    }
    return stages.dependence_pairs(training, spec, stages.residuals(training, points))


def pymc_models(training: Training, spec: Spec) -> dict[str, pm.Model]:
    """Each stage's model."""
    models = {
        name: margins.readable_model(data, hierarchy(training.layout, name, spec.priors))
        for name, data in training.regressions.items()
    }
    prior = stages.variogram_prior(training.layout, spec)
    target, start = dependence_target(pilot_pairs(training, spec), prior, spec)
    return models | {"dependence": dependence.problem(prior, target, start).build()}


def _statistics(stats: dict[str, xr.Dataset]) -> xr.Dataset:
    """Each stage's statistics under a suffix; `diverging` and `energy` for the stages together."""
    out = xr.Dataset()
    for stage, values in stats.items():
        for name in ("diverging", "energy", "n_steps", "step_size", "logp"):
            out[f"{name}_{stage}"] = values[name].drop_attrs()
    out["diverging"] = sum(out[f"diverging_{stage}"] for stage in stats) > 0
    out["energy"] = sum(out[f"energy_{stage}"] for stage in stats)
    return out


def _sample_dependence(
    problem: Problem, sampler: SamplerSpec, seed: int, progress: bool
) -> tuple[Array, xr.Dataset]:
    options: dict[str, Any] = {
        "draws": _THINNING * (sampler.draws or 0),
        "maxdepth": 10,
        "tune": 3 * (sampler.tune or 0),
        "target_accept": 1 - (1 - sampler.target_accept) / 8,  # for the curved ridges
    }
    free, stats = sample(problem, sampler, seed, progress, **options, **compat.dense_mass_matrix())
    kept = stats.isel(draw=slice(None, None, _THINNING)).assign_coords(
        draw=np.arange(free.shape[1] // _THINNING)
    )
    kept["diverging"] = (
        ("chain", "draw"),
        stats["diverging"].values.reshape(sampler.chains, -1, _THINNING).any(axis=2),
    )
    return free[:, ::_THINNING].reshape(-1, len(problem.start)), kept


def _margin_variables(training: Training, draws: dict[str, Draws]) -> list[xr.Dataset]:
    return [to_variables(training.layout, name, values) for name, values in draws.items()]


def fit(training: Training, spec: Spec, seed: int, progress: bool) -> dict[str, xr.Dataset]:
    """The groups of a Bayesian fit."""
    layout, days = training.layout, training.data.sizes["time"]
    seeds = iter(map(int, np.random.SeedSequence(seed).generate_state(4)))
    sampler, parts, stats = spec.sampler.for_size(len(layout.labels), days), {}, {}
    for name, data in training.regressions.items():
        prior = hierarchy(layout, name, spec.priors)
        problem, coordinates = margins.problem(name, data, prior)
        free, stats[name] = sample(problem, sampler, next(seeds), progress)
        parts[name] = sandwich.Margins(
            data, prior, margins.to_draws(coordinates, prior.split, np.vstack(list(free)))
        )
        del free
    points = {name: part.centre for name, part in parts.items()}
    variables = _margin_variables(training, {name: part.draws for name, part in parts.items()})
    # The adjustment adds independent noise, which would hide chains that disagree.
    checks = [convergence(stages.by_chain(variables, sampler.chains))]
    adjustment_seed = next(seeds)
    if spec.margins.adjust:
        _log.info("Adjusting the margins for dependence between stations")
        blocks = day_blocks(days, spec.margins.blocks or int(np.clip(days // 24, 12, 100)))
        draws = sandwich.adjust(list(parts.values()), blocks, adjustment_seed)
        variables = _margin_variables(training, dict(zip(parts, draws, strict=True)))
        del draws
    del parts

    _log.info("Estimating extremal coefficients")
    standard = stages.residuals(training, points)
    goodness = stages.goodness_of_fit(training, standard, points)
    pairs, variogram = (
        stages.dependence_pairs(training, spec, standard),
        stages.variogram_prior(layout, spec),
    )
    problem = dependence.problem(variogram, *dependence_target(pairs, variogram, spec))
    free, stats["dependence"] = _sample_dependence(problem, sampler, next(seeds), progress)
    variables.append(stages.variogram_variables(variogram, free))
    checks.append(convergence(stages.by_chain(variables[-1:], sampler.chains)))
    return {
        "posterior": stages.by_chain(variables, sampler.chains),
        "sample_stats": _statistics(stats),
        "convergence": xr.concat(checks, "variable"),
        "extremal_coefficients": stages.pairs_group(pairs),
        "goodness_of_fit": goodness,
    }
