"""The rivals of `climate.py`. Each gives return levels as (periods, sites)."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

from bayes_bivbr.data import projection, terrain

PERIODS = np.array([10, 50])


def described(sites: xr.Dataset) -> pd.DataFrame:
    """The positions in km, and the terrain that our model gets."""
    sites = terrain.with_terrain(sites)
    x, y = projection.project(sites, projection.choose_projection(sites)).T
    height = sites["elevation"].values
    columns = {"water": sites["water_share"].values, "height": height, "square": height**2}
    return pd.DataFrame({"x": x, "y": y} | columns)


def growth_curve(maxima: np.ndarray) -> np.ndarray:
    """The region's levels over a station's mean: a GEV by L-moments (Hosking and Wallis, 1997)."""
    records = [own[np.isfinite(own)] for own in maxima.T]
    ratios = [stats.lmoment(own / own.mean(), [2, 3]) for own in records]
    spread, skew = np.average(ratios, axis=0, weights=list(map(len, records)))
    k = optimize.brentq(lambda k: 2 * (1 - 3**-k) / (1 - 2**-k) - 3 - skew, -0.9, 3.1)
    scale = spread * k / ((1 - 2**-k) * special.gamma(1 + k))
    loc = 1 - scale * (1 - special.gamma(1 + k)) / k
    return stats.genextreme.ppf(1 - 1 / PERIODS, k, loc, scale)


def _kriged(values: np.ndarray, errors: np.ndarray, sites: pd.DataFrame) -> np.ndarray:
    """At the sites past the values: a shrunk trend, a field and a nugget, by maximum likelihood."""
    known, xy = len(values), sites[["x", "y"]]
    design = sites.drop(columns=["x", "y"]).to_numpy()
    design = np.clip(design, design[:known].min(axis=0), design[:known].max(axis=0))
    design = (design - design[:known].mean(axis=0)) / design[:known].std(axis=0)
    distance, centred = cdist(xy, xy), (values - values.mean()) / values.std()

    def covariance(logs: np.ndarray) -> np.ndarray:
        reach, field, nugget, *slopes = np.exp(logs)
        own = np.diag(nugget + np.pad(errors / values.var(), (0, len(xy) - known)))
        return 1 + field * np.exp(-distance / (100 * reach)) + design * slopes @ design.T + own

    def misfit(logs: np.ndarray) -> float:
        return -stats.multivariate_normal.logpdf(centred, cov=covariance(logs)[:known, :known])

    start = np.full(3 + design.shape[1], -1.0)
    best = covariance(optimize.minimize(misfit, start, bounds=[(-8, 3)] * len(start)).x)
    return values.mean() + values.std() * best[known:, :known] @ np.linalg.solve(
        best[:known, :known], centred
    )


def index_flood(maxima: np.ndarray, sites: pd.DataFrame | None = None) -> np.ndarray:
    """The growth curve times each station's mean; or with `sites`, a new site's kriged mean."""
    index = np.nanmean(maxima, axis=0)
    if sites is not None:
        errors = np.nanvar(maxima / index, axis=0).mean() / np.isfinite(maxima).sum(axis=0)
        index = np.exp(_kriged(np.log(index), errors, sites))
    return growth_curve(maxima)[:, None] * index


def spatial_extremes(maxima: np.ndarray, sites: pd.DataFrame) -> np.ndarray:
    """At the sites past those of the maxima. It needs R with that package."""
    known = sites[: maxima.shape[1]]
    within = sites.clip(known.min(), known.max(), axis=1).assign(x=sites["x"], y=sites["y"])
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("maxima.csv", "sites.csv")]
        pd.DataFrame(maxima).to_csv(files[0], index=False)
        within.to_csv(files[1], index=False)
        command = [
            "Rscript",
            Path(__file__).with_name("spatial_extremes.R"),
            *files,
            *map(str, PERIODS),
        ]
        lines = subprocess.check_output(command, text=True).splitlines()
    return np.loadtxt(lines, ndmin=2).T


def station_by_station(maxima: xr.DataArray, law: str | None) -> np.ndarray:
    """By pyextremes and maximum likelihood. With no law, it chooses GEV or Gumbel by the AIC."""
    from pyextremes import EVA

    levels = []
    for record in maxima.transpose("station", "time"):
        series = record.to_series().dropna()
        series.index = pd.to_datetime([f"{year}-07-01" for year in series.index])
        model = EVA.from_extremes(series, method="BM", block_size="365.2425D")
        model.fit_model(distribution=law)
        levels.append(model.get_return_value(PERIODS)[0])
    return np.transpose(levels)
