import logging
import subprocess
import sys

import pytest
import xarray as xr
from distributed import Client, LocalCluster

import bayes_bivbr as bb
from bayes_bivbr.prediction import job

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
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            with Client(scheduler) as client:
                client.wait_for_workers(2, timeout=120)
                yield client, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_folds_on_a_cluster(cluster, gusts):
    options = {"folds": 3, "members": 10, "seed": 1}
    assert bb.crossval(gusts, "classical", **options, client=cluster[0]) == bb.crossval(
        gusts, "classical", **options
    )


def test_losing_a_worker_mid_run_changes_nothing(cluster, cli, files, tmp_path, monkeypatch):
    (client, workers), references, blocks = cluster, job.references.daily_references, []

    def end_a_worker_at_the_third_block(*arguments):
        blocks.append(None)
        if len(blocks) == 3:
            workers[0].kill()
        return references(*arguments)

    monkeypatch.setattr(job, "_MOST_DAYS", 5)
    monkeypatch.setattr(job.references, "daily_references", end_a_worker_at_the_third_block)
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
