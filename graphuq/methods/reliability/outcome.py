"""What an estimator of the probability of failure returns."""

from collections.abc import Sequence
from typing import NamedTuple

from graphuq.diagnostics import Diagnostic
from graphuq.ir.graph import Array
from graphuq.methods.reliability.design_points import DesignPoint
from graphuq.methods.reliability.limit_state import Margin

SHOWN = 2000


class Shown(NamedTuple):
    """About `SHOWN` points of a sample, for the plot and for the error of a model's own emulators."""

    points: Array  # by row
    margins: Array
    weights: Array | float = 1.0  # with which they follow the inputs' distribution, up to a factor


class Outcome(NamedTuple):
    estimator: str
    probability: float  # 0 if no failure was found, and 1 if nothing else was
    error: float  # the standard error; for 0 or 1, a third of the bound
    sample: Shown
    design_points: Sequence[DesignPoint] = ()
    undefined: float = 0.0  # the probability that the model gives no margin
    surface: Margin | None = None  # what the plot may evaluate
    diagnostics: Sequence[Diagnostic] = ()
    runs: Shown | None = None  # a solver's, if the sample is its emulator's
