"""`sparse_grid` and `misc`. A sparse grid is multi-index collocation with a single fidelity."""

import weakref
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from graphuq.checks import DEFAULT_RTOL, positive_number, tolerance, whole_number
from graphuq.compiler import Engine, ExecutionOptions, StorePath, calls_of, following_branches
from graphuq.compiler.stage_cache import StageCache
from graphuq.diagnostics import Diagnostic
from graphuq.errors import InputError, LimitError
from graphuq.frontend.model import Model, space_of
from graphuq.limits import format_count
from graphuq.methods.assembly import model_result
from graphuq.methods.collocation import assembly, isotropic
from graphuq.methods.collocation.blocks import Nodes
from graphuq.methods.collocation.budget import Budget, StudyStopped
from graphuq.methods.collocation.cost_models import CostFunction, CostInSeconds, CostModel, DeclaredCost
from graphuq.methods.collocation.diagnostics import diagnose_isotropic, diagnose_model, diagnose_refinement
from graphuq.methods.collocation.fidelities import Fidelities, StagedModel, at_fidelity, changed_solvers, described
from graphuq.methods.collocation.interpolant import Interpolant
from graphuq.methods.collocation.refinement import STEP_NOISE, GridRefiner
from graphuq.methods.diagnostics import inactive_arguments, unresolved_jumps
from graphuq.methods.missed import unless_named, with_missed
from graphuq.methods.screening import Screening
from graphuq.results.diagnostics import ErrorKind
from graphuq.results.result import Result

# What resume= needs. It is kept outside the results, so that they stay plain data.
_caches: "weakref.WeakKeyDictionary[Result, StageCache]" = weakref.WeakKeyDictionary()


class Goal(NamedTuple):
    level: int | None
    budget: float | None
    rtol: float | None
    kappa: float
    seed: int
    nodes: str


@following_branches
def sparse_grid(
    model: Model,
    *,
    level: int | None = None,
    budget: float | None = None,
    rtol: float | None = None,
    kappa: float = 0.5,
    nodes: str = "clenshaw_curtis",
    resume: Result | None = None,
    seed: int = 0,
    backend: str = "auto",
    threads: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    store: StorePath = None,
) -> Result:
    """Interpolate a model on a sparse grid, at its finest fidelity.

    level   Use the isotropic grid of this level, from 0 up. Otherwise the grid adapts.
    budget  The most runs of the model. A point that reuses an expensive stage counts for less than a run.
    rtol    The relative error of the mean and standard deviation to reach. It is 1e-4 if there is no level or budget.
    kappa   The weight of the mean, against the variance, in choosing what to refine.
    nodes   For uniform inputs: "clenshaw_curtis", or "leja", which often needs fewer runs. Others get Leja nodes.
    resume  An earlier result of this process, to continue. The budget includes its runs.
    seed    Of the random points that check the grid.

    The execution options are those of `compile`.
    """
    goal = _checked_goal(level, budget, rtol, kappa, seed, nodes)
    execution = ExecutionOptions(backend, threads, executor, workers, store)
    finest = {name: values[-1:] for name, values in space_of(model).fidelities.items()}
    return _study("sparse_grid", model, finest, lambda coarsest: CostModel(), goal, resume, execution)


@following_branches
def misc(
    model: Model,
    *,
    level: int | None = None,
    budget: float | None = None,
    rtol: float | None = None,
    cost: CostFunction | None = None,
    kappa: float = 0.5,
    nodes: str = "clenshaw_curtis",
    resume: Result | None = None,
    seed: int = 0,
    backend: str = "auto",
    threads: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    store: StorePath = None,
) -> Result:
    """Estimate a model's statistics at its finest fidelity by multi-index collocation, with most runs at coarse ones.

    cost    A function of the Fidelity values, by keyword. It returns the cost of a run, or a dict with the cost of a
            call of each solver. By default costs are the solvers' declared or measured seconds.
    budget  The most work, in the unit of the costs.
    level, rtol, kappa, nodes, resume  As for `sparse_grid`.

    The execution options are those of `compile`.
    """
    goal = _checked_goal(level, budget, rtol, kappa, seed, nodes)
    execution = ExecutionOptions(backend, threads, executor, workers, store)
    if cost is not None and not callable(cost):
        raise InputError(f"cost is a function of the Fidelity inputs, such as lambda mesh: mesh**2; not {cost!r}.")
    levels = space_of(model).fidelities

    def cost_model(coarsest: StagedModel) -> CostModel:
        return DeclaredCost(cost, coarsest) if cost else CostInSeconds() if levels else CostModel()

    return _study("misc", model, levels, cost_model, goal, resume, execution)


