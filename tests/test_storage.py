import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5netcdf
import numpy as np
import pytest
import xarray as xr

import bayes_bivbr as bb
from bayes_bivbr.fitting.traces import without_idle_digits
from bayes_bivbr.prediction import job, mixture
from bayes_bivbr.spec import built_in


def test_a_fit_comes_back_whole(fit, classical, tmp_path):
    for original in (fit, classical):
        original.save(tmp_path / "fit.nc")
        loaded = bb.load(tmp_path / "fit.nc")
        assert (loaded.spec, repr(loaded)) == (original.spec, repr(original))
        assert (
            loaded.idata.posterior["loc_obs"].values == original.idata.posterior["loc_obs"].values
        ).all()


@pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")
def test_a_spec_with_no_seed_and_nested_priors_is_kept(train, tmp_path):
    text = (
        'method = "classical"\r\n[priors]\r\nrange = { mean = 1, sd = 0.5 }\r\n[data]\r\nmissing '
        '= ["x", -1]\r\n'
    )
    (tmp_path / "spec.toml").write_bytes(text.encode("utf-8-sig"))
    bb.fit(train, tmp_path / "spec.toml").save(tmp_path / "fit.nc")
    spec = bb.load(tmp_path / "fit.nc").spec
    assert spec == bb.load_spec(tmp_path / "spec.toml")
    assert (spec.seed, spec.priors.range.sd) == (None, 0.5)


def test_specs():
    assert bb.load_spec("default") == bb.Spec()
    assert set(built_in()) == {"default", "paper", "classical", "observations", "quick", "climate"}
    trend = bb.load_spec({"base": "climate", "margins": {"covariates": ["time"]}})
    assert (trend.margins.normalisation, trend.margins.covariates) == ("none", ("time",))
    with pytest.raises(bb.InputError, match="the base 'climat' is not one of"):
        bb.load_spec({"base": "climat"})
    with pytest.raises(
        bb.InputError, match="at sampler: unknown key 'drafs'; did you mean 'draws'"
    ):
        bb.load_spec({"sampler": {"drafs": 1}})
    with pytest.raises(bb.InputError, match=r"priors\.shape\.sd"):
        bb.load_spec({"priors": {"shape": {"mean": 0, "sd": 0}}})
    with pytest.raises(bb.InputError, match="neither a file nor one of"):
        bb.load_spec("papr")


@pytest.mark.filterwarnings("ignore:Training never saw the season")
def test_a_version_1_fit_still_opens_and_predicts():
    """The fixture is `simulated_gusts(6, 160, 3, seed=11)`, fitted on its first 100 days."""
    old = bb.load(Path(__file__).parent / "fixtures" / "fit-v1.nc")
    later = bb.simulated_gusts(6, 160, 3, seed=11).isel(time=slice(100, None))
    scores = bb.verify(old.predict(later, 40, seed=1), later)
    assert scores["skill"] > 0.15
    assert scores["scores"]["local_emos"]["crps"] < scores["scores"]["climatology"]["crps"]
    assert old.idata.posterior["loc_obs"].shape == (2, 20, 6)


def test_a_version_1_ensemble_scores_as_it_did():
    """The fixture was predicted from the version 1 fit."""
    later = bb.simulated_gusts(6, 160, 3, seed=11).isel(time=slice(100, 130))
    path = Path(__file__).parent / "fixtures" / "ensemble-v1.nc"
    scores = bb.verify(path, later)
    assert scores["crps"] == pytest.approx(0.6001160160910562)
    assert (scores["rival"], len(scores["ladder"])) == ("neighbourhood_emos", 4)
    assert bb.exceedance(path, 10).dims == ("time", "station")


