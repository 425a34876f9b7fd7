import gc
import os
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import bayes_bivbr as bb
from bayes_bivbr.cli.runner import run

gc.set_threshold(100_000)  # as the command line does, to compile faster
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("BAYES_BIVBR_SHARED", ROOT.parent / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip(
            f"the real data and reference results are not in {folder}; set BAYES_BIVBR_SHARED"
        )
    return folder


@pytest.fixture(scope="session")
def dwd(shared):
    return bb.dwd_gusts(shared / "data" / "dwd-gusts")


@pytest.fixture(scope="session")
def gusts():
    """The last 80 days are moved to the next spring, a season that training has seen."""
    data = bb.simulated_gusts(stations=12, days=280, members=4, seed=3)
    later = np.timedelta64(225, "D") * (np.arange(280) >= 200)
    return data.assign_coords(time=data["time"].values + later)


@pytest.fixture(scope="session")
def train(gusts):
    return gusts.isel(time=slice(200))


@pytest.fixture(scope="session")
def held_out(gusts):
    return gusts.isel(time=slice(200, None))


@pytest.fixture(scope="session")
def fit(train):
    """The default model, with the forecast entering as in the paper."""
    return bb.fit(train, {"margins": {"route": "conditioning"}}, seed=1)


@pytest.fixture(scope="session")
def runs():
    """Training and test data with three lead times."""
    data = bb.simulated_gusts(stations=8, days=480, members=1, seed=5, leads=[24, 48, 72])
    return data.isel(time=slice(360)), data.isel(time=slice(360, None))


@pytest.fixture(scope="session")
def run_fit(runs):
    """The route of regression, with short chains."""
    spec = {"margins": {"route": "regression"}, "sampler": {"chains": 2, "draws": 100}}
    with pytest.warns(bb.ConvergenceWarning):
        return bb.fit(runs[0], spec, seed=1)


@pytest.fixture(scope="session")
def run_ensemble(run_fit, runs):
    return run_fit.predict(runs[1], members=100, seed=2)


@pytest.fixture(scope="session")
def classical(train):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bb.DataWarning)
        return bb.fit(train, "classical")


@pytest.fixture(scope="session")
def ensemble(fit, held_out):
    return fit.predict(held_out, members=50, seed=2)


@pytest.fixture(scope="session")
def files(tmp_path_factory, fit, train, held_out):
    """A folder with train.nc, test.nc, fit.nc and ensemble.nc."""
    folder = tmp_path_factory.mktemp("files")
    train.to_netcdf(folder / "train.nc")
    held_out.to_netcdf(folder / "test.nc")
    fit.save(folder / "fit.nc")
    fit.predict_to(folder / "ensemble.nc", held_out, members=50, seed=2)
    return folder


@pytest.fixture
def cli(capsys):
    """Run a command line in this process: its status, standard output and standard error."""

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call
