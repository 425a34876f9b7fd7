"""The margins' hierarchical prior and its draws, in standardised units. No PyMC here.

Coefficient k at the stations is  sites @ trend[:, k] + spread[k] * e_k.  For the two intercepts,
e_k is a spatial field for the share `share` of its variance; otherwise it is independent. The log
scale's intercept also follows the location's deviation, by the factor `coupling`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import expit

from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.inference.layout import Component, Layout
from bayes_bivbr.spec import Normal, Priors

SHAPE_BOUNDS = (-0.8, 0.5)
SHAPE_LOW, SHAPE_WIDTH = SHAPE_BOUNDS[0], SHAPE_BOUNDS[1] - SHAPE_BOUNDS[0]


class Draws(NamedTuple):
    """Draws of one component's margins, along the first axis."""

    coef: Array  # (draws, stations, m)
    shape: Array  # (draws,)
    trend: Array  # (draws, 1 + r, m)
    spread: Array  # (draws, m)
    share: Array  # (draws, 2)
    coupling: Array  # (draws,)


@dataclass(frozen=True)
class Hierarchy:
    """The prior of one component. Each `*_prior` stacks means and standard deviations."""

    split: int
    sites: Array  # (n, 1 + r)
    axes: Array  # eigenvectors and eigenvalues of the stations' spatial correlation
    strengths: Array
    trend_prior: Array  # (2, 1 + r, m)
    spread_prior: Array  # (2, m), of the log
    share_prior: Array  # (2,), of the logit
    coupling_prior: Array
    shape_prior: Array

    def variances(self, share: Array) -> Array:
        """Eigenvalues (..., n) of an intercept's correlation matrix."""
        return share[..., None] * self.strengths + 1 - share[..., None]


def hierarchy(layout: Layout, name: str, priors: Priors) -> Hierarchy:
    """Lay the spec's priors out over a component's coefficients."""
    component = layout.components[name]

    def pair(prior: Normal) -> Array:
        return np.array([prior.mean, prior.sd])

    def by_term(loc: Normal, loc_slope: Normal, scale: Normal, scale_slope: Normal) -> Array:
        counts = [1, len(component.loc.names), 1, len(component.scale.names)]
        return np.repeat([pair(p) for p in (loc, loc_slope, scale, scale_slope)], counts, axis=0).T

    xy, sites = layout.network.xy[component.stations], layout.site_values[component.stations]
    strengths, axes = np.linalg.eigh(layout.correlation(xy, xy))
    spread = by_term(
        priors.loc_spread, priors.slope_spread, priors.scale_spread, priors.slope_spread
    )
    mean = by_term(priors.loc, priors.loc_slope, priors.log_scale, priors.scale_slope)
    # A station covariate may move each coefficient about as far as stations differ in it.
    effect = pair(priors.site_effect)[:, None] * np.exp(spread[0] - spread[0, 0])
    trend = np.stack([mean, *[effect] * (sites.shape[1] - 1)], axis=1)
    others = (pair(p) for p in (priors.spatial_share, priors.coupling, priors.shape))
    return Hierarchy(component.split, sites, axes, np.maximum(strengths, 0), trend, spread, *others)


def draw_prior(prior: Hierarchy, size: int, rng: np.random.Generator) -> Draws:
    """Independent draws from the prior."""
    from scipy.stats import truncnorm  # slow to import, and prediction does without

    def normal(stacked: Array, *shape: int) -> Array:
        return stacked[0] + stacked[1] * rng.normal(size=(size, *(shape or stacked.shape[1:])))

    trend, spread = normal(prior.trend_prior), np.exp(normal(prior.spread_prior))
    share, coupling = expit(normal(prior.share_prior, 2)), normal(prior.coupling_prior)
    noise = rng.normal(size=(size, len(prior.sites), spread.shape[1]))
    for which, k in enumerate((0, prior.split)):
        noise[..., k] = (noise[..., k] * np.sqrt(prior.variances(share[:, which]))) @ prior.axes.T
    noise *= spread[:, None]
    noise[..., prior.split] += coupling[:, None] * noise[..., 0]
    mean, sd = prior.shape_prior
    shape = truncnorm.rvs(*(np.array(SHAPE_BOUNDS) - mean) / sd, mean, sd, size, random_state=rng)
    return Draws(prior.sites @ trend + noise, shape, trend, spread, share, coupling)


