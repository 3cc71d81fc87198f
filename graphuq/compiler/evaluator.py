"""A compiled model."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from graphuq.backends.native.stage import NativeStage
from graphuq.backends.numpy_source import comment
from graphuq.backends.standalone import module_source, stage_heading
from graphuq.compiler.emulation.effects import extrapolation_warnings
from graphuq.compiler.engine import Engine
from graphuq.compiler.evaluation import MOST_AXES, Evaluation
from graphuq.compiler.gradients import HELD, continuous_variables
from graphuq.compiler.programs import code_of, program_for
from graphuq.compiler.session import ExecutionOptions, StorePath
from graphuq.errors import InputError, LimitError, warn
from graphuq.frontend.model import Model, fixed_floats, space_of
from graphuq.frontend.program import Output, unflatten
from graphuq.frontend.retracing import Retracing
from graphuq.ir.graph import Array
from graphuq.quadrature.rule import Rule, Structure, groups_of, parts_of
from graphuq.spelling import spelled

_PLAIN_FLOATS = (
    "the model needs its fixed floats as plain numbers, as a branch on one of them or a call that cannot be traced "
    "does. To differentiate by one, give it a distribution and pass its value as a column."
)


def compile(
    model: Model,
    backend: str = "auto",
    *,
    threads: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    store: StorePath = None,
) -> "Evaluator":
    """Trace a model and return its Evaluator. Code is generated when it is first needed.

    backend   "numpy", "native", or "auto", which compiles a stage to native code if that saves time overall.
    threads   The threads of native code. By default, one for each core that the process may use.
    executor  A concurrent.futures.Executor or a Dask client, on which solvers run.
    workers   Instead, the number of local processes on which they run.
    store     The path of a SQLite file in which solvers' results are saved, and from which they are reused.
    """
    return Evaluator(model, ExecutionOptions(backend, threads, executor, workers, store))


def standalone_source(model: Model, structure: Structure) -> str:
    """Return a NumPy module that evaluates the model, split for this grouping of its inputs."""
    program, space = program_for(model), space_of(model)
    return module_source(model.name, program, code_of(program, groups_of(space, structure)).plan, space.fixed)


class Evaluator:
    """Evaluates a model as it was when it was compiled. NaN and infinity are returned as NumPy would return them."""

    def __init__(self, model: Model, options: ExecutionOptions) -> None:
        self._model, self._engine, self._retracing = model, Engine(model, options), Retracing()
        self._first, self._witnesses = self._engine.program, 0

    def _run(self, evaluate: Callable[[Engine], list[Array]]) -> list[Array]:
        """The paths that one call adds are kept for the next."""

        def start() -> list[Array]:
            if self._witnesses != len(self._retracing.witnesses):
                if Retracing().run(lambda: program_for(self._model)) is not self._first:
                    raise InputError("A point takes a new branch, but the model has changed since. Compile it again.")
                self._engine, self._witnesses = (
                    Engine(self._model, self._engine.options),
                    len(self._retracing.witnesses),
                )
            with self._engine.running(repeat=False) as engine:
                return evaluate(engine)

        return self._retracing.run(start)

    def __call__(self, /, **columns: Any) -> Any:
        """Evaluate at scattered points. The columns broadcast together, and their shape leads each output's."""
        outputs = self._engine.program.outputs
        return unflatten(outputs, self._scattered(columns, outputs, Engine.evaluation_at))

    def _scattered(
        self, columns: dict[str, Any], outputs: Sequence[Output], start: Callable[[Engine, list[Any], int], Evaluation]
    ) -> list[Any]:
        flat, shape = self._engine.space.columns(columns)
        if (count := math.prod(shape)) == 0:
            return [np.empty(shape + output.shape) for output in outputs]
        for message in extrapolation_warnings(self._engine.traced, self._engine.space, flat, count):
            warn(message)
        pairs = zip(self._run(lambda engine: start(engine, flat, count).broadcast_values()), outputs, strict=True)
        return [np.require(array, requirements="W").reshape(shape + output.shape)[()] for array, output in pairs]

    def gradient(self, /, **columns: Any) -> Any:
        """Return the derivatives at the points in `columns`, by output and then by input, shaped as a call's values.

        The inputs are the continuous uncertain ones, and the fixed floats. Where a value is NaN, so is its derivative.
        """
        space, program = self._engine.space, self._engine.program
        names, held = [space.names[p] for p in continuous_variables(space)], self._engine.traced.held
        names += [name for name in program.parameters if name not in held]
        outputs, count = program.outputs, len(program.outputs)

        def start(engine: Engine, flat: list[Any], points: int) -> Evaluation:
            inputs = (*engine.program.variables, *engine.program.parameters)
            if not set(names) <= set(inputs):
                raise InputError(f"On a branch that these points take, {_PLAIN_FLOATS}")
            return engine.derivatives_at(flat, points, [inputs.index(name) for name in names])

        found = self._scattered(columns, [*outputs, *(output for output in outputs for _ in names)], start)
        if plain := [name for name in fixed_floats(space) if name not in program.parameters]:
            warn(f"The gradient has no entry for {', '.join(plain)}: {_PLAIN_FLOATS}")
        if held:
            warn(f"The gradient has no entry for {', '.join(held)}. {HELD}")
        slopes, by_output = iter(found[count:]), []
        for values in found[:count]:
            failed = np.isnan(values)
            masked = (np.where(failed, np.nan, slope)[()] for slope in slopes) if failed.any() else slopes
            by_output.append(dict(zip(names, masked, strict=False)))
        return unflatten(outputs, by_output)

    def on_grid(self, rule: Rule) -> Any:
        """Evaluate on a `rule`, with one leading axis per group. An axis that an output ignores is a read-only view."""
        engine = self._engine
        if not isinstance(rule, Rule):
            raise InputError(
                f"on_grid takes a Rule, not a {type(rule).__name__}. Use graphuq.rule(model.inputs, level)."
            )
        if engine.space.clusters:
            warn("The model's inputs are correlated, but the rule's nodes and weights are for independent ones.")
        groups = groups_of(engine.space, rule.structure)
        rank = len(groups) + max(len(output.shape) for output in engine.program.outputs)
        if rank > 2 * MOST_AXES or rule.size > 2**56:
            raise LimitError(f"No NumPy array can have the shape of {rule}. Use nipc, or call with the rule's nodes.")

        def evaluate(running: Engine) -> list[Array]:
            with running.on_grid(groups, parts_of(rule)[1]) as evaluation:
                return evaluation.broadcast_values()

        return unflatten(engine.program.outputs, self._run(evaluate))

    @property
    def source(self) -> str:
        """The code for a full grid: LLVM IR for the native back end, and otherwise a module that needs only NumPy."""
        engine = self._engine
        code = code_of(engine.program, groups_of(engine.space, "full"))
        if engine.options.backend != "native":
            return module_source(engine.name, engine.program, code.plan, engine.space.fixed)
        sections = []
        for number, stage in enumerate(code.plan.stages):
            if isinstance(native := code.stage(number, "native", 1), NativeStage):
                heading = comment(stage_heading(number, stage, code.plan, engine.program.variables))
                sections.append(f";{heading[1:]}\n{native.source}")
        return "\n\n".join(sections)

    def __repr__(self) -> str:
        return spelled(f"Evaluator({self._engine.name}, backend={self._engine.options.backend!r})")
