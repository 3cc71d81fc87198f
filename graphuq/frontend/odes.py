"""`graphuq.ode`: checks its arguments, records its node, and reports the points at which it fails."""

import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from graphuq.diagnostics import Code, Diagnostic, issue
from graphuq.errors import EvaluationError, GraphUQError, InputError
from graphuq.frontend import trees
from graphuq.frontend.control import REPORTED, as_body, check_max_steps, nan_on_failure, require
from graphuq.frontend.external import substitute
from graphuq.frontend.implicit import floats, unpacked
from graphuq.frontend.integration.integrator import Failures, Integrator
from graphuq.frontend.integration.switches import time_pieces
from graphuq.frontend.integration.untraced import LoggedPieces
from graphuq.frontend.recording import Recording, active, located, untraceable, user_line
from graphuq.frontend.surface.constants import is_uncertain, plain
from graphuq.frontend.traced import Traced, lift
from graphuq.frontend.tracer import Request, trace
from graphuq.frontend.validation import solver_in_check
from graphuq.ir.graph import Ode, nested
from graphuq.ir.interpreter import interpret
from graphuq.ir.loops import Carry, close_loop
from graphuq.probability import Uniform
from graphuq.probability.space import Space

LEAST_RTOL = 1e-14  # a step's own rounding is a few times 1e-16
TIME_NAMES = ("t", "time")  # odeint takes the time second
UNREPEATABLE = (
    "ode's rates differ between two calls with the same time and state.",
    "Declare random numbers as inputs. For noise in time, or a switch that remembers its position, take steps with "
    "graphuq.scan.",
)


def ode(
    rates: Callable[[Any, Any], Any],
    state: Any,
    times: Any,
    *,
    stiff: bool = False,
    rtol: float = 1e-8,
    atol: Any = None,
    max_steps: int = 100_000,
) -> Any:
    """Integrate d(state)/dt = rates(time, state), and return the state at each of the times, a row each.

    Each point takes its own steps. Points that cannot finish raise a ConvergenceError.

    rates       A function of the time and the state. It returns the derivatives, laid out like the state.
    state       The value at the first time: a number, a list, tuple or array, or a dict, named tuple or dataclass of
                those.
    times       The times of the results, starting with the initial one.
    stiff       Use an implicit method, for time scales that differ widely.
    rtol, atol  Each state's error in a step stays below rtol * |state| + atol. `atol` is a number, or is laid out like
                the state. By default it is 1e-6 * rtol of each state's peak so far.
    max_steps   The most steps, besides those that end at one of the times.
    """
    _check_rates(rates)
    layout, times = _Layout(state), _checked_times(times)
    check_max_steps(max_steps)
    if not isinstance(stiff, bool | np.bool_):
        raise _refused(f"stiff must be True or False, not {stiff!r}.")
    integrator = Integrator(bool(stiff), _checked_rtol(rtol), _checked_atol(atol, layout), int(max_steps))
    rates = as_body(rates)

    def function(time: Any, state: Any) -> Any:
        # A check inside the rates may fail at a trial point. That step is then rejected.
        return nan_on_failure(lambda: layout.vector(rates(time, layout.tree(state[0]))), layout.size)[None]

    if (recording := active.get()) is None:
        states, *failures = _plain(integrator, partial(_guarded, function), rates, layout, times)
    else:
        states, *failures = _recorded(recording, integrator, function, lift(layout.start[None]), lift(times))
    for reached, (failure, remedy) in zip(failures, _messages(integrator), strict=True):
        require(np.isnan(reached), failure, remedy, reported=reached)
    return layout.tree(states[:, 0])


def _messages(integrator: Integrator) -> Failures:
    stopped = f"There, it stopped at time {REPORTED}. "
    stiff = "" if integrator.stiff else "If its time scales differ widely, set stiff=True. "
    return Failures(
        stalled=(
            "ode could not advance",
            f"{stopped}The state or its rates become NaN or infinite at that time, or no step meets the tolerance. "
            "End the times earlier, guard the rates (as in np.sqrt(np.maximum(x, 0))), or raise rtol or atol.",
        ),
        stiff=("ode found the equations stiff", f"{stopped}Set stiff=True."),
        exhausted=(
            f"ode did not finish in {integrator.max_steps:,} steps",
            f"{stopped}{stiff}If a condition on the state switches back and forth, smooth it, as with np.tanh. "
            "Otherwise raise rtol, atol or max_steps.",
        ),
    )


