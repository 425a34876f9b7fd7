"""Prior and posterior predictive draws, and the log likelihood, as ArviZ's groups."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from bayes_bivbr._utils import compat
from bayes_bivbr._utils.limits import enforce, whole_number
from bayes_bivbr._utils.types import Array
from bayes_bivbr.data.checked import require
from bayes_bivbr.data.rows import leads_of, row_leads
from bayes_bivbr.data.yearly_maxima import yearly_maxima
from bayes_bivbr.dependence.prior import variogram_prior
from bayes_bivbr.errors import InputError
from bayes_bivbr.margins import covariates, likelihood
from bayes_bivbr.margins.draws import as_samples, from_variables, variable_names
from bayes_bivbr.margins.law import all_shapes
from bayes_bivbr.margins.layout import Normalisation
from bayes_bivbr.margins.model import margins_model
from bayes_bivbr.margins.pilot import pilot_of
from bayes_bivbr.margins.priors import margin_priors
from bayes_bivbr.prediction.days import inputs_of
from bayes_bivbr.prediction.matching import like_the_fit
from bayes_bivbr.record.fit_record import FitRecord
from bayes_bivbr.record.model import Model
from bayes_bivbr.simulation.api import simulate


@contextmanager
def _quiet_pymc() -> Iterator[None]:
    """PyMC lists the variables that it draws, which are ours and not the user's."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)


