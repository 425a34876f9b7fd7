"""Ensembles and districts whose right answers are known."""

import numpy as np
import pandas as pd
import shapely
import xarray as xr


def on_a_grid(lat, lon, gust, days=1):
    """`gust` takes the cells' lat and lon as columns, and gives (cells, members)."""
    rows, columns = np.indices((len(lat), len(lon))).reshape(2, -1)
    cells = {
        "grid_y": rows,
        "grid_x": columns,
        "lat": np.take(lat, rows),
        "lon": np.take(lon, columns),
    }
    coords = {name: ("station", own) for name, own in cells.items()}
    coords["station"] = [f"cell_{r}_{c}" for r, c in zip(rows, columns, strict=True)]
    coords["time"] = pd.date_range("2024-01-01", periods=days)
    field = gust(cells["lat"][:, None], cells["lon"][:, None])
    values = np.array([field + day for day in range(days)], float)
    return xr.DataArray(values, coords, ("time", "station", "member"), attrs={"units": "m s-1"})


def districts(**shapes):
    """Each is a shape, or a box of west, south, east and north."""
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": (shapely.box(*own) if isinstance(own, tuple) else own).__geo_interface__,
        }
        for name, own in shapes.items()
    ]
    return {"type": "FeatureCollection", "features": features}
