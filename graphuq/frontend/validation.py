"""Checks a new graph against a plain call of its function.

A trace misses what happens beside the traced values: hidden state, random numbers, an alias of a plain array that
was updated in place, a swallowed error. Each makes the graph and the function disagree.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np

from graphuq.diagnostics import Code, Diagnostic
from graphuq.errors import ConvergenceError, NewPathError, TraceError
from graphuq.frontend import trees
from graphuq.frontend.control import mocking_odes
from graphuq.frontend.external import substitute
from graphuq.frontend.program import Program, definition_line, keywords, named_outputs
from graphuq.frontend.recording import located, tracing
from graphuq.frontend.retracing import WITNESSES
from graphuq.frontend.samples import sample_points
from graphuq.ir.graph import Array, Call, Graph, nested
from graphuq.ir.interpreter import interpret
from graphuq.probability.space import Space

TOLERANCE = 1e-9
MOST_CALLS = 2000
CHECKED_NODES = 50_000  # a small graph is checked at all the points, and a large one at two
CHECKED_PATHS = 8  # and at so many more, on other paths through its branches


def validate(
    program: Program,
    function: Callable[..., Any],
    space: Space,
    on_paths: Sequence[Any],
    witnesses: Array | None,
    whole: bool,
) -> list[Diagnostic]:
    """Raise if they disagree, and return a diagnostic if they could not be compared.

    `on_paths` has a point on each path, and `witnesses` those of a study that left an earlier graph's paths.
    With `whole`, the model is one solver, and only its purity is in question.
    """
    generator, samples = np.random.default_rng(0), sample_points(space)
    parameters = [space.fixed[name] for name in program.parameters]
    calls = [node.call for node in nested(program.graph.nodes) if node.call]
    cut = any(call.settings.cut_out for call in calls)

    def graph_at(point: Any) -> list[Array]:
        try:
            with on_plain_numbers(), _mock_odes(not cut):
                return interpret(program.graph, [*point, *parameters], solver_in_check)
        except Exception as error:
            if not cut:
                raise
            raise _disagreement(function, f"a call that was cut out of it raises {error!r}") from error

    def compare(point: Any, plain: list[Array]) -> None:
        traced = graph_at(point)[: len(program.outputs)]
        if [np.shape(value) for value in plain] != [output.shape for output in program.outputs]:
            raise _disagreement(function, "its outputs have other shapes")
        for position, (output, expected, found) in enumerate(zip(program.outputs, plain, traced, strict=True)):
            gap = _gap(expected, found)
            if gap <= TOLERANCE * np.max(abs(expected), where=np.isfinite(expected), initial=0.0):
                continue
            # The graph rounds differently, and an ill-conditioned model magnifies that. A random one must not pass so.
            nudged = [np.array(point) * (1 + 1e-13 * generator.standard_normal(len(point))) for _ in range(8)]
            repeats = not cut or _gap(expected, _plain_call(function, space, point)[position]) == 0
            if not (repeats and gap <= 10 * max(_gap(found, graph_at(x)[position]) for x in nudged) < math.inf):
                raise _disagreement(function, f"{output.label} is {expected} in the call and {found} in the graph")

    latest = [] if witnesses is None else list(witnesses[::-1])
    for point in latest[:WITNESSES] if cut and not whole else ():
        try:
            values = graph_at(point)
        except TraceError:
            try:
                _plain_call(function, space, point)
            except Exception:  # the model's own, which the study reports
                continue
            raise
        statuses = zip(values[len(program.outputs) :], program.checks, strict=True)
        if not all(holds for holds, check in statuses if check.error is NewPathError):
            raise _varying_result(function)

    # Two corners first, where a guard or a clamp may first act. A call that was cut out may be slow.
    budget = 0 if cut else CHECKED_NODES // max(_executions(program.graph), 1)
    added = {tuple(point) for point in latest}  # their paths have never been checked, and so come first
    others = sorted((point[: len(space.names)] for point in on_paths), key=lambda point: tuple(point) not in added)
    others = others[: max(budget, CHECKED_PATHS)]
    points = list(samples[:5] if whole else [*others, *samples[[-4, -3, 0, -2, -1]]])
    failures = []
    for count, point in enumerate(points, 1 - len(others)):
        try:
            for _ in range(1 + program.in_place):
                with _mock_odes(not cut):
                    plain = _plain_call(function, space, point)
        except Exception as error:  # the model's own; the study reports it if it meets such a point
            failures.append(error)
            continue
        compare(point, plain)
        if count >= max(budget, 2 - whole) and all(np.isfinite(value).all() for value in plain):
            return []
    expected_failure = all(isinstance(error, ConvergenceError | np.linalg.LinAlgError) for error in failures)
    mocked = calls or any(node.op == "ode" for node in nested(program.graph.nodes))
    if len(failures) == len(points) and not expected_failure and not mocked:
        message = f"The graph is unchecked, because on plain numbers the model raised {failures[0]!r}."
        return [Diagnostic(Code.UNCHECKED_GRAPH, message)]
    return []


def _executions(graph: Graph) -> int:
    loops = [node for node in graph.nodes if node.body]
    # Newton's method takes about 5 steps, and runs a root's body about 10 times in each, counting its own work.
    steps = [{"scan": node.parameter.steps, "while": 5, "root": 50, "ode": 20}[node.op] for node in loops]
    return len(graph.nodes) + sum(n * _executions(node.parameter.body) for n, node in zip(steps, loops, strict=True))


@contextmanager
def on_plain_numbers() -> Iterator[None]:
    """Run the model's code as outside a trace, but with a mock in the place of each of the user's solvers."""
    calls = itertools.count()

    def limited(call: Call, arguments: Sequence[Array]) -> Array:
        if next(calls) > MOST_CALLS:
            raise ConvergenceError("a loop does not end on the mock solver")
        return _mock_solver(call, arguments)

    token = substitute.set(limited)
    try:
        with tracing(None), np.errstate(all="ignore"):
            yield
    finally:
        substitute.reset(token)


@contextmanager
def _mock_odes(mock: bool) -> Iterator[None]:
    """A call that was cut out really runs, and so needs the real states."""
    token = mocking_odes.set(mock)
    try:
        yield
    finally:
        mocking_odes.reset(token)


def _plain_call(function: Callable[..., Any], space: Space, point: Sequence[float]) -> list[Array]:
    variables = space.variables.values()
    counts = [int(x) if variable._discrete and x % 1 == 0 else x for x, variable in zip(point, variables, strict=True)]
    with on_plain_numbers():
        try:
            returned = function(**keywords(space, point, np.array))
        except (TypeError, IndexError):  # a discrete input may serve as a count or an index
            if not any(isinstance(value, int) for value in counts):
                raise
            returned = function(**keywords(space, counts, np.array))
    return [np.array(value, float) for value in named_outputs(returned).values()]


def solver_in_check(call: Call, arguments: Sequence[Array]) -> Array:
    """A call that was cut out really runs, as it does in a plain call of the model."""
    if not call.settings.cut_out:
        return _mock_solver(call, arguments)
    if any(np.isnan(argument).any() for argument in arguments):
        return np.full(call.shape, np.nan)
    return call.settings.layout.pack(call.function(*(np.array(argument)[()] for argument in arguments)))


def _mock_solver(call: Call, arguments: Sequence[Array]) -> Array:
    """A smooth function of the arguments, so that the check never runs the user's solver."""
    bound: Any = call.function  # a loop's counter is an operand in the graph, but a fixed integer in a plain call
    given, _ = trees.flatten(bound.arguments(arguments), trees.is_record)
    leaves = [leaf for leaf in given if isinstance(leaf, Real | np.ndarray | np.bool_)]
    numbers = [np.asarray(leaf, float) for leaf in leaves if np.asarray(leaf).dtype.kind in "biuf"]
    phase = sum(np.sum(np.arcsinh(number)) / (i + 1) for i, number in enumerate(numbers))
    return (1 + 0.25 * np.sin(phase + np.arange(math.prod(call.shape)) ** 2)).reshape(call.shape)[()]


def _gap(a: Array, b: Array) -> float:
    with np.errstate(all="ignore"):
        agree = (a == b) | ~(np.isfinite(a) | np.isfinite(b))
        return float(np.max(np.where(agree, 0.0, np.nan_to_num(abs(a - b), nan=math.inf, posinf=math.inf))))


def _varying_result(function: Callable[..., Any]) -> TraceError:
    cause = "A call that cannot be traced returns another type or shape at some points."
    remedy = "Wrap it in a function that always returns the same shape, and pass that to graphuq.external."
    return TraceError(located(cause, remedy, definition_line(function)))


def _disagreement(function: Callable[..., Any], detail: str) -> TraceError:
    return TraceError(
        located(
            f"The traced graph disagrees with a plain call of the model: {detail}.",
            "A model must be a pure function of its inputs. Look for random numbers (declare them as inputs), state "
            "that outlives a call, an array updated in place under two names, or a try block or type test that "
            "treats traced values differently.",
            definition_line(function),
        )
    )
