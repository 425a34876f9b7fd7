import os
import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayes_bivbr as bb
from bayes_bivbr import plots
from bayes_bivbr.plots.verdict import verdicts


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_plots_draw_the_data_on_the_given_axes(fit, ensemble, held_out):
    axes = plt.subplots(1, 4)[1]
    assert plots.parameter_map(fit, "scale", ax=axes[0]) is axes[0]
    assert axes[0].collections[0].get_array().data == pytest.approx(
        fit.idata.posterior["scale_obs"].median(["chain", "draw"]).values
    )
    assert "m/s" in axes[0].child_axes[0].get_ylabel()
    plots.exceedance_map(ensemble, 12, "2020-08-01", ax=axes[1])
    assert axes[1].collections[0].get_array().data == pytest.approx(
        bb.exceedance(ensemble, 12).sel(time="2020-08-01").values
    )
    assert (
        len(plots.extremal_coefficients(fit, "cross", ax=axes[2]).collections[0].get_offsets())
        == 144
    )
    np.testing.assert_array_equal(
        plots.fan_chart(ensemble, "S003", held_out, ax=axes[3]).lines[-1].get_ydata(),
        held_out["obs"][:, 3],
    )
    with pytest.raises(bb.InputError, match="no station X"):
        plots.fan_chart(ensemble, "X")


def test_verdicts_can_say_no(fit, ensemble, held_out):
    assert [v.answer for v in verdicts(fit, bb.verify(ensemble, held_out))][:2] == ["Yes", "Yes"]
    biased = ensemble.assign(ensemble=ensemble["ensemble"] + 3)
    assert [v.answer for v in verdicts(fit, bb.verify(biased, held_out))] == ["Yes", "No", "No"]


def test_the_report_of_a_classical_fit_alone(classical, tmp_path):
    bb.report(classical, path=tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert (page.count("Not checked."), page.count("<img")) == (3, 4)


def test_the_report_in_a_browser(fit, ensemble, held_out, tmp_path):
    path = tmp_path / "page.html"
    bb.report(fit, ensemble, held_out, path=path)
    page = path.read_text(encoding="utf-8")
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    probe = (
        "onload = () => document.title = `${[...document.images].filter(i => "
        "i.naturalWidth).length} shown, overflow ${document.body.scrollWidth > innerWidth}`"
    )
    path.write_text(f"{page}<script>{probe}</script>", encoding="utf-8")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--dump-dom",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(
        [browser, *flags, f"--user-data-dir={tmp_path / 'profile'}", path.as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    ).stdout
    assert "<title>9 shown, overflow false</title>" in shown
