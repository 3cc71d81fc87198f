"""The errors and warnings that graphuq raises on purpose."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

from graphuq.spelling import spelled

PACKAGE_DIRECTORY = str(Path(__file__).parent)
WRAPPERS = ("functools", "contextlib")  # whose frames lie between a user's line and a cached field or a `with`


class GraphUQError(Exception):
    """The base of every error that graphuq raises on purpose."""

    def __str__(self) -> str:
        return spelled(super().__str__())

    def __repr__(self) -> str:
        return spelled(super().__repr__())


class InputError(GraphUQError, ValueError):
    """An argument, a distribution or a model's declaration is not valid."""


class TraceError(GraphUQError):
    """The model does something that cannot be recorded in a graph."""


class LimitError(GraphUQError):
    """The work is past a stated limit; `graphuq.limits` raises it."""


class NotComputedError(GraphUQError):
    """A result was asked for a field that its method did not compute."""


class EvaluationError(GraphUQError):
    """The model failed at `count` points; `points` maps each input to its values at the first of them."""

    remote = ""  # if all those points lie far out in a tail, a clause that says so
    _runs: Callable[[], tuple[dict[str, Any], Any]] | None = None

    def __init__(self, message: str, count: int = 1, points: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.count = count
        self.points = points or {}

    def runs(self) -> tuple[dict[str, Any], Any]:
        """Return the inputs and outputs at the points of the grid method that failed, as `fit_pce` takes them.

        A failed run's outputs are NaN. Runs that the study had not yet made are made now.
        """
        if self._runs is None:
            raise NotComputedError("This error holds no runs to fit. Use monte_carlo with skip_failed=True.")
        return self._runs()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.args, {name: value for name, value in vars(self).items() if name != "_runs"}


class ConvergenceError(EvaluationError):
    """A `solve`, `fixed_point`, `ode` or `while_loop` did not finish at some points."""


class NewPathError(GraphUQError):
    """Some `points` take a branch that was not traced. A study catches this, traces again and starts over."""

    def __init__(self, message: str, count: int = 1, points: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.points = points or {}


class Failure(NamedTuple):
    """One failed run of a solver."""

    inputs: dict[str, Any]
    cause: str
    stderr: str
    directory: str | None


class SolverError(EvaluationError):
    """An external function failed; `failures` has each run's inputs, cause, stderr and directory."""

    def __init__(self, message: str, failures: Sequence[Failure] = ()) -> None:
        labels = failures[0].inputs if failures else ()
        super().__init__(message, len(failures), {label: [run.inputs[label] for run in failures] for label in labels})
        self.failures = list(failures)


class PendingError(GraphUQError):
    """A study waits for `count` results of an offline solver."""

    def __init__(self, message: str, count: int = 0) -> None:
        super().__init__(message)
        self.count = count


class GraphUQWarning(UserWarning):
    """A result was computed, but may be inaccurate or misread."""


@contextmanager
def with_remedy(remedy: str) -> Iterator[None]:
    """Add a method's own remedy to the error of a model that fails."""
    try:
        yield
    except EvaluationError as error:
        error.args = (f"{error.args[0]}\n{remedy}".rstrip(), *error.args[1:])
        raise


def warn(message: str) -> None:
    """Issue a GraphUQWarning that points at the first caller outside graphuq."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and (
        frame.f_code.co_filename.startswith(PACKAGE_DIRECTORY) or frame.f_globals.get("__name__") in WRAPPERS
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, GraphUQWarning, stacklevel=level)
