"""Rolled loops. Inside a trace their bodies are recorded once; outside, they run as Python loops."""

import re
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from graphuq.errors import ConvergenceError, EvaluationError, InputError
from graphuq.frontend import trees
from graphuq.frontend.containers import as_array, container_kind
from graphuq.frontend.recording import Check, Scope, active, current, located, untraceable, user_line
from graphuq.frontend.traced import Traced, apply, lift, record
from graphuq.ir import arrays
from graphuq.ir.graph import Loop
from graphuq.ir.loops import Carry, close_loop

LARGEST_SPLIT_STATE = 16  # a carried array up to this size is carried element by element
REPORTED = "{value}"  # in a check's message: a value at the first failing point

# While a new graph is checked against a plain call. Both run in Python, where an ODE's steps could take minutes.
mocking_odes: ContextVar[bool] = ContextVar("mocking_odes", default=False)


def scan(step: Callable[[Any, Any], tuple[Any, Any]], state: Any, xs: Any = None, length: int | None = None) -> Any:
    """Loop over `state, y = step(state, x)`, tracing the step once. Return the last state and the stacked y.

    step    A function of the state and one row x. It returns the new state and an output y, which may be None.
    state   The initial state. Like xs and y, it is a number, an array, or a tuple, dict or dataclass of them.
    xs      The values of x, a row for each step.
    length  The number of steps, if there is no xs.
    """
    step = as_body(step)
    streams, rows_structure = trees.flatten(xs, trees.is_list_of_numbers)
    tracing = active.get() is not None
    streams = [lift(as_array(stream)) if tracing else np.array(stream) for stream in streams]
    lengths = {stream.shape[0] if stream.shape else None for stream in streams} | ({length} - {None})
    if len(lengths) != 1 or not isinstance(steps := next(iter(lengths)), Integral) or steps < 1:
        remedy = "Give xs as arrays whose first axes are equally long, or a whole number as length=."
        raise InputError(located("scan needs a number of steps, of at least 1.", remedy, user_line()))

    def checked_step(state: Any, rows: list[Any]) -> tuple[Any, list[Any], trees.Structure]:
        returned = step(state, trees.unflatten(rows_structure, rows))
        if not isinstance(returned, tuple) or len(returned) != 2:
            raise untraceable("scan's step must return a pair.", "Return (state, y), or (state, None).")
        return returned[0], *trees.flatten(returned[1])

    if not tracing:
        history, state = [], _copied(state)
        for index in range(int(steps)):
            state, ys, structure = checked_step(state, [stream[index] for stream in streams])
            history.append([np.array(y) for y in ys])
        return state, trees.unflatten(structure, [np.stack(column) for column in zip(*history, strict=True)])

    body = _Body(state)
    with body.recording.body(body.scope):
        rows = [body.argument(stream.shape[1:], stream.boolean) for stream in streams]
        body.recording.starts_as((row.node, stream[0].node) for row, stream in zip(rows, streams, strict=True))
        pairs = [(row.node, stream.node) for row, stream in zip(rows, streams, strict=True)]
        state, ys, structure = checked_step(body.state(), rows)
        body.continue_with(state)
        collected = [lift(as_array(y)) for y in ys]
        parts = [_split(y) for y in collected]
    state, results = body.close("scan", int(steps), [], pairs, [node for part in parts for node in part])
    return state, trees.unflatten(structure, _merged(results, [(int(steps), *y.shape) for y in collected], parts))


def while_loop(
    condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any, *, max_steps: int = 100_000
) -> Any:
    """Starting from `state`, apply `body` to it while `condition` of it is true, and return the last state.

    Each point stops on its own. Points that still run after `max_steps` raise a ConvergenceError.
    """
    state, running = repeat(as_body(condition), as_body(body), state, max_steps)
    remedy = "Check the condition, or raise max_steps."
    require(np.logical_not(running), f"while_loop did not end in {max_steps} steps", remedy)
    return state


def repeat(
    condition: Callable[[Any], Any], step: Callable[[Any], Any], state: Any, max_steps: int, typical: int | None = None
) -> tuple[Any, Any]:
    """A while loop that stops silently after `max_steps`. Return the state, and whether it would go on.

    `typical` is the number of steps that the cost model should expect.
    """
    check_max_steps(max_steps)

    def holds(state: Any) -> Any:
        value = condition(state)
        if value is None or np.shape(value):
            raise untraceable("A loop's condition must be a single True or False.", "Use np.any or np.all.")
        return value

    if active.get() is None:
        state = _copied(state)
        for _ in range(max_steps):
            if not holds(state):
                return state, False
            state = step(state)
        return state, bool(holds(state))

    body = _Body(state)
    at_first = lift(holds(state)).astype(bool)
    if body.recording.paths and (on_path := body.recording.paths.path.condition) is not None:
        at_first = apply(
            "logical_and", at_first, Traced(body.recording, on_path)
        )  # the points of other paths might never stop
    with body.recording.body(body.scope):
        state = step(body.state())
        body.continue_with(state)
        running = Carry(body.argument((), True).node, at_first.node, lift(holds(state)).astype(bool).node)
    state, (still_running,) = body.close("while", int(max_steps), [running], [], [], typical)
    return state, Traced(current(), still_running)


