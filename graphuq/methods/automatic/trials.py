"""Runs one method for `study`, within a number of runs and an estimated time, and judges its result.

Times are estimated from counted work. No clock is read, so the same call makes the same choices.
"""

import inspect
import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from graphuq.compiler import (
    SECONDS_PER_ADDITION,
    Engine,
    ExecutionOptions,
    program_for,
    rough_of,
    solvers_of,
    used_variables,
    work_of,
)
from graphuq.compiler.snapshot import Snapshot
from graphuq.compiler.strategy import choose
from graphuq.diagnostics import Code, Diagnostic, withheld
from graphuq.errors import EvaluationError, LimitError
from graphuq.frontend.model import Model
from graphuq.frontend.retracing import Retracing, following_branches, retracing
from graphuq.limits import limits
from graphuq.methods.chaos.nipc import nipc
from graphuq.methods.screening import Screening
from graphuq.results.diagnostics import ErrorKind
from graphuq.results.result import Result
from graphuq.results.statistics import SampledStatistics, error_scales
from graphuq.results.tail_samples import SAMPLES

# Seconds beside the model's own, from benchmarks/sampling.py and collocation.py.
SECONDS_PER_VALUE = 2e-8  # to draw an input or to sum an output
SECONDS_PER_GRID_POINT = 1e-4  # a sparse grid's bookkeeping
SECONDS_PER_CALL = 3e-5  # to look up and call a solver
STANDARD_ERRORS = 2  # a sample meets a tolerance if so many lie within it
AGREEMENT = 3  # errors, within which two results agree
DESIGN_SECONDS = 0.05  # only rules that are at hand, or nearly so
EMULATOR_SHARE, SMALLEST_EMULATOR_RTOL = 0.1, 1e-8  # of the tolerance; see `error_scales`
PATH_ROUNDS = 6  # each takes a trace; two or three usually find all the paths
FIRST_GRID_RUNS, GRID_GROWTH = 1024, 4  # by then a grid has passed its first levels, whose errors are erratic
PROBE_LEVEL = 4  # chaos is tried if this level is affordable
# These say only that more work would help, or concern the inputs. The stated errors still hold.
BENIGN = {Code.NOT_CONVERGED, Code.NOT_SMOOTH, Code.HEAVY_TAILED_INPUT, Code.MODELS_AGREE_EXACTLY}


class NewSolverError(Exception):
    """A branch that was traced late made the whole model a solver, so the estimates of its time no longer hold."""


@dataclass(frozen=True)
class Trial:
    result: Result
    runs: float  # of the whole model, or their equal in work
    diagnostics: list[Diagnostic]  # the method's own

    @property
    def error(self) -> float:
        """The worst relative error of a mean or a std."""
        return max(self.errors)

    @property
    def errors(self) -> list[float]:
        """That of each output."""
        worst = []
        for found in self.result._statistics:
            if found.errors is None:
                return [math.inf] * len(self.result._statistics)
            scales = error_scales(found.mean, found.std)
            errors = np.where(found.errors > 64 * np.finfo(float).eps * scales.sum(axis=0), found.errors, 0.0)
            relative = errors / np.maximum(scales, np.maximum(errors, np.finfo(float).tiny))
            worst.append(max(0.0, float(np.max(relative))))
        return [error * (1 if self.result._error_kind is ErrorKind.BOUND else STANDARD_ERRORS) for error in worst]

    @property
    def trusted(self) -> bool:
        return all(diagnostic.code in BENIGN for diagnostic in self.diagnostics)

    def meets(self, rtol: float) -> bool:
        return self.trusted and self.result.settings.get("converged", self.error <= rtol)

    def agrees_with(self, other: "Trial") -> bool:
        """Tell whether every mean and std is within the errors of the two."""
        for one, two in zip(self.result._statistics, other.result._statistics, strict=True):
            allowed = AGREEMENT * np.add(one.errors or 0.0, two.errors or 0.0)
            if np.any(abs(np.array([one.mean - two.mean, one.std - two.std])) > allowed):
                return False
        return True


def trace_likely_paths(model: Model) -> None:
    """Trace the branches that the trials would meet one by one, so that they plan by the final graph."""
    for _ in range(PATH_ROUNDS):
        if not program_for(model).guards:
            return
        with Engine(model, ExecutionOptions("numpy")).running(repeat=False) as engine:
            if not (points := Screening(engine).untraced()):
                return
        (retracing.get() or Retracing()).add(points)


