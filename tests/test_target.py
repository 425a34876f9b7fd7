"""The calibrated target must be centred where the estimated extremal coefficients are."""

import numpy as np
import pytest

import bayes_bivbr as bb
from bayes_bivbr.dependence.madogram import day_blocks
from bayes_bivbr.dependence.pairs import estimate_pairs
from bayes_bivbr.dependence.prior import variogram_prior
from bayes_bivbr.dependence.target import make_target, with_smooth_errors, wls_optimum
from bayes_bivbr.dependence.variogram import Variogram, extremal_coefficient
from bayes_bivbr.fitting.prepared import prepare

XY = np.random.default_rng(0).uniform(0, 400, (30, 2))


def fitted(prior, free, pairs):
    return extremal_coefficient(prior.variogram(free).gamma(pairs.lags)).ravel()[pairs.cell]


def test_short_records_do_not_pull_theta_down_as_their_own_errors_would():
    values = {"rate": 0.01, "exponent": 0.8, "anisotropy_ratio": 1, "anisotropy_angle": 0}
    gamma = Variogram.from_paper("power", values).matrix(XY, np.zeros(len(XY)))
    prior = variogram_prior("power", bb.load_spec("observations").priors, 120.0)
    shifts = {"calibrated": [], "naive": []}
    for seed in range(10):
        fields = bb.simulate(gamma, 30, seed=seed)
        pairs = estimate_pairs(fields.T[None], XY, day_blocks(30, 30), 10_000)
        for kind, found in shifts.items():
            mode = make_target(pairs, prior, kind)[1]
            found.append((fitted(prior, mode, pairs) - pairs.estimate).mean())
    assert abs(np.mean(shifts["calibrated"])) < 0.015
    assert np.mean(shifts["naive"]) < -0.03


@pytest.mark.long
def test_on_real_gusts_the_misfit_of_the_family_does_not_move_the_mode(dwd):
    """No parameter can solve one of the equations here. Trusted, it moves theta by 0.05."""
    prepared = prepare(dwd[0], bb.load_spec({"margins": {"route": "regression"}}))[0]
    pairs, prior = prepared.pairs("dependence"), prepared.variogram_prior
    optimum = wls_optimum(with_smooth_errors(pairs, prior), prior)
    mode = make_target(pairs, prior, "calibrated")[1]
    shift = fitted(prior, mode, pairs) - fitted(prior, optimum, pairs)
    assert abs(shift).max() < 0.015


def test_the_jackknife_equals_ranking_each_pair_anew():
    from scipy.stats import rankdata

    from bayes_bivbr.dependence.madogram import day_blocks, replicates

    rng = np.random.default_rng(0)
    series = np.where(rng.random((3, 60)) < 0.2, np.nan, rng.integers(12, size=(3, 60)))
    pairs, blocks = np.array([[0, 1], [2, 0]]), day_blocks(60, 5)
    found = replicates(series, pairs, blocks)
    for block, pair in np.ndindex(found.shape):
        both = series[pairs[pair]]
        both = both[:, np.isfinite(both).all(axis=0) & (blocks != block)]
        days = both.shape[1]
        madogram = np.abs(np.subtract(*rankdata(both, axis=1))).sum() / (2 * days * (days - 1))
        assert found[block, pair] == pytest.approx((1 + 2 * madogram) / (1 - 2 * madogram))
