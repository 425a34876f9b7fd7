"""`Fit`: what users do with a fitted model."""

import html
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayes_bivbr._utils import compat
from bayes_bivbr._utils.files import PathLike, check_output
from bayes_bivbr._utils.limits import choose_seed
from bayes_bivbr.data.reading import DataLike, as_dataset
from bayes_bivbr.dependence.variogram import KINDS
from bayes_bivbr.errors import InputError
from bayes_bivbr.fitting.diagnostics import Diagnostics, diagnose
from bayes_bivbr.fitting.record import Model
from bayes_bivbr.fitting.storage import load_model, save_model
from bayes_bivbr.prediction import streaming
from bayes_bivbr.prediction.checks import make_job
from bayes_bivbr.spec import Spec


class Fit:
    """A fitted model, from `fit` or `load`. It never changes."""

    def __init__(self, model: Model) -> None:
        self._model = model

    @property
    def spec(self) -> Spec:
        """The spec that was fitted."""
        return self._model.spec

    @cached_property
    def idata(self) -> Any:
        """The draws, in the container that the installed ArviZ takes."""
        return compat.for_arviz({name: group.copy() for name, group in self._model.groups.items()})

    @property
    def diagnostics(self) -> Diagnostics | None:
        """R-hat, ESS, divergences and their faults in words; None for a classical fit."""
        return diagnose(self._model.groups) if self.spec.method == "bayesian" else None

    @property
    def station_tests(self) -> xr.Dataset:
        """A classical fit's station-wise estimates, their errors, and the paper's tests."""
        if self.spec.method != "classical":
            raise InputError(
                "Only a classical fit has station-wise tests. Fit the model 'classical'."
            )
        return self._model.groups["classical"].copy()

    def predict(
        self,
        data: DataLike,
        members: int = 100,
        seed: int | None = None,
        *,
        nearest: int | None = None,
        plug_in: bool = False,
        threads: int | None = None,
        client: Any = None,
    ) -> xr.Dataset:
        """Post-process forecasts into `ensemble(time, station, member)`. Observations are not read.

        Each member uses its own posterior draw, or with `plug_in` the central estimate. With
        `nearest`, each station is conditioned on that many forecasts and drawn on its own, as in
        the paper. `client` is a Dask client. Neither it nor `threads` changes the result.
        """
        checked = as_dataset(data, self.spec.data.for_other_days(), obs=False)
        return make_job(self._model, checked, members, choose_seed(seed), nearest, plug_in).collect(
            threads, client
        )

    def predict_to(
        self,
        path: PathLike,
        data: DataLike,
        members: int = 100,
        seed: int | None = None,
        *,
        nearest: int | None = None,
        plug_in: bool = False,
        threads: int | None = None,
        client: Any = None,
    ) -> Path:
        """Like `predict`, but stream to a netCDF file. After an interrupt, it resumes."""
        check_output(path, [data, *self.spec.data.files()])
        checked = as_dataset(data, self.spec.data.for_other_days(), obs=False)
        job = make_job(
            self._model, checked, members, streaming.resumed_seed(path, seed), nearest, plug_in
        )
        streaming.stream(job, path, threads, client)
        return Path(path).expanduser()

    def extremal_coefficient(
        self, distance: ArrayLike, direction: float = 0.0, draws: int = 1000
    ) -> xr.DataArray:
        """Theta (sample, kind, distance) at km, in a direction of degrees left of east."""
        km, angle = np.atleast_1d(np.asarray(distance, float)), np.radians(direction)
        theta = self._model.theta(km[:, None] * [np.cos(angle), np.sin(angle)], draws)
        coords = {"kind": list(KINDS[: theta.shape[1]]), "distance": km}
        return xr.DataArray(theta, coords, ("sample", "kind", "distance"), "theta")

    def return_levels(self, periods: ArrayLike, level: float = 0.9, seed: int = 0) -> xr.Dataset:
        """The value exceeded once in each of `periods` time steps: estimate, lower and upper.

        The interval is the posterior's, or for a classical fit a parametric bootstrap's.
        """
        from bayes_bivbr.prediction.levels import return_levels

        return return_levels(self._model, np.atleast_1d(np.asarray(periods, float)), level, seed)

    def simulate(self, size: int, seed: int | None = None) -> xr.DataArray:
        """Independent fields (member, station) of the observations, given no forecast."""
        from bayes_bivbr.prediction.levels import unconditional_fields

        return unconditional_fields(self._model, size, choose_seed(seed))

    def with_predictive(
        self,
        data: DataLike,
        *,
        draws: int = 100,
        log_likelihood: bool = False,
        seed: int | None = None,
    ) -> "Fit":
        """A fit whose `idata` also has the prior, both predictive groups and these observations.

        With `log_likelihood`, it has each day's log density under the margins. That treats the
        stations as independent, so it compares margins only, never dependence models.
        """
        from bayes_bivbr.fitting.predictive import predictive_groups

        groups = predictive_groups(
            self._model, as_dataset(data, self.spec.data), draws, log_likelihood, choose_seed(seed)
        )
        return Fit(replace(self._model, groups={**self._model.groups, **groups}))

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, atomically."""
        save_model(self._model, path)

    def __repr__(self) -> str:
        return describe(self._model)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def load(path: PathLike) -> Fit:
    """Open a saved fit."""
    return Fit(load_model(path))


def model_of(fit: Fit) -> Model:
    """The model behind a fit, for the package's own modules."""
    return fit._model


def _estimate(draws: ArrayLike) -> str:
    low, middle, high = np.quantile(np.asarray(draws, float), [0.05, 0.5, 0.95])
    return f"{middle:.3f}" + (f" [{low:.3f}, {high:.3f}]" if high > low else "")


def describe(model: Model) -> str:
    """A fit in a few lines."""
    layout, spec, attrs = model.layout, model.spec, model.attrs
    lines = [
        f"{spec.method.capitalize()} Brown-Resnick fit: {spec.dependence.variogram} variogram, "
        f"{spec.margins.normalisation} normalisation",
        f"Data: {len(layout.labels)} stations, {attrs['days']} days from {attrs['first_day']} to "
        f"{attrs['last_day']}" + (f", in {layout.units}" if layout.units else ""),
    ]
    for name, part in layout.components.items():
        follows = f"\n  location follows {', '.join(part.loc.names)}" if part.loc.names else ""
        lines.append(
            f"Margins of {name}: shape "
            f"{_estimate(model.groups['posterior'][f'shape_{name}'])}{follows}"
        )
    km = float(f"{layout.network.far:.1g}")
    theta = model.theta(np.array([[km, 0.0], [0.0, 0.0]]), 500)
    lines.append(
        f"Extremal coefficient of observations {km:g} km apart, east to west: "
        f"{_estimate(theta[:, 0, 0])}"
    )
    if theta.shape[1] > 1:
        lines.append(
            "Extremal coefficient of observation and forecast at one place: "
            f"{_estimate(theta[:, 2, 1])}"
        )
    if spec.method == "classical":
        for name in layout.components:
            p = model.groups["classical"][f"constancy_p_{name}"].values
            lines.append(
                f"p-values that {name} has one loc, scale, shape: {p[0]:.2g}, {p[1]:.2g}, "
                f"{p[2]:.2g}"
            )
    else:
        lines += ["Brackets hold 90% intervals.", str(diagnose(model.groups))]
    return "\n".join(lines)
