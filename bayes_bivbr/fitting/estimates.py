"""The groups of a fit: from the stages' traces, or from the paper's point estimates."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.readers.dates import calendar
from bayes_bivbr.data.years import pace_of
from bayes_bivbr.dependence.madogram import day_blocks
from bayes_bivbr.dependence.pairs import as_group
from bayes_bivbr.dependence.target import with_smooth_errors, wls_optimum
from bayes_bivbr.fitting.diagnostics import convergence
from bayes_bivbr.fitting.prepared import Prepared
from bayes_bivbr.fitting.traces import Trace, by_chain, of_one_size, statistics
from bayes_bivbr.margins import classical, draws
from bayes_bivbr.margins.adjustment import adjust, adjust_by_simulation
from bayes_bivbr.simulation.api import simulate

_log = logging.getLogger("bayes_bivbr")
_SIMULATED_DAYS = 3000  # the shape's standard error is then off by about 5%


def _has_a_process_to_go_by(prepared: Prepared) -> bool:
    """The process knows nothing of spells of weather, so daily values go by blocks in any case."""
    times = prepared.training.data["time"].values
    return prepared.spec.margins.adjust_by == "process" and pace_of(times).kind != "days"


def _simulated_records(prepared: Prepared) -> Array:
    """Fields (records, days, stations) of a process that is fitted to all values, high or low."""
    spec, prior = prepared.spec, prepared.variogram_prior
    of_all_values = spec.model_copy(
        update={"dependence": spec.dependence.model_copy(update={"above": 0.0})}
    )
    pairs = with_smooth_errors(replace(prepared, spec=of_all_values).pairs("dependence"), prior)
    variogram = prior.variogram(wls_optimum(pairs, prior, starts=3))
    xy = prepared.layout.network.xy[prepared.layout.components["obs"].stations]
    days = len(prepared.training.days)
    records = math.ceil(_SIMULATED_DAYS / days)
    fields = simulate(variogram.matrix(xy, np.zeros(len(xy), int)), records * days, 0)
    return fields.reshape(records, days, len(xy))


def _adjusted(prepared: Prepared, name: str, posterior: xr.Dataset) -> xr.Dataset:
    """A component's draws, widened for the dependence that their likelihood ignores."""
    own = prepared.components[name]
    margins, component = own.margins, own.margins.component
    sampled = draws.from_variables(draws.as_samples(posterior), component)
    if prepared.spec.margins.adjust:
        _log.debug("Widening the margins of '%s' for dependence between stations and days", name)
        if _has_a_process_to_go_by(prepared):
            fields = _simulated_records(prepared)
            sampled = adjust_by_simulation(
                sampled, margins.data, margins.rows, fields, margins.priors, component.places
            )
        else:
            sampled = adjust(sampled, margins.data, own.blocks, margins.priors, component.places)
    variables = draws.to_variables(prepared.layout, component, sampled)
    return by_chain(variables, posterior.sizes["chain"])


def variogram_draws(prepared: Prepared, traces: Mapping[str, Trace]) -> xr.Dataset:
    """Over all lead times."""
    variograms = [traces[stage].posterior for stage in prepared.dependence_stages]
    if len(variograms) == 1:
        return variograms[0]
    joined = xr.concat(variograms, "lead").assign_coords(lead=prepared.layout.network.leads)
    return joined.transpose("chain", "draw", "lead")


def _pairs(prepared: Prepared, traces: Mapping[str, Trace]) -> xr.Dataset:
    """The estimated extremal coefficients, over all lead times."""
    stages, leads = prepared.dependence_stages, prepared.layout.network.leads
    pairs = [traces[stage].pairs or as_group(prepared.pairs(stage)) for stage in stages]
    if len(stages) == 1:
        return pairs[0]
    pairs = [
        part.assign(pair_lead=("pair", np.full(part.sizes["pair"], lead)))
        for part, lead in zip(pairs, leads, strict=True)
    ]
    return xr.concat(pairs, "pair")


def from_sampling(prepared: Prepared, traces: dict[str, Trace]) -> dict[str, xr.Dataset]:
    """The groups of a Bayesian fit. `traces` is emptied as it is used, to save memory."""
    traces |= of_one_size(traces)
    stats, pairs = statistics(traces), _pairs(prepared, traces)
    variograms = variogram_draws(prepared, traces)
    margins = [
        _adjusted(prepared, name, traces.pop(name).posterior) for name in prepared.components
    ]
    posterior = xr.merge([*margins, variograms], compat="override", join="exact")
    groups = {
        "posterior": posterior,
        "convergence": convergence(posterior),
        "extremal_coefficients": pairs,
    }
    return groups | ({"sample_stats": stats} if stats.data_vars else {})


def _months(times: Array, count: int | None) -> Array:
    """The paper's jackknife blocks: each month, or twelve equal blocks where months are too few."""
    dates = calendar(times)
    months = np.zeros(1) if dates is None else (12 * dates.year + dates.month).to_numpy()
    if count or len(np.unique(months)) < 6:
        years = dates is None and len(times) < 100
        return day_blocks(len(times), count or (len(times) if years else 12))
    return months


def from_point_estimates(prepared: Prepared) -> dict[str, xr.Dataset]:
    """The groups of a classical fit. Its posterior is one draw: the estimate."""
    layout, prior, variables, tests = prepared.layout, prepared.variogram_prior, [], []
    for own in prepared.components.values():
        pilot, margins, component = own.pilot, own.margins, own.margins.component
        variables.append(draws.to_variables(layout, component, classical.as_draw(pilot)))
        labels = np.array(layout.labels, object)[component.stations]
        tests.append(classical.station_tests(component, margins.data, pilot, labels))
    blocks = _months(prepared.training.data["time"].values, prepared.spec.dependence.blocks)
    pairs = prepared.pairs("dependence", blocks)
    variogram = prior.variogram(wls_optimum(pairs, prior, penalty=0.01)).to_paper()
    variables.append(xr.Dataset({name: ("sample", [value]) for name, value in variogram.items()}))
    return {
        "posterior": by_chain(xr.merge(variables, compat="override", join="exact"), 1),
        "classical": xr.merge(tests, compat="override", join="exact"),
        "extremal_coefficients": as_group(pairs),
    }


def with_further_stage(
    groups: dict[str, xr.Dataset],
    name: str,
    posterior: xr.Dataset,
    table: xr.Dataset,
    stats: xr.Dataset,
) -> dict[str, xr.Dataset]:
    """The groups with further draws under `name`, whose convergence `table` joins the fit's own."""
    labelled = table.assign_coords(
        variable=np.array([f"{v} ({name})" for v in table["variable"].values], object)
    )
    out = groups | {
        name: posterior,
        "convergence": xr.concat([groups["convergence"], labelled], "variable"),
    }
    if "diverging" in stats and "diverging" in (own := groups.get("sample_stats", xr.Dataset())):
        diverged = stats["diverging"].reindex_like(own["diverging"], fill_value=False)
        either = {"diverging": own["diverging"] | diverged, f"diverging_{name}": diverged}
        out["sample_stats"] = own.assign(either)
    return out
