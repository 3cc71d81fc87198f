"""Why a study stopped, what kind of error it reports, and the diagnostics that several methods share."""

from collections.abc import Iterable
from enum import StrEnum, auto
from typing import NamedTuple

from graphuq.diagnostics import Code, Diagnostic
from graphuq.probability.space import Space


class StopReason(StrEnum):
    """Why an adaptive study ended before it met its tolerance."""

    BUDGET = auto()  # the one that the caller gave
    LIMIT = auto()  # one of `graphuq.limits`
    MODEL_FAILED = auto()
    HIGHEST_LEVEL = auto()
    NO_PROGRESS = auto()
    LEVELS_AGREE = auto()  # though they converge so slowly that the error is larger


class Stop(NamedTuple):
    reason: StopReason
    message: str  # a clause, which completes a diagnostic


class ErrorKind(StrEnum):
    """What `mean_error` and `std_error` are, where a result has them. Saved results hold these names."""

    BOUND = auto()  # an estimate of the largest absolute error, from refinement or validation
    STANDARD = auto()  # the standard error of a regression, or of an estimator that combines several models
    SAMPLE = auto()  # the standard error of the moments of one sample
    ROUGH = auto()  # an order of magnitude, too rough to validate by


# How the warning about a heavy-tailed input goes on, by what the method does with that input
FOR_EXPANSIONS = (
    ". It is {treatment}, but the output's moments may not exist either. "
    "Compare two levels, or bound it with .truncated(lower, upper)."
)
FOR_SAMPLES = (
    ". The errors of the output's mean and std hold only if it has moments of order 2 and 4. "
    "Its quantiles hold regardless."
)
FOR_VALIDATION = (
    ", so the output's mean and spread, or their uncertainties, may not exist. Truncate it, or use quantiles."
)


def heavy_tailed_inputs(space: Space, variables: Iterable[int], consequence: str) -> list[Diagnostic]:
    """Return a diagnostic for each of these variables that has no fourth moment."""
    names = [space.names[variable] for variable in variables]
    return [
        Diagnostic(
            Code.HEAVY_TAILED_INPUT,
            f"The input {name!r} has no finite moments of order {distribution.finite_moments:g} or above"
            + consequence.format(treatment=distribution.note or "integrated as it is"),
        )
        for name in names
        if (distribution := space.variables[name]).finite_moments <= 4
    ]
