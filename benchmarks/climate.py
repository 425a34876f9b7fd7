"""Return levels against their rivals, joint extremes against the data, and the cost of a map.

    python benchmarks/climate.py [left_out] [short_records] [joint] [speed]

`short_records` needs the extra `rivals`. `left_out` takes in SpatialExtremes where R has it.
"""

import logging
import shutil

import numpy as np
import pandas as pd
import xarray as xr
from climate_rivals import PERIODS, described, index_flood, spatial_extremes, station_by_station
from common import DATA, annual_gusts, fitted, run_parts, target, timed, winter_storms

import bayes_bivbr as bb
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.places import read_places

LEAST_YEARS = 10


def _our_levels(train: xr.Dataset, sites: xr.Dataset) -> np.ndarray:
    fit = bb.fit(train, "climate", seed=1, progress=False)
    if fit.diagnostics.problems:
        print("A fit did not converge:", fit.diagnostics)
    return fit.return_levels(PERIODS, sites=sites, unit="years")["estimate"].values


def _scores(levels: np.ndarray, maxima: np.ndarray) -> np.ndarray:
    """The (periods, years, stations) quantile scores, and last the share above the level."""
    excess = maxima - levels[:, None]
    scores = excess * (1 - 1 / PERIODS[:, None, None] - (excess < 0))
    return np.concatenate([scores, (excess > 0) + 0 * excess])


def _compare(scores: dict[str, np.ndarray]) -> None:
    """Storms strike many stations, so the 90% intervals resample both years and stations."""
    rng, ours = np.random.default_rng(0), scores["ours"]
    years, stations = (rng.multinomial(n, np.full(n, 1 / n), 2000) for n in ours.shape[1:])
    print(
        f"{np.isfinite(ours[0]).sum()} maxima at {np.isfinite(ours[0]).any(axis=0).sum()} stations"
    )
    for name, theirs in scores.items():
        for k, period in enumerate(PERIODS):
            totals = [
                np.einsum("ry,ys,rs->r", years, np.nan_to_num(own[k]), stations)
                for own in (ours, theirs)
            ]
            low, high = np.quantile(1 - totals[0] / totals[1], [0.05, 0.95])
            ahead = (np.nansum(ours[k], axis=0) < np.nansum(theirs[k], axis=0)).sum()
            gain = f"{1 - np.nansum(ours[k]) / np.nansum(theirs[k]):+.1%} [{low:+.1%}, {high:+.1%}]"
            print(
                f"{name}, {period} years: score {np.nanmean(theirs[k]):.3f}, passed by "
                f"{np.nanmean(theirs[len(PERIODS) + k]):.1%}"
                + (f"; our gain {gain}, ahead at {ahead} stations" if name != "ours" else "")
            )


def left_out() -> None:
    """Each station in turn is left out of the fit, and all its years are scored."""
    data, rivals = annual_gusts(), {"index flood": index_flood}
    rivals |= {"SpatialExtremes": spatial_extremes} if shutil.which("Rscript") else {}
    places, count = described(data), data.sizes["station"]
    levels: dict[str, list] = {name: [] for name in ("ours", *rivals)}
    for station in range(count):
        others = np.delete(np.arange(count), station)
        train = data.isel(station=others)
        levels["ours"].append(_our_levels(train, data.isel(station=[station])))
        for name, rival in rivals.items():
            levels[name].append(rival(train["obs"].values, places.iloc[[*others, station]]))
    _compare({name: _scores(np.hstack(own), data["obs"].values) for name, own in levels.items()})


def short_records() -> None:
    """Every third year trains, so that a station has 10 to 14. The other years are scored."""
    data, scores = annual_gusts(), {}
    for third in range(3):
        trains = data["time"] % 3 == third
        train = data.isel(time=trains)
        train = train.isel(station=train["obs"].count("time") >= LEAST_YEARS)
        levels = {
            "ours": _our_levels(train, train),
            "index flood": index_flood(train["obs"].values),
            "pyextremes": station_by_station(train["obs"], None),
            "pyextremes, Gumbel": station_by_station(train["obs"], "gumbel_r"),
        }
        columns = data.indexes["station"].get_indexer(train["station"].values)
        for name, own in levels.items():
            everywhere = np.full((len(PERIODS), data.sizes["station"]), np.nan)
            everywhere[:, columns] = own
            scores.setdefault(name, []).append(
                _scores(everywhere, data["obs"].where(~trains).values)
            )
    _compare({name: np.nanmean(own, axis=0) for name, own in scores.items()})


def _chi(fields: np.ndarray, quantile: float) -> float:
    """Pair by pair, so that it shares no code with the product's."""
    ranks = pd.DataFrame(fields).rank() / (np.isfinite(fields).sum(axis=0) + 1)
    high, present = (ranks > quantile).to_numpy(float), ranks.notnull().to_numpy(float)
    others = ~np.eye(high.shape[1], dtype=bool)
    return np.nanmean((high.T @ high / (high.T @ present))[others])


def joint() -> None:
    sets = {
        "summer gusts": bb.read(DATA / "knmi-summer-gusts" / "gusts.csv"),
        "winter storms": bb.read(DATA / "dwd-winter-storms" / "storms.csv"),
    }
    for name, data in sets.items():
        fits = {
            spec: bb.fit(data, spec, seed=1, progress=False) for spec in ("observations", "climate")
        }
        fields = {spec: fit.simulate(20_000, seed=1).values for spec, fit in fits.items()}
        rows = {
            label: {quantile: _chi(own, quantile) for quantile in (0.5, 0.8, 0.9, 0.95)}
            for label, own in ({"data": data["obs"].values} | fields).items()
        }
        print(name, pd.DataFrame(rows).T.round(2), sep="\n")
        print(fits["climate"].idata["joint_extremes"].to_dataframe().round(2).T)
        target("chi at 90%, off by", abs(rows["climate"][0.9] - rows["data"][0.9]), high=0.1)


def speed() -> None:
    """On 100,000 cells of Germany, against one storm's 100 members on them."""
    train, _ = winter_storms()
    cells = read_places(DATA / "germany" / "elevation.tif", ReadOptions())
    cells = cells.isel(station=np.linspace(0, cells.sizes["station"] - 1, 100_000).astype(int))
    era5 = bb.read(DATA / "dwd-winter-storms" / "era5.nc", start="2007-01-18", end="2007-01-18")
    forecast, climate = fitted("winter-storms", train), fitted("winter-climate", train, "climate")
    forecast.predict(era5, 2, seed=1)  # compiles
    members = timed(lambda: forecast.predict(era5, 100, seed=1, onto=cells))[0]
    levels = timed(lambda: climate.return_levels(PERIODS, sites=cells, unit="years"))[0]
    print(f"members {members:.1f} s, two return levels {levels:.1f} s")
    target("levels over members", levels / members, high=1)


if __name__ == "__main__":
    logging.getLogger("bayes_bivbr").setLevel(logging.ERROR)
    run_parts(left_out, short_records, joint, speed)
