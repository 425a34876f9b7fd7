import logging
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import bayes_bivbr as bb
from bayes_bivbr._utils import parallel
from bayes_bivbr.prediction import job
from bayes_bivbr.rivals.attachment import References

pytestmark = pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")


@pytest.fixture(scope="module")
def cluster():
    """A scheduler and two worker processes on loopback. A worker that ends stays away."""
    with LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
    ) as scheduler:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
        command += [
            "--host",
            "127.0.0.1",
            "--nthreads",
            "1",
            "--no-nanny",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        if "reseed" in sys.modules:  # the workers' seeds must move too
            command += ["--preload", "reseed"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            with Client(scheduler) as client:
                client.wait_for_workers(2, timeout=120)
                yield client, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.mark.long
def test_folds_on_a_cluster(cluster, gusts):
    options = {"folds": 3, "members": 10, "seed": 1}
    assert bb.crossval(gusts, "classical", **options, client=cluster[0]) == bb.crossval(
        gusts, "classical", **options
    )


def test_losing_a_worker_mid_run_changes_nothing(cluster, cli, files, tmp_path, monkeypatch):
    (client, workers), references, blocks = cluster, References.daily, []

    def end_a_worker_at_the_third_block(*arguments):
        blocks.append(None)
        if len(blocks) == 3:
            workers[0].kill()
        return references(*arguments)

    monkeypatch.setattr(job, "_MOST_DAYS", 5)
    monkeypatch.setattr(References, "daily", end_a_worker_at_the_third_block)
    status, *_ = cli(
        "predict",
        files / "fit.nc",
        files / "test.nc",
        "-o",
        tmp_path / "e.nc",
        "--members",
        50,
        "--seed",
        2,
        "--scheduler",
        client.scheduler.address,
    )
    assert (status, len(blocks), len(client.nthreads())) == (0, 16, 1)
    xr.testing.assert_equal(
        xr.load_dataset(tmp_path / "e.nc"), xr.load_dataset(files / "ensemble.nc")
    )


@pytest.mark.long
def test_the_stages_of_a_fit_and_the_runs_of_a_prediction(cluster, runs, run_fit, run_ensemble):
    spec, data = {"sampler": {"chains": 2, "draws": 20, "tune": 50}}, runs[0].isel(time=slice(60))
    with pytest.warns(bb.ConvergenceWarning):
        there, here = (bb.fit(data, spec, 1, client=c).idata.posterior for c in (cluster[0], None))
    np.testing.assert_array_equal(there["rate"], here["rate"])
    xr.testing.assert_equal(run_fit.predict(runs[1], 100, seed=2, client=cluster[0]), run_ensemble)


def test_a_scheduler_without_the_package_is_named(cluster, fit, held_out, monkeypatch):
    monkeypatch.setattr(parallel, "_VERSION_THERE", "None")
    with pytest.raises(bb.InputError, match="not installed on the scheduler"):
        fit.predict(held_out, 2, client=cluster[0])


def test_giving_up_when_the_last_worker_is_gone(
    cluster, fit, held_out, tmp_path, monkeypatch, caplog
):
    (client, workers), references = cluster, References.daily

    def end_all_workers(*arguments):
        for worker in workers:
            worker.kill()
        return references(*arguments)

    monkeypatch.setattr(job, "_MOST_DAYS", 5)
    monkeypatch.setattr(References, "daily", end_all_workers)
    monkeypatch.setattr(parallel, "PATIENCE", 1.0)
    with pytest.raises(bb.InputError, match="no workers for 1 s"):
        fit.predict_to(tmp_path / "e.nc", held_out, 10, seed=1, client=client)
    assert "The cluster has no workers" in caplog.text
    assert list(tmp_path.glob("e.nc.parts/*.npz"))
