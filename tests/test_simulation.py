import json

import numpy as np
import pytest
from exact_conditional import conditional_cdf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import bayes_bivbr as bb
from bayes_bivbr._kernels.jit import kernel
from bayes_bivbr.data.examples.simulated import VARIOGRAM
from bayes_bivbr.dependence.variogram import extremal_coefficient
from bayes_bivbr.prediction.process import BURN_IN
from bayes_bivbr.simulation import random
from bayes_bivbr.simulation.conditional import draw_conditional, start_chains
from bayes_bivbr.simulation.field import factorise
from bayes_bivbr.simulation.gibbs import conditionals


def power(xy, exponent):
    return (cdist(xy, xy) / 100) ** exponent


def scattered(sites, exponent, seed=0):
    return power(np.random.default_rng(seed).uniform(0, 400, (sites, 2)), exponent)


def streams(count):
    return random.daily_streams(range(count))


def pair_coefficients(fields):
    return 1 / np.exp(-np.maximum(fields[:, :1], fields)).mean(axis=0)


@kernel
def normals_below(rng, bound, size):
    return np.array([random.normal_below(rng, bound) for _ in range(size)])


@pytest.mark.parametrize("bound", [np.inf, 0.5, -1.0, -8.0])
def test_truncated_normals(bound):
    draws = normals_below(random.daily_streams([1])[0], bound, 400_000)
    assert stats.kstest(draws, stats.truncnorm(-np.inf, bound).cdf).pvalue > 0.001
    assert stats.kstest(draws * 1.02, stats.truncnorm(-np.inf, bound).cdf).pvalue < 0.001
    if bound == np.inf:
        assert np.mean(np.abs(draws) > 3.7) == pytest.approx(2 * stats.norm.sf(3.7), rel=0.3)


@pytest.mark.parametrize("exponent", [0.5, 1.9])
def test_unconditional_margins_and_dependence(exponent):
    gamma = scattered(30, exponent)
    fields = bb.simulate(gamma, 30_000, seed=1)
    assert min(stats.kstest(column, "gumbel_r").pvalue for column in fields.T) > 1e-4
    assert pair_coefficients(fields) == pytest.approx(extremal_coefficient(gamma[0]), abs=0.04)
    assert pair_coefficients(fields) != pytest.approx(extremal_coefficient(gamma[0] / 2), abs=0.04)


@pytest.mark.parametrize("case", [0, 1])
def test_matches_spatialextremes(shared, case):
    reference = json.loads((shared / "reference" / "conditional_simulation.json").read_text())[
        "cases"
    ][case]
    gamma = power(np.array(reference["conditioning_sites"] + reference["target_sites"]), 0.8)
    draws = bb.simulate_conditional(gamma, reference["conditioning_values"], 100_000, seed=1)
    assert draws.mean(axis=0) == pytest.approx(reference["mean"], abs=0.03)
    assert draws.std(axis=0) == pytest.approx(reference["sd"], abs=0.03)
    assert (
        pytest.approx(np.array(reference["quantiles"]), abs=0.08)
        == np.quantile(draws, reference["probabilities"], axis=0).T
    )


@pytest.mark.parametrize("exponent", [0.6, 1.8])
@pytest.mark.parametrize("values", [[0.7], [2.0, -1.0], [0.3, 1.1, -0.4], [6.0, 5.0, -1.5]])
def test_matches_the_exact_law_given_up_to_three_sites(values, exponent):
    gamma = power(np.array([*[[0, 0], [90, 20], [30, 110]][: len(values)], [60, 70]]), exponent)
    draws = bb.simulate_conditional(gamma, values, 40_000, seed=2)[:, 0]
    probabilities = [0.1, 0.5, 0.9]
    levels = np.quantile(draws, probabilities)
    assert [conditional_cdf(gamma, values, x) for x in levels] == pytest.approx(
        probabilities, abs=0.012
    )
    assert [conditional_cdf(2 * gamma, values, x) for x in levels] != pytest.approx(
        probabilities, abs=0.012
    )


def test_a_missing_value_in_the_chain_bounds_nothing():
    gamma = power(np.array([[0, 0], [50, 60], [90, 20], [60, 70]]), 1.0)
    field, rest = factorise(gamma, 3), np.ix_([0, 2, 3], [0, 2, 3])
    chains = start_chains(field, np.array([[1.5, np.nan, -0.5]]), streams(1))
    draws = draw_conditional(chains, field, conditionals(field, 3), 4, 40_000, 3)
    assert conditional_cdf(gamma[rest], [1.5, -0.5], np.median(draws)) == pytest.approx(
        0.5, abs=0.012
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("given_sites", "exponent"), [(25, 0.5), (25, 1.8), (119, 0.5), (119, 1.8)]
)
def test_the_truth_has_a_uniform_rank_among_conditional_draws(given_sites, exponent):
    gamma, ranks, wrong = scattered(given_sites + 6, exponent), [], []
    for seed, truth in enumerate(bb.simulate(gamma, 150 if given_sites < 100 else 100, seed=3)):
        draws = bb.simulate_conditional(gamma, truth[:given_sites], 9, seed=seed)
        ranks.append((draws < truth[given_sites:]).sum(axis=0))
        too_narrow = draws.mean(axis=0) + 0.6 * (draws - draws.mean(axis=0))
        wrong.append((too_narrow < truth[given_sites:]).sum(axis=0))
    assert stats.chisquare(np.bincount(np.ravel(ranks), minlength=10)).pvalue > 0.001
    assert stats.chisquare(np.bincount(np.ravel(wrong), minlength=10)).pvalue < 0.001


