"""Multifidelity Monte Carlo."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from graphuq.checks import positive_number, whole_number
from graphuq.compiler import Engine, ExecutionOptions, StorePath, TracedModel, following_branches
from graphuq.compiler.measurement import undeclared
from graphuq.diagnostics import Code, Diagnostic
from graphuq.errors import InputError, with_remedy
from graphuq.frontend.model import Model, space_of
from graphuq.ir.graph import Array
from graphuq.limits import enforce, format_count, limit
from graphuq.methods.assembly import model_result
from graphuq.methods.sampling.allocation import Allocation, Planner, checked_correlations, numbers
from graphuq.methods.sampling.designs import random_design
from graphuq.methods.sampling.fidelity_models import fidelity_models, listed
from graphuq.methods.sampling.hierarchy import Hierarchy
from graphuq.methods.sampling.mlblue import NUGGET, STEPS, GroupPlan, known_moments, plan_groups
from graphuq.methods.sampling.pilot import Relations, estimated_costs, run_pilot, shares_of
from graphuq.methods.sampling.ranks import FEWEST_RESOLVING, bytes_per_row, check_rank_limits
from graphuq.methods.sampling.study import SENSITIVITIES, check_sensitivity, runs_per_row, study, with_groups
from graphuq.results.diagnostics import ErrorKind
from graphuq.results.fields import arranged
from graphuq.results.groups import Groups
from graphuq.results.result import Result
from graphuq.results.statistics import SampledStatistics

FEWEST = 4  # high-fidelity samples, for the error of a variance
LEAST_FIRST_SHARE = 0.02  # of the budget, for the first model: a cheap one can look perfect in a pilot, and not be
PILOT_SHARE, SMALLEST_PILOT, LARGEST_PILOT = 0.1, 10, 500
MOST_IN_GROUP = 1 << 24  # samples; a model that is nearly free would otherwise get billions
# Pilot points for each model of mlblue. With 4, one pilot in ten loses half of the gain on the monomials x⁵ to x.
FEWEST_BY_MODEL, ENOUGH_BY_MODEL, LARGEST_PILOT_SHARE = 4, 6, 0.25
ADVISED_MODELS, ADVISED_GAIN = 6, 3
PLENTY, NEGLIGIBLE = 1 << 20, 1e-3  # past PLENTY samples, a model stops once its error is this share of the variance
IF_FAILED = (
    "mfmc leaves no run out, as that would bias it. Where a cheap model fails, let it return any finite value. "
    "If the first model fails, use monte_carlo with skip_failed=True (--skip-failed)."
)


@following_branches
def mfmc(
    models: Sequence[Model | Result] | Model,
    budget: float,
    *,
    costs: Sequence[float] | Callable[..., float] | None = None,
    estimator: str = "mfmc",
    sensitivity: str | None = None,
    groups: Groups | None = None,
    seed: int = 0,
    pilot: int | None = None,
    correlations: Sequence[float] | Sequence[Sequence[float]] | None = None,
    stds: Sequence[float] | None = None,
    backend: str = "auto",
    threads: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    store: StorePath = None,
) -> Result:
    """Estimate the first model's statistics by multifidelity Monte Carlo, with cheap models as control variates.

    models     The high-fidelity Model, then cheap Models or Results with a surrogate. A single Model stands for itself
               at each of its fidelities.
    budget     The total cost, in the unit of `costs`; without them, in runs of the first model.
    costs      The cost of one run of each model, or a function of the Fidelity values by keyword. By default they come
               from the graphs and the solvers' declared or measured times.
    estimator  "mfmc", or "mlblue", which also uses the correlations among the cheap models.
    sensitivity, groups  As for `monte_carlo`.
    pilot      The points at which all models run to find the correlations. They count against the budget, and by
               default take a tenth of it, from 10 to 500 points.
    correlations, stds  Known statistics of a scalar output, which replace the pilot. "mlblue" takes the whole
               correlation matrix.

    The execution options are those of `compile`.
    """
    given, budget, seed = listed(models), positive_number("The budget", budget), whole_number("seed", seed, 0)
    check_sensitivity(asked := sensitivity)
    if estimator not in ("mfmc", "mlblue"):
        raise InputError(f"estimator is 'mfmc' or 'mlblue', not {estimator!r}.")
    if (blue := estimator == "mlblue" and len(given) > 1) and sensitivity == "rank":
        raise InputError("Rank indices need nested samples, which mlblue lacks. Use sensitivity='pick_freeze'.")
    sensitivity, grouped = with_groups(space_of(given[0]), asked, groups)  # type: ignore[arg-type]
    diagnostics: list[Diagnostic] = []
    execution = ExecutionOptions(backend, threads, executor, workers, store)
    traced, first = fidelity_models(given, diagnostics), Engine(given[0], execution)  # type: ignore[arg-type]
    run_costs = _declared_costs(costs, traced)
    timed = run_costs is None and len(traced) > 1 and any(undeclared(model.program) for model in traced)
    known = _given_correlations(correlations, stds, pilot, traced, timed, blue)
    with first.running(traced) as engine, with_remedy(IF_FAILED):
        hierarchy = Hierarchy(engine, traced, **grouped, by_input=bool(asked or not grouped))
        runs = runs_per_row(hierarchy, sensitivity)
        # Until the pilot has timed them, the cheap models count as free.
        run_costs = run_costs or ([1.0] + [0.0] * (len(traced) - 1) if timed else estimated_costs(hierarchy, traced))
        pilot = 0 if known else _pilot_size(pilot, budget / sum(run_costs), len(traced) * blue)
        if (costs is not None or traced[0].fidelity) and run_costs[-1] > 2 * run_costs[0]:
            message = (
                f"{traced[-1].name} costs more than {traced[0].name}, but the statistics are those of the latter. "
                "List models from the most accurate down, and a Fidelity's values from coarse to fine."
            )
            diagnostics.append(Diagnostic(Code.REVERSED_FIDELITIES, message))
        check_budget = partial(_check_budget, hierarchy, budget, pilot, sensitivity)
        check_budget(run_costs)
        relations = known or run_pilot(hierarchy, traced, pilot, seed, check_budget if timed else None)
        run_costs = estimated_costs(hierarchy, traced) if timed else run_costs
        remaining, least = (budget - pilot * sum(run_costs)) / runs, FEWEST * (sum(run_costs) if blue else run_costs[0])
        if remaining < least * (1 - 1e-9):
            message = (
                f"The cheap models are so expensive that the pilot took {pilot * sum(run_costs):.3g} of the budget of "
                f"{budget:g}. The study exceeds the budget, to make the fewest runs that give an estimate."
            )
            diagnostics.append(Diagnostic(Code.OVER_BUDGET, message))
        names, fewest = [model.name for model in traced], _fewest_samples(remaining / run_costs[0], sensitivity)
        planner = Planner(names, relations.correlations, run_costs, max(remaining, least), fewest)
        if blue:
            by_group = _group_plan(planner, hierarchy, relations, sensitivity)
            plan, sizes = _as_allocation(planner, by_group), by_group.counts
        else:
            by_group, plan = None, _capped(planner, hierarchy, sensitivity, diagnostics)
            plan = replace(plan, dropped={k: relations.reasons.get(k, why) for k, why in plan.dropped.items()})
            sizes = np.diff([0, *(plan.samples[place] for place in plan.selected)]).tolist()
        designs = [random_design(size, seed, stream) for stream, size in enumerate(sizes, 1)]
        chosen, alphas = [traced[place] for place in plan.selected], relations.alphas[list(plan.selected)]
        statistics, sampled = study(hierarchy, chosen, designs, alphas, sensitivity, relations.values, plan=by_group)
    details = _details(hierarchy, traced, plan, relations, statistics, sensitivity) | grouped
    settings = {"budget": budget, "costs": run_costs, "sensitivity": asked, "seed": seed, "pilot": pilot or None}
    if by_group:
        settings["estimator"] = estimator
        details["model_groups"] = [
            {"models": list(g), "samples": n} for g, n in zip(by_group.groups, sizes, strict=True)
        ]
    if correlations is not None:
        settings |= {
            "correlations": np.asarray(correlations).tolist() if blue else relations.correlations,
            "stds": numbers("stds", stds),
        }
    settings |= {"backend": engine.backend_used} | grouped
    headline = [
        ("MLBLUE" if blue else "multifidelity Monte Carlo")
        + f"{SENSITIVITIES[sensitivity]}, {settings['backend']} back end",
        *plan.lines(),
        f"Spent {details['work']:.4g} of a budget of {budget:g}"
        + f", of which {pilot * sum(run_costs):.4g} on a pilot of {pilot:,} points" * bool(pilot),
        *[f"Gain over plain Monte Carlo, in the variance of the mean: {details['gain']:.3g}×"] * (details["gain"] > 0),
        *([] if blue else _advice(planner, hierarchy, relations, plan, pilot)),
        "± is one standard error",
    ]
    found = statistics, ErrorKind.STANDARD, settings, diagnostics + sampled, headline, details
    return model_result("mfmc", engine, *found, cost=engine.cost())


def _declared_costs(costs: Any, traced: Sequence[TracedModel]) -> list[float] | None:
    if callable(costs):
        if not all(model.fidelity for model in traced):
            raise InputError("costs can be a function only of Fidelity inputs, which every model must have. List them.")
        try:
            costs = [costs(**model.fidelity) for model in traced]
        except TypeError as error:
            raise InputError(f"costs is called with the keywords {list(traced[0].fidelity)}: {error}") from error
    return None if costs is None else numbers("costs", costs, len(traced))


def _given_correlations(
    correlations: Any, stds: Any, pilot: Any, traced: Sequence[TracedModel], timed: bool, blue: bool
) -> Relations | None:
    """Return the correlations and weights, if they are known without a pilot."""
    components = sum(output.size for output in traced[0].program.outputs)
    if correlations is None and stds is None:
        return Relations([1.0], np.ones((1, components))) if len(traced) == 1 else None
    if correlations is None or stds is None or pilot is not None:
        raise InputError("correlations and stds together replace the pilot. Give both of them, or else pilot=.")
    if components > 1:
        raise InputError("correlations and stds are for a model with one scalar output. Drop them, to run a pilot.")
    if timed:
        raise InputError("With no pilot, the solvers cannot be timed. Give costs=, or declare each external's cost.")
    spreads, moments = np.array(numbers("stds", stds, len(traced))), []
    if blue:
        moments = known_moments(matrix := _checked_matrix(correlations, len(traced)), spreads)
        correlations = matrix[0]
    rhos = checked_correlations(correlations, len(traced))
    return Relations(rhos, (np.array(rhos) * spreads[0] / spreads)[:, None], moments=moments)


def _checked_matrix(correlations: Any, count: int) -> Array:
    with suppress(TypeError, ValueError):
        matrix = np.array(correlations, float)
        symmetric = matrix.shape == (count, count) and np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
        if symmetric and np.linalg.eigvalsh(matrix)[0] > -NUGGET / 2:
            return matrix
    raise InputError(
        f"For mlblue, correlations is the {count} × {count} matrix of all the models: symmetric, positive "
        f"semidefinite, and 1 on its diagonal. Got {correlations!r}."
    )


def _group_plan(
    planner: Planner, hierarchy: Hierarchy, relations: Relations, sensitivity: str | None, steps: int = STEPS
) -> GroupPlan:
    shares, most = (
        shares_of(relations.moments[0][1][0], hierarchy.slices),
        limit("points") / runs_per_row(hierarchy, sensitivity),
    )
    fewest = max(min(planner.fewest, int(planner.budget / sum(planner.costs))), FEWEST)
    return plan_groups(
        relations.moments, shares, planner.costs, planner.budget, fewest, min(most, MOST_IN_GROUP), steps
    )


def _as_allocation(planner: Planner, plan: GroupPlan) -> Allocation:
    every, gain = tuple(range(len(planner.names))), planner.costs[0] / planner.budget / plan.variance
    described = tuple(planner.names), tuple(planner.rhos), tuple(planner.costs), tuple(map(plan.samples, every))
    return Allocation(*described, (1.0,) * len(every), every, {}, plan.variance, gain)


def _advice(planner: Planner, hierarchy: Hierarchy, relations: Relations, plan: Allocation, pilot: int) -> list[str]:
    """A pilot flatters a fit of several models, so only a large predicted gain is worth a word."""
    if not (2 < len(planner.names) <= ADVISED_MODELS and pilot >= 3 * len(planner.names)):
        return []
    ratio = plan.variance / _group_plan(planner, hierarchy, relations, None, STEPS // 10).variance
    return [f'estimator="mlblue" may lower the variance about {ratio:.0f} times more'] * (ratio > ADVISED_GAIN)


def _pilot_size(pilot: int | None, affordable: float, related: int) -> int:
    """`related` is the number of models whose whole correlation matrix is needed."""
    if pilot is not None:
        return whole_number("pilot", pilot, max(FEWEST, related + 3))
    for_matrix = max(FEWEST_BY_MODEL * related, min(ENOUGH_BY_MODEL * related, LARGEST_PILOT_SHARE * affordable))
    return round(min(max(PILOT_SHARE * affordable, SMALLEST_PILOT, for_matrix), LARGEST_PILOT))


def _fewest_samples(affordable: float, sensitivity: str | None) -> int:
    """Return the least number of high-fidelity samples. Rank indices need more, if they take at most half."""
    resolving = sensitivity == "rank" and affordable >= 2 * FEWEST_RESOLVING
    return max(FEWEST_RESOLVING if resolving else FEWEST, math.floor(LEAST_FIRST_SHARE * affordable))


def _check_budget(
    hierarchy: Hierarchy, budget: float, pilot: int, sensitivity: str | None, costs: Sequence[float]
) -> None:
    """Refuse a budget that is too small, or too large even for the first model alone."""
    runs = runs_per_row(hierarchy, sensitivity)
    if budget < (least := pilot * sum(costs) + FEWEST * runs * costs[0]) * (1 - 1e-9):
        raise InputError(
            f"The budget of {budget:g} is too small: "
            + f"a pilot of {pilot} points and " * bool(pilot)
            + f"the fewest runs of {hierarchy.first.name} that give an error, {FEWEST * runs}, cost {least:g}. Raise it"
            + ", lower pilot=, or give correlations= and stds=" * bool(pilot)
            + "."
        )
    enforce("points", budget / costs[0], f"The budget pays for {{}} runs of {hierarchy.first.name}", "Lower it")
    enforce("memory", 32 * pilot * len(costs) * hierarchy.components, "The pilot takes {} bytes", "Lower pilot=")
    if sensitivity == "rank":
        check_rank_limits(math.floor(budget / costs[0] * (1 + 1e-9)), len(hierarchy.space.names), hierarchy.components)


def _capped(
    planner: Planner, hierarchy: Hierarchy, sensitivity: str | None, diagnostics: list[Diagnostic]
) -> Allocation:
    """Return the allocation, minus samples that add nothing or pass a limit. It is too late to refuse the study."""
    plan = planner.plan([1.0] * len(planner.names))
    allowed = {"points": limit("points") / runs_per_row(hierarchy, sensitivity)}
    if sensitivity == "rank":
        row = bytes_per_row(len(hierarchy.space.names), len(plan.selected), hierarchy.components)
        allowed["memory"] = limit("memory") / row
    tightest, samples, previous = min(allowed, key=allowed.__getitem__), list(plan.samples), 0
    variance = planner.variance(plan.selected, [samples[place] for place in plan.selected])
    for place, gap in zip(plan.selected, planner.gaps(plan.selected), strict=True):
        wanted = min(samples[place], max(PLENTY, math.ceil(gap / (NEGLIGIBLE * variance)))) if place else samples[0]
        previous = samples[place] = max(min(wanted, math.floor(allowed[tightest])), previous + 2)
        if previous < wanted:
            message = (
                f"{plan.names[place]} gets {format_count(previous)} samples of the {format_count(wanted)} that the "
                f"budget pays for, because of the limit on {tightest}. The errors allow for that."
            )
            diagnostics.append(Diagnostic(Code.CAPPED_SAMPLES, message))
    return replace(plan, samples=tuple(samples))


def _details(
    hierarchy: Hierarchy,
    traced: Sequence[TracedModel],
    plan: Allocation,
    relations: Relations,
    statistics: Sequence[SampledStatistics],
    sensitivity: str | None,
) -> dict[str, Any]:
    fidelities: list[dict[str, Any]] = []
    for place, model in enumerate(traced):
        alphas, runs = relations.alphas[place] * (place in plan.selected), hierarchy.engine.runs[model]
        fidelities.append(
            {"name": model.name, "runs": runs, "work": runs * plan.costs[place], "samples": plan.samples[place]}
            | {"cost": plan.costs[place], "correlation": plan.correlations[place], "dropped": plan.dropped.get(place)}
            | {"weight": arranged(hierarchy.outputs, [alphas[part] for part in hierarchy.slices])}
        )
    work = sum(entry["work"] for entry in fidelities)
    # The independent points that plain Monte Carlo would get for the same work. A pick-freeze row has two.
    points = work / plan.costs[0] / runs_per_row(hierarchy, sensitivity) * (2 if sensitivity == "pick_freeze" else 1)
    std = np.concatenate([found.std for found in statistics])
    relative = np.concatenate([found.errors[0] for found in statistics]) / np.where(std > 0, std, np.inf)
    variance = float(shares_of(std, hierarchy.slices) @ relative**2)
    gain = 1 / (points * variance) if variance else math.nan
    return {"fidelities": fidelities, "allocation": plan.samples, "work": work, "gain": gain}
