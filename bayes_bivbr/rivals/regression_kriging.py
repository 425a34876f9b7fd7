"""The rival at sites that no fit has seen: regression kriging, as geostatisticians make maps.

    y[t, i] = covariates[t, i] . slopes + lasting[i] + daily[t, i]

y is the observation after a Box-Cox transform. The *lasting* part is a regression on the site's
covariates, a spatial field and a nugget. The *daily* part is common to all sites, a spatial field
and a nugget. All is normal, and fitted by maximum likelihood: the daily part to the differences
from each station's mean, and the lasting part to those means.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from scipy.special import boxcox

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.normalise import drivers, station_means
from bayes_bivbr.margins import covariates
from bayes_bivbr.margins.covariates import Drivers
from bayes_bivbr.margins.design import fit_design
from bayes_bivbr.margins.network import Network
from bayes_bivbr.margins.recipes import Recipe
from bayes_bivbr.rivals.copula import decay_correlation, likeliest_decay

_POWERS = (0.0, 0.5, 1.0)  # of the transform, for a quantity that starts at 0; 0 is the log
_LEAST = 0.1  # of the mean observation: what a smaller value counts as, since 0 has no log
_ROUNDS = 3  # between the slopes and the covariances; the third changes next to nothing
_MOST_ERROR = 4.5  # standard deviations that an error counts as, so that a fault does little harm


class Study(NamedTuple):
    """What the rival gets, at one lead time. The network's stations come first, then new sites."""

    train: xr.Dataset  # at the network's stations
    test: xr.Dataset  # at all sites; its observations are the reports
    network: Network
    xy: Array  # (sites, 2)
    site_values: Array  # (sites, terms) the model's own design of the terrain
    recipe: Recipe
    extra: tuple[str, ...]  # the user's daily covariates
    starts_at_zero: bool


class _Transform(NamedTuple):
    power: float | None  # None leaves the values as they are
    least: float

    def __call__(self, values: Array) -> Array:
        return values if self.power is None else boxcox(np.maximum(values, self.least), self.power)

    def back(self, y: Array) -> Array:
        if self.power is None:
            return y
        return np.maximum(1 + self.power * y, 0) ** (1 / self.power) if self.power else np.exp(y)

    def log_slope(self, values: Array) -> float:
        """Summed over the values that are present."""
        if self.power is None:
            return 0.0
        return float((self.power - 1) * np.nansum(np.log(np.maximum(values, self.least))))


def _designs(study: Study, transform: _Transform) -> tuple[Array, Array]:
    """The (time, sites, slopes) covariates of training and the test, from transformed drivers."""
    count = len(study.network.xy)

    def given(data: xr.Dataset) -> Drivers:
        fields, sites = drivers(data, study.extra), np.arange(data.sizes["station"])
        fields |= {name: transform(fields[name]) for name in ("m", "forecast") if name in fields}
        fields = {name: fields[name] for name in study.network.climate}
        at_stations = {name: values[:, :count] for name, values in fields.items()}
        times, own = data["time"].values, np.where(sites < count, sites, -1)
        leads = np.full(len(times), np.nan)
        return Drivers(times, leads, study.xy[sites], own, fields, at_stations)

    training = given(study.train)
    climate = {name: station_means(values) for name, values in training.at_sites.items()}
    network = covariates.learn(replace(study.network, climate=climate), training, from_zero=False)
    past, now = (
        covariates.build_table(network, own, True) for own in (training, given(study.test))
    )
    names = study.recipe.available(past, training.times, study.extra).loc
    rows = np.isfinite(sum((past[name] for name in names), study.train["obs"].values))
    design = fit_design(past, names, rows, clipped=(*covariates.SEASON, *covariates.HALF_SEASON))
    return design(past, past["one"].shape)[..., 1:], design(now, now["one"].shape)[..., 1:]


def _misfit(residuals: Array, covariance: Array) -> float:
    """Twice the negative log likelihood of independent (rows, sites) residuals."""
    root = cho_factor(covariance)
    squares = (residuals.T * cho_solve(root, residuals.T)).sum()
    return float(2 * len(residuals) * np.log(root[0].diagonal()).sum() + squares)


