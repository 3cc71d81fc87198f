"""The Model that `emulate` returns, and its account of what was done."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from graphuq import display
from graphuq.compiler.emulation.savings import chosen_stage, draw_runs
from graphuq.frontend.model import Model
from graphuq.ir.graph import Array
from graphuq.methods.emulation.emulator import StageEmulator
from graphuq.probability.space import Correlation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class StageReport:
    name: str
    inputs: list[str]  # that it depends on
    arguments: int | None = None  # the dimension of its polynomial
    runs: int = 0
    checks: int = 0  # the runs, among those, that measured its error
    error: float = 0.0
    left_alone: str | None = None  # why it has no emulator
    _labels: list[str] = field(default_factory=list, repr=False)
    _sample: Array = field(default_factory=lambda: np.empty(0), repr=False)
    _points: Array = field(default_factory=lambda: np.empty(0), repr=False)

    @classmethod
    def of(cls, emulator: StageEmulator, error: float) -> "StageReport":
        stage, counts = emulator.stage, (emulator.design.dimension, emulator.runs, emulator.checks)
        sample = emulator.sample[: emulator.arguments.core]
        return cls(stage.name, stage.inputs, *counts, error, None, stage.labels, sample, emulator.points)


@dataclass(frozen=True, eq=False, repr=False)
class Emulation(display.Displayed):
    """Errors are those of an output's mean or standard deviation, as shares of that standard deviation."""

    _name: str
    rtol: float
    error: float
    runs: dict[str, int]  # by solver, with those found in the store
    stages: list[StageReport]
    history: list[tuple[int, float]]  # the solver runs and the error, after each step
    _reused: dict[str, int]  # of `runs`, those found in the store

    @property
    def converged(self) -> bool:
        return self.error <= self.rtol

    def plot(self, stage: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the runs of a `stage`, by default the first, among a sample of its arguments."""
        found = chosen_stage({report.name: report for report in self.stages if report.arguments}, stage)
        return draw_runs(found.name, found._labels, found._sample, found._points, ax)

    def _blocks(self) -> list[display.Block]:
        rows = [
            [s.name, str(len(s.inputs)), str(s.arguments), str(s.runs), str(s.checks), f"{s.error:.1e}"]
            for s in self.stages
            if not s.left_alone
        ]
        table = display.Table(["Stage", "Inputs", "Arguments", "Runs", "Checks", "Error"], rows) if rows else ""
        title = f"{self._name}, emulated to {self.error:.1e} of a standard deviation"
        notes = [f"No emulator replaces {s.name}, because {s.left_alone}." for s in self.stages if s.left_alone]
        return [display.printable(title if rows else f"{self._name} has no emulator."), table, *notes]


class EmulatedModel(Model):
    """An ordinary Model, whose `emulation` has the runs and errors of its emulators."""

    def __init__(
        self, function: Callable[..., Any], inputs: Mapping[str, Any], correlation: Correlation, emulation: Emulation
    ) -> None:
        super().__init__(function, inputs, correlation=correlation)
        self.emulation = emulation

    def _blocks(self) -> list[display.Block]:
        return [*super()._blocks(), *self.emulation._blocks()]

    def __reduce__(self) -> tuple[Any, ...]:
        return EmulatedModel, (self.function, dict(self.inputs), dict(self.correlation), self.emulation)
