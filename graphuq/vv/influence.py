"""Whether the inputs' scatter moves the expected value from the deterministic solution (eqs 44–45)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from graphuq.display import Block, Displayed, remarks
from graphuq.results.expansion import ROUNDING
from graphuq.vv.components import OutputLayout, flattened, row_of, share, tabulated
from graphuq.vv.moments import moments_of
from graphuq.vv.triplets import Triplet
from graphuq.vv.validation import solution_and_uncertainty

VERDICTS = {
    "1a": "the inputs' scatter has a negligible effect on the mean, so the deterministic solution will do",
    "1b": "no effect on the mean is seen, but U_λ is too large to rule one out; reduce it",
    "2a": "the inputs' scatter moves the mean, so use the mean in place of the deterministic solution",
    "2b": "the inputs' scatter moves the mean, so UQ is needed, but U_λ is too large; reduce it",
    "none": "there is no verdict without the solution's uncertainty; its grid study must converge first",
}


@dataclass(frozen=True, eq=False, repr=False)
class Influence(Displayed):
    """Fields are shaped like the outputs."""

    mean: Any  # EV
    solution: Any  # S
    factor: Any  # λ = EV - S
    uncertainty: Any  # U_λ
    relative_factor: Any  # as fractions of |S|
    relative_uncertainty: Any
    mean_uncertainty: Any  # U_EV
    solution_uncertainty: Any  # U_S
    tolerance: Any
    case: Any  # "1a", "1b", "2a", "2b" or "none"
    verdict: Any

    def _blocks(self) -> list[Block]:
        layout, cases = OutputLayout.of(self.mean), flattened(self.case)
        parts = flattened(self.mean_uncertainty), flattened(self.solution_uncertainty)
        columns = {
            "Mean": (self.mean, ".7g"),
            "Solution": (self.solution, ".7g"),
            "λ": (self.factor, ".3g"),
            "U_λ": (self.uncertainty, ".3g"),
            "λ %": (100 * flattened(self.relative_factor), ".3g"),
            "U_λ %": (100 * flattened(self.relative_uncertainty), ".3g"),
            "Mostly from": (np.select([parts[0] > parts[1], parts[1] > 0], ["sampling", "solution"], "-"), ""),
            "Case": (cases, ""),
        }
        lines = [f"{layout.named(cases == case)}: {text}." for case, text in VERDICTS.items() if case in cases]
        return [tabulated(layout, columns), remarks(lines, prefix="")]


def stochastic_influence(result: Any, solution: Any, *, tolerance: Any, solution_uncertainty: Any = None) -> Influence:
    """Compare a study's mean with the solution at the nominal inputs, on the same grid.

    Uncertainties are in the outputs' units, or text such as "2%" of the solution.

    result     The study.
    solution   A value or a grid study. A dict chooses the outputs.
    tolerance  The largest acceptable uncertainty of the difference, U_λ.
    solution_uncertainty  The solution's U_SN, or a validation for its U_V. By default, the grid study's.
    """
    moments = moments_of(result, "result")
    layout = row_of(solution.solution if isinstance(solution, Triplet) else solution, "solution")[0]
    value, of_solution = solution_and_uncertainty(layout, solution, solution_uncertainty, "solution_uncertainty")
    mean = layout.each(moments.mean, "The result")
    of_mean = layout.flat(moments.mean_uncertainty, "The result", nan=True)
    allowed = layout.interval(tolerance, "tolerance", percent_of=value)
    factor, uncertainty = mean - value, np.hypot(of_mean, of_solution)
    moved = abs(factor) > uncertainty + ROUNDING * (abs(value) + layout.flat(moments.std, "The result"))
    numbers = np.where(np.isnan(uncertainty), 4, 2 * moved + (uncertainty > allowed))
    cases, verdicts = np.array(list(VERDICTS))[numbers], np.array(list(VERDICTS.values()))[numbers]
    relative = share(factor, value), share(uncertainty, value)
    fields = mean, value, factor, uncertainty, *relative, of_mean, of_solution, allowed, cases, verdicts
    return Influence(*map(layout.unflatten, fields))
