"""Times as whole numbers of steps, and the last step that a run can know of."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.options import ReadOptions
from bayes_bivbr.data.readers.dates import all_at_midnight
from bayes_bivbr.data.rows import hours, issue_times


class Clock(NamedTuple):
    """A step is a day, unless a fit was trained on shorter periods or on plain numbers."""

    step_hours: float

    def steps(self, times: Array) -> Array:
        """Each time's step."""
        if times.dtype.kind != "M":
            return times.astype(np.int64)
        return (times - np.datetime64(0, "ns")) // hours(self.step_hours)

    def last_known(self, times: Array, hours_ahead: float, options: ReadOptions) -> Array:
        """The last step that was over when the forecasts for `times` were issued.

        `hours_ahead` runs from the issue to the time. Where it is NaN, that is the step before.
        """
        before = self.steps(times) - 1
        if np.isnan(hours_ahead) or times.dtype.kind != "M":
            return before
        issued = pd.DatetimeIndex(issue_times(times, hours_ahead), tz="UTC")
        over_after = self.step_hours
        if all_at_midnight(times) and self.step_hours == 24:
            issued = issued.tz_convert(options.zone)
            over_after = sum(options.window)
        latest_start = issued.tz_localize(None).to_numpy() - hours(over_after)
        return np.minimum(self.steps(latest_start), before)


def clock_of(times: Array) -> Clock:
    """The clock of some training times."""
    if times.dtype.kind != "M" or all_at_midnight(times):
        return Clock(24.0)
    return Clock(min(float(np.median(np.diff(np.unique(times))) / hours(1)), 24.0))


def on_every_step(values: Array, steps: Array) -> Array:
    """Values along the first axis, with NaN for the steps between them."""
    out = np.full((steps[-1] - steps[0] + 1, *values.shape[1:]), np.nan)
    out[steps - steps[0]] = values
    return out
