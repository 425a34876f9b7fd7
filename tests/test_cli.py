import hashlib
import http.server
import json
import os
import shutil
import subprocess
import sys
import threading
from functools import partial

import pandas as pd
import pytest
import xarray as xr

import bayes_bivbr as bb
from bayes_bivbr.data.examples.download import download

pytestmark = pytest.mark.filterwarnings("default::bayes_bivbr.errors.DataWarning")
short_chains = pytest.mark.filterwarnings("default::bayes_bivbr.errors.ConvergenceWarning")


@pytest.fixture
def table(train, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return (
        train[["obs"]]
        .assign(forecast=train["forecast"].mean("member"))
        .to_dataframe()
        .reset_index()
    )


@short_chains
def test_from_a_table_to_a_report(cli, table, tmp_path):
    table = table.rename(columns={"obs": "FX"}).replace({"S001": "=1+1", "S002": "<b>x</b>"})
    table.to_csv("gusts.csv", sep=";", decimal=",")
    flags = ("--column", "obs=FX", "--units", "m/s")
    status, out, _ = cli("check", "gusts.csv", *flags)
    assert (status, "stations  12" in out, "days      200" in out) == (0, True, True)
    status, out, err = cli(
        "fit",
        "gusts.csv",
        "-o",
        "fit.nc",
        "--model",
        "quick",
        "--seed",
        1,
        "--end",
        "2020-05",
        *flags,
    )
    assert status == 0
    assert "divergences" in out.splitlines()[-1]
    assert "Sampling the dependence" in err
    assert (
        cli("predict", "fit.nc", "gusts.csv", "-o", "e.nc", "--members", 30, "--start", "2020-06")[
            0
        ]
        == 0
    )
    scores = json.loads(cli("verify", "e.nc", "gusts.csv", "--json", "--threshold", 15, *flags)[1])
    assert (scores["days"], scores["thresholds"], scores["skill"] > 0.2) == (48, [15], True)
    assert "=1+1" in cli("verify", "e.nc", "gusts.csv", *flags)[1]
    assert cli("risk", "e.nc", "-o", "risk.csv", "--threshold", 15, "--area", "S000,S003")[0] == 0
    risk = pd.read_csv("risk.csv")
    assert risk["station"][1] == "'=1+1"
    assert (risk["area_probability"] >= risk["probability"])[risk["station"] == "S003"].all()
    assert cli("report", "fit.nc", "e.nc", "gusts.csv", "-o", "report.html", *flags)[0] == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert "<b>x" not in page
    scores = json.loads(
        cli(
            "crossval",
            "gusts.csv",
            "--model",
            "classical",
            "--folds",
            2,
            "--members",
            5,
            "--json",
            *flags,
        )[1]
    )
    assert scores["days"] == 200


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="obs"), "no 'obs' column"),
        (lambda t: t.drop(columns="forecast"), "no 'forecast' column"),
        (lambda t: t.drop(columns="station"), "no 'station' column"),
        (lambda t: t.iloc[:0], "no rows"),
        (lambda t: t.iloc[:60], "5 days"),
        (lambda t: t[t["station"] < "S002"], "2 stations"),
    ],
)
def test_unusable_data_get_one_message(cli, table, change, message):
    change(table).to_csv("data.csv", index=False)
    status, out, err = cli("fit", "data.csv", "-o", "fit.nc")
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in err
    assert os.listdir() == ["data.csv"]


def test_outputs_are_checked_before_any_work(cli, files, tmp_path):
    data = shutil.copy(files / "train.nc", tmp_path)
    (tmp_path / "link.nc").symlink_to(data)
    for output, message in (
        (data, "overwrite the input"),
        (tmp_path / "link.nc", "overwrite the input"),
        (tmp_path / "no" / "fit.nc", "Cannot write"),
        (tmp_path, "is a folder"),
    ):
        for command in (("fit", data), ("predict", files / "fit.nc", data)):
            status, _, err = cli(*command, "-o", output)
            assert (status, message in err, len(err.splitlines())) == (2, True, 1)
    assert (tmp_path / "train.nc").read_bytes() == (files / "train.nc").read_bytes()


def test_files_in_the_wrong_order(cli, files):
    assert "no ensemble" in cli("verify", files / "test.nc", files / "test.nc")[2]
    assert "is an ensemble" in cli("verify", files / "ensemble.nc", files / "ensemble.nc")[2]
    assert "is a fit" in cli("check", files / "fit.nc")[2]
    assert (
        "not a fit" in cli("predict", files / "test.nc", files / "fit.nc", "-o", files / "x.nc")[2]
    )


def test_help_loads_nothing_heavy():
    script = (
        "import sys; from bayes_bivbr.cli.runner import run; run(['predict', '--help']); "
        "print('numpy' in sys.modules)"
    )
    out = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "--members" in out
    assert out.endswith("False\n")


