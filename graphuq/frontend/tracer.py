"""Traces a model's function into a Program, by the first of three ways that a plain call of it confirms.

1. The function runs as it is, on traced values. This serves for NumPy code, and is the quickest.
2. It runs with its code instrumented, which adds Python's branches, `math` and libraries, and cuts out what fails.
3. All of it runs as one solver.
"""

import gc
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from graphuq import progress
from graphuq.diagnostics import Code, Diagnostic
from graphuq.errors import GraphUQError, LimitError, TraceError
from graphuq.frontend.containers import as_array
from graphuq.frontend.fingerprint import UNWATCHABLE, fingerprint
from graphuq.frontend.paths import GUARD, Paths
from graphuq.frontend.program import Output, Program, definition_line, keywords, named_outputs
from graphuq.frontend.recording import MistakeError, Recording, last_user_line, located, tracing, user_line
from graphuq.frontend.refusals import EXTERNAL_RESULT
from graphuq.frontend.samples import Samples, sample_points
from graphuq.frontend.traced import Traced, lift
from graphuq.frontend.validation import validate
from graphuq.ir.graph import Array, Source, ancestors, mask_of, nested
from graphuq.ir.rolling import rolled
from graphuq.probability.space import Space

WATCHED_CALLS = 200
SHOWN_CUTS = 3


class Request(NamedTuple):
    function: Callable[..., Any]
    space: Space
    strict: bool
    witnesses: Array | None = None  # more sample points, by row, which earlier graphs had no path for


@progress.task("Tracing")
def trace(request: Request, floats: tuple[str, ...]) -> Program:
    """`floats` names the fixed inputs that stay inputs of the graph, unless the function needs them as numbers."""
    required = floats if request.space.varied else ()
    if floats != required:
        with suppress(TraceError):
            return _traced(request, floats)
    try:
        return _traced(request, required)
    except TraceError as error:
        if request.strict or isinstance(error, MistakeError):
            raise
        return as_one_solver(request, error, required)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A long loop makes many nodes and no garbage. Looking through them for cycles takes a third of its trace."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def _objects_allowed() -> Iterator[None]:
    """SciPy warns of the arrays of objects that only a trace gives it. `catch_warnings` would drop new filters."""
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", re.compile("Calling .* of dtype=object"), DeprecationWarning, None, 0))
    try:
        yield
    finally:
        with suppress(ValueError):  # the model has reset the filters
            filters.remove(entry)


def _traced(request: Request, parameters: tuple[str, ...]) -> Program:
    program = None
    with suppress(TraceError):
        if request.witnesses is None:
            with _collector_paused(), _objects_allowed():
                program = _Pass(request, parameters).run()
            if not program.in_place:
                return _validated(program, request)
    try:
        return _instrumented(request, parameters)
    except TraceError:
        if program is None:
            raise
        return _validated(program, request)  # it is right if the array that it updates has no other name


def _instrumented(request: Request, parameters: tuple[str, ...]) -> Program:
    from graphuq.frontend.interception import DiscardPass, Hints, Interceptor

    hints = Hints()
    while True:
        attempt = _Pass(request, parameters).with_samples()
        recording, may_cut = attempt.recording, not (request.strict or attempt.recording.parameters)
        interceptor = recording.interceptor = Interceptor(recording, hints, attempt.cutter, may_cut)
        try:
            program = attempt.run()
        except (DiscardPass, TraceError):
            if interceptor.learnt:
                continue
            raise
        if interceptor.learnt:
            continue
        points = recording.paths.samples.points[list(recording.paths.witnesses)]
        try:
            return _validated(program, request, points)
        except TraceError:
            if not (hints.join_calls and len(points)):
                raise
            hints.join_calls = False  # a function that ran twice may have a side effect that was not seen


def as_one_solver(request: Request, reason: TraceError, parameters: tuple[str, ...] = ()) -> Program:
    from graphuq.frontend.cut_out import NotCutError, Origin

    attempt, function = _Pass(request, parameters).with_samples(), request.function
    origin = Origin(str(getattr(function, "__name__", type(function).__name__)), str(reason))

    def solver(**inputs: Any) -> Any:
        try:
            outputs = attempt.cutter.cut(_WholeModel(function), (), inputs, origin, guarded=False)
        except NotCutError as failure:
            plain = failure.plain_error
            if plain is None or str(plain) in str(reason) or isinstance(plain, GraphUQError):
                raise reason from None
            line = last_user_line(plain)
            raise TraceError(
                f"{reason}\n" + located(f"On plain numbers the model raises {plain!r}.", "", line)
            ) from plain
        return outputs.get(None, outputs)

    return _validated(attempt.run(solver), request, whole=True)


