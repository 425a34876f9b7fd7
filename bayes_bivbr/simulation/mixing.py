"""How many sweeps make successive conditional draws practically independent."""

import numpy as np
from scipy.linalg import solve_triangular

from bayes_bivbr.errors import ConvergenceWarning, warn
from bayes_bivbr.extremes.jit import Array
from bayes_bivbr.simulation.conditional import Chains, trace_envelope
from bayes_bivbr.simulation.field import Field
from bayes_bivbr.simulation.gibbs import Conditionals

PROBES = 32
_TOLERANCE = 0.02  # mean autocorrelation of the targets
_PILOT = 80  # records in one pilot run
_MOST_WORK = 4_000_000  # site updates in one pilot run


def _probes(field: Field, k: int) -> tuple[Array, Array]:
    """Kriging weights and drift of the first targets given the k sites, and their variances."""
    rows = slice(k, min(k + PROBES, len(field.dense)))
    among = np.eye(rows.stop - k) - field.dense[rows, rows]
    right = np.column_stack([field.dense[rows, :k], field.drift[rows], np.diag(field.sd[rows])])
    solved = solve_triangular(among, right, lower=True, check_finite=False)
    return solved[:, : k + 1].copy(), (solved[:, k + 1 :] ** 2).sum(axis=1)


def tune(chains: Chains, field: Field, law: Conditionals) -> int:
    """Run pilots, which also burn the chains in, and return the sweeps to leave between draws.

    The pilot follows the part of each target that the state determines. That is far less noisy
    than the draws, and its autocovariance is what carries over to them.
    """
    probes, fresh = _probes(field, chains.values.shape[1])
    gap = 2
    while True:
        trace = trace_envelope(chains, field, law, probes, gap, _PILOT)[:, _PILOT // 4 :]
        trace -= trace.mean(axis=1, keepdims=True)
        variance = (trace**2).mean(axis=1) + np.minimum(fresh, 1.0) + 1e-9
        for lag in (1, 2, 3):
            correlation = ((trace[:, lag:] * trace[:, :-lag]).mean(axis=1) / variance).mean()
            if correlation < _TOLERANCE:
                return gap * lag
        if gap >= 128 or 4 * gap * _PILOT * chains.values.size > _MOST_WORK:
            if correlation > 5 * _TOLERANCE:
                warn(
                    f"The variogram is so smooth that successive conditional draws stay correlated "
                    f"({correlation:.2f}). Ask for more of them, or condition on fewer sites.",
                    ConvergenceWarning,
                )
            return 3 * gap
        gap *= 4
