"""Cuts out a call that cannot be traced. It becomes a solver of the traced values among its arguments and closures.

One plain call, at a sample point, shows what it returns. Numbers and arrays become the node's results. Any other
object stays `Deferred`: what the model goes on to do with it joins the solver, until numbers come out.
A guard checks that the result has the same type and shape at every other point.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partialmethod
from typing import Any, NamedTuple

import numpy as np

from graphuq.frontend import objects
from graphuq.frontend.containers import Container
from graphuq.frontend.external import External, Settings
from graphuq.frontend.installed import is_installed_file
from graphuq.frontend.recording import Recording, untraceable, user_line
from graphuq.frontend.traced import Traced, UnknownText
from graphuq.frontend.validation import on_plain_numbers, solver_in_check
from graphuq.ir.graph import Node, Shape
from graphuq.solvers.layout import layout_of

TRIED_POINTS = 8  # a model may fail at some of its points


class NotCutError(Exception):
    """The call cannot be a solver. `plain_error` is what it raises on plain numbers, if that is why."""

    def __init__(self, plain_error: Exception | None = None) -> None:
        self.plain_error = plain_error


class Hole:
    """Stands for an argument of the solver, or for the result of one of its steps."""


class Step(NamedTuple):
    result: Hole
    template: tuple[Any, Any]  # of the function, its arguments and its keywords
    number_types: dict[Hole, type]  # in which scalar arguments are passed

    def run(self, values: dict[Hole, Any]) -> Any:
        def value(hole: Hole) -> Any:
            return self.number_types[hole](values[hole]) if hole in self.number_types else values[hole]

        function, arguments, keywords = objects.filled(*self.template, value)
        return function(*arguments, **keywords)


class CutOut:
    """The solver. It runs its steps in order, and returns the results of some.

    `optional` has the shape of each result that only some paths read. Where such a one cannot be had, it is NaN.
    """

    def __init__(
        self,
        arguments: dict[str, Hole],
        steps: Sequence[tuple[Any, ...]],
        results: Sequence[Hole],
        optional: dict[Hole, Shape] | None = None,
    ) -> None:
        # The steps are kept as plain tuples, which a fingerprint follows to any depth.
        self.arguments, self.steps = arguments, [(*step,) for step in steps]
        self.results, self.optional = list(results), optional or {}

    def __call__(self, /, **operands: Any) -> list[Any]:
        values = {hole: operands[name] for name, hole in self.arguments.items()}
        errors: list[Exception] = []
        for step in map(Step._make, self.steps):
            try:
                with np.errstate(all="ignore"):
                    values[step.result] = step.run(values)
            except Exception as error:
                errors.append(error)
        for hole, shape in self.optional.items():
            if not _is_numeric(values.get(hole)) or np.shape(values[hole]) != shape:
                values[hole] = np.full(shape, np.nan)
        if any(hole not in values for hole in self.results):
            raise errors[0]
        return [values[hole] for hole in self.results]


def _is_numeric(value: Any) -> bool:
    if type(value) is np.ndarray:
        return value.dtype.kind in "biuf"
    return isinstance(value, int | float | np.integer | np.floating | np.bool_)


def _is_container(value: Any) -> bool:
    return type(value) in (tuple, list, dict) or (isinstance(value, tuple) and hasattr(value, "_fields"))


def _layout(value: Any) -> str:
    """Describe all that the model can learn of a result without the solver: its type, its shape and its keys."""
    if _is_numeric(value):
        return f"{'boolean' if np.asarray(value).dtype == bool else 'real'}{np.shape(value)}"
    if _is_container(value):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return f"{type(value).__name__}({', '.join(f'{key!r}: {_layout(item)}' for key, item in items)})"
    return type(value).__name__


def _has_layout(value: Any, layout: str) -> bool:
    return _layout(value) == layout


class Deferred(objects.Symbolic):
    """An object that a cut-out call returns, such as the solution of solve_ivp."""

    def __init__(self, cutter: "CallCutter", steps: list[Step], nodes: dict[Hole, int], origin: Any, sample: Any):
        vars(self).update(_cutter=cutter, _steps=steps, _nodes=nodes, _origin=origin, _sample=sample, _solver=None)

    def _then(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        try:
            return self._cutter.cut(function, (self, *arguments), keywords, self._origin)
        except NotCutError as failure:
            raise failure.plain_error or self._refusal() from None

    def _refusal(self, *_: Any) -> Exception:
        return untraceable(f"The result of {self._origin.name} is used in a way that cannot be traced.", "")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._then(getattr, name)

    def __getitem__(self, key: Any) -> Any:
        return self._then(operator.getitem, key)

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        return self._then(operator.call, *arguments, **keywords)

    def __bool__(self) -> bool:
        return bool(self._then(bool))

    def __iter__(self) -> Iterator[Any]:
        return iter(self._then(list))

    def __format__(self, specification: str = "") -> str:
        return UnknownText(repr(self), self._cutter.recording)

    __str__ = __format__

    def __setattr__(self, name: str, value: Any) -> None:
        raise self._refusal()


for _name in ("eq", "ne", "lt", "le", "gt", "ge", "neg", "abs", "invert", "and_", "or_"):
    setattr(Deferred, f"__{_name.rstrip('_')}__", partialmethod(Deferred._then, getattr(operator, _name)))
Deferred.__hash__ = None  # type: ignore[assignment]


class _Part(Traced):
    """An array out of a deferred object. A subscript joins the solver, since the array's length may vary."""

    __slots__ = ("_first_node", "_whole")

    def __init__(self, value: Traced, whole: Deferred) -> None:
        super().__init__(value.recording, value.node)
        self._first_node, self._whole = value.node, whole

    @property
    def shape(self) -> Shape:
        self._whole._cutter.guard_layout(self._whole)
        return super().shape

    def __getitem__(self, key: Any) -> Any:
        if self.node != self._first_node or objects.is_symbolic(key):
            return super().__getitem__(key)
        return self._whole[key]


