"""The PyMC model of each stage, and sampling it until its chains agree."""

import logging
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayes_bivbr._utils import compat
from bayes_bivbr._utils.threads import serial_blas
from bayes_bivbr.dependence.model import dependence_model
from bayes_bivbr.dependence.pairs import as_group
from bayes_bivbr.dependence.target import make_target
from bayes_bivbr.fitting import diagnostics
from bayes_bivbr.fitting.prepared import Prepared
from bayes_bivbr.fitting.sampling import Stage, sample
from bayes_bivbr.fitting.traces import Trace, thinned, variables_of
from bayes_bivbr.margins.draws import as_samples, from_variables
from bayes_bivbr.margins.model import margins_model, starting_point
from bayes_bivbr.margins.pilot import pilot_of

_log = logging.getLogger("bayes_bivbr")
_DRAWS, _TUNE = 1200, 200
_LARGE, _LARGE_DRAWS = 3000, 1000  # from this many coefficients of a component on
_HUGE, _HUGE_DRAWS = 10_000, 700
_MOST_VALUES = 250_000_000  # in one run's trace
_REHEARSAL = {"chains": 2, "draws": 40, "tune": 60, "target_accept": 0.7, "maxdepth": 4}
_FEW_CASES = 10  # for each coefficient
# Where many stations have few days each, the shared parameters move far better on the scale of
# their own draws than on nutpie's usual one. With many days that scale can collapse in tuning.
_BY_DRAWS = {
    "use_grad_based_mass_matrix": False,
    "window_switch_freq": 200,
    "early_window_switch_freq": 30,
}


def stage_names(prepared: Prepared) -> list[str]:
    """The margins, and then the dependence of each lead time."""
    return [*prepared.margins, *prepared.dependence_stages]


def _margins_stage(prepared: Prepared, name: str, earlier: xr.Dataset | None = None) -> Stage:
    """An `earlier` posterior gives the sampler better coordinates. The density stays the same."""
    margins, pilot = prepared.margins[name], prepared.pilots[name]
    if earlier is not None:
        few = earlier.isel(draw=slice(None, None, -(-earlier.sizes["draw"] // 100)))
        pilot = pilot_of(from_variables(as_samples(few), margins.component))
    return Stage(
        label=f"margins of '{name}'",
        model=margins_model(
            prepared.layout, margins.component, margins.data, margins.priors, pilot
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


def model_of_stage(prepared: Prepared, name: str) -> pm.Model:
    """The model that `sample_stage` samples."""
    if name in prepared.margins:
        return _margins_stage(prepared, name).model
    return _dependence_stage(prepared, name)[0].model


def _size(prepared: Prepared, name: str) -> int:
    return prepared.pilots[name].coefficients.size if name in prepared.margins else 0


def _settings(prepared: Prepared, name: str) -> dict[str, Any]:
    """nutpie's settings. All stages have as many draws."""
    sampler, size, largest = prepared.spec.sampler, _size(prepared, name), _size(prepared, "obs")
    draws = _HUGE_DRAWS if largest > _HUGE else _LARGE_DRAWS if largest > _LARGE else _DRAWS
    settings = {
        "chains": sampler.chains,
        "draws": sampler.draws or draws,
        "tune": sampler.tune or _TUNE,
        "target_accept": sampler.target_accept,
        "maxdepth": sampler.max_depth or (4 if size > _HUGE else 5 if size > _LARGE else 10),
    }
    if name in prepared.margins:
        cases = len(prepared.margins[name].data.values)
        return settings | (_BY_DRAWS if size > _LARGE and cases < _FEW_CASES * size else {})
    curved_ridges = {
        "tune": 2 * settings["tune"],
        "target_accept": 1 - (1 - sampler.target_accept) / 8,
        "maxdepth": 10,
    }
    return settings | curved_ridges | compat.dense_mass_matrix()


def sample_stage(prepared: Prepared, name: str, seed: int, progress: bool) -> Trace:
    """Sample a stage. Unless the spec fixes the draws, chains that fail run again for longer."""
    sampler, settings, thinning = prepared.spec.sampler, _settings(prepared, name), 1
    with serial_blas():
        stage, pairs = (
            (_margins_stage(prepared, name), None)
            if name in prepared.margins
            else _dependence_stage(prepared, name)
        )
        if _size(prepared, name) > _LARGE:
            _log.info("A short run finds good coordinates for the %s", stage.label)
            stage = _margins_stage(
                prepared, name, sample(stage, seed, False, **_REHEARSAL)["posterior"]
            )
        size = sum(np.size(centre) for centre, _ in stage.start.values()) * sampler.chains
        for attempt in range(sampler.patience + 1):
            draws = settings["draws"] * thinning
            groups = sample(stage, seed + attempt, progress, **settings | {"draws": draws})
            trace = thinned(Trace(groups["posterior"], groups["sample_stats"], pairs), thinning)
            if sampler.draws or diagnostics.passes(trace.posterior, trace.stats):
                break
            if attempt == sampler.patience or 2 * draws * size > _MOST_VALUES:
                _log.warning("The budget for the %s ran out before its chains passed", stage.label)
                break
            _log.info("The chains do not pass yet, so they run again for twice as long")
            thinning, settings["tune"] = 2 * thinning, 2 * settings["tune"]
            if name in prepared.margins:
                stage = _margins_stage(prepared, name, trace.posterior)
            if trace.stats["diverging"].any():
                settings["target_accept"] = 1 - (1 - settings["target_accept"]) / 3
    return trace
