"""What a fit keeps of its rivals. The folder `rivals` fits them, and makes their forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.margins.design import Design
from bayes_bivbr.margins.network import Network


@dataclass(frozen=True)
class Emos:
    """One regression for each station, and in the last row the pooled one."""

    loc: Design
    scale: Design
    coef: Array  # (n + 1, p + q + 2)
    decay: Array  # of the copula, as `copula.decay_correlation` takes it

    def law(self, table: Mapping[str, Array], rows: Array) -> tuple[Array, Array]:
        """Location and scale (time, sites)."""
        x, z = (design(table, table["one"].shape) for design in (self.loc, self.scale))
        of_loc, of_scale = np.split(self.coef[rows], [x.shape[2]], axis=1)
        return (x * of_loc).sum(axis=2), np.exp((z * of_scale).sum(axis=2))


@dataclass(frozen=True)
class Baselines:
    """The fitted baselines of a network."""

    network: Network
    positive: bool  # whether forecasts are, so that the log scale can follow their log
    models: Mapping[str, Emos]
