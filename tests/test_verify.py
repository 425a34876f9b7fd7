import json

import numpy as np
import pytest
import scoringrules
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import bayes_bivbr as bb
from bayes_bivbr.crossvalidation import fold_labels
from bayes_bivbr.data.quality import resolution
from bayes_bivbr.margins.network import Network
from bayes_bivbr.plots.verdict import tail_passes
from bayes_bivbr.rivals import emos
from bayes_bivbr.rivals.copula import decay_correlation, fit_copula
from bayes_bivbr.verification import scores, summary
from bayes_bivbr.verification.summary import _tail

lenient = pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")


def test_known_numbers():
    assert bb.crps_ensemble(1, members=[0, 1, 2], estimator="empirical") == pytest.approx(2 / 9)
    assert bb.crps_ensemble(1, members=[0, 1, 2]) == 0
    assert bb.crps_ensemble(1, members=[0, 2, np.nan], estimator="empirical") == 0.5
    assert bb.crps_ensemble(1, members=[3]) == 2
    assert np.isnan(bb.crps_ensemble(np.nan, members=[0, 1]))


@given(st.integers(0, 999), st.integers(2, 9))
def test_scores_agree_with_scoringrules(seed, count):
    rng = np.random.default_rng(seed)
    obs, members = rng.normal(size=4), rng.normal(size=(4, count))
    for ours, theirs in (("fair", "fair"), ("empirical", "nrg")):
        options = {"estimator": theirs, "backend": "numpy"}
        assert bb.crps_ensemble(obs, members=members, estimator=ours) == pytest.approx(
            scoringrules.crps_ensemble(obs, members, **options)
        )
        assert scores.energy_score(obs, members, ours) == pytest.approx(
            scoringrules.es_ensemble(obs, members.T, **options)
        )
    pairs = np.column_stack(np.triu_indices(4, 1))
    assert 12 * scores.variogram_score(obs, members, pairs, False) == pytest.approx(
        scoringrules.vs_ensemble(obs, members.T, p=0.5, backend="numpy")
    )
    assert scores.brier(obs, members, 0.2, "empirical") == pytest.approx(
        ((members > 0.2).mean(axis=1) - (obs > 0.2)) ** 2
    )


def test_fair_scores_do_not_depend_on_the_ensembles_size():
    rng, obs, pair = np.random.default_rng(0), np.array([0.5, -1.0]), np.array([[0, 1]])
    large, small = rng.normal(size=(2, 4000)), rng.normal(size=(8000, 2, 4))
    x, y = rng.normal(size=(2, 200_000, 2))
    energy = np.linalg.norm(x - obs, axis=1).mean() - np.linalg.norm(x - y, axis=1).mean() / 2
    expected = scores.variogram_score(obs, large, pair, False)
    assert np.mean([scores.variogram_score(obs, m, pair, True) for m in small]) == pytest.approx(
        expected, abs=0.01
    )
    assert np.mean([scores.variogram_score(obs, m, pair, False) for m in small]) > expected + 0.03
    assert np.mean([scores.pair_energy_scores(obs, m, pair) for m in small]) == pytest.approx(
        energy, abs=0.02
    )


def test_ranks_and_intervals_of_a_perfect_ensemble_with_rounded_observations():
    rng = np.random.default_rng(0)
    truth, members = rng.normal(0, 0.6, (4000, 5)), rng.normal(0, 0.6, (4000, 5, 19))
    obs = np.where(np.arange(4000)[:, None] < 3000, truth.round(), truth.round(1))
    step = resolution(obs, np.repeat(np.arange(4).astype("M8[Y]"), 1000).astype("M8[ns]"))
    assert (step[0, 0], step[-1, 0]) == (1, 0.1)
    assert stats.chisquare(np.bincount(scores.ranks(obs, members, step, rng).ravel())).pvalue > 0.01
    assert (
        stats.chisquare(np.bincount(scores.ranks(obs, members, 0 * step, rng).ravel())).pvalue
        < 1e-6
    )
    low, high = scores.interval(members, 0.9)
    assert ((low < truth) & (truth < high)).mean() == pytest.approx(0.9, abs=0.01)


def test_skill_intervals_cover_with_serially_dependent_days():
    rng, hits = np.random.default_rng(0), []
    for _ in range(200):
        ours = 8 + np.convolve(rng.normal(size=602), np.ones(3), "valid")
        found = summary.skill_interval(ours, np.full(600, 10.0))
        hits.append(found["low"] < 0.2 < found["high"])
    assert 0.82 < np.mean(hits) < 0.95


def test_emos_reaches_the_minimum_crps():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(500), rng.normal(size=500)])
    y = x @ [3, 2] + np.exp(0.3 * x[:, 1]) * rng.gumbel(size=500)
    best = optimize.minimize(
        lambda c: scoringrules.crps_logistic(
            y, x @ c[:2], np.exp(x @ c[2:]), backend="numpy"
        ).mean(),
        np.zeros(4),
    )
    assert emos.minimum_crps(y[None], x[None], x[None], np.zeros(4), np.full(4, 1e-6))[
        0
    ] == pytest.approx(best.x, abs=2e-3)


