import gc
import os
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from maxima import maxima

import bayes_bivbr as bb
from bayes_bivbr.cli.runner import run
from bayes_bivbr.data.terrain import terrain_at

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
def hilly():
    """Training and test data, simulated at places in Germany. A quarter stand on summits."""
    data = bb.simulated_gusts(stations=24, days=130, members=1, seed=4)
    lat, lon = 47.9 + 6.2 * data["y"].values / 400, 7 + 7 * data["x"].values / 400
    above_the_land = np.where(np.arange(24) % 4, 0, np.linspace(150, 700, 24))
    elevation = terrain_at(lat, lon)["ground_around"] + above_the_land
    data["obs"] = data["obs"].copy(data=data["obs"].values + 8 * np.arcsinh(above_the_land / 400))
    places = {"lat": lat, "lon": lon, "elevation": elevation}
    data = data.drop_vars(["x", "y"]).assign_coords({k: ("station", v) for k, v in places.items()})
    return bb.read(data.isel(time=slice(120))), bb.read(data.isel(time=slice(120, None)))


@pytest.fixture(scope="session")
def hilly_fit(hilly):
    spec = {"margins": {"route": "regression"}, "sampler": {"chains": 2, "draws": 100}}
    with pytest.warns(bb.ConvergenceWarning):
        return bb.fit(hilly[0], spec, seed=1)


@pytest.fixture(scope="session")
def annual():
    return bb.read(maxima(np.arange(1981, 2021)))


@pytest.fixture(scope="session")
def climate(annual):
    return bb.fit(annual, "climate", seed=1)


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
