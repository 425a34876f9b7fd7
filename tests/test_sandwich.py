import numpy as np
import pytest
from bayes_bivbr.inference import cholesky, sandwich
from bayes_bivbr.inference.hierarchy import Draws, hierarchy
from bayes_bivbr.inference.pilot import pilot

import bayes_bivbr as bb
from bayes_bivbr.dependence.madogram import day_blocks
from bayes_bivbr.fitting.training import fitted_gev, prepare


@pytest.fixture(scope="module", params=["learned", "paper"])
def part(request, train):
    """Draws around the pilot point, with slopes or without."""
    spec = bb.load_spec({"margins": {"normalisation": request.param}})
    training = prepare(train.isel(station=slice(5)), spec)
    data, prior = training.regressions["obs"], hierarchy(training.layout, "obs", spec.priors)
    (point, spread), size = pilot(data, prior), 40_000
    coef, noise = point[:, :-1], np.random.default_rng(0).normal
    draws = Draws(
        coef + noise(0, 0.03, (size, *coef.shape)),
        point[0, -1] + noise(0, 0.02, size),
        coef.mean(axis=0) + noise(0, 0.03, (size, 1, len(spread))),
        spread[None],
        np.array([[0.3, 0.6]]),
        np.array([0.4]),
    )
    return sandwich.Margins(data, prior, draws)


def test_the_prior_precision_is_that_of_the_hierarchy(part):
    prior, draws = part.prior, part.draws
    x = np.random.default_rng(1).normal(size=part.size)
    coef, trend = x[:-1].reshape(6, -1)[:5], x[:-1].reshape(6, -1)[5:]
    deviation = coef - prior.sites @ trend
    deviation[:, prior.split] -= 0.4 * deviation[:, 0]
    square = ((trend / prior.trend_prior[1]) ** 2).sum() + (x[-1] / prior.shape_prior[1]) ** 2
    for k, column in enumerate((deviation / draws.spread).T):
        share = {0: 0.3, prior.split: 0.6}.get(k, 0)
        correlation = share * prior.axes * prior.strengths @ prior.axes.T + (1 - share) * np.eye(5)
        square += column @ np.linalg.solve(correlation, column)
    assert x @ sandwich._prior_precision(part) @ x == pytest.approx(square)


def test_the_factor_agrees_with_dense_algebra(part):
    matrix = sandwich._prior_precision(part) + sandwich._information(part)
    factor, identity = cholesky.factorise(matrix, part.slopes), np.eye(part.size)
    assert factor.colour(factor.whiten(identity)) == pytest.approx(matrix.toarray(), abs=1e-8)
    assert factor.whiten(identity) == pytest.approx(factor.colour(identity).T)
    assert factor.solve(matrix.toarray()) == pytest.approx(identity, abs=1e-8)


def test_draws_get_the_godambe_covariance(part, monkeypatch):
    prior, information = sandwich._prior_precision(part), sandwich._information(part)
    fixed = sandwich._station_information(part)
    monkeypatch.setattr(sandwich, "_station_information", lambda _: fixed)
    naive, blocks = np.linalg.inv((prior + information).toarray()), day_blocks(200, 12)
    errors = np.random.default_rng(2).multivariate_normal(np.zeros(part.size), naive, 40_000)
    errors -= errors.mean(axis=0)
    coef, trend, shape = np.split(errors, [part.draws.coef[0].size, -1], axis=1)
    part = part._replace(
        draws=part.draws._replace(
            coef=part.centre[:, :-1] + coef.reshape(part.draws.coef.shape),
            trend=trend[:, None],
            shape=part.centre[0, -1] + shape[:, 0],
        )
    )
    bread = cholesky.factorise(prior + information, part.slopes)
    scores = sandwich._jackknife_scores(part, blocks, bread)
    expected = naive @ (prior + scores @ scores.T) @ naive
    unit = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    found = np.cov(sandwich._deviations(sandwich.adjust([part], blocks, 1)[0]).T)
    assert np.abs((found - expected) / unit).max() < 0.05 < np.abs((naive - expected) / unit).max()


def test_a_value_at_the_end_of_the_support_does_not_blow_up_its_station(part, monkeypatch):
    point, values = part.centre, part.data.values.copy()
    loc, scale = fitted_gev(part.data, point)
    draws = part.draws._replace(shape=np.full(len(part.draws.shape), -0.5))
    values[0, 0] = loc[0, 0] + 1.9998 * scale[0, 0]
    edged = sandwich.Margins(part.data._replace(values=values, stray=1e-9), part.prior, draws)
    monkeypatch.setattr(sandwich, "_NEWTON_STEPS", 0)
    bread = cholesky.factorise(
        sandwich._prior_precision(part) + sandwich._information(part), part.slopes
    )

    def spread():
        return np.linalg.norm(
            bread.solve(sandwich._jackknife_scores(edged, day_blocks(200, 12), bread))[0]
        )

    bounded = spread()
    monkeypatch.setattr(sandwich, "_MOST_PULL", np.inf)
    assert bounded < spread() / 5
