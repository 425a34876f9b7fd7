"""Members of the forecasts that an ensemble is compared with, from the laws that it carries."""

from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr
from scipy.special import logit, ndtr

from bayes_bivbr.extremes import gev
from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.extremes.variograms import gamma_matrix
from bayes_bivbr.simulation.api import simulate
from bayes_bivbr.verification.baselines import PROBABILITIES

_TINY = 1e-12


def _law(ensemble: xr.Dataset, name: str) -> tuple[Array, Array]:
    chosen = ensemble.sel(reference=name)
    return chosen["reference_loc"].values.astype(float), chosen["reference_scale"].values.astype(
        float
    )


def gev_laws(ensemble: xr.Dataset) -> Iterator[tuple[str, Array, Array, float]]:
    """Name, location, scale and shape of the fitted GEV margins."""
    for name in ("forecast_gev", "obs_gev"):
        if "reference" in ensemble.coords and name in ensemble["reference"]:
            yield (
                name,
                *_law(ensemble, name),
                float(ensemble["reference_shape"].sel(reference=name)),
            )


def _quantile_function(ensemble: xr.Dataset, name: str) -> Callable[[Array], Array]:
    loc, scale = (part[..., None] for part in _law(ensemble, name))

    def standard(probability: Array) -> Array:
        if name != "climatology":
            return logit(np.clip(probability, _TINY, 1 - _TINY))
        rows = enumerate(ensemble["climate_quantile"].values)
        return np.stack(
            [np.interp(probability[:, s], PROBABILITIES, row) for s, row in rows], axis=1
        )

    return lambda probability: loc + scale * standard(probability)


def copula_roots(ensemble: xr.Dataset) -> dict[str, Array]:
    """Each baseline's Cholesky factor."""
    if "copula" not in ensemble:
        return {}
    copula = ensemble["copula"].sel(other_station=ensemble["station"].values)
    matrices = copula.transpose("baseline", "station", ...).values.astype(float)
    jitter = 1e-4 * np.eye(matrices.shape[1])
    return dict(
        zip(
            map(str, ensemble["baseline"].values),
            np.linalg.cholesky(matrices + jitter),
            strict=True,
        )
    )


def baseline_members(
    ensemble: xr.Dataset, roots: dict[str, Array], raw: Array | None, rng: np.random.Generator
) -> Iterator[tuple[str, Array]]:
    """Each baseline independent, with its Gaussian copula, and in the raw members' order."""
    shape = ensemble["ensemble"].shape
    noise, uniform = rng.normal(size=shape), rng.uniform(size=shape)
    for name, root in roots.items():
        quantile = _quantile_function(ensemble, name)
        yield name, quantile(uniform)
        yield f"{name}+copula", quantile(ndtr(root @ noise))
        if name != "climatology" and raw is not None and raw.shape[2] > 1:
            rank = np.argsort(np.lexsort((rng.uniform(size=raw.shape), raw), axis=2), axis=2)
            yield f"{name}+ecc", quantile((rank + 0.5) / raw.shape[2])


def unconditional_members(ensemble: xr.Dataset, rng: np.random.Generator) -> dict[str, Array]:
    """The observations' GEV margins, with Brown-Resnick dependence and with none."""
    days, sites, count = ensemble["ensemble"].shape
    _, loc, scale, shape = next(law for law in gev_laws(ensemble) if law[0] == "obs_gev")
    xy = np.column_stack([ensemble["east"].values, ensemble["north"].values])
    gamma = gamma_matrix(np.asarray(ensemble.attrs["variogram"]), xy, np.zeros(sites, int))
    fields = simulate(gamma, days * count, rng).reshape(days, count, sites).transpose(0, 2, 1)
    members = gev.from_gumbel(fields, loc[..., None], scale[..., None], shape)
    # Shuffling the same values keeps the margins' sampling noise out of the comparison.
    return {"obs_gev": rng.permuted(members, axis=2), "brown_resnick": members}
