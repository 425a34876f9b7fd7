"""The sites of a map of levels: the user's, or an even grid over the land that a network covers."""

import numpy as np
import xarray as xr

from bayes_bivbr._utils.limits import enforce, finite_number
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data import world_map
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.places import PlacesLike, read_places
from bayes_bivbr.errors import InputError
from bayes_bivbr.record.fit_record import FitRecord

_RIM = 1.0  # times the stations' usual spacing, past the outermost of them


def _axis(low: float, high: float, km: float) -> Array:
    return km * np.arange(np.floor(low / km), np.ceil(high / km) + 1)


def _positions(x: Array, y: Array, projection: str) -> dict[str, Array]:
    import pyproj

    if not projection:
        return {"x": x, "y": y}
    lon, lat = pyproj.Proj(projection)(x, y, inverse=True)
    return {"lat": lat, "lon": lon}


def _cells_over(record: FitRecord, km: float) -> xr.Dataset:
    """Square cells in the fit's own projection, as the sites of a raster."""
    import shapely

    finite_number("spacing", km)
    if not km > 0:
        raise InputError(f"spacing must be above 0 km, not {km}.")
    network, projection = record.layout.network, record.layout.projection
    ground = shapely.MultiPoint(network.xy).convex_hull.buffer(_RIM * network.near)
    west, south, east, north = ground.bounds
    enforce("cells in a grid", int((east - west) / km * (north - south) / km))
    xs, ys = _axis(west, east, km), _axis(south, north, km)[::-1]
    rows, columns = np.nonzero(shapely.intersects_xy(ground, *np.meshgrid(xs, ys)))
    coords = {"grid_y": rows, "grid_x": columns} | _positions(xs[columns], ys[rows], projection)
    cells = xr.Dataset(coords={name: ("station", values) for name, values in coords.items()})
    if projection:
        cells = cells.isel(station=world_map.is_land(coords["lat"], coords["lon"]))
        cells["grid_x"].attrs["crs"] = projection.replace("+units=km", "+units=m")
    if cells.sizes["station"] < 4:
        raise InputError(
            f"Hardly a cell of {km:g} km lies on the network's land. Give a smaller spacing, "
            "or the sites."
        )
    enforce("sites", cells.sizes["station"])
    places = zip(cells["grid_y"].values, cells["grid_x"].values, strict=True)
    return cells.assign_coords(
        station=np.array([f"raster_{row}_{column}" for row, column in places], object)
    )


def places_for(
    record: FitRecord, sites: PlacesLike | None, spacing: float | None, options: ReadOptions
) -> xr.Dataset | None:
    """None stands for the fitted stations."""
    if sites is not None and spacing is not None:
        raise InputError("Give either the sites or a spacing, not both.")
    if spacing is not None:
        sites = _cells_over(record, spacing)
    return None if sites is None else read_places(sites, options)
