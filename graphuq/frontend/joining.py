"""Joins the results of a function's paths into one value."""

import dis
from collections.abc import Callable, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from graphuq.errors import EvaluationError, TraceError
from graphuq.frontend import objects
from graphuq.frontend.paths import Outcome, Paths
from graphuq.frontend.recording import Check, is_library, last_user_line, located, untraceable
from graphuq.frontend.traced import Traced, apply, lift


class DomainError(ValueError):
    """What a function of the math module raises outside its domain."""


class RangeError(OverflowError):
    """What a function of the math module raises if its result is too large."""


class _MismatchError(Exception):
    """The paths' results differ in more than their numbers."""


def for_caller(paths: Paths, outcomes: list[Outcome], given: Any) -> Any:
    """Return or raise as a call does. Where the paths cannot be joined, the caller's own path forks.

    `given` leads to the objects that existed before the call.
    """
    if len(outcomes) > 1 and not all(isinstance(outcome.error, TraceError) for outcome in outcomes):
        for outcome in outcomes:
            if outcome.error and paths.decide(paths.conjunction(outcome.decisions)):
                raise outcome.error
        returned = [outcome for outcome in outcomes if not outcome.error] or outcomes
        with suppress(_MismatchError):
            return _joined(paths, returned, _aliases(paths, returned, given))
        taken = (outcome for outcome in returned[:-1] if paths.decide(paths.conjunction(outcome.decisions)))
        outcomes = [next(taken, returned[-1])]
    if outcomes[0].error:
        raise outcomes[0].error
    return outcomes[0].value


def _aliases(paths: Paths, outcomes: list[Outcome], given: Any) -> set[int]:
    """Return the ids of the objects that must not be joined, since a later write would miss the original.

    Where the samples decide every fork, the check against plain calls finds such a write, and so all may be joined.
    """
    conditions = {condition for outcome in outcomes for condition, _ in outcome.decisions}
    if all(paths.samples.everywhere(condition) is not None for condition in conditions):
        return set()
    return {id(owner(item)) for item in objects.reachable(given) if is_mutable(item)}


def is_mutable(value: Any) -> bool:
    return bool(value.shape) if isinstance(value, Traced) else not isinstance(value, (tuple, *objects.ATOMS))


def owner(value: Any) -> Any:
    """Return the array that a view shows, or else the value itself."""
    base = value._base if isinstance(value, Traced) else value.base if isinstance(value, np.ndarray) else None
    return value if base is None else base


def on_all_paths(paths: Paths, run: Callable[[], Any]) -> Any:
    """Return the one result of a model or a loop's body. A path that raises becomes a status that names its points."""
    outcomes = paths.explore(run)
    returned = [outcome for outcome in outcomes if not outcome.error]
    for outcome in outcomes:
        if outcome.error and not (returned and is_deliberate(outcome.error)):
            raise outcome.error
        if outcome.error:
            cause = f"The model raises {type(outcome.error).__name__}{{where}}: {outcome.error}"
            remedy = "Handle that case in the model, or bound the input with .truncated(lower, upper)."
            check = Check(located(cause, remedy, last_user_line(outcome.error)), EvaluationError)
            paths.recording.require(paths.literal(paths.conjunction(outcome.decisions), False), check)
    try:
        return _joined(paths, returned, set())
    except _MismatchError as mismatch:
        remedy = "Return the same names and shapes on every path."
        raise untraceable(f"One path returns {mismatch.args[0]!r}, and another {mismatch.args[1]!r}.", remedy) from None


def is_deliberate(error: Exception) -> bool:
    """Tell whether a `raise` or an `assert` of the model's made an error. Any other may be the tracer's doing."""
    last: Any = error.__traceback__
    while last.tb_next:
        last = last.tb_next
    code = last.tb_frame.f_code
    raised = dis.opname[code.co_code[last.tb_lasti]] == "RAISE_VARARGS" and not is_library(code.co_filename)
    return raised or isinstance(error, DomainError | RangeError)


def _joined(paths: Paths, outcomes: Sequence[Outcome], aliases: set[int], depth: int = 0) -> Any:
    """The outcomes are the leaves of a tree, and agree in their first `depth` decisions."""
    while len(outcomes) > 1 and len({outcome.decisions[depth][1] for outcome in outcomes}) == 1:
        depth += 1
    if len(outcomes) == 1:
        if outcomes[0].error:
            raise outcomes[0].error
        return outcomes[0].value
    a, b = ([outcome for outcome in outcomes if outcome.decisions[depth][1] is side] for side in (True, False))
    condition = a[0].decisions[depth][0]
    if_true, if_false = (_joined(paths, side, aliases, depth + 1) for side in (a, b))
    return _selected(paths, condition, if_true, if_false, aliases, objects.DEEPEST)


def _is_numeric(value: Any) -> bool:
    return isinstance(value, Traced | Real | np.bool_) or (type(value) is np.ndarray and value.dtype.kind in "biuf")


def _selected(paths: Paths, condition: int, a: Any, b: Any, aliases: set[int], depth: int) -> Any:
    if a is b or (isinstance(a, objects.ATOMS) and objects.snapshot(a) == objects.snapshot(b)):
        return a
    if id(owner(a)) in aliases or id(owner(b)) in aliases:
        raise _MismatchError(a, b)
    if _is_numeric(a) and _is_numeric(b) and np.shape(a) == np.shape(b):
        if not isinstance(a, Traced) and objects.snapshot(a) == objects.snapshot(b):
            return a
        source = paths.builder.nodes[condition].source
        with paths.recording.labelled(source):
            return apply("where", Traced(paths.recording, condition), lift(a), lift(b))
    first, second = objects.parts_of(a), objects.parts_of(b)
    if not (depth and first and second and first[0] == second[0]):
        raise _MismatchError(a, b)
    pairs = zip(first[1], second[1], strict=True)
    return objects.rebuilt(a, [_selected(paths, condition, x, y, aliases, depth - 1) for x, y in pairs])
