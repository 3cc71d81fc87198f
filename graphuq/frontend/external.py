"""Opaque nodes: functions that the graph calls but does not look into."""

import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from graphuq.errors import InputError
from graphuq.frontend import trees
from graphuq.frontend.recording import Recording, active, mistake
from graphuq.frontend.traced import holds_traced, lift, record
from graphuq.ir.arrays import gather
from graphuq.ir.builder import Builder
from graphuq.ir.graph import Call
from graphuq.ir.interpreter import Caller
from graphuq.solvers.integers import checked_names, places_of, positional_names, with_integers
from graphuq.solvers.layout import ResultLayout, layout_of
from graphuq.solvers.run import RunError, Solver

# Central differences with this relative step err by about 1e-9, plus 1e4 times the solver's own noise.
STEP = 1e-4

# While a graph is checked against a plain call of its function, this answers in place of the real solver.
substitute: ContextVar[Caller | None] = ContextVar("substitute", default=None)


@dataclass(frozen=True)
class Settings:
    layout: ResultLayout
    retries: int = 0
    version: str | None = None
    watch: tuple[Path, ...] = ()
    identity: str | None = None
    integers: tuple[str, ...] = ()
    random: bool = False  # equal arguments give different results
    internal: bool = False  # graphuq's own, which is neither stored nor sent to an executor
    cut_out: bool = False  # a call of the model's that could not be traced, for which NaN is a value like any other
    direct: bool = False  # also vectorised, safe on threads, and cheaper to call again than to look up
    gradient: "Fixed | None" = None  # holds the function that gives its derivatives
    step: float = STEP
    isolate: bool | None = None


def external(
    function: Callable[..., Any] | None = None,
    cost: float | None = None,
    shape: Any = (),
    vectorized: bool = False,
    *,
    name: str | None = None,
    retries: int = 0,
    version: str | int | None = None,
    watch: Sequence[str | os.PathLike[str]] = (),
    identity: str | None = None,
    random: bool = False,
    integers: Sequence[str] = (),
    failure_value: float | Sequence[float] | None = None,
    gradient: Callable[..., Any] | bool | None = None,
    step: float = STEP,
    isolate: bool | None = None,
) -> Any:
    """Mark a solver, which is run once for each distinct set of arguments and never traced. Also a decorator.

    function       A Python callable, a Command, a UMBridge or an Offline solver.
    cost           Seconds per call. If it is left out and it matters, it is measured.
    shape          The shape of the result; a dict or a list of shapes for several outputs.
    vectorized     Floats and arrays of floats arrive with a leading axis of points, which the results need too.
    name           Its name in messages and counts.
    retries        How often a failed run is repeated.
    version        A label. Change it to stop using the stored results.
    watch          Files that the solver reads. A change to their contents has the same effect.
    identity       The key of its stored results, in place of the one that graphuq derives. You must keep it unique.
    random         Equal arguments give different results, so every point of a sample gets its own run.
    integers       Names of arguments that arrive as integers. A run fails if one of them is not whole.
    failure_value  A result, such as -1, by which the solver says that it failed; or a list of them.
    gradient       A function of the same arguments that returns the derivative with respect to each float or array of
                   floats among them, in a tuple if there are several. Each has the shape of the result, followed by the
                   argument's. True asks a UM-Bridge server.
    step           Without a gradient, derivatives are central differences with this relative step.
    isolate        Whether, on Dask, a Python solver runs in a child process of the worker. By default it moves there
                   only if it holds the GIL until Dask kills the worker.
    """
    if cost is not None and not (isinstance(cost, Real) and 0 < cost < math.inf):
        raise InputError(f"An external's cost is the seconds per call, a positive number, not {cost!r}.")
    if not isinstance(retries, Integral) or retries < 0:
        raise InputError(f"retries must be a whole number from 0 up, not {retries!r}.")
    if any(value is not None and not (isinstance(value, str) and value) for value in (name, identity)):
        raise InputError("An external's name and identity are strings that are not empty.")
    if identity is not None and (version is not None or watch):
        raise InputError("identity= replaces the whole identity, so version= and watch= would be ignored. Drop one.")
    if not (isinstance(step, Real) and 0 < step < 1):
        raise InputError(f"An external's step is a share of each argument, between 0 and 1, not {step!r}.")
    if isolate not in (None, True, False):
        raise InputError(f"isolate is True, False or None, not {isolate!r}.")
    watched = tuple(Path(file).absolute() for file in ([watch] if isinstance(watch, str | os.PathLike) else watch))
    layout, label = layout_of(shape, failure_value), None if version is None else str(version)
    settings = Settings(
        layout, int(retries), label, watched, identity, checked_names(integers), step=float(step), isolate=isolate
    )

    settings = replace(settings, random=bool(random))

    def wrap(wrapped: Callable[..., Any]) -> External:
        if not callable(wrapped):
            raise InputError(f"external takes a function, not {wrapped!r}. As a decorator, write @external(cost=...).")
        if vectorized and isinstance(wrapped, Solver):
            raise InputError(f"A {type(wrapped).__name__} runs one point at a time. Drop vectorized=True.")
        derivatives = wrapped.gradient() if gradient is True and isinstance(wrapped, Solver) else gradient
        if gradient not in (None, False) and not callable(derivatives):
            raise InputError(f"An external's gradient is a function, or True for a UM-Bridge model; not {gradient!r}.")
        declared = replace(settings, gradient=Fixed(derivatives) if callable(derivatives) else None)
        return External(wrapped, name, cost, bool(vectorized), declared)

    return wrap if function is None else wrap(function)


