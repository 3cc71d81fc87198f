"""One step of a Runge-Kutta method. It is written in the DSL, so the same code runs traced and on plain numbers.

A state is a matrix. Its first row has the user's states, and each further row their derivatives in one direction.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from graphuq.frontend.control import scan
from graphuq.frontend.iterations import linear_solve

STAGES = 6
# Times the step, an eigenvalue beyond this is near the end of the explicit pair's stability region, which is at 3.3.
STABILITY_LIMIT = 2.5


class Interval(NamedTuple):
    """A step that is tried, with the state and the rates at its start."""

    start: Any
    stop: Any
    state: Any
    rates: Any


class Trial(NamedTuple):
    """The state and the rates at the end of a step."""

    state: Any
    rates: Any
    error: Any
    stiff: Any  # whether stability, and not accuracy, limits the step


def _by_age(rows: Sequence[Sequence[float]]) -> Any:
    """Lay out a tableau so that each row starts with the weight of the latest increment."""
    return np.array([[*row[::-1], *[0.0] * (STAGES - len(row))] for row in rows])


# Dormand and Prince (1980). Row i gives the point at which the rates are evaluated after increment i.
EXPLICIT_NODES = np.array([1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
EXPLICIT_WEIGHTS = _by_age(
    [
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
EXPLICIT_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])[::-1]

# RODAS (Hairer and Wanner, 1996, section VI.4), in the form that needs no product with the Jacobian.
GAMMA = 0.25
IMPLICIT_NODES = np.array([0.386, 0.21, 0.63, 1, 1, 1])
_FIFTH = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
IMPLICIT_WEIGHTS = _by_age(
    [
        [1.544],
        [0.9466785280815826, 0.2557011698983284],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817],
        _FIFTH,
        [*_FIFTH, 1],
        [*_FIFTH, 1, 1],
    ]
)
COUPLINGS = _by_age(
    [
        [],
        [-5.6688],
        [-2.430093356833875, -0.2063599157091915],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
        [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
    ]
)
TIME_WEIGHTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])

Rates = Callable[[Any, Any], Any]


def explicit_step(function: Rates, at: Interval, rolled: bool) -> Trial:
    """The pair of orders 5 and 4."""
    step = at.stop - at.start
    state, rates, increments = _stages(function, at, lambda f, _: step * f, (EXPLICIT_NODES, EXPLICIT_WEIGHTS), rolled)
    error = _combined(EXPLICIT_ERROR, (last := step * rates, *increments))
    # The last two stages share a time, so their rates differ by about the largest eigenvalue times their distance.
    distance = _combined(EXPLICIT_WEIGHTS[5] - np.roll(EXPLICIT_WEIGHTS[4], 1), [k[0] for k in increments])
    stiff = np.max(abs(last[0] - increments[0][0])) > STABILITY_LIMIT * np.max(abs(distance))
    return Trial(state, rates, error, stiff)


def implicit_step(function: Rates, at: Interval, by_state: Any, by_time: Any, rolled: bool) -> Trial:
    """The Rosenbrock pair of orders 4 and 3. It takes the rates' derivatives by the state's first row, and by time."""
    step, identity = at.stop - at.start, np.eye(at.state.shape[1])
    # An infinite slope, such as that of a square root at 0, would allow no step at all.
    by_state, by_time = (np.where(np.isfinite(slopes), slopes, 0.0) for slopes in (by_state, by_time))
    by_state, by_time = GAMMA * step * by_state, step * step * by_time
    inverse = linear_solve(identity - by_state[0], identity)

    def increment(rates: Any, earlier: Any, couplings: Any, time_weight: Any) -> Any:
        right = GAMMA * (step * rates + _combined([*couplings, time_weight], [*earlier, by_time]))
        first = inverse @ right[0]
        # Each row of derivatives has the first row's Jacobian, so the whole matrix is block triangular.
        return np.stack([first, *(inverse @ (right[row] + by_state[row] @ first) for row in range(1, len(right)))])

    tableau = IMPLICIT_NODES, IMPLICIT_WEIGHTS, COUPLINGS, TIME_WEIGHTS
    state, rates, increments = _stages(function, at, increment, tableau, rolled)
    return Trial(state, rates, increments[0], np.False_)


def _stages(function: Rates, at: Interval, increment: Callable[..., Any], tableau: Any, rolled: bool) -> Any:
    """Return the last stage's state and rates, and the increments from the latest back."""

    def stage(carried: Any, row: Any) -> Any:
        (_, rates, earlier), (node, weights, *others) = carried, row
        increments = increment(rates, earlier, *others), *earlier[:-1]
        state = at.state + _combined(weights, increments)
        # Counted from the end, no stage's time can round to beyond a jump that follows the step.
        return (state, function(at.stop - (1 - node) * (at.stop - at.start), state), increments), None

    carried = at.state, at.rates, (np.zeros(at.state.shape),) * STAGES
    if rolled:
        return scan(stage, carried, tableau)[0]
    for row in zip(*tableau, strict=True):
        carried, _ = stage(carried, row)
    return carried


def _combined(weights: Any, increments: Sequence[Any]) -> Any:
    terms = [w * k for w, k in zip(weights, increments, strict=True) if not (isinstance(w, float) and w == 0)]
    return sum(terms[1:], terms[0])
