"""The fields that the margins are normalised by: the paper's m, s and forecast maximum."""

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.years import year_of


def _on_grid(data: xr.Dataset, variable: xr.DataArray | xr.Variable) -> Array:
    sizes = {dim: data.sizes[dim] for dim in ("time", "station")}
    return (
        xr.as_variable(variable).set_dims(sizes).transpose("time", "station").values.astype(float)
    )


def _mean(values: Array, axis: int | tuple[int, ...], lost: int = 0) -> Array:
    """A mean over what is present; NaN, without a warning, where that is too little."""
    count = np.isfinite(values).sum(axis=axis) - lost
    return np.where(count > 0, np.nansum(values, axis=axis) / np.maximum(count, 1), np.nan)


def with_the_year(data: xr.Dataset, covariates: tuple[str, ...]) -> xr.Dataset:
    """A covariate `year` needs no column: the reader would take that for a part of the date."""
    if "year" not in covariates or "year" in data:
        return data
    return data.assign(year=("time", year_of(data["time"].values).astype(float), {"units": "year"}))


def drivers(data: xr.Dataset, extra: tuple[str, ...] = ()) -> dict[str, Array]:
    """The (time, station) fields that the data provide, by name.

    `forecast` is the largest member, `m` the largest member's mean over the hours, and `s` the
    standard deviation of all members and hours about `m`. `member_spread` is the largest member
    less the members' mean. Ready-made `m` and `s` take precedence.
    """
    out, data = {}, with_the_year(data, extra)
    shape = (data.sizes["time"], data.sizes["station"])
    if "forecast" in data:
        members = data["forecast"].values.reshape(*shape, -1)
        out["forecast"] = np.fmax.reduce(members, axis=2)
        if members.shape[2] > 1:
            out["member_spread"] = out["forecast"] - _mean(members, 2)
    if "mean_forecast" in data:
        mean = data["mean_forecast"]
        runs = mean.values.reshape(*shape, mean.sizes.get("member", 1), mean.sizes.get("hour", 1))
        out["m"] = np.fmax.reduce(_mean(runs, 3), axis=2)
        if runs[0, 0].size > 1:
            out["s"] = np.sqrt(_mean((runs - out["m"][..., None, None]) ** 2, (2, 3), lost=1))
    return out | {name: _on_grid(data, data[name]) for name in ("m", "s", *extra) if name in data}


def station_values(data: xr.Dataset, name: str) -> Array | None:
    """A variable's one value at each station, as a long table repeats it; None if it changes."""
    values = _on_grid(data, data[name])
    low, high = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    return None if (low < high).any() else low


def station_means(values: Array) -> Array:
    """Each station's mean over time; the network's where it has no values."""
    means = _mean(values, 0)
    return np.where(np.isnan(means), _mean(means, 0), means)
