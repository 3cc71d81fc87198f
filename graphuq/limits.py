"""Limits on the size of work, and the means to raise them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real

from graphuq.errors import InputError, LimitError

DEFAULTS = {
    "points": 1e10,  # grid points that a study visits
    "memory": 4e9,  # bytes of values held at once
    "operations": 2e6,  # size of a traced graph
    "nesting": 16,  # loops inside loops
    "paths": 64,  # through the Python branches of one function
    "level": 1000,  # nodes of a one-dimensional rule
    "terms": 1e5,  # of an expansion that is listed, in a table or in SymPy
    "file_bytes": 1e9,  # a table or a solver's output that is read
    "design_seconds": 120,  # estimated time to design one quadrature rule
    "planning_seconds": 3,  # of that, what one step towards a tolerance may take, unless a store is given
    "refinement_seconds": 5,  # estimated time of one step towards a tolerance
    "emulator_arguments": 8,  # numbers that vary among a stage's arguments; a wider stage gets no emulator
    "emulator_runs": 500,  # of one stage, for its emulator
    "tail_seconds": 10,  # estimated time to sample a model for its tails; past it, they come from its surrogate
}

_current: ContextVar[dict[str, float]] = ContextVar("limits", default=DEFAULTS)


@contextmanager
def limits(**changes: float) -> Iterator[None]:
    """Apply `changes` to the limits on work, inside a `with` block: `with graphuq.limits(points=1e11): ...`."""
    for name, value in changes.items():
        if name not in DEFAULTS:
            raise InputError(f"There is no limit called {name!r}. The limits are: {', '.join(DEFAULTS)}.")
        if not isinstance(value, Real) or not value > 0:
            raise InputError(f"The limit {name!r} must be a positive number, not {value!r}.")
    token = _current.set(_current.get() | changes)
    try:
        yield
    finally:
        _current.reset(token)


def limit(name: str) -> float:
    return _current.get()[name]


def enforce(name: str, amount: float, need: str, alternative: str) -> None:
    """Refuse `amount` if it is past the limit. `need` is a sentence with {} where the amount goes."""
    if amount > limit(name):
        raise LimitError(
            f"{need.replace('{}', format_count(amount), 1)}, and the limit is {format_count(limit(name))}. "
            f"{alternative}, or raise the limit: `with graphuq.limits({name}=...)`, or --limit {name}=..."
        )


def format_count(amount: float) -> str:
    """Print a count in full while it is readable. Grid sizes can exceed the range of a float."""
    if 0 < amount < 10 and amount % 1:
        return f"{amount:.2g}"
    if amount < 1e13:
        return f"{round(amount):,}"
    if amount == math.inf:
        return "over 1e300"
    exponent = math.floor(math.log10(amount))
    return f"{10 ** (math.log10(amount) - exponent):.3g}e{exponent}"