def test_running_out_of_memory_is_said(cli, files, monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    monkeypatch.setattr("bayes_bivbr.data.reading.read_with", fail)
    assert cli("check", files / "train.nc")[2].startswith("error: out of memory. Take fewer")


@pytest.mark.long
def test_us_tmax_from_the_command_line(cli, shared, tmp_path):
    assert cli("dataset", "us-tmax", "--from", shared / "data" / "us-tmax", "-o", tmp_path)[0] == 0
    test = bb.read(tmp_path / "test.nc")
    errors = abs(test["forecast"] - test["obs"]).mean(["time", "station"])
    assert errors.values == pytest.approx([2.58, 2.86, 3.24, 3.65, 4.07, 4.60, 5.16], abs=0.006)


@pytest.mark.long
def test_demo(cli, tmp_path):
    status, out, err = cli("demo", "-o", tmp_path / "demo")
    assert len((out + err).splitlines()) <= 45
    assert "twcrps" not in out
    scores = bb.verify(tmp_path / "demo" / "ensemble.nc", tmp_path / "demo" / "test.nc")
    assert (
        status,
        "simulated" in out,
        "Did it converge? Yes" in out,
        scores["skill"] > 0.2,
    ) == (0, True, True, True)
    assert (tmp_path / "demo" / "storm.png").read_bytes().startswith(b"\x89PNG")
    assert "Did it converge? Yes" in (tmp_path / "demo" / "report.html").read_text(encoding="utf-8")
    page = (tmp_path / "demo" / "outlook.html").read_text(encoding="utf-8")
    assert (page.count("<figure>"), "Data: simulated" in page) == (9, True)


def test_download_from_a_loopback_server(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "a.csv").write_text("1,2")
    good = {"a.csv": hashlib.sha256(b"1,2").hexdigest()}
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/"
        try:
            assert (download(url, good, tmp_path / "cache") / "a.csv").read_text() == "1,2"
            with pytest.raises(bb.InputError, match="checksum"):
                download(url, {"a.csv": "0" * 64}, tmp_path / "other")
            with pytest.raises(bb.InputError, match=r"Cannot download b\.csv"):
                download(url, {"b.csv": "0" * 64}, tmp_path / "other")
        finally:
            server.shutdown()
    assert not list((tmp_path / "other").iterdir())


@short_chains
@pytest.mark.long
def test_dwd_gusts_from_the_command_line(cli, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("dataset", "dwd-gusts", "--from", shared / "data" / "dwd-gusts", "-o", ".")[0] == 0
    assert xr.load_dataset("train.nc")["obs"].shape == (1239, 61)
    assert cli("fit", "train.nc", "-o", "fit.nc", "--model", "quick", "--seed", 1)[0] == 0
    assert cli("predict", "fit.nc", "test.nc", "-o", "e.nc", "--members", 20, "--seed", 2)[0] == 0
    scores = json.loads(cli("verify", "e.nc", "test.nc", "--json")[1])
    assert scores["crps_raw"] == pytest.approx(1.631, abs=0.001)
    assert scores["scores"]["local_emos"]["crps"] == pytest.approx(0.964, abs=0.005)
    assert scores["crps"] <= min(0.867, scores["scores"]["full_emos"]["crps"])
    assert 0.88 <= scores["coverage"] <= 0.92
    assert "one run of a reanalysis" in scores["notes"][0]


@short_chains
@pytest.mark.long
def test_a_temperature_ensemble_with_options_alone(cli, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    whole = shared / "data" / "uwme-temperature" / "srft.csv"
    members = ("--member-columns", "CMCG,ETA,GASP,GFS,JMA,NGPS,TCWB,UKMO")
    status, out, err = cli("check", whole, *members)
    assert (status, "stations  969" in out, "members   8" in out) == (0, True, True)
    for said in ("change position", "-9999", "fewer than 10 days"):
        assert said in err

    table = pd.read_csv(whole, dtype=str)
    table[table["station"].isin(table["station"].unique()[::16])].to_csv("part.csv")
    train, test = (
        ("part.csv", *members, *p) for p in (("--end", "2004-02-10"), ("--start", "2004-02-11"))
    )
    (tmp_path / "short.toml").write_text("sampler = {chains = 1, draws = 100, tune = 150}")
    assert cli("fit", *train, "-o", "fit.nc", "--model", "short.toml", "--seed", 1)[0] == 0
    assert cli("predict", "fit.nc", *test, "-o", "e.nc", "--members", 25, "--seed", 2)[0] == 0
    assert json.loads(cli("verify", "e.nc", *test, "--json")[1])["skill"] > 0.15
    assert abs(xr.load_dataset("e.nc")["ensemble"] - 280).max() < 100
