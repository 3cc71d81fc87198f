"""`optimize`: sequential quadratic programming (Kraft, 1988) on polynomial chaos, with exact gradients."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from graphuq.checks import tolerance, whole_number
from graphuq.compiler import Engine, ExecutionOptions, StorePath, following_branches, used_variables
from graphuq.compiler.measurement import costs_matter
from graphuq.diagnostics import Code, Diagnostic
from graphuq.display import listing
from graphuq.errors import EvaluationError, InputError, LimitError
from graphuq.frontend.model import Model, space_of, varying
from graphuq.ir.graph import Array
from graphuq.methods.assembly import model_result
from graphuq.methods.chaos.diagnostics import diagnose_study
from graphuq.methods.chaos.gradients import check_through_loops, diagnose_gradients, gradient_fields
from graphuq.methods.chaos.refinement import LevelRefiner
from graphuq.methods.missed import grid_nodes, unless_named, with_missed
from graphuq.methods.off_grid import OffGridCheck
from graphuq.methods.optimization.problem import Box, Goal, Problem, Trial
from graphuq.methods.screening import Screening
from graphuq.quadrature.rule import Level, Structure, parts_of, variable_levels
from graphuq.results.diagnostics import ErrorKind
from graphuq.results.result import Result
from graphuq.results.statistics import error_scales

# The objective and each constraint are scaled to a slope of 1 across the box at the start. These are in that scale.
ACCURACY = 1e-11  # of the objective, which locates a smooth minimum to about the square root of this
ACTIVE = 1e-6  # a constraint or a bound within this of zero is met, and may hold the optimum in place
STATIONARY = 1e-4  # the slope that may remain where the optimiser gives up, as it does on a solver's noise
STALE = 1e-3  # of its scale: an objective or a constraint that has become this small is scaled again
SETTLED = 1e-7  # of the box: about as close as the optimiser comes to a zero of the objective
NUDGE = 0.01  # of the box, to leave a start that has no slope
MOST_RESTARTS = 40  # each covers about 8 of a float's orders of magnitude
MOST_RAISES = 3  # of the levels, if they were not given
ROUNDING = 1e-13  # of a statistic


@following_branches
def optimize(
    model: Model,
    *,
    design: Mapping[str, tuple[Any, Any]],
    minimize: Goal,
    subject_to: Sequence[Goal] = (),
    level: Level | None = None,
    rtol: float = 1e-3,
    max_steps: int = 200,
    structure: Structure = "auto",
    backend: str = "auto",
    factorize: bool | None = None,
    threads: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    store: StorePath = None,
) -> Result:
    """Choose fixed inputs to minimise a function of the statistics, and return the Result at that `.design`.

    design      The bounds of each input to choose. The search is local, and starts at the model's values.
    minimize    A function of `r`, which has `mean`, `std`, `variance` and `design`: lambda r: r.mean + 2 * r.std.
    subject_to  Such functions that must not be negative. Each returns a number or an array.
    level       The level of `nipc` during the search. By default it is chosen, and raised, to meet `rtol`.
    rtol        How closely the statistics at the optimum must agree with those at a higher level.
    max_steps   The most iterations of each run of the optimiser.
    structure, factorize  As for `nipc`.

    The execution options are those of `compile`.
    """
    goals = [minimize, *(subject_to if isinstance(subject_to, list | tuple) else [subject_to])]
    if not all(map(callable, goals)):
        raise InputError("minimize and subject_to take functions of the statistics, as in lambda r: r.mean + r.std.")
    box, rtol, steps = Box(space_of(model), design), tolerance("rtol", rtol), whole_number("max_steps", max_steps, 1)
    execution = ExecutionOptions(backend, threads, executor, workers, store)
    with Engine(varying(model, box.design(box.start)), execution, independent=True).running() as engine:
        levels = None if level is None else variable_levels(engine.space, level)
        if levels is None or costs_matter(engine.program, engine.space, levels, structure, factorize):
            engine.measure_solvers()
        problem = Problem(engine, model, box, goals, structure, factorize)
        if levels is None:
            levels = _refined_levels(problem, rtol)
        search = _Search(problem, levels, steps)
        errors, diagnostics = search.checked(rtol, level is None)
        best = search.best
        slopes, diagnostics = best.slopes, diagnostics + search.diagnostics()
        diagnostics += check_through_loops(
            problem.integrator, best.engine, model, box.design(best.unit), best.study, slopes
        )
    engine, study, chosen = best.engine, best.study, box.design(best.unit)
    diagnostics += diagnose_gradients(engine, box.labels, slopes) + diagnose_study(Screening(engine), study)
    statistics = [replace(s, errors=e and (e[0], e[1])) for s, e in zip(study.statistics, errors, strict=True)]
    statistics, missed = with_missed(engine, statistics, grid_nodes(*parts_of(study.rule)), rtol)
    diagnostics += unless_named(missed, diagnostics)
    history = np.array(problem.history).T
    details: dict[str, Any] = {
        "design": chosen,
        "objective": float(best.values[0]),
        "constraints": [margin if margin.ndim else float(margin) for margin in best.goals[1:]],
        "history": {"study": np.arange(1, history.shape[1] + 1), "level": history[0].astype(int)},
    } | gradient_fields(engine.program.outputs, box.values, slopes)
    details["history"] |= {"objective": history[1]} | ({"violation": history[2]} if len(goals) > 1 else {})
    failures = Code.NOT_CONVERGED, Code.INFEASIBLE_DESIGN
    settings = {
        "bounds": {name: [box.design(box.start * 0 + end)[name] for end in (0, 1)] for name in chosen},
        "level": {name: study.levels[position] for position, name in enumerate(engine.space.names)},
        "structure": study.rule.structure,
        "backend": engine.backend_used,
        "rtol": rtol,
        "converged": not any(diagnostic.code in failures for diagnostic in diagnostics),
    }
    first, last = history[0, [0, -1]].astype(int)
    headline = [
        f"optimize in {history.shape[1]} studies, at level {first}" + f" and then {last}" * bool(last > first),
        f"Objective: {best.values[0]:.7g}, from {history[1, 0]:.7g} at the start",
    ]
    space = space_of(model.with_inputs(**chosen))
    parts = statistics, ErrorKind.BOUND, settings, diagnostics, headline, details
    return model_result("optimize", engine, *parts, cost=engine.cost(), space=space)


def _refined_levels(problem: Problem, rtol: float) -> list[int]:
    """Return the levels that the latest design needs."""
    return [level for _, level in sorted(LevelRefiner(problem.integrator, rtol).refine().study.levels.items())]


class _Search:
    def __init__(self, problem: Problem, levels: Sequence[int], steps: int) -> None:
        self.problem, self.levels, self.steps = problem, levels, steps
        self.best = start = problem.at(problem.box.start, levels)
        # Where a variable has no slope, as at a maximum or a saddle, the optimiser would never move it.
        self.flat: Any = ~start.jacobian.any(axis=0)
        if self.flat.any():
            inwards = np.where(start.unit > 0.5, -NUDGE, NUDGE)
            self.best = problem.at(start.unit + self.flat * inwards, levels)
            self.flat &= ~self.best.jacobian.any(axis=0)
            self.best = problem.at(np.where(self.flat, start.unit, self.best.unit), levels)
        self.offset, self.scales = self.best.values[0], self._sizes(ACTIVE)
        self.scales[self.scales == 0] = 1.0
        self.failure = ""

    def _sizes(self, share: float) -> Array:
        """Return the slope of the objective and of each constraint, or this share of its value if that is larger."""
        return np.maximum(np.linalg.norm(self.best.jacobian, axis=1), share * abs(self.best.values))

    def _descend(self) -> None:
        """Tolerances that were set at a steep start are too loose further down, so they are set again there."""
        self._run_slsqp()
        for _ in range(MOST_RESTARTS):
            before, failure, sizes = self.best, self.failure, self._sizes(1.0)
            stale = (sizes > 0) & (sizes < STALE * self.scales)
            # An objective that is about to reach zero has no size of its own.
            stale[0] &= abs(before.values[0]) > SETTLED * sizes[0]
            if not stale.any():
                break
            self.offset, self.scales = before.values[0], np.where(stale, sizes, self.scales)
            self._run_slsqp()
            if np.all(abs(self.best.unit - before.unit) < ACTIVE):
                self.failure = self.failure and failure
                break
        self.flat &= ~self.best.jacobian.any(axis=0)

    def _run_slsqp(self) -> None:
        from scipy.optimize import minimize

        def values(unit: Array) -> Array:
            found = self.problem.at(unit, self.levels).values
            return np.concatenate([found[:1] - self.offset, found[1:]]) / self.scales

        def slopes(unit: Array) -> Array:
            return self.problem.at(unit, self.levels).jacobian / self.scales[:, None]

        constraints = {"type": "ineq", "fun": lambda unit: values(unit)[1:], "jac": lambda unit: slopes(unit)[1:]}
        found = minimize(
            lambda unit: values(unit)[0],
            self.best.unit,
            jac=lambda unit: slopes(unit)[0].copy(),
            method="SLSQP",
            bounds=[(0, 1)] * len(self.best.unit),
            constraints=[constraints] * (len(self.scales) > 1),
            options={"maxiter": self.steps, "ftol": ACCURACY},
        )
        self.best = self.problem.at(found.x, self.levels)
        self.failure = "" if found.success or self._remaining_slope() < STATIONARY else str(found.message)

    def _remaining_slope(self) -> float:
        """Return the part of the objective's gradient that no active constraint or bound holds back."""
        from scipy.optimize import nnls

        best, identity = self.best, np.eye(len(self.best.unit))
        rows, margins = best.jacobian / self.scales[:, None], (best.values / self.scales)[1:]
        active = [rows[1:][margins < ACTIVE], identity[best.unit < ACTIVE], -identity[best.unit > 1 - ACTIVE]]
        return float(nnls(np.vstack([*active, 0 * identity[:1]]).T, rows[0])[1])

    def checked(self, rtol: float, adapts: bool) -> tuple[list[Any], list[Diagnostic]]:
        """Find the optimum, and again at higher levels until they agree. Return the last change of each statistic."""
        self._descend()
        errors: list[Any] = [None] * len(self.best.moments)
        for _ in range(MOST_RAISES if adapts else 1):
            used = used_variables(self.best.engine.program)
            higher = [level + max(1, level // 4) * (place in used) for place, level in enumerate(self.levels)]
            try:
                check = self.problem.at(self.best.unit, higher)
            except (LimitError, EvaluationError) as error:
                if isinstance(error, EvaluationError) and not error.remote:
                    raise
                message = f"The optimum could not be checked at a higher level. {error}"
                return errors, [Diagnostic(Code.NOT_CONVERGED, message)]
            errors = [list(abs(a - b).T) for a, b in zip(check.moments, self.best.moments, strict=True)]
            change, self.levels = _relative_change(check, errors), higher
            if change > rtol and adapts:
                self.levels = list(map(max, higher, _refined_levels(self.problem, rtol)))
            self._descend()
            if change <= rtol:
                return errors, []
        message = (
            f"At the optimum, the statistics change by {change:.1e} of their size at level {max(higher)}, against "
            f"rtol={rtol:g}. So the design may be off too. Raise the level, or accept a larger rtol."
        )
        return errors, [Diagnostic(Code.NOT_CONVERGED, message)]

    def diagnostics(self) -> list[Diagnostic]:
        names = listing(list(compress(self.problem.box.labels, self.flat)))
        message = (
            f"The objective and the constraints have no slope in {names}, so optimize left it unchanged. It has "
            "no effect there, or acts only in steps. Start elsewhere, smooth the model, or try values with with_inputs."
        )
        return [Diagnostic(Code.NO_SLOPE, message)] * bool(self.flat.any()) + self._failures()

    def _failures(self) -> list[Diagnostic]:
        best = self.best
        if (margins := (best.values / self.scales)[1:]).min(initial=0.0) < -ACTIVE:
            worst = int(np.argmin(margins))
            number = np.repeat(np.arange(len(best.goals) - 1), [goal.size for goal in best.goals[1:]])[worst]
            message = (
                f"optimize found no design that meets the constraints: subject_to[{number}] is "
                f"{best.values[1 + worst]:.4g} at the last one. Widen the bounds, relax it, or start elsewhere."
            )
            return [Diagnostic(Code.INFEASIBLE_DESIGN, message)]
        if not self.failure:
            return []
        message = (
            f"optimize stopped short of an optimum: {self.failure}. Raise max_steps, or start again from this design. "
            "If the model has kinks or a noisy solver, raise the level, or the solver's step."
        )
        return [Diagnostic(Code.NOT_CONVERGED, message)]


def _relative_change(trial: Trial, errors: Sequence[Sequence[Array]]) -> float:
    (mean, std), changes = np.concatenate(trial.moments).T, np.hstack(errors)
    scales = error_scales(mean, std)
    real = changes > np.maximum(ROUNDING * (abs(mean) + std), 4 * OffGridCheck(trial.engine).integration_error)
    return float(np.max(changes[real] / np.maximum(scales, changes)[real], initial=0.0))
