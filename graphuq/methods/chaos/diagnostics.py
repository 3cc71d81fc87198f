"""The diagnostics of `nipc`."""

import math

import numpy as np

from graphuq import display
from graphuq.compiler import counts_for_solvers, rough_of, used_variables
from graphuq.diagnostics import Code, Diagnostic, Topic
from graphuq.frontend.program import Program
from graphuq.methods.chaos.refinement import Refined
from graphuq.methods.chaos.study import Study
from graphuq.methods.diagnostics import loose_integration, not_converged, not_smooth, unresolved_jumps
from graphuq.methods.screening import Screening, where
from graphuq.probability import Empirical
from graphuq.probability.space import Space
from graphuq.results.diagnostics import FOR_EXPANSIONS, StopReason, heavy_tailed_inputs

# An expansion that leaves out the first share of the variance draws a warning; the second, if indices are asked for.
MOST_LEFT_OUT, MOST_LEFT_OUT_FOR_INDICES = 0.05, 0.01
ACTIVE_KINK = 1e-5  # of the variance, in the top degrees. Below it, the errors held in benchmarks/surrogate_tails.py.


def diagnose_refinement(screening: Screening, refined: Refined, rtol: float) -> list[Diagnostic]:
    found, program, names, rough = [], screening.program, screening.space.names, screening.rough()
    if refined.stopped:
        advice = (
            "The model may be discontinuous, singular or noisy, or have too many inputs. "
            "Use sparse_grid or monte_carlo, or a larger rtol"
        )
        if (cause := next((variable for variable in rough if variable in refined.unsettled), None)) is not None:
            advice = (
                f"{not_smooth(names[cause], rough[cause])}, and polynomials then converge slowly. "
                "Use monte_carlo, accept a larger rtol, or smooth the model"
            )
        if refined.stopped.reason is StopReason.LEVELS_AGREE:
            advice = "Give a smaller rtol to go on from the stored runs"
        advice = f"Still changing: {display.listing([names[variable] for variable in refined.unsettled])}. {advice}"
        label = program.outputs[refined.worst].label
        found.append(not_converged("nipc", label, refined.error, rtol, refined.stopped, advice))
    if refined.failure and not screening.singularities():
        message = f"The model is finite on the grid, but failed at random points. {refined.failure}"
        found.append(Diagnostic(Code.FAILED_OFF_GRID, message))
    sizes = np.hstack([abs(statistics.mean) + statistics.std for statistics in refined.study.statistics])
    return found + loose_integration(program.outputs, refined.integration_error, sizes, rtol)


def diagnose_study(screening: Screening, study: Study) -> list[Diagnostic]:
    program, space = screening.program, screening.space
    found, levels = unresolved_jumps(screening, study.statistics), study.levels
    for variable in used_variables(program):
        found += heavy_tailed_inputs(space, [variable], FOR_EXPANSIONS)
        found += nodes_between_values(program, space, variable, levels[variable])
    for place in range(len(program.outputs)):
        found += _diagnose_expansion(screening, study, place)
    return found


def nodes_between_values(program: Program, space: Space, variable: int, level: int) -> list[Diagnostic]:
    """A Gauss rule with fewer nodes than a discrete input has values runs the model between those values."""
    name = space.names[variable]
    distribution = space.variables[name]
    atoms = distribution.germ.atoms
    if not distribution.germ.discrete or level >= (atoms or math.inf):
        return []
    # Measured samples describe a continuous quantity, so a solver accepts values between them.
    if not (node := rough_of(program, "kink" if isinstance(distribution, Empirical) else "solver").get(variable)):
        return []
    if variable in counts_for_solvers(program, space):  # it has a rule on its own values
        return []
    remedy = f"Give it level {atoms}, its number of values" if atoms else "Bound it with .truncated(lower, upper)"
    message = (
        f"At level {level}, the nodes of the discrete input {name!r} lie between its values, "
        f"and it passes through {where(node)}, which may not allow that. {remedy}."
    )
    return [Diagnostic(Code.NODES_BETWEEN_VALUES, message)]


def _diagnose_expansion(screening: Screening, study: Study, place: int) -> list[Diagnostic]:
    """Return at most one diagnostic for each topic, about the output at this place."""
    program, space = screening.program, screening.space
    levels, expansion, label = study.levels, study.statistics[place].expansion, program.outputs[place].label
    found: dict[Topic | None, tuple[Code, str]] = {}
    if (left_out := expansion.unexplained().max()) > MOST_LEFT_OUT_FOR_INDICES:
        message = (
            f"The expansion of {label} leaves out {left_out:.0%} of the variance, so its Sobol indices, "
            "surrogate and tails are rough. Raise the level, or use structure='full'."
        )
        found[None if left_out > MOST_LEFT_OUT else Topic.INDICES] = Code.UNEXPLAINED_VARIANCE, message
    rough = screening.rough("kink", place)
    for axis, basis in enumerate(expansion.bases):
        if len(basis.variables) > 1 and levels[basis.variables[0]] == 2:
            message = (
                "A designed rule of level 2 mistakes interactions within a group for main effects, so the Sobol "
                "indices hold only for a nearly additive model. Raise the level, or use structure='full'."
            )
            found[Topic.INDICES] = Code.ALIASED_INTERACTIONS, message
        germs = zip(basis.variables, basis.germs, strict=True)
        kinked = [v for v, germ in germs if levels[v] < (germ.atoms or math.inf) and v in rough and basis.size > 1]
        if kinked and (expansion.spectrum(axis, 2).sum(axis=0) > ACTIVE_KINK * expansion.energy).any():
            message = (
                f"{not_smooth(space.names[kinked[0]], rough[kinked[0]])}. "
                f"The surrogate of {label} oscillates there, so its tails can be wrong by more than "
                "their stated errors. Use monte_carlo, or ask about the smooth quantity before that operation."
            )
            found[Topic.TAILS] = Code.OSCILLATING_SURROGATE, message
    return [Diagnostic(*entry, topic, place if topic else None) for topic, entry in found.items()]
