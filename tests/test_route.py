"""The trial that chooses how the forecast enters."""

import pytest

import bayes_bivbr as bb
from bayes_bivbr.fitting import route
from bayes_bivbr.fitting.training import training_data


def chosen(data, spec=None):
    spec = bb.load_spec(spec)
    return route.choose_route(training_data(bb.read(data), spec), spec)


def test_the_default_conditions_on_data_of_the_papers_process():
    assert chosen(bb.simulated_gusts(12, 300, members=1, seed=12)).conditioned_share >= 0.25


def test_the_regression_stays_where_it_is_clearly_better(shared):
    assert chosen(shared / "data" / "dwd-winter-storms" / "storms.csv").conditioned_share == 0


@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.ConvergenceWarning")
def test_a_stacked_fit_says_which_route_made_each_member(train, held_out, tmp_path):
    spec = {"margins": {"route": "stacked"}, "sampler": {"chains": 2, "draws": 50, "tune": 100}}
    fit = bb.fit(train, spec, seed=1)
    fit.save(tmp_path / "fit.nc")
    ensemble = bb.load(tmp_path / "fit.nc").predict(held_out, 40, seed=1)
    assert ensemble["ensemble"].equals(fit.predict(held_out, 40, seed=1)["ensemble"])
    conditioned = int(ensemble["conditioned"].sum())
    assert 10 <= conditioned <= 30
    assert f"for {conditioned} members" in ensemble.attrs["conditioning"]
    assert "of the members, and else by regression" in repr(fit)
    for route_taken in (0, 1):
        own = ensemble.isel(member=ensemble["conditioned"] == route_taken)
        assert bb.verify(own, held_out)["skill"] > 0.15
