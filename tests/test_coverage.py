"""A small version of benchmarks/intervals.py."""

import runpy
from pathlib import Path

import pandas as pd
import pytest

import bayes_bivbr as bb

STUDY = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "intervals.py"))


@pytest.mark.long
def test_intervals_cover_and_unadjusted_ones_do_not():
    """Each model's coverage has a standard error of about 3.5 points here, and all three's 2."""

    def coverage(adjusted, seeds):
        rows = [STUDY["covered"](s, model, adjusted) for model in STUDY["MODELS"] for s in seeds]
        table = pd.DataFrame(rows)
        return (
            table.drop(columns=["posterior", "model"]).mean(axis=1).groupby(table["model"]).mean()
        )

    adjusted = coverage(True, range(4))
    assert 0.86 < adjusted.mean() < 0.96
    assert adjusted.min() > 0.82
    assert coverage(False, [1]).mean() < 0.86


@pytest.mark.long
def test_the_lower_tail_is_not_widened_far_past_its_error():
    """In this study the lower shape's error has an sd of 0.07, and so has its plain posterior."""
    data = STUDY["simulated"](1, "conditioning")[0]
    spec = {"margins": {"route": "conditioning"}, "sampler": {"chains": 1, "draws": 200}}
    with pytest.warns(bb.ConvergenceWarning):
        posterior = bb.fit(data, spec, seed=1, progress=False).idata.posterior
    for name in ("lower_shape_obs", "lower_shape_forecast"):
        assert 0.03 < posterior[name].std() < 0.14
