"""How many sweeps make successive conditional draws practically independent."""

import numpy as np
from scipy.linalg import solve_triangular

from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import ConvergenceWarning, warn
from bayes_bivbr.simulation.conditional import Chains, trace_envelope
from bayes_bivbr.simulation.field import Field
from bayes_bivbr.simulation.gibbs import Conditionals

PROBES = 32
_TOLERANCE = 0.02  # mean autocorrelation of the targets
_PILOT = (80, 600)  # fewest and most records in one pilot run
_MOST_WORK = 5e8  # sweeps times squared sites in one pilot run


def _probes(field: Field, k: int) -> Array:
    """Kriging weights and drift of the first targets, given the k sites alone."""
    rows = slice(k, min(k + PROBES, len(field.dense)))
    among = np.eye(rows.stop - k) - field.dense[rows, rows]
    right = np.column_stack([field.dense[rows, :k], field.drift[rows]])
    return np.ascontiguousarray(solve_triangular(among, right, lower=True, check_finite=False))


def tune(chains: Chains, field: Field, law: Conditionals, size: int = 0) -> int:
    """Run pilots, which also burn the chains in, and return the sweeps to leave between draws.

    The pilot follows the envelope of the functions at each target. Its autocorrelation, times the
    share of the draws' variance that it explains, is far less noisy than the draws' own.
    """
    probes, gap = _probes(field, chains.values.shape[1]), 2
    records = int(np.clip(size, *_PILOT))  # a longer run shows slower drifts, so its pilot must too
    while True:
        trace = trace_envelope(chains, field, law, probes, gap, records)[:, :, records // 4 :]
        trace -= trace.mean(axis=2, keepdims=True)
        envelope, draws = trace / (trace.std(axis=2, keepdims=True) + 1e-9)
        share = (envelope * draws).mean(axis=1) ** 2 - 1 / draws.shape[1]
        for lag in (1, 2, 3):
            correlation = (share * (envelope[:, lag:] * envelope[:, :-lag]).mean(axis=1)).mean()
            if correlation < _TOLERANCE:
                return gap * lag
        next_work = 4 * gap * records * chains.values.size * chains.values.shape[1]
        if gap >= 128 or next_work > _MOST_WORK:
            if correlation > 5 * _TOLERANCE:
                warn(
                    f"The variogram is so smooth that successive conditional draws stay correlated "
                    f"({correlation:.2f}). Ask for more of them, or condition on fewer sites.",
                    ConvergenceWarning,
                )
            return 3 * gap
        gap *= 4
