"""R-hat, effective sample size, divergences and full trees, and what they mean.

R-hat and the ESS are ArviZ's rank-normalised ones (Vehtari and others, 2021). They are computed
here for many parameters at once, because ArviZ takes as long as the sampler on a large network.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import fft
from scipy.special import ndtri

from bayes_bivbr._utils.parallel import in_order
from bayes_bivbr._utils.threads import cores
from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import counted, listing

_LEAST_ESS = 400
_MANY_PARAMETERS, _SHALLOW = 6000, 4
_MOST_FULL_TREES = 0.05
_CHUNK = 256  # parameters at a time


def _normal_scores(chains: Array) -> Array:
    """Rank-normalise (parameters, chains, draws). Ties share their average rank."""
    flat = chains.reshape(len(chains), -1)
    order, size = np.argsort(flat, axis=1), flat.shape[1]
    ordered = np.take_along_axis(flat, order, axis=1)
    place = np.arange(size, dtype=np.int32)
    rises = ordered[:, 1:] > ordered[:, :-1]
    first = np.maximum.accumulate(np.pad(rises, ((0, 0), (1, 0))) * place, axis=1)
    from_end = np.maximum.accumulate(np.pad(rises[:, ::-1], ((0, 0), (1, 0))) * place, axis=1)
    table = ndtri((np.arange(2 * size - 1) / 2 + 0.625) / (size + 0.25))
    out = np.empty(flat.shape)
    np.put_along_axis(out, order, table[first + size - 1 - from_end[:, ::-1]], axis=1)
    return out.reshape(chains.shape)


def _rhat(scores: Array) -> Array:
    count, within = scores.shape[2], scores.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt((count - 1) / count + scores.mean(axis=2).var(axis=1, ddof=1) / within)


def _ess(scores: Array) -> Array:
    """By Geyer's initial monotone sequence."""
    _, chains, count = scores.shape
    means, length = scores.mean(axis=2), fft.next_fast_len(2 * count, real=True)
    spectrum = fft.rfft(scores - means[..., None], length)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), length)[:, :count]
    covariance /= count
    within = covariance[:, :1] * count / (count - 1)
    rho = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1)[:, None])
    rho[:, 0] = 1
    pairs = rho[:, : count - count % 2].reshape(len(rho), -1, 2).sum(axis=2)
    time = 2 * np.maximum(np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1) - 1
    return chains * count / np.maximum(time, 1 / np.log10(chains * count))


def _of_chunk(columns: Array, start: int) -> Array:
    """R-hat and ESS (2, parameters) for a chunk of (chains, draws, parameters)."""
    part, half = np.moveaxis(columns[..., start : start + _CHUNK], 2, 0), columns.shape[1] // 2
    halves = np.concatenate([part[..., :half], part[..., -half:]], axis=1)
    bulk = _normal_scores(halves)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    with np.errstate(divide="ignore", invalid="ignore"):  # chains that never move
        return np.array([np.fmax(_rhat(bulk), _rhat(_normal_scores(folded))), _ess(bulk)])


def rhat_and_ess(values: Array) -> tuple[Array, Array]:
    """Both for each parameter of (chains, draws, ...) that is not held fixed."""
    columns = values.reshape(*values.shape[:2], -1)
    columns = columns[..., np.ptp(columns, axis=(0, 1)) > 0]
    starts = [(start,) for start in range(0, columns.shape[2], _CHUNK)]
    rhat, ess = np.hstack([np.zeros((2, 0)), *in_order(_of_chunk, columns, starts, cores())])
    return rhat if len(values) > 1 else np.full(len(rhat), np.nan), ess


def convergence(posterior: xr.Dataset) -> xr.Dataset:
    """Each variable's worst R-hat and bulk ESS. One chain has no R-hat."""
    found = {str(name): rhat_and_ess(variable.values) for name, variable in posterior.items()}
    found = {name: both for name, both in found.items() if len(both[0])}
    rhat, ess = [own.max() for own, _ in found.values()], [own.min() for _, own in found.values()]
    labels = {"variable": np.array(list(found), object)}
    return xr.Dataset({"rhat": ("variable", rhat), "ess": ("variable", ess)}, labels)


