"""Small rasters for the tests."""

import numpy as np
import rasterio


def write_raster(path, values, west, north, step, crs="EPSG:4326", nodata=-9999, **band):
    """`band` may set the `units`, `scales` and `offsets`."""
    values = np.asarray(values)
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        height=values.shape[0],
        width=values.shape[1],
        count=1,
        dtype=values.dtype,
        crs=crs,
        nodata=nodata,
        transform=rasterio.Affine(step, 0, west, 0, -step, north),
    ) as file:
        file.write(values, 1)
        for name, value in band.items():
            setattr(file, name, [value])
    return path
