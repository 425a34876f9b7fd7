"""Stations that are left out of the fit, as the places of a map are.

python benchmarks/new_sites.py [storms] [summer] [temperature] [kyrill] [reach]

With $BAYES_BIVBR_WITHIN_TRAINING set, the first three split the training period and score that.
"""

import os
from typing import Any
from unittest import mock

import numpy as np
import xarray as xr
from common import DATA, dwd, fitted, gain, run_parts, target, us_tmax, winter_storms
from scipy.spatial import KDTree

import bayes_bivbr as bb
from bayes_bivbr.crossvalidation import at_new_sites
from bayes_bivbr.data import terrain
from bayes_bivbr.data.projection import on_sphere
from bayes_bivbr.margins import site_covariates
from bayes_bivbr.margins.recipes import Recipe
from bayes_bivbr.rivals import left_out as rivals_inputs
from bayes_bivbr.rivals import regression_kriging
from bayes_bivbr.verification import scores

MEMBERS = 100
WITHIN = "BAYES_BIVBR_WITHIN_TRAINING" in os.environ
RASTER = DATA / "germany" / "elevation.tif"


def periods(train: xr.Dataset, test: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    if not WITHIN:
        return train, test
    held_out = np.arange(train.sizes["time"]) // 5 % 3 == 1
    return train.isel(time=~held_out), train.isel(time=held_out)


def left_out(name: str, train: xr.Dataset, test: xr.Dataset, given: bool) -> xr.Dataset:
    """Our members and the rival's. Each station comes from the fit that lacks its fifth."""
    parts, fifth = [], np.arange(train.sizes["station"]) % 5
    for number in range(5):
        others = train.isel(station=fifth != number)
        fit = fitted(f"{name}-without-{number}{'-within' * WITHIN}", others)
        found = at_new_sites(fit, others, test, fifth == number, given, members=MEMBERS, seed=2)
        parts.append(found[["ensemble", "regression_kriging"]].reset_coords(drop=True))
    return xr.concat(parts, "station").sel(station=test["station"].values)


def compare(label: str, found: xr.Dataset, test: xr.Dataset, chosen: np.ndarray) -> None:
    obs = np.where(chosen, test["obs"].values, np.nan)
    obs[np.isnan(found["ensemble"].values).any(axis=2)] = np.nan
    seen, crps = np.isfinite(obs), {}
    print(f"{label}, {seen.any(axis=0).sum()} stations:")
    for name, members in found.items():
        crps[name] = np.where(seen, bb.crps_ensemble(obs, members=members.values), 0)
        low, high = scores.interval(members.values, 0.9)
        print(
            f"  {name}: CRPS {crps[name].sum() / seen.sum():.3f}, mean error "
            f"{np.nanmean(members.values.mean(axis=2) - obs):+.2f}, coverage "
            f"{((low <= obs) & (obs <= high))[seen].mean():.1%}"
        )
    ours, theirs = crps.values()
    drawn = np.random.default_rng(0).choice(np.flatnonzero(chosen), (2000, chosen.sum()))
    ratios = ours.sum(axis=0)[drawn].sum(axis=1) / theirs.sum(axis=0)[drawn].sum(axis=1)
    print(
        f"  ratio {ours.sum() / theirs.sum():.3f}, {np.quantile(ratios, [0.05, 0.95]).round(3)} "
        f"over stations; gain over days {gain(ours.sum(axis=1), theirs.sum(axis=1))}",
        flush=True,
    )


def against_a_plain_rival(train: xr.Dataset, test: xr.Dataset) -> xr.Dataset:
    """The rival is of log gusts, on the log forecast, the height above the land, and the water."""
    usual = rivals_inputs._study

    def plainer(*arguments: Any) -> regression_kriging.Study:
        study = usual(*arguments)
        sites = terrain.with_terrain(study.test)
        height = (sites["elevation"] - sites["ground_around"]) / 400
        design = np.column_stack([np.ones(len(height)), height, sites["water_share"]])
        return study._replace(site_values=design, recipe=Recipe(("forecast",), ()))

    with (
        mock.patch.object(rivals_inputs, "_study", plainer),
        mock.patch.object(regression_kriging, "_POWERS", [0.0]),
    ):
        return left_out("storms", train, test, given=True)


def storms() -> None:
    """The forecast here is ERA5, a reanalysis."""
    train, test = periods(*winter_storms())
    low, everywhere = test["elevation"].values < 500, np.ones(test.sizes["station"], bool)
    bare = test.drop_vars("elevation")
    cases = {
        "given the others": (test, True),
        "nothing given": (test, False),
        "given the others, no elevation stated": (bare, True),
        "given the others, elevation from the raster": (bb.read(bare, terrain=RASTER), True),
    }
    for label, (days, given) in cases.items():
        found = left_out("storms", train, days, given)
        compare(f"{label}, below 500 m", found, test, low)
        compare(f"{label}, with the summits", found, test, everywhere)
    found = against_a_plain_rival(train, test)
    compare("given the others, a plain rival, below 500 m", found, test, low)
    compare("given the others, a plain rival, with the summits", found, test, everywhere)


def summer() -> None:
    train, test = periods(*dwd("all"))
    test = test.isel(time=slice(None, None, 2))
    for label, given in {"given the others": True, "nothing given": False}.items():
        compare(label, left_out("dwd", train, test, given), test, test["lat"].values > 0)


def temperature() -> None:
    train, test = periods(*(bb.read(part, lead=24) for part in us_tmax()))
    for label, given in {"given the others": True, "nothing given": False}.items():
        compare(label, left_out("us-tmax", train, test, given), test, test["lat"].values > 0)


def kyrill() -> None:
    """The manual's map at each station's nearest cell. Its members are not told those reports."""
    folder = DATA / "dwd-winter-storms"
    fit = fitted("storms-to-2006", bb.read(folder / "storms.csv", end="2006"))
    day = {"start": "2007-01-18", "end": "2007-01-18"}
    reports, grid = (bb.read(folder / name, **day) for name in ("storms.csv", "era5.nc"))
    low = reports.isel(station=reports["elevation"].values < 200).dropna("station", subset=["obs"])
    for label, onto in {"ERA5's grid": None, "the raster": RASTER}.items():
        ensemble = fit.predict(grid, MEMBERS, seed=1, given=reports, onto=onto)
        median = bb.quantiles(ensemble, [0.5]).squeeze().dropna("station")
        cells, stations = (on_sphere(own["lat"].values, own["lon"].values) for own in (median, low))
        errors = median.values[KDTree(cells).query(stations)[1]] - low["obs"].values[0]
        print(f"{label}: too high at {(errors > 0).sum()} of {len(errors)} stations below 200 m")
        target("mean error, m/s", errors.mean(), -0.8, 0.8)
        target("mean absolute error, m/s", np.abs(errors).mean())


def left_out_error(train: xr.Dataset) -> float:
    """How well a regression on the terrain gives each station's mean error, from the others'."""
    design = site_covariates.fit_site_design(terrain.with_terrain(train), ())[1][:, :3]
    errors = (train["obs"] - train["forecast"].squeeze()).mean("time").values
    hat = design @ np.linalg.pinv(design)
    return float(np.abs((errors - hat @ errors) / (1 - hat.diagonal())).mean())


def reach() -> None:
    """The two constants of the terrain, on the training periods alone."""
    networks = {
        "storms": winter_storms()[0],
        "summer": dwd("all")[0],
        "temperature": bb.read(us_tmax()[0], lead=24),
    }
    choices = [(terrain, "_REACH", km) for km in (2.0, 4.0, 8.0, 16.0)]
    choices += [(site_covariates, "HILL", m) for m in (100.0, 200.0, 400.0, 800.0, 1600.0)]
    for module, name, value in choices:
        with mock.patch.object(module, name, value):
            found = (f"{key} {left_out_error(train):.3f}" for key, train in networks.items())
            print(f"{name} = {value:g}:", ", ".join(found))


if __name__ == "__main__":
    run_parts(storms, summer, temperature, kyrill, reach)
