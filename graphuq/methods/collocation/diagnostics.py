"""The diagnostics of `sparse_grid` and `misc`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from graphuq import display
from graphuq.diagnostics import Code, Diagnostic, Topic
from graphuq.ir.graph import Array, Node, bits, mask_of, union
from graphuq.methods.collocation.budget import Budget
from graphuq.methods.collocation.cost_models import CostInSeconds
from graphuq.methods.collocation.indices import parents, raised
from graphuq.methods.collocation.interpolant import ROUNDING, Interpolant, norms
from graphuq.methods.collocation.refinement import STEP_NOISE, GridRefiner
from graphuq.methods.diagnostics import estimated_error, loose_integration, not_converged, not_smooth
from graphuq.methods.screening import Screening
from graphuq.results.diagnostics import FOR_EXPANSIONS, Stop, StopReason, heavy_tailed_inputs
from graphuq.results.surrogates import DOUBTFUL

FEWEST_TO_JUDGE = 17  # nodes of a variable, before the decay of its surpluses is judged
SLOW_DECAY = 1 / 16  # of the surpluses while the nodes grow fourfold; a kink gives 1/8 and a jump 1/2
NOTICEABLE = 1e-4  # of the standard deviation: a smaller last surplus has converged
NEARLY_EXACT = 1e-9  # with a smaller relative error, stopping early draws no warning
UNSTABLE = 1e6  # the size of a fidelity's surpluses, over that of the result


class Roughness(NamedTuple):
    reason: str
    seen: bool  # in the surpluses; an operation such as np.maximum may be a guard that never acts


def _roughness(interpolant: Interpolant, noise: Array | float) -> Roughness | None:
    """Find a variable in which the model is not smooth, by its graph or by the decay of its surpluses."""
    fidelities, nodes, (mean, std) = interpolant.budget.fidelities, interpolant.nodes, interpolant.moments()
    operations: dict[int, Node] = {}
    for model in fidelities.traced.values():
        operations |= Screening(model.engine).rough()
    scale = np.maximum(std + 1e6 * ROUNDING * abs(mean) + noise / NOTICEABLE, np.finfo(float).tiny)
    sizes = (interpolant.surpluses[:, 1] / scale).max(axis=1)
    by_level: dict[int, dict[int, float]] = {}
    for index, size in zip(interpolant.indices, sizes.tolist(), strict=True):
        for axis, level in index:
            largest = by_level.setdefault(axis, {})
            largest[level] = max(largest.get(level, 0.0), size)
    found = []
    for variable in sorted(by_level.keys() - fidelities.tops.keys()):
        largest, sequence, name = by_level[variable], nodes[variable], nodes.space.names[variable]
        if largest[top := max(largest)] <= NOTICEABLE or sequence.completes(top):
            continue
        most = sequence.sizes[top]
        earlier = max((level for level in largest if 4 * (sequence.sizes[level] - 1) <= most - 1), default=top)
        slow = most >= FEWEST_TO_JUDGE and largest[top] > SLOW_DECAY * largest[earlier]
        if variable in operations:
            found.append(Roughness(not_smooth(name, operations[variable]), slow))
        elif slow:
            reason = f"the hierarchical surpluses in {name} decay slowly, as after a jump, a kink, a peak or noise"
            found.append(Roughness(reason, slow))
    return max(found, key=lambda rough: rough.seen, default=None)


def diagnose_model(
    interpolant: Interpolant, stopped: Stop | None, verified: bool = False, noise: Array | float = 0.0
) -> list[Diagnostic]:
    """`verified` says that the model itself has confirmed the errors, which then hold whether it is smooth or not."""
    budget = interpolant.budget
    found = heavy_tailed_inputs(interpolant.nodes.space, bits(union(budget.fidelities.used)), FOR_EXPANSIONS)
    if rough := _roughness(interpolant, noise):
        message = (
            f"The surrogate oscillates, since {rough.reason}. Its tails can be wrong by more than "
            "their stated errors. Use monte_carlo."
        )
        found.append(Diagnostic(Code.OSCILLATING_SURROGATE, message, Topic.TAILS))
    if rough and (rough.seen or stopped) and not verified:
        message = (
            f"The model may not be smooth: {rough.reason}. Polynomials then converge slowly, and "
            "errors can exceed their estimates. Check the result with monte_carlo."
        )
        found.append(Diagnostic(Code.NOT_SMOOTH, message))
    if budget.spent > budget.total:
        message = (
            f"Runs cost more than was forecast, so the work is {budget.spent:.4g}, against a budget of "
            f"{budget.total:g}. Only a cost that is declared for a whole run is known before."
        )
        found.append(Diagnostic(Code.OVER_BUDGET, message))
    return [*found, *_unstable_fidelities(interpolant), *_suspect_costs(budget)]


def _unstable_fidelities(interpolant: Interpolant) -> Iterator[Diagnostic]:
    """Huge values at a coarse fidelity must cancel against the next one's, which destroys the result's digits."""
    fidelities = interpolant.budget.fidelities
    sizes = np.array([norms(interpolant.coefficients(alpha)) for alpha in [None, *interpolant.fidelities]])
    for output, columns in zip(fidelities.outputs, fidelities.by_output(sizes), strict=True):
        whole, *parts = columns.max(axis=1, initial=0.0)
        for alpha, part in zip(interpolant.fidelities, parts, strict=True):
            if part / UNSTABLE > whole:
                yield Diagnostic(
                    Code.UNSTABLE_FIDELITY,
                    f"At {fidelities[alpha].name}, {output.label} is of size {part:.1e}, but the result is of size "
                    f"{whole:.1e}, and may be lost in rounding. If the model is unstable there, drop that fidelity.",
                )
                return


def _suspect_costs(budget: Budget) -> Iterator[Diagnostic]:
    fidelities, cost = budget.fidelities, budget.run_cost
    for axis, name in zip(fidelities.tops, fidelities.inputs, strict=True):
        steps = [alpha for alpha in budget.runs if [other for other, _ in alpha] == [axis]]
        falling = all(cost(alpha) < cost(parents(alpha)[0]) for alpha in steps)
        if steps and falling and not budget.measured and cost(max(steps)) < cost(()) / 2:
            yield Diagnostic(
                Code.REVERSED_FIDELITIES,
                f"Runs get cheaper along the values of {name}, and misc estimates the model at the last of them. "
                "List a Fidelity's values from coarse to fine.",
            )
    if not isinstance(budget.cost_model, CostInSeconds):
        return
    calls = [call for model in fidelities.traced.values() for stage in model.stages for call in stage.solvers]
    first = {call.function for stage in fidelities[()].stages for call in stage.solvers}
    for name in dict.fromkeys(call.name for call in calls):
        costs = {call.seconds for call in calls if call.name == name}
        functions = {call.function for call in calls if call.name == name}
        if len(costs) == 1 and None not in costs and functions & first and functions - first:
            yield Diagnostic(
                Code.EQUAL_DECLARED_COSTS,
                f"The external {name} declares the same cost at every fidelity, so the study cannot tell the cheap "
                "ones. Give misc a cost= function, or drop the external's cost= to have it measured.",
            )


def _inactive_variables(interpolant: Interpolant, noise_floor: Array) -> tuple[list[int], list[int]]:
    """Return the variables that show no effect on an output that the graph says they reach, in two lists.

    A solver need not use every argument for every result, so with one the first list looks only at constant outputs.
    The second adds the variables that show in no output at all.
    """
    fidelities, degrees = interpolant.budget.fidelities, interpolant.degrees
    opaque = any(stage.solvers for model in fidelities.traced.values() for stage in model.stages)
    significant = fidelities.by_output(abs(interpolant.coefficients()) > noise_floor)
    active = [mask_of(np.flatnonzero(degrees[terms.any(axis=1)].any(axis=0)).tolist()) for terms in significant]
    certain = union(used & ~seen for used, seen in zip(fidelities.used, active, strict=True) if not (opaque and seen))
    return list(bits(certain)), list(bits(certain | union(fidelities.used) & ~union(active)))


def _inactive(interpolant: Interpolant, variables: list[int], remedy: str, topic: Topic | None = None) -> Diagnostic:
    names = display.listing([interpolant.nodes.space.names[variable] for variable in variables])
    message = (
        f"The model uses {names}, but the grid shows no effect. The model may vanish at the nodes, or inputs may act "
        f"only together, and then the variance is too low. {remedy}."
    )
    return Diagnostic(Code.INACTIVE_INPUT, message, topic)


def diagnose_isotropic(interpolant: Interpolant) -> list[Diagnostic]:
    mean, std = interpolant.moments()
    certain, inactive = _inactive_variables(interpolant, ROUNDING * (abs(mean) + std))
    topic = None if certain else Topic.INDICES
    return [_inactive(interpolant, inactive, "Raise the level, or give rtol=", topic)] if inactive else []


def _unexplained(refiner: GridRefiner) -> Array:
    """Return, by component, what random points show and the surpluses do not."""
    if not (measured := refiner.measured()):
        return refiner.unexplained
    return np.maximum(refiner.unexplained, measured.beyond(refiner.estimate().errors).max(axis=0))


def diagnose_refinement(refiner: GridRefiner, method: str, stop: Stop | None, rtol: float | None) -> list[Diagnostic]:
    interpolant, fidelities = refiner.interpolant, refiner.budget.fidelities
    remedy = "Continue with resume=result and a larger budget"
    if stop and not refiner.started:
        axes = [*bits(union(fidelities.used)), *(axis for axis, top in fidelities.tops.items() if top)]
        names = [*interpolant.nodes.space.names, *fidelities.inputs]
        unvaried = display.listing([names[axis] for axis in axes if raised((), axis) not in interpolant.numbers])
        message = f"{method} never varied {unvaried}, and has no error estimate: {stop.message}. {remedy}."
        return [Diagnostic(Code.NO_ERROR_ESTIMATE, message)]
    estimate, measured = refiner.final_estimate(stop is not None), refiner.measured()
    std, floor, relative = estimate.std, estimate.noise_floor, estimate.relative(estimate.errors)
    labels = np.repeat([output.label for output in fidelities.outputs], [o.size for o in fidelities.outputs])
    if stop is None:
        near_noise = (std > floor) & (rtol is not None and floor > 1e3 * rtol * std)
        if not np.any(near_noise := near_noise & (floor > STEP_NOISE * refiner.integration_error)):
            sizes = abs(estimate.mean) + std
            return loose_integration(fidelities.outputs, refiner.integration_error, sizes, rtol) if rtol else []
        message = (
            f"The spread of {labels[near_noise.argmax()]} is so near its rounding errors that its standard deviation "
            f"may miss rtol={rtol:g}. See std_error. If it has a large offset, subtract that inside the model."
        )
        return [Diagnostic(Code.SPREAD_NEAR_ROUNDING, message)]
    found, at_budget, label = [], stop.reason is StopReason.BUDGET, labels[relative.argmax()]
    error = estimated_error(label, relative.max())
    if rtol is not None:
        advice = remedy if at_budget else "Accept a larger rtol, or use monte_carlo"
        found.append(not_converged(method, label, relative.max(), rtol, stop, advice))
    elif not at_budget and relative.max() > NEARLY_EXACT:
        message = f"{method} stopped with budget left, since {stop.message}; {error}."
        found.append(Diagnostic(Code.STOPPED_EARLY, message))
    elif at_budget and np.any(_unexplained(refiner) > DOUBTFUL * std + floor):
        message = f"At random points the model shows more than the grid has found, and {error}. {remedy}."
        found.append(Diagnostic(Code.OFF_GRID_MISMATCH, message))
    if not refiner.checked and (found or not measured) and (inactive := _inactive_variables(interpolant, floor)[1]):
        # This names the cause of a cheap model's mismatch.
        found = [earlier for earlier in found if not (measured and earlier.code is Code.OFF_GRID_MISMATCH)]
        found.append(_inactive(interpolant, inactive, remedy))
    if not (found or measured) and refiner.is_unconfirmed(estimate):
        message = (
            f"The budget left no room to check the grid at random points. So {error}, but that is too low if the "
            f"model, or a difference between fidelities, vanishes at the nodes. {remedy}."
        )
        found.append(Diagnostic(Code.UNCHECKED_OFF_GRID, message))
    return found
