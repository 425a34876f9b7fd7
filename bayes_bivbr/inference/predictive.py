"""Prior and posterior predictive draws, and the log likelihood by day, as ArviZ's groups."""

import numpy as np
import xarray as xr

from bayes_bivbr.extremes import gev
from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.likelihood import pointwise
from bayes_bivbr.extremes.parameters import FAMILIES
from bayes_bivbr.extremes.variograms import gamma_matrix
from bayes_bivbr.inference import hierarchy, stages
from bayes_bivbr.inference.layout import Layout
from bayes_bivbr.inference.training import regression
from bayes_bivbr.simulation.api import simulate
from bayes_bivbr.spec import Spec


def prior_samples(layout: Layout, spec: Spec, size: int, rng: np.random.Generator) -> xr.Dataset:
    """Draws of every variable of the posterior from the prior, as one chain."""
    parts = [
        hierarchy.to_variables(
            layout,
            name,
            hierarchy.draw_prior(hierarchy.hierarchy(layout, name, spec.priors), size, rng),
        )
        for name in layout.components
    ]
    prior = stages.variogram_prior(layout, spec)
    free = prior.mean + prior.sd * rng.normal(size=(size, len(prior.mean)))
    return stages.by_chain([*parts, stages.variogram_variables(prior, free)], 1)


def _flat(draws: xr.Dataset) -> xr.Dataset:
    return draws.stack(sample=("chain", "draw"), create_index=False).transpose("sample", ...)


def replicate(
    layout: Layout,
    spec: Spec,
    draws: xr.Dataset,
    table: dict[str, Array],
    times: Array,
    rng: np.random.Generator,
) -> xr.Dataset:
    """Simulate all components jointly on the given days, once for each of the draws."""
    samples, parts = _flat(draws), list(layout.components.values())
    counts = [len(part.stations) for part in parts]
    xy, component = (
        layout.network.xy[np.concatenate([part.stations for part in parts])],
        np.repeat(range(len(parts)), counts),
    )
    variograms = FAMILIES[spec.dependence.variogram].from_paper(samples)
    gumbel = np.array(
        [simulate(gamma_matrix(v, xy, component), len(times), rng) for v in variograms], np.float32
    )
    out = xr.Dataset(coords={"chain": draws["chain"], "draw": draws["draw"], "time": times})
    for part, values in zip(parts, np.split(gumbel, np.cumsum(counts)[:-1], axis=2), strict=True):
        days = layout.days(part.name, table, part.stations)
        for draw, point in enumerate(hierarchy.station_points(samples, part)):
            values[draw] = gev.from_gumbel(values[draw], *days.gev(point))
        out.coords[part.dim] = draws[part.dim]
        out[part.name] = (
            ("chain", "draw", "time", part.dim),
            values.reshape(draws.sizes["chain"], -1, *values.shape[1:]),
        )
    return out


def daily_log_likelihood(
    layout: Layout,
    spec: Spec,
    posterior: xr.Dataset,
    table: dict[str, Array],
    observed: dict[str, Array],
    times: Array,
) -> xr.Dataset:
    """The margins' log density summed over each day's stations, as if they were independent."""
    out = xr.Dataset(coords={"chain": posterior["chain"], "draw": posterior["draw"], "time": times})
    samples = _flat(posterior)
    for name, part in layout.components.items():
        data = regression(layout, name, table, observed[name], spec.margins.stray_probability)
        jacobian = np.where(
            np.isfinite(data.values), np.log(layout.days(name, table, part.stations).factor.T), 0
        )
        daily = np.array(
            [
                pointwise(point, data)[:, 0].sum(axis=0)
                for point in hierarchy.station_points(samples, part)
            ]
        )
        out[name] = (
            ("chain", "draw", "time"),
            (daily - jacobian.sum(axis=0)).reshape(posterior.sizes["chain"], -1, len(times)),
        )
    return out
