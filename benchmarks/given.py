"""Each fifth of the stations, given the others' observations of the same day.

pip install -e ".[rivals]"
python benchmarks/given.py [north] [no_forecast] [storms] [grid]
"""

import numpy as np
import xarray as xr
from common import (
    DATA,
    copula_of,
    dwd,
    fitted,
    gain,
    probability_of,
    run_parts,
    target,
    timed,
    winter_storms,
)
from scipy.special import ndtr, ndtri

import bayes_bivbr as bb
from bayes_bivbr.rivals import kriging
from bayes_bivbr.rivals.members import kriged_members
from bayes_bivbr.verification import scores

MEMBERS = 100


def left_out(fit: bb.Fit, test: xr.Dataset, members: int = MEMBERS) -> xr.Dataset:
    """An ensemble in which each station comes from the run that was not given its fifth."""
    fifth = np.arange(test.sizes["station"]) % 5
    parts = []
    for number in range(5):
        ensemble = fit.predict(test, members, seed=2, given=test.isel(station=fifth != number))
        parts.append(ensemble.isel(station=fifth == number))
    joined = xr.concat(parts, "station", data_vars="minimal", coords="minimal", compat="override")
    return joined.sel(station=test["station"].values)


def daily_crps(members: np.ndarray, test: xr.Dataset) -> np.ndarray:
    return np.nansum(bb.crps_ensemble(test["obs"].values, members=members), axis=1)


def gaussian_on_our_margins(fit: bb.Fit, train: xr.Dataset, test: xr.Dataset) -> np.ndarray:
    """Members from our own margins, joined by a Gaussian copula."""
    margins = np.sort(fit.predict(test, 4 * MEMBERS, seed=2)["ensemble"].values)
    known = ndtri(probability_of(test["obs"].values, margins))
    correlation = copula_of(fit, train)
    fifth = np.arange(test.sizes["station"]) % 5
    noise = np.random.default_rng(2).normal(size=(*known.shape, MEMBERS))
    for number in range(5):
        own = fifth == number
        mean, sd = kriging.krige(np.where(own, np.nan, known), correlation)[:, :, own, None]
        noise[:, own] = mean + sd * noise[:, own]
    places = np.minimum(ndtr(noise) * margins.shape[2], margins.shape[2] - 1).astype(int)
    return np.take_along_axis(margins, places, axis=2)


def compare(fit: bb.Fit, train: xr.Dataset, test: xr.Dataset) -> np.ndarray:
    """Print the scores, and return the members."""
    ensemble = left_out(fit, test)
    members = ensemble["ensemble"].values
    obs = test["obs"].values
    seen = np.isfinite(obs)
    low, high = scores.interval(members, 0.9)
    covered = (low <= obs) & (obs <= high)
    windiest = np.nanmean(obs, axis=1) > np.quantile(np.nanmean(obs, axis=1), 0.9)
    target("CRPS", daily_crps(members, test).sum() / seen.sum())
    target("coverage", covered[seen].mean(), 0.87, 0.93)
    target("coverage on the windiest tenth", covered[windiest][seen[windiest]].mean(), low=0.85)
    others = {
        "nothing given": fit.predict(test, MEMBERS, seed=2)["ensemble"].values,
        "kriging": np.maximum(kriged_members(ensemble, np.random.default_rng(2)), 0),
        "a Gaussian copula on our margins": gaussian_on_our_margins(fit, train, test),
    }
    for name, theirs in others.items():
        print(
            f"against {name}: {gain(daily_crps(members, test), daily_crps(theirs, test))}",
            flush=True,
        )
    return members


def every_fourth_day(data: xr.Dataset) -> xr.Dataset:
    return data.isel(time=slice(None, None, 4))


def north() -> None:
    train, test = dwd()
    compare(fitted("dwd-north", train), train, every_fourth_day(test))


def no_forecast() -> None:
    train, test = (part[["obs"]] for part in dwd())
    compare(fitted("dwd-observations", train, "observations"), train, every_fourth_day(test))


def optimal_interpolation(test: xr.Dataset, bias: np.ndarray | float) -> np.ndarray:
    """ERA5 plus a bias, the storm's mean error, and gridpp's interpolation of the rest.

    It does better without the reports of summits.
    """
    import gridpp

    background = test["forecast"].values.reshape(test["obs"].shape) + bias
    errors = test["obs"].values - background
    fifth = np.arange(errors.shape[1]) % 5
    out = np.full(errors.shape, np.nan)

    def points(chosen: np.ndarray) -> gridpp.Points:
        return gridpp.Points(test["lat"].values[chosen], test["lon"].values[chosen])

    for storm, number in np.ndindex(len(errors), 5):
        own = fifth == number
        given = ~own & np.isfinite(errors[storm]) & (test["elevation"].values < 800)
        level = errors[storm, given].mean()
        rest = gridpp.optimal_interpolation(
            points(own),
            np.zeros(own.sum()),
            points(given),
            errors[storm, given] - level,
            np.ones(given.sum()),
            np.zeros(given.sum()),
            gridpp.BarnesStructure(200_000),
            50,
        )
        out[storm, own] = background[storm, own] + level + rest
    return out


def storms() -> None:
    """The forecast here is ERA5, a reanalysis."""
    train, test = winter_storms()
    fit = fitted("winter-storms", train)
    median = np.median(compare(fit, train, test), axis=2)
    forecast = train["forecast"].values.reshape(train["obs"].shape)
    estimates = {
        "the members' median": median,
        "gridpp": optimal_interpolation(test, 0.0),
        "gridpp with each station's bias in training": optimal_interpolation(
            test, np.nanmean(train["obs"].values - forecast, axis=0)
        ),
    }
    low_ground = test["elevation"].values < 800
    for name, values in estimates.items():
        target(
            f"absolute error below 800 m, {name}",
            np.nanmean(abs(values - test["obs"].values)[:, low_ground]),
        )


def grid() -> None:
    train, test = winter_storms()
    fit = fitted("winter-storms", train)
    day = test.isel(time=[int(test["obs"].mean("station").argmax("time"))])
    with xr.open_dataset(DATA / "dwd-winter-storms" / "era5.nc") as era5:
        field = era5.sel(time=day["time"].values).load()
    finer = {
        name: np.linspace(field[name].min().item(), field[name].max().item(), 317)
        for name in ("lat", "lon")
    }
    cells = bb.read(field.fillna(field.mean()).interp(finer))
    fit.predict(day, 2, seed=2, given=day)  # loads the kernels
    plain = timed(lambda: fit.predict(cells, 50, seed=2))[0]
    given = timed(lambda: fit.predict(cells, 50, seed=2, given=day))[0]
    print(f"{cells.sizes['station']:,} cells, 50 members: {plain:.1f} s, and {given:.1f} s given")
    target("ratio of the times", given / plain, high=2)


if __name__ == "__main__":
    run_parts(north, no_forecast, storms, grid)
