"""The report: one self-contained HTML page."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape

import xarray as xr

from bayes_bivbr._utils.files import PathLike, check_output, write_bytes
from bayes_bivbr.data.ensembles import EnsembleLike, open_ensemble
from bayes_bivbr.data.reading import DataLike, as_dataset
from bayes_bivbr.errors import InputError
from bayes_bivbr.fitting.fitted import Fit, model_of
from bayes_bivbr.plots import gallery
from bayes_bivbr.plots.style import as_png
from bayes_bivbr.plots.verdict import verdicts
from bayes_bivbr.verification.api import verify
from bayes_bivbr.verification.summary import Scores

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 66rem;
  margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
.verdict { border-left: 6px solid #777; background: #f5f6f7; padding: .6rem 1rem; margin: .7rem 0 }
.verdict p { margin: .2rem 0 0 } .Yes { border-color: #0072B2 } .No { border-color: #D55E00 }
figure { margin: 1.5rem 0 } img { max-width: 100% } figcaption, footer { color: #555 }
pre { background: #f5f6f7; padding: .8rem; overflow-x: auto; font-size: 13px }
summary { cursor: pointer }
"""


def _figures(figures: Iterable[gallery.Figure]) -> list[str]:
    return [
        f'<figure><img alt="{escape(f.caption)}" '
        f'src="data:image/png;base64,{b64encode(as_png(f.axes, 90)).decode()}">'
        f"<figcaption>{escape(f.caption)}</figcaption></figure>"
        for f in figures
    ]


def _text(content: object, folded_under: str = "") -> str:
    block = f"<pre>{escape(str(content))}</pre>"
    return f"<details><summary>{folded_under}</summary>{block}</details>" if folded_under else block


def write_page(
    path: PathLike, fit: Fit, verified: tuple[xr.Dataset, xr.Dataset, Scores] | None
) -> None:
    """Write the page of a fit and, if there is one, of an ensemble with its data and scores."""
    model, scores = model_of(fit), verified[2] if verified else None
    parts = ["<h1>Post-processing report</h1>"]
    for question, answer, reason in verdicts(fit, scores):
        parts.append(
            f'<div class="verdict {answer}"><strong>{question} '
            f"{answer}.</strong><p>{escape(reason)}</p></div>"
        )
    if model.attrs["data_source"]:
        parts.append(f"<p>Data: {escape(str(model.attrs['data_source']))}</p>")
    parts += ["<h2>Diagnostics</h2>", _text(fit)]
    if "convergence" in model.groups:
        parts.append(
            _text(
                model.groups["convergence"].to_pandas().round(3).to_string(),
                "Worst R-hat and ESS of each variable",
            )
        )
    parts.append(_text(fit.spec.model_dump_json(indent=1), "The spec"))
    if verified:
        parts += [
            "<h2>Verification</h2>",
            _text(scores),
            _text(verified[2].station_table(), "Scores by station"),
        ]
        parts += _figures(gallery.forecast_figures(*verified))
    parts += ["<h2>The fitted model</h2>", *_figures(gallery.fit_figures(fit))]
    parts.append(
        f"<footer>Fitted by {escape(str(model.attrs['created_by']))}, seed "
        f"{escape(str(model.attrs['seed']))}.</footer>"
    )
    head = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8"><meta name="viewport" '
        'content="width=device-width, initial-scale=1"><title>Post-processing '
        f"report</title><style>{_STYLE}</style></head>"
    )
    write_bytes(path, "\n".join([head, "<body>", *parts, "</body></html>\n"]).encode())


def report(
    fit: Fit,
    ensemble: EnsembleLike | None = None,
    data: DataLike | None = None,
    *,
    path: PathLike,
    thresholds: Sequence[float] | None = None,
) -> None:
    """Write a page with a verdict, diagnostics and figures. Scores need `ensemble` and `data`."""
    check_output(path, [ensemble, data])
    if ensemble is None and data is None:
        write_page(path, fit, None)
    elif ensemble is None or data is None:
        raise InputError("A report scores an ensemble against data. Give both, or neither.")
    else:
        observed = as_dataset(data, fit.spec.data.for_other_days())
        with open_ensemble(ensemble) as members:
            write_page(
                path, fit, (members, observed, verify(members, observed, thresholds=thresholds))
            )
