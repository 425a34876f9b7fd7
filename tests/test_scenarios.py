"""By the route of conditioning, every member persists alike from one lead time to the next."""

import warnings
from functools import partial

import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtri
from test_predict import grid_around

import bayes_bivbr as bb
from bayes_bivbr.dependence.coupling import Coupling
from bayes_bivbr.prediction import ways
from bayes_bivbr.prediction.scenarios import POOL, Scenarios, for_ranks

PERSISTENCE = 0.6
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")


@pytest.fixture(scope="module")
def persistent(runs, tmp_path_factory):
    """A fit whose file says that errors persist strongly."""
    spec = {"margins": {"route": "conditioning"}, "sampler": {"chains": 2, "draws": 50}}
    path = tmp_path_factory.mktemp("persistent") / "fit.nc"
    with warnings.catch_warnings(action="ignore"):
        bb.fit(runs[0].isel(lead=[0, 1]), spec, seed=1).save(path)
    tree = xr.load_datatree(path, decode_timedelta=False)
    tree["errors"]["persistence"].values[1] = PERSISTENCE
    tree.to_netcdf(path)
    return bb.load(path)


def normal_scores(fit, data, members):
    """The members (runs, leads, stations, members) within their own lead's law, drawn apart.

    All take one estimate. A member's own parameters would last over all leads and runs, and so add
    a persistence and a shift that are not the coupling's.
    """
    predict = partial(fit.predict, plug_in=True)
    ensemble, scores = predict(data, members, seed=1).isel(issued=slice(1, -1)), []
    for lead in (24, 48):
        own = ensemble["ensemble"].sel(lead=lead)
        law = predict(data.sel(lead=lead), 200, seed=2)["ensemble"].sel(time=own["time"].values)
        below = (law.values[:, :, None] < own.values[..., None]).sum(axis=3)
        scores.append(ndtri((below + 0.5) / 201))
    return np.stack(scores, axis=1)


def assert_as_the_pair(scores):
    """The bound is four standard errors, taken from the runs, and 0.03 for the law's own noise."""
    earlier, fresh = np.random.default_rng(0).gumbel(size=(2, 200_000))
    pair = ndtri(np.exp(-np.exp(-np.array([earlier, Coupling(PERSISTENCE)(earlier, fresh)]))))
    by_run = ((scores[:, 1] - scores[:, 0]) ** 2).mean(axis=(1, 2)) / (2 * scores.var())
    bound = 4 * by_run.std() / np.sqrt(len(by_run)) + 0.03
    assert bound < 0.15
    assert 1 - by_run.mean() == pytest.approx(np.corrcoef(pair)[0, 1], abs=bound)


@pytest.mark.long
@pytest.mark.parametrize("members", [1, 5, 26, 51])
def test_whatever_the_ensembles_size(persistent, runs, members):
    scores = normal_scores(persistent, runs[1].isel(lead=[0, 1]), members)
    assert_as_the_pair(scores)
    assert_as_the_pair(scores[..., -1:])
    by_run = scores[:, 1].mean(axis=(1, 2))
    assert abs(by_run.mean()) < 4 * by_run.std() / np.sqrt(len(by_run))


@pytest.mark.long
def test_on_a_tiled_grid(persistent, runs, monkeypatch):
    monkeypatch.setattr(ways, "MOST_EXACT", 20)
    monkeypatch.setattr(ways, "SKELETON", 10)
    grid = grid_around(runs[1].isel(lead=[0, 1], time=slice(20)), 7)
    assert "tiles" in persistent.predict(grid.isel(time=[0]), 1).attrs["approximation"]
    assert_as_the_pair(normal_scores(persistent, grid, 10))


@pytest.mark.parametrize("persistence", [0.1, 0.3, 0.6])
def test_ranks_keep_each_leads_values_and_the_mean_of_their_maximum(persistence):
    drawn = np.random.default_rng(1).gumbel(size=(2, POOL, 8000))

    def extremal_coefficient(coupling):
        scenarios = Scenarios(by_ranks=True)
        joined = np.array([scenarios.continued(own, coupling) for own in drawn])
        np.testing.assert_array_equal(np.sort(joined, axis=1), np.sort(drawn, axis=1))
        return np.exp(joined.max(axis=0).mean() - drawn.mean())

    coupling = Coupling(persistence)
    assert extremal_coefficient(for_ranks(coupling)) == pytest.approx(2 - persistence, abs=0.015)
    assert extremal_coefficient(coupling) > 2 - persistence + 0.015
