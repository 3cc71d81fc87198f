"""A function together with its inputs."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from graphuq import display
from graphuq.checks import CallError
from graphuq.diagnostics import issue
from graphuq.errors import InputError
from graphuq.frontend import symbolic
from graphuq.frontend.fingerprint import fingerprint
from graphuq.frontend.program import Program, decorrelated
from graphuq.frontend.retracing import retracing
from graphuq.frontend.tracer import Request, trace
from graphuq.ir.rolling import unrolled
from graphuq.limits import limit
from graphuq.probability.description import input_tables
from graphuq.probability.space import Correlation, Space, suggestion
from graphuq.solvers.layout import element_labels
from graphuq.spelling import spelled

REMEMBERED_TRACES = 8


class Model(display.Displayed):
    """A function with uncertain inputs.

    function     A pure function of one point, called with keywords. It returns a number, an array, or a dict of them.
    inputs       For each of its arguments, by name: a distribution, a list of distributions, or a fixed value.
    correlation  The correlations of a Gaussian copula, by pair of inputs: {("a", "b"): 0.6}.
    strict       Raise a TraceError for code that cannot be traced. By default it runs as a solver, with a warning.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        inputs: Mapping[str, Any],
        *,
        correlation: Correlation | None = None,
        strict: bool = False,
    ) -> None:
        if not callable(function):
            raise InputError(f"A model needs a function, not {function!r}. For expressions, use Model.from_sympy.")
        self._space = Space(inputs, correlation)
        self.function: Callable[..., Any] = function.function if isinstance(function, Model) else function
        self.inputs = MappingProxyType(dict(inputs))
        self.correlation = MappingProxyType(dict(correlation or {}))
        self.name = str(getattr(self.function, "__name__", type(self.function).__name__))
        self.__doc__ = self.function.__doc__
        self.strict = bool(strict)
        self._traces: dict[Any, Program] = {}
        _check_signature(self.function, self.name, inputs)

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        """Call the function. Fixed inputs that are left out take their declared values."""
        if not arguments:
            return self.function(**self._space.fixed | keywords)
        try:
            given = inspect.signature(self.function).bind_partial(*arguments).arguments
        except TypeError as error:
            raise CallError(f"{self.name}: {error}. Give its inputs by keyword: {', '.join(self.inputs)}.") from None
        return self.function(*arguments, **{k: v for k, v in self._space.fixed.items() if k not in given} | keywords)

    def with_inputs(self, /, **changes: Any) -> "Model":
        """Return a variant in which `changes` replace those inputs. It shares traces and compiled code.

        `correlation=` replaces all the model's correlations.
        """
        if "correlation" in changes and "correlation" not in self.inputs:
            correlation = changes.pop("correlation")
        else:
            correlation = self.correlation
        for name in changes:
            if name not in self.inputs and name not in _parameters(self.function):
                raise InputError(f"{self.name} has no input {name!r}. {suggestion(name, self.inputs)}")
        variant = Model(self.function, self.inputs | changes, correlation=correlation, strict=self.strict)
        variant._traces = self._traces
        return variant

    @classmethod
    def from_sympy(
        cls, expressions: Any, inputs: Mapping[Any, Any], *, correlation: Correlation | None = None
    ) -> "Model":
        """Build a model from SymPy `expressions`: one, a list, a matrix or a dict.

        `inputs` and `correlation` are as for a Model. Inputs are matched to symbols by name.
        """
        named = {str(symbol): value for symbol, value in inputs.items()}
        return cls(symbolic.function_of(expressions, list(named)), named, correlation=correlation)

    def to_sympy(self) -> Any:
        """Return the outputs as SymPy expressions in symbols named after the uncertain inputs."""
        program = program_of(self)
        return symbolic.expressions_of(replace(program, graph=unrolled(program.graph)), self._space.fixed)

    def _blocks(self) -> list[display.Block]:
        about = (self.__doc__ or "").strip().partition("\n")[0] if inspect.isfunction(self.function) else ""
        return [display.printable(f"Model {self.name}" + f": {about}" * bool(about)), *input_tables(self._space, 40)]

    __str__ = display.Displayed.__repr__

    def __repr__(self) -> str:
        inputs = (self._space.variables | self._space.fixed).items()
        return spelled(f"Model({self.name}: {display.listing([f'{name}={value!r}' for name, value in inputs], 12)})")

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self.function, dict(self.inputs), dict(self.correlation), self.strict)


def _rebuild(
    function: Callable[..., Any], inputs: dict[str, Any], correlation: Correlation, strict: bool = False
) -> Model:
    return Model(function, inputs, correlation=correlation, strict=strict)


