"""Places where the command runs: cron, containers, and beside other runs."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import bayes_bivbr as bb
from bayes_bivbr._utils.files import reserved
from bayes_bivbr._utils.parallel import in_order
from bayes_bivbr.plots.style import literal


@pytest.mark.long
def test_an_unwritable_home_and_single_precision_settings(tmp_path):
    (tmp_path / "file").touch()
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XDG", "MPL"))}
    environment |= {"HOME": str(tmp_path / "file" / "home"), "PYTENSOR_FLAGS": "floatX=float32"}
    script = (
        "import bayes_bivbr as bb\n"
        "spec = {'margins': {'route': 'regression'}, 'sampler': {'chains': 1, 'draws': 20}}\n"
        "fit = bb.fit(bb.simulated_gusts(5, 80), spec, seed=1, progress=False)\n"
        "print(fit.idata.posterior['loc_obs'].dtype)"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
        == "float64\n"
    )


def test_a_second_run_on_one_output_is_refused(classical, held_out, tmp_path):
    path = tmp_path / "members.nc"
    with reserved(path), pytest.raises(bb.InputError, match="Another run is writing"):
        classical.predict_to(path, held_out, 2)
    assert not list(tmp_path.iterdir())


def test_what_a_killed_run_left_is_removed(classical, tmp_path):
    (tmp_path / ".fit.nc.0123abcd.tmp").write_text("half")
    classical.save(tmp_path / "fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


def test_finished_work_is_kept_where_the_output_cannot_be_replaced(
    classical, tmp_path, monkeypatch
):
    def refuse(*_):
        raise PermissionError(13, "in use")

    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(bb.InputError, match=r"The new one is .*fit\.new\.nc"):
        classical.save(tmp_path / "fit.nc")
    assert bb.load(tmp_path / "fit.new.nc").spec == classical.spec


def test_a_label_cannot_steer_the_terminal(cli, train, tmp_path):
    labels = ["\x1b[2JA", *train["station"].values[1:]]
    data = train.assign_coords(station=labels).copy(deep=True)
    data["obs"][:, 0] = 5.0
    data.to_netcdf(tmp_path / "data.nc")
    _, out, err = cli("check", tmp_path / "data.nc")
    assert "[2JA" in out + err
    assert "\x1b" not in out + err


def test_a_scheduler_that_dies_is_named():
    from distributed import Client, LocalCluster

    with LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster:
        client = Client(cluster, timeout=1, set_as_default=False)
        results = in_order(pow, 2, [(power,) for power in range(100)], 0, client)
        assert next(results) == 1
    with pytest.raises(bb.InputError, match="scheduler stopped answering"):
        list(results)
    client.close()


def test_letters_that_no_font_has_are_named():
    with pytest.warns(bb.DataWarning, match="No installed font"):
        literal("station \U0010fffd")


def test_a_label_cannot_steer_what_shows_the_table_or_the_report(cli, train, tmp_path):
    labels = ["A\x1b[2J\u202e", "\t=B\x07", *train["station"].values[2:]]
    data = train.assign_coords(station=labels)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bb.DataWarning)
        fit = bb.fit(data, "classical")
        members = fit.predict_to(tmp_path / "e.nc", data.isel(time=slice(30)), 5)
        bb.report(fit, members, data, path=tmp_path / "report.html")
    assert cli("risk", members, "-o", tmp_path / "risk.csv", "--threshold", 12)[0] == 0
    for name in ("risk.csv", "report.html"):
        text = (tmp_path / name).read_text(encoding="utf-8")
        assert r"A\x1b[2J\u202e" in text
        assert not set(text) & set("\x1b\u202e\x07")


def test_a_second_fit_to_one_output_is_refused_while_the_first_samples(
    cli, files, classical, tmp_path, monkeypatch
):
    command = ("fit", files / "train.nc", "-o", tmp_path / "fit.nc", "--model", "classical")

    def fit_while_another_starts(*_, **__):
        monkeypatch.setattr(bb, "fit", lambda *_, **__: classical)
        status, _, err = cli(*command)
        assert (status, "Another run is writing" in err) == (2, True)
        return classical

    monkeypatch.setattr(bb, "fit", fit_while_another_starts)
    assert cli(*command)[0] == 0
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


def test_locks_are_those_that_nfs_and_smb_allow(classical, held_out, tmp_path, monkeypatch):
    """NFS needs a file that is open for writing. On SMB, nothing else may touch a locked file."""
    fcntl, locked = pytest.importorskip("fcntl"), []

    def lock(file, _):
        locked.append((file.writable(), os.dup(file.fileno())))

    monkeypatch.setattr(fcntl, "flock", lock)
    (tmp_path / ".members.nc.0123abcd.tmp").write_text("half")
    classical.predict_to(tmp_path / "members.nc", held_out, 2)
    assert {(writable, os.fstat(copy).st_size) for writable, copy in locked} == {(True, 0)}
    for _, copy in locked:
        os.close(copy)


def test_mat_io_is_needed_only_for_the_matlab_table(monkeypatch):
    monkeypatch.setitem(sys.modules, "matio", None)
    monkeypatch.delattr("bayes_bivbr.data.examples.us_tmax.download")
    with pytest.raises(bb.InputError, match="pip install mat-io"):
        bb.us_tmax()
