"""The WLS Op against a plain way to compute the same, on DWD north. Run it on an idle machine.

python benchmarks/inference.py
"""

import numpy as np
import pytensor
import pytensor.tensor as pt
from common import dwd, run_parts, target, timed
from scipy import special

import bayes_bivbr as bb
from bayes_bivbr.dependence import target as targets
from bayes_bivbr.dependence.model import wls_target
from bayes_bivbr.dependence.variogram import Variogram, extremal_coefficient
from bayes_bivbr.dependence.wls import packed_without_estimates
from bayes_bivbr.fitting.prepared import prepare


def scipy_theta(variogram: Variogram, lags: np.ndarray) -> np.ndarray:
    """The paper's formula, with Bessel functions. The last lag is 0."""
    p, h = variogram.parameters, variogram.distances(lags)

    def matern(nu: float) -> np.ndarray:
        x = p["rate"] * h[:-1]
        return np.append(2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x), 1)

    s1, s2, nu1, nu2 = p["sd_obs"], p["sd_forecast"], p["smoothness_obs"], p["smoothness_forecast"]
    cross = (s1**2 + s2**2 + p["offset_sd"] ** 2) / 2 - p["correlation"] * s1 * s2 * matern(
        (nu1 + nu2) / 2
    )
    own = np.array([s1**2 * (1 - matern(nu1)), s2**2 * (1 - matern(nu2)), cross])
    square = (p["common_rate"] * h) ** 2
    common = p["common_sd"] ** 2 * square / (1 + square) ** p["common_flattening"]
    return extremal_coefficient(common + own).ravel()


def the_op() -> None:
    prepared = prepare(dwd()[0], bb.load_spec("paper"))[0]
    pairs, prior = prepared.pairs("dependence"), prepared.variogram_prior
    optimum = targets.wls_optimum(pairs, prior)
    full = targets.equations(pairs, prior, optimum)
    start = prior.variogram(optimum + 0.02).parameters
    point = np.array(list(start.values()))
    condensed = targets.condense(full)
    x = pt.dvector()

    def direct(at: np.ndarray) -> float:
        variogram = Variogram("bivariate", dict(zip(start, at, strict=True)))
        g = full.observed - full.weights @ scipy_theta(variogram, pairs.lags)
        return -full.blocks / 2 * np.log1p(g @ g / (full.blocks - 1))

    named = {name: x[place] for place, name in enumerate(start)}
    value = wls_target("bivariate", named, condensed.observed, packed_without_estimates(condensed))
    op = pytensor.function([x], [value, pt.grad(value, x)], mode="NUMBA")
    print(f"log target: {op(point)[0]:.4f}, SciPy {direct(point):.4f}")
    ours = timed(lambda: op(point), 1001)[0]
    theirs = timed(lambda: [direct(point + h) for h in 1e-7 * np.eye(13, 12)], 11)[0]
    print(
        f"value and gradient: {1e6 * ours:.0f} us, SciPy with forward differences "
        f"{1e3 * theirs:.1f} ms"
    )
    target("the Op, times SciPy", theirs / ours, low=20)


if __name__ == "__main__":
    run_parts(the_op)
