"""The numerical uncertainty of a simulation, and its validation against data (eqs 1 and 6)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from graphuq.display import Block, Displayed, remarks
from graphuq.errors import InputError, warn
from graphuq.ir.graph import Array
from graphuq.results.expansion import ROUNDING
from graphuq.vv.components import Column, OutputLayout, flattened, layout_of, row_of, share, tabulated
from graphuq.vv.triplets import Triplet

VALIDATED, NOT_VALIDATED, UNDECIDED = "validated", "not validated", "no uncertainty estimate"
ORDER_OF_MAGNITUDE = 10


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Displayed):
    """A value against a reference. Fields are shaped like the outputs. It is true if every one of them is validated."""

    value: Any
    reference: Any
    error: Any  # E, the reference less the value
    uncertainty: Any  # U_V
    relative_error: Any  # as fractions of |reference|
    relative_uncertainty: Any
    validated: Any
    verdict: Any
    notes: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(flattened(self.validated).all())

    def _blocks(self) -> list[Block]:
        table = tabulated(OutputLayout.of(self.value), validation_columns(self, "Simulation", "Data"))
        return [table, remarks(self.notes)]


def validation_columns(validation: Validation, value: str, reference: str) -> dict[str, Column]:
    return {
        value: (validation.value, ".7g"),
        reference: (validation.reference, ".7g"),
        "E": (validation.error, ".3g"),
        "U_V": (validation.uncertainty, ".3g"),
        "E %": (100 * flattened(validation.relative_error), ".3g"),
        "U_V %": (100 * flattened(validation.relative_uncertainty), ".3g"),
        "Verdict": (validation.verdict, ""),
    }


def compared(layout: OutputLayout, value: Array, reference: Array, uncertainty: Array, magnitude: Array) -> Validation:
    """The comparison allows for the rounding error of numbers of this `magnitude`."""
    error = reference - value
    validated = abs(error) <= uncertainty + ROUNDING * abs(magnitude)
    verdict = np.select([validated, np.isnan(uncertainty)], [VALIDATED, UNDECIDED], NOT_VALIDATED)
    relative = share(error, reference), share(uncertainty, reference)
    return Validation(*map(layout.unflatten, (value, reference, error, uncertainty, *relative, validated, verdict)))


def numerical_uncertainty(*, grid: Any = None, time: Any = None, iterative: Any = None) -> Any:
    """Return U_SN, the root sum of squares of the `grid`, `time` and `iterative` uncertainties.

    Each is a study, or a number, array or dict in the outputs' units. Beside a study, "0.1%" is of its solution.
    """
    given = {"grid": grid, "time": time, "iterative": iterative}
    parts = {name: part for name, part in given.items() if part is not None}
    if not parts:
        raise InputError("numerical_uncertainty needs at least one of grid=, time= and iterative=.")
    studies = [part for part in parts.values() if isinstance(part, Triplet)]
    parts = {name: part.uncertainty if isinstance(part, Triplet) else part for name, part in parts.items()}
    layouts = [layout_of(part, name) for name, part in parts.items()]
    layout = max(layouts, key=lambda found: (found.outputs[0].name is not None, found.size))
    solution = layout.flat(studies[0].solution, "The study") if studies else None
    flat = {name: layout.interval(part, name, percent_of=solution, nan=True) for name, part in parts.items()}
    others = [part for name, part in flat.items() if name != "iterative"]
    if "iterative" in flat and others:
        least = np.min(np.where(np.array(others) > 0, others, np.inf), axis=0)
        if (large := ORDER_OF_MAGNITUDE * flat["iterative"] > least * (1 + 1e-9)).any():
            warn(
                f"The iterative uncertainty of {layout.named(large)} is over a tenth of that of the grid or time step, "
                "so it may have spoilt their study. Converge each run further."
            )
    return layout.unflatten(np.hypot.reduce(list(flat.values()), axis=0))


def solution_and_uncertainty(layout: OutputLayout, simulation: Any, uncertainty: Any, name: str) -> tuple[Array, Array]:
    """A grid study has an uncertainty, which is used unless `uncertainty` is given."""
    if isinstance(simulation, Triplet):
        simulation, uncertainty = simulation.solution, simulation.uncertainty if uncertainty is None else uncertainty
    elif uncertainty is None:
        raise InputError(f"Give {name}=, or a grid study in place of the solution. If there is none, say {name}=0.")
    value = layout.each(simulation, "The simulation")
    if isinstance(uncertainty, Triplet | Validation):
        uncertainty = uncertainty.uncertainty
    return value, layout.interval(uncertainty, name, percent_of=value, nan=True)


def validate(simulation: Any, data: Any, *, data_uncertainty: Any, numerical_uncertainty: Any = None) -> Validation:
    """Compare a simulation S with data D: it is validated if E = D - S is within U_V = √(U_SN² + U_D²).

    Uncertainties are 95% half-widths in the outputs' units, or text such as "2.3%".

    simulation  A solution, or a grid study.
    data        The measured values. A dict chooses the outputs.
    data_uncertainty  U_D. A percentage is of D.
    numerical_uncertainty  U_SN, by default the grid study's. A percentage is of S.
    """
    layout, measured = row_of(data, "data")
    value, numerical = solution_and_uncertainty(layout, simulation, numerical_uncertainty, "numerical_uncertainty")
    uncertainty = np.hypot(numerical, layout.interval(data_uncertainty, "data_uncertainty", percent_of=measured))
    found, notes = compared(layout, value, measured, uncertainty, measured), []
    if (clear := (abs(measured - value) > ORDER_OF_MAGNITUDE * uncertainty) & ~flattened(found.validated)).any():
        notes.append(f"For {layout.named(clear)}, E is far above U_V, so it estimates the error of the model itself.")
    if (unknown := np.isnan(uncertainty)).any():
        notes.append(f"{layout.named(unknown)} has no numerical uncertainty, as when its study diverges.")
    return replace(found, notes=tuple(notes))