def draw_new_sites(
    prior: Hierarchy, draws: Draws, sites: Array, correlation: Array, rng: np.random.Generator
) -> Array:
    """Coefficients (draws, new, m) at sites with a design and a (new, n) spatial correlation.

    Each site's law is exact. What the stations leave open is drawn independently between sites.
    """
    deviation = draws.coef - prior.sites @ draws.trend
    deviation[..., prior.split] -= draws.coupling[:, None] * deviation[..., 0]
    new = (
        rng.normal(size=(len(draws.shape), len(sites), draws.spread.shape[1]))
        * draws.spread[:, None]
    )
    rotated = correlation @ prior.axes
    for which, k in enumerate((0, prior.split)):
        share = draws.share[:, which]
        gain = share[:, None] / prior.variances(share)
        explained = (gain * share[:, None]) @ (rotated**2).T
        new[..., k] *= np.sqrt(np.maximum(1 - explained, 0))
        new[..., k] += (gain * (deviation[..., k] @ prior.axes)) @ rotated.T
    new[..., prior.split] += draws.coupling[:, None] * new[..., 0]
    return sites @ draws.trend + new


def station_variables(
    layout: Layout, component: Component, coef: Array, shape: Array
) -> xr.Dataset:
    """Station parameters in the data's units, along the dimension `sample`."""
    name, dim, split, unit = component.name, component.dim, component.split, component.unit
    out = xr.Dataset(coords={dim: np.array(layout.labels, object)[component.stations]})
    out[f"shape_{name}"] = "sample", shape
    out[f"loc_{name}"] = ("sample", dim), component.centre + unit * coef[..., 0]
    out[f"scale_{name}"] = ("sample", dim), unit * np.exp(coef[..., split])
    slopes = {"loc": unit * coef[..., 1:split], "scale": coef[..., split + 1 :]}
    for part, design in (("loc", component.loc), ("scale", component.scale)):
        if design.names:
            axis = f"{part}_covariate_{name}"
            out.coords[axis] = np.array(design.names, object)
            out[f"{part}_slope_{name}"] = ("sample", dim, axis), slopes[part].astype(np.float32)
    return out


def to_variables(layout: Layout, name: str, draws: Draws) -> xr.Dataset:
    """A component's part of the posterior, along the dimension `sample`."""
    component, term = layout.components[name], f"term_{name}"
    out = station_variables(layout, component, draws.coef, draws.shape)
    out.coords[term] = np.array(component.terms, object)
    out.coords["site_term"] = np.array(["mean", *layout.site_design.names], object)
    out.coords["intercept"] = np.array(["loc", "log_scale"], object)
    out[f"trend_{name}"] = ("sample", "site_term", term), draws.trend
    out[f"spread_{name}"] = ("sample", term), draws.spread
    out[f"spatial_share_{name}"] = ("sample", "intercept"), draws.share
    out[f"coupling_{name}"] = "sample", draws.coupling
    return out


def station_points(samples: xr.Dataset, component: Component) -> Array:
    """Standardised coefficients and shape (samples, stations, m + 1) from posterior variables."""
    name, unit = component.name, component.unit
    loc = samples[f"loc_{name}"].values[..., None]

    def slopes(part: str) -> Array:
        key = f"{part}_slope_{name}"
        return samples[key].values.astype(float) if key in samples else loc[..., :0]

    log_scale = np.log(samples[f"scale_{name}"].values[..., None] / unit)
    shape = samples[f"shape_{name}"].values[:, None, None] + 0 * loc
    return np.concatenate(
        [(loc - component.centre) / unit, slopes("loc") / unit, log_scale, slopes("scale"), shape],
        axis=2,
    )


def from_variables(samples: xr.Dataset, component: Component) -> Draws:
    """The inverse of `to_variables`."""
    names = ("shape", "trend", "spread", "spatial_share", "coupling")
    others = (samples[f"{key}_{component.name}"].values for key in names)
    return Draws(station_points(samples, component)[..., :-1], *others)
