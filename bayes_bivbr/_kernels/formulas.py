"""PyTensor's scalar Ops that a tape has no instruction for, written with those that it has.

Each takes `f`, which applies an Op by its name, and then its own arguments. Truth is 1 or 0.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

_ZERO, _ONE, _TWO, _INFINITY = (np.array(number) for number in (0.0, 1.0, 2.0, np.inf))

FORMULAS: dict[str, Callable[..., Any]] = {
    "AND": lambda f, a, b: f("Mul", a, b),
    "OR": lambda f, a, b: f("Maximum", a, b),
    "Invert": lambda f, x: f("Sub", _ONE, x),
    "GT": lambda f, a, b: f("LT", b, a),
    "GE": lambda f, a, b: f("LE", b, a),
    "NEQ": lambda f, a, b: f("Invert", f("EQ", a, b)),
    "IsNan": lambda f, x: f("NEQ", x, x),
    "IsInf": lambda f, x: f("EQ", f("Abs", x), _INFINITY),
    "ScalarMaximum": lambda f, a, b: f("Maximum", a, b),
    "ScalarMinimum": lambda f, a, b: f("Minimum", a, b),
    "Clip": lambda f, x, low, high: f("Minimum", f("Maximum", x, low), high),
    "Abs": lambda f, x: f("Maximum", x, f("Neg", x)),
    "Sign": lambda f, x: f("Sub", f("LT", _ZERO, x), f("LT", x, _ZERO)),
    "Sqr": lambda f, x: f("Mul", x, x),
    "Reciprocal": lambda f, x: f("TrueDiv", _ONE, x),
    "Log1mexp": lambda f, x: f("Log", f("Neg", f("Expm1", x))),
    "Tanh": lambda f, x: f("Sub", f("Mul", _TWO, f("Sigmoid", f("Mul", _TWO, x))), _ONE),
    "ArcTan": lambda f, x: f("ArcTan2", x, _ONE),
}
# Each reduction, the Op that joins two of its values, and its result where there is none.
REDUCTIONS = {
    "All": ("Mul", 1.0),
    "Any": ("Maximum", 0.0),
    "Prod": ("Mul", 1.0),
    "Max": ("Maximum", -np.inf),
    "Min": ("Minimum", np.inf),
}
