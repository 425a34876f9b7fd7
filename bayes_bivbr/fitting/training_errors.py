"""The training errors, and how they persist: from lead to lead, and from day to day."""

import numpy as np
import xarray as xr

from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.rows import next_in_run, row_leads, shortest_leads
from bayes_bivbr.dependence.madogram import extremal_coefficients
from bayes_bivbr.drift.clock import clock_of
from bayes_bivbr.drift.errors import PARTS, Expectation, fit_expectation, split, surprises
from bayes_bivbr.errors import warn
from bayes_bivbr.fitting.prepared import Prepared

_MOST_PERSISTENCE = 0.98
_FEWEST_PAIRS = 30


class TrainingErrors:
    """The errors of the point estimate, in standard deviations, as (rows, stations)."""

    def __init__(self, prepared: Prepared) -> None:
        self.prepared, self.layout = prepared, prepared.layout
        self.times = prepared.training.data["time"].values
        self.leads = row_leads(prepared.training.data)
        residuals, predictors = prepared.components["obs"].residuals, self._predictors()
        self.values = np.empty(residuals.shape)
        self.expectations: list[Expectation] = []
        self.sizes = []  # each lead's usual error, in the data's units
        for rows in prepared.dependence_stages.values():
            own = fit_expectation(residuals[rows], predictors[rows])
            self.values[rows] = (residuals[rows] - own.mean(predictors[rows])) / own.sd
            self.expectations.append(own)
            self.sizes.append(own.sd * np.nanmean(prepared.components["obs"].scales[rows]))

    def _predictors(self) -> Array:
        network, components = self.layout.network, self.prepared.components
        if not self.layout.conditions_on_forecast:
            return np.ones((*components["obs"].residuals.shape, 1))
        gumbel = components["forecast"].gumbel
        return surprises(network, network.xy, np.arange(len(network.xy)), gumbel, gumbel)

    def between_leads(self) -> Array:
        """For each lead, 2 less the extremal coefficient of its errors and the last lead's."""
        leads = self.layout.network.leads
        shares = np.zeros(len(leads))
        for place in range(1, len(leads)):
            first, second = leads[place - 1], leads[place]
            earlier, later = next_in_run(self.prepared.training.data, first, second)
            series = np.array([self.values[earlier].ravel(), self.values[later].ravel()])
            if np.isfinite(series).all(axis=0).sum() < _FEWEST_PAIRS:
                warn(
                    f"Too few runs have both the leads {first:g} and {second:g} h, so members are "
                    "independent between them."
                )
                continue
            shares[place] = 2 - extremal_coefficients(series, np.array([[0, 1]]))[0]
        return shares.clip(0, _MOST_PERSISTENCE)

    def by_day(self) -> tuple[list[Array], Array]:
        """The parts of each day's errors at its shortest lead time, and the days as steps."""
        steps, network = clock_of(self.times).steps(self.times), self.layout.network
        rows, stations = shortest_leads(steps, self.leads), self.layout.components["obs"].stations
        errors, fitted = self.values[rows][:, stations], np.ones(len(stations), bool)
        return split(errors, network.xy[stations], fitted, network), steps[rows]

    def summary(self) -> xr.Dataset:
        """What a prediction needs to turn past days into errors like these."""
        columns = {
            "expectation_slopes": (("lead", "predictor"), [e.slopes for e in self.expectations]),
            "expectation_sd": ("lead", [own.sd for own in self.expectations]),
            "usual_error": ("lead", self.sizes),
            "variance": ("part", [np.nanmean(part**2) for part in self.by_day()[0]]),
            "step_hours": clock_of(self.times).step_hours,
        }
        out = xr.Dataset(columns, {"part": np.array(PARTS, object)})
        leads = self.layout.network.leads
        if len(leads) < 2:
            return out.squeeze("lead")
        return out.assign_coords(lead=leads).assign(persistence=("lead", self.between_leads()))
