"""Hamiltonian Monte Carlo with paths of a given length, for the margins of large networks.

Their coordinates are made to be nearly standard normal (`margins/whitening.py`). NUTS would learn
the scales anew, and among thousands of coordinates some always collapse: one that moves little in
tuning gets a small scale, and then moves less. Here a scale never falls below what the gradient
shows. The length of a good path is also known, so no gradients are spent on searching for it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bayes_bivbr._utils.types import Array

Density = Callable[[Array], tuple[float, Array]]  # the log density and its gradient

# The ranges of a path's length. Around pi / 2, it makes a standard normal forget where it was. A
# few long paths serve the directions that are wider than they seem.
_USUAL_PATH, _LONG_PATH, _SHARE_LONG = (1.0, 2.2), (3.0, 6.0), 0.15
_KICK = 0.193  # of the two-stage integrator with the least error (McLachlan, 1995)
_MOST_STEPS = 48
_DIVERGENCE = 1000.0  # an error of the energy, as in NUTS
_WINDOWS = (0.1, 0.2, 0.4, 0.8)  # the shares of tuning at which windows end; the first is burn-in


class State(NamedTuple):
    """A point, with its log density and gradient."""

    point: Array
    logp: float
    gradient: Array


class Draw(NamedTuple):
    """The state after one path, and the path's statistics."""

    state: State
    acceptance: float
    energy: float
    diverging: bool
    n_steps: int  # gradients
    step_size: float


def _follow(
    density: Density, state: State, momentum: Array, stride: Array, steps: int
) -> tuple[State, Array]:
    """The end of a path. `stride` is the step size times each coordinate's scale."""
    for _ in range(steps):
        momentum = momentum + _KICK * stride * state.gradient
        for kick in (1 - 2 * _KICK, _KICK):
            point = state.point + stride * momentum / 2
            state = State(point, *density(point))
            momentum = momentum + kick * stride * state.gradient
        if not np.isfinite(state.logp):
            break
    return state, momentum


def _move(
    density: Density, state: State, scale: Array, step_size: float, rng: np.random.Generator
) -> Draw:
    """Follow one path from a fresh momentum, and accept its end or stay."""
    length = rng.uniform(*(_LONG_PATH if rng.random() < _SHARE_LONG else _USUAL_PATH))
    steps = int(np.clip(round(length / step_size), 1, _MOST_STEPS))
    momentum = rng.standard_normal(len(scale))
    before = float(momentum @ momentum) / 2 - state.logp
    with np.errstate(all="ignore"):  # a path that diverges is rejected
        end, momentum = _follow(density, state, momentum, step_size * scale, steps)
        after = float(np.nan_to_num(momentum @ momentum / 2 - end.logp, nan=np.inf))
    acceptance = float(np.exp(min(before - after, 0.0)))
    accepted = rng.random() < acceptance
    return Draw(
        state=end if accepted else state,
        acceptance=acceptance,
        energy=after if accepted else before,
        diverging=after - before > _DIVERGENCE,
        n_steps=2 * steps,
        step_size=step_size,
    )


def _rescaled(scale: Array, window: list[State]) -> Array:
    """Scales from a window of draws. A change that could be the window's noise is not made.

    One over the root mean square of the gradient is a coordinate's standard deviation given all the
    others. It needs no good mixing, and the draws' own standard deviation can only be larger.
    """
    given_others = np.mean([state.gradient**2 for state in window], axis=0) ** -0.5
    own = np.std([state.point for state in window], axis=0)
    change = np.log(np.maximum(given_others, own) / scale)
    noise = 1.5 / np.sqrt(len(window))
    return scale * np.exp(change * (1 - np.exp(-((change / noise / 2) ** 2))))


def _first_scales(starts: list[State]) -> Array:
    """Exact for independent normal coordinates, wherever the points lie."""
    of_points = np.std([state.point for state in starts], axis=0)
    return np.sqrt(of_points / np.std([state.gradient for state in starts], axis=0))


def chain(
    density: Density, starts: list[Array], tune: int, target_accept: float, rng: np.random.Generator
) -> Iterator[Draw]:
    """An endless chain from the first of some scattered `starts`. Its first `tune` draws adapt."""
    scattered = [State(point, *density(point)) for point in starts]
    state, scale, log_step = scattered[0], _first_scales(scattered), np.log(0.1)
    window_ends = [round(share * tune) for share in _WINDOWS]
    window: list[State] = []
    log_steps: list[float] = []
    for number in range(1, tune + 1):
        draw = _move(density, state, scale, np.exp(log_step) * rng.uniform(0.8, 1.2), rng)
        yield draw
        state = draw.state
        window.append(state)
        log_step += (draw.acceptance - target_accept) / np.sqrt(2 + len(window))
        log_steps.append(log_step)
        if number in window_ends:
            scale = _rescaled(scale, window) if number > window_ends[0] else scale
            window, log_steps = [], []
    step_size = np.exp(np.mean(log_steps[len(log_steps) // 3 :]))
    while True:
        draw = _move(density, state, scale, step_size * rng.uniform(0.8, 1.2), rng)
        yield draw
        state = draw.state
