"""Compiling on a spare core, in the first run after installing.

numba compiles one function at a time in a process. So a second process compiles the kernels that
a fit needs last, while the first compiles those that it needs at once. They meet only in the
cache on disk: what the second has not finished in time, the first compiles as usual.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from bayes_bivbr._utils.threads import cores


def _compile_the_late_kernels() -> None:
    """In the order in which a fit needs them."""
    import numpy as np

    from bayes_bivbr.simulation.conditional import draw_conditional, start_chains
    from bayes_bivbr.simulation.field import factorise
    from bayes_bivbr.simulation.gibbs import conditionals
    from bayes_bivbr.simulation.random import daily_streams

    field = factorise(1 - np.eye(3), 2)
    chains = start_chains(field, np.zeros((1, 2)), daily_streams([0]))
    draw_conditional(chains, field, conditionals(field, 2), 1, 1, 2)

    from bayes_bivbr._kernels.jit import c_function
    from bayes_bivbr._kernels.nutpie_callbacks import c_functions
    from bayes_bivbr.dependence.wls import wls_entry

    c_functions()
    c_function(wls_entry)


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Run the second process meanwhile, if there is a core for it and anything to compile."""
    from bayes_bivbr._kernels.jit import is_cached
    from bayes_bivbr.dependence.wls import log_target

    if cores() < 2 or is_cached(log_target):
        yield
        return
    command = [sys.executable, "-P", "-m", __name__]
    same_packages = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    quiet = subprocess.DEVNULL  # the first process would meet any error itself, and report it
    with subprocess.Popen(command, env=same_packages, stdout=quiet, stderr=quiet) as second:
        try:
            yield
        finally:
            second.kill()


if __name__ == "__main__":
    _compile_the_late_kernels()
