"""What forecasters take from an ensemble: quantiles, and chances at sites and over areas."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from bayes_bivbr.data.ensembles import EnsembleLike, open_ensemble
from bayes_bivbr.errors import InputError, listing
from bayes_bivbr.files import PathLike, atomic


def _reduce(
    source: EnsembleLike, reduction: Callable[[xr.DataArray], xr.DataArray]
) -> xr.DataArray:
    """Reduce over members a few days at a time, so that a file need not fit in memory."""
    with open_ensemble(source) as data:
        members = data["ensemble"]
        if "time" not in members.dims:
            return reduction(members.load())
        days = members.sizes["time"]
        size = max(1, 10_000_000 * days // members.size)
        parts = [
            reduction(members.isel(time=slice(t, t + size)).load()) for t in range(0, days, size)
        ]
        return xr.concat(parts, "time", coords="minimal", compat="override", join="exact")


def quantiles(
    ensemble: EnsembleLike, probabilities: Sequence[float] = (0.05, 0.5, 0.95)
) -> xr.DataArray:
    """Quantiles over the members: (quantile, time, station), in the ensemble's units."""
    if not np.all((np.asarray(probabilities) >= 0) & (np.asarray(probabilities) <= 1)):
        raise InputError("Probabilities must lie between 0 and 1. Write 95% as 0.95.")
    return _reduce(
        ensemble,
        lambda m: m.quantile(
            probabilities, "member", method="weibull", skipna=False, keep_attrs=True
        ),
    ).rename("value")


def exceedance(ensemble: EnsembleLike, threshold: float) -> xr.DataArray:
    """The probability of a value above `threshold`: (time, station)."""
    chance = _reduce(
        ensemble, lambda m: (m > threshold).where(m.notnull()).mean("member", skipna=False)
    )
    return chance.rename("probability").drop_attrs(deep=False).assign_attrs(threshold=threshold)


def area_probability(
    ensemble: EnsembleLike,
    threshold: float,
    *,
    stations: Sequence[str] | None = None,
    at_least: int = 1,
) -> xr.DataArray:
    """Each day's probability that `at_least` of `stations` (default: all) exceed `threshold`."""

    def chance(members: xr.DataArray) -> xr.DataArray:
        if stations is not None:
            chosen = list(dict.fromkeys([stations] if isinstance(stations, str) else stations))
            if unknown := [label for label in chosen if label not in members.indexes["station"]]:
                raise InputError(
                    f"The ensemble has no station {listing(unknown)}. It has "
                    f"{listing(members['station'].values)}."
                )
            members = members.sel(station=chosen)
        if not 1 <= at_least <= members.sizes["station"]:
            raise InputError(
                f"at_least must lie between 1 and the {members.sizes['station']} stations."
            )
        enough = (members > threshold).sum("station") >= at_least
        return enough.where(members.notnull().all("station")).mean("member", skipna=False)

    out = _reduce(ensemble, chance).rename("area_probability").drop_attrs(deep=False)
    return out.assign_attrs(threshold=threshold, at_least=at_least)


def to_grid(values: xr.DataArray) -> xr.DataArray:
    """Fold values predicted for a gridded forecast back into (grid_y, grid_x)."""
    if "grid_y" not in values.coords:
        raise InputError("These values are not on a grid. Predict from a gridded forecast.")
    return values.set_index(station=["grid_y", "grid_x"]).unstack("station")


def write_risk_table(
    ensemble: EnsembleLike,
    path: PathLike,
    threshold: float,
    stations: Sequence[str] | None,
    at_least: int,
) -> None:
    """A CSV of quantiles and probabilities, with one row for each day and station."""
    columns = {
        f"q{100 * q['quantile'].item():02.0f}": q.drop_vars("quantile") for q in quantiles(ensemble)
    }
    columns["probability"] = exceedance(ensemble, threshold)
    columns["area_probability"] = area_probability(
        ensemble, threshold, stations=stations, at_least=at_least
    )
    table = (
        xr.Dataset(columns).reset_coords(drop=True).to_dataframe(["time", "station"]).reset_index()
    )
    # A spreadsheet would run a name that starts like a formula; the apostrophe keeps it text.
    table["station"] = table["station"].str.replace(r"^([=+\-@\t\r])", r"'\1", regex=True)
    with atomic(path) as temporary:
        table.to_csv(
            temporary, index=False, float_format="%.6g", encoding="utf-8-sig", compression=None
        )