class Trials:
    """A model with what its graph tells, and the methods that can be tried on it."""

    def __init__(self, model: Model, options: ExecutionOptions, rtol: float, seed: int) -> None:
        self.model, self.rtol, self.seed, self.options = model, rtol, seed, options
        with Engine(model, options, independent=True).running(repeat=False) as engine:
            engine.measure_solvers()
        self.engine = engine
        self.program, self.space = program, space = engine.program, engine.space
        self.solver_runs, self.reused = engine.calls.counts + engine.calls.reused, engine.calls.reused.copy()
        self.inputs = len(used_variables(program))
        # A grid takes every value of an input that has few, so a jump between them does no harm.
        listed = {v for v, law in enumerate(space.independent) if 0 < (law.germ.atoms or 0) <= PROBE_LEVEL}
        self.jumps, self.kinks = (
            {v: node for v, node in rough_of(program, kind).items() if v not in listed} for kind in ("jump", "kink")
        )
        self.solvers = [call for call, _ in solvers_of(program)]
        skipped = Screening(engine).skipped_work() if len(self.solvers) > 1 else 0.0
        self.run_seconds = (work_of(program) - skipped) * SECONDS_PER_ADDITION / (options.workers or 1)
        values = len(space.names) + sum(output.size for output in program.outputs)
        self.sample_seconds = self.run_seconds + SECONDS_PER_VALUE * values + SECONDS_PER_CALL * len(self.solvers)
        self._collocating = {"rtol": rtol, "seed": seed, "nodes": "leja"}
        self.done: list[Trial] = []
        self.issued = program.diagnostics  # when the user's model was traced

    def emulated(self, runs: float) -> "Trials | None":
        """Return the trials of the model with emulators for its solvers, if those pay and meet the tolerance."""
        from graphuq.compiler.emulation.savings import savings
        from graphuq.methods.emulation.study import emulated_model

        rtol = max(self.rtol * EMULATOR_SHARE, SMALLEST_EMULATOR_RTOL)
        if not (expected := savings(self.model, rtol)).pays or expected.runs > runs:
            return None
        options = replace(self.options, backend="auto")
        with withheld():
            model = emulated_model(self.model, rtol, int(min(runs, 2 * expected.runs)), options)
        self.solver_runs.update(model.emulation.runs)
        self.reused.update(model.emulation._reused)
        if not model.emulation.converged:
            return None
        trials = Trials(model, self.options, self.rtol, self.seed)
        trials.solver_runs, trials.reused, trials.issued = self.solver_runs, self.reused, self.issued
        return trials

    def cheap_model(self) -> Snapshot | None:
        """Return the model for a sampled result to keep, if it is cheap. Its main effects are drawn from that."""
        return Snapshot.of(self.engine, SAMPLES)

    def _trial(self, method: Any, first: Any, **arguments: Any) -> Trial:
        @following_branches
        def run() -> Result:
            if self.program.guards and not self.solvers:
                latest = program_for(self.model)
                if (
                    solvers_of(latest) and not latest.guards
                ):  # a call that is cut out has a guard; a whole model has none
                    raise NewSolverError
            return inspect.unwrap(method)(first, **arguments, **vars(self.options))

        with withheld():
            result = run()
        found = [d for d in result._diagnostics if d.topic is None and d not in self.program.diagnostics]
        runs = result.work if result.settings.get("unit") == "runs" else result.cost.points
        self.solver_runs.update(Counter(result.cost.external_calls) + Counter(result.cost.reused_calls))
        self.reused.update(result.cost.reused_calls)
        self.done.append(Trial(result, runs, found))
        return self.done[-1]

    def chaos(self, seconds: float) -> Trial | None:
        """Return None if it is not affordable, or if the model fails at nodes where no sample would fall."""
        try:
            with limits(design_seconds=DESIGN_SECONDS, refinement_seconds=seconds):
                levels = [PROBE_LEVEL] * len(self.space.names)
                if choose(self.program, self.space, levels, "auto", None).work * SECONDS_PER_ADDITION > seconds:
                    return None
                return self._trial(nipc, self.model, rtol=self.rtol)
        except LimitError:
            return None
        except EvaluationError as failure:
            if not failure.remote:
                raise
            return None

    def grid(self, runs: float, resume: Trial | None = None) -> Trial:
        from graphuq.methods.collocation import sparse_grid

        earlier = resume and self.done.pop(self.done.index(resume)).result
        return self._trial(sparse_grid, self.model, budget=runs, resume=earlier, **self._collocating)

    def promising_grid(self, runs: float) -> Trial:
        """Spend a solver's runs in steps, and stop once the error falls more slowly than plain Monte Carlo's."""
        if not self.solvers or runs < GRID_GROWTH**2 * FIRST_GRID_RUNS:
            return self.grid(runs)
        grid, budget, earlier = self.grid(FIRST_GRID_RUNS), float(FIRST_GRID_RUNS), math.inf
        while budget < runs and not grid.result.settings["converged"] and grid.error < earlier / GRID_GROWTH**0.5:
            earlier, budget = grid.error, min(GRID_GROWTH * budget, runs)
            grid = self.grid(budget, resume=grid)
        return grid

    def collocation(self, seconds: float) -> Trial:
        from graphuq.methods.collocation import misc

        return self._trial(misc, self.model, budget=seconds, **self._collocating)

    def sobol(self, runs: float, indices: bool = False) -> Trial:
        """Take the most samples that are a power of two, and need no more runs than these."""
        from graphuq.methods.sampling import monte_carlo

        samples = 2 ** max(int(math.log2(max(runs / (self.inputs + 2 if indices else 1), 1))), 2)
        options = {"sampling": "sobol", "sensitivity": "pick_freeze" if indices else None, "seed": self.seed}
        return self._trial(monte_carlo, self.model, samples=samples, replicates=min(samples, 16), **options)

    def with_indices(self, sample: Trial, runs: float) -> Trial:
        """Indices take a run for each input, and need fewer digits, so they come from a smaller sample."""
        smaller = self.sobol(runs, indices=True).result
        statistics: list[Any] = []
        for large, small in zip(sample.result._statistics, smaller._statistics, strict=True):
            if isinstance(large, SampledStatistics) and isinstance(small, SampledStatistics):
                statistics.append(replace(large, estimates={**small.estimates, **large.estimates}))
        result = sample.result
        result._statistics, result.settings["index_samples"] = statistics, smaller.settings["samples"]
        result._diagnostics += tuple(d for d in smaller._diagnostics if d.topic and d not in result._diagnostics)
        return sample

    def controlled(self, surrogate: Trial, runs: float) -> Trial:
        """Sample with a surrogate as the control variate, which puts the solver runs behind it to use."""
        from graphuq.methods.sampling import mfmc

        models = [self.model, surrogate.result]
        return self._trial(mfmc, models, budget=runs, costs=[1, 1e-3], sensitivity="pick_freeze", seed=self.seed)