@pytest.fixture(scope="module")
def result(ensemble, held_out):
    return bb.verify(ensemble, held_out, thresholds=[14])


def test_the_headline_figures(result, ensemble, held_out):
    each = bb.crps_ensemble(held_out["obs"].values, members=ensemble["ensemble"].values)
    raw = bb.crps_ensemble(held_out["obs"].values, members=held_out["forecast"].values)
    assert (result["crps"], result["crps_raw"]) == pytest.approx((each.mean(), raw.mean()))
    assert result["by_station"]["S004"]["skill"] == pytest.approx(
        1 - each[:, 4].mean() / raw[:, 4].mean()
    )
    assert sum(result["rank_histogram"]) == result["cases"] == 960
    assert json.loads(result.to_json())["estimator"] == "fair"
    assert "fair estimator" in str(result)
    tail = bb.crps_ensemble(
        np.maximum(held_out["obs"].values, 14), members=np.maximum(ensemble["ensemble"].values, 14)
    )
    assert result["scores"]["ensemble"]["twcrps_14"] == pytest.approx(tail.mean())


def test_the_baselines_and_the_ladder_fall_in_order(result):
    table = result["scores"]
    assert table["local_emos"]["crps"] < table["obs_gev"]["crps"] < table["climatology"]["crps"]
    assert table["climatology+copula"]["area_max_crps"] < table["climatology"]["area_max_crps"]
    assert table["brown_resnick"]["pair_energy"] < table["obs_gev"]["pair_energy"]
    assert 0.8 < table["neighbourhood_emos"]["coverage"] < 0.95
    assert table["local_emos+ecc"]["energy"] < table["raw"]["energy"]
    assert len(result["ladder"]) == 4
    assert all(
        s["low"] <= s["skill"] <= s["high"]
        for row in result["skill_against"].values()
        for s in row.values()
    )


def test_tail_counts_tell_a_light_tail_from_a_right_one():
    rng, obs = np.random.default_rng(0), bb.simulated_gusts(12, 500, 1)[["obs"]].drop_attrs()
    obs["obs"] = obs["obs"].copy(data=rng.logistic(size=obs["obs"].shape))
    like = obs["obs"].expand_dims(member=99, axis=2)
    right, light = (
        bb.verify(like.copy(data=draws), obs)["tails"]["above_all_members"]
        for draws in (rng.logistic(size=like.shape), rng.uniform(-3, 3, like.shape))
    )
    assert right["expected"] == pytest.approx(60)
    assert 0.4 < right["ratio"] < 1.6 < 3 < light["ratio"]


def test_scores_where_the_forecast_is_high(result, ensemble, held_out):
    high = held_out["forecast"].mean("member").values > 14
    each = bb.crps_ensemble(held_out["obs"].values, members=ensemble["ensemble"].values)
    assert result["high_cases"] == {"14": high.sum()}
    assert result["scores"]["ensemble"]["crps_high_14"] == pytest.approx(each[high].mean())
    assert result["rival"] == "full_emos"


def test_gaps_order_and_foreign_ensembles(result, ensemble, held_out):
    shuffled = bb.verify(
        ensemble["ensemble"].transpose(), held_out.isel(station=slice(None, None, -1))
    )
    assert shuffled["crps"] == pytest.approx(result["crps"])
    gappy = held_out.copy(deep=True)
    gappy["obs"][0], gappy["obs"][:, 2] = np.nan, np.nan
    assert bb.verify(ensemble, gappy)["cases"] == 79 * 11
    with pytest.raises(bb.InputError, match="share no time"):
        bb.verify(
            ensemble, held_out.assign_coords(time=held_out["time"] + np.timedelta64(999, "D"))
        )


def test_folds():
    days = xr.date_range("2020-11-01", periods=430).values
    assert [
        len(set(fold_labels(days, folds))) for folds in ("month", "year", "year-month", 5, "4")
    ] == [12, 3, 15, 5, 4]
    with pytest.raises(bb.InputError, match="folds must be"):
        fold_labels(days, "week")


@lenient
def test_crossval_scores_each_day_with_a_fit_that_left_it_out(gusts):
    halves = gusts.isel(time=slice(140)), gusts.isel(time=slice(140, None))
    by_hand = [
        bb.verify(bb.fit(a, "classical").predict(b, 20, seed=1), b)["crps"]
        for a, b in (halves, halves[::-1])
    ]
    result = bb.crossval(gusts, "classical", folds=2, members=20, seed=1)
    assert result["days"] == 280
    assert result["crps"] == pytest.approx(np.mean(by_hand))


