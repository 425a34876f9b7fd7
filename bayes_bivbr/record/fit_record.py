"""All that a fit holds: its models, its rivals, and what it keeps of training."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from urllib.parse import quote

import numpy as np
import xarray as xr

from bayes_bivbr._utils.fingerprint import fingerprint
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.periods import Beside, are_consecutive_days
from bayes_bivbr.dependence.coupling import Coupling
from bayes_bivbr.margins.layout import Layout
from bayes_bivbr.record.model import Model
from bayes_bivbr.record.rivals import Baselines
from bayes_bivbr.spec import Spec

# For each model of a fit, the groups that hold its draws and its training errors.
MODEL_GROUPS = (("posterior", "errors"), ("regression", "regression_errors"))
OBS_DEPENDENCE = "obs_dependence"  # the group of `Model.obs_dependence`
JOINT_EXTREMES = "joint_extremes"  # the group that holds chi by level; formats 1 to 3 lack it


def covariate_key(name: str) -> str:
    """The variable of `constant_data` that holds a covariate. netCDF takes no slash in a name."""
    return f"covariate_{quote(name, safe=' ()')}"


@dataclass(frozen=True, repr=False, eq=False)
class FitRecord:
    """A mixture of whole models, which share their stations and their training days."""

    models: tuple[Model, ...]
    baselines: tuple[Baselines, ...]  # one for each lead time
    groups: Mapping[str, xr.Dataset]  # ArviZ's, and the package's own
    attrs: Mapping[str, str | int]
    steps: Beside  # what it was trained on; None for parts of days, and for plain numbers as times

    @property
    def model(self) -> Model:
        """The first model. Users see its draws as the posterior."""
        return self.models[0]

    @property
    def spec(self) -> Spec:
        """The spec that was fitted."""
        return self.model.spec

    @property
    def layout(self) -> Layout:
        """The first model's layout."""
        return self.model.layout

    @cached_property
    def name(self) -> str:
        """What tells this fit from any other, wherever it is kept: a digest of its draws."""
        draws = {name: own.values for name, own in self.groups["posterior"].items()}
        period = f"{self.attrs['first_day']} to {self.attrs['last_day']}"
        return f"{fingerprint(draws)[:8]}, trained on {period}"

    @property
    def routes_in_words(self) -> str:
        """How the forecast enters the members."""
        shares = (f"{own.route} in {own.share:.0%} of the members" for own in self.models[:-1])
        return ", and else by ".join([*shares, self.models[-1].route])

    @property
    def follows_the_season(self) -> bool:
        """Whether training was long enough for a yearly cycle, so that a prediction needs dates."""
        return "season_sin" in self.baselines[0].models["climatology"].loc.names

    @property
    def training_times(self) -> Array:
        """The times of training that had an observation, as far as they were kept."""
        return np.asarray(self.groups["constant_data"].get("training_time", []))

    @property
    def first_month(self) -> int | None:
        """The month in which a year begins, if the fit took yearly maxima of its data."""
        return int(self.attrs.get("first_month", 0)) or None

    def covariate(self, name: str) -> Array | None:
        """A user's covariate at the `training_times` and the stations, if it was kept."""
        kept = self.groups["constant_data"].get(covariate_key(name))
        return None if kept is None else kept.values

    @property
    def covariate_units(self) -> dict[str, str | None]:
        """Those of the user's covariates, as far as they were kept."""
        return json.loads(self.groups["constant_data"].attrs.get("covariate_units", "{}"))

    @property
    def extremes(self) -> dict[str, Array]:
        """Each station's highest and lowest observation in training, as far as they were kept."""
        kept = self.groups["constant_data"]
        return {name: kept[name].values for name in ("highest_obs", "lowest_obs") if name in kept}


def make_record(
    parts: Sequence[tuple[Spec, Layout, float]],
    baselines: tuple[Baselines, ...],
    groups: Mapping[str, xr.Dataset],
    attrs: Mapping[str, str | int],
) -> FitRecord:
    """The record of some models, each given by its spec, its layout and its share."""
    models = []
    for (spec, layout, share), (draws_name, errors_name) in zip(parts, MODEL_GROUPS, strict=False):
        errors = groups.get(errors_name, xr.Dataset())  # a classical fit has none
        couplings = tuple(map(Coupling, np.ravel(errors.get("persistence", 0.0)).tolist()))
        model = Model(spec, layout, share, groups[draws_name], errors, couplings)
        models.append(replace(model, obs_dependence=groups.get(OBS_DEPENDENCE)))
    times = np.asarray(groups["constant_data"].get("training_time", []))
    steps: Beside = None
    if times.dtype.kind == "M" and attrs.get("sub_daily") != "yes":
        steps = "days" if are_consecutive_days(times) else "events"
    return FitRecord(tuple(models), baselines, groups, attrs, steps)
