"""`Fit`: what users do with a fitted model."""

import html
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayes_bivbr._utils import compat
from bayes_bivbr._utils.files import PathLike, check_output, reserved
from bayes_bivbr._utils.formats import format_of
from bayes_bivbr._utils.limits import choose_seed
from bayes_bivbr._utils.threads import serial_blas
from bayes_bivbr.data.places import PlacesLike, places_beside
from bayes_bivbr.data.reading import DataLike, as_dataset, as_observations
from bayes_bivbr.dependence.variogram import KINDS
from bayes_bivbr.drift.correction import corrected
from bayes_bivbr.drift.history import history_for
from bayes_bivbr.errors import InputError
from bayes_bivbr.fitting.description import describe
from bayes_bivbr.fitting.diagnostics import Diagnostics, diagnose
from bayes_bivbr.prediction import writing
from bayes_bivbr.prediction.job import Job, make_job
from bayes_bivbr.prediction.plan import Options
from bayes_bivbr.products.climate.cover import places_for
from bayes_bivbr.products.climate.question import question
from bayes_bivbr.products.climate.rated import Rated, values_to_rate
from bayes_bivbr.products.export import check_fits, export
from bayes_bivbr.record.fit_file import load_record, save_record
from bayes_bivbr.record.fit_record import FitRecord
from bayes_bivbr.rivals.attachment import with_rivals
from bayes_bivbr.spec import Spec