def test_an_interval_uses_the_days_that_have_cases():
    ours, theirs = np.zeros((2, 1000))
    ours[500:508], theirs[500:508] = np.arange(1, 9), 5
    found = summary.skill_interval(ours, theirs)
    assert found["low"] < found["skill"] - 0.1 < found["skill"] + 0.1 < found["high"]
    few = summary.skill_interval(ours[:503], theirs[:503])
    assert (few["low"], few["high"]) == (None, None)
    assert "3 of the days have cases" in few["no_interval"]


def test_counts_at_the_training_record(ensemble, train, held_out):
    record = train["obs"].max("time")
    found = bb.verify(ensemble, held_out)["tails"]["above_training_record"]
    assert found["observed"] == (held_out["obs"] > record).sum()
    assert found["expected"] == pytest.approx(
        (ensemble["ensemble"] > record).sum().item() / 50, rel=0.05
    )


@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")
def test_compare_ranks_a_model_without_the_forecast_last(train):
    blind = {
        "method": "classical",
        "margins": {"normalisation": "none"},
        "dependence": {"variogram": "power"},
    }
    table = bb.compare(train, {"blind": blind, "paper": "classical"}, folds=2, members=20, seed=1)
    assert list(table.index) == ["paper", "blind"]
    assert table.loc["paper", "skill"] == 0
    assert (
        table.loc["blind", "low"] < table.loc["blind", "skill"] < table.loc["blind", "high"] < -0.5
    )


@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")
def test_new_sites_carry_their_rivals_correlations_as_a_decay(fit, held_out, tmp_path):
    """They score as with the whole matrices, which is how format 3 stores them."""
    days = held_out.isel(time=slice(10), station=np.arange(400) % 12)
    rng = np.random.default_rng(0)
    places = {name: ("station", rng.uniform(0, 400, 400)) for name in "xy"}
    days = days.assign_coords(station=[f"N{number}" for number in range(400)], **places)
    path = fit.predict_to(tmp_path / "ensemble.nc", days, 20, seed=1)
    stored = xr.load_dataset(path)
    assert path.stat().st_size < 2.5 * stored["ensemble"].nbytes

    stored = stored.isel(station=slice(30))
    position = stored["east"] + 1j * stored["north"]
    km = abs(position - position.reset_coords(drop=True).rename(station="other_station"))
    field = stored["copula_share"] * np.exp(-km / stored["copula_km"])
    matrices = (stored["copula_common"] + field).where(km > 0, 1)
    whole = stored.drop_vars(["copula_share", "copula_km", "copula_common"]).assign(copula=matrices)
    ours, theirs = (bb.verify(own, days)["scores"] for own in (stored, whole))
    assert ours["full_emos+copula"] == pytest.approx(theirs["full_emos+copula"], rel=1e-5)
    assert ours["full_emos+copula"]["area_max_crps"] != ours["full_emos"]["area_max_crps"]


def test_a_heat_wave_counts_as_one_event_and_scattered_ones_as_many():
    """Both have 60 records where 20 are due."""
    expected, wave, scattered = np.full(120, 1 / 6), np.zeros(120), np.tile([1.0, 0], 60)
    wave[50:53] = 20
    counts = [_tail(seen, expected, np.sqrt(expected)) for seen in (wave, scattered)]
    assert counts[1]["sd"] == pytest.approx(np.sqrt(20))
    name = "above_training_record"
    assert [tail_passes(name, {"tails": {name: own}}) for own in counts] == [True, False]


def test_the_leads_of_one_day_do_not_count_as_independent(run_ensemble, runs):
    """With three leads, the variance is about three times that of independent cases."""
    counts = bb.verify(run_ensemble, runs[1])["tails"]["above_all_members"]
    assert counts["sd"] ** 2 > 2.5 * counts["expected"]


@pytest.mark.parametrize("gaps", [0, 0.3])
def test_the_rivals_copula_finds_a_decay_and_keeps_what_many_days_show_beyond_it(gaps):
    rng = np.random.default_rng(0)
    network = Network(rng.uniform(0, 500, (40, 2)), 50.0, 150.0, {})
    true = decay_correlation(np.array([0.4, 80.0, 0.3]), network.xy)

    def fitted(correlation, days):
        values = rng.multivariate_normal(np.zeros(40), correlation, days)
        return fit_copula(np.where(rng.uniform(size=values.shape) < gaps, np.nan, values), network)

    assert fitted(true, 2000)[0] == pytest.approx([0.4, 80, 0.3], rel=0.2)
    # The observed correlations of 50 days would differ among themselves by about 0.12.
    assert (fitted(true, 50)[1] - true).std() < 0.06
    summits = np.arange(40) < 5  # they go with one another, and not with their neighbours
    apart = np.where(np.equal.outer(summits, summits), true, 0)
    assert np.abs(fitted(apart, 2000)[1][:5, 5:]).mean() < 0.18  # the decay alone gives 0.3