def _recorded(
    recording: Recording, integrator: Integrator, function: Callable[..., Any], state: Traced, times: Traced
) -> list[Traced]:
    builder = recording.builder
    with recording.body(), np.errstate(all="ignore"):
        argument, time = builder.input(state.shape), builder.input()
        recording.starts_as([(argument, state.node), (time, times[0].node)])
        value = _repeatable(recording, lambda: function(Traced(recording, time), Traced(recording, argument)))
    for index in range(time, len(builder.nodes)):
        call, bits = builder.nodes[index].call, builder.variables[index]
        if call and call.settings.cut_out and bits & builder.variables[time] and not bits & builder.variables[argument]:
            recording.diagnostics.append(_unseen_switches())
    # At the points of other paths, the state is NaN and so the integration stops at once.
    (start,) = recording.paths.masked((state.node,)) if recording.paths else (state.node,)
    carries, streams = [Carry(argument, start, value)], [(time, times.node)]
    results = close_loop(recording.here(), "ode", len(times), carries, streams, kind=partial(Ode, iteration=integrator))
    return [Traced(recording, result) for result in results]


def _repeatable(recording: Recording, rates: Callable[[], Any]) -> int:
    """Return the node of the rates. The graph's check may not enter a branch that leaves state behind, so this does."""
    value, nodes = lift(rates()).node, recording.builder.nodes
    size = len(nodes)
    # Equal operations share a node, except loops and calls.
    if recording.paths and lift(rates()).node != value and not any(node.body or node.call for node in nodes[size:]):
        raise untraceable(*UNREPEATABLE)
    return value


def _guarded(function: Callable[..., Any], time: Any, state: Any) -> Any:
    """Give NaN as compiled code does, where the math module raises an error."""
    try:
        return function(np.float64(time), state)
    except (ArithmeticError, ValueError) as error:
        if isinstance(error, ValueError) and not str(error).startswith(("math domain", "expected a")):
            raise
        return np.full(state.shape, np.nan)


def _plain(
    integrator: Integrator, function: Callable[..., Any], rates: Callable[..., Any], layout: "_Layout", times: Any
) -> list[Any]:
    start = layout.start[None]
    if substitute.get():  # a graph is being checked, and its interpreter does not look for jumps
        return integrator(function, start, times)

    def check_repeats() -> None:
        if np.any(abs(function(times[0], start) - first) > integrator.rtol * abs(first)):
            raise _refused(*UNREPEATABLE)

    with np.errstate(all="ignore"):
        first = function(times[0], start)
        pieces = _plain_pieces(rates, layout, times)
        check_repeats()
        results = integrator(function, start, times, pieces=pieces)
        check_repeats()
    if isinstance(pieces, LoggedPieces) and not pieces.complete:
        issue([_unseen_switches()])
    return results


def _unseen_switches() -> Diagnostic:
    cause = "ode's rates pass the time to code that cannot be traced, so a step may pass over a short pulse there."
    remedy = "Use np.where or np.interp for a schedule, or list the start and the end of each pulse among the times."
    return Diagnostic(Code.UNSEEN_SWITCH, located(cause, remedy, user_line()))


def _plain_pieces(rates: Callable[..., Any], layout: "_Layout", times: Any) -> Callable[[Any], Any] | None:
    """On plain numbers too, the rates are traced if they can be, so that no step passes over a pulse."""

    def model(unused: Any) -> Any:
        return trees.flatten(ode(rates, layout.tree(layout.start), times[:2]))[0][0]

    try:
        graph = trace(Request(model, Space({"unused": Uniform(0, 1)}), strict=True), ()).graph
    except GraphUQError:
        return LoggedPieces(lambda time: rates(time, layout.tree(layout.start)))
    node = [node for node in graph.nodes if node.op == "ode"][-1]
    pieces = time_pieces(node.parameter.body)
    if pieces is None or len(node.operands) > 2 or any(inner.call for inner in nested(pieces.nodes)):
        return None
    return lambda time: interpret(pieces, [0.0, time], solver_in_check)[0]


def _refused(cause: str, remedy: str = "") -> InputError:
    return InputError(located(cause, remedy, user_line()))


