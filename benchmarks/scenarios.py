"""What pools of each size keep of the coupling of two lead times, on simulated Gumbel values.

python benchmarks/scenarios.py
"""

import numpy as np

from bayes_bivbr.dependence.coupling import Coupling
from bayes_bivbr.prediction.scenarios import Scenarios, for_ranks

VALUES = 2_000_000


def row(name: str, coupling: Coupling, pool: int, by_ranks: bool) -> None:
    scenarios = Scenarios(by_ranks)
    drawn = np.random.default_rng(1).gumbel(size=(2, pool, VALUES // pool))
    earlier, later = (scenarios.continued(own, coupling).ravel() for own in drawn)
    persistence = 2 - np.exp(np.abs(later - earlier).mean() / 2)
    again = [(later > level)[earlier > level].mean() for level in np.quantile(earlier, [0.9, 0.99])]
    print(
        f"  {name}: persistence {persistence:.2f}, correlation "
        f"{np.corrcoef(earlier, later)[0, 1]:.2f}, above the 90% quantile again {again[0]:.2f}, "
        f"and the 99% {again[1]:.2f}"
    )


if __name__ == "__main__":
    for persistence in (0.15, 0.3, 0.6, 0.8, 0.9):
        print(f"A persistence of {persistence}")
        row("the Brown-Resnick pair", Coupling(persistence), 1, by_ranks=False)
        for pool in (25, 50, 100):
            row(f"pools of {pool}", for_ranks(Coupling(persistence), pool), pool, by_ranks=True)
