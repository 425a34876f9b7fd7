"""What a return level and a return period both depend on, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_bivbr._utils.limits import choose_seed, finite_number
from bayes_bivbr.errors import InputError
from bayes_bivbr.products.climate.periods import PeriodUnit, period_unit
from bayes_bivbr.products.climate.trend import Trend, trend_of
from bayes_bivbr.record.fit_record import FitRecord


@dataclass(frozen=True)
class Question:
    """Of which fit, in which unit, in which climate, and how surely."""

    record: FitRecord
    trend: Trend
    unit: PeriodUnit
    year: Any  # one, several or None
    given: Mapping[str, float]  # covariates, in place of that year's
    level: float  # of the interval
    seed: int

    @property
    def attrs(self) -> dict[str, Any]:
        """Those of the answer."""
        attrs = {"level": self.level, "unit": self.unit.name, "fit": self.record.name}
        if self.unit.name == "years":
            attrs["steps_per_year"] = self.unit.steps
        if self.given:
            attrs["covariates"] = ", ".join(f"{name}={own:g}" for name, own in self.given.items())
        return attrs


def question(
    record: FitRecord,
    unit: str,
    per_year: float | None,
    year: Any,
    covariates: Mapping[str, float] | None,
    level: float,
    seed: int,
) -> Question:
    """From the arguments of `Fit.return_levels`."""
    trend, given = trend_of(record, per_year), dict(covariates or {})
    for name, value in {"level": level, **given}.items():
        finite_number(name, value)
        if np.ndim(value):
            raise InputError(f"Give one number for {name}, and ask again for another.")
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")
    in_unit = period_unit(record, unit, per_year)
    return Question(record, trend, in_unit, year, given, level, choose_seed(seed))