class _WholeModel:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, /, **inputs: Any) -> dict[str | None, Any]:
        inputs = {name: value.copy() if isinstance(value, np.ndarray) else value for name, value in inputs.items()}
        return _outputs(self.function(**inputs), self.function, _real_array)


def _real_array(value: Any) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" and not all(isinstance(item, Real) for item in array.flat):
        raise TraceError(f"The model returned {value!r:.80}, but its outputs must be real numbers.")
    return np.where(np.ma.getmask(value), np.nan, array.astype(float))


def _validated(program: Program, request: Request, points: Sequence[Any] = (), whole: bool = False) -> Program:
    diagnostics = validate(program, request.function, request.space, points, request.witnesses, whole)
    return replace(program, diagnostics=(*program.diagnostics, *diagnostics))


class _Pass:
    """One run of the function on traced values."""

    cutter: Any = None

    def __init__(self, request: Request, parameters: tuple[str, ...]) -> None:
        self.request, self.space, self.parameters = request, request.space, parameters
        self.recording = recording = Recording()
        self.inputs = [recording.builder.input() for _ in (*self.space.names, *parameters)]
        recording.variables = self.inputs[: len(self.space.names)]
        self.externals = recording.on_external = _ExternalStates()
        if not self.space.varied:
            recording.parameters = mask_of(range(len(self.space.names), len(self.inputs)))
        recording.discrete = mask_of(
            p for p, variable in enumerate(self.space.variables.values()) if variable._discrete
        )

    def with_samples(self) -> "_Pass":
        from graphuq.frontend.cut_out import CallCutter

        points, recording = sample_points(self.space), self.recording
        points = points if self.request.witnesses is None else np.vstack([points, self.request.witnesses])
        fixed = np.broadcast_to(
            [self.space.fixed[name] for name in self.parameters], (len(points), len(self.parameters))
        )
        recording.paths = Paths(recording, Samples(recording.builder, self.inputs, np.hstack([points, fixed])))
        self.cutter = CallCutter(recording, self.space.names)
        return self

    def _arguments(self) -> tuple[tuple[()], dict[str, Any]]:
        traced, count = [Traced(self.recording, node) for node in self.inputs], len(self.space.names)
        return (), keywords(self.space, traced[:count], lift, dict(zip(self.parameters, traced[count:], strict=True)))

    def run(self, function: Callable[..., Any] | None = None) -> Program:
        recording, function = self.recording, function or self.request.function

        def finish(returned: Any) -> dict[str | None, Traced]:
            return _outputs(returned, self.request.function, lambda value: lift(as_array(value)).astype(float))

        try:
            with tracing(recording):
                if recording.interceptor:
                    outputs = recording.interceptor.as_body(function, self._arguments, finish)
                else:
                    outputs = finish(function(**self._arguments()[1]))
        except GraphUQError:
            raise
        except Exception as error:
            raise _explained(error, recording, self.externals) from error
        self.externals.check()
        if recording.refusal:  # the function caught it, and went on in a way that a plain call would not
            raise recording.refusal
        if recording.lost_booleans:
            cause = "Conditions were put in an array of objects, where adding them would not count them."
            raise TraceError(f"{cause} Build the array with np.stack([...]).")
        return self._program(outputs)

    def _program(self, outputs: dict[str | None, Traced]) -> Program:
        recording, builder, count = self.recording, self.recording.builder, len(self.inputs)
        guards = list(recording.paths.path.guards.values()) if recording.paths else []
        statuses = [*((GUARD, node) for node in guards), *recording.scopes[0].checks.items()]
        nodes = [*(value.node for value in outputs.values()), *(node for _, node in statuses)]
        if any(builder.variables[node] >> count for node in nodes):
            leaked = [builder.nodes[i] for i in ancestors(builder.nodes, nodes) if builder.variables[i] >> count]
            cause = "A value from inside a loop's body is used outside it, but the body is traced only once."
            remedy = "Return it from the body, in the state or as scan's second result."
            raise TraceError(located(cause, remedy, next((node.source for node in leaked if node.op != "input"), None)))
        described, checks = tuple(Output(name, v.shape) for name, v in outputs.items()), tuple(c for c, _ in statuses)
        graph, names = rolled(builder, self.inputs, nodes), tuple(self.space.names)
        noted = tuple(dict.fromkeys(recording.diagnostics))
        program = Program(graph, names, self.parameters, described, checks, bool(recording.stale_buffers), noted)
        held = (name for position, name in enumerate(self.parameters, len(names)) if recording.held >> position & 1)
        program = replace(program, held=tuple(held))
        return self._noting_cuts(program) if self.cutter and self.cutter.origins else program

    def _noting_cuts(self, program: Program) -> Program:
        from graphuq.frontend.cut_out import solver_of
        from graphuq.frontend.shared_runs import with_shared_runs

        solvers = filter(None, map(solver_of, nested(program.graph.nodes)))
        if not (origins := list(dict.fromkeys(self.cutter.origins[solver] for solver in solvers))):
            return program
        names = ", ".join(dict.fromkeys(origin.name for origin in origins))
        lines = [
            f"{names} cannot be traced, and so runs as a solver. The results are right, but that part is not compiled: "
            "it runs in Python, once for each distinct set of its arguments, and graphuq cannot see which of them "
            "matter or where it is not smooth.",
            *(origin.note for origin in origins[:SHOWN_CUTS]),
            *[f"… and {len(origins) - SHOWN_CUTS} more calls."] * (len(origins) > SHOWN_CUTS),
        ]
        diagnostic = Diagnostic(Code.UNTRACED_CALL, "\n".join(lines))
        return replace(program, graph=with_shared_runs(program.graph), diagnostics=(*program.diagnostics, diagnostic))


