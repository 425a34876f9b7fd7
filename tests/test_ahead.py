"""The second process that compiles in the first run."""

import subprocess

import numpy as np
import pytest

import bayes_bivbr as bb
from bayes_bivbr._kernels import jit
from bayes_bivbr.cli import ahead
from bayes_bivbr.simulation.conditional import draw_conditional


@pytest.fixture
def started(monkeypatch):
    """The processes that are started, on a machine with two cores."""
    processes, popen = [], subprocess.Popen

    def recording(*arguments, **options):
        processes.append(popen(*arguments, **options))
        return processes[-1]

    monkeypatch.setattr(ahead, "cores", lambda: 2)
    monkeypatch.setattr(ahead.subprocess, "Popen", recording)
    return processes


@pytest.mark.long
def test_it_compiles_for_the_types_that_a_fit_uses():
    ahead._compile_the_late_kernels()
    bb.simulate_conditional(1 - np.eye(4), [0.5, 1.0], 2, seed=1)
    assert len(draw_conditional.signatures) == 1


def test_it_is_not_started_once_all_is_compiled(started):
    ahead._compile_the_late_kernels()
    started.clear()
    with ahead.compiling_ahead():
        assert not started


def test_it_runs_in_any_folder_and_imports_nothing_from_there(started, monkeypatch, tmp_path):
    (tmp_path / "numpy.py").write_text("raise SystemExit(3)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jit, "is_cached", lambda _: False)
    with ahead.compiling_ahead():
        assert started[-1].wait() == 0


def test_it_ends_with_the_command(started, monkeypatch):
    monkeypatch.setattr(jit, "is_cached", lambda _: False)
    with pytest.raises(KeyboardInterrupt), ahead.compiling_ahead():
        raise KeyboardInterrupt
    assert started[-1].wait() != 0
