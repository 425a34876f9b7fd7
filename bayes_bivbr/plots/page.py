"""The report: one self-contained HTML page."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from typing import Any

import xarray as xr

from bayes_bivbr._utils.files import PathLike, check_output
from bayes_bivbr.data.reading import DataLike
from bayes_bivbr.errors import InputError, counted, warn
from bayes_bivbr.fitting.fitted import Fit, record_of
from bayes_bivbr.plots import gallery, tables
from bayes_bivbr.plots.style import as_png
from bayes_bivbr.plots.templates import write_html
from bayes_bivbr.plots.verdict import verdicts
from bayes_bivbr.products.area_values import Enough
from bayes_bivbr.products.areas import AreasLike, files_of
from bayes_bivbr.verification.api import scores_of
from bayes_bivbr.verification.issued import Ensembles, open_issued
from bayes_bivbr.verification.summary import Scores


def _pictures(figures: Iterable[gallery.Figure]) -> list[dict[str, str]]:
    return [{"caption": f.caption, "png": b64encode(as_png(f.axes, 90)).decode()} for f in figures]


def _of_the_ensemble(ensemble: xr.Dataset, data: xr.Dataset, scores: Scores) -> dict[str, Any]:
    sizes = (
        f"{counted(scores['members'], 'member')}, scored on {counted(scores['days'], 'day')} at "
        f"{counted(scores['stations'], 'station')} with the {scores['estimator']} estimator."
    )
    return {
        "about": [sizes, *scores["notes"]],
        "tables": list(tables.score_tables(scores)),
        "stations": tables.station_table(scores),
        "forecast_figures": _pictures(gallery.forecast_figures(ensemble, data, scores)),
    }


def write_page(
    path: PathLike, fit: Fit, verified: tuple[xr.Dataset, xr.Dataset, Scores] | None
) -> None:
    """Write the page of a fit and, if there is one, of an ensemble with its data and scores."""
    record = record_of(fit)
    content = {
        "about": [f"Data: {record.attrs['data_source']}"] if record.attrs["data_source"] else [],
        "coasts": bool(record.layout.projection),
        "verdicts": verdicts(fit, verified[2] if verified else None),
        "summary": repr(fit).replace("\n  ", "; ").splitlines(),
        "convergence": tables.convergence_table(record) if "convergence" in record.groups else None,
        "spec": fit.spec.model_dump_json(indent=1),
        "fit_figures": _pictures(gallery.fit_figures(fit)),
        "created_by": record.attrs["created_by"],
        "name": record.name,
        "seed": record.attrs["seed"],
    }
    write_html(path, "report.html", content | (_of_the_ensemble(*verified) if verified else {}))


def report(
    fit: Fit,
    ensemble: Ensembles | None = None,
    data: DataLike | None = None,
    *,
    path: PathLike,
    thresholds: Sequence[float] | None = None,
    areas: AreasLike | None = None,
    area_name: str | None = None,
    share: float | None = None,
    at_least: int = 1,
) -> None:
    """Write one HTML page: whether the ensemble can be trusted, its scores, and figures.

    Parameters
    ----------
    fit : Fit
        The fitted model.
    ensemble : Dataset, path, pattern or list, optional
        The output of `Fit.predict`, or several. Without it, the page shows the fit alone.
    data : Dataset, DataFrame or path, optional
        The observations of the ensemble's days.
    path : path
        The file to write.
    thresholds : sequence of float, optional
        The warning levels, as for `verify`.
    areas, area_name, share, at_least
        As for `verify`, to score the districts' warnings too.

    Examples
    --------
    >>> bb.report(fit, path="report.html")
    """
    check_output(path, [ensemble, data, *files_of(areas), *fit.spec.data.files()])
    if ensemble is None and data is None:
        write_page(path, fit, None)
    elif ensemble is None or data is None:
        raise InputError("A report scores an ensemble against data. Give both, or neither.")
    else:
        with open_issued(ensemble, data, fit.spec.data.for_other_days()) as issued:
            scores = scores_of(
                issued, thresholds, "fair", areas, area_name, Enough(at_least, share)
            )
            if scores["fits"] and (name := record_of(fit).name) not in scores["fits"]:
                note = f"The page describes the fit {name}, but another made the ensemble."
                scores["notes"].append(note)
                warn(f"{note} Give the fit {scores['fits'][-1]}.")
            write_page(path, fit, (issued.by_day(), issued.data, scores))
