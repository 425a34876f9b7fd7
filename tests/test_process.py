"""Conditions that carry an error, as at a site whose margins are unknown."""

import numpy as np
import pytest

import bayes_bivbr as bb
from bayes_bivbr.data.examples.simulated import VARIOGRAM
from bayes_bivbr.prediction.process import Process, Roles
from bayes_bivbr.simulation.random import daily_streams

DAYS, MEMBERS, VARIANCE = 6000, 19, 0.3
NONE = np.zeros(0, int)


def test_an_error_and_a_nugget_of_one_variance_count_alike():
    xy, roles = np.array([[0, 0], [30, 0], [0, 50.0]]), Roles(NONE, np.arange(3), NONE)
    plain, doubtful = (
        Process(xy, np.zeros(3), np.full(3, own), [], VARIOGRAM) for own in (0, VARIANCE)
    )
    gamma = doubtful.field(VARIOGRAM, roles).gamma
    np.testing.assert_allclose(gamma, plain.field(VARIOGRAM, roles, VARIANCE).gamma)
    assert (gamma - plain.field(VARIOGRAM, roles).gamma)[0, 1] == pytest.approx(VARIANCE)


def test_members_beside_reports_with_errors_cover_as_they_should():
    """The range of 19 members holds 90%. Twice the variance, as if it were not halved, is wider."""
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 20, (7, 2))
    truth = bb.simulate(VARIOGRAM.matrix(xy, np.zeros(7, int)), DAYS, rng)
    reports = truth[:, :6] + np.sqrt(VARIANCE) * rng.normal(size=(DAYS, 6))

    def coverage(variance):
        process = Process(xy, np.zeros(7), np.full(7, variance), [VARIOGRAM] * MEMBERS, VARIOGRAM)
        roles, values = Roles(NONE, np.arange(6), np.array([6])), np.tile(reports, (MEMBERS, 1, 1))
        drawn = process.draw(range(MEMBERS), roles, values, 4, 0.0, daily_streams(range(DAYS)))
        members, seen = drawn[..., -1], truth[:, -1]
        return ((members.min(axis=0) < seen) & (seen < members.max(axis=0))).mean()

    # Four standard errors are 0.015. A nugget only approximates such an error, to 0.01.
    assert coverage(VARIANCE) == pytest.approx(0.9, abs=0.025)
    assert coverage(2 * VARIANCE) > coverage(VARIANCE) + 0.02
