"""Evaluates several models at several related points, as multifidelity and pick-freeze sampling need.

A row of the sample has one run of each model, or for pick-freeze several. Usually all of them are merged into one
graph. A graph that is too long to copy for every run is cut in two instead, and each part is compiled once. The head
has the most expensive stage, and runs only at the points that differ in its inputs. The tail runs at every point.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from graphuq.compiler.draws import DrawnColumns
from graphuq.compiler.evaluation import Evaluation, scattered
from graphuq.compiler.failures import failed_points
from graphuq.compiler.programs import TracedModel, code_of, component_slices, cost_by_dependency, part_program
from graphuq.compiler.session import Session
from graphuq.errors import EvaluationError, PendingError
from graphuq.frontend.program import Output, Program
from graphuq.ir.graph import Array, bits, mask_of, nested
from graphuq.limits import limit
from graphuq.passes.merge import GraphRun, merged
from graphuq.passes.partition import partition, subgraph

REMEMBERED_MERGES = 16
LONG = 20_000  # nodes, which take about a second to compile
LARGEST_SHARE = 0.25  # of the limit on operations; a graph at the limit itself would take minutes
TOLERATED_WORK = 1.1  # of a head and tail, over that of the merged graph, which repeats nothing
WIDEST = 4096  # values that the head passes to the tail

PickFreezeSets = tuple[tuple[int, ...], ...]  # the sets of variables that are taken from A, one set for each run


def runs_of_a_row(variables: int, sets: PickFreezeSets | None) -> list[list[int]]:
    """Return the columns that make each run: A alone; or A, B, and B with each set taken from A."""
    if sets is None:
        return [list(range(variables))]
    from_a = [range(variables), (), *sets]
    return [[position + variables * (position not in picked) for position in range(variables)] for picked in from_a]


def merged_program(
    first: Program, models: Sequence[TracedModel], sets: PickFreezeSets | None, checked: bool = False
) -> tuple[Program, list[float]]:
    """Return a program and its parameters. Its outputs go by model, by run and by the first program's output.

    The models' statuses follow as further outputs. With `checked`, which is for one run of one model, they stay checks.
    """
    values = list(dict.fromkeys(s.hex() for model in models for s in model.sources if isinstance(s, float)))
    # A parameter is known by its value, so that equal ones are shared. It is numbered from the end of the inputs.
    sources = [tuple(~values.index(s.hex()) if isinstance(s, float) else s for s in m.sources) for m in models]

    def build() -> Program:
        runs, graphs = runs_of_a_row(len(first.variables), sets), []
        for model, inputs in zip(models, sources, strict=True):
            # In this graph a loop is split by what its parts depend on, so that runs can share a part.
            graph = model.program.graph if len(models) == len(runs) == 1 else cost_by_dependency(model.program).graph
            for run in runs:
                arguments = [source if source < 0 else run[source] for source in inputs]
                graphs.append(GraphRun(graph, arguments, model.outputs, len(model.program.outputs)))
        variables, names = first.variables * (1 if sets is None else 2), tuple(f"p{i}" for i in range(len(values)))
        graph = merged(graphs, len(variables) + len(values), [output.shape for output in first.outputs])
        outputs = first.outputs * len(graphs)
        if checked:
            return Program(graph, variables, names, outputs, models[0].program.checks)
        statuses = (Output("status", ()),) * (len(graph.outputs) - len(outputs))
        return Program(graph, variables, names, outputs + statuses, ())

    key = tuple((m.program, m.outputs, inputs) for m, inputs in zip(models, sources, strict=True)), sets, checked
    known: dict[object, Program] = first.remember("merged", dict)
    if (program := known.get(key)) is None:
        program = known[key] = build()
        if len(known) > REMEMBERED_MERGES:
            known.pop(next(iter(known)), None)
    return program, [float.fromhex(value) for value in reversed(values)]


class HeadAndTail(NamedTuple):
    head: Program | None  # None if nothing is shared, and the tail is the whole program
    tail: Program
    head_runs: list[list[int]]  # the columns of each distinct run of the head
    tail_runs: list[list[int]]  # and of every run of the tail
    places: list[int]  # for each run of the tail, the run of the head that it reads
    feeds_solver: bool = False


def head_and_tail(program: Program, sets: PickFreezeSets) -> HeadAndTail | None:
    """Cut the program of one run in two, unless a copy of it for each run is the better way."""
    costs, runs = cost_by_dependency(program), runs_of_a_row(len(program.variables), sets)
    set_masks = list(map(mask_of, sets))
    copies = {mask: 2 + sum(bool(mask & picked) for picked in set_masks) if mask else 1 for mask in costs.by_mask}
    size = sum(copies[mask] for mask in costs.masks)
    costliest = max(costs.by_mask, key=lambda mask: costs.by_mask[mask].work * bool(mask))
    least = work = 0.0
    for mask, cost in costs.by_mask.items():
        least += cost.work * copies[mask]
        work += cost.work * (len(runs) if mask & ~costliest else copies[mask and costliest])
    forced = size > LARGEST_SHARE * limit("operations")
    if not (forced or (size > LONG and work <= TOLERATED_WORK * least)):
        return None
    found = program.remember(("head and tail", sets), lambda: _cut(program, costliest, runs))
    if found is None and (forced or copies[costliest] == len(runs)):
        return HeadAndTail(None, program, [], runs, [])
    return found


def _cut(program: Program, head_mask: int, runs: list[list[int]]) -> HeadAndTail | None:
    costs, counts = cost_by_dependency(program), (len(program.variables), len(program.parameters))
    graph, nodes = costs.graph, costs.graph.nodes
    in_head = [
        not mask & ~head_mask if mask and not node.is_leaf else None
        for node, mask in zip(nodes, costs.masks, strict=True)
    ]
    parts = partition(graph, in_head)
    passed = parts[True].exports if True in parts else []
    seen = [tuple(run[position] for position in bits(head_mask)) for run in runs]
    distinct = dict(zip(seen, runs, strict=True))
    if len(distinct) == len(runs) or not 0 < sum(nodes[index].size for index in passed) <= WIDEST:
        return None
    head, tail = subgraph(graph, passed, (), *counts), subgraph(graph, graph.outputs, set(passed), *counts)
    return HeadAndTail(
        part_program(program, head),
        part_program(program, tail),
        [[run[variable] for variable in head.variables] for run in distinct.values()],
        [[run[variable] for variable in tail.variables] for run in runs],
        list(map(list(distinct).index, seen)),
        any(node.call for node in nested(nodes[index] for index in tail.nodes)),
    )


class RowEvaluator:
    """Evaluates the models of one study on batches of rows. Several threads may use it at once."""

    def __init__(self, session: Session, first: Program, several_models: bool) -> None:
        self.session, self.first, self.several_models = session, first, several_models
        self.slices = component_slices(first.outputs)
        self._cuts: dict[tuple[Program, PickFreezeSets], HeadAndTail | None] = {}

    def _cut(self, models: Sequence[TracedModel], sets: PickFreezeSets | None) -> HeadAndTail | None:
        if sets is None:
            return None
        key = merged_program(self.first, models, None)[0], sets
        if key not in self._cuts:
            self._cuts[key] = head_and_tail(*key)
        return self._cuts[key]

    def width(self, models: Sequence[TracedModel], sets: PickFreezeSets | None) -> int:
        width = len(models) * self.slices[-1].stop
        if cut := self._cut(models, sets):
            passed = sum(output.size for output in cut.head.outputs) if cut.head else 0
            return max(width, len(self.first.variables) + passed)
        return width

    def evaluate(
        self,
        models: Sequence[TracedModel],
        sets: PickFreezeSets | None,
        columns: Sequence[Array],
        rows: int,
        total: int,
        threads: int | None,
    ) -> Array:
        runs = runs_of_a_row(len(self.first.variables), sets)
        try:
            values, statuses = self.unchecked(models, sets, columns, rows, total, threads)
        except PendingError:  # gather the points of every run, so that the user goes to the solver once
            self._repeat_plainly(models, runs, columns, rows, total)
            raise
        if failed_points(values, 0, statuses) is not None:
            self._repeat_plainly(models, runs, columns, rows, total)
            raise EvaluationError("The model failed at some points, but not when they were run again. Is it pure?")
        self.session.count_runs(models, rows * len(runs))
        return values

    def unchecked(
        self,
        models: Sequence[TracedModel],
        sets: PickFreezeSets | None,
        columns: Sequence[Array],
        rows: int,
        total: int,
        threads: int | None,
    ) -> tuple[Array, list[Array]]:
        """Return the values, NaN or not, and the statuses."""
        runs, cut = runs_of_a_row(len(self.first.variables), sets), self._cut(models, sets)
        program, parameters = merged_program(self.first, models, None if cut else sets)

        def run(part: Program, chosen: list[list[int]] | None, received: Sequence[Array], feeds: bool) -> list[Array]:
            if chosen is None and isinstance(columns, DrawnColumns) and not columns.are_read:
                plan = code_of(part, (tuple(range(len(columns))),)).plan  # drawing is no part of the model's cost
                self.session.count_stages(plan, [rows if stage.axes else 1 for stage in plan.stages], batch=True)
                return columns.values_of(part, parameters, threads)
            repeats = 1 if chosen is None else len(chosen)
            points = scattered(columns if chosen is None else stacked(columns, chosen), rows * repeats)
            options: dict[str, Any] = {"threads": threads, "received": received, "feeds_solver": feeds}
            return Evaluation(self.session, part, parameters, *points, total=total * repeats, **options).values()

        received = []
        if cut and cut.head:
            for array in run(cut.head, cut.head_runs, (), cut.feeds_solver):
                by_run = array.reshape(len(cut.head_runs), rows, -1)
                received.append(by_run[cut.places].reshape(rows * len(runs), -1))
        found = iter(run(cut.tail, cut.tail_runs, received, False) if cut else run(program, None, (), False))
        components, together = self.slices[-1].stop, len(runs) if cut else 1
        values = self.session.arena.empty((len(models), len(runs), components, rows))
        for target in values.reshape(-1, together, components, rows):
            for part, output in zip(self.slices, self.first.outputs, strict=True):
                array = next(found)
                constant = array.size == output.size
                target[:, part] = array.reshape((1, 1, -1) if constant else (together, rows, -1)).swapaxes(1, 2)
        return values, list(found)

    def by_run(self, model: TracedModel, sets: PickFreezeSets | None, statuses: Sequence[Array], rows: int) -> Array:
        """Arrange one model's statuses by status, run and row."""
        runs = len(runs_of_a_row(len(self.first.variables), sets))
        together = runs if self._cut([model], sets) else 1
        found = np.array([np.broadcast_to(status, together * rows) for status in statuses], float)
        return (
            found.reshape(runs // together, len(statuses) * together // runs, together, rows)
            .swapaxes(0, 1)
            .reshape(-1, runs, rows)
        )

    def _repeat_plainly(
        self, models: Sequence[TracedModel], runs: list[list[int]], columns: Sequence[Array], rows: int, total: int
    ) -> None:
        """Run each model by itself, with nothing merged, for an error that names the point and the line."""
        points = scattered(stacked(columns, runs), rows * len(runs))
        for model in models:
            program, parameters = merged_program(self.first, [model], None, checked=True)
            try:
                Evaluation(self.session, program, parameters, *points, total=total).finite_values()
            except EvaluationError as error:
                scope = "\nThe count is that of one block of the sample." * (rows < total)
                error.args = (f"In {model.name}: " * self.several_models + f"{error}{scope}",)
                raise


def stacked(columns: Sequence[Array], runs: Sequence[Sequence[int]]) -> list[Array]:
    """Return a column for each variable, with the runs one after another."""
    return [np.concatenate([columns[place] for place in places]) for places in zip(*runs, strict=True)]
