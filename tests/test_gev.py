import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import bayes_bivbr as bb
from bayes_bivbr._kernels import vectormath
from bayes_bivbr.fitting.knee import likeliest_floor
from bayes_bivbr.margins import gev
from bayes_bivbr.margins.density import STRAY_WIDTH
from bayes_bivbr.margins.floor import Floor
from bayes_bivbr.margins.law import FORMS, Law, all_shapes
from bayes_bivbr.margins.likelihood import Regression, log_likelihood, pointwise, weighted_gradient

shapes = st.floats(-0.7, 0.7)
EVEN = (np.arange(2000) + 0.5) / 2000
KINDS = FORMS | {"skewed": FORMS["smooth"]._replace(centre=-1.0, unit=2.0)}


def cdf(*arguments):
    with np.errstate(over="ignore"):
        return np.exp(-np.exp(-gev.to_gumbel(*arguments)))


def regression(values, stray, slopes=(0, 0), stations=1, form="gev"):
    rng, count = np.random.default_rng(0), len(values)
    loc, scale = (
        np.vstack([np.ones(count), rng.normal(size=(k, count))]).astype("f") for k in slopes
    )
    return Regression(
        values=np.array(values, float),
        starts=np.arange(stations + 1) * count // stations,
        loc_offset=np.zeros(count),
        log_scale_offset=np.zeros(count),
        loc_design=loc,
        scale_design=scale,
        stray=stray,
        form=KINDS[form],
    )


def likelihood(values, point, stray=0.0):
    """At a location, a log scale, and one shape or four."""
    data = regression(values, stray, form="gev" if len(point) == 3 else "skewed")
    total, gradient = log_likelihood(np.array([point[:2]], float), all_shapes(point[2:]), data)
    return total[0], gradient[0]


def test_known_numbers():
    assert gev.logpdf(-2, 0, 1, 0) == pytest.approx(2 - np.e**2, abs=1e-12)
    assert likelihood([-2], [0, 0, 0])[0] == pytest.approx(2 - np.e**2, abs=1e-12)
    assert gev.quantile(0.99, 20, 10, 0.25) == pytest.approx(106.3324, abs=1e-4)
    assert cdf(3, 0, 1, -0.5) == 1
    assert cdf(-3, 0, 1, 0.5) == 0
    scores = bb.crps_gev(0.3, loc=0, scale=1, shape=[0, 0.7, -0.7])
    assert scores == pytest.approx([0.276441, 0.458044, 0.207621], abs=1e-6)
    assert bb.crps_gev(40, loc=0, scale=1, shape=0) == pytest.approx(38.729637, abs=1e-6)


@pytest.mark.parametrize(
    "shape", [s * size for s in (1, -1) for size in (1e-14, 1e-12, 1e-6, 2e-5)]
)
def test_everything_is_continuous_through_shape_zero(shape):
    x, slack = np.array([-2, 0.3, 5.0]), 100 * abs(shape) + 1e-9
    for function in (gev.logpdf, cdf, gev.crps):
        assert function(x, 0, 1, shape) == pytest.approx(function(x, 0, 1, 0), abs=slack)
    assert gev.quantile(0.99, 0, 1, shape) == pytest.approx(gev.quantile(0.99, 0, 1, 0), abs=slack)
    assert likelihood(x, [0, 0, shape])[1] == pytest.approx(
        likelihood(x, [0, 0, 0])[1], abs=3 * slack
    )


@given(st.floats(0.001, 0.999), shapes.filter(lambda s: abs(s) > 1e-4))
def test_agrees_with_scipy(probability, shape):
    law = stats.genextreme(-shape, 3, 2)
    x = gev.quantile(probability, 3, 2, shape)
    assert x == pytest.approx(law.ppf(probability), rel=1e-8, abs=1e-8)
    assert cdf(x, 3, 2, shape) == pytest.approx(probability)
    assert gev.logpdf(x, 3, 2, shape) == pytest.approx(law.logpdf(x), abs=1e-7)
    assert likelihood([x], [3, np.log(2), shape])[0] == pytest.approx(law.logpdf(x), abs=1e-7)


@given(st.floats(-6, 12), st.floats(-0.7, 0.4))
def test_crps_is_the_integral_of_the_quantile_score(value, shape):
    def score(p):
        q = gev.quantile(p, 1, 2, shape)
        return 2 * ((value < q) - p) * (q - value)

    kink = np.clip(cdf(value, 1, 2, shape), 1e-6, 1 - 1e-6)
    expected = integrate.quad(score, 0, 1, points=[kink], limit=200)[0]
    assert bb.crps_gev(value, loc=1, scale=2, shape=shape) == pytest.approx(expected, abs=1e-5)


def test_crps_refuses_impossible_parameters():
    with pytest.raises(bb.InputError, match="scale above 0"):
        bb.crps_gev(1, loc=0, scale=-1, shape=0)


@given(st.floats(-600, 600))
def test_vectorised_exp_and_log(x):
    assert vectormath.exp(x) == pytest.approx(np.exp(x), rel=1e-12)
    single = np.float32(x / 20)
    assert vectormath.exp(single) == pytest.approx(np.exp(float(single)), rel=4e-6)
    assert vectormath.log(np.exp(single)) == pytest.approx(single, abs=1e-5)
    assert vectormath.log(np.exp(x)) == pytest.approx(x, abs=1e-12)


def test_stray_values_have_a_cauchy_density():
    assert likelihood([9], [0, 0, -0.3])[0] == -np.inf
    expected = np.log(1e-4 * stats.cauchy(0, STRAY_WIDTH).pdf(9))
    assert likelihood([9], [0, 0, -0.3], 1e-4)[0] == pytest.approx(expected)


