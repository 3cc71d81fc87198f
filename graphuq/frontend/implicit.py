"""Implicit equations. In a trace, each becomes a `root` node that keeps its residual as a graph."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from graphuq.errors import InputError
from graphuq.frontend import trees
from graphuq.frontend.containers import as_array
from graphuq.frontend.control import as_body, check_max_steps, nan_on_failure, require
from graphuq.frontend.iterations import FixedPoint, Newton
from graphuq.frontend.recording import active, untraceable
from graphuq.frontend.traced import Traced, lift
from graphuq.ir.graph import Root, Shape
from graphuq.ir.loops import Carry, close_loop


def solve(
    residual: Callable[[Any], Any], guess: Any, *, rtol: float = 1e-10, atol: float = 0.0, max_steps: int = 100
) -> Any:
    """Return x with residual(x) = 0, by Newton's method. Points that do not converge raise a ConvergenceError.

    residual    A function of x, with as many equations as unknowns.
    guess       The starting value: a number, an array, or a tuple, dict or dataclass of them.
    rtol, atol  It stops when a full step changes no unknown by more than rtol * |x| + atol.
    max_steps   The most Newton steps, each with a line search.
    """
    _check_tolerances(rtol, atol)
    unknowns, residual = _Unknowns(guess), as_body(residual)

    def function(x: Any) -> Any:
        # A solver inside the residual may fail at a trial point, which the line search then rejects.
        return nan_on_failure(lambda: unknowns.vector(residual(unknowns.tree(x)), "solve's residual"), unknowns.size)

    with np.errstate(all="ignore"):
        start = [unknowns.start, function(unknowns.start)]
    x, converged = _root(function, start, Newton(rtol, atol), max_steps)
    remedy = "Check that a root exists there, give a closer guess, or raise rtol, atol or max_steps."
    require(converged, "solve did not converge", remedy)
    return unknowns.tree(x)


def fixed_point(
    update: Callable[[Any], Any],
    guess: Any,
    *,
    rtol: float = 1e-12,
    atol: float = 0.0,
    max_steps: int = 1000,
    damping: float = 1.0,
) -> Any:
    """Return x with update(x) = x, by iteration. Points that do not converge raise a ConvergenceError.

    update      The function to iterate.
    guess       The starting value: a number, an array, or a tuple, dict or dataclass of them.
    rtol, atol  It stops when no unknown changes by more than rtol * |x| + atol.
    max_steps   The most iterations.
    damping     The share of each update that is applied.
    """
    _check_tolerances(rtol, atol)
    if not isinstance(damping, Real) or not 0 < damping <= 1:
        raise InputError(f"damping must be above 0 and at most 1, not {damping!r}.")
    unknowns, update = _Unknowns(guess), as_body(update)

    def function(x: Any) -> Any:
        return unknowns.vector(update(unknowns.tree(x)), "fixed_point's update", same_keys=True)

    x, converged = _root(function, [unknowns.start], FixedPoint(rtol, atol, damping), max_steps)
    remedy = "Use graphuq.solve, set damping below 1, or raise rtol, atol or max_steps."
    require(converged, "fixed_point did not converge", remedy)
    return unknowns.tree(x)


def _check_tolerances(rtol: float, atol: float) -> None:
    if not all(isinstance(value, Real) and 0 <= value < math.inf for value in (rtol, atol)) or rtol == atol == 0:
        raise InputError(f"rtol and atol must be finite, not negative and not both 0; got {rtol!r} and {atol!r}.")


def _root(function: Callable[[Any], Any], start: list[Any], iteration: Newton | FixedPoint, max_steps: int) -> Any:
    """Return the solution, and whether the iteration converged."""
    check_max_steps(max_steps)
    if (recording := active.get()) is None:
        last, converged = iteration(function, start, max_steps)
        return last[0], converged
    with recording.body() as scope, np.errstate(all="ignore"):
        arguments = [recording.builder.input(vector.shape) for vector in start]
        recording.starts_as([(arguments[0], start[0].node)])
        value = function(Traced(recording, arguments[0])).node
    carries = [Carry(argument, vector.node, value) for argument, vector in zip(arguments, start, strict=True)]
    statuses = list(scope.checks.values())
    kind = partial(Root, iteration=iteration)
    results = close_loop(recording.here(), "root", int(max_steps), carries, (), statuses, kind=kind)
    for check, holds in zip(scope.checks, results[len(start) : -1], strict=True):
        recording.require(holds, check)
    return Traced(recording, results[0]), Traced(recording, results[-1])


class _Unknowns:
    """Packs a nest of unknowns into one vector, and back."""

    def __init__(self, guess: Any) -> None:
        leaves, self.structure = trees.flatten(guess, trees.is_list_of_numbers)
        self.shapes = [floats(leaf).shape for leaf in leaves]
        self.size = sum(map(math.prod, self.shapes))
        if self.size == 0:
            raise InputError(
                "The guess holds no unknowns. Give a number, an array, or a tuple, dict or dataclass of them."
            )
        self.start = self.vector(guess, "The guess")

    def vector(self, tree: Any, what: str, same_keys: bool = False) -> Any:
        leaves, structure = trees.flatten(tree, trees.is_list_of_numbers)
        parts = [floats(leaf).reshape(-1) for leaf in leaves]
        if (size := sum(part.size for part in parts)) != self.size:
            raise untraceable(f"{what} has {size} values for {self.size} unknowns.", "Return one for each unknown.")
        if same_keys and structure[1:2] != self.structure[1:2] and any((*structure[1:2], *self.structure[1:2])):
            raise untraceable(f"{what} does not have the keys of the guess.", "Return a dict like the guess.")
        return np.concatenate(parts)

    def tree(self, vector: Any) -> Any:
        return trees.unflatten(self.structure, unpacked(vector, self.shapes))


def unpacked(vector: Any, shapes: list[Shape]) -> list[Any]:
    """Split a vector into values of these shapes. It may have leading axes, which each value then has."""
    parts = np.split(vector, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=-1)
    return [part.reshape(part.shape[:-1] + shape).copy()[()] for part, shape in zip(parts, shapes, strict=True)]


def floats(value: Any) -> Any:
    return lift(as_array(value)).astype(float) if active.get() else np.asarray(value, float)
