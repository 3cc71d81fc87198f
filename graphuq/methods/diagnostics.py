"""The diagnostics that methods share: of a missed tolerance, a model that is not smooth, and of solvers."""

from collections.abc import Sequence

import numpy as np

from graphuq.compiler import Engine, calls_of, component_slices, solver_variables
from graphuq.diagnostics import Code, Diagnostic
from graphuq.display import listing
from graphuq.errors import EvaluationError
from graphuq.frontend.program import Output
from graphuq.ir.graph import Array, Node
from graphuq.methods.screening import Screening, where
from graphuq.probability.distribution import Distribution
from graphuq.results.diagnostics import Stop, StopReason
from graphuq.results.expansion import ROUNDING, Expansion
from graphuq.results.statistics import AnyStatistics, Statistics

UNRESOLVED = 0.01  # a jump is unresolved if an input's two highest degrees hold this share of the variance
LONG_TAIL = 3  # standard deviations. The first nodes of an input reach fewer than two.
FAINT = 1e-6  # of the variance: an input with a smaller share is never refined, at the usual tolerances
ONE_SIDED = 0.2, 0.8  # the linear share of a main effect; it is 0.5 to 0.6 if only one of three nodes shows the effect


def not_smooth(name: str, node: Node) -> str:
    return f"{name} passes through {where(node)}, which is not smooth"


def estimated_error(label: str, error: float) -> str:
    return f"the estimated relative error of {label} is " + ("over 1000" if error > 1000 else f"{error:.1e}")


def failed_at_remote_nodes(step: str, failure: EvaluationError) -> Stop:
    message = f"the model fails at the next {step}'s outermost nodes, where {failure.remote}"
    return Stop(StopReason.MODEL_FAILED, message)


def not_converged(method: str, label: str, error: float, rtol: float, stop: Stop, advice: str) -> Diagnostic:
    unchecked = ", but it is not yet checked at random points" if error <= rtol else ""
    state = f"{estimated_error(label, error)}, against rtol={rtol:g}{unchecked}"
    return Diagnostic(Code.NOT_CONVERGED, f"{method} did not converge: {state}, and {stop.message}. {advice}.")


def loose_integration(outputs: Sequence[Output], errors: Array, sizes: Array, rtol: float) -> list[Diagnostic]:
    """Compare the errors of a model's ODEs with each output's largest component. The arrays go by component."""
    for output, part in zip(outputs, component_slices(outputs), strict=True):
        if (error := errors[part].max()) > rtol * sizes[part].max():
            message = (
                f"The steps of ode leave an error of about {error:.1e} in {output.label}, which is more than "
                f"rtol={rtol:g} of its size. Lower ode's own rtol or atol."
            )
            return [Diagnostic(Code.LOOSE_INTEGRATION, message)]
    return []


def unresolved_jumps(screening: Screening, statistics: Sequence[Statistics]) -> list[Diagnostic]:
    """Find outputs with a jump that no node met, or that is unresolved where no error estimate would show that.

    Discrete inputs are left out: their rules are exact, or have a diagnostic of their own.
    """
    found, program, space = [], screening.program, screening.space
    for place, (output, computed) in enumerate(zip(program.outputs, statistics, strict=True)):
        jumps, expansion = screening.rough("jump", place), computed.expansion
        suspects = [variable for variable in jumps if not space.independent[variable]._discrete]
        if suspects and expansion.constant.all():
            seen = "is the same at every node, which may all lie on one side of it"
        elif computed.errors is not None:
            continue
        else:
            axes = [(a, v) for a, basis in enumerate(expansion.bases) for v in basis.variables if v in suspects]
            tops = [(expansion.spectrum(axis, 2).sum(axis=0), v) for axis, v in axes if expansion.bases[axis].size > 1]
            unsettled = {variable for top, variable in tops if (top > UNRESOLVED * expansion.energy).any()}
            suspects = [variable for variable in suspects if variable in unsettled]
            seen = "has not settled at this level"
        if suspects:
            found.append(unresolved_jump(space.names[suspects[0]], jumps[suspects[0]], output.label, seen))
    return found


def unresolved_jump(name: str, node: Node, label: str, seen: str) -> Diagnostic:
    message = f"{name} passes through {where(node)}, which can jump, and {label} {seen}."
    return Diagnostic(Code.UNRESOLVED_JUMP, f"{message} Its statistics may be far off. Use monte_carlo.")


def inactive_arguments(engine: Engine, statistics: Sequence[Statistics]) -> list[Diagnostic]:
    """Find inputs that may act on a solver only far out in their tails. Refinement never goes there."""
    space, expansions = engine.space, [found.expansion for found in statistics]
    tailed = [variable for variable in solver_variables(engine.program) if _has_tail(space.independent[variable])]
    if not (inactive := [v for v in tailed if all(_is_inactive(expansion, v) for expansion in expansions)]):
        return []
    message = (
        f"A solver gets {listing([space.names[variable] for variable in inactive])}, but its runs show no effect, or "
        "only a trace at one outer node. An effect past a threshold in the tails would be missing from the result and "
        "its errors. Check with monte_carlo, or give a fixed value to an input that does not matter."
    )
    return [Diagnostic(Code.INACTIVE_INPUT, message)]


def _has_tail(law: Distribution) -> bool:
    return not law.germ.atoms and not max(abs(end - law.mean) for end in law.support) <= LONG_TAIL * law.std


def _is_inactive(expansion: Expansion, variable: int) -> bool:
    total, std = np.nan_to_num(expansion.total([variable])), expansion.std
    if total.max() > FAINT:
        return False
    if (absent := np.sqrt(total) * std <= 64 * ROUNDING * (abs(expansion.mean) + std)).all():
        return True
    basis = expansion.bases[axis := expansion.axes_of([variable])[0]]
    first = (basis.degrees == np.equal(basis.variables, variable)).all(axis=1)
    with np.errstate(all="ignore"):
        linear = expansion.coefficients.energy({axis: basis.rows_where(first)}, averaged=True) / expansion.energy
        linear /= expansion.closed([variable])
    return bool(np.all(absent | (ONE_SIDED[0] < linear) & (linear < ONE_SIDED[1])))


def random_solvers(engine: Engine, statistics: Sequence[AnyStatistics]) -> list[Diagnostic]:
    """Warn of a solver whose repeated run differed, and of a random one under a polynomial."""
    messages = [
        f"{name} gave {first:.6g} and then {second:.6g} for the same arguments, but a study runs it only once for "
        "each. So its own scatter is missing or miscounted. Give its external random=True, and use monte_carlo."
        for name, (first, second) in engine.calls.unrepeatable.items()
    ]
    if isinstance(statistics[0], Statistics):
        messages += [
            f"{name} is random, and a polynomial takes its scatter for an effect of the inputs. Use monte_carlo."
            for name in dict.fromkeys(call.name for call, _ in calls_of(engine.program) if call.settings.random)
        ]
    return [Diagnostic(Code.RANDOM_SOLVER, message) for message in messages]
