import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_bivbr._kernels.jit import kernel
from bayes_bivbr._kernels.sums import dot, four_dots


@given(st.integers(0, 70), st.integers(0, 2**32), st.sampled_from([np.float32, np.float64]))
def test_inner_products_of_any_length(size, seed, dtype):
    rng = np.random.default_rng(seed)
    left, rows = rng.normal(size=size), rng.normal(size=(5, size + 9)).astype(dtype)
    exact = [math.fsum(left * row[:size]) for row in rows]
    assert dot(left, rows[0], size) == pytest.approx(exact[0], abs=1e-12)
    assert four_dots(left, rows, 1, 0) == pytest.approx(exact[1:], abs=1e-12)


def test_an_inner_product_adds_in_one_fixed_order():
    """1 is lost beside 1e16, so any other order of additions gives another sum."""
    terms = np.array([1e16, 1, 1, 1, -1e16, 1, 1, 1] * 8 + [1e16, 1, -1e16])
    lanes = sum(terms[:64].reshape(8, 8)) + np.append(np.zeros(5), terms[64:])
    while len(lanes) > 1:
        lanes = lanes[: len(lanes) // 2] + lanes[len(lanes) // 2 :]
    assert dot(terms, np.ones(67), 67) == lanes[0] != np.cumsum(terms)[-1]


@kernel
def total(terms):
    out = 0.0
    for index in range(terms.size):
        out += terms[index]
    return out


def test_the_compiler_may_not_reorder_sums():
    """Else a fresh kernel and a cached one can differ, and so a cluster and a single process."""
    assert total(np.array([1e16, *[1.0] * 254, -1e16])) == 0
