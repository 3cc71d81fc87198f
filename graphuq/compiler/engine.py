"""The one object that a method asks for a model's values."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from graphuq import progress
from graphuq.backends.arena import Arena
from graphuq.backends.externals import Calls
from graphuq.backends.sampling import ordering, sums
from graphuq.compiler.asked_points import FEWEST_POINTS, MOST_POINTS, OFFER
from graphuq.compiler.cost import Cost, cost_of, largest_grid, stage_runs
from graphuq.compiler.draws import Draws
from graphuq.compiler.evaluation import Evaluation, scattered
from graphuq.compiler.failures import REMOTE_SCORE, failed_points, noting_remote_points, remoteness
from graphuq.compiler.forecast import Forecast, forecast
from graphuq.compiler.gradients import continuous_variables, gradient_program
from graphuq.compiler.measurement import measured
from graphuq.compiler.programs import TracedModel, calls_of, component_slices, lowered, solvers_of_few_points
from graphuq.compiler.runs import PickFreezeSets, RowEvaluator, merged_program
from graphuq.compiler.session import ExecutionOptions, Session
from graphuq.compiler.skipping import SkippingEvaluator
from graphuq.compiler.solver_states import call_states, require_stored_apart, require_unchanged
from graphuq.compiler.stage_cache import Block, BlockPoints, CachedStage, Piece, StageCache
from graphuq.compiler.stage_graph import StageUse, stage_graph
from graphuq.errors import EvaluationError, GraphUQError, InputError, NewPathError, SolverError
from graphuq.frontend.model import Model, program_of, space_of
from graphuq.frontend.program import Program, named_outputs, unflatten
from graphuq.frontend.retracing import Retracing, retracing
from graphuq.ir.graph import Array, Call, bits, mask_of
from graphuq.limits import format_count
from graphuq.passes.cost import SECONDS_PER_ADDITION
from graphuq.passes.plan import Groups
from graphuq.quadrature.rule import Axis

SAMPLED_BYTES = 1e8  # of solvers' results that a sampling study keeps in memory, since its points seldom come again


class Engine:
    """A traced model and its execution options. With `independent`, it takes the space's independent variables.

    It evaluates inside `with engine.running() as engine`, in one of four ways: `at_points`, `on_grid`, `at_runs` and
    `compute`. A failed point raises an EvaluationError that names it, and `cost` adds up all that has run.
    """

    cache: StageCache
    calls: Calls
    threads: int
    runs: dict[TracedModel, int]  # of whole models, counted as if nothing were shared
    _session: Session
    _rows: RowEvaluator

    def __init__(self, model: Model, options: ExecutionOptions, independent: bool = False) -> None:
        self.space, self.name, self.options, self.independent = space_of(model), model.name, options, independent
        self.traced = program_of(model, independent)  # which still has its roots
        self.source, program = model, lowered(self.traced)
        self._parameters = [float(self.space.fixed[name]) for name in program.parameters]
        sources = (*range(len(self.space.names)), *self._parameters)
        self.model = TracedModel(self.name, program, sources, tuple(range(len(program.outputs))))
        self._arena = Arena()

    @property
    def program(self) -> Program:
        return self.model.program

    @contextmanager
    def running(
        self, models: Sequence[TracedModel] = (), cache: StageCache | None = None, repeat: bool = True
    ) -> Iterator["Engine"]:
        """Yield a copy that can evaluate. It shares this engine's code, but has its own solver runs and cost.

        `at_runs` needs the `models` that it will be given. `compute` needs a `cache`, which may be an earlier study's.
        With `repeat`, a solver's run may be repeated at the end, to see that it is not random.
        """
        announced = merged_program(self.program, models, None)[0] if models else self.program
        session = Session(self.options, self.space, self.independent, self._arena)
        engine, study = self._in_session(session), retracing.get() or Retracing()
        try:
            session.calls.announce(calls_of(announced))
            if models:
                engine._rows = RowEvaluator(session, self.program, len(models) > 1)
                session.calls.remember_at_most(SAMPLED_BYTES)
            if cache:
                engine.cache = cache
                cache.take_over(session.calls)
            if study.calls:
                session.calls.continue_from(study.calls)
                session.calls.counts, session.calls.reused, study.calls = study.calls.counts, study.calls.reused, None
            with progress.task(self.name):
                yield engine
                if repeat and calls_of(announced):
                    session.calls.repeat_runs(solvers_of_few_points(self.program, self.space))
        except NewPathError:
            study.calls = session.calls
            raise
        except EvaluationError as error:
            if session.asked.count >= max(error.count + 1, FEWEST_POINTS) and not self.space.fidelities:
                error.args = (f"{error.args[0]}{OFFER}", *error.args[1:])
                error._runs = partial(Retracing().run, partial(self._runs_after_failure, session))
            raise
        finally:
            if cache:
                cache.solver_states.record()
            session.calls.close()

    def _runs_after_failure(self, failed: Session) -> tuple[dict[str, Array], Any]:
        """Return the inputs and outputs at the points of a study that failed. Only runs that it lacks are made."""
        rows, traced = failed.asked.rows(), Engine(self.source, self.options, self.independent)
        with traced.running([traced.model], repeat=False) as engine:
            engine.calls.continue_from(failed.calls)
            evaluator, outputs = engine.skipping(), engine.program.outputs
            found = evaluator.evaluate(None, list(np.ascontiguousarray(rows.T)), len(rows), len(rows))
        values = np.where(found.codes[0], np.nan, found.values[0, 0])
        parts = zip(outputs, component_slices(outputs), strict=True)
        return evaluator.inputs(rows), unflatten(outputs, [values[s].T.reshape(-1, *o.shape) for o, s in parts])

    def failed_remotely(self, error: EvaluationError) -> bool:
        """Tell whether the study failed only at points far out in a tail.

        A solver's error has only its arguments. To find its points, the runs that were asked for are finished.
        """
        space, asked = self.space, self._session.asked
        if isinstance(error, SolverError) and asked.count and not space.fidelities:
            columns = list(asked.rows().T)
            points = dict(
                zip(space.names, space.from_independent(columns) if self.independent else columns, strict=True)
            )
            if remoteness(points, space).max() > REMOTE_SCORE:
                points, outputs = Retracing().run(partial(self._runs_after_failure, self._session))
                failed = failed_points(next(iter(named_outputs(outputs).values())), 1)
                if failed is not None:
                    noting_remote_points(error, {name: column[failed] for name, column in points.items()}, space)
        return bool(error.remote)

    def _in_session(self, session: Session) -> "Engine":
        engine = copy.copy(self)
        engine._session, engine.calls = session, session.calls
        engine.threads, engine.runs = session.threads, session.runs
        return engine

    def share_with(self, other: "Engine") -> "Engine":
        """Return another model's engine, running as part of this study. A solver that both call runs once."""
        self.calls.announce(calls_of(other.program))
        return other._in_session(self._session)

    def with_parameters(self, variant: Model) -> "Engine":
        """Return this engine for a variant of its model that differs only in the values of the program's parameters."""
        engine = copy.copy(self)
        engine.source, engine.space = variant, space_of(variant)
        engine._parameters = [float(engine.space.fixed[name]) for name in self.program.parameters]
        engine.model = replace(self.model, sources=(*range(len(self.space.names)), *engine._parameters))
        return engine

    def at_fidelity(self, model: Model, name: str) -> "Engine":
        """Trace this engine's model at another fidelity, and return an engine for it within this study."""
        before = call_states(self.program)
        try:
            other = Engine(model, self.options, self.independent)
        except GraphUQError as error:
            error.args = (f"At the fidelity {name}: {error}", *error.args[1:])
            raise
        require_unchanged(before, other.program, name, self.cache.numbering)
        if other.program.outputs != self.program.outputs:
            here, there = ({o.label: o.shape for o in engine.program.outputs} for engine in (other, self))
            raise InputError(
                f"The outputs at {name} are {here}, but at the coarsest fidelity they are {there}. Return the same "
                "names and shapes at every fidelity: interpolate a field to fixed points."
            )
        other.cache = self.cache
        return self.share_with(other)

    def measure_solvers(self) -> None:
        """Time the solvers that declare no cost, so that plans are made with their real costs."""
        self.model = replace(self.model, program=measured(self.program, self.space, self._parameters, self.calls))

    # Forecasts, which are made only where they can be shown

    def announce(
        self, what: str, expected: Callable[[], Forecast], design_seconds: float = 0, advice: str = ""
    ) -> None:
        if progress.is_shown():
            self._session.announcer.announce(what, expected(), design_seconds, advice)

    def announce_points(self, what: str, count: float) -> None:
        self.announce(what, lambda: forecast(self.program, lambda mask: count if mask else 1))

    def announce_rows(
        self, models: Sequence[TracedModel], sets: PickFreezeSets | None, rows: int, overhead: float
    ) -> None:
        """Announce the rows that `at_runs` will be given. `overhead` is the method's own seconds for each."""

        def expected() -> Forecast:
            masks = list(map(mask_of, sets or ()))

            def points(mask: int) -> int:
                return rows * (1 if sets is None else 2 + sum(bool(mask & m) for m in masks)) if mask else 1

            runs, seconds = forecast(merged_program(self.program, models, None)[0], points)
            return Forecast(runs, seconds + rows * overhead)

        self.announce(f"{format_count(rows)} samples", expected)

    # Scattered points

    def evaluation_at(self, columns: Sequence[Array], count: int) -> Evaluation:
        self.announce_points(f"{format_count(count)} points", count)
        self._session.count_runs([self.model], count)
        return Evaluation(self._session, self.program, self._parameters, *scattered(columns, count))

    def evaluation_of(self, part: Program, columns: Sequence[Array], count: int) -> Evaluation:
        """Evaluate a part of the model, which has its own variables and no parameters or statuses."""
        return Evaluation(self._session, part, (), *scattered(columns, count))

    def at_points(self, columns: Sequence[Array], count: int) -> list[Array]:
        """Take a column for each variable, and return each output by point and component."""
        if self.independent:
            leading = [np.broadcast_to(column, count)[:MOST_POINTS].copy() for column in columns]
            self._session.asked.add(count, lambda: leading)
        pairs = zip(self.program.outputs, self.evaluation_at(columns, count).finite_values(), strict=True)
        return [np.broadcast_to(values.reshape(-1, output.size), (count, output.size)) for output, values in pairs]

    def at_rows(self, points: Array) -> Array:
        """Take points by row and variable, and return the components of all outputs side by side."""
        return np.hstack(self.at_points(list(np.ascontiguousarray(points.T)), len(points)), dtype=float)

    def derivatives_at(self, columns: Sequence[Array], count: int, by: Sequence[int]) -> Evaluation:
        """Return the evaluation of the outputs, and then of each one's derivative by each of some inputs.

        These are positions among the program's variables and then its parameters.
        """
        program = gradient_program(self.traced, by)
        self.calls.announce(calls_of(program))
        self._session.count_runs([self.model], count)
        return Evaluation(self._session, program, self._parameters, *scattered(columns, count), original=self.program)

    def gradients_at(self, points: Array) -> tuple[Array, Array]:
        """Return what `at_rows` does, and its derivatives by row, component and variable.

        A value that is not finite raises an error, but a derivative is returned as it is. A discrete variable's is 0.
        """
        by, count, outputs = continuous_variables(self.space), len(points), len(self.program.outputs)
        evaluation = self.derivatives_at(list(np.ascontiguousarray(points.T)), count, by)
        found = evaluation.broadcast_values()
        for output in range(outputs):
            evaluation.require_finite(output, found[output], (0,), {})
        values = np.hstack([array.reshape(count, -1) for array in found[:outputs]], dtype=float)
        slopes = np.zeros((*values.shape, points.shape[1]))
        for place, variable in enumerate(by):
            slopes[..., variable] = np.hstack([a.reshape(count, -1) for a in found[outputs + place :: len(by)]])
        return values, slopes

    # A tensor grid

    @contextmanager
    def on_grid(
        self, groups: Groups, axes: Sequence[Axis], program: Program | None = None, counted: bool = True
    ) -> Iterator[Evaluation]:
        """Yield the evaluation on a grid with an axis for each group of variables, and finish it afterwards.

        A `program` that is derived from the model's, such as that of its factors, is run in its place. Unless they
        are `counted`, its points are those of a grid that has already been run.
        """
        pairs = (zip(group, axis.values, strict=True) for group, axis in zip(groups, axes, strict=True))
        rows = dict(chain.from_iterable(pairs))
        grid = groups, [axis.size for axis in axes], [rows[position] for position in range(len(rows))]
        if self.independent:
            self._session.asked.add_grid(*grid)
        evaluation = Evaluation(self._session, program or self.program, self._parameters, *grid, original=self.program)
        yield evaluation
        evaluation.finish()
        self._session.count_runs([self.model], math.prod(evaluation.sizes) * counted)

    def at_received(self, program: Program, received: Sequence[Array], total: int) -> list[Array]:
        """Run a program that has no inputs but the values that it receives, by point. These are one batch of many."""
        count = len(received[0])
        return Evaluation(
            self._session, program, (), ((),), [count], (), total=total, received=received
        ).broadcast_values()

    # Several models, at the related points of a row

    def at_runs(
        self,
        models: Sequence[TracedModel],
        sets: PickFreezeSets | None,
        columns: Sequence[Array],
        rows: int,
        total: int,
        threads: int | None = None,
    ) -> Array:
        """Return values by model, run, component and row. These rows are one batch of a `total`.

        With pick-freeze `sets`, the columns are those of A and then of B, and the runs are A, B and one for each set.
        """
        return self._rows.evaluate(models, sets, columns, rows, total, threads)

    def skipping(self) -> SkippingEvaluator:
        """Return what evaluates this model's runs as `at_runs` does, but marks those that fail and goes on."""
        return SkippingEvaluator(self._rows, self.model)

    def values_per_run(self, models: Sequence[TracedModel], sets: PickFreezeSets | None) -> int:
        """Return how many values `at_runs` holds for each run of a row."""
        return self._rows.width(models, sets)

    def draws(self, variables: Sequence[int], copies: int, seeds: Sequence[int]) -> Draws:
        """Return what draws some variables in the graph, from two 64-bit seeds. `at_runs` takes its columns."""
        return Draws(self._session, self.program, variables, copies, seeds)

    def group_sums(self, values: Array, centre: Array, scale: Array, cuts: Array, total: int) -> Array:
        """Return the sums of values from `at_runs`, whose rows are one batch of a `total`."""
        native = self.options.backend != "numpy" and total * math.prod(values.shape[:-1]) >= sums.BREAK_EVEN
        return sums.group_sums(values, centre, scale, cuts, native)

    def roughly_sorted(self, values: Array, bins: int, total: int) -> Array:
        """Order each row as far as a sketch with so many bins needs. The rows are one batch of a `total`."""
        return ordering.roughly_sorted(values, bins, total * len(values), self.options.backend != "numpy")

    # Blocks of nested grids, through the stage cache

    def last_stage(self, several_fidelities: bool) -> CachedStage:
        """Cut the program into cached stages. The last gives the outputs, and leads to the others."""
        last = self.cache.last_stage(self.program, self.space, several_fidelities)
        self.cache.solver_states.watch(self.program)
        require_stored_apart(self.program, self._session, self.cache.numbering)
        return last

    def compute(self, pieces: Sequence[Piece], points: BlockPoints) -> None:
        """Compute stages on blocks, into the cache. All that they read must be there, or among the pieces."""
        blocks, variables = list(dict.fromkeys(block for _, block in pieces)), range(len(self.space.names))
        if blocks:
            self._session.asked.add(sum(map(points.size, blocks)), partial(points.columns, blocks, variables))

        def expected() -> Forecast:
            runs, work = defaultdict[Call, float](float), 0.0
            for stage, block in pieces:
                work += 0.0 if stage.solvers else stage.cost.work * points.size(block)
                for call in stage.solvers:
                    runs[call] += points.size(block)
            return Forecast(runs, work * SECONDS_PER_ADDITION)

        self.announce("The next subgrids", expected)
        self.cache.compute(self._session, pieces, points)

    def check_blocks(self, last: CachedStage, blocks: Sequence[Block], points: BlockPoints) -> None:
        """If a computed point has failed, run the whole model there, for an error that names the point and line."""
        rows = np.concatenate([self.cache.rows(last, block, points) for block in blocks])
        width = sum(output.size for output in self.program.outputs)
        if (failed := failed_points(rows, 1, [rows[:, width:]])) is not None:
            chosen = failed | (not any(stage.solvers for stage in last.with_ancestors))
            columns = [column[chosen] for column in points.columns(blocks, range(len(self.space.names)))]
            self.at_points(columns, int(chosen.sum()))
            raise EvaluationError(f"The model failed at {failed.sum()} points, but not when it was run there again.")

    # What has run

    @property
    def backend_used(self) -> str:
        return "native" if self._session.native else "numpy"

    def forget_cost(self) -> None:
        """Count points and operations anew, for work that starts over. Solvers' runs stay counted."""
        self.runs.clear()
        self._session.evaluations.clear()

    def cost(self) -> Cost:
        evaluations = self._session.evaluations.values()
        graph = stage_graph(largest_grid(evaluations), self.space.names)
        return cost_of(stage_runs(evaluations), self.runs.items(), sum(self.runs.values()), self.calls, graph)

    def cost_of_stages(
        self, counts: Mapping[CachedStage, int], runs: Iterable[tuple[TracedModel, float]], points: int
    ) -> Cost:
        """Return the cost of cached stages at so many points each, whether this study or an earlier one ran them."""
        places = {s: place for place, s in enumerate(sorted(counts, key=lambda stage: len(stage.with_ancestors)))}
        uses = [
            StageUse(bits(s.mask), counts[s], s.cost, bool(s.solvers), [places[e] for e in s.earlier if e in places])
            for s in places
        ]
        graph = stage_graph(uses, self.space.names)
        return cost_of(((s.cost, s.operations, count) for s, count in counts.items()), runs, points, self.calls, graph)
