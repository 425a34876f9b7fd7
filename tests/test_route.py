"""The trial that chooses how the forecast enters."""

import runpy
from pathlib import Path

import bayes_bivbr as bb
from bayes_bivbr.fitting import route
from bayes_bivbr.fitting.training import training_data

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


def conditions(data):
    return route.choose_route(training_data(bb.read(data), bb.Spec()), bb.Spec()).conditions


def test_conditioning_is_chosen_where_it_clearly_wins():
    assert conditions(bb.simulated_gusts(12, 300, members=1, seed=12))


def test_a_lead_within_chance_does_not_choose_it(monkeypatch):
    """In this small network it leads by chance, and is 3% behind on later days."""
    monkeypatch.syspath_prepend(BENCHMARKS)
    train = runpy.run_path(str(BENCHMARKS / "settings.py"))["small_network"](3)[0]
    assert not conditions(train)
    monkeypatch.setattr(route, "_is_clearly_better", lambda *_: True)
    assert conditions(train)
