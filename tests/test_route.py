"""The trial that chooses how the forecast enters."""

import numpy as np
import pandas as pd
import pytest

import bayes_bivbr as bb
from bayes_bivbr.fitting import route
from bayes_bivbr.fitting.prepared import prepare
from bayes_bivbr.fitting.stages import margins_of
from bayes_bivbr.fitting.training import training_data
from bayes_bivbr.margins.recipes import Recipe, has_seasons


def conditioned_share(data):
    parts = route.choose_route(training_data(bb.read(data), bb.Spec()), bb.Spec()).parts
    assert sum(part.share for part in parts) == pytest.approx(1)
    return sum(part.share for part in parts if part.conditions)


def test_the_default_conditions_on_data_of_the_papers_process():
    assert conditioned_share(bb.simulated_gusts(12, 300, members=1, seed=12)) >= 0.25


@pytest.mark.long
def test_the_regression_stays_where_it_is_clearly_better(shared):
    assert conditioned_share(shared / "data" / "dwd-winter-storms" / "storms.csv") == 0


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


def test_nearest_says_that_the_regression_ignores_it(run_fit, runs):
    with pytest.warns(bb.DataWarning, match="nearest=3 has no effect"):
        run_fit.predict(runs[1].isel(time=[0]), 2, nearest=3)


def test_a_misspelt_covariate_is_refused(train):
    training = training_data(bb.read(train), bb.Spec())
    with pytest.raises(ValueError, match="no covariate forcast_near"):
        margins_of(training, bb.Spec(), "obs", Recipe(("forecast", "forcast_near"), ()))


@pytest.mark.long
def test_a_slope_that_fits_only_shared_noise_shrinks(train):
    """All stations share each day's error, so a covariate of the day is judged on 200 values."""
    rng = np.random.default_rng(4)

    def slope(data, adjust):
        margins = {"route": "regression", "covariates": ["extra"], "adjust": adjust}
        own = prepare(bb.read(data), bb.load_spec({"margins": margins}))[0].components["obs"]
        centre = own.margins.shrunk(own.pilot, own.blocks)
        return centre.trend[0, 1 + own.margins.component.loc.names.index("extra")]

    def share_left(effect):
        noise, covariate = rng.normal(size=(2, 200, 1)) + 0.2 * rng.normal(size=(2, 200, 12))
        data = train.drop_vars("mean_forecast").assign(
            obs=train["forecast"].max("member") + 5 + noise + effect * covariate,
            extra=(("time", "station"), covariate),
        )
        return abs(slope(data, adjust=True) / slope(data, adjust=False))

    # Noise of z standard errors keeps the share z^2 / (z^2 + 1): on average 0.34, with the sd 0.28.
    assert np.mean([share_left(0) for _ in range(5)]) < 0.75
    assert share_left(1) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(
    ("years", "first", "days", "expected"),
    [
        (1, "01-01", 365, True),
        (1, "01-01", 270, False),
        (3, "06-30", 62, False),
        (6, "06-30", 62, True),
        (2, "05-01", 184, True),
        (30, "07-01", 31, False),
    ],
)
def test_a_yearly_cycle_needs_more_than_a_few_months(years, first, days, expected):
    times = [pd.date_range(f"{1990 + year}-{first}", periods=days) for year in range(years)]
    assert has_seasons(np.concatenate(times)) is expected


def test_only_the_learned_model_has_the_firmer_prior_of_the_shape():
    assert bb.load_spec("default").priors == bb.Spec().priors
    assert bb.load_spec("default").priors.shape.sd == 0.1
    for name in ("paper", "classical"):
        assert bb.load_spec(name).priors.shape.model_dump() == {"mean": 0, "sd": 0.2}


def test_margins_that_no_member_needs_take_one_lead_a_day(runs):
    prepared = prepare(bb.read(runs[0]), bb.load_spec({"margins": {"route": "regression"}}))[0]
    training = prepared.training
    rows = np.unique(prepared.components["forecast"].margins.rows)
    assert sorted(training.days[rows]) == list(range(training.days.max() + 1))
    assert set(training.data["lead"].values[rows]) == set(runs[0]["lead"].values)
    assert len(np.unique(prepared.components["obs"].margins.rows)) > 1.9 * len(rows)


def test_a_gain_that_is_within_chance_changes_no_covariates():
    holder, runs = np.ones((100, 30)), np.arange(100) // 5
    shared_noise = 0.1 * np.where(runs % 2, 1, -1)[:, None]
    assert route._is_better(holder - 0.02, holder, runs)
    assert not route._is_better(holder - 0.02 + shared_noise, holder, runs)


def test_nearest_0_is_recommended_only_where_it_leaves_the_forecast_out(
    run_fit, runs, classical, held_out
):
    with pytest.warns(bb.DataWarning, match="nearest=0 gives no unconditional members"):
        run_fit.predict(runs[1].isel(time=[0]), 2, nearest=0)
    for call in (lambda fit: fit.simulate(2), lambda fit: fit.return_levels([10])):
        with pytest.raises(bb.InputError, match=r"Fit the model 'climate' or 'observations'\.$"):
            call(run_fit)
        with pytest.raises(bb.InputError, match="nearest=0"):
            call(classical)
    day = held_out.isel(time=[0])
    days = (day, day.assign(forecast=day["forecast"] + 1))
    one, other = (classical.predict(own, 5, seed=1, nearest=0)["ensemble"] for own in days)
    assert one.equals(other)
