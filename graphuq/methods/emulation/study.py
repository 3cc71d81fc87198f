"""`emulate`: starts an emulator for each stage that allows one, and refines those that matter to the outputs."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from graphuq.checks import DEFAULT_RTOL, tolerance, whole_number
from graphuq.compiler import Engine, ExecutionOptions, StorePath, calls_of, following_branches
from graphuq.compiler.emulation.effects import effects_of
from graphuq.compiler.emulation.function import EmulatedFunction
from graphuq.compiler.emulation.savings import BEHIND_SOLVER, UNREACHED, too_wide
from graphuq.compiler.emulation.stages import LARGEST_RANKED, CostlyStage, Stages
from graphuq.diagnostics import Code, Diagnostic, withheld
from graphuq.display import listing
from graphuq.errors import EvaluationError, GraphUQError, InputError, PendingError, warn, with_remedy
from graphuq.frontend.model import Model, fixed_floats, program_of, space_of, varying
from graphuq.limits import limit
from graphuq.methods.emulation.emulator import StageEmulator
from graphuq.methods.emulation.report import EmulatedModel, Emulation, StageReport

SMALLEST_RTOL = 1e-8  # what lies outside the fitted region can count for nearly this much
IF_FAILED = (
    "emulate needs every run, and goes out to about 5 standard deviations. Guard the model there, bound the inputs "
    "with .truncated(lower, upper), or use monte_carlo with skip_failed=True (--skip-failed)."
)


@following_branches
def emulate(
    model: Model,
    *,
    rtol: float = DEFAULT_RTOL,
    budget: int | None = None,
    threads: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    store: StorePath = None,
) -> EmulatedModel:
    """Return a Model in which each expensive stage is replaced by a polynomial in that stage's own arguments.

    Its `emulation` says what was done, and its results include the emulators' error.

    rtol    The emulators' largest effect on an output's mean or standard deviation, over that standard deviation.
    budget  The most solver runs.

    The execution options are those of `compile`.
    """
    rtol = tolerance("rtol", rtol, SMALLEST_RTOL)
    most = math.inf if budget is None else whole_number("budget", budget, 1)
    options = ExecutionOptions("auto", threads, executor, workers, store)
    return emulated_model(_with_free_floats(model), rtol, most, options)


def _with_free_floats(model: Model) -> Model:
    """An emulated model cannot be traced again, so its fixed floats stay inputs of the graph, if no solver is added."""
    space, first = space_of(model), program_of(model)
    if first.parameters or not (floats := fixed_floats(space)):
        return model
    variant = varying(model, {name: space.fixed[name] for name in floats})
    with withheld(), suppress(GraphUQError):
        before, after = ([call.name for call, _ in calls_of(program)] for program in (first, program_of(variant)))
        if sorted(before) == sorted(after):
            return variant
    return model


@following_branches
def emulated_model(model: Model, rtol: float, most: float, options: ExecutionOptions) -> EmulatedModel:
    with Engine(model, options).running(repeat=False) as engine:
        stages, exact = Stages(engine, rtol), dict[CostlyStage, str]()
        while inexact := (refiner := _Refiner(stages, rtol, most, exact)).refine():
            exact |= inexact
    for stage, reason in refiner.left.items():
        warn(f"No emulator replaces {stage.name}, because {reason}.")
    if not stages.stages:
        warn(f"{model.name} has no solver and no costly operation, so there is nothing to emulate.")
    program = stages.program_with(refiner.emulators)
    function = EmulatedFunction(model, program, refiner.diagnostics()) if refiner.emulators else model.function
    space = space_of(model)
    inputs = model.inputs | {name: space.fixed[name] for name in space.fidelities if refiner.emulators}
    emulated = EmulatedModel(function, inputs, model.correlation, refiner.report(model.name))
    program_of(emulated)  # which issues its diagnostics
    return emulated


class _Refiner:
    """A stage starts once those before it meet the tolerance, so that a solver gets only arguments that can occur."""

    def __init__(self, stages: Stages, rtol: float, budget: float, left: dict[CostlyStage, str]) -> None:
        self.stages, self.rtol, self.budget, self.left = stages, rtol, budget, dict(left)
        self.emulators: dict[CostlyStage, StageEmulator] = {}
        self.effects: dict[CostlyStage, float] = {}
        self.error = 0.0
        self.history: list[tuple[int, float]] = []
        self._calls = {stage: float(stage.calls) for stage in stages.stages}  # for each run, as last counted

    @property
    def runs(self) -> dict[str, int]:
        calls = self.stages.engine.calls
        return dict(calls.counts + calls.reused)

    @property
    def _spent(self) -> int:
        return sum(self.runs.values())

    def refine(self) -> dict[CostlyStage, str]:
        """Return the traced stages that missed the tolerance, which are better computed than emulated."""
        self.stages.follow_branches({})
        while started := self._start():
            while chosen := started or self._worth_refining():
                self._step(chosen)
                started = []
            self.stages.follow_branches(self.emulators)
        self.left |= dict.fromkeys(self._waiting(), BEHIND_SOLVER)
        reason = "no polynomial of {} runs met the tolerance"
        return {e.stage: reason.format(e.runs) for e in self._inaccurate() if not e.stage.calls}

    def _waiting(self) -> list[CostlyStage]:
        return [stage for stage in self.stages.stages if stage not in self.emulators and stage not in self.left]

    def _start(self) -> list[StageEmulator]:
        started, waiting = [], self._waiting()
        for stage in waiting:
            if self.stages.reads_solver(stage, self.emulators):
                continue
            if stage.part.width > LARGEST_RANKED and (reason := too_wide(stage.part.width)):
                self.left[stage] = reason
            elif (arguments := self.stages.arguments(stage, self.emulators)) is None:
                self.left[stage] = UNREACHED
            elif reason := too_wide(arguments.coordinates.dimension):
                self.left[stage] = reason
            else:
                started.append(StageEmulator(stage, arguments))
        self.emulators |= {emulator.stage: emulator for emulator in started}
        if (least := self._spent + sum(e.least_runs * e.stage.calls for e in started)) > self.budget and started:
            raise InputError(
                f"A first fit of {listing([e.stage.name for e in started])} and its checks bring the runs to {least}, "
                f"and the budget is {self.budget:.0f}. Raise it."
            )
        return started

    def _room(self) -> float:
        """Return the solver runs that may be spent now. Stages that have not started keep their share."""
        started, waiting = (sum(s.calls for s in group) for group in (self.emulators, self._waiting()))
        return (self.budget * started / (started + waiting) if started else self.budget) - self._spent

    def _most(self, emulator: StageEmulator, room: float) -> float:
        calls = self._calls[emulator.stage]
        return min(limit("emulator_runs") - emulator.runs, room / calls if calls else math.inf)

    def _inaccurate(self) -> list[StageEmulator]:
        """Return the emulators that take more than their share of the tolerance, the worst first."""
        ranked = sorted(self.emulators.values(), key=lambda emulator: -self.effects[emulator.stage])
        above = [emulator for emulator in ranked if self.effects[emulator.stage] > self.rtol / len(ranked)]
        return above if self.error > self.rtol else []

    def _worth_refining(self) -> list[StageEmulator]:
        # One that cannot improve sets the error, and the others need not be far better than it.
        stuck = [e for e in self._inaccurate() if not self._may_grow(e)]
        floor = max((self.effects[e.stage] for e in stuck if e.stage.calls), default=0.0) / len(self.emulators)
        chosen = [e for e in self._inaccurate() if e not in stuck and self.effects[e.stage] > floor]
        return chosen or [e for e in self.emulators.values() if len(e.design.unvisited) and self._may_grow(e)]

    def _may_grow(self, emulator: StageEmulator) -> bool:
        return not (emulator.exhausted or emulator.stalled) and self._most(emulator, self._room()) >= 2

    def _step(self, chosen: list[StageEmulator]) -> None:
        """Offline solvers leave all of a step's points pending at once."""
        pending: list[PendingError] = []
        reserved = [0 if e.runs else e.least_runs * e.stage.calls for e in chosen]
        room = self._room() - sum(reserved)
        for emulator, own in zip(chosen, reserved, strict=True):
            most = self._most(emulator, room + own)
            if emulator.runs and most < 2:
                continue
            points, spent = emulator.propose(most if emulator.runs else max(most, emulator.least_runs)), self._spent
            room += own - len(points) * self._calls[emulator.stage]
            try:
                if len(points):
                    emulator.take(self._finite(emulator.stage, points))
                    self._calls[emulator.stage] = (self._spent - spent) / len(points) or emulator.stage.calls
            except PendingError as error:
                pending.append(error)
        if pending:
            raise PendingError("\n".join(map(str, pending)), sum(error.count for error in pending))
        effects = effects_of(self.stages.program_with(self.emulators), self.stages.space)
        self.effects = {stage: effects.by_emulator.get(stage.source, 0.0) for stage in self.emulators}
        self.error = max(effect.worst for effect in effects.outputs)
        self.history.append((self._spent, self.error))

    def _finite(self, stage: CostlyStage, points: np.ndarray) -> np.ndarray:
        with with_remedy(IF_FAILED):
            values = self.stages.run(stage, points)
        if (failed := ~np.isfinite(values).all(axis=1)).any():
            point = listing([f"{name}={x!r}" for name, x in zip(stage.labels, points[failed][0].tolist(), strict=True)])
            raise EvaluationError(
                f"The result of {stage.name} is NaN or infinite at {point}, so no polynomial fits it.\n{IF_FAILED}",
                int(failed.sum()),
                dict(zip(stage.labels, points[failed].T, strict=True)),
            )
        return values

    def diagnostics(self) -> list[Diagnostic]:
        found = []
        for emulator in self._inaccurate():
            start = (
                f"After {emulator.runs} runs, the emulator of {emulator.stage.name} may err by "
                f"{self.effects[emulator.stage]:.2g} of an output's standard deviation, and rtol is {self.rtol:g}."
            )
            if emulator.stalled or emulator.exhausted:
                cause = "More runs have stopped helping: the solver jumps, has a kink or a sharp bend, or is noisy."
                found.append(Diagnostic(Code.NOT_SMOOTH, f"{start} {cause} Raise rtol, or study the original model."))
            elif self._most(emulator, self._room()) < 2:
                remedy = "budget" if self._most(emulator, math.inf) >= 2 else "limit emulator_runs"
                found.append(Diagnostic(Code.NOT_CONVERGED, f"{start} Raise the {remedy}."))
        return found

    def report(self, name: str) -> Emulation:
        reports = [
            StageReport.of(self.emulators[stage], self.effects[stage])
            if stage in self.emulators
            else StageReport(stage.name, stage.inputs, left_alone=self.left[stage])
            for stage in self.stages.stages
        ]
        reused = dict(self.stages.engine.calls.reused)
        return Emulation(name, self.rtol, self.error, self.runs, reports, self.history, reused)
