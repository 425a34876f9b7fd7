"""What the Bayesian and the classical fit share: the data of the dependence stage."""

import numpy as np
import xarray as xr

from bayes_bivbr.data import quality
from bayes_bivbr.errors import warn
from bayes_bivbr.extremes import gev
from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.madogram import day_blocks
from bayes_bivbr.extremes.parameters import FAMILIES
from bayes_bivbr.extremes.variograms import KINDS
from bayes_bivbr.inference.calibration import VariogramPrior
from bayes_bivbr.inference.layout import Layout
from bayes_bivbr.inference.pairs import Pairs, estimate_pairs
from bayes_bivbr.inference.training import Training, fitted_gev
from bayes_bivbr.spec import Spec


def variogram_prior(layout: Layout, spec: Spec) -> VariogramPrior:
    """The spec's priors, with a third of the median distance between stations as reference."""
    family = FAMILIES[spec.dependence.variogram]
    priors = [getattr(spec.priors, name) for name in family.priors]
    mean, sd = np.array([(prior.mean, prior.sd) for prior in priors]).T
    return VariogramPrior(family, 2 * layout.network.far / 3, mean, sd)


def residuals(training: Training, points: dict[str, Array]) -> Array:
    """(value - loc) / scale as (components, stations, days), at each component's point."""
    out = np.full((len(points), len(training.layout.labels), training.data.sizes["time"]), np.nan)
    for place, (name, point) in enumerate(points.items()):
        data = training.regressions[name]
        loc, scale = fitted_gev(data, point)
        out[place, training.layout.components[name].stations] = (data.values - loc) / scale
    return out


def dependence_pairs(
    training: Training, spec: Spec, standard: Array, blocks: Array | None = None
) -> Pairs:
    """The pairs of the residuals; by default the jackknife has 30 to 100 blocks of about a week."""
    days = standard.shape[2]
    if blocks is None:
        blocks = day_blocks(days, spec.dependence.blocks or int(np.clip(days // 6, 30, 100)))
    # Rounding keeps tied values tied through the arithmetic of standardising.
    return estimate_pairs(
        standard.round(10), training.layout.network.xy, blocks, spec.dependence.max_pairs
    )


def pairs_group(pairs: Pairs) -> xr.Dataset:
    """The estimated extremal coefficients, as a fit keeps them."""
    kind, lag = np.divmod(pairs.cell, len(pairs.lags))
    stations = pairs.index % (len(pairs.series) // (2 if kind.max() else 1))
    columns = {
        "theta": pairs.estimate,
        "error": pairs.error,
        "kind": kind.astype(np.int8),
        "lag_x": pairs.lags[lag, 0],
        "lag_y": pairs.lags[lag, 1],
        "first": stations[:, 0].astype(np.int32),
        "second": stations[:, 1].astype(np.int32),
    }
    attrs = {"kinds": " ".join(KINDS), "blocks": len(np.unique(pairs.blocks))}
    return xr.Dataset({name: ("pair", values) for name, values in columns.items()}, attrs=attrs)


def goodness_of_fit(training: Training, standard: Array, points: dict[str, Array]) -> xr.Dataset:
    """Pooled quantiles of the residuals on the Gumbel scale. Warns where the GEV fits poorly."""
    probability = np.exp(-np.exp(-np.linspace(-2, 7, 46)))
    out = xr.Dataset(coords={"probability": probability})
    for z, (name, point) in zip(standard, points.items(), strict=True):
        gumbel = gev.to_gumbel(z, 0.0, 1.0, point[0, -1])
        present = np.sort(np.clip(gumbel[~np.isnan(gumbel)], -10, 30))
        seen = np.minimum(probability, 1 - probability) * len(present) >= 1
        out[f"gumbel_{name}"] = (
            "probability",
            np.where(seen, np.quantile(present, probability), np.nan),
        )
        middle = (
            present.searchsorted(present, "left") + present.searchsorted(present, "right")
        ) / 2
        distance = np.abs(middle / len(present) - np.exp(-np.exp(-present))).max()
        if distance > 0.05 + 0.6 / np.sqrt(z.shape[1]):
            warn(
                f"The GEV fits '{name}' poorly: its distribution function is off by up to "
                f"{distance:.2f}. Expect a miscalibrated ensemble. Check that the values are "
                "maxima, or add covariates."
            )
        if (stray := gumbel > np.log(len(present)) + 7).any():
            values = training.data[name].values.reshape(*z.T.shape, -1).max(axis=2)
            warn(
                f"The fitted GEV cannot reach these values of '{name}': "
                f"{quality.name_cases(training.data, stray.T, values)}."
            )
    return out


def by_chain(parts: list[xr.Dataset], chains: int) -> xr.Dataset:
    """Merge variables, and split their dimension `sample` into chain and draw."""
    samples = xr.merge(parts, compat="override", join="exact")
    draws = samples.sizes["sample"] // chains
    variables = {
        name: (("chain", "draw", *v.dims[1:]), v.values.reshape(chains, draws, *v.shape[1:]))
        for name, v in samples.items()
    }
    return xr.Dataset(
        variables, {"chain": np.arange(chains), "draw": np.arange(draws), **samples.coords}
    )


def variogram_variables(prior: VariogramPrior, free: Array) -> xr.Dataset:
    """The paper's parameters of (samples, p) free coordinates."""
    paper = prior.family.to_paper(np.array([prior.internal(row) for row in free]))
    return xr.Dataset({name: ("sample", values) for name, values in paper.items()})