def as_body(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let the function of a loop or a root have Python's branches, where the model's code is instrumented."""
    if (recording := active.get()) is None or recording.interceptor is None:
        return function
    return lambda *arguments: recording.interceptor.as_body(function, lambda: (_copied(arguments), {}))


def check_max_steps(max_steps: int) -> None:
    if not isinstance(max_steps, Integral) or max_steps < 1:
        raise InputError(f"max_steps must be a whole number of at least 1, not {max_steps!r}.")


def require(
    holds: Any, failure: str, remedy: str, error: type[EvaluationError] = ConvergenceError, reported: Any = None
) -> None:
    """Make it an error for `holds` to be false. In a graph this is a status that is kept for each point.

    A value that is `reported` takes the place of REPORTED in the remedy, and `holds` must be its np.isnan.
    """
    message = located(failure + "{where}.", remedy, user_line())
    if (recording := active.get()) is not None:
        recording.require(lift(holds).node, Check(message, error))
    elif not holds:
        raise error(with_value(message.replace("{where}", "", 1), reported))


def with_value(message: str, value: Any) -> str:
    """Fill in the reported value. If it is not known, leave out the sentence that starts a line with it."""
    if value is None:
        return re.sub(rf"(?m)^\S[^.\n]*{re.escape(REPORTED)}\. ", "", message)
    return f"{float(value):.6g}".join(message.rsplit(REPORTED, 1))


def nan_on_failure(compute: Callable[[], Any], size: int) -> Any:
    """Return a vector, or NaN at the points where a requirement fails while it is computed."""
    recording = active.get()
    if recording is None:
        try:
            return compute()
        except ConvergenceError:
            return np.full(size, np.nan)
    recording.scopes.append(scope := Scope())
    try:
        value = compute()
    finally:
        recording.scopes.pop()
    for holds in scope.checks.values():
        value = apply("where", Traced(recording, holds), value, np.nan)
    return value


def _copied(state: Any) -> Any:
    """A body may update its state in place, which must not change the caller's arrays."""
    leaves, structure = trees.flatten(state)
    return trees.unflatten(
        structure, [leaf.copy() if isinstance(leaf, np.ndarray | Traced) else leaf for leaf in leaves]
    )


def _split(value: Traced) -> list[int]:
    if value.shape and value.size <= LARGEST_SPLIT_STATE:
        return arrays.elements(current().here(), value.node).ravel().tolist()
    return [value.node]


def _merged(nodes: list[int], shapes: list[tuple[int, ...]], parts: list[list[int]]) -> list[Traced]:
    """Undo `_split`, on nodes that may have gained a leading axis of steps."""
    remaining, merged = iter(nodes), []
    for shape, part in zip(shapes, parts, strict=True):
        pieces = [next(remaining) for _ in part]
        table = arrays.positions(shape)
        merged.append(record(arrays.assemble, pieces, table.reshape(len(part), -1).T.reshape(shape)) if part else None)
    return [lift(np.zeros(shape)) if value is None else value for value, shape in zip(merged, shapes, strict=True)]


class _Body:
    """The body of a loop that is being recorded."""

    def __init__(self, state: Any) -> None:
        self.recording, self.scope = current(), Scope()
        leaves, self.structure = trees.flatten(state)
        if kind := container_kind(leaves):
            kind.refuse("A loop's state")
        self.initial = [lift(leaf) for leaf in leaves]
        self.parts = [_split(value) for value in self.initial]
        self.first = [node for part in self.parts for node in part]
        nodes = self.recording.builder.nodes
        self.arguments = [self.recording.builder.input(nodes[i].shape, nodes[i].boolean) for i in self.first]
        self.recording.starts_as(zip(self.arguments, self.first, strict=True))
        self.following: list[int] = []
        self.scope.arguments += self.arguments

    def argument(self, shape: tuple[int, ...], boolean: bool) -> Traced:
        self.scope.arguments.append(self.recording.builder.input(shape, boolean))
        return Traced(self.recording, self.scope.arguments[-1])

    def state(self, nodes: list[int] | None = None) -> Any:
        shapes = [value.shape for value in self.initial]
        return trees.unflatten(self.structure, _merged(self.arguments if nodes is None else nodes, shapes, self.parts))

    def continue_with(self, state: Any) -> None:
        leaves, structure = trees.flatten(state)
        if not trees.same_structure(structure, self.structure):
            raise untraceable(
                "A loop's body returns a state that is laid out differently from the one it was given.",
                "Return the same tuple, dict, dataclass or array that the loop starts with, with only numbers changed.",
            )
        for before, after in zip(self.initial, map(lift, leaves), strict=True):
            if before.shape != after.shape or (before.boolean and not after.boolean):
                raise untraceable(
                    f"A loop's state starts as {before!r} and becomes {after!r}.",
                    "Start it with the shape and type that it keeps, such as np.zeros(n).",
                )
            self.following += _split(after.astype(before.dtype))

    def close(
        self,
        op: str,
        steps: int,
        leading: list[Carry],
        streams: list[tuple[int, int]],
        collected: list[int],
        typical: int | None = None,
    ) -> tuple[Any, list[int]]:
        """Return the final state, and the results of `leading` and `collected`."""
        builder = self.recording.here()
        carries = [*leading, *map(Carry, self.arguments, self.first, self.following)]
        state_end = len(carries)
        for holds in self.scope.checks.values():  # a check must hold at every step
            so_far = builder.input((), True)
            carries.append(Carry(so_far, builder.constant(True), builder.elementwise("logical_and", (so_far, holds))))
        results = close_loop(builder, op, steps, carries, streams, collected, kind=partial(Loop, typical=typical))
        for check, holds in zip(self.scope.checks, results[state_end:], strict=False):
            self.recording.require(holds, check)
        return self.state(results[len(leading) : state_end]), results[: len(leading)] + results[len(carries) :]
