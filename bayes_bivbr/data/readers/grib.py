"""GRIB 1 and 2, through cfgrib."""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from bayes_bivbr.data.readers import names
from bayes_bivbr.errors import InputError, listing

_GUSTS = ("fg10", "i10fg", "max_i10fg", "p10fg3", "p10fg6", "fg310", "fg10_3", "gust", "vmax_10m")
_WINDS = ("si10", "ws", "sp_10m")
_SPELLINGS = ("GRIB_cfVarName", "GRIB_shortName")


def open_grib(path: Path) -> list[xr.Dataset]:
    """One Dataset for each set of messages that share their coordinates. Values load when used."""
    try:
        import cfgrib
        from eccodes import CodesInternalError
    except (ImportError, RuntimeError):
        raise InputError(
            f"{path.name} is GRIB, which needs an extra. Install it with: "
            "pip install 'bayes-bivbr[grib]'"
        ) from None
    # No index file is written beside the user's, and a damaged message is not skipped.
    settings = {"indexpath": "", "errors": "raise", "read_keys": ["startStep", "endStep"]}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            found = cfgrib.open_datasets(
                str(path), backend_kwargs=settings, decode_timedelta=True, cache=False
            )
            return [_with_period(data) for data in found]
    except (CodesInternalError, EOFError, ValueError, KeyError) as error:
        raise InputError(
            f"{path.name} cannot be read as GRIB ({error}). If it was cut off, copy it again."
        ) from None


def _with_period(data: xr.Dataset) -> xr.Dataset:
    """Note on each maximum or mean how long its period is. Its step is that period's end."""
    for variable in data.data_vars.values():
        attrs = variable.attrs
        if attrs.get("GRIB_stepType", "instant") == "instant" or "step" not in data.coords:
            continue
        ends = np.atleast_1d(data["step"].values / np.timedelta64(1, "h"))
        start, end = (attrs.get(f"GRIB_{key}Step") for key in ("start", "end"))
        if isinstance(start, int) and isinstance(end, int) and end > start:
            attrs["period_hours"] = float(end - start)
        elif len(ends) > 1 and end == 0:  # the analysis, which opens the file, has no period
            attrs["period_hours"] = float(ends[1] - ends[0])
    return data


def choose_fields(
    found: list[xr.Dataset], columns: dict[str, str], role: str, source: str
) -> list[xr.Dataset]:
    """A Dataset for each field that we need, under our name, with any positions in the file."""
    fields = [field for data in found for field in data.data_vars.values()]
    positions = {
        ours: field.isel(dict.fromkeys(field.dims[:-1], 0)).variable
        for field in fields
        for ours in names.recognise([str(field.name)], {})
        if ours in ("lat", "lon")
    }
    fields = [f for f in fields if not {"lat", "lon"} & set(names.recognise([str(f.name)], {}))]
    present = list(dict.fromkeys(str(field.name) for field in fields))

    def called(*wanted: str) -> list[xr.DataArray]:
        return [
            field
            for field in fields
            if {names.simplify(name) for name in (field.name, *map(field.attrs.get, _SPELLINGS))}
            & {names.simplify(name) for name in wanted}
        ]

    chosen = {ours: called(theirs) for ours, theirs in columns.items() if ours in names.VALUES}
    if not chosen.get(role):
        usual = called(*(_WINDS if role == "mean_forecast" else _GUSTS))
        chosen[role] = fields if len(present) == 1 else usual
        if len({field.name for field in chosen[role]}) != 1:
            raise InputError(
                f"{source} has the fields {listing(present, 20)}. Choose one with "
                f"--column {role}=NAME."
            )
    return [
        _as_dataset(field, columns.get(ours, str(field.name)), ours, positions)
        for ours, own in chosen.items()
        for field in own
    ]


def _as_dataset(
    field: xr.DataArray, name: str, ours: str, positions: dict[str, xr.Variable]
) -> xr.Dataset:
    data = field.to_dataset(name=name).assign_attrs(holds=ours)
    if "period_hours" in field.attrs:
        length = np.timedelta64(round(60 * field.attrs["period_hours"]), "m")
        end = data["valid_time"].variable
        data = data.assign_coords(period_start=end - length, period_end=end)
    return data if "latitude" in data.coords else data.assign_coords(positions)
