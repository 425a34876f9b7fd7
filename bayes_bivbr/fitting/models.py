"""The PyMC model of each stage, and sampling it until its chains agree."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import xarray as xr

from bayes_bivbr._utils import compat
from bayes_bivbr._utils.threads import serial_blas
from bayes_bivbr.dependence.model import dependence_model
from bayes_bivbr.dependence.pairs import as_group
from bayes_bivbr.dependence.target import make_target
from bayes_bivbr.drift import model as drift
from bayes_bivbr.drift.errors import PARTS
from bayes_bivbr.fitting import diagnostics
from bayes_bivbr.fitting.prepared import Prepared
from bayes_bivbr.fitting.sampling import Stage, by_fixed_paths, by_nuts
from bayes_bivbr.fitting.traces import Trace, thinned, variables_of
from bayes_bivbr.fitting.training_errors import TrainingErrors
from bayes_bivbr.margins.draws import as_samples, from_variables
from bayes_bivbr.margins.model import margins_model, starting_point
from bayes_bivbr.margins.pilot import pilot_of
from bayes_bivbr.spec import SamplerSpec

_log = logging.getLogger("bayes_bivbr")
_DRAWS, _TUNE = 1200, 200
LARGE, _LARGE_DRAWS = 1000, 900  # from this many coefficients of a component on
_HUGE, _HUGE_DRAWS = 10_000, 800
_MOST_VALUES = 250_000_000  # in one run's trace
_MOST_DEPTH = 10
# Of the dependence's trees. On a curved ridge a path seems to turn back after crossing it, long
# before it has moved along it.
_LEAST_DEPTH = 4
# The least acceptance after a divergence. Where few stations leave a slope's spread in doubt, its
# lower tail is a narrow funnel, in which chains at 0.9 still diverge.
_CAREFUL = 0.97
# Where the chains start in the models that users were handed, for as long as they hold them.
STARTS: WeakKeyDictionary[pm.Model, Mapping[str, Any]] = WeakKeyDictionary()


def _margins_stage(
    prepared: Prepared, name: str, earlier: xr.Dataset | None = None, for_users: bool = False
) -> Stage:
    """An `earlier` posterior gives the sampler better coordinates. The density stays the same."""
    own = prepared.components[name]
    margins, pilot = own.margins, own.pilot
    if earlier is not None:
        few = earlier.isel(draw=slice(None, None, -(-earlier.sizes["draw"] // 100)))
        pilot = pilot_of(from_variables(as_samples(few), margins.component))
    return Stage(
        label=f"margins of '{name}'",
        model=margins_model(
            prepared.layout, margins.component, margins.data, margins.priors, pilot, for_users
        ),
        start=starting_point(margins.component, margins.priors, pilot, margins.data.stray),
        kept=variables_of(prepared, name),
    )


def _dependence_stage(prepared: Prepared, name: str) -> tuple[Stage, xr.Dataset]:
    prior, pairs = prepared.variogram_prior, prepared.pairs(name)
    target, mode = make_target(pairs, prior, prepared.spec.dependence.target)
    stage = Stage(
        label=name.replace("_", " at "),
        model=dependence_model(prior, target),
        start={key: (np.array(value), 0.05) for key, value in zip(prior.names, mode, strict=True)},
        kept=variables_of(prepared, name),
    )
    return stage, as_group(pairs)


@compat.double_precision()
def model_of_stage(prepared: Prepared, name: str) -> pm.Model:
    """The model that `sample_stage` samples."""
    if name in prepared.components:
        stage = _margins_stage(prepared, name, for_users=True)
    else:
        stage = _dependence_stage(prepared, name)[0]
    STARTS[stage.model] = stage.start
    return stage.model


def _size(prepared: Prepared, name: str) -> int:
    return prepared.components[name].pilot.coefficients.size if name in prepared.components else 0


@dataclass(frozen=True)
class _Effort:
    """How long and how carefully a stage's chains run."""

    chains: int
    draws: int
    tune: int
    target_accept: float


_REHEARSAL = _Effort(chains=2, draws=40, tune=60, target_accept=0.7)


def _first_effort(prepared: Prepared, name: str) -> _Effort:
    """All stages have as many draws. The dependence has curved ridges, and needs more care."""
    sampler, largest = prepared.spec.sampler, _size(prepared, "obs")
    draws = _HUGE_DRAWS if largest > _HUGE else _LARGE_DRAWS if largest > LARGE else _DRAWS
    effort = _Effort(
        chains=sampler.chains,
        draws=sampler.draws or draws,
        tune=sampler.tune or _TUNE,
        target_accept=sampler.target_accept,
    )
    if name in prepared.components:
        return effort
    return replace(_rejecting_less(effort, 4), tune=2 * effort.tune)


