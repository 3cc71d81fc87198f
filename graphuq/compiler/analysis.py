"""What the compiler sees in a model, and what it would do with it."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from graphuq import display, progress
from graphuq.compiler.emulation.savings import Savings, savings
from graphuq.compiler.programs import code_of, cost_by_dependency, program_for
from graphuq.compiler.stage_graph import draw_stages, stage_graph, uses_of
from graphuq.compiler.strategy import Strategy, choose, factor_program, factorisation_of, obstacle
from graphuq.frontend.model import Model, space_of
from graphuq.frontend.program import unflatten
from graphuq.ir.graph import Array, bits
from graphuq.limits import format_count
from graphuq.passes.factorise import FEW
from graphuq.passes.plan import Plan
from graphuq.quadrature.design import design_seconds
from graphuq.quadrature.rule import Level, Structure, group_levels, variable_levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ROWS = 24


def analyze(model: Model, level: Level = 4, *, structure: Structure = "auto") -> "Analysis":
    """Trace a model and plan `nipc` at this `level` and `structure`, without running the model or designing a rule."""
    return Analysis(model, level, structure)


class Analysis(display.Displayed):
    """Prints as tables of dependencies, candidate structures and stages."""

    def __init__(self, model: Model, level: Level, structure: Structure) -> None:
        self._space, self._program = space_of(model), program_for(model, independent=True)
        self._title, self._costs = f"{model.name} at level {level}", cost_by_dependency(self._program)
        self._levels = variable_levels(self._space, level)
        self._model, self._chosen = model, self._strategy(structure, None)

    def _strategy(self, structure: Structure, factorize: bool | None) -> Strategy:
        return choose(self._program, self._space, self._levels, structure, factorize)

    def _names(self, positions: Any) -> list[str]:
        return [self._space.names[position] for position in positions]

    @property
    def dependencies(self) -> Any:
        """For each output, the names of the inputs that it depends on."""
        outputs = self._program.outputs
        return unflatten(outputs, [self._names(bits(mask)) for mask in self._costs.output_masks[: len(outputs)]])

    @cached_property
    def _operations(self) -> list[int]:
        return [i for i, node in enumerate(self._costs.graph.nodes) if not node.is_leaf and node.op != "result"]

    @property
    def operations(self) -> list[str]:
        """The name of each operation, in order. A loop is one operation."""
        return [self._costs.graph.nodes[index].op for index in self._operations]

    @property
    def dependency_matrix(self) -> Array:
        """Whether each of `operations` (rows) depends on each uncertain input (columns)."""
        matrix = np.zeros((len(self._operations), len(self._space.names)), bool)
        for row, index in zip(matrix, self._operations, strict=True):
            row[bits(self._costs.masks[index])] = True
        return matrix

    @property
    def sparsity_ratios(self) -> dict[str, float]:
        """For each input, the share of the model's work that depends on it."""
        return dict(zip(self._space.names, self._costs.sparsity_ratios(), strict=True))

    @property
    def structure(self) -> list[list[str]]:
        """The groups of inputs that share a rule."""
        return [self._names(group) for group in self._chosen.groups]

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the stages, each with the number of times that it is evaluated, and the values passed between them."""
        return draw_stages(stage_graph(uses_of(*self._plan), self._space.names), self._title, ax)

    def plot_emulation(self, stage: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the runs that `emulate` would make of a `stage`, by default the first, among its arguments' values."""
        return self._savings.plot(stage, ax)

    @cached_property
    def _savings(self) -> Savings:
        return savings(self._model)

    @cached_property
    def _plan(self) -> tuple[Plan, list[int]]:
        """The chosen plan, and the number of points of each of its stages."""
        sizes = self._chosen.sizes
        plan = code_of(factor_program(self._program, self._chosen.factorised).program, self._chosen.groups).plan
        return plan, [math.prod(sizes[axis] for axis in stage.axes) for stage in plan.stages]

    @progress.task("Planning")
    def _blocks(self) -> list[display.Block]:
        total = self._costs.total
        title = (
            f"{self._title}: {format_count(total.operations)} operations at one point. Work is counted in additions."
        )
        notes = [f"Warning: {diagnostic.message}" for diagnostic in self._program.diagnostics]
        return [
            display.printable(title),
            *notes,
            self._inputs(),
            self._structures(),
            self._stages(),
            self._factorisation(),
            *self._savings.blocks(),
        ]

    def _inputs(self) -> display.Table:
        outputs = list(zip(self._program.outputs, self._costs.output_masks, strict=False))
        rows = []
        for position, (name, ratio) in enumerate(self.sparsity_ratios.items()):
            affected = display.listing([output.label for output, mask in outputs if mask >> position & 1])
            rows.append([name, f"{ratio:.1%}", affected or "nothing"])
        return display.Table(["Input", "Sparsity ratio", "Affects"], rows, (0, 2))

    def _structures(self) -> display.Table:
        rows = []
        others = {"Full grid": "full", "One designed rule": "designed", "5% sparsity rule": "sparsity"}
        strategies = {"Chosen": self._chosen} | {label: self._strategy(kind, False) for label, kind in others.items()}
        for label, strategy in strategies.items():
            sizes = strategy.sizes
            costs = cost_by_dependency(factor_program(self._program, strategy.factorised).program)
            germs = [[self._space.independent[position].germ for position in group] for group in strategy.groups]
            levels = group_levels(strategy.groups, self._levels)
            seconds = sum(design_seconds(group, k) for group, k in zip(germs, levels, strict=True) if len(group) > 1)
            naive, planned = self._costs.total * math.prod(sizes), costs.on_grid(strategy.groups, sizes)
            groups = display.structure_text([self._names(group) for group in strategy.groups])
            counts = [format_count(count) for count in (math.prod(sizes), naive.work, planned.work)]
            design = f"about {seconds:.2g} s" if seconds else "at hand"
            rows.append([label + ", factorised" * bool(strategy.factorised), *counts, design, groups])
        return display.Table(["Structure", "Points", "Naive work", "Planned work", "Rule", "Groups"], rows, (0, 4, 5))

    def _stages(self) -> display.Table:
        plan, sizes = self._plan
        stages = [(points, stage) for points, stage in zip(sizes, plan.stages, strict=True) if stage.nodes]
        costs = [stage.cost * points for points, stage in stages]
        shown = sorted(sorted(range(len(stages)), key=lambda number: -costs[number].work)[:MOST_ROWS])
        rows = []
        for number in shown:
            points, stage = stages[number]
            names = display.listing(self._names(plan.variables(stage)))
            counts = (points, stage.cost.operations, costs[number].work)
            rows.append([names or "no input", *map(format_count, counts)])
        rows += [[f"… and {len(stages) - len(shown)} cheaper stages"]] * (len(stages) > len(shown))
        return display.Table(["Stage", "Evaluations", "Operations each", "Work"], rows)

    def _factorisation(self) -> str:
        lines = []
        for position, output in enumerate(self._program.outputs):
            label, found = display.printable(output.label), obstacle(self._program, position)
            terms = None if found else factorisation_of(self._program, position)
            if found:
                source = found[1].source if found[1] else None
                lines.append(f"{label} does not factorise: {found[0]}." + (f"\n  {source.quote()}" if source else ""))
            elif terms:
                widest, used = terms.widest, position in self._chosen.factorised
                outcome = "so its grid is never formed" if used else "but at this level its grid is cheaper"
                lines.append(
                    f"{label} factorises into {len(terms.factors)} factors of up to {widest.width} inputs, {outcome}."
                )
                if widest.width > FEW and widest.blocker and widest.blocker.source:
                    lines.append(f"The widest comes from {widest.blocker.label}:\n  {widest.blocker.source.quote()}")
        return "\n".join(lines)