def model(function: None = None, /, **inputs: Any) -> Callable[[Callable[..., Any]], Model]:
    """Decorate a `function` as a Model. The keywords are its `inputs`, and may include `correlation=`."""
    if function is not None:
        raise InputError("@model needs the inputs, by keyword: @model(speed=Normal(100, 10)). Or use Model(f, inputs).")
    given = inputs.get("correlation")
    pairs = isinstance(given, Mapping) and all(isinstance(key, tuple) for key in given)

    def decorate(decorated: Callable[..., Any]) -> Model:
        if given is None or ("correlation" in _parameters(decorated) and not pairs):
            return Model(decorated, inputs)
        return Model(decorated, {k: v for k, v in inputs.items() if k != "correlation"}, correlation=given)

    return decorate


def space_of(model: Model) -> Space:
    if not isinstance(model, Model):
        raise InputError(
            f"A Model is needed, not a {type(model).__name__}. Use @graphuq.model(...) or Model(function, inputs)."
        )
    return model._space


def varying(model: Model, values: Mapping[str, Any]) -> Model:
    """Return a variant in which these fixed numbers and arrays are inputs of the graph, whatever that takes.

    A branch on one of them is traced like any other, and a call that needs one as a plain number is cut out.
    """
    variant, space = object.__new__(Model), copy.copy(space_of(model))
    space.varied = {name: np.shape(value) for name, value in values.items()}
    numbers = np.concatenate(list(values.values()), axis=None, dtype=float).tolist()
    space.fixed = {name: value for name, value in space.fixed.items() if name not in values}
    space.fixed |= zip(fixed_floats(space), numbers, strict=True)
    vars(variant).update(vars(model), _space=space)
    return variant


def fixed_floats(space: Space) -> tuple[str, ...]:
    """Return the fixed inputs that stay inputs of the graph, unless the function needs them as numbers."""
    if space.varied:
        return tuple(label for name, shape in space.varied.items() for label in element_labels(name, shape))
    return tuple(name for name, v in space.fixed.items() if isinstance(v, float) and name not in space.fidelities)


def program_of(model: Model, independent: bool = False) -> Program:
    """Return the model's program, tracing it unless nothing that it can see has changed since it was traced.

    With `independent`, the program takes the space's independent variables.
    """
    space = space_of(model)
    floats = fixed_floats(space)
    witnesses = tuple(map(tuple, _witnesses(space, study.witnesses))) if (study := retracing.get()) else ()

    def key(parameters: tuple[str, ...]) -> tuple[Any, ...]:
        baked = {name: value for name, value in space.fixed.items() if name not in parameters}
        how = model.strict, bool(space.varied), limit("paths")
        return tuple(space.names), parameters, how, fingerprint(model.function, baked)

    request = Request(model.function, space, model.strict)
    program = model._traces.get(key(floats)) or (model._traces.get(key(())) if floats else None)
    if program is None:
        program = trace(request, floats)
        issue(program.diagnostics)
        model._traces[key(program.parameters)] = program
        if len(model._traces) > REMEMBERED_TRACES:
            del model._traces[next(iter(model._traces))]
    if witnesses and program.guards:
        program = _extended(program, request._replace(witnesses=np.array(witnesses)))
    if not (independent and space.clusters):
        return program
    copula = (tuple(space.variables.values()), tuple(model.correlation.items()))
    return program.remember(("independent", copula), lambda: decorrelated(program, space))


def _witnesses(space: Space, points: Sequence[Mapping[str, float]]) -> list[list[float]]:
    """A study's models may have different inputs. One that a point lacks is at its median."""
    variables = space.variables.items()
    return [[point[name] if name in point else float(law.ppf(0.5)) for name, law in variables] for point in points]


def _extended(first: Program, request: Request) -> Program:
    """Return the program that also has the paths of the request's witnesses."""
    fixed = tuple(request.space.fixed[name] for name in first.parameters)
    key = "extended", np.asarray(request.witnesses).tobytes(), fixed, tuple(request.space.variables.values())
    if key not in first.derived:
        program = first.derived[key] = trace(request, first.parameters)
        issue(diagnostic for diagnostic in program.diagnostics if diagnostic not in first.diagnostics)
    return first.derived[key]


def _parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # some built-in callables do not tell
        return {"": inspect.Parameter("keywords", inspect.Parameter.VAR_KEYWORD)}


def _check_signature(function: Callable[..., Any], name: str, inputs: Mapping[str, Any]) -> None:
    parameters = _parameters(function).values()
    named = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    if any(p.kind == p.POSITIONAL_ONLY and p.default is p.empty for p in parameters):
        raise InputError(f"A model is called with keywords, which {name} does not take. Wrap it in a lambda.")
    if not any(p.kind == p.VAR_KEYWORD for p in parameters):
        for unknown in (given for given in inputs if given not in named):
            raise InputError(f"{name} has no parameter {unknown!r}. {suggestion(unknown, named)}")
    if missing := [p.name for p in named.values() if p.default is p.empty and p.name not in inputs]:
        raise InputError(f"{name} needs {', '.join(missing)}. Give each a distribution or a value among the inputs.")
