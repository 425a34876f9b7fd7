"""How a member's errors carry over from one lead time to the next."""

import numpy as np
import pytest
from scipy import stats

from bayes_bivbr.dependence.coupling import Coupling
from bayes_bivbr.record.migration import MaxAutoregression


@pytest.mark.parametrize("persistence", [0.1, 0.5, 0.9])
def test_two_leads_are_a_brown_resnick_pair(persistence):
    earlier, fresh = np.random.default_rng(0).gumbel(size=(2, 200_000))
    later = Coupling(persistence)(earlier, fresh)
    sd = 2 * stats.norm.ppf(1 - persistence / 2)
    for a, b in ((0.0, 0.0), (-0.5, 1.0), (2.0, 0.5), (20.0, 1.0)):
        exponent = sum(
            np.exp(-x) * stats.norm.cdf(sd / 2 + (y - x) / sd) for x, y in ((a, b), (b, a))
        )
        assert ((earlier < a) & (later < b)).mean() == pytest.approx(np.exp(-exponent), abs=0.004)


def test_a_large_fall_is_as_likely_as_a_large_rise():
    earlier, fresh = np.random.default_rng(0).gumbel(size=(2, 200_000))
    steps = Coupling(0.5)(earlier, fresh) - earlier
    assert (steps < -1.5).mean() == pytest.approx((steps > 1.5).mean(), rel=0.05)
    assert (MaxAutoregression(0.5)(earlier, fresh) - earlier).min() > -0.7
