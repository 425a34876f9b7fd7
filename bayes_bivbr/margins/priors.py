"""The spec's priors, laid out over one component's terms."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_bivbr._utils.settings import Normal
from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins.layout import Component, Layout, Places
from bayes_bivbr.spec import Spec

# Below an upper shape of -0.5 the likelihood is irregular, and from 0.5 on there is no variance.
# A skew of 1 would leave one tail no length.
SHAPE_BOUNDS = {
    "shape": (-0.8, 0.5),
    "lower_shape": (-2.0, 0.5),
    "upper_shape": (-0.3, 0.4),
    "skew": (-0.8, 0.8),
}


class Moments(NamedTuple):
    """Means and standard deviations of independent normal priors."""

    mean: Array
    sd: Array


@dataclass(frozen=True)
class MarginPriors:
    """The priors of the parameters that stations share."""

    sites: Array  # (stations, site terms) the design of the trend
    trend: Moments  # (site terms, terms)
    log_spread: Moments  # (terms,)
    logit_share: Normal
    coupling: Normal
    shapes: Moments  # as `Component.shape_names`
    shape_bounds: Array  # (shapes, 2)
    shrunk: Array  # (site terms, terms) the entries of the trend that `shrinkage.py` acts on

    @property
    def shared_sd(self) -> Array:
        """The standard deviations of the trend, row by row, and then of the shapes."""
        return np.append(self.trend.sd, self.shapes.sd)


def _moments(priors: list[Normal], counts: list[int] | int) -> Moments:
    mean, sd = np.repeat([(prior.mean, prior.sd) for prior in priors], counts, axis=0).T
    return Moments(mean, sd)


def _reach(log_spreads: Array, sites: Array, places: Places) -> Array:
    """How far each site covariate may move each term, beside how far it may move the location.

    That is about as far as stations differ in the term. For the log scale's slopes, this must hold
    even at the most unusual station. A lone summit would else be pooled with no other, and its own
    days cannot tell those slopes from its intercept.
    """
    reach = np.tile(np.exp(log_spreads), (sites.shape[1] - 1, 1))
    reach[:, places.scale_slopes] /= np.abs(sites[:, 1:]).max(axis=0)[:, None]
    return reach


def margin_priors(layout: Layout, component: Component, spec: Spec) -> MarginPriors:
    """Give each term of a component its prior."""
    priors = spec.priors
    counts = [1, len(component.loc.names), 1, len(component.scale.names)]
    means = _moments([priors.loc, priors.loc_slope, priors.log_scale, priors.scale_slope], counts)
    spreads = [priors.loc_spread, priors.slope_spread, priors.scale_spread, priors.slope_spread]
    log_spread = _moments(spreads, counts)
    sites = layout.site_values[component.stations]
    reach = _reach(log_spread.mean - priors.loc_spread.mean, sites, component.places)
    shrunk = np.full((sites.shape[1], len(component.terms)), spec.margins.adjust)
    shrunk &= spec.method == "bayesian"
    shrunk[0] &= component.places.are_slopes & (spec.margins.normalisation == "learned")
    return MarginPriors(
        sites=sites,
        trend=Moments(
            np.vstack([means.mean, priors.site_effect.mean * reach]),
            np.vstack([means.sd, priors.site_effect.sd * reach]),
        ),
        log_spread=log_spread,
        logit_share=priors.spatial_share,
        coupling=priors.coupling,
        shapes=_moments([getattr(priors, name) for name in component.shape_names], 1),
        shape_bounds=np.array([SHAPE_BOUNDS[name] for name in component.shape_names]),
        shrunk=shrunk,
    )
