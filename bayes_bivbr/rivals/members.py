"""Members of the forecasts that an ensemble is compared with, from the laws that it carries."""

from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr
from scipy.special import logit, ndtr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.dependence.variogram import Variogram
from bayes_bivbr.margins.law import FORMS, Law
from bayes_bivbr.rivals.baselines import PROBABILITIES
from bayes_bivbr.rivals.copula import decay_correlation
from bayes_bivbr.simulation.api import simulate

SHAPES = ("reference_shape", "reference_lower_shape", "reference_upper_shape", "reference_skew")
DECAY = ("copula_share", "copula_km", "copula_common")
_TINY = 1e-12


def _law(ensemble: xr.Dataset, name: str) -> tuple[Array, Array]:
    chosen = ensemble.sel(reference=name)
    loc, scale = (chosen[f"reference_{part}"].values.astype(float) for part in ("loc", "scale"))
    return loc, scale


def gev_laws(ensemble: xr.Dataset) -> Iterator[tuple[str, Array, Array, Law]]:
    """Name, location, scale and law of the fitted margins."""
    for name in ("forecast_gev", "obs_gev"):
        if "reference" in ensemble.coords and name in ensemble["reference"]:
            own = ensemble.sel(reference=name)
            shapes = np.array([own[part] for part in SHAPES], float)
            form = FORMS[own["reference_shape"].attrs["form"]]
            form = form._replace(
                centre=float(own["reference_centre"]), unit=float(own["reference_unit"])
            )
            yield name, *_law(ensemble, name), Law(form, shapes)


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


def correlations(copula: xr.Dataset, xy: Array) -> Array:
    """One baseline's correlations between some sites: as they are stored, or from their decay."""
    if "copula" in copula:
        return copula["copula"].transpose("station", "other_station").values
    decay = np.array([copula[name] for name in DECAY])
    return decay_correlation(decay, xy).astype(np.float32)


def _positions(ensemble: xr.Dataset) -> Array:
    return np.column_stack([ensemble["east"].values, ensemble["north"].values])


def copula_roots(ensemble: xr.Dataset) -> dict[str, Array]:
    """Each baseline's Cholesky factor."""
    if not {"copula", "copula_km"} & set(ensemble.data_vars):
        return {}
    if "copula" in ensemble:
        ensemble = ensemble.sel(other_station=ensemble["station"].values)
    xy, roots = _positions(ensemble), {}
    for name in map(str, ensemble["baseline"].values):
        matrix = correlations(ensemble.sel(baseline=name), xy)
        roots[name] = np.linalg.cholesky(matrix + 1e-4 * np.eye(len(xy)))
    return roots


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


def kriged_members(ensemble: xr.Dataset, rng: np.random.Generator) -> Array:
    """The last baseline, given the same observations as the ensemble; site by site."""
    mean, sd = (ensemble[name].values[..., None] for name in ("kriged_mean", "kriged_sd"))
    quantile = _quantile_function(ensemble, str(ensemble["baseline"].values[-1]))
    return quantile(ndtr(mean + sd * rng.normal(size=ensemble["ensemble"].shape)))


def space_time_members(runs: xr.Dataset, rng: np.random.Generator) -> dict[str, Array]:
    """Full EMOS (issued, lead, station, member) with a Gaussian copula in space and lead time."""
    if "copula_persistence" not in runs:
        return {}
    members, state = np.empty(runs["ensemble"].shape), None
    for place in range(runs.sizes["lead"]):
        own = runs.isel(lead=place)
        fresh = rng.normal(size=own["ensemble"].shape)
        rho = float(own["copula_persistence"])
        state = fresh if state is None else rho * state + np.sqrt(1 - rho**2) * fresh
        root = copula_roots(own.sel(baseline=["full_emos"]))["full_emos"]
        members[:, place] = _quantile_function(own, "full_emos")(ndtr(root @ state))
    return {"full_emos+copula": np.maximum(members, runs.attrs.get("lower_bound", -np.inf))}


def unconditional_members(ensemble: xr.Dataset, rng: np.random.Generator) -> dict[str, Array]:
    """The observations' GEV margins, with Brown-Resnick dependence and with none."""
    days, sites, count = ensemble["ensemble"].shape
    _, loc, scale, standard = next(law for law in gev_laws(ensemble) if law[0] == "obs_gev")
    stored = ensemble["variogram"]
    variogram = Variogram.from_paper(stored.attrs["family"], stored.to_series().to_dict())
    gamma = variogram.matrix(_positions(ensemble), np.zeros(sites, int))
    fields = simulate(gamma, days * count, rng).reshape(days, count, sites).transpose(0, 2, 1)
    members = standard.from_gumbel(fields, loc[..., None], scale[..., None])
    # Shuffling the same values keeps the margins' sampling noise out of the comparison.
    return {"obs_gev": rng.permuted(members, axis=2), "brown_resnick": members}
