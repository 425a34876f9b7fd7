"""The covariates of the margins: chosen and whitened in training, rebuilt alike in prediction."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bayes_bivbr.data.dates import calendar
from bayes_bivbr.extremes.jit import Array

SEASON = ("season_sin", "season_cos")


@dataclass(frozen=True)
class Network:
    """The training stations, from which neighbourhood averages are always taken."""

    xy: Array  # (n, 2)
    near: float  # km, bandwidth of the near average
    far: float
    climate: Mapping[str, Array]  # each driver's (n,) mean over the training days

    def weights(self, xy: Array, own: Array, bandwidth: float) -> Array:
        """Kernel weights (sites, n). `own` is each site's place in the network, or -1."""
        weights = np.exp(-cdist(xy, self.xy, "sqeuclidean") / (2 * bandwidth**2)) + 1e-12
        weights[own >= 0, own[own >= 0]] = 1e-18  # counts only when all the others are missing
        return weights


def _weighted_mean(values: Array, weights: Array) -> Array:
    """Day by day, so that rounding does not depend on which other days are present."""
    present = np.isfinite(values)
    out = np.full((len(values), len(weights)), np.nan)
    for day in np.flatnonzero(present.any(axis=1)):
        total, mass = (weights @ np.column_stack([np.nan_to_num(values[day]), present[day]])).T
        out[day] = total / mass
    return out


def build(
    network: Network,
    times: Array,
    xy: Array,
    own: Array,
    fields: Mapping[str, Array],
    sources: Mapping[str, Array],
    fill: bool,
) -> dict[str, Array]:
    """All covariates (time, sites), from drivers at the sites and, as `sources`, in the network.

    With `fill`, a missing driver becomes the site's mean plus its neighbours' anomaly.
    """
    near, far = network.weights(xy, own, network.near), network.weights(xy, own, network.far)
    out = {"one": np.ones((len(times), len(xy)))}
    for name, climate in network.climate.items():
        usual = np.where(own >= 0, climate[own], near @ climate / near.sum(axis=1))
        anomaly, values = sources[name] - climate, fields[name]
        nearby = _weighted_mean(anomaly, near)
        if name in ("m", "forecast"):
            for suffix, mean in (("near", nearby), ("far", _weighted_mean(anomaly, far))):
                out[f"{name}_{suffix}"] = np.where(np.isnan(mean), values - usual, mean)
        out[name] = np.where(np.isnan(values), usual + nearby, values) if fill else values
    if "m" in out:
        out["m_squared"] = (out["m"] - network.climate["m"].mean()) ** 2
    if (dates := calendar(times)) is not None:
        angle = 2 * np.pi * dates.day_of_year.to_numpy()[:, None] / 365.25 + np.zeros(len(xy))
        out |= dict(zip(SEASON, (np.sin(angle), np.cos(angle)), strict=True))
    return out


def learned_names(component: str, available: set[str], times: Array) -> tuple[list[str], list[str]]:
    """The covariates of a component's location and log scale in the learned normalisation."""
    loc = ["m", "m_near", "m_far", "s", "member_spread"]
    scale = [*loc, "m_squared"]
    if component == "obs":
        loc += ["forecast", "forecast_near", "forecast_far"]
        scale += ["forecast", "forecast_far"]
    season = list(SEASON) if has_seasons(times) else []
    return [n for n in loc + season if n in available], [
        n for n in scale + season if n in available
    ]


def has_seasons(times: Array) -> bool:
    """Whether the days can tell a yearly cycle from the weather of one season."""
    dates = calendar(times)
    return dates is not None and (dates[-1] - dates[0]).days >= 300 and dates.month.nunique() >= 3


@dataclass(frozen=True)
class Design:
    """Covariates made uncorrelated in order, each with unit variance in training."""

    names: tuple[str, ...]
    centre: Array
    whiten: Array  # (k, k) lower triangular
    low: Array
    high: Array

    def __call__(self, covariates: Mapping[str, Array], shape: tuple[int, ...]) -> Array:
        """The (time, sites, k) design."""
        out = np.zeros((*shape, len(self.names)))
        for k, name in enumerate(self.names):
            column = np.clip(covariates[name], self.low[k], self.high[k]) - self.centre[k]
            out += column[..., None] * self.whiten[:, k]
        return out


def fit_design(
    covariates: Mapping[str, Array], names: list[str], rows: Array, bounded: bool
) -> Design:
    """Whiten over the (time, sites) `rows`, leaving out a covariate that earlier ones determine.

    The season, and with `bounded` every covariate, is later clipped to its training range: an
    extrapolated log scale would explode.
    """
    table = np.array([covariates[name][rows] for name in names]).reshape(len(names), rows.sum())
    centre = table.mean(axis=1)
    covariance = (table - centre[:, None]) @ (table - centre[:, None]).T / rows.sum()
    kept: list[int] = []
    for k in range(len(names)):
        shared = covariance[k, kept] @ np.linalg.solve(
            covariance[np.ix_(kept, kept)], covariance[kept, k]
        )
        if covariance[k, k] - shared > 1e-6 * covariance[k, k] + 1e-20 * centre[k] ** 2:
            kept.append(k)
    clip = np.array([bounded or names[k] in SEASON for k in kept], bool)
    return Design(
        tuple(names[k] for k in kept),
        centre[kept],
        np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(kept, kept)])),
        np.where(clip, table[kept].min(axis=1), -np.inf),
        np.where(clip, table[kept].max(axis=1), np.inf),
    )
