"""A fit in a few lines, as `print(fit)` shows it."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayes_bivbr.data.yearly_maxima import year_in_words
from bayes_bivbr.data.years import step_name
from bayes_bivbr.errors import listing, printable
from bayes_bivbr.fitting.diagnostics import diagnose
from bayes_bivbr.margins.site_covariates import follows_the_terrain
from bayes_bivbr.record.fit_record import FitRecord


def _estimate(draws: ArrayLike) -> str:
    low, middle, high = np.quantile(np.asarray(draws, float), [0.05, 0.5, 0.95])
    return f"{middle:.3f}" + (f" [{low:.3f}, {high:.3f}]" if high > low else "")


def describe(record: FitRecord) -> str:
    """A fit in a few lines."""
    layout, spec, attrs = record.layout, record.spec, record.attrs
    step = step_name(record.training_times) if len(record.training_times) else "day"
    lines = [
        f"{spec.method.capitalize()} Brown-Resnick fit: {spec.dependence.variogram} variogram, "
        f"{spec.margins.normalisation} normalisation",
        f"Data: {len(layout.labels)} stations, {attrs['days']} {step}s from {attrs['first_day']} "
        f"to {attrs['last_day']}" + (f", in {layout.units}" if layout.units else ""),
        f"Its ensembles name it {record.name}",
    ]
    if record.first_month:
        lines.insert(2, f"Each value is the maximum from {year_in_words(record.first_month)}")
    if len(leads := layout.network.leads):
        lines.append(f"Lead times: {listing((f'{lead:g}' for lead in leads), 12)} h")
    if (terms := layout.site_design.names) and spec.method != "classical":  # that has no trend
        mapped = layout.projection and follows_the_terrain(layout.site_design)
        lines.append(
            f"Sites differ by {listing(terms)}" + (f"; terrain: {layout.terrain}" if mapped else "")
        )
    if "forecast" in layout.components:
        lines.append(f"The forecast enters by {record.routes_in_words}")
    for name, part in layout.components.items():
        follows = f"\n  location follows {listing(part.loc.names, 8)}" if part.loc.names else ""
        lines.append(
            f"Margins of {name}: shape "
            f"{_estimate(record.groups['posterior'][f'shape_{name}'])}{follows}"
        )
    km = float(f"{layout.network.far:.1g}")
    theta = record.model.theta(np.array([[km, 0.0], [0.0, 0.0]]), 500)
    lines.append(
        f"Extremal coefficient of observations {km:g} km apart, east to west: "
        f"{_estimate(theta[:, 0, 0])}"
    )
    if above := record.groups.get("extremal_coefficients", xr.Dataset()).attrs.get("above"):
        lines[-1] += f", from the values above their {above:.0%} quantile"
    if theta.shape[1] > 1:
        lines.append(
            "Extremal coefficient of observation and forecast at one place: "
            f"{_estimate(theta[:, 2, 1])}"
        )
    if spec.method == "classical":
        for name in layout.components:
            p = record.groups["classical"][f"constancy_p_{name}"].values
            lines.append(
                f"p-values that {name} has one loc, scale, shape: {p[0]:.2g}, {p[1]:.2g}, "
                f"{p[2]:.2g}"
            )
    else:
        lines += ["Brackets hold 90% intervals.", str(diagnose(record.groups))]
    return printable("\n".join(lines), keep_lines=True)
