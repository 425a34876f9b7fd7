"""Noticing values that cannot be the same quantity, such as tenths, or Fahrenheit beside kelvin."""

from collections.abc import Mapping

import numpy as np

from bayes_bivbr._utils.types import Array
from bayes_bivbr.errors import warn

_MOST_SPREAD_RATIO = 3.0
_MOST_SHIFT = 3.0  # in standard deviations
_MOST_MEAN_RATIO = 1.75  # knots are 1.94 times m/s
_FEWEST = 20


def warn_if_unlike(fields: Mapping[str, Array]) -> None:
    """Warn if two fields, named as a message shows them, differ as no biased forecast would."""
    samples = [values[np.isfinite(values)] for values in fields.values()]
    if min(map(len, samples)) < _FEWEST:
        return
    low, middle, high = np.array([np.quantile(values, [0.1, 0.5, 0.9]) for values in samples]).T
    sd = (high - low) / 2.56
    shifted = np.ptp(middle) > _MOST_SHIFT * sd.max()
    stretched = sd.max() > _MOST_SPREAD_RATIO * sd.min() and np.ptp(middle) > sd.min()
    scaled = low.min() > 0 and middle.max() > _MOST_MEAN_RATIO * middle.min()
    if shifted or stretched or scaled:
        means = (
            f"{name} {values.mean():.4g}" for name, values in zip(fields, samples, strict=True)
        )
        warn(
            "These can hardly be the same quantity in the same units. The means are: "
            f"{', '.join(means)}. State each file's units with --obs-units and --forecast-units, "
            "as in --obs-units '0.1 m/s', and check the columns."
        )
