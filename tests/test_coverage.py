"""A small version of benchmarks/coverage.py."""

import runpy
from pathlib import Path

import pandas as pd


def test_intervals_cover_and_unadjusted_ones_do_not():
    covered = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "coverage.py"))[
        "covered"
    ]
    adjusted = pd.DataFrame([covered(seed, True) for seed in range(6)])
    unadjusted = pd.DataFrame([covered(1, False)])
    for group in ("theta_", "loc_|scale_", "shape_"):
        assert adjusted.filter(regex=group).mean(axis=None) >= 0.75
    assert adjusted.filter(regex="theta_|loc_|scale_").mean(axis=None) < 0.98
    assert unadjusted.filter(like="theta_").mean(axis=None) < 0.6
