"""The whole job on simulated gusts."""

import textwrap
from pathlib import Path

import xarray as xr

from bayes_bivbr._utils.files import check_output, write_bytes
from bayes_bivbr.data.examples.simulated import simulated_gusts
from bayes_bivbr.data.writing import write_netcdf
from bayes_bivbr.fitting.fitted import Fit, record_of
from bayes_bivbr.fitting.pipeline import fit
from bayes_bivbr.plots import storm_day
from bayes_bivbr.plots.morning import outlook
from bayes_bivbr.plots.page import write_page
from bayes_bivbr.plots.style import as_png
from bayes_bivbr.plots.verdict import verdicts
from bayes_bivbr.products.footprint import stormiest
from bayes_bivbr.verification.api import verify
from bayes_bivbr.verification.summary import Scores

_TRAINING_DAYS, _TEST_DAYS = 280, 150
_FILES = ("train.nc", "test.nc", "fit.nc", "ensemble.nc", "storm.png", "report.html")
_LEVELS = (14, 18, 25)  # m/s


def _districts(stations: xr.Dataset) -> dict[str, list[str]]:
    """The four quarters of the network."""
    north, east = (stations[axis] > stations[axis].median() for axis in "yx")
    quarters = {
        "North-west": north & ~east,
        "North-east": north & east,
        "South-west": ~north & ~east,
        "South-east": ~north & east,
    }
    return {name: list(stations["station"].values[own.values]) for name, own in quarters.items()}


def _around_the_storm(ensemble: xr.Dataset) -> xr.Dataset:
    """The stormiest day, and those before and after it."""
    day = ensemble.indexes["time"].get_loc(stormiest(ensemble))
    return ensemble.isel(time=slice(max(day - 1, 0), day + 2))


def run_demo(folder: Path) -> tuple[Fit, Scores]:
    """Simulate, fit, predict held-out days and verify, leaving every file in `folder`."""
    train_path, test_path, fit_path, ensemble_path, figure_path, page_path = (
        check_output(folder / name) for name in _FILES
    )
    outlook_path = check_output(folder / "outlook.html")
    data = simulated_gusts(stations=24, days=_TRAINING_DAYS + _TEST_DAYS)
    train = data.isel(time=slice(_TRAINING_DAYS))
    test = data.isel(time=slice(_TRAINING_DAYS, None))
    write_netcdf(train, train_path)
    write_netcdf(test, test_path)
    fitted = fit(train, seed=1, progress=False)
    fitted.save(fit_path)
    ensemble = fitted.predict(test, seed=2)
    write_netcdf(ensemble, ensemble_path)
    scores = verify(ensemble, test)
    write_bytes(figure_path, as_png(storm_day(ensemble, test)))
    outlook(_around_the_storm(ensemble), _LEVELS, areas=_districts(test), path=outlook_path)
    write_page(page_path, fitted, (ensemble, test, scores))
    return fitted, scores


def in_plain_words(fitted: Fit, scores: Scores) -> str:
    """How the members were made, and the report's four answers."""
    route = record_of(fitted).routes_in_words
    lines = ["The gusts are simulated.", f"The forecast enters by {route}."]
    for question, answer, reason in verdicts(fitted, scores):
        lines += [f"{question} {answer}.", textwrap.indent(textwrap.fill(reason, 96), "  ")]
    return "\n".join(lines)