laws = st.tuples(
    st.floats(-0.5, 0.3), st.floats(-1.0, 0.3), st.floats(-0.3, 0.4), st.floats(-0.6, 0.6)
).map(np.array)


@given(laws, st.sampled_from(["gev", "smooth", "skewed"]), st.integers(0, 99))
def test_gradient_of_a_regression(four, form, seed):
    rng = np.random.default_rng(seed)
    values = Law(KINDS[form], four).from_gumbel(rng.gumbel(size=60))
    data = regression(values, 1e-3, slopes=(5, 1), stations=2, form=form)
    point = np.column_stack([0.02 * rng.normal(size=(2, 8)), [four] * 2])

    def at(point, kind=float):
        return log_likelihood(point[:, :8].astype(kind), point[0, 8:].copy(), data)

    numeric = [(at(point + h)[0] - at(point - h)[0]) / 2e-7 for h in 1e-7 * np.eye(12)]
    assert at(point)[1] == pytest.approx(np.transpose(numeric), rel=1e-3, abs=1e-3)
    assert at(point, np.float32)[0] == pytest.approx(at(point)[0], abs=5e-3)


def test_gradient_of_a_weighted_sum():
    rng = np.random.default_rng(0)
    data = regression(rng.gumbel(size=60), 1e-3, slopes=(2, 1), stations=2, form="skewed")
    point, weights = 0.1 * rng.normal(size=14), rng.normal(size=60)

    def total(at):
        return weights @ pointwise(at[:10].reshape(2, 5), at[10:], data)

    numeric = [(total(point + h) - total(point - h)) / 2e-7 for h in 1e-7 * np.eye(14)]
    found = weighted_gradient(point[:10].reshape(2, 5), point[10:], data, weights)
    assert found == pytest.approx(numeric, rel=1e-3, abs=1e-3)


@given(laws)
def test_the_law_that_is_fitted_is_the_law_that_is_drawn(four):
    law, gumbel = Law(KINDS["skewed"], four), np.linspace(-1.5, 6, 25)
    values = law.from_gumbel(gumbel, 3, 2)
    assert law.to_gumbel(values, 3, 2) == pytest.approx(gumbel)
    slope = (law.from_gumbel(gumbel + 1e-6, 3, 2) - law.from_gumbel(gumbel - 1e-6, 3, 2)) / 2e-6
    fitted = [likelihood([value], [3, np.log(2), *four])[0] for value in values]
    assert fitted == pytest.approx(stats.gumbel_r.logpdf(gumbel) - np.log(slope), abs=0.02)


@given(laws)
def test_the_far_upper_tail_is_exponential_whatever_the_shapes(four):
    near, far = np.diff(Law(FORMS["smooth"], four).from_gumbel([10, 15, 20]))
    assert far == pytest.approx(near, rel=1e-3)


def test_three_equal_shapes_without_the_fading_are_a_gev():
    gumbel = np.linspace(-3, 14, 30)
    expected = stats.genextreme(-0.2).isf(-np.expm1(-np.exp(-gumbel)))
    assert Law(FORMS["kinked"], all_shapes([0.2])).from_gumbel(gumbel) == pytest.approx(expected)


@pytest.mark.parametrize("skew", [0, -0.5])
def test_crps_with_tails_of_their_own(skew):
    law = Law(KINDS["skewed"], np.array([-0.2, -0.6, 0.1, skew]))
    members = law.from_gumbel(np.random.default_rng(0).gumbel(size=400_000), 3, 2)
    for value in (-1, 4, 15):
        assert law.crps(value, 3, 2) == pytest.approx(
            bb.crps_ensemble(value, members=members), abs=0.01
        )


def test_the_skew_follows_the_location_and_keeps_the_mean():
    law, gumbel = Law(KINDS["skewed"], np.array([-0.3, -1, 0, -0.4])), stats.gumbel_r.ppf(EVEN)
    cold, usual, warm = (law.from_gumbel(gumbel, loc) - loc for loc in (-5, -1, 3))
    assert usual == pytest.approx(law.even_quantiles(len(EVEN)))
    assert stats.skew(cold) - 0.5 > stats.skew(usual) > stats.skew(warm) + 0.5
    assert [cold.mean(), warm.mean()] == pytest.approx([usual.mean()] * 2, abs=0.02)


@given(st.floats(0.5, 5), st.floats(0.5, 3))
def test_a_floor_bends_only_what_lies_below_its_knee(scales, scale):
    floor, values = Floor(-2.0, scales), np.linspace(-3, 15, 61)
    bent = floor.bent(values, scale)
    above = values >= scales * scale - 2
    assert (bent[above] == values[above]).all()
    assert (bent > -2).all()
    assert (np.diff(bent) > 0).all()
    assert floor.straightened(bent, scale) == pytest.approx(values)


@pytest.mark.parametrize("step", [0, 1])
@pytest.mark.parametrize("scales", [0, 3])
def test_the_floor_is_learnt_and_a_quantity_with_true_zeros_gets_none(scales, step):
    rng, shapes = np.random.default_rng(0), all_shapes([-0.2, -0.6, 0.1])
    loc, ones = rng.uniform(1, 8, 20_000), np.ones(20_000)
    true = Law(FORMS["smooth"], shapes, Floor(0, scales))
    values = true.from_gumbel(rng.gumbel(size=len(loc)), loc).clip(min=0).round(0 if step else 9)
    floor = likeliest_floor(Law(FORMS["smooth"], shapes), 0.0, values, step * ones, loc, ones)
    # A knee under half a step does not show in rounded readings, and one under a step hardly does.
    assert floor.scales == pytest.approx(scales, abs=0.15 if scales else step)