def _rejecting_less(effort: _Effort, times: float) -> _Effort:
    return replace(effort, target_accept=1 - (1 - effort.target_accept) / times)


def _next_effort(effort: _Effort, shortfall: diagnostics.Shortfall) -> _Effort:
    """More draws for chains that mix slowly, and shorter steps for those that diverge."""
    effort = replace(effort, tune=effort.tune + _TUNE)
    if shortfall.too_short:
        effort = replace(effort, draws=2 * effort.draws)
    if shortfall.diverged:
        accept = max(_rejecting_less(effort, 3).target_accept, _CAREFUL)
        effort = replace(effort, target_accept=accept)
    return effort


def _run(
    prepared: Prepared, name: str, stage: Stage, effort: _Effort, seed: int, progress: bool
) -> Trace:
    """One run of a stage, by the sampler that suits it."""
    _log.info("Sampling the %s: %d chains of %d", stage.label, effort.chains, effort.draws)
    depth = prepared.spec.sampler.max_depth
    if name not in prepared.components:
        options = {"mindepth": _LEAST_DEPTH, "maxdepth": _MOST_DEPTH, **compat.dense_mass_matrix()}
        return by_nuts(stage, seed, progress, **asdict(effort), **options)
    if depth or _size(prepared, name) <= LARGE:
        return by_nuts(stage, seed, progress, **asdict(effort), maxdepth=depth or _MOST_DEPTH)
    # A rejection here costs a whole path.
    return by_fixed_paths(stage, seed, **asdict(_rejecting_less(effort, 2.5)))


def _rehearsed(prepared: Prepared, name: str, seed: int) -> Stage:
    """A margins' stage. A large one first gets better coordinates from a short run."""
    stage = _margins_stage(prepared, name)
    if _size(prepared, name) <= LARGE:
        return stage
    _log.info("A short run finds good coordinates for the %s", stage.label)
    earlier = by_fixed_paths(stage, seed, **asdict(_REHEARSAL)).posterior
    return _margins_stage(prepared, name, earlier)


@compat.double_precision()
def sample_stage(prepared: Prepared, name: str, seed: int, progress: bool) -> Trace:
    """Sample a stage. Unless the spec fixes the draws, chains that fail run again."""
    sampler, effort = prepared.spec.sampler, _first_effort(prepared, name)
    kept = effort.draws
    with serial_blas():
        if name in prepared.components:
            stage, pairs = _rehearsed(prepared, name, seed), None
        else:
            stage, pairs = _dependence_stage(prepared, name)
        for attempt in range(sampler.patience + 1):
            run = _run(prepared, name, stage, effort, seed + attempt, progress)
            trace = replace(thinned(run, effort.draws // kept), pairs=pairs)
            del run  # a large network has no room for two
            if sampler.draws or not (fault := diagnostics.shortfall(trace.posterior, trace.stats)):
                break
            effort = _next_effort(effort, fault)
            values = effort.chains * effort.draws * _size(prepared, name)
            if attempt == sampler.patience or values > _MOST_VALUES:
                _log.warning("The budget for the %s ran out before its chains passed", stage.label)
                break
            longer = " for twice as long" if fault.too_short else ""
            finer = " with shorter steps" if fault.diverged else ""
            _log.info("%s, so the chains run again%s%s", fault.finding, longer, finer)
            if name in prepared.components:
                stage = _margins_stage(prepared, name, trace.posterior)
    return trace


@compat.double_precision()
def sample_drift(errors: TrainingErrors, sampler: SamplerSpec, seed: int) -> Trace:
    """Sample how fast errors fade. The model is small, and takes about a second."""
    start = {name: (np.full(len(PARTS), mean), sd / 2) for name, (mean, sd) in drift.PRIORS.items()}
    stage = Stage("drift", drift.drift_model(*errors.by_day()), start, drift.VARIABLES)
    effort = _Effort(sampler.chains, sampler.draws or _DRAWS, sampler.tune or 2 * _TUNE, 0.95)
    _log.info("Sampling how fast errors fade")
    return thinned(by_nuts(stage, seed, False, **asdict(effort)), 1)
