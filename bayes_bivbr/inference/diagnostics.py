"""R-hat, effective sample size and divergences, and what they mean."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayes_bivbr.inference import compat

MAX_RHAT, MIN_ESS = 1.01, 400


def convergence(posterior: xr.Dataset) -> xr.Dataset:
    """Each variable's worst R-hat and bulk ESS, by ArviZ. One chain has no R-hat."""
    az, names = compat.arviz(), list(map(str, posterior.data_vars))
    rhat = az.rhat(posterior) if posterior.sizes["chain"] > 1 else None
    ess = az.ess(posterior, method="bulk")
    columns = {
        "rhat": [np.nan if rhat is None else rhat[name].values.max() for name in names],
        "ess": [ess[name].values.min() for name in names],
    }
    return xr.Dataset(
        {k: ("variable", v) for k, v in columns.items()}, {"variable": np.array(names, object)}
    )


@dataclass(frozen=True)
class Diagnostics:
    """The worst figures over all parameters, and the faults in plain words."""

    rhat: float
    ess: float
    divergences: int
    problems: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"R-hat at most {self.rhat:.3f}, bulk ESS at least {self.ess:.0f}, {self.divergences} "
            "divergences"
        )


def diagnose(groups: Mapping[str, xr.Dataset]) -> Diagnostics:
    """Judge a Bayesian fit."""
    table, problems = groups["convergence"], []
    names, rhat, ess = table["variable"].values, table["rhat"].values, table["ess"].values
    divergences = int(groups["sample_stats"]["diverging"].sum())
    if np.isnan(rhat).any():
        problems.append(
            "R-hat is unknown: it needs several chains that move. Raise sampler.chains."
        )
    elif rhat.max() > MAX_RHAT:
        problems.append(
            f"The chains disagree on {names[rhat.argmax()]} (R-hat {rhat.max():.3f}, above "
            f"{MAX_RHAT}), so its interval is unreliable. Raise sampler.draws and sampler.tune."
        )
    if not ess.min() >= MIN_ESS:
        problems.append(
            f"The draws of {names[ess.argmin()]} are worth {ess.min():.0f} independent ones, fewer "
            f"than {MIN_ESS}, so its interval is rough. Raise sampler.draws."
        )
    if divergences:
        problems.append(
            f"The sampler diverged in {divergences} draws and may have missed part of the "
            "posterior. Raise sampler.target_accept."
        )
    return Diagnostics(float(rhat.max()), float(ess.min()), divergences, tuple(problems))