class Fit:
    """A fitted model, from `fit`, `from_traces` or `load`. It never changes.

    Examples
    --------
    >>> fit.idata.posterior["loc_obs"].dims
    ('chain', 'draw', 'station')
    """

    def __init__(self, record: FitRecord) -> None:
        self._record = record

    @property
    def spec(self) -> Spec:
        """The spec that was fitted."""
        return self._record.spec

    @cached_property
    def idata(self) -> Any:
        """The draws, in the container that the installed ArviZ takes."""
        return compat.for_arviz({name: group.copy() for name, group in self._record.groups.items()})

    @property
    def diagnostics(self) -> Diagnostics | None:
        """R-hat, ESS, divergences and their faults in words; None for a classical fit."""
        return diagnose(self._record.groups) if self.spec.method == "bayesian" else None

    @property
    def station_tests(self) -> xr.Dataset:
        """A classical fit's station-wise estimates, their errors, and the paper's tests."""
        if self.spec.method != "classical":
            raise InputError(
                "Only a classical fit has station-wise tests. Fit the model 'classical'."
            )
        return self._record.groups["classical"].copy()

    def predict(
        self,
        data: DataLike,
        members: int = 100,
        seed: int | None = None,
        *,
        given: DataLike | None = None,
        history: DataLike | None = None,
        onto: PlacesLike | None = None,
        nearest: int | None = None,
        plug_in: bool = False,
        threads: int | None = None,
        client: Any = None,
    ) -> xr.Dataset:
        """Post-process forecasts into an ensemble. Observations in `data` are not read.

        Parameters
        ----------
        data : Dataset, DataFrame or path
            The forecasts, as `read` takes them: at stations, or on a grid.
        members : int
            The ensemble's size. Each member uses its own posterior draw.
        seed : int, optional
            Makes the members repeatable. By default a fresh one, which the result records.
        given : Dataset, DataFrame or path, optional
            Observations of the predicted days. Members are drawn given them, and equal them. A
            station may be new to the fit, and need not be among the sites of `data`. At most 1,500
            may report.
        history : Dataset, DataFrame or path, optional
            Observations and forecasts of earlier days, whose errors correct the members. A run uses
            only the days that were over when it was issued, so this may be `data` itself.
        onto : path, DataFrame or Dataset, optional
            The sites to draw at, in place of those of `data`, whose forecasts are interpolated: a
            raster's cells, or a table's rows. A raster's values are the cells' elevations, unless
            it is a mask or `data` were read with a `terrain`.
        nearest : int, optional
            Condition each station on this many forecasts and draw it on its own, as in the paper.
            It may be 0. A fit that regresses on the forecast goes on doing so, and warns.
        plug_in : bool
            Use one central estimate for all members.
        threads : int, optional
            By default every core. It does not change the result.
        client : distributed.Client, optional
            Draws on Dask workers. It does not change the result.

        Returns
        -------
        Dataset
            `ensemble(time, station, member)`. With several lead times it is
            `ensemble(issued, lead, station, member)`, and a member is one scenario over all leads.

        Examples
        --------
        >>> fit.predict(test, members=20, seed=1)["ensemble"].dims
        ('time', 'station', 'member')
        """
        options = Options(members, choose_seed(seed), nearest, plug_in)
        job = self._job(data, given, history, onto, options)
        return writing.in_memory(job, job.run(job.blocks, threads, client))

    def _job(
        self,
        data: DataLike,
        given: DataLike | None,
        history: DataLike | None,
        onto: PlacesLike | None,
        options: Options,
    ) -> Job:
        """Read the data and plan the members. Then add a history's correction, and the rivals."""
        record, reading = self._record, self.spec.data.for_other_days()
        forecasts = as_dataset(data, reading, "forecasts", record.steps)
        if record.first_month and forecasts["time"].dtype.kind == "M":
            raise InputError(
                "This fit is of yearly maxima, so it cannot predict days. Give years as the times, "
                "or fit the model 'observations'."
            )
        reports = as_observations(given, reading, record.steps)
        earlier = as_observations(history, reading, record.steps)
        places = places_beside(forecasts, onto, reading)
        with serial_blas():
            job = make_job(record, forecasts, reports, places, options)
            past = None if earlier is None else history_for(record, job, earlier)
            if past is not None:
                job = corrected(job, past)
            return with_rivals(record, job, past)

    def predict_to(
        self,
        path: PathLike,
        data: DataLike,
        members: int = 100,
        seed: int | None = None,
        *,
        given: DataLike | None = None,
        history: DataLike | None = None,
        onto: PlacesLike | None = None,
        nearest: int | None = None,
        plug_in: bool = False,
        threads: int | None = None,
        client: Any = None,
    ) -> Path:
        """Like `predict`, but stream to a file. After an interrupt, the same call resumes.

        Parameters
        ----------
        path : path
            The file to write. It is replaced only once the new one is whole. With the suffix
            .tif, .geojson or .csv it holds the members as `export` writes them.
        data, members, seed, given, history, onto, nearest, plug_in, threads, client
            As for `predict`.

        Returns
        -------
        Path
            The file. As netCDF, it holds what `predict` returns.

        Examples
        --------
        >>> fit.predict_to("members.nc", test, members=20, seed=1).name
        'members.nc'
        """
        check_output(path, [data, given, history, onto, *self.spec.data.files()])
        with reserved(path):
            options = Options(members, writing.resumed_seed(path, seed), nearest, plug_in)
            job = self._job(data, given, history, onto, options)
            if (kind := format_of(path)) in (None, "netCDF"):
                writing.to_file(job, path, threads, client)
            else:
                check_fits(kind, job.template.coords)
                writing.to_file(job, path, threads, client, convert=export)
        return Path(path).expanduser()

    def extremal_coefficient(
        self,
        distance: ArrayLike,
        direction: float = 0.0,
        draws: int = 1000,
        *,
        lead: float | None = None,
    ) -> xr.DataArray:
        """The extremal coefficient: 1 for sites that always peak together, 2 for independent ones.

        Parameters
        ----------
        distance : array_like
            In km.
        direction : float
            In degrees anticlockwise from east.
        draws : int
            How many posterior draws to take.
        lead : float, optional
            The lead time in hours. By default the first.

        Returns
        -------
        DataArray
            Over (sample, kind, distance). The kinds are the pairs of observations and forecasts.

        Examples
        --------
        >>> fit.extremal_coefficient([0, 100], draws=50).shape
        (50, 3, 2)
        """
        km = np.atleast_1d(np.asarray(distance, float))
        angle = np.radians(direction)
        theta = self._record.model.at_lead(lead).theta(
            km[:, None] * [np.cos(angle), np.sin(angle)], draws
        )
        coords = {"kind": list(KINDS[: theta.shape[1]]), "distance": km}
        return xr.DataArray(theta, coords, ("sample", "kind", "distance"), "theta")

    def return_levels(
        self,
        periods: ArrayLike,
        level: float = 0.9,
        seed: int = 0,
        *,
        sites: PlacesLike | None = None,
        spacing: float | None = None,
        unit: str = "steps",
        per_year: float | None = None,
        year: ArrayLike | None = None,
        covariates: Mapping[str, float] | None = None,
    ) -> xr.Dataset:
        """The value that is exceeded once in a return period, on average.

        For a period of T time steps, that is the quantile 1 - 1 / T of one step's law. The fit's
        margins must follow no forecast, like those of the spec "climate".

        Parameters
        ----------
        periods : array_like
            Return periods, in `unit`.
        level : float
            Of the interval: the posterior's, or for a classical fit a parametric bootstrap's.
        seed : int
            Of that bootstrap, and of the draws that new sites take. It changes little.
        sites : path, DataFrame or Dataset, optional
            A raster's cells or a table's rows, as for `onto` in `predict`. By default the fitted
            stations.
        spacing : float, optional
            In place of `sites`, a grid of cells of so many km over the land between the stations.
        unit : {"steps", "years"}
            The fit's time steps, or years. Events such as storms count by their rate.
        per_year : float, optional
            How many independent time steps a year has, where the fit's dates cannot tell.
        year : float or array_like, optional
            For a fit with a trend, the year whose climate is meant. By default training's last.
        covariates : mapping, optional
            Values of the fit's covariates in place of that year's, such as ``{"warming": 2}``.

        Returns
        -------
        Dataset
            The posterior median as `estimate`, and `lower` and `upper`, over (period, station).
            Several years add the dimension `year`. With a trend, `change`, `change_lower` and
            `change_upper` give the level's mean change per decade of training.

        Examples
        --------
        >>> levels = climate.return_levels([10, 50], unit="years")
        >>> sorted(levels), levels["period"].attrs["units"]
        (['estimate', 'lower', 'upper'], 'years')
        """
        from bayes_bivbr.products.climate.levels import return_levels

        asked = question(self._record, unit, per_year, year, covariates, level, seed)
        places = places_for(self._record, sites, spacing, self.spec.data.for_other_days())
        with serial_blas():
            return return_levels(asked, periods, places)

    def return_period(
        self,
        reports: Rated,
        level: float = 0.9,
        seed: int = 0,
        *,
        unit: str = "years",
        per_year: float | None = None,
        year: float | None = None,
        covariates: Mapping[str, float] | None = None,
    ) -> xr.Dataset:
        """How rare some values were, place by place: the inverse of `return_levels`.

        Parameters
        ----------
        reports : Dataset, DataArray, DataFrame, Series or path
            Observations as `read` takes them, which need no times; a footprint as a GeoTIFF or as
            any values over `station`; or an ensemble, whose spread then widens the interval. A
            site that is new to the fit needs a position.
        level, seed, unit, per_year, covariates
            As for `return_levels`.
        year : float, optional
            For a fit with a trend, the year whose climate is meant. By default each value's own.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, over the values' dimensions less any `member`. Where
            the law has an upper end, a period can be infinite.

        Examples
        --------
        >>> gusts = climate.return_levels([50], unit="years")["estimate"]
        >>> climate.return_period(gusts)["estimate"].round().values[0, :3].tolist()
        [50.0, 50.0, 50.0]
        """
        from bayes_bivbr.products.climate.rarity import return_periods

        asked = question(self._record, unit, per_year, year, covariates, level, seed)
        values = values_to_rate(reports, self.spec.data.for_other_days(), self._record)
        with serial_blas():
            return return_periods(asked, values)

    def effects(self, parameter: str = "loc", level: float = 0.9) -> xr.Dataset:
        """What one unit of each covariate adds to the observations, while the others stay the same.

        They are those at an average station on a usual day, when the covariate rises at all
        stations. A stacked fit gives its regression's. Where all members are conditioned on the
        forecast, its effect takes in the slope that the process implies at one place, and the other
        effects do not hold it fixed.

        Parameters
        ----------
        parameter : {"loc", "scale"}
            The effect on the GEV's location in the data's units, or on its scale in percent.
        level : float
            Of the posterior interval.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, over `covariate`: yours, the forecast's and the
            terrain's. The coordinate `per` names each one's unit, and `sd` is its standard
            deviation in training.

        Examples
        --------
        >>> bool(fit.effects()["lower"].sel(covariate="forecast") > 0)
        True
        """
        from bayes_bivbr.products.effects import effects

        return effects(self._record, parameter, level)

    def simulate(self, size: int, seed: int | None = None) -> xr.DataArray:
        """Independent fields of the observations given no forecast, each of one time step.

        It warns if the stations pass their 90% quantile together more or less often than in the
        data, beyond chance. A fit with a trend gives the climate of training's last year.

        Parameters
        ----------
        size : int
            How many fields.
        seed : int, optional
            Makes them repeatable.

        Returns
        -------
        DataArray
            Over (member, station).

        Examples
        --------
        >>> climate.simulate(5, seed=1).dims
        ('member', 'station')
        """
        from bayes_bivbr.products.climate.fields import unconditional_fields

        return unconditional_fields(self._record, size, choose_seed(seed))

    def with_predictive(
        self,
        data: DataLike,
        *,
        draws: int = 100,
        log_likelihood: bool = False,
        seed: int | None = None,
    ) -> "Fit":
        """A fit whose `idata` also has the prior, both predictive groups and these observations.

        Parameters
        ----------
        data : Dataset, DataFrame or path
            Observations and forecasts, usually those of training.
        draws : int
            How many predictive draws to make. With `log_likelihood`, some 200 at the least.
        log_likelihood : bool
            Add each observation's log density under the margins. Cases depend on one another and
            the draws are widened, so the weights of `az.loo` do not hold: use `compare` instead.
        seed : int, optional
            Makes the draws repeatable.

        Returns
        -------
        Fit
            Its predictive groups hold `obs(chain, draw, time, station)`.

        Examples
        --------
        >>> fit.with_predictive(train, draws=20, seed=1).idata.posterior_predictive["obs"].dims
        ('chain', 'draw', 'time', 'station')
        """
        from bayes_bivbr.fitting.predictive import predictive_groups

        groups = predictive_groups(
            self._record, as_dataset(data, self.spec.data), draws, log_likelihood, choose_seed(seed)
        )
        return Fit(replace(self._record, groups={**self._record.groups, **groups}))

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `load` opens.

        Parameters
        ----------
        path : path
            The file to write. It is replaced only once the new one is whole.

        Examples
        --------
        >>> fit.save("fit.nc")
        """
        save_record(self._record, path)

    def __repr__(self) -> str:
        return describe(self._record)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def load(path: PathLike) -> Fit:
    """Open a saved fit, of this or any earlier release.

    Parameters
    ----------
    path : path
        The output of `Fit.save` or of the command `fit`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> bb.load("fit.nc").spec == fit.spec
    True
    """
    return Fit(load_record(path))


def record_of(fit: Fit) -> FitRecord:
    """The model behind a fit, for the package's own modules."""
    return fit._record