def _checked_goal(
    level: int | None, budget: float | None, rtol: float | None, kappa: float, seed: int, nodes: str
) -> Goal:
    if nodes not in ("clenshaw_curtis", "leja"):
        raise InputError(f"nodes is 'clenshaw_curtis' or 'leja', for the uniform inputs; not {nodes!r}.")
    if level is not None and (budget is not None or rtol is not None):
        raise InputError("Give a level for an isotropic grid, or budget and rtol for an adaptive one; not both.")
    level, seed = None if level is None else whole_number("level", level, 0), whole_number("seed", seed, 0)
    budget = None if budget is None else positive_number("The budget", budget)
    if not (isinstance(kappa, Real) and 0 <= kappa <= 1):
        raise InputError(f"kappa is the weight of the mean against the variance, from 0 to 1; not {kappa!r}.")
    rtol = None if rtol is None else tolerance("rtol", rtol)
    if level is None and budget is None and rtol is None:
        rtol = DEFAULT_RTOL
    return Goal(level, budget, rtol, float(kappa), seed, nodes)


def _cache_of(resume: Result | None) -> StageCache:
    if resume is None:
        return StageCache()
    if not (isinstance(resume, Result) and hasattr(resume, "subgrids")):
        found = f"a result of {resume.method}" if isinstance(resume, Result) else repr(resume)
        raise InputError(f"resume takes the Result of sparse_grid or misc, not {found}.")
    if resume not in _caches:
        raise InputError(
            "This result was loaded or copied, and does not hold the model's runs. To continue a study in another "
            "process, give it store='runs.db' both times, and leave out resume=."
        )
    return _caches[resume]


def _study(
    method: str,
    model: Model,
    fidelity_levels: dict[str, tuple[Any, ...]],
    cost_model: Callable[[StagedModel], CostModel],
    goal: Goal,
    resume: Result | None,
    execution: ExecutionOptions,
) -> Result:
    cache = _cache_of(resume)
    if resume and (earlier := resume.settings["nodes"]) != goal.nodes:
        raise InputError(f"The study that is resumed has nodes={earlier!r}. Give the same, or leave out resume=.")
    changed = changed_solvers(cache)
    coarsest = at_fidelity(model, {name: values[0] for name, values in fidelity_levels.items()})
    with Engine(coarsest, execution, independent=True).running(cache=cache) as engine:
        fidelities = Fidelities(model, fidelity_levels, engine)
        interpolant = Interpolant(
            Budget(fidelities, Nodes(engine.space, goal.nodes == "leja"), cost_model(fidelities[()]), goal.budget)
        )
        outcome = _adaptive(method, interpolant, goal) if goal.level is None else _isotropic(interpolant, goal)
    result = _result(method, interpolant, goal, outcome._replace(diagnostics=changed + outcome.diagnostics))
    _caches[result] = cache
    return result


class GridOutcome(NamedTuple):
    """The parts of a result in which an adaptive grid and an isotropic one differ."""

    points: int
    errors: Any
    diagnostics: list[Diagnostic]
    settings: dict[str, Any]
    details: dict[str, Any]