class _Fault(NamedTuple):
    finding: str
    advice: str


def _divergences(stats: xr.Dataset) -> int:
    return int(stats["diverging"].sum()) if "diverging" in stats else 0


def _faults(posterior: xr.Dataset, table: xr.Dataset, stats: xr.Dataset) -> Iterator[_Fault]:
    """What longer or more careful chains would mend. `table` is the posterior's `convergence`."""
    names, rhat, ess = table["variable"].values, table["rhat"].values, table["ess"].values
    parameters = sum(values[0, 0].size for values in posterior.values())
    limit = 1.02 if parameters > _MANY_PARAMETERS else 1.01  # the largest of many is so by chance
    if (rhat > limit).any():
        worst = np.nanargmax(rhat)
        yield _Fault(
            f"The chains disagree on {names[worst]} (R-hat {rhat[worst]:.3f}, above {limit})",
            ", so its interval is unreliable. Raise sampler.draws and sampler.tune.",
        )
    if not ess.min() >= _LEAST_ESS:
        yield _Fault(
            f"The draws of {names[ess.argmin()]} are worth {ess.min():.0f} independent ones, fewer "
            f"than {_LEAST_ESS}",
            ", so its interval is rough. Raise sampler.draws.",
        )
    if divergences := _divergences(stats):
        yield _Fault(
            f"The sampler diverged in {divergences} of its draws",
            " and may have missed part of the posterior. Raise sampler.target_accept.",
        )


class Shortfall(NamedTuple):
    """Why a stage's chains must run again."""

    finding: str
    too_short: bool  # by R-hat or ESS
    diverged: bool


def shortfall(posterior: xr.Dataset, stats: xr.Dataset) -> Shortfall | None:
    """None if the chains pass."""
    if not (faults := list(_faults(posterior, convergence(posterior), stats))):
        return None
    diverged = _divergences(stats) > 0
    too_short = len(faults) > 1 or not diverged
    return Shortfall(faults[0].finding, too_short, diverged)


@dataclass(frozen=True)
class Diagnostics:
    """The worst figures over all parameters, and the faults in plain words."""

    rhat: float
    ess: float
    divergences: int
    problems: tuple[str, ...]
    saturated: tuple[str, ...] = ()  # the stages whose trees often reach their greatest depth

    def __str__(self) -> str:
        return (
            f"R-hat at most {self.rhat:.3f}, bulk ESS at least {self.ess:.0f}, "
            f"{counted(self.divergences, 'divergence')}"
        ) + (f"; saturated trees in {listing(self.saturated)}" if self.saturated else "")


def _full_trees(stats: xr.Dataset) -> list[str]:
    prefix = "reached_max_treedepth_"
    shares = {
        str(name).removeprefix(prefix): float(flags.mean("draw").max())
        for name, flags in stats.items()
        if str(name).startswith(prefix)
    }
    return [f"{stage} ({share:.0%})" for stage, share in shares.items() if share > _MOST_FULL_TREES]


def diagnose(groups: Mapping[str, xr.Dataset]) -> Diagnostics:
    """Judge a Bayesian fit."""
    table, stats = groups["convergence"], groups.get("sample_stats", xr.Dataset())
    rhat, ess = table["rhat"].values, table["ess"].values
    problems = [finding + advice for finding, advice in _faults(groups["posterior"], table, stats)]
    if np.isnan(rhat).any():
        problems.insert(
            0, "R-hat is unknown: it needs several chains that move. Raise sampler.chains."
        )
    full = _full_trees(stats)
    shallow = "tree_depth" in stats and stats["tree_depth"].max() < _SHALLOW
    if full and (problems or shallow):
        problems.append(
            f"The sampler's trees are saturated: they reached their greatest depth in "
            f"{listing(full)} of a chain's draws, so it moves slowly. Raise sampler.max_depth."
        )
    return Diagnostics(
        rhat=float(rhat.max()),
        ess=float(ess.min()),
        divergences=_divergences(stats),
        problems=tuple(problems),
        saturated=tuple(full),
    )