def _check_rates(rates: Any) -> None:
    if not callable(rates):
        raise _refused(f"ode's first argument is a function, not {rates!r:.60}.", "Call ode(rates, state, times).")
    try:
        names = list(inspect.signature(rates).bind(0.0, 0.0).arguments)
    except ValueError:  # it has no signature
        return
    except TypeError:
        remedy = "Define it inside the model, so that it sees the inputs, or pass lambda t, y: rates(t, y, k)."
        raise _refused(f"ode calls rates(time, state), not rates{inspect.signature(rates)}.", remedy) from None
    if names[-1] in TIME_NAMES and names[0] not in TIME_NAMES:
        cause = f"ode calls rates(time, state), but these rates take ({', '.join(names)})."
        raise _refused(cause, "Swap the arguments, or rename the second if it is the state.")


def _checked_rtol(rtol: Any) -> float:
    rtol = float(rtol) if isinstance(rtol, Traced) else rtol
    if not isinstance(rtol, Real) or not LEAST_RTOL <= float(rtol) < 1:
        raise _refused(f"ode's rtol must be at least {LEAST_RTOL} and below 1, not {rtol!r}.")
    return float(rtol)


def _checked_atol(atol: Any, layout: "_Layout") -> tuple[float, ...] | None:
    if atol is None:
        return None
    given = layout.vector(atol, "atol") if _is_nest(atol) or np.ndim(atol) else _numbers(atol, "atol")
    values = np.broadcast_to(plain(given), layout.size)
    if not np.all((values >= 0) & (values < math.inf)):
        raise _refused(f"ode's atol must be finite and not negative, not {atol!r}.")
    return tuple(values.tolist())


def _checked_times(times: Any) -> Any:
    times = _numbers(times, "times")
    if times.ndim != 1 or len(times) < 2:
        cause = f"ode's times must be a vector of two or more, but have the shape {times.shape}."
        raise _refused(cause, "Give the start and then each time of output, as in [0, end] or np.linspace(0, end, 50).")
    with np.errstate(all="ignore"):
        steps = np.diff(times)
        ordered = np.isfinite(np.sum(steps)) & (np.min(steps) * np.max(steps) >= 0)
    failure, remedy = "ode's times are not finite and in order", "They may rise or fall, but not both."
    if is_uncertain(times):
        require(ordered, failure, remedy, EvaluationError)
    elif not ordered:
        raise _refused(f"{failure}.", remedy)
    return times


def _numbers(value: Any, what: str) -> Any:
    try:
        if value is None or isinstance(value, str) or (not is_uncertain(value) and np.iscomplexobj(value)):
            raise TypeError
        return floats(value)
    except (TypeError, ValueError):
        remedy = "Give real numbers in one array, or arrays of different shapes in a dict."
        raise _refused(f"ode's {what} cannot be {value!r:.80}.", remedy) from None


def _is_nest(value: Any) -> bool:
    """A plain list or tuple is an array, as it is for SciPy."""
    return isinstance(value, dict) or hasattr(value, "_fields") or trees.is_record(value)


class _Layout:
    """Packs a state into one vector, and back."""

    def __init__(self, state: Any) -> None:
        leaves, self.structure = trees.flatten(state, lambda value: not _is_nest(value))
        self.shapes = [_numbers(leaf, "state").shape for leaf in leaves]
        self.size = sum(map(math.prod, self.shapes))
        if not self.size:
            raise _refused("ode's state holds no numbers.", "Give a number, an array, or a dict of them.")
        self.start = self.vector(state, "state")

    def vector(self, tree: Any, what: str = "rates") -> Any:
        if len(self.structure) > 1 and self.structure[1] is None and type(tree) in (list, tuple):
            with suppress(TypeError):
                tree = self.structure[0](*tree)  # the rates of a named tuple, in its order
        leaves, structure = trees.flatten(tree, lambda value: not _is_nest(value))
        if not trees.same_structure(structure, self.structure):
            remedy = "Give one number for each state, in an array or under the same names."
            raise _refused(f"ode's {what} must be laid out like the state, and cannot be {tree!r:.80}.", remedy)
        parts = [_numbers(leaf, what) for leaf in leaves]
        for part, shape in zip(parts, self.shapes, strict=True):
            if part.shape != shape and [n for n in part.shape if n != 1] != [n for n in shape if n != 1]:
                cause = f"ode's {what} must have the state's shape {shape}, not {part.shape}."
                raise _refused(cause, "Give one number for each state.")
        return np.concatenate([part.reshape(-1) for part in parts])

    def tree(self, vector: Any) -> Any:
        return trees.unflatten(self.structure, unpacked(vector, self.shapes))