@pytest.mark.long
@pytest.mark.parametrize(
    ("given_sites", "exponent"), [(25, 0.8), (25, 1.9), (119, 1.0), (119, 1.8)]
)
def test_successive_draws_are_practically_independent(given_sites, exponent):
    gamma = scattered(given_sites + 20, exponent)
    draws = bb.simulate_conditional(
        gamma, bb.simulate(gamma, 1, seed=4)[0, :given_sites], 1000, seed=5
    )
    draws = stats.zscore(draws)
    assert abs((draws[1:] * draws[:-1]).mean()) < 0.06


def functions_apart(chains, gamma):
    """Overwrite chains with the most scattered state: a function for each site."""
    k, values = chains.values.shape[1], chains.values
    chains.functions[:, :k] = np.minimum(values[:, None], values[..., None]) - gamma[:k, :k]
    chains.hits[:, :k], chains.owner[:], chains.used[:] = 1, np.arange(k), k
    return chains


def test_a_scattered_start_is_forgotten_on_a_smooth_field():
    gamma = scattered(35, 1.8)
    field, values = factorise(gamma, 25), np.tile(bb.simulate(gamma, 1, seed=6)[:, :25], (300, 1))
    usual, other = (start_chains(field, values, streams(300)) for _ in range(2))
    draws = [
        draw_conditional(chains, field, conditionals(field, 25), 300, 1, 25)[:, 0]
        for chains in (usual, functions_apart(other, gamma))
    ]
    assert stats.ks_2samp(*draws).pvalue.min() > 0.001


def test_a_chains_first_member_has_no_bias_on_many_sites():
    xy = np.random.default_rng(0).uniform(0, 400, (119, 2))
    gamma = VARIOGRAM.matrix(np.vstack([xy, xy]), np.repeat([1, 0], 119))
    truth, field = bb.simulate(gamma, 400, seed=7), factorise(gamma, 119)

    def bias(chains):
        draws = draw_conditional(chains, field, conditionals(field, 119), 2 * BURN_IN, 1, 119)[:, 0]
        errors = draws - truth[:, 119:]
        return errors.mean() / errors.std()

    assert abs(bias(start_chains(field, truth[:, :119], streams(400)))) < 0.04
    assert bias(functions_apart(start_chains(field, truth[:, :119], streams(400)), gamma)) > 0.08


def test_singular_covariance():
    gamma = np.array([[0, 1, 4], [1, 0, 1], [4, 1, 0]])
    assert pair_coefficients(bb.simulate(gamma, 20_000, seed=1)) == pytest.approx(
        extremal_coefficient(gamma[0]), abs=0.04
    )
    assert np.isfinite(bb.simulate_conditional(gamma, [0.2, 0.5], 100, seed=1)).all()


def test_sites_at_one_position():
    gamma = power(np.array([[0, 0], [0, 0], [80, 0], [80, 0], [40, 9], [40, 9]]), 1.0)
    draws = bb.simulate_conditional(gamma, [0.4, 0.4, 1.5], 50, seed=1)
    assert (draws[:, 0] == 1.5).all()
    assert (draws[:, 1] == draws[:, 2]).all()
    assert draws[:, 1].std() > 0.1
    with pytest.raises(bb.InputError, match="different values"):
        bb.simulate_conditional(gamma, [0.4, 0.5], 5)


@pytest.mark.parametrize(
    "gamma",
    [
        power(np.arange(8.0).reshape(4, 2) * 50, 3),
        np.eye(2),
        [[0, 1], [2, 0]],
        [[0, -1], [-1, 0]],
        [[0, np.nan], [np.nan, 0]],
        [[0, 0, 1], [0, 0, 3], [1, 3, 0]],
    ],
)
def test_an_invalid_variogram_is_refused(gamma):
    with pytest.raises(bb.InputError, match="not a valid semivariogram"):
        bb.simulate(gamma, 1)


@given(
    st.lists(st.floats(-4, 15), min_size=0, max_size=6), st.floats(0.1, 1.95), st.integers(0, 99)
)
def test_any_values_give_finite_repeatable_draws(values, exponent, seed):
    gamma = scattered(6, exponent, seed)
    draws = bb.simulate_conditional(gamma, values, 3, seed)
    assert draws.shape == (3, 6 - len(values))
    assert np.isfinite(draws).all()
    assert (draws == bb.simulate_conditional(gamma, values, 3, seed)).all()