class _ExternalStates:
    """An external function runs after the trace, and so sees only the last state of what it refers to."""

    def __init__(self) -> None:
        self.seen: list[tuple[Any, bytes, Source | None]] = []

    def __call__(self, call: Any) -> None:
        if len(self.seen) < WATCHED_CALLS:
            self.seen.append((call, self._state(call), user_line()))

    def _state(self, call: Any) -> bytes:
        return fingerprint(None, call.function.function, [slot.value for slot in call.function.slots if slot])

    def check(self) -> None:
        for call, state, source in self.seen:
            if not state.startswith(UNWATCHABLE) and self._state(call) != state:
                cause = f"The external {call.name} sees a variable that is traced, or changes after this call."
                raise TraceError(located(cause, "It runs later, so pass that value as an argument.", source))


def _outputs(returned: Any, function: Callable[..., Any], convert: Callable[[Any], Any]) -> dict[str | None, Any]:
    def refuse(what: str) -> TraceError:
        remedy = "Return a number, an array, or a dict of them with strings as keys."
        return TraceError(located(f"The model returned {what}.", remedy, definition_line(function)))

    if isinstance(returned, Mapping) and not (returned and all(isinstance(key, str) for key in returned)):
        raise refuse(f"a dict with the keys {list(returned)}")
    outputs = {}
    for name, value in named_outputs(returned).items():
        label = "" if name is None else f" as {name!r}"
        if value is None or isinstance(value, Mapping | str | set):
            raise refuse(("None" if value is None else f"a {type(value).__name__}") + label)
        try:
            outputs[name] = convert(value)
        except ValueError:
            raise refuse(f"a {type(value).__name__} of unequal shapes{label}") from None
        if outputs[name].size == 0:
            raise refuse(f"an empty array{label}")
    return outputs


def _explained(error: Exception, recording: Recording, externals: _ExternalStates) -> GraphUQError:
    """Turn any exception from the model into one of ours that has the user's line."""
    if isinstance(error.__cause__, TraceError | LimitError):  # NumPy wraps what __float__ raises
        return type(error.__cause__)(str(error.__cause__))
    source = last_user_line(error)
    refusal = str(recording.latest_refusal or "")
    if source and source.quote() in refusal and isinstance(error, IndexError | TypeError):
        return TraceError(refusal)  # NumPy tried the value as an index, and then raised an error of its own
    remedy = "If the line works on plain numbers, write it with NumPy operations or wrap it with graphuq.external."
    undeclared = any(call.shape == () for call, _, _ in externals.seen)
    if undeclared and re.search("traced|0-dimensional|only integers, slices", str(error)):
        remedy = EXTERNAL_RESULT
    return TraceError(located(f"Tracing the model raised {type(error).__name__}: {error}", remedy, source))
