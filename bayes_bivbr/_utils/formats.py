"""The formats that an output's suffix chooses."""

from pathlib import Path

from bayes_bivbr._utils.files import PathLike
from bayes_bivbr.errors import InputError

GIS_FORMATS = {
    ".tif": "GeoTIFF",
    ".tiff": "GeoTIFF",
    ".nc": "netCDF",
    ".geojson": "GeoJSON",
    ".csv": "CSV",
}


def format_of(path: PathLike) -> str | None:
    """The format that a suffix names. With any other, an output keeps its usual format."""
    return GIS_FORMATS.get(Path(path).suffix.lower())


def refuse_other_formats(path: PathLike, what: str, own: str, suffix: str) -> None:
    """For an output that has only its `own` format, refuse a suffix that promises another."""
    if (named := format_of(path)) not in (None, own):
        raise InputError(
            f"{what} is {own}, and cannot be written as {named}. Name it "
            f"{Path(path).with_suffix(suffix).name}."
        )