class External:
    def __init__(
        self, function: Callable[..., Any], name: str | None, cost: float | None, vectorized: bool, settings: Settings
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        if isinstance(function, Solver):
            name, cost = name or function.name, cost or function.usual_seconds
        label = name or str(getattr(function, "__name__", type(function).__name__))
        self.call = Call(function, label, cost, settings.layout.shape, vectorized, settings)

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else functools.partial(self, instance)

    def __reduce__(self) -> tuple[Any, ...]:
        call = self.call
        return External, (call.function, call.name, call.seconds, call.vectorized, call.settings)

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        function, layout = self.call.function, self.call.settings.layout
        leaves, structure = trees.flatten((arguments, keywords), trees.is_record)  # which is a fixed argument
        operands = [leaf for leaf in leaves if _is_operand(leaf)]
        slots = tuple(None if _is_operand(leaf) else Fixed(leaf) for leaf in leaves)
        bound = Bound(function, structure, slots, places_of(self.call.settings.integers, function, arguments, keywords))
        call = replace(self.call, function=bound)
        if (recording := active.get()) is not None:
            recording.on_external(call)
            if isinstance(function, Solver):
                function.check_call(arguments, keywords)
            nodes = tuple(lift(operand).node for operand in operands)
            nodes += (_own_run(recording, call.name),) if call.settings.random else ()
            nodes = recording.paths.masked(nodes) if recording.paths else nodes
            return layout.unpack(record(Builder.add, "external", nodes, call, call.shape))
        if (caller := substitute.get()) is not None:
            return layout.unpack(caller(call, operands))
        points, is_plain = (1,) * call.vectorized, not call.vectorized and not isinstance(function, Solver)
        if is_plain and not (bound.integers or layout.failure_values):
            return function(*arguments, **keywords)
        returned = bound(*(operands if is_plain else (np.reshape(x, points + np.shape(x)) for x in operands)))
        try:
            values = layout.pack(returned, points)
        except ValueError as error:
            raise RunError(f"{call.name} {error}.") from None
        if layout.failure_values and (fault := layout.fault(values)):
            raise RunError(f"{call.name} {fault}.")
        return returned if is_plain else layout.unpack(values.reshape(call.shape)[()])


def _own_run(recording: Recording, name: str) -> int:
    """Return a last operand for a random solver, which is not passed to it.

    It differs from call to call, and depends on every input and on the state of every open loop. So no pass can share
    the call between two points, or move it out of a loop.
    """
    if not recording.variables:
        raise mistake(f"{name} is random, but the model has no uncertain input to sample.", "Add one, even unused.")
    builder, recording.random_calls = recording.here(), recording.random_calls + 1
    total = builder.constant(float(recording.random_calls))
    for node in (*recording.variables, *(node for scope in recording.scopes for node in scope.arguments)):
        first = gather(builder, node, np.zeros((), int)) if builder.nodes[node].shape else node
        first = builder.elementwise("to_float", (first,)) if builder.nodes[first].boolean else first
        first = builder.elementwise("where", (builder.elementwise("isfinite", (first,)), first, total))
        total = builder.elementwise("add", (total, first))
    return total


def _is_operand(value: Any) -> bool:
    """Integers, strings and other objects reach the function as they are."""
    floating = isinstance(value, float | np.floating) or (isinstance(value, np.ndarray) and value.dtype.kind == "f")
    return floating or holds_traced(value)


class Fixed:
    """An argument that is the same at every point. Plain values compare by value, and objects by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value.copy() if isinstance(value, np.ndarray) else value
        self.key: Any = id(value)
        if isinstance(value, np.ndarray | np.generic):
            self.key = (value.dtype.str, value.shape, value.tobytes())
        elif isinstance(value, int | str | bytes):
            self.key = (type(value), value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return f"Fixed({self.key!r})"


@dataclass(frozen=True, eq=False)
class Bound:
    """A function of a node's operands alone: it puts them back among the fixed arguments."""

    function: Callable[..., Any]
    structure: trees.Structure
    slots: tuple[Fixed | None, ...]
    integers: tuple[str | int, ...] = ()  # keywords and positions

    def arguments(self, operands: Sequence[Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        remaining = iter(operands)
        return trees.unflatten(self.structure, [next(remaining) if slot is None else slot.value for slot in self.slots])

    def __call__(self, *operands: Any) -> Any:
        arguments, keywords = with_integers(self.integers, *self.arguments(operands))
        return self.function(*arguments, **keywords)

    def labelled(self, operands: Sequence[Any]) -> dict[str, Any]:
        """Return each scalar of a call, under a name such as `speed` or `loads[2]`."""
        arguments, keywords = self.arguments(operands)
        with suppress(RunError):
            arguments, keywords = with_integers(self.integers, arguments, keywords)
        names = positional_names(self.function, len(arguments))
        return dict(
            pair for item in [*zip(names, arguments, strict=False), *keywords.items()] for pair in _scalars(*item)
        )

    def _key(self) -> tuple[Any, ...]:
        # A bound method is a new object at each access, and a callable object need not be hashable.
        owner = getattr(self.function, "__self__", None)
        identity = id(self.function) if owner is None else (id(owner), getattr(self.function, "__name__", None))
        return identity, self.structure, self.slots, self.integers

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bound) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


def _scalars(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _scalars(f"{name}[{key}]", item)
    else:
        yield name, int(value) if isinstance(value, bool) else value if isinstance(value, int | float) else str(value)
