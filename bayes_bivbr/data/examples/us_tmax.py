"""The US National Weather Service's forecasts of the daily maximum temperature, at seven leads."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_bivbr._utils.files import PathLike
from bayes_bivbr.data.examples.download import download
from bayes_bivbr.data.reading import read
from bayes_bivbr.errors import InputError

URL = (
    "https://raw.githubusercontent.com/asa-stat-computing-and-graphics/COST-DataExpo-2018/"
    "bc937f34c97b268c237dcd57352c89f58441d37f/"
)
CHECKSUMS = {
    "SpatialCorrelationWeatherForecastAccuracy/MaxTempRaw.mat": (
        "ed21b93510ff3bf307e5202e682514f63192f2810167bde37c8f585c1810e384"
    ),
    "LetsTalkAboutWeather/data/locationsFinal.csv": (
        "c758ef60be9722316f0960fba05d6d03424f55c241b7a1b2a59e00e2a49ccb96"
    ),
}
CREDIT = (
    "US National Weather Service forecasts and observations, from the American Statistical "
    "Association's Data Expo 2018, as paired by Phillip Alexander Jang (MIT licence)."
)
_TABLES = ("observations.csv.gz", "forecasts.csv.gz", "stations.csv")
_CONTIGUOUS = 111  # the last two cities are in Alaska and Hawaii
_LAST_LEAD = pd.Timedelta(days=6)
_LAST_TRAINING_DAY, _FIRST_TEST_DAY = "2016-08-31", "2016-09-01"


def _matlab_reader() -> Callable[..., Any]:
    try:
        from matio import load_from_mat
    except ImportError:
        raise InputError(
            "The source of us-tmax is a MATLAB table, which needs mat-io: pip install mat-io"
        ) from None
    return load_from_mat


def _from_matlab(table: Path, locations: Path) -> xr.Dataset:
    stored = _matlab_reader()(str(table), raw_data=True)["MaxTempRaw"].properties
    headers = [str(np.ravel(name)[0]) for name in stored["varnames"].ravel()]
    columns = dict(zip(headers, stored["data"].ravel(), strict=True))

    def days(name: str) -> pd.DatetimeIndex:
        return pd.to_datetime(columns[name].properties["data"].real.ravel(), unit="ms")

    city = columns["CityNum"].ravel().astype(int)
    airports = pd.read_csv(locations).iloc[city - 1]
    rows = pd.DataFrame(
        {
            "issued": days("DateOfForecast"),
            "valid_time": days("DateBeingForecasted"),
            "station": airports["AirPtCd"].to_numpy(),
            "lat": columns["Lat"].ravel(),
            "lon": columns["Lon"].ravel(),
            "elevation": airports["elev.arpt"].to_numpy(),
            "forecast (degF)": columns["ForecastedMax"].ravel(),
            "obs (degF)": columns["ActualMax"].ravel(),
        }
    )
    ahead = (rows["valid_time"] - rows["issued"]).between(pd.Timedelta(0), _LAST_LEAD)
    return read(rows[ahead & (city <= _CONTIGUOUS)])


def _from_folder(root: Path) -> xr.Dataset:
    if all((root / name).is_file() for name in _TABLES):
        obs, forecast, stations = (root / name for name in _TABLES)
        return read(obs, forecast=forecast, stations=stations)
    found = [next(root.rglob(Path(name).name), None) for name in CHECKSUMS]
    if found[0] is None or found[1] is None:
        raise InputError(
            f"{root} has neither {', '.join(_TABLES)} nor MaxTempRaw.mat and locationsFinal.csv. "
            "Give the folder with the us-tmax files."
        )
    return _from_matlab(found[0], found[1])


def us_tmax(folder: PathLike | None = None) -> tuple[xr.Dataset, xr.Dataset]:
    """Daily maximum temperatures at 111 US cities in degF, with forecasts 0 to 6 days ahead.

    US National Weather Service data from the American Statistical Association's Data Expo 2018,
    as paired by Phillip Alexander Jang (MIT licence).

    Parameters
    ----------
    folder : path, optional
        A folder with the source's files, or with them as CSV. By default they are downloaded.
        The source's files need the package mat-io.

    Returns
    -------
    train, test : Dataset
        The days before and from 1 September 2016: `obs(time, station)` and
        `forecast(time, lead, station)`.

    Examples
    --------
    >>> train, test = bb.us_tmax(shared / "data" / "us-tmax")
    >>> train["forecast"].shape[1:]
    (7, 111)
    """
    if folder is None:
        _matlab_reader()  # before the download
    root = download(URL, CHECKSUMS, name="us-tmax") if folder is None else Path(folder).expanduser()
    data = _from_folder(root)[["obs", "forecast"]].assign_attrs(source=CREDIT)
    data = data.sortby("station")
    return data.sel(time=slice(_LAST_TRAINING_DAY)), data.sel(time=slice(_FIRST_TEST_DAY, None))
