"""What the released commits saved opens whole, and predicts the law that it did then.

`fixtures/make_released.py` made the files, with the code of each release.
"""

import shutil
import tarfile
from functools import cache
from pathlib import Path

import h5netcdf
import numpy as np
import pytest
import xarray as xr

import bayes_bivbr as bb
from bayes_bivbr.data.terrain import terrain_at

FIXTURES = Path(__file__).parent / "fixtures"
MEMBERS = 400
pytestmark = pytest.mark.filterwarnings("ignore::bayes_bivbr.errors.DataWarning")


@cache
def names(version):
    with tarfile.open(FIXTURES / f"format-{version}.tar.xz") as archive:
        return sorted(name for name in archive.getnames() if "/" not in name)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("released")
    for version in (1, 2, 3):
        with tarfile.open(FIXTURES / f"format-{version}.tar.xz") as archive:
            archive.extractall(root / str(version), filter="data")
    return root


def departure(members, law):
    """How far the members' share below the old quantiles is from their levels, in standard errors.

    For each level, it is the root mean square over the cases. The worst level counts.
    """
    members = members.reset_coords(drop=True)
    maxima = {"area": members.max("station")}
    if "lead" in members.dims:
        maxima["window"] = members.max("lead", skipna=False)
    else:
        maxima["station"] = members
    worst, level = 0.0, law["quantile"]
    for name, values in maxima.items():
        quantiles = xr.DataArray(law[name].values, dims=law[name].dims)
        below = (values < quantiles).mean("member").where(quantiles > 0)
        errors = (below - level) / np.sqrt(level * (1 - level) / members.sizes["member"])
        worst = max(worst, np.sqrt((errors**2).groupby("quantile").mean(...)).max().item())
    return worst


def cases():
    """The fullest data of each spec and route are tried always, and the others in the long run."""
    for version in (1, 2, 3):
        for name in names(version):
            always = "3_members-with_mean" in name or "observations" in name
            yield pytest.param(f"{version}/{name}", marks=[] if always else [pytest.mark.long])


@pytest.mark.parametrize("case", list(cases()))
def test_a_released_fit_and_its_ensemble(folder, case):
    own = folder / case
    fit, law = bb.load(own / "fit.nc"), xr.load_dataset(own / "law.nc")
    with h5netcdf.File(own / "fit.nc") as saved:
        for name, group in saved.groups.items():
            assert set(group.variables) <= set(fit.idata[name].variables)
    members = fit.predict(own / "later.nc", MEMBERS, seed=2)["ensemble"]
    assert departure(members, law) < 3
    assert departure(members + 0.4 * members.std("member"), law) > 3
    old = xr.load_dataset(own / "ensemble.nc")
    assert bb.verify(old, own / "later.nc")["crps"] == pytest.approx(law["crps"].item())


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("route", ["conditioning", "regression"])
def test_a_released_fit_takes_reports_but_no_history(folder, version, route, tmp_path):
    own = folder / str(version) / f"{route}-3_members-with_mean-0_leads"
    fit, later = bb.load(own / "fit.nc"), xr.load_dataset(own / "later.nc")
    members = fit.predict(later, 5, seed=1, given=later.isel(station=[0, 1]))["ensemble"]
    assert abs(members - later["obs"]).isel(station=[0, 1]).max() < 1e-4
    with pytest.raises(bb.InputError, match="Fit again"):
        fit.predict(later, 5, history=later)
    fit.save(tmp_path / "again.nc")
    again = bb.load(tmp_path / "again.nc").predict(later, 5, seed=1)
    assert again["ensemble"].equals(fit.predict(later, 5, seed=1)["ensemble"])


def histories():
    for name in names(3):
        if "classical" not in name:
            always = name.startswith(("stacked-3_members-with_mean", "observations"))
            yield pytest.param(name, marks=[] if always else [pytest.mark.long])


@pytest.mark.parametrize("case", list(histories()))
def test_a_released_history_teaches_the_same_and_goes_on_whole(folder, case, cli, tmp_path):
    own, kept = folder / "3" / case, tmp_path / "history.nc"
    before = xr.load_dataset(shutil.copy(own / "history.nc", kept))
    today = xr.load_dataset(own / "later.nc").isel(time=[-1])
    today.to_netcdf(tmp_path / "today.nc")
    files = [own / "fit.nc", tmp_path / "today.nc", "--observed", tmp_path / "today.nc"]
    outputs = ["--history", kept, "-o", tmp_path / "risk.csv", "--ensemble", tmp_path / "e.nc"]
    assert cli("daily", *files, *outputs, "--threshold", 15, "--members", MEMBERS)[0] == 0
    members = xr.load_dataset(tmp_path / "e.nc")["ensemble"]
    law = xr.load_dataset(own / "law_with_history.nc")
    # One day has few cases, so its worst level is that of single normal errors.
    assert departure(members, law) < 4.5
    assert departure(members + 0.6 * members.std("member"), law) > 4.5
    before["obs"][-1] = today["obs"][0]
    xr.testing.assert_equal(xr.load_dataset(kept), before)


def test_a_fit_of_a_single_run(shared, cli, tmp_path):
    files = [shared / "released" / name for name in ("format-1-single-run.nc", "single-run.csv")]
    assert cli("predict", *files, "-o", tmp_path / "members.nc")[0] == 0
    assert np.isfinite(xr.load_dataset(tmp_path / "members.nc")["ensemble"]).all()


def test_a_released_fit_keeps_its_law_at_new_sites_and_takes_the_maps_elevation(tmp_path):
    with tarfile.open(FIXTURES / "format-3-hills.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    fit, later = bb.load(tmp_path / "hills/fit.nc"), xr.load_dataset(tmp_path / "hills/later.nc")
    members = fit.predict(later, MEMBERS, seed=2)["ensemble"]
    law = xr.load_dataset(tmp_path / "hills/law.nc")
    assert departure(members, law) < 3 < departure(members + 0.4 * members.std("member"), law)

    mapped = terrain_at(later["lat"].values, later["lon"].values)["elevation"]
    unstated, stated = (
        later.drop_vars("elevation"),
        later.assign_coords(elevation=("station", mapped)),
    )
    assert fit.predict(unstated, 5, seed=1)["ensemble"].equals(
        fit.predict(stated, 5, seed=1)["ensemble"]
    )
