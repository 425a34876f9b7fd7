"""Germany's 434 districts: their chances on two grids, their page, and the skill of their warnings.

python benchmarks/districts.py [grids] [page] [skill]
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import shapely
import xarray as xr
from common import DATA, DISTRICTS, dwd, fitted, run_parts, target, timed, winter_storms

import bayes_bivbr as bb
from bayes_bivbr.verification import text

LEVELS = [18, 25, 29]  # m/s
LARGE = 400  # km², or five cells of 0.1 degrees
MEMBERS = 1000  # the difference of two chances then has a standard error of up to 0.022


def era5_on(step: float, days: np.ndarray) -> xr.Dataset:
    """Some storms, interpolated to cells of so many degrees. The sea takes the nearest land's."""
    era5 = xr.load_dataset(DATA / "dwd-winter-storms" / "era5.nc").sel(time=days).sortby("lat")
    for dim in ("lat", "lon"):
        era5 = era5.interpolate_na(dim, "nearest", fill_value="extrapolate")
    return era5.interp(lat=np.arange(47.2, 55.15, step), lon=np.arange(5.8, 15.15, step))


def three_storms(test: xr.Dataset) -> np.ndarray:
    """Of the scored ones, those at the median, the upper quartile and the top of ERA5's mean."""
    ranked = test["time"].values[np.argsort(test["forecast"].mean("station").values.ravel())]
    return np.sort(ranked[[len(ranked) // 2, 3 * len(ranked) // 4, -1]])


def compare(label: str, coarse: xr.DataArray, other: xr.DataArray) -> None:
    """On the cases that are in doubt. The others agree trivially."""
    gap = (other - coarse).values[(abs((coarse + other) / 2 - 0.5) < 0.45).values]
    print(
        f"| {label} | {len(gap):,} cases | mean {gap.mean():+.3f} | absolute {abs(gap).mean():.3f} "
        f"| within 0.05: {(abs(gap) <= 0.05).mean():.0%}, and of all cases "
        f"{float((abs(other - coarse) <= 0.05).mean()):.0%} | largest {abs(gap).max():.2f} |",
        flush=True,
    )


def square_km(chances: xr.DataArray) -> np.ndarray:
    """Of each district."""
    shapes = map(shapely.geometry.shape, json.loads(chances["area"].attrs["polygons"]).values())
    return np.array([own.area * 111.2**2 * np.cos(np.radians(own.centroid.y)) for own in shapes])


def grids() -> None:
    train, test = winter_storms()
    fit, found = fitted("winter-storms", train), {}
    with tempfile.TemporaryDirectory() as folder:
        for step, seed in ((0.1, 1), (0.1, 2), (0.03, 3)):
            run = era5_on(step, three_storms(test))
            path = fit.predict_to(Path(folder, "e.nc"), run, MEMBERS, seed)
            for share in (None, 0.25, 0.5):
                found[share, seed] = bb.area_probability(path, LEVELS, areas=DISTRICTS, share=share)
    for share in (None, 0.25, 0.5):
        name = f"share {share}" if share else "any cell"
        compare(f"{name}: 0.03 degrees less 0.1", found[share, 1], found[share, 3])
        compare(f"{name}: another seed on 0.1", found[share, 1], found[share, 2])
        is_large = square_km(found[share, 1]) > LARGE
        for size, chosen in {"large": is_large, "small": ~is_large}.items():
            coarse, fine = (found[share, seed].isel(area=chosen) for seed in (1, 3))
            compare(f"{name}: the {chosen.sum()} {size} districts", coarse, fine)


def page() -> None:
    train, test = winter_storms()
    ensemble = fitted("winter-storms", train).predict(era5_on(0.03, three_storms(test)), seed=1)
    with tempfile.TemporaryDirectory() as folder:
        options = {"areas": DISTRICTS, "share": 0.25, "path": Path(folder, "today.html")}
        seconds, path = timed(lambda: bb.outlook(ensemble, LEVELS, **options))
        size = f"{ensemble.sizes['station']:,} cells, three days and three levels"
        target(f"{size}: {seconds:.0f} s; MB", path.stat().st_size / 1e6, high=3)


def skill() -> None:
    """The warnings of the states, and of the districts, which seldom have a second station."""
    train, test = dwd()
    ensemble = fitted("dwd-north", train).predict(test, 200, seed=2)
    for name in ("NAME_1", None):
        found = bb.verify(
            ensemble, test, thresholds=[14.5, 18.5, 25.5], areas=DISTRICTS, area_name=name
        )
        print("\n".join(text.warnings_table(found["areas"], ["14.5", "18.5", "25.5"])), flush=True)


if __name__ == "__main__":
    run_parts(grids, page, skill)
