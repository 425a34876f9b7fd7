"""A small version of benchmarks/intervals.py."""

import runpy
from pathlib import Path

import pandas as pd
import pytest

import bayes_bivbr as bb

STUDY = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "intervals.py"))


@pytest.mark.long
def test_intervals_cover_and_unadjusted_ones_do_not():
    """Each model's coverage has a standard error of about 2.3 points here, and all three's 1.3."""

    def study(adjusted, seeds):
        models = ("paper", "conditioning", "regression")
        rows = [STUDY["covered"](s, model, adjusted, draws=250) for model in models for s in seeds]
        return pd.DataFrame(rows).drop(columns="posterior").set_index("model")

    table = study(True, range(10))
    weak_slopes = table.filter(like="shared slope")
    adjusted = table.drop(columns=weak_slopes.columns).mean(axis=1).groupby("model").mean()
    assert 0.86 < adjusted.mean() < 0.95
    assert adjusted.min() > 0.85
    assert weak_slopes.mean().mean() > 0.85  # of 60 intervals
    assert study(False, [1]).mean(axis=1).mean() < 0.85


@pytest.mark.long
def test_the_lower_tail_is_not_widened_far_past_its_error():
    """In this study the lower shape's error has an sd of 0.07, and so has its plain posterior."""
    data = STUDY["simulated"](1, "conditioning")[0]
    spec = {"margins": {"route": "conditioning"}, "sampler": {"chains": 1, "draws": 200}}
    with pytest.warns(bb.ConvergenceWarning):
        posterior = bb.fit(data, spec, seed=1, progress=False).idata.posterior
    for name in ("lower_shape_obs", "lower_shape_forecast"):
        assert 0.03 < posterior[name].std() < 0.14
