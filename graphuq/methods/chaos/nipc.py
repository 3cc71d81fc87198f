"""`nipc`: checks the arguments, runs one study or a refinement, and builds the Result."""

from collections.abc import Sequence
from typing import Any

from graphuq.checks import DEFAULT_RTOL, tolerance
from graphuq.compiler import Engine, ExecutionOptions, StorePath, following_branches
from graphuq.compiler.measurement import costs_matter
from graphuq.display import structure_text
from graphuq.errors import InputError
from graphuq.frontend.model import Model, space_of
from graphuq.methods.assembly import model_result
from graphuq.methods.chaos.diagnostics import diagnose_refinement, diagnose_study
from graphuq.methods.chaos.gradients import fixed_values, gradients_of
from graphuq.methods.chaos.refinement import LevelRefiner
from graphuq.methods.chaos.study import Integrator, planning_for
from graphuq.methods.diagnostics import inactive_arguments
from graphuq.methods.missed import grid_nodes, unless_named, with_missed
from graphuq.methods.screening import Screening
from graphuq.quadrature.rule import Level, Structure, parts_of, variable_levels
from graphuq.results.diagnostics import ErrorKind
from graphuq.results.result import Result


@following_branches
def nipc(
    model: Model,
    level: Level | None = None,
    *,
    rtol: float | None = None,
    structure: Structure = "auto",
    backend: str = "auto",
    factorize: bool | None = None,
    threads: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    store: StorePath = None,
    gradient: Sequence[str] | None = None,
) -> Result:
    """Compute a model's statistics by non-intrusive polynomial chaos, on a quadrature grid.

    level      k nodes per input, which is exact to degree 2k - 1. A dict gives one per input.
    rtol       Instead, raise the levels until the mean and standard deviation have this relative error. It is 1e-4 if
               neither is given.
    structure  Which inputs share a designed rule: "auto" (the cheapest choice), "full" (none: the Gauss grid),
               "designed" (all), "sparsity" (those that 5% of the work depends on) or a list of groups of names.
    factorize  Whether to integrate a sum of products factor by factor, without its grid. By default, if cheaper.
    gradient   Names of fixed inputs. The result then has `mean_gradient` and `std_gradient` with respect to each.

    The execution options are those of `compile`.
    """
    if level is not None and rtol is not None:
        raise InputError("Give a level or a tolerance rtol, not both.")
    rtol = DEFAULT_RTOL if rtol is None else tolerance("rtol", rtol)
    varied = None if gradient is None else fixed_values(space_of(model), gradient, "gradient")
    execution = ExecutionOptions(backend, threads, executor, workers, store)
    with Engine(model, execution, independent=True).running() as engine:
        program, space = engine.program, engine.space
        planning = planning_for(engine, structure, refining=level is None)
        if level is None or costs_matter(program, space, variable_levels(space, level), structure, factorize, planning):
            engine.measure_solvers()
        integrator, diagnostics, details = Integrator(engine, structure, factorize, planning), [], {}
        screening = Screening(engine)
        settings: dict[str, object] = {}
        if level is not None:
            study = integrator.run(variable_levels(space, level))
        else:
            refined = LevelRefiner(integrator, rtol).refine()
            study, settings = refined.study, {"rtol": rtol, "converged": refined.stopped is None}
            details["history"] = refined.history
            diagnostics = diagnose_refinement(screening, refined, rtol) or inactive_arguments(engine, study.statistics)
        if varied:
            fields, found = gradients_of(integrator, study, varied)
            details, diagnostics = details | fields, diagnostics + found
    asked = rtol if level is None else None
    statistics, missed = with_missed(engine, study.statistics, grid_nodes(*parts_of(study.rule)), asked)
    diagnostics += diagnose_study(screening, study)
    diagnostics += unless_named(missed, diagnostics)
    settings |= {"converged": False} if missed and asked else {}
    levels = study.levels
    settings = {
        "level": {name: levels[position] for position, name in enumerate(space.names)},
        "structure": study.rule.structure,
        "factorized": [program.outputs[output].label for output in study.strategy.factorised],
        "backend": "native" if study.native else "numpy",
    } | settings
    lowest, highest = min(levels.values(), default=1), max(levels.values(), default=1)
    extent = f"level {lowest}" if lowest == highest else f"levels {lowest} to {highest}"
    headline = [
        f"nipc at {extent}, {settings['backend']} back end",
        f"Structure: {structure_text(study.rule.structure)}" + ", factorised" * bool(study.strategy.factorised),
        *filter(None, [integrator.advice([levels[position] for position in range(len(levels))])]),
    ]
    return model_result("nipc", engine, statistics, ErrorKind.BOUND, settings, diagnostics, headline, details)
