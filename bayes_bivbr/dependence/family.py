"""What a variogram family is, and the tools for writing one.

A family's formulas are written once and serve both NumPy and PyTensor: `xp` is either. PyTensor
then supplies the derivatives.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from bayes_bivbr._utils.settings import Normal
from bayes_bivbr._utils.types import Array, Tensor

Values = Mapping[str, Tensor]

NUMPY = SimpleNamespace(
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "sqrt", "maximum", "where")},
    **{name: getattr(np, name) for name in ("cos", "sin", "arctan2")},
    sigmoid=special.expit,
    gammaln=special.gammaln,
)
_STEP = 0.3
_LOG_SQUARED_RANGES = np.arange(-22, 34, _STEP)  # from 2 cm to far beyond the Earth


class Distances:
    """A vector of distances in km, and the Matérn semivariogram at them."""

    def __init__(self, km: Tensor, xp: Any = NUMPY) -> None:
        self.km = km
        self._gaussians = -xp.expm1(-(km[:, None] ** 2) * np.exp(-_LOG_SQUARED_RANGES) / 4)

    def matern(self, rate: Tensor, smoothness: Tensor, xp: Any) -> Tensor:
        """1 less the Matérn correlation, as a gamma mixture of Gaussian semivariograms.

        The trapezoid rule for that mixture is exact to 1e-10, is itself a valid semivariogram,
        and unlike the Bessel function is easy to differentiate in the smoothness.
        """
        log_t = _LOG_SQUARED_RANGES + 2 * xp.log(rate)
        t = np.exp(_LOG_SQUARED_RANGES) * rate**2
        weights = _STEP * xp.exp(smoothness * log_t - t - xp.gammaln(smoothness))
        shorter = xp.maximum(1 - weights.sum(), 0)  # the weight of ranges below the first
        return self._gaussians @ weights + shorter * (self.km > 0)


@dataclass(frozen=True)
class Family:
    """A variogram model. A file in `families/` that defines FAMILY adds one, under its own name.

    *Free coordinates* range over all reals, always give a valid model, and carry normal priors.
    They describe gamma at a reference distance, which data pin down, rather than variances, which
    they do not. Every family is also given the paper's anisotropy.
    """

    components: tuple[str, ...]  # ("obs",), or ("obs", "forecast")
    priors: Mapping[str, tuple[str, Normal]]  # by free coordinate: its key in a spec, its default
    names: tuple[str, ...]  # of the parameters; those that end in "rate" are per km
    parameters: Callable[[Values, Distances, Any], Values]  # of free coordinates and the reference
    gamma: Callable[[Values, Distances, Any], list[Array]]  # for each kind of pair

    @property
    def kinds(self) -> int:
        """Pairs of observations; with a forecast, also pairs of forecasts and mixed pairs."""
        return 2 * len(self.components) - 1
