"""Where each site takes its forecast from: one column of the data, or a blend of a few."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.projection import on_the_grid

_PARTS = 4  # columns in a blend, as the corners of a grid's square
_CANDIDATES = 12  # nearest cells, among which are a site's corners unless cells are very narrow
_CHUNK = 50_000  # sites
# In a grid's gap, such as a sea without forecasts, a site still gets those of the cells that are
# nearer than this many cells. A model's coast is that far off.
_INTO_A_GAP = 2.0


class Blend(NamedTuple):
    """Both arrays are (sites, parts). A site whose weights are all 0 gets no value."""

    columns: Array
    weights: Array

    def __call__(self, values: Array) -> Array:
        """(time, sites) from the data's (time, station). A gap's weight goes to the others."""
        total, mass = np.zeros((2, len(values), len(self.columns)))
        for columns, weights in zip(self.columns.T, self.weights.T, strict=True):
            part = values[:, columns]
            total += weights * np.where(np.isnan(part), 0.0, part)
            mass += weights * ~np.isnan(part)
        return np.divide(total, mass, out=np.full_like(total, np.nan), where=mass > 0)

    def at(self, sites: Array) -> "Blend":
        """The blend of some sites."""
        return Blend(self.columns[sites], self.weights[sites])

    def with_sites(self, sites: Array, theirs: "Blend") -> "Blend":
        """This blend, with another one for some sites."""
        more = theirs.columns.shape[1] - self.columns.shape[1]
        out = Blend(*(np.pad(own, ((0, 0), (0, more))) for own in self))
        out.columns[sites], out.weights[sites] = theirs
        return out


def from_columns(column: Array) -> Blend:
    """Each site takes one column, or for -1 none."""
    return Blend(column[:, None].astype(np.int32), (column[:, None] >= 0).astype(np.float32))


def _steps(data: xr.Dataset, xy: Array) -> Array | None:
    """Each cell's (2, 2) steps in km to the next row and column; None if some cell lacks one."""
    if "grid_y" not in data.coords:
        return None
    rows, columns = (data[name].values.astype(int) for name in ("grid_y", "grid_x"))
    rows, columns = rows - rows.min() + 1, columns - columns.min() + 1
    lattice = np.full((rows.max() + 2, columns.max() + 2, 2), np.nan)
    lattice[rows, columns] = xy
    steps = []
    for down, right in np.eye(2, dtype=int):
        forward = lattice[rows + down, columns + right] - xy
        back = xy - lattice[rows - down, columns - right]
        steps.append(np.where(np.isnan(forward), back, forward))
    return np.stack(steps, axis=1) if np.isfinite(steps).all() else None


def _bilinear(offsets: Array, steps: Array) -> Array:
    """The weights of cells at (sites, cells, 2) offsets in km, with the grid's steps at each site.

    A second, faint set of weights reaches further, and takes over where the corners are gaps.
    """
    in_cells = np.abs(offsets @ np.linalg.pinv(steps))
    corners = np.maximum(1 - in_cells, 0).prod(axis=2)
    further = np.maximum(1 - in_cells / _INTO_A_GAP, 0).prod(axis=2)
    missing = np.maximum(1 - corners.sum(axis=1, keepdims=True), 0)
    return corners + missing**2 * further


def _by_distance(km: Array) -> Array:
    """Franke and Little's weights. A column fades out just as another one becomes the nearer."""
    km = km + 1e-6
    reach = km[:, _PARTS, None] + 1e-6 if km.shape[1] > _PARTS else 2 * km[:, -1:]
    weights = (np.maximum(reach - km, 0) / (reach * km)) ** 2
    return weights / weights.sum(axis=1, keepdims=True)


def interpolating(data: xr.Dataset, xy: Array, usable: Array, sites: Array) -> Blend:
    """A blend without steps, for `sites` in km, of the `usable` columns of data placed at `xy`.

    It is bilinear on a grid with rows and columns, and else goes by distance.
    """
    steps, tree = _steps(data, xy), KDTree(xy[usable])
    ranks, parts = list(range(1, min(_CANDIDATES, len(usable)) + 1)), []
    for chunk in np.split(sites, range(_CHUNK, len(sites), _CHUNK)):
        km, nearest = tree.query(chunk, ranks)
        columns = usable[nearest]
        if steps is not None:
            weights = _bilinear(xy[columns] - chunk[:, None], steps[columns[:, 0]])
        else:
            weights = _by_distance(km)
            if "grid_y" in data.coords and len(usable) > 2:
                weights[~on_the_grid(tree, nearest[:, 0], km[:, 0])] = 0
        parts.append(Blend(columns.astype(np.int32), weights.astype(np.float32)))
    return _without_idle_parts(Blend(*map(np.concatenate, zip(*parts, strict=True))))


def _without_idle_parts(blend: Blend) -> Blend:
    count = max(1, (blend.weights > 0).sum(axis=1).max())
    heaviest = np.argsort(-blend.weights, axis=1)[:, :count]
    return Blend(*(np.take_along_axis(own, heaviest, axis=1) for own in blend))
