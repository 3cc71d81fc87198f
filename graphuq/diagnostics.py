"""Warnings as data. Logic reads a diagnostic's code, and only people read its message."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import StrEnum, auto

from graphuq.errors import warn


class Code(StrEnum):
    """What a diagnostic is about. Saved results hold these names, so add members, and never rename a released one."""

    @classmethod
    def _missing_(cls, value: object) -> "Code":
        return cls.UNCODED

    UNCODED = auto()  # from a result that was saved before diagnostics had codes, or with a code of a later release

    # The trace
    UNCHECKED_GRAPH = auto()
    CAUGHT_TRACE_ERROR = auto()
    UNTRACED_CALL = auto()
    UNSEEN_SWITCH = auto()  # in time, of an ODE's rates

    # Any method
    NOT_CONVERGED = auto()
    OVER_BUDGET = auto()
    HEAVY_TAILED_INPUT = auto()
    HEAVY_TAILED_OUTPUT = auto()
    NOT_SMOOTH = auto()
    CONSTANT_OUTPUT = auto()  # at every point so far, though the graph says that it can vary
    REVERSED_FIDELITIES = auto()
    INACCURATE_SURROGATE = auto()
    UNSETTLED_SHAPE_MOMENTS = auto()
    UNTRACED_BRANCH = auto()  # in the sample for tails, when the model has changed or is not at hand
    UNSEEN_BRANCH = auto()  # or a declared value, that no point took
    POLE = auto()
    OUTSIDE_DOMAIN = auto()
    RANDOM_SOLVER = auto()
    LOOSE_INTEGRATION = auto()

    # Polynomial chaos
    FAILED_OFF_GRID = auto()
    NODES_BETWEEN_VALUES = auto()
    UNRESOLVED_JUMP = auto()
    UNEXPLAINED_VARIANCE = auto()
    ALIASED_INTERACTIONS = auto()
    OSCILLATING_SURROGATE = auto()
    MOVING_JUMP = auto()
    INFINITE_SLOPE = auto()
    NO_SLOPE = auto()
    INFEASIBLE_DESIGN = auto()

    # Collocation
    NO_ERROR_ESTIMATE = auto()
    STOPPED_EARLY = auto()
    OFF_GRID_MISMATCH = auto()
    UNCHECKED_OFF_GRID = auto()
    INACTIVE_INPUT = auto()
    SPREAD_NEAR_ROUNDING = auto()
    UNSTABLE_FIDELITY = auto()
    EQUAL_DECLARED_COSTS = auto()
    CHANGED_SOLVER = auto()

    # Sampling
    BIASED_RANK_INDICES = auto()
    MODELS_AGREE_EXACTLY = auto()
    NEGATIVE_VARIANCE = auto()
    MISMATCHED_INPUTS = auto()
    CAPPED_SAMPLES = auto()
    REPEATED_RUNS = auto()
    CORRELATED_RUNS = auto()
    NON_RANDOM_RUNS = auto()

    # Regression, and tables of runs
    FAILED_RUNS = auto()
    DOUBTFUL_RUN = auto()
    ASSUMED_DISTRIBUTION = auto()
    RUNS_OUTSIDE_DISTRIBUTION = auto()
    RUNS_UNLIKE_DISTRIBUTION = auto()
    NOISY_RUNS = auto()
    TOO_FEW_RUNS = auto()
    FEW_DISTINCT_VALUES = auto()
    EXTRAPOLATION = auto()
    ILL_CONDITIONED_FIT = auto()
    NOT_SPARSE = auto()
    UNVALIDATED_INPUTS = auto()

    # Verification and validation
    COARSE_RULE = auto()


class Topic(StrEnum):
    """A group of a result's fields, to which a diagnostic can be confined."""

    INDICES = auto()
    TAILS = auto()
    SHAPE = auto()  # skewness and kurtosis


@dataclass(frozen=True)
class Diagnostic:
    """One with a topic is not in `result.warnings`. It is issued when a field of that topic is read."""

    code: Code
    message: str
    topic: Topic | None = None
    output: int | None = None  # with a topic: the position of the output that it concerns, or None for all


def issue(diagnostics: Iterable[Diagnostic]) -> None:
    """Warn of each diagnostic that has no topic."""
    for diagnostic in diagnostics:
        if diagnostic.topic is None and not _withheld.get():
            warn(diagnostic.message)


_withheld: ContextVar[bool] = ContextVar("withheld", default=False)


@contextmanager
def withheld() -> Iterator[None]:
    """Issue none, for a result that may be discarded. The result still keeps them."""
    token = _withheld.set(True)
    try:
        yield
    finally:
        _withheld.reset(token)