def test_a_tilde_is_the_home_folder_everywhere(classical, held_out, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    held_out.to_netcdf(tmp_path / "in.nc")
    with pytest.raises(bb.InputError, match="overwrite the input"):
        classical.predict_to("~/in.nc", "~/in.nc")
    with pytest.raises(bb.InputError, match="overwrite the input"):
        classical.predict_to("~/in.nc", "~/i*.nc")
    classical.save("~/fit.nc")
    assert bb.load("~/fit.nc").spec == classical.spec


def test_a_replaced_output_keeps_its_permissions(classical, tmp_path):
    (tmp_path / "fit.nc").touch(0o640)
    classical.save(tmp_path / "fit.nc")
    assert (tmp_path / "fit.nc").stat().st_mode & 0o777 == 0o640


def test_resuming_never_takes_another_forecasts_blocks(fit, held_out, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    other, path = held_out.assign(forecast=held_out["forecast"] + 1), tmp_path / "ensemble.nc"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("bayes_bivbr.prediction.writing._assemble", interrupt)
        fit.predict_to(path, held_out, 10, seed=1)
    resumed = xr.load_dataset(fit.predict_to(path, other, 10, seed=1))
    np.testing.assert_array_equal(resumed["ensemble"], fit.predict(other, 10, 1)["ensemble"])


@pytest.mark.parametrize("kind", ["days", "runs"])
def test_outputs_follow_cf_and_go_into_scores(kind, fit, held_out, run_fit, runs, tmp_path):
    """The checker would have time last, which CF only recommends."""
    from compliance_checker.runner import CheckSuite, ComplianceChecker
    from scores.probability import crps_for_ensemble

    model, data = (fit, held_out) if kind == "days" else (run_fit, runs[1])
    path = model.predict_to(tmp_path / "ensemble.nc", data, 5, seed=1)
    CheckSuite.load_all_available_checkers()
    report = tmp_path / "report.txt"
    passed, _ = ComplianceChecker.run_checker(
        str(path),
        ["cf:1.10"],
        0,
        "normal",
        output_filename=str(report),
        skip_checks=["check_dimension_order"],
    )
    assert passed, report.read_text()
    members = xr.load_dataset(path)["ensemble"]
    obs = data["obs"].sel(time=members["time"], method="nearest")
    theirs = crps_for_ensemble(members, obs, "member", method="fair")
    assert theirs == pytest.approx(
        np.nanmean(bb.crps_ensemble(obs.values, members=members.values)), rel=1e-5
    )


def test_damaged_foreign_and_newer_files(files, tmp_path):
    path = tmp_path / "fit.nc"
    for content in ((files / "fit.nc").read_bytes()[:300_000], b"time,station\n", b""):
        path.write_bytes(content)
        with pytest.raises(bb.InputError, match="not a whole fit file"):
            bb.load(path)
    with pytest.raises(bb.InputError, match="netCDF, but not a fit"):
        bb.load(files / "train.nc")
    shutil.copy(files / "fit.nc", path)
    with h5netcdf.File(path, "a") as file:
        file.attrs["fit_format"] = 5
    with pytest.raises(bb.InputError, match=r"format 5.*Upgrade"):
        bb.load(path)


@pytest.mark.parametrize(
    "fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")]
)
def test_a_failed_write_leaves_the_earlier_file(classical, tmp_path, monkeypatch, fault):
    def fail(_):
        raise fault

    (tmp_path / "fit.nc").write_text("earlier")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(fault)):
        classical.save(tmp_path / "fit.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_an_interrupted_prediction_resumes(fit, held_out, tmp_path, monkeypatch):
    path, draw, days = tmp_path / "ensemble.nc", mixture.draw_members, []

    def counting(plan, block, group):
        if block[0].times[0] == held_out["time"].values[60] and path.read_bytes() == b"first try":
            raise KeyboardInterrupt
        days.append(len(block[0].times))
        return draw(plan, block, group)

    monkeypatch.setattr(job, "_MOST_DAYS", 20)
    monkeypatch.setattr(mixture, "draw_members", counting)
    path.write_text("first try")
    with pytest.raises(KeyboardInterrupt):
        fit.predict_to(path, held_out, 10, threads=1)
    assert path.read_text() == "first try"
    path.write_text("second try")
    days.clear()
    result = xr.load_dataset(fit.predict_to(path, held_out, 10))
    assert days == [20]
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_array_equal(
        result["ensemble"], fit.predict(held_out, 10, int(result.attrs["seed"]))["ensemble"]
    )


@pytest.fixture
def installation(tmp_path):
    """A copy of the package, and a function that counts a kernel's cache hits in a new process."""
    package = tmp_path / "bayes_bivbr"
    shutil.copytree(Path(bb.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    script = (
        "from bayes_bivbr.simulation.gibbs import workspace; workspace(1); "
        "print(len(workspace.stats.cache_hits))"
    )
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path)}
    command = [sys.executable, "-c", script]
    return package, lambda: int(subprocess.check_output(command, cwd=tmp_path, env=environment))


def test_kernels_are_cached_when_the_installation_is_read_only(installation):
    """A file in the place of __pycache__ stops root from writing there too."""
    package, hits = installation
    (package / "simulation" / "__pycache__").touch()
    assert [hits(), hits()] == [0, 1]


@pytest.mark.long
@pytest.mark.compiled
def test_a_change_to_another_file_compiles_a_kernel_again_wherever_it_is_cached(installation):
    """The file keeps its size and its time, so only its content can tell."""
    package, hits = installation
    (package / "simulation" / "__pycache__").touch()
    assert [hits(), hits()] == [0, 1]
    callee = package / "_kernels" / "sums.py"
    before = callee.stat()
    callee.write_bytes(callee.read_bytes()[:-1] + b" ")
    os.utime(callee, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert hits() == 0
    assert len(list(package.parent.rglob("*workspace*.nbi"))) == 1


def test_rounding_the_draws_keeps_their_law_and_lets_them_compress():
    exact = np.random.default_rng(0).normal(5, [0.001, 3], size=(4, 1000, 2))
    posterior = xr.Dataset({"loc_obs": (("chain", "draw", "station"), exact)})
    rounded = without_idle_digits(posterior)["loc_obs"].values
    assert rounded.std(axis=(0, 1)) == pytest.approx(exact.std(axis=(0, 1)), rel=1e-3)
    assert len(np.unique(rounded)) < 500
