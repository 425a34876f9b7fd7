"""Places where the command runs: cron, containers, and beside other runs."""

import os
import subprocess
import sys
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
