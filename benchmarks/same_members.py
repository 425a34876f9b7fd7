"""Whether this checkout and another give the same fits, members, scores and warnings for one seed.

    python benchmarks/same_members.py OTHER_CHECKOUT

Run it after a change that should alter no result. It takes the released fits of `tests/fixtures`
and a new fit of each spec and route, and predicts with each in every way. All data are simulated.
"""

import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

ROOT = Path(__file__).resolve().parents[1]
MEMBERS = 32  # more than one group of work
SHORT = {"chains": 2, "draws": 20, "tune": 100}
CASES = ("*-3_members-with_mean-[02]_leads", "*-1_members-no_mean-1_leads", "observations*")


def on_a_grid(later: xr.Dataset, side: int) -> xr.Dataset:
    """Each cell has the forecasts of its nearest station."""
    axis = np.linspace(0, 400, side)
    east, north = axis[:, None] - later["x"].values, axis[:, None, None] - later["y"].values
    nearest = xr.DataArray(np.hypot(east, north).argmin(axis=2), dims=("row", "column"))
    cells = later.drop_vars(["obs", "x", "y", "station"]).isel(station=nearest)
    return cells.assign_coords(y=("row", axis), x=("column", axis))


def ways(later: xr.Dataset) -> dict[str, dict[str, Any]]:
    """The arguments of `predict` for each way to draw."""
    moved = later.isel(station=[0, 1]).assign_coords(station=["N0", "N1"])
    moved = moved.assign_coords(x=moved["x"] + 17)
    wider = xr.concat([later, moved], "station")
    reports = wider.isel(time=[1, 2], station=[0, 2, 5])
    faulty = later.assign(obs=later["obs"].where(later["station"] != "S001", 900.0))
    tiled = on_a_grid(later.isel(time=[1, 2]), 35)
    return {
        "plain": {"data": later},
        "plug-in": {"data": later, "plug_in": True},
        "nearest": {"data": later, "nearest": 2},
        "no forecast": {"data": later, "nearest": 0},
        "new sites": {"data": wider},
        "reports": {"data": later, "given": reports},
        "faulty reports": {"data": later, "given": faulty, "nearest": 2},
        "history": {"data": later, "history": wider},
        "everything": {"data": wider, "given": reports, "history": wider},
        "grid": {"data": on_a_grid(later, 6), "history": later},
        "tiles": {"data": tiled, "members": 7},
        "tiles and reports": {"data": tiled, "members": 7, "given": reports},
    }


def outcome(call: Callable[[], Any]) -> tuple[Any, list[str]]:
    """A call's result or its refusal, and its warnings."""
    import bayes_bivbr as bb

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except bb.InputError as error:
            result = str(error)
    ours = (own for own in caught if issubclass(own.category, bb.DataWarning))
    return result, sorted(str(own.message) for own in ours)


def fits(folder: Path) -> Iterator[tuple[str, Path, xr.Dataset]]:
    """Each fit's name, its file and some later days."""
    import bayes_bivbr as bb

    for version in (1, 2, 3):
        with tarfile.open(ROOT / "tests" / "fixtures" / f"format-{version}.tar.xz") as archive:
            archive.extractall(folder / str(version), filter="data")
        for case in sorted(own for name in CASES for own in (folder / str(version)).glob(name)):
            if not case.name.startswith("default"):  # it takes one of the routes
                yield f"{version}/{case.name}", case / "fit.nc", xr.load_dataset(case / "later.nc")
    specs = {name: bb.load_spec(name).model_dump() for name in ("default", "paper", "classical")}
    for route in ("conditioning", "regression", "stacked"):
        specs[route] = {"margins": {"route": route}}
    for name, spec in specs.items():
        leads = {} if name in ("default", "classical") else {"leads": [24, 48, 72]}
        data = bb.simulated_gusts(5, 94, 3, seed=7, **leads)
        fit = bb.fit(data.isel(time=slice(90)), spec | {"sampler": SHORT}, seed=1, progress=False)
        fit.save(folder / f"{name}.nc")
        yield f"new/{name}", folder / f"{name}.nc", data.isel(time=slice(90, None))


def results(folder: Path) -> dict[str, Any]:
    """All that the installed package gives."""
    import bayes_bivbr as bb

    found = {}
    for name, path, later in fits(folder):
        fit = bb.load(path)
        found[f"{name}: file"] = xr.load_datatree(path), []
        found[f"{name}: summary"] = repr(fit), []
        for way, arguments in ways(later).items():
            call = partial(fit.predict, **{"members": MEMBERS, "seed": 1} | arguments)
            ensemble, _ = found[f"{name}: {way}"] = outcome(call)
            if way in ("plain", "everything") and not isinstance(ensemble, str):
                scores, said = outcome(partial(bb.verify, ensemble, arguments["data"]))
                found[f"{name}: {way}, scored"] = scores.to_json(), said
    return found


def differences(ours: Any, theirs: Any) -> list[str]:
    """The names of what differs between two results."""
    if isinstance(ours, xr.Dataset) and isinstance(theirs, xr.Dataset):
        names = sorted(map(str, {*ours.variables, *theirs.variables}))
        shared = set(ours.variables) & set(theirs.variables)
        unlike = [
            n
            for n in names
            if n not in shared or not ours.variables[n].identical(theirs.variables[n])
        ]
        return unlike + ["attributes"] * (ours.attrs != theirs.attrs)
    same = ours.identical(theirs) if isinstance(ours, xr.DataTree) else str(ours) == str(theirs)
    return [] if same else ["result"]


def compare(ours: dict[str, Any], theirs: dict[str, Any]) -> int:
    """Print what differs, and count it."""
    count = 0
    for name in theirs:
        (result, said), (other, other_said) = ours.get(name, (None, [])), theirs[name]
        if unlike := differences(result, other) + ["warnings"] * (said != other_said):
            print(f"{name}: {', '.join(unlike)}")
            count += 1
    ensembles = sum(isinstance(result, xr.Dataset) for result, _ in theirs.values())
    print(f"{count} of {len(theirs)} results differ. {ensembles} of those compared are ensembles.")
    return count


def results_of(checkout: Path, file: Path) -> dict[str, Any]:
    """The results of a checkout, from a process that imports it."""
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    subprocess.run([sys.executable, __file__, "--save", file], env=environment, check=True)
    return pickle.loads(file.read_bytes())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        if sys.argv[1] == "--save":
            Path(sys.argv[2]).write_bytes(pickle.dumps(results(Path(scratch))))
        else:
            both = (results_of(own, Path(scratch, "all")) for own in (ROOT, Path(sys.argv[1])))
            sys.exit(compare(*both) > 0)