class _Check:
    """A model at one lead time, and data with observations at its stations."""

    def __init__(self, model: Model, data: xr.Dataset) -> None:
        self.model, self.times, layout = model, data["time"].values, model.layout
        inputs = inputs_of(model)
        inputs.require(data)
        fields = inputs(data) | {"obs": data["obs"].values}
        xy, own = layout.network.xy, np.arange(len(layout.labels))
        given = covariates.Drivers(self.times, row_leads(data), xy, own, fields, fields)
        table = covariates.build(layout.network, given, fill=True)
        self.normalisations: dict[str, Normalisation] = {}
        self.observed = xr.Dataset(coords={"time": self.times})
        for name, part in layout.components.items():
            own_table = table.select(slice(None), part.stations)
            self.normalisations[name] = layout.normalisation(part, own_table)
            self.observed.coords[part.dim] = model.posterior[part.dim]
            self.observed[name] = ("time", part.dim), fields[name][:, part.stations]

    def _regression(self, name: str) -> tuple[likelihood.Regression, Array]:
        stray = self.model.spec.margins.stray_probability
        return self.normalisations[name].regression(self.observed[name].values, stray)

    @_quiet_pymc()
    def prior(self, size: int, rng: np.random.Generator) -> xr.Dataset:
        """Draws of every variable of the posterior from the spec's priors, as one chain."""
        layout, spec, parts = self.model.layout, self.model.spec, []
        for name, fitted in self.model.margins(self.model.spaced(20)).items():
            pilot, component = pilot_of(fitted), layout.components[name]
            priors = margin_priors(layout, component, spec)
            drawn = pm.sample_prior_predictive(
                size,
                margins_model(layout, component, self._regression(name)[0], priors, pilot),
                var_names=variable_names(component),
                random_seed=rng,
                compile_kwargs={"mode": "FAST_COMPILE"},
            )
            parts.append(compat.group(drawn, "prior").drop_attrs())
        prior = variogram_prior(spec.dependence.variogram, spec.priors, layout.network.far)
        free = rng.normal(prior.mean, prior.sd, (size, len(prior.mean)))
        rows = [prior.variogram(point).to_paper() for point in free]
        columns = {name: (("chain", "draw"), [[row[name] for row in rows]]) for name in rows[0]}
        return xr.merge([*parts, xr.Dataset(columns)], compat="override", join="exact")

    def _as_variable(self, name: str, values: Array, draws: xr.Dataset) -> xr.DataArray:
        like = self.observed[name].expand_dims(chain=draws["chain"], draw=draws["draw"])
        return like.copy(data=values.reshape(like.shape))

    def replicate(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Simulate all components jointly, once for each of the draws."""
        layout, own = self.model.layout, replace(self.model, posterior=draws)
        stations = [part.stations for part in layout.components.values()]
        xy = layout.network.xy[np.concatenate(stations)]
        counts = list(map(len, stations))
        gumbel = np.empty((own.size, len(self.times), len(xy)), np.float32)
        for draw, variogram in enumerate(own.variograms(np.arange(own.size))):
            gamma = variogram.matrix(xy, np.repeat(range(len(counts)), counts))
            gumbel[draw] = simulate(gamma, len(self.times), rng)
        out, parts = xr.Dataset(), np.split(gumbel, np.cumsum(counts)[:-1], axis=2)
        for (name, margins), values in zip(
            own.margins(np.arange(own.size)).items(), parts, strict=True
        ):
            for draw, coefficients in enumerate(margins.coefficients):
                loc, scale = self.normalisations[name].loc_and_scale(coefficients)
                law = layout.components[name].law(margins.shapes[draw])
                values[draw] = law.from_gumbel(values[draw], loc, scale).clip(min=own.lower_bound)
            out[name] = self._as_variable(name, values, draws)
        return out

    def log_densities(self, name: str, draws: xr.Dataset, daily: bool) -> Array:
        """The margins' log density (samples, time, stations), or its sum (samples, time)."""
        margins = from_variables(as_samples(draws), self.model.layout.components[name])
        (data, day), shape = self._regression(name), self.observed[name].shape
        out = np.full((len(margins.shapes), *shape[: 2 - daily]), np.nan)
        for draw, coefficients in enumerate(margins.coefficients):
            shapes = all_shapes(margins.shapes[draw])
            density = likelihood.pointwise(coefficients.astype(float), shapes, data)
            if daily:
                out[draw] = np.bincount(day, density, shape[0])
            else:
                out[draw, day, likelihood.station_of_cases(data)] = density
        return out

    def log_likelihood(self, draws: xr.Dataset) -> dict[str, xr.Dataset]:
        """By case on the given draws, and by day on all."""
        posterior = self.model.posterior
        by_case = xr.Dataset()
        by_day = xr.Dataset()
        for name in self.normalisations:
            by_case[name] = self._as_variable(name, self.log_densities(name, draws, False), draws)
            labels = {"chain": posterior["chain"], "draw": posterior["draw"], "time": self.times}
            daily = self.log_densities(name, posterior, True)
            by_day[name] = xr.DataArray(
                daily.reshape(posterior.sizes["chain"], -1, len(self.times)), labels
            )
        return {"log_likelihood": by_case, "daily_log_likelihood": by_day}


def _without_gaps(groups: dict[str, xr.Dataset]) -> None:
    """ArviZ's LOO takes no gaps, so a component that has some becomes a list of its cases."""
    for name, values in groups["log_likelihood"].items():
        day, station = np.nonzero(values.notnull().values[0, 0])
        if len(day) < values[0, 0].size:
            dims = map(str, values.dims[2:])
            cases = {
                d: xr.Variable(f"{name}_case", i) for d, i in zip(dims, (day, station), strict=True)
            }
            for key in groups.keys() - {"prior", "daily_log_likelihood"}:
                listed = groups[key][name].isel(cases).reset_coords(drop=True)
                groups[key] = groups[key].assign({name: listed})


@compat.double_precision()
def predictive_groups(
    record: FitRecord, data: xr.Dataset, draws: int, log_likelihood: bool, seed: int
) -> dict[str, xr.Dataset]:
    """Prior, prior predictive, posterior predictive, observed data and perhaps log likelihood."""
    if record.spec.method != "bayesian":
        raise InputError("A classical fit has no prior and no posterior. Fit a Bayesian model.")
    for name in record.layout.components:
        require(data, name, "a predictive check compares with")
    if record.first_month:
        data = yearly_maxima(data, record.first_month, record.spec.margins.covariates, fewest=1)
    leads = leads_of(data)
    if len(leads) > 1 or (len(record.layout.network.leads) > 1 and not len(leads)):
        raise InputError("A check serves one lead time. Choose one, as in bb.read(data, lead=24).")
    enforce("values in memory", 4 * whole_number("draws", draws, 1) * data["obs"].size)
    model = record.model.at_lead(leads[0] if len(leads) else None)
    rng = np.random.default_rng(seed)
    data = like_the_fit(record, data).reindex(station=list(record.layout.labels))
    check, posterior = _Check(model, data), model.posterior
    # ArviZ takes its effective size from the whole posterior, and fails on far fewer draws here.
    wanted = max(draws, 3 * math.isqrt(model.size)) if log_likelihood else draws
    each = min(-(-wanted // posterior.sizes["chain"]), posterior.sizes["draw"])
    thinned = posterior.isel(draw=np.arange(each) * posterior.sizes["draw"] // each)
    prior = check.prior(draws, rng)
    groups = {
        "prior": prior,
        "prior_predictive": check.replicate(prior, rng),
        "posterior_predictive": check.replicate(thinned, rng),
        "observed_data": check.observed,
    }
    if log_likelihood:
        groups |= check.log_likelihood(thinned)
        _without_gaps(groups)
    return groups
