"""A small version of benchmarks/intervals.py."""

import runpy
from pathlib import Path

import pandas as pd
import pytest


@pytest.mark.long
def test_intervals_cover_and_unadjusted_ones_do_not():
    study = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "intervals.py"))

    def passes(adjusted, seeds):
        table = pd.DataFrame([study["covered"](seed, "paper", adjusted) for seed in seeds])
        return [
            0.82 < table.filter(regex=group).mean(axis=None) < 0.98
            for group in ("records", "extremal")
        ]

    serial_days = range(1, 13, 2)
    assert passes(True, serial_days) == [True, True]
    assert passes(False, serial_days) == [False, False]
