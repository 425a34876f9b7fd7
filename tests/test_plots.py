import re

import matplotlib.pyplot as plt
import numpy as np
import pyproj
import pytest
from browser import on_a_phone
from matplotlib.collections import PolyCollection, QuadMesh

import bayes_bivbr as bb
from bayes_bivbr import plots
from bayes_bivbr.plots.style import as_png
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
    plots.exceedance_map(ensemble, 12, "2021-04-01", ax=axes[1])
    assert axes[1].collections[0].get_array().data == pytest.approx(
        bb.exceedance(ensemble, 12).sel(time="2021-04-01").values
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


@pytest.mark.long
def test_verdicts_can_say_no(fit, ensemble, held_out):
    def answers(members, ensemble=ensemble, data=held_out):
        scores = bb.verify(ensemble.assign(ensemble=members), data, thresholds=[12])
        return [verdict.answer for verdict in verdicts(fit, scores)]

    members = ensemble["ensemble"]
    # Further members are observations for which these are right. Some fail a check by chance.
    # Each day takes another, since one member keeps its posterior draw's bias on all days.
    days = np.arange(held_out.sizes["time"])
    further = fit.predict(held_out, len(days), seed=3)["ensemble"].values
    truths = [further[days, :, np.roll(days, shift)] for shift in range(8)]
    found = [
        answers(members, data=held_out.assign(obs=held_out["obs"].copy(data=truth)))
        for truth in truths
    ]
    assert sum(own[0] == "Yes" and "No" not in own for own in found) >= 5
    assert answers(members + 3) == ["No", "No", "No", "Yes"]
    # The 90% interval stays as it was, but the tails are cut off. Some 38 observations then lie
    # beyond each end, which is no more than chance beside the 19 that 50 members would leave.
    large = fit.predict(held_out, 200, seed=2)
    ends = large["ensemble"].quantile([0.04, 0.96], "member", method="weibull")
    assert answers(large["ensemble"].clip(*ends.drop_vars("quantile")), large)[0] == "No"


def test_maps_show_coasts_and_a_grid_as_a_field(train, held_out):
    def on_earth(data):
        return data.assign_coords(lat=52 + data["y"] / 111, lon=7 + data["x"] / 67).drop_vars(
            ["x", "y"]
        )

    ensemble = bb.fit(on_earth(train), "classical").predict(on_earth(held_out), 5, seed=1)
    ax = plots.exceedance_map(ensemble, 12, data=on_earth(held_out))
    land = next(part for part in ax.collections if isinstance(part, PolyCollection)).get_paths()
    project = pyproj.Proj(ensemble.attrs["projection"])
    hanover, north_sea = (
        any(p.contains_point(project(*place)) for p in land) for place in ((9.7, 52.4), (7.5, 54.5))
    )
    assert (hanover, north_sea) == (True, False)
    assert ax.get_yticklabels()[0].get_text().endswith("°N")
    cells = ensemble.assign_coords(
        grid_y=("station", np.arange(12) // 4), grid_x=("station", np.arange(12) % 4)
    )
    assert isinstance(plots.exceedance_map(cells, 12).collections[0], QuadMesh)


def test_units_and_names_stay_text(ensemble):
    odd = ensemble.assign(ensemble=ensemble["ensemble"].assign_attrs(units=r"$\foo$"))
    for ax in (plots.exceedance_map(odd, 12), plots.fan_chart(odd, "S001")):
        assert as_png(ax).startswith(b"\x89PNG")


def test_the_report_of_whole_runs(run_fit, run_ensemble, runs, tmp_path):
    bb.report(run_fit, run_ensemble, runs[1], path=tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert all(
        text in page for text in ("By lead time", "<strong>", "Brier score at", "at each lead time")
    )
    assert "twcrps" not in re.sub(r'src="[^"]*"', "", page)


def test_the_report_of_a_classical_fit_alone(classical, tmp_path):
    bb.report(classical, path=tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert (page.count("Not checked."), page.count("<img")) == (4, 5)


def test_the_report_in_a_browser(fit, ensemble, held_out, tmp_path):
    path = tmp_path / "page.html"
    bb.report(fit, ensemble, held_out, path=path)
    page = path.read_text(encoding="utf-8")
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}
    shown = "[...document.images].filter(image => image.naturalWidth).length"
    assert on_a_phone(path, f"[{shown}, document.body.scrollWidth > innerWidth]") == [11, False]
