"""A pytest plugin that moves every seed, to show that no test rests on a lucky one.

    RESEED=1 PYTHONPATH=tests pytest -p reseed

Simulated data change too, so a test that compares them with a saved file is skipped. They
may also hold a record forecast or reading, and the warning of that is no error here.
"""

import os

import numpy as np
import pytest

SHIFT = int(os.environ["RESEED"])
default_rng, SeedSequence = np.random.default_rng, np.random.SeedSequence


def moved(seed):
    is_numbers = isinstance(seed, int | np.integer | list | tuple)
    return [SHIFT, *map(int, np.ravel(np.array(seed, object)))] if is_numbers else seed


class MovedSequence(SeedSequence):
    def __init__(self, entropy=None, **options):
        super().__init__(moved(entropy), **options)


np.random.default_rng = lambda seed=None: default_rng(moved(seed))
np.random.SeedSequence = MovedSequence


def pytest_collection_modifyitems(items):
    for item in items:
        item.add_marker(pytest.mark.filterwarnings("ignore:These forecasts lie beyond the range"))
        item.add_marker(pytest.mark.filterwarnings("ignore:'obs' has readings far from the rest"))
        if "version_1" in item.name:
            item.add_marker(pytest.mark.skip("its saved file was made with the unmoved seed"))
