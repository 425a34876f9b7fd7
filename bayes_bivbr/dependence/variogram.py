"""A semivariogram with given parameters: its values at lags, and its matrix between sites."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import xarray as xr
from scipy.special import ndtr

from bayes_bivbr._kernels.jit import inline, kernel
from bayes_bivbr._kernels.vectormath import log
from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence import anisotropy
from bayes_bivbr.dependence.anisotropy import squared_distance, stretch
from bayes_bivbr.dependence.families import FAMILIES
from bayes_bivbr.dependence.family import NUMPY, Distances

KINDS = ("obs", "forecast", "cross")  # of pairs: two observations, two forecasts, one of each
_FIRST_NODE = -9.0  # log km; sites that are closer count as one place
_FINE_STEP = 0.005  # of log distance; a coarser table can make a smooth model's matrix invalid


@cache
def _fine_nodes() -> Distances:
    return Distances(np.append(0.0, np.exp(np.arange(_FIRST_NODE, 13, _FINE_STEP))))


def extremal_coefficient(gamma: Array) -> Array:
    """Theta of a Brown-Resnick pair with the semivariogram value gamma."""
    return 2 * ndtr(np.sqrt(gamma / 2))


def gumbel_correlation(gamma: Array) -> Array:
    """Of two Gumbel values, as in the logistic model with the same extremal coefficient."""
    return 1 - np.log2(extremal_coefficient(gamma)) ** 2


def paper_names(family: str) -> tuple[str, ...]:
    """A family's parameters, as the posterior names them."""
    return (*FAMILIES[family].names, *anisotropy.PAPER_NAMES)


@dataclass(frozen=True)
class Variogram:
    """One member of a family. `parameters` holds the family's and the two of `anisotropy`."""

    family: str
    parameters: Mapping[str, float]

    @classmethod
    def from_paper(cls, family: str, values: Mapping[str, float]) -> "Variogram":
        """From the parameters as the paper and the posterior have them."""
        own = anisotropy.from_paper({name: values[name] for name in paper_names(family)}, NUMPY)
        return cls(family, {name: float(value) for name, value in own.items()})

    def to_paper(self) -> dict[str, float]:
        """The inverse of `from_paper`."""
        values = anisotropy.to_paper(self.parameters, NUMPY)
        return {name: float(values[name]) for name in paper_names(self.family)}

    def as_variable(self) -> xr.DataArray:
        """As an ensemble carries it."""
        values = self.to_paper()
        labels = {"parameter": np.array(list(values), object)}
        return xr.DataArray(list(values.values()), labels, attrs={"family": self.family})

    @property
    def stretch(self) -> tuple[float, float]:
        """The anisotropy's two coordinates."""
        cos, sin = (float(self.parameters[name]) for name in anisotropy.COORDINATES)
        return cos, sin

    def at(self, distances: Distances) -> Array:
        """Gamma (kinds, distances), at distances that already allow for the anisotropy."""
        return np.array(FAMILIES[self.family].gamma(self.parameters, distances, NUMPY))

    def distances(self, lags: Array) -> Array:
        """Anisotropic lengths of (l, 2) lags in km."""
        even, odd, _ = stretch.py_func(*self.stretch)  # type: ignore[attr-defined]
        length = squared_distance.py_func  # type: ignore[attr-defined]
        return np.sqrt(length(*np.asarray(lags, float).T, *self.stretch, even, odd))

    def gamma(self, lags: Array) -> Array:
        """Gamma (kinds, l) at (l, 2) lags in km."""
        return self.at(Distances(self.distances(lags)))

    @cached_property
    def _table(self) -> Array:
        return self.at(_fine_nodes())

    def matrix(self, xy: Array, component: Array) -> Array:
        """Gamma between sites at `xy` (n, 2); `component` (n,) is 0 for obs and 1 for forecast."""
        x, y = np.array(xy, float).T.copy()
        return _fill_matrix(self._table, *self.stretch, x, y, np.array(component, np.int64))


@inline
def cubic_weights(f: float) -> tuple[float, float, float, float]:
    """Lagrange weights of the nodes -1, 0, 1, 2 at f."""
    inner, outer = f * (f - 1) * (1 / 6), (f + 1) * (f - 2) / 2
    return -inner * (f - 2), outer * (f - 1), -outer * f, inner * (f + 1)


@kernel
def _fill_matrix(
    table: Array, cos: float, sin: float, x: Array, y: Array, component: Array
) -> Array:
    even, odd, _ = stretch(cos, sin)
    out, position = np.empty((x.size, x.size)), np.empty(x.size)
    last = table.shape[1] - 4.0
    for a in range(x.size):
        for b in range(a + 1):
            square = squared_distance(x[a] - x[b], y[a] - y[b], cos, sin, even, odd)
            position[b] = min((log(square + 1e-300) / 2 - _FIRST_NODE) * (1 / _FINE_STEP), last)
        for b in range(a + 1):
            row = table[component[a] if component[a] == component[b] else 2]
            if position[b] < 1:
                out[a, b] = row[0]
                continue
            node = math.floor(position[b])
            w, near = cubic_weights(position[b] - node), row[node:]
            out[a, b] = w[0] * near[0] + w[1] * near[1] + w[2] * near[2] + w[3] * near[3]
        for b in range(a):
            out[b, a] = out[a, b]
    return out
