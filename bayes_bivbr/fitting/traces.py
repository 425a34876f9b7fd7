"""The stages' traces, from any sampler: checked, and joined into one posterior."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_bivbr._utils import compat
from bayes_bivbr.dependence.variogram import paper_names
from bayes_bivbr.errors import InputError, listing, warn
from bayes_bivbr.fitting.prepared import Prepared
from bayes_bivbr.margins import draws

# ArviZ's name of each statistic, and nutpie's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "tree_depth": "depth",
    "reached_max_treedepth": "maxdepth_reached",
}
_DIGIT = 1 / 16  # of a standard deviation; rounding adds at most 0.03% to a variance
_FLAGS = ("diverging", "reached_max_treedepth")


@dataclass(frozen=True)
class Trace:
    """One stage's draws, its sampler's statistics and, of a dependence stage, its pairs."""

    posterior: xr.Dataset
    stats: xr.Dataset
    pairs: xr.Dataset | None = None


def variables_of(prepared: Prepared, stage: str) -> tuple[str, ...]:
    """The variables that a fit keeps of a stage."""
    if stage in prepared.components:
        return draws.variable_names(prepared.layout.components[stage])
    return paper_names(prepared.spec.dependence.variogram)


def _standard_names(stats: xr.Dataset) -> xr.Dataset:
    found = {
        ours: stats[name].drop_attrs()
        for ours, theirs in _STATISTICS.items()
        for name in (theirs, ours)
        if name in stats and stats[name].dims == ("chain", "draw")
    }
    return xr.Dataset(found)


def thinned(trace: Trace, step: int) -> Trace:
    """Every `step`-th draw. A divergence or a full tree in between still shows."""
    stats, kept = _standard_names(trace.stats), {"draw": slice(None, None, step)}
    flags = {
        name: (("chain", "draw"), stats[name].values.reshape(stats.sizes["chain"], -1, step).any(2))
        for name in _FLAGS
        if name in stats
    }
    posterior = trace.posterior.isel(kept).copy(deep=step > 1)
    return replace(trace, posterior=posterior, stats=stats.isel(kept).assign(flags))


def _aligned(posterior: xr.Dataset, prepared: Prepared, stage: str) -> xr.Dataset:
    """A margins' trace, with its stations and covariates in the order of these data."""
    expected = draws.coordinates(prepared.layout, prepared.layout.components[stage])
    for dim, labels in expected.items():
        if dim not in posterior.coords:
            raise InputError(f"The trace of '{stage}' has no coordinate '{dim}'. Keep the model's.")
        found = [str(label) for label in posterior[dim].values]
        if sorted(found) != sorted(labels):
            kind = "stations" if dim.endswith("station") else f"labels of '{dim}'"
            raise InputError(
                f"The trace of '{stage}' has other {kind} than these data and this spec. It lacks "
                f"{listing(sorted(set(labels) - set(found))) or 'none'}, and has in addition "
                f"{listing(sorted(set(found) - set(labels))) or 'none'}. Give from_traces the "
                "data and the spec that pymc_models got."
            )
        posterior = posterior.assign_coords({dim: found}).sel({dim: list(labels)})
    return posterior


def from_user(given: Any, prepared: Prepared, stage: str) -> Trace:
    """An InferenceData, a DataTree or a posterior Dataset as a checked trace."""
    if isinstance(given, xr.Dataset):
        posterior, stats = given, xr.Dataset()
    elif hasattr(given, "posterior"):
        posterior = compat.group(given, "posterior")
        stats = (
            compat.group(given, "sample_stats") if hasattr(given, "sample_stats") else xr.Dataset()
        )
    else:
        raise InputError(f"The trace of '{stage}' has no posterior. Give the result of pm.sample.")
    names = list(variables_of(prepared, stage))
    if absent := [name for name in names if name not in posterior]:
        raise InputError(
            f"The trace of '{stage}' lacks {listing(absent, 20)}. Sample the model "
            f"pymc_models(...)['{stage}'], and keep its deterministic variables."
        )
    if not {"chain", "draw"} <= set(posterior.dims):
        raise InputError(f"The trace of '{stage}' needs the dimensions chain and draw.")
    posterior = posterior[names].transpose("chain", "draw", ...)
    if broken := [name for name in names if not np.isfinite(posterior[name].values).all()]:
        raise InputError(
            f"The trace of '{stage}' has draws of {listing(broken)} that are no numbers."
        )
    if stage in prepared.components:
        posterior = _aligned(posterior, prepared, stage)
    return Trace(posterior, _standard_names(stats))


def of_one_size(traces: Mapping[str, Trace]) -> dict[str, Trace]:
    """The traces with as many chains and draws as the smallest has, counted from 0."""
    least = {
        dim: min(trace.posterior.sizes[dim] for trace in traces.values())
        for dim in ("chain", "draw")
    }
    if any(t.posterior.sizes[dim] > size for t in traces.values() for dim, size in least.items()):
        warn(
            f"The traces differ in size, so the fit takes {least['chain']} chains of "
            f"{least['draw']} draws from each."
        )

    def cut(group: xr.Dataset) -> xr.Dataset:
        if not group.data_vars:
            return group
        kept = group.isel({dim: slice(size) for dim, size in least.items()}).drop_attrs()
        return kept.assign_coords({dim: np.arange(size) for dim, size in least.items()})

    return {
        name: replace(trace, posterior=cut(trace.posterior), stats=cut(trace.stats))
        for name, trace in traces.items()
    }


def statistics(traces: Mapping[str, Trace]) -> xr.Dataset:
    """Each stage's statistics under a suffix, and without one those of the observations' margins.

    `diverging` alone is true where any stage diverged.
    """
    out = traces["obs"].stats.copy() if "obs" in traces else xr.Dataset()
    for stage, trace in traces.items():
        for name, values in trace.stats.items():
            out[f"{name}_{stage}"] = values
        if "lp" in trace.stats:
            out[f"logp_{stage}"] = trace.stats["lp"]
    diverged = [trace.stats["diverging"] for trace in traces.values() if "diverging" in trace.stats]
    if diverged:
        out["diverging"] = xr.concat(diverged, "stage").any("stage")
    return out


def by_chain(samples: xr.Dataset, chains: int) -> xr.Dataset:
    """Split the dimension `sample` into chain and draw."""
    count = samples.sizes["sample"] // chains
    variables = {
        name: (("chain", "draw", *v.dims[1:]), v.values.reshape(chains, count, *v.shape[1:]))
        for name, v in samples.items()
    }
    labels = {"chain": np.arange(chains), "draw": np.arange(count), **samples.coords}
    return xr.Dataset(variables, labels)


def without_idle_digits(posterior: xr.Dataset) -> xr.Dataset:
    """The stations' parameters, rounded to a small part of their posterior sd.

    They are most of a fit. The digits that go are the sampler's noise, which would not compress.
    """
    rounded = {}
    for name, values in posterior.items():
        sd = values.values.std(axis=(0, 1))
        if {"station", "forecast_station"} & set(values.dims) and np.all(sd > 0):
            step = np.exp2(np.floor(np.log2(_DIGIT * sd)))
            rounded[name] = values.copy(data=np.round(values.values / step) * step)
    return posterior.assign(rounded)
