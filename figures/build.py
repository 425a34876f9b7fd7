"""Rebuild the figures of the DWD gusts: python figures/build.py [FOLDER_OF_THE_DWD_FILES]"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import bayes_bivbr as bb
from bayes_bivbr import plots
from bayes_bivbr.plots import gallery
from bayes_bivbr.plots.style import as_png

warnings.simplefilter("ignore", bb.DataWarning)
train, test = bb.dwd_gusts(*sys.argv[1:2])
fit = bb.fit(train, seed=1)
ensemble = fit.predict(test, seed=2)
scores = bb.verify(ensemble, test, thresholds=[14, 18])
figures = {
    f.name: f.axes
    for f in (*gallery.fit_figures(fit), *gallery.forecast_figures(ensemble, test, scores))
}

univariate = bb.fit(
    train, {"margins": {"normalisation": "paper"}, "dependence": {"variogram": "power"}}, seed=1
)
left, right = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")[1]
figures["extremal_coefficients_univariate"] = [
    plots.extremal_coefficients(univariate, ax=left),
    plots.extremal_contours(univariate, ax=right),
]

for name, axes in figures.items():
    Path(__file__).with_name(f"{name}.png").write_bytes(as_png(axes))
    print(f"Wrote {name}.png")
