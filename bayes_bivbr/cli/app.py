"""The program, to which the other modules add their commands."""

from cyclopts import App, Parameter

import bayes_bivbr as bb

app = App(
    name="bayes-bivbr",
    help="Turn forecasts of extremes into calibrated, spatially coherent ensembles.",
    version=bb.__version__,
    help_format="plaintext",
    default_parameter=Parameter(negative=()),
    suppress_keyboard_interrupt=False,
)
