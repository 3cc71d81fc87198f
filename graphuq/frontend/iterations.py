"""The iterations that find a root. They are written in the DSL, so the same code runs traced and on plain numbers.

Each takes a function of a vector, the vectors that it starts from, and the most steps. It returns those vectors at
the last step, and whether it converged.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from graphuq.frontend.control import repeat, scan
from graphuq.frontend.recording import active
from graphuq.ir.ops import array_functions

DIFFERENCE = math.sqrt(np.finfo(float).eps)  # relative; it balances truncation and rounding in a forward difference
RESOLUTION = 1e-12  # a relative change of the residual below this is taken for rounding
WIDENING, NARROWING = 1e3, 1e-2  # of the difference
PATIENCE = 0.8  # the share of the steps after which the guess's size may set the tolerance
HALVINGS = 40  # in the line search
LARGEST_UNROLLED_JACOBIAN = 3
NEGLIGIBLE = 1e-3  # an unknown that shrinks below this share of its typical size is judged against that size

Function = Callable[[Any], Any]


@dataclass(frozen=True)
class Newton:
    """Newton's method with a line search. It carries the unknowns and the residual.

    It takes differences if it is given no `jacobian`, and at a point where that one has failed to lead anywhere.
    """

    rtol: float
    atol: float
    is_update: ClassVar[bool] = False  # whether the function gives the next x, and not a residual

    def __call__(
        self, function: Function, carries: list[Any], max_steps: int, jacobian: Function | None = None
    ) -> tuple[list[Any], Any]:
        return _newton(function, carries, max_steps, self.rtol, self.atol, jacobian)


@dataclass(frozen=True)
class FixedPoint:
    """Damped fixed-point iteration. It carries the unknowns."""

    rtol: float
    atol: float
    damping: float
    is_update: ClassVar[bool] = True

    def __call__(self, function: Callable[[Any], Any], carries: list[Any], max_steps: int) -> tuple[list[Any], Any]:
        def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
            x, typical, _, _ = state
            updated = function(x)
            finite = np.all(np.isfinite(updated))
            converged = finite & np.all(abs(updated - x) <= _tolerance(updated, typical, self.rtol, self.atol))
            x = updated if self.damping == 1 else x + self.damping * (updated - x)
            return x, np.maximum(typical, abs(x)), converged, converged | np.logical_not(finite)

        with np.errstate(all="ignore"):
            start = (carries[0], abs(carries[0]), np.False_, np.False_)
            (x, _, converged, _), _ = repeat(lambda state: np.logical_not(state[-1]), iterate, start, max_steps)
        return [x], converged


class _NewtonState(NamedTuple):
    x: Any
    value: Any
    difference: Any
    narrowing: Any = np.float64(1.0)  # of the difference, after a small step has proved false
    count: Any = np.float64(0.0)
    stuck: Any = np.False_  # the last line search failed
    refuted: Any = np.False_  # the last step was small, yet no root was near
    converged: Any = np.False_
    ended: Any = np.False_
    differencing: Any = np.False_  # the exact Jacobian was singular or misleading, as at a kink or a step


def _newton(
    function: Function, carries: list[Any], max_steps: int, rtol: float, atol: float, exact: Function | None
) -> Any:
    guess, at_guess = carries
    assumed = np.where(guess != 0, abs(guess), 1.0)

    def newton_step(state: _NewtonState) -> _NewtonState:
        x, value = state.x, state.value
        jacobian, lost = _slopes(function, state) if exact is None else _exact_slopes(function, exact, state)
        # A difference that is lost in the residual's rounding is widened, and the step is left for the next round.
        too_narrow = np.all(lost, axis=0) | np.any(np.all(lost, axis=1))
        solved = np.all(value == 0)
        waiting = np.any(too_narrow) & np.logical_not(solved)
        step = np.where(solved | waiting, 0.0, linear_solve(jacobian, -value[:, None])[:, 0])
        singular = np.logical_not(solved | np.all(np.isfinite(step)) & np.all(np.isfinite(jacobian)))
        step = np.where(singular, 0.0, step)

        # An unknown near zero is judged by the size at which it would matter beside the other terms of an equation.
        terms = abs(jacobian) @ abs(x)
        natural = np.min(np.where(lost, math.inf, terms[:, None] / abs(jacobian)), axis=0)
        natural = np.where(natural < math.inf, natural, 0.0)
        # A root at zero has no size of its own, so the guess's size is used as a last resort.
        lenient = state.stuck | (state.count >= PATIENCE * max_steps)
        tolerance = _tolerance(x, np.where(lenient, np.maximum(assumed, natural), natural), rtol, atol)
        ratio = np.max(np.where(step == 0, 0.0, abs(step) / tolerance))
        small = (ratio <= 1) & np.logical_not(waiting | singular | solved | state.refuted)

        # Equations may differ in scale by many orders, so each is weighed by its response.
        response = terms + abs(jacobian) @ abs(step)
        weights = np.where(response > 0, 1 / response, 0.0)
        weights = weights / np.max(abs(value) * weights)
        before = np.sum((value * weights) ** 2)

        # A small step proves nothing if the Jacobian is wrong. Near a root, a move by the tolerance changes the
        # residual by more than its size.
        trial = function(x + np.where(small & (ratio > 0), 2 / ratio, 1.0) * step)
        change = np.sum(((trial - value) * weights) ** 2)
        converged = solved | (small & (change >= before / 4) & np.all(np.isfinite(trial)))
        refuted, searching = small & np.logical_not(converged), np.logical_not(solved | small | singular | waiting)

        def too_far(trial: tuple[Any, Any]) -> Any:
            return searching & np.logical_not(np.sum((trial[1] * weights) ** 2) < before)

        def halve(trial: tuple[Any, Any]) -> tuple[Any, Any]:
            return trial[0] / 2, function(x + trial[0] / 2 * step)

        (fraction, trial), stuck = repeat(too_far, halve, (np.float64(1.0), trial), HALVINGS)
        moves = converged | (searching & np.logical_not(stuck))
        x, value = np.where(moves, x + fraction * step, x), np.where(moves, trial, value)
        # The difference shrinks with the steps, so that a root far smaller than the guess is still resolved.
        narrowing = np.maximum(np.where(refuted, NARROWING, 1.0) * state.narrowing, NARROWING**3)
        least = narrowing * DIFFERENCE * np.maximum(abs(x), natural)
        usual = np.maximum(least, np.minimum(narrowing * DIFFERENCE * assumed, fraction * abs(step)))
        kept = np.where(too_narrow, WIDENING * state.difference, state.difference)
        difference = np.where(waiting | (usual == 0), kept, usual)
        ended = converged | singular | (stuck & state.stuck)
        stuck = stuck | (state.stuck & np.logical_not(moves))
        following = _NewtonState(x, value, difference, narrowing, state.count + 1, stuck, refuted, converged, ended)
        if exact is None:
            return following
        fails = (waiting | singular | stuck | refuted) & np.logical_not(state.differencing | converged)
        afresh = _NewtonState(x, value, DIFFERENCE * assumed, count=following.count, differencing=np.True_)
        following = following._replace(differencing=state.differencing)
        return _NewtonState(*(np.where(fails, *pair) for pair in zip(afresh, following, strict=True)))

    with np.errstate(all="ignore"):
        start = _NewtonState(guess, at_guess, DIFFERENCE * assumed)
        last, _ = repeat(lambda state: np.logical_not(state.ended), newton_step, start, max_steps)
    return [last.x, last.value], last.converged


def _tolerance(x: Any, typical: Any, rtol: float, atol: float) -> Any:
    return rtol * np.maximum(abs(x), NEGLIGIBLE * typical) + atol


def _slopes(function: Function, state: _NewtonState, unrolled: int = LARGEST_UNROLLED_JACOBIAN) -> tuple[Any, Any]:
    """Return the Jacobian by differences, and which of its entries are lost in the residual's rounding."""
    moved = state.x + state.difference
    changes = changes_by_unknown(function, state.x, state.value, moved, unrolled)
    return changes / (moved - state.x), abs(changes) <= RESOLUTION * abs(state.value)[:, None]