def _lasting_covariance(study: Study, means: Array, noise: Array, seen: Array) -> Array:
    """Between all sites. Each site covariate has its own variance, which shrinks its effect."""
    from scipy import optimize

    def covariance(point: Array, km: Array, design: Array) -> Array:
        reach, field, nugget, *of_terms = np.exp(point)
        spatial = field * np.exp(-km / (reach * study.network.far)) + nugget * np.eye(len(km))
        return unit * (spatial + design * [100, *of_terms] @ design.T)

    km, unit = cdist(study.xy, study.xy), means.var() + noise.diagonal().mean()
    fitted = km[np.ix_(seen, seen)], study.site_values[seen]
    found = optimize.minimize(
        lambda point: _misfit(means[None], covariance(point, *fitted) + noise),
        np.append(0, np.full(1 + study.site_values.shape[1], -1.5)),
        bounds=[(-3, 2), *[(-9, 2)] * (1 + study.site_values.shape[1])],
        tol=1e-6,
    )
    return covariance(found.x, km, study.site_values)


@dataclass(frozen=True)
class _Fitted:
    transform: _Transform
    expected: Array  # (time, sites) y on the test's days, without their reports
    covariance: Array  # (sites, sites) of its errors
    misfit: float  # of the training observations, in their own units


def _fit(study: Study, transform: _Transform) -> _Fitted:
    past, now = _designs(study, transform)
    obs = np.where(np.isfinite(past).all(axis=2), study.train["obs"].values, np.nan)
    seen = np.flatnonzero(np.isfinite(obs).any(axis=0))
    level, present = np.nanmean(transform(obs)), np.isfinite(obs[:, seen])
    table = np.dstack([past, transform(obs) - level])[:, seen]  # y is the last column
    table = np.where(present[..., None], table, 0.0)
    days = present.sum(axis=0)
    means = table.sum(axis=0) / days[:, None]
    anomalies = (table - means) * present[..., None]
    overlap = (1.0 * present).T @ present / np.outer(days, days)

    daily, of_means = np.eye(len(study.xy)), np.eye(len(seen))
    among = np.ix_(seen, seen)
    for _ in range(_ROUNDS):
        # Generalised least squares, in which a gap counts as an anomaly of 0.
        weighted = np.linalg.inv(daily[among]) @ anomalies
        products = np.tensordot(anomalies, weighted, ((0, 1), (0, 1)))
        products += means.T @ np.linalg.solve(of_means, means)
        slopes = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1])[0]
        errors, offsets = (own @ np.append(-slopes, 1) for own in (anomalies, means))
        limit = _MOST_ERROR * errors[present].std()
        errors = errors.clip(-limit, limit)
        variance = (errors**2).sum() / (days - 1).sum()
        scores = np.where(present, errors / np.sqrt(variance), np.nan)
        decay = likeliest_decay(scores, study.xy[seen], study.network.far)
        daily = variance * decay_correlation(decay, study.xy)
        lasting = _lasting_covariance(study, offsets, daily[among] * overlap, seen)
        of_means = lasting[among] + daily[among] * overlap

    weights = np.linalg.solve(of_means, lasting[seen])
    misfit = _misfit(errors, daily[among]) * present.mean() + _misfit(offsets[None], of_means)
    return _Fitted(
        transform,
        expected=level + now @ slopes + offsets @ weights,
        covariance=daily + lasting - lasting[:, seen] @ weights,
        misfit=misfit - 2 * transform.log_slope(obs),
    )


def regression_kriging(study: Study, members: int, rng: np.random.Generator) -> Array:
    """Members (time, new sites, member) on the test's days, site by site."""
    least = _LEAST * float(study.train["obs"].mean())
    powers = _POWERS if study.starts_at_zero and least > 0 else [None]
    fits = (_fit(study, _Transform(power, least)) for power in powers)
    best = min(fits, key=lambda own: own.misfit)

    new, covariance = slice(len(study.network.xy), None), best.covariance
    limit = _MOST_ERROR * np.sqrt(covariance.diagonal())
    errors = (best.transform(study.test["obs"].values) - best.expected).clip(-limit, limit)
    mean, variance = best.expected[:, new].copy(), np.empty(best.expected[:, new].shape)
    for day, own in enumerate(errors):
        given = np.isfinite(own)
        weights = np.linalg.solve(covariance[np.ix_(given, given)], covariance[given, new])
        mean[day] += own[given] @ weights
        variance[day] = covariance.diagonal()[new] - (weights * covariance[given, new]).sum(axis=0)
    noise = rng.normal(size=(*mean.shape, members))
    return best.transform.back(mean[..., None] + np.sqrt(variance)[..., None] * noise)