def _adaptive(method: str, interpolant: Interpolant, goal: Goal) -> GridOutcome:
    engine = interpolant.budget.engine
    if goal.budget and method == "sparse_grid" and calls_of(engine.program):
        engine.announce_points("sparse_grid, if it takes its whole budget", goal.budget)
    refiner = GridRefiner(interpolant, goal.rtol, goal.kappa, goal.seed)
    stop, errors = refiner.run(), None
    if refiner.started:
        estimate = refiner.final_estimate(stop is not None)
        if refiner.measured() and goal.rtol and estimate.relative(estimate.errors).max() <= goal.rtol:
            stop = None
        errors = estimate.errors + estimate.noise_floor / 8 * np.array([estimate.std > estimate.noise_floor])
        errors = np.maximum(errors, refiner.integration_error)
    steps = np.reshape(list(refiner.history.values()), (-1, 2))
    history = {"work": steps[:, 0], "runs": np.array(list(refiner.history), int), "error": steps[:, 1]}
    settings = {"budget": goal.budget, "rtol": goal.rtol, "kappa": goal.kappa, "seed": goal.seed}
    settings |= {"converged": stop is None} if goal.rtol else {}
    diagnostics = diagnose_refinement(refiner, method, stop, goal.rtol)
    diagnostics += diagnose_model(
        interpolant, stop, not diagnostics and bool(refiner.measured()), STEP_NOISE * refiner.integration_error
    )
    return GridOutcome(interpolant.budget.points, errors, diagnostics, settings, {"history": history})


def _isotropic(interpolant: Interpolant, goal: Goal) -> GridOutcome:
    try:
        points = isotropic.fill(interpolant, goal.level or 0)
    except StudyStopped:
        cause = interpolant.budget.refusal.message
        raise LimitError(f"The sparse grid is too large: {cause}. {isotropic.SMALLER}.") from None
    diagnostics = (diagnose_isotropic(interpolant) if goal.level else []) + diagnose_model(interpolant, None)
    return GridOutcome(points, None, diagnostics, {"level": goal.level}, {})


def _result(method: str, interpolant: Interpolant, goal: Goal, outcome: GridOutcome) -> Result:
    budget = interpolant.budget
    levels = {name: [described(v, k) for k in range(len(v))] for name, v in budget.fidelities.inputs.items()}
    settings = outcome.settings | {"fidelities": levels, "unit": budget.cost_model.unit, "measured": budget.measured}
    settings |= {"nodes": goal.nodes, "backend": budget.engine.backend_used}
    table, cost = assembly.fidelity_table(budget), assembly.cost_of(budget, outcome.points)
    details = outcome.details | {"work": budget.spent, "fidelities": table}
    details["subgrids"] = assembly.subgrid_table(interpolant)
    kind = "adaptive" if goal.level is None else f"at level {goal.level}"
    headline = [
        f"{method} {kind}, {format_count(len(interpolant.indices))} subgrids"
        + f" at {len(table)} fidelities" * (len(table) > 1),
        f"Work: {budget.spent:.6g} {budget.cost_model.unit}"
        + (f", of a budget of {goal.budget:g}" if goal.budget else ""),
    ]
    statistics = assembly.statistics_of(interpolant, outcome.errors)
    diagnostics = outcome.diagnostics + unresolved_jumps(Screening(budget.engine), statistics)
    statistics, missed = with_missed(budget.engine, statistics, partial(assembly.nodes_of, interpolant), goal.rtol)
    diagnostics += unless_named(missed, diagnostics)
    if goal.level is None and all(diagnostic.topic for diagnostic in diagnostics):
        diagnostics += inactive_arguments(budget.engine, statistics)
    settings |= {"converged": False} if missed and goal.rtol else {}
    found = statistics, ErrorKind.BOUND, settings, diagnostics, headline, details
    fidelities = budget.fidelities
    finest = fidelities.traced.get(tuple((axis, top) for axis, top in fidelities.tops.items() if top))
    engine, space = finest.engine if finest else budget.engine, space_of(fidelities.model)
    return model_result(method, engine, *found, cost=cost, space=space, is_finest=finest is not None)
