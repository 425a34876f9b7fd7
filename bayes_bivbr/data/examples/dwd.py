"""Wind gusts at 109 DWD stations with the COSMO-REA6 reanalysis, prepared by Philipp Ertz."""

from pathlib import Path

import xarray as xr

from bayes_bivbr._utils.files import PathLike
from bayes_bivbr.data.examples.download import download
from bayes_bivbr.data.reading import read
from bayes_bivbr.errors import InputError

URL = (
    "https://raw.githubusercontent.com/phertz97/Wind-Gust-Postprocessing-from-COSMO-REA6-with-a-"
    "Spatial-Bayesian-Hierarchical-Extreme-Value-Model/247c03c5310e8bead79d00d50e57e21a86cce190/Data/"
)
CHECKSUMS = {
    "fx_evaluation.csv": "0fdb51e12f55eb868a16cdb545c7bfbdb9bf43c309c6fe29fbdc345d9b18e3d6",
    "fx_training.csv": "6c2f1f419c21b3dba66b8dc341717792c6d730bca6c7a7321085d436fcd596b7",
    "used_stations.csv": "5e40d1fa3e39853151437b367209e80b492c28e9f8558766bd7c99af98f3fa47",
    "vmax_evaluation.csv": "27782b47226261b52b8db70a1316635a45e725492662b7e07835324ab054481e",
    "vmax_training.csv": "f70614c798964d7567cfa96103efd1518d845c7d0874895e7fd1f04c0211504c",
    "vmean_evaluation.csv": "ed4916a1f37841ae1a8499d03325bd6ae237c817df9f16bc3cfe80cc103ab2b5",
    "vmean_training.csv": "6eb73519ef4fc059f9c37fdac4c7baa1440d8b0bb3a089639767eb134419f9af",
}
CREDIT = (
    "DWD open data and COSMO-REA6, prepared by Philipp Ertz (MIT licence). The forecast is one run "
    "of a reanalysis, not a forecast ensemble."
)


def dwd_gusts(
    folder: PathLike | None = None, region: str = "north"
) -> tuple[xr.Dataset, xr.Dataset]:
    """Afternoon maximum gusts (13-18 UTC) from May to October at German stations, in m/s.

    DWD open data and COSMO-REA6, prepared by Philipp Ertz (MIT licence). The forecast is one run
    of a reanalysis, not a forecast ensemble.

    Parameters
    ----------
    folder : path, optional
        A folder with the source's files. By default they are downloaded and cached.
    region : {"north", "all"}
        The 61 stations above 51 degrees, or all 109.

    Returns
    -------
    train, test : Dataset
        The odd and the even years: `obs`, `forecast` and `mean_forecast` over (time, station).

    Examples
    --------
    >>> train, test = bb.dwd_gusts(shared / "data" / "dwd-gusts")
    >>> train["obs"].shape
    (1239, 61)
    """
    if region not in ("north", "all"):
        raise InputError(f"The region must be 'north' or 'all', not '{region}'.")
    root = download(URL, CHECKSUMS) if folder is None else Path(folder).expanduser()
    if absent := [name for name in CHECKSUMS if not (root / name).is_file()]:
        raise InputError(f"{root} lacks {', '.join(absent)}. Give the folder with the DWD files.")

    def period(name: str) -> xr.Dataset:
        data = read(
            root / f"fx_{name}.csv",
            forecast=root / f"vmax_{name}.csv",
            mean_forecast=root / f"vmean_{name}.csv",
            stations=root / "used_stations.csv",
            units="m s-1",
        )[["obs", "forecast", "mean_forecast"]].assign_attrs(source=CREDIT)
        return data.isel(station=data["lat"].values > 51) if region == "north" else data

    return period("training"), period("evaluation")