def _exact_slopes(function: Function, exact: Function, state: _NewtonState) -> tuple[Any, Any]:
    def differences(carried: tuple[Any, ...]) -> tuple[Any, ...]:
        slopes, lost = _slopes(function, state._replace(difference=carried[1]), unrolled=1)
        return np.False_, carried[1], np.where(lost, 0.0, slopes)

    # A loop of one step runs only for the points that need it. It carries the difference, or its body would be hoisted.
    (*_, jacobian), _ = repeat(lambda c: c[0], differences, (state.differencing, state.difference, exact(state.x)), 1)
    return jacobian, jacobian == 0


def changes_by_unknown(function: Function, x: Any, value: Any, moved: Any, unrolled: int) -> Any:
    """Return the change in each equation (rows) as each unknown in turn (columns) is moved."""

    def column(_: None, chosen: Any) -> tuple[None, Any]:
        return None, function(np.where(chosen, moved, x)) - value

    choices = np.eye(x.size, dtype=bool)
    if x.size <= unrolled:
        return np.stack([column(None, chosen)[1] for chosen in choices]).T
    return scan(column, None, choices)[1].T


def linear_solve(matrix: Any, right: Any) -> Any:
    if right.size == 1:
        return right / matrix
    solver: Any = np.linalg.solve if active.get() else array_functions.solve  # which gives NaN if singular
    return solver(matrix, right)