def _is_part(result: Deferred) -> bool:
    sample = result._sample
    is_array = type(sample) is np.ndarray and sample.ndim > 0 and sample.dtype != bool
    return is_array and any(step.template[0][0] is getattr for step in result._steps)


class Origin(NamedTuple):
    name: str
    note: str  # for the warning


class CallCutter:
    def __init__(self, recording: Recording, input_names: Sequence[str]) -> None:
        self.recording, self.paths, self.input_names = recording, recording.paths, input_names
        self.origins: dict[CutOut, Origin] = {}
        self._holes: dict[int, Hole] = defaultdict(Hole)  # by node
        self._known: dict[Hashable, tuple[Deferred, Any]] = {}  # so that each path's run makes the same solver

    def cut(
        self,
        function: Any,
        arguments: Sequence[Any],
        keywords: dict[str, Any],
        origin: Origin,
        guarded: bool = True,
        anywhere: bool = False,
    ) -> Any:
        """Return what the call does, as traced values."""
        deferred = any(isinstance(value, Deferred) for value in objects.symbols_in((function, arguments, keywords)))
        if deferred and (line := user_line()) and is_installed_file(line.file):
            raise NotCutError  # a library often tests and converts its objects, so its function is cut out whole
        result = self.tried(function, arguments, keywords, origin, anywhere)
        if result._sample is None and len(result._steps) == 1:  # it is called for what it does to other objects
            raise NotCutError
        if not result._origin.note:  # it was first tried only to confirm an error
            vars(result)["_origin"] = origin
        sample = result._sample
        if guarded and not _is_part(result) and (sample is None or _is_numeric(sample) or _is_container(sample)):
            self.guard_layout(result)
        return self._traced(result)

    def guard_layout(self, result: Deferred) -> None:
        """Have the model traced again if the result has another type or shape at some point of a study."""
        same = self.tried(_has_layout, (result, _layout(result._sample)), {}, result._origin)
        self.paths.assume(self._traced(same).node)

    def tried(
        self, function: Any, arguments: Sequence[Any], keywords: dict[str, Any], origin: Origin, anywhere: bool = False
    ) -> Deferred:
        """Make the call on plain numbers: at this path's points, and with `anywhere` at one more if it fails there."""
        call = function, tuple(arguments), keywords
        if (key := objects.snapshot(call)) != objects.snapshot(call):  # an iterator cannot be read again
            raise NotCutError
        if key not in self._known:
            self._known[key] = self._new(call, origin, anywhere), call
        return self._known[key][0]

    def _new(self, call: Any, origin: Origin, anywhere: bool) -> Deferred:
        nodes: dict[Hole, int] = {}
        earlier: dict[Hole, Deferred] = {}

        def hole_for(value: Any) -> Hole:
            if isinstance(value, Container) and (making := value.as_call()):
                value = self.tried(*making, {}, origin, anywhere)
            if isinstance(value, Deferred):
                earlier[value._steps[-1].result] = value
                return value._steps[-1].result
            if not isinstance(value, Traced) or value.recording is not self.recording:
                raise NotCutError
            nodes[self._holes[value.node]] = value.node
            return self._holes[value.node]

        template, errors = objects.emptied(call, hole_for), []
        points = np.flatnonzero(self.paths.path.points).tolist()[:TRIED_POINTS] or [0]
        for point in dict.fromkeys([*points, *[0] * anywhere]):
            with on_plain_numbers():
                numbers = self.paths.samples.at(point, list(nodes.values()), solver_in_check)
            for number_types in self._number_types(nodes):
                values = {hole: np.array(value)[()] for hole, value in zip(nodes, numbers, strict=True)}
                values |= {hole: deferred._sample for hole, deferred in earlier.items()}
                step, before = Step(Hole(), template, number_types), objects.snapshot((template[0], values))
                try:
                    with on_plain_numbers():
                        sample = step.run(values)
                except Exception as error:
                    errors.append(error)
                    if isinstance(error, TypeError | IndexError):
                        continue
                    break
                if objects.snapshot((template[0], values)) != before or isinstance(sample, Iterator):
                    raise NotCutError
                steps = {part.result: part for deferred in earlier.values() for part in deferred._steps}
                needed = {hole: node for deferred in earlier.values() for hole, node in deferred._nodes.items()}
                first = next((deferred._origin for deferred in earlier.values() if deferred._origin.note), origin)
                return Deferred(self, [*steps.values(), step], needed | nodes, first, sample)
        raise NotCutError(errors[0])

    def _number_types(self, nodes: dict[Hole, int]) -> Iterator[dict[Hole, type]]:
        """NumPy's scalars serve most code. Some needs Python's floats, or integers where the values are whole."""
        described = {hole: self.recording.builder.nodes[node] for hole, node in nodes.items()}
        scalars = [hole for hole, node in described.items() if not node.shape and not node.boolean]
        yield dict.fromkeys(scalars, np.float64)
        columns = [self.paths.samples.everywhere(nodes[hole]) for hole in scalars]
        yield {
            hole: _int_if_whole if column is not None and np.all(column % 1 == 0) else float  # type: ignore[misc]
            for hole, column in zip(scalars, columns, strict=True)
        }

    def _traced(self, result: Deferred) -> Any:
        sample = result._sample
        if _is_container(sample):
            keys = list(sample) if isinstance(sample, dict) else range(len(sample))
            parts = [self.tried(operator.getitem, (result, key), {}, result._origin) for key in keys]
            return objects.rebuilt(sample, [self._traced(part) for part in parts])
        if not _is_numeric(sample) or np.size(sample) == 0:
            return None if sample is None else result
        (value,) = self._solver(result)(**self._operands(result))
        if np.asarray(sample).dtype == bool:
            return value != 0
        return _Part(value, result) if _is_part(result) else value

    def _operands(self, result: Deferred) -> dict[str, Traced]:
        """They are named after the model's inputs where they are those, for messages and for the store."""
        names, operands = self.input_names, {}
        for place, index in enumerate(result._nodes.values()):
            node = self.recording.builder.nodes[index]
            named = node.op == "input" and node.parameter < len(names)
            operands[names[node.parameter] if named else f"argument {place + 1}"] = Traced(self.recording, index)
        return operands

    def _solver(self, result: Deferred) -> External:
        if result._solver is None:
            arguments = dict(zip(self._operands(result), result._nodes, strict=True))
            solver = CutOut(arguments, result._steps, [result._steps[-1].result])
            settings = Settings(layout_of([np.shape(result._sample)]), cut_out=True)
            vars(result)["_solver"] = External(solver, result._origin.name, None, False, settings)
            self.origins[solver] = result._origin
        return result._solver


def _int_if_whole(value: float) -> float:
    return int(value) if value % 1 == 0 else value


def solver_of(node: Node) -> CutOut | None:
    return node.parameter.function.function if node.call and node.call.settings.cut_out else None
