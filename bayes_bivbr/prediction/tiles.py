"""A large grid as small tiles, so that time and memory grow only in proportion to its cells.

The stations and some evenly spread cells, the *skeleton*, are drawn exactly. Each tile is then
drawn given its *anchors*: the nearest sites of the skeleton and of earlier tiles.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.projection import coarse_to_fine, spread_out

CELLS = 200  # at most, in a tile
_BORDER, _SKELETON = 40, 20  # anchors from earlier tiles, and from the skeleton
_SPREAD = 30  # cells of a tile that are drawn first, far apart; fewer proposals then fail late
_FORECASTS = 8  # of the nearest stations, that a tile is conditioned on


class Tile(NamedTuple):
    """Indices of sites."""

    cells: Array
    anchors: Array
    forecasts: Array


def _halves(xy: Array, cells: Array) -> Iterator[Array]:
    """Split across the longer side until the parts are small."""
    if len(cells) <= CELLS:
        yield cells
        return
    axis = int(np.ptp(xy[cells], axis=0).argmax())
    order = np.lexsort((xy[cells, 1 - axis], xy[cells, axis]))
    for half in np.array_split(cells[order], 2):
        yield from _halves(xy, half)


def make_tiles(xy: Array, skeleton: Array, cells: Array, stations: Array) -> tuple[Tile, ...]:
    """The tiles of `cells`, in the order of drawing. The `stations` have forecasts to take."""
    if not len(cells):
        return ()
    everywhere, coarse = KDTree(xy), KDTree(xy[skeleton])
    drawn, tiles = np.zeros(len(xy), bool), []
    for own in _halves(xy, cells):
        centre = xy[own].mean(axis=0)
        near = np.atleast_1d(everywhere.query(centre, min(5 * CELLS, len(xy)))[1])
        border = near[drawn[near]]
        if len(border):
            border = np.unique(border[cdist(xy[own], xy[border]).argmin(axis=1)])
            border = border[spread_out(xy[border], _BORDER)]
        wide = skeleton[np.atleast_1d(coarse.query(centre, min(_SKELETON, len(skeleton)))[1])]
        inside = np.unique(skeleton[coarse.query(xy[own])[1]])
        anchors = np.append(np.union1d(wide, inside), border)
        own = own[coarse_to_fine(xy[own], _SPREAD)]
        forecasts = stations[np.argsort(np.linalg.norm(xy[stations] - centre, axis=1))[:_FORECASTS]]
        tiles.append(Tile(cells=own, anchors=anchors, forecasts=forecasts))
        drawn[own] = True
    return tuple(tiles)
