"""What happens at each call, attribute, subscript and operator of a model whose code is instrumented.

NumPy's protocols miss `math.log(x)`, `TABLE[i]`, `np.zeros(2)[0] = x` and SciPy's functions. Here each finds its
traced form. A Python function is instrumented in its turn, and its paths are joined when it returns. A call that
fails is cut out, and runs as a solver.
"""

import functools
import itertools
import operator
import sys
import types
import warnings
import weakref
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from graphuq.errors import GraphUQError, TraceError
from graphuq.frontend import objects
from graphuq.frontend.cut_out import CallCutter, Deferred, NotCutError, Origin
from graphuq.frontend.global_variables import Variable, global_variables
from graphuq.frontend.installed import is_installed_file
from graphuq.frontend.instrument import Hooks, Site, instrumented, instrumented_code
from graphuq.frontend.joining import for_caller, is_deliberate, on_all_paths
from graphuq.frontend.outlining import outlined_code
from graphuq.frontend.paths import TooManyPathsError
from graphuq.frontend.recording import Recording, active, is_caught, untraceable, with_own_line
from graphuq.frontend.refusals import OTHERWISE, solver_remedy
from graphuq.frontend.side_effects import SideEffects
from graphuq.frontend.surface.constructors import numpy_form
from graphuq.frontend.surface.indexing import look_up
from graphuq.frontend.surface.libraries import PROMOTIONS, library_form
from graphuq.frontend.traced import Traced, holds_traced, lift
from graphuq.ir.graph import Source

WATCHED_CALLS = 8  # of each function; later calls are watched for side effects only if the function has forked
WATCHED_VALUES = 2e6  # in a trace, about 2 s. A history that grows at each call takes a time that is quadratic.
_SCALARS = (float, int, np.float64, Traced)
# These look at their caller's frame.
_UNTOUCHED = {id(f) for f in (super, locals, globals, vars, dir, exec, sys._getframe, warnings.warn)}
# These call their arguments from code that is not instrumented.
_HIGHER_ORDER = (map, filter, sorted, min, max, functools.reduce, itertools.starmap, itertools.accumulate)
_CALL_BACK = {id(f) for f in (*_HIGHER_ORDER, np.apply_along_axis, np.fromfunction, np.piecewise)}


@dataclass
class Hints:
    """What one pass learns for the next. A pass that has learnt something is discarded."""

    traced_sites: set[Site] = field(default_factory=set)  # where arrays are made that later receive traced values
    forking: set[types.CodeType] = field(default_factory=set)
    assigning: set[types.CodeType] = field(default_factory=set)  # these have side effects, which are undone and joined
    impure: set[types.CodeType] = field(default_factory=set)  # these cannot run again, so their callers fork instead
    too_many_paths: dict[types.CodeType, TooManyPathsError] = field(default_factory=dict)
    outlined: dict[types.CodeType, types.CodeType] = field(default_factory=dict)  # their loops' branches are calls
    join_calls: bool = True  # if not, every function counts as impure

    def count(self) -> int:
        return len(self.traced_sites) + len(self.forking) + len(self.assigning) + len(self.impure) + len(self.outlined)


class DiscardPass(BaseException):
    """Ends a pass early. It is no Exception, so that the model does not catch it."""


class Interceptor:
    def __init__(self, recording: Recording, hints: Hints, cutter: CallCutter, may_cut: bool) -> None:
        self.recording, self.paths, self.hints, self.cutter = recording, recording.paths, hints, cutter
        self.may_cut = may_cut
        self._traced_sites, self._hint_count = frozenset(hints.traced_sites), hints.count()
        self._arrays: dict[int, tuple[weakref.ref[Any], Site]] = {}  # plain arrays by id, and where each was made
        self._calls: Counter[types.CodeType] = Counter()
        self._watched_values = 0
        self._entered: dict[types.CodeType, None] = {}
        self._variables: dict[types.CodeType, list[Variable]] = {}

    @property
    def learnt(self) -> bool:
        return self.hints.count() > self._hint_count

    def as_body(self, function: Any, arguments: Callable[[], Any], finish: Callable[[Any], Any] = lambda x: x) -> Any:
        """Return the one result of a model or a loop's body, which gets fresh arguments for each path."""

        def run() -> Any:
            positional, keywords = arguments()
            python = self._python(function, positional, keywords)
            return finish(python[1]() if python else self.call(None, function, *positional, **keywords))

        try:
            return on_all_paths(self.paths, run)
        except TooManyPathsError as error:
            self._outline(error)
            raise

    def _outline(self, error: TooManyPathsError) -> None:
        """Start again if the function that forks too often can be given fewer paths."""
        for code in self._entered:
            lines = {Source(code.co_filename, line or 0) for *_, line in code.co_lines()}
            is_culprit = code not in self.hints.outlined and error.source in lines
            if is_culprit and (found := outlined_code(code, code.co_filename)):
                self.hints.outlined[code] = found
                raise DiscardPass

    # Calls

    def call(self, site: Site | None, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        given = arguments, keywords
        if id(function) in _CALL_BACK:
            arguments = tuple(map(self._called_back, arguments))
            keywords = {name: self._called_back(value) for name, value in keywords.items()}
        if form := self._form(function, arguments, keywords):
            return self._attempt(lambda: form(*arguments, **keywords), function, *given)
        if python := self._python(function, arguments, keywords):
            return self._attempt(lambda: self._explored(*python, (function, *given)), function, *given)
        if self.learnt and str(getattr(function, "__module__", "")).startswith("scipy"):
            raise DiscardPass  # its arguments lack their traced values, and it might warn of what they hold instead
        result = self._attempt(lambda: _natively(function, arguments, keywords), function, *given)
        return self._new_array(site, result, function, arguments)

    def _called_back(self, value: Any) -> Any:
        if not callable(value) or isinstance(value, objects.Symbolic):
            return value
        return _callee(None, value)

    def _form(self, function: Any, arguments: Any, keywords: dict[str, Any]) -> Callable[..., Any] | None:
        if form := numpy_form(function):
            return form if holds_traced([*arguments, *keywords.values()]) else None
        owner = getattr(function, "__self__", None) if type(function) is types.MethodType else function
        method = function.__func__ if type(function) is types.MethodType else type(function).__call__
        if type(function) is types.BuiltinMethodType:
            owner, method = function.__self__, getattr(type(function.__self__), function.__name__, method)
        if not (form := library_form(function)):
            if not (unbound := library_form(method)):
                return None
            form, arguments = functools.partial(unbound, owner), [owner, *arguments]
        if any(isinstance(argument, Iterator) for argument in arguments):  # what it holds is not yet known
            return form
        if any(type(argument) is Traced and not self.recording.is_parameter(argument.node) for argument in arguments):
            return form  # the commonest case, which needs no search
        symbols = objects.symbols_in((arguments, keywords))
        # With a fixed float alone, the call fails as it would without this form, and the float is then made plain.
        needed = any(not (isinstance(s, Traced) and self.recording.is_parameter(s.node)) for s in symbols)
        return form if needed or isinstance(owner, Traced) else None

    def _python(self, function: Any, arguments: Any, keywords: dict[str, Any]) -> tuple[Any, Callable[[], Any]] | None:
        """Return the Python function that a call comes to, and the instrumented call."""
        kind, finish = type(function), None
        if kind is functools.partial:
            return self._python(function.func, (*function.args, *arguments), function.keywords | keywords)
        if kind is types.MethodType:
            return self._python(function.__func__, (function.__self__, *arguments), keywords)
        if hasattr(kind, "cache_info") and objects.is_symbolic((arguments, keywords)):  # a traced value is no key
            return self._python(function.__wrapped__, arguments, keywords)
        if kind.__module__ == "graphuq.frontend.model":
            return self._python(kind.__call__, (function, *arguments), keywords)
        if kind.__call__ is type.__call__ and isinstance(function, type) and function.__new__ is object.__new__:
            function, finish = function.__init__, function  # type: ignore[misc]
        elif kind is not types.FunctionType:
            method = kind.__call__
            return (
                self._python(method, (function, *arguments), keywords) if type(method) is types.FunctionType else None
            )
        if type(function) is not types.FunctionType or not _is_instrumented(function, arguments, keywords):
            return None
        self._entered[function.__code__] = None
        copy = instrumented(function, HOOKS, self.hints.outlined.get(function.__code__))
        if finish is None:
            return function, lambda: copy(*arguments, **keywords)

        def construct() -> Any:
            instance = object.__new__(finish)
            copy(instance, *arguments, **keywords)
            return instance

        return function, construct

    def _explored(self, function: types.FunctionType, run: Callable[[], Any], call: Any) -> Any:
        """Join a function's paths as it returns, so that the paths of successive calls add and do not multiply."""
        code, hints = function.__code__, self.hints
        if code in hints.impure or not hints.join_calls:
            return run()
        if code in hints.too_many_paths:
            raise hints.too_many_paths[code]

        def state() -> Hashable:
            return objects.snapshot(call), objects.snapshot(self._globals(function), 2)

        self._calls[code] += 1
        watched = code in hints.forking or code in hints.assigning or self._calls[code] <= WATCHED_CALLS
        before = state() if watched else None
        effects = SideEffects((call, self._globals(function))) if code in hints.assigning else None

        def discard() -> NoReturn:
            (hints.impure if effects else hints.assigning if watched else hints.forking).add(code)
            raise DiscardPass

        self._watched_values += effects.size if effects else 0
        if effects and self._watched_values > WATCHED_VALUES:
            discard()

        def may_repeat() -> None:
            if effects:
                effects.undo()
            if not watched or state() != before:
                discard()

        try:
            outcomes = self.paths.explore(run, may_repeat)
        except TooManyPathsError as error:
            self._outline(error)
            if effects:  # as a solver, it would lose them
                discard()
            hints.too_many_paths[code] = error
            raise
        if effects and len(outcomes) > 1:
            return effects.joined(self.paths, outcomes) if effects.can_join(outcomes) else discard()
        return for_caller(self.paths, outcomes, (call, self._globals(function)) if len(outcomes) > 1 else ())

    def _globals(self, function: types.FunctionType) -> list[Any]:
        if function.__code__ not in self._variables:
            self._variables[function.__code__] = global_variables(function)
        return [namespace.get(name) for namespace, name in self._variables[function.__code__]]

    def _attempt(self, run: Callable[[], Any], function: Any, arguments: Any, keywords: dict[str, Any]) -> Any:
        """Trace a call, or else cut it out."""
        recording, checkpoint = self.recording, self.paths.checkpoint()
        try:
            result = run()
            if recording.refusal is not checkpoint.refusal and recording.refusal:  # the callee caught it
                raise recording.refusal
            return result
        except Exception as error:
            if isinstance(error, GraphUQError) and type(error) not in (TraceError, TooManyPathsError):
                raise
            if isinstance(error, TooManyPathsError):
                self._outline(error)
            try:
                return self._cut(error, checkpoint, function, arguments, keywords)
            except NotCutError:
                recording.refusal = error if isinstance(error, TraceError) else recording.refusal
            raise

    def _cut(self, error: Exception, checkpoint: Any, function: Any, arguments: Any, keywords: dict[str, Any]) -> Any:
        if not objects.is_symbolic((function, arguments, keywords)):
            raise NotCutError
        if self.learnt:
            raise DiscardPass
        name, path = _name(function), self.paths.path
        if not isinstance(error, TraceError):
            if is_deliberate(error) and path.condition != path.sampled_condition:
                raise NotCutError  # no sample is known to take this path, so none can confirm the error
            self.cutter.tried(function, arguments, keywords, Origin(name, ""))  # if that fails too, the error is real
            cause = self.recording.refusal or untraceable(f"{name} raised {type(error).__name__}: {error}", OTHERWISE)
            self.recording.refusal = error = cause
        # A solver's failure cannot be caught, so the function that has the `try` is cut out instead.
        if self.may_cut and not is_caught():
            try:
                self.paths.restore(checkpoint)
                return self.cutter.cut(
                    function, arguments, keywords, Origin(name, with_own_line(str(error))), anywhere=True
                )
            except NotCutError:
                pass
        self.recording.refusal = error
        raise error

    # Attributes, operators and subscripts

    def attribute(self, site: Site, name: str, owner: Any) -> Any:
        getter = getattr(type(owner), name, None)
        if type(getter) is property and (
            self._form(getter.fget, [owner], {}) or self._python(getter.fget, [owner], {})
        ):
            return self.call(site, getter.fget, owner)
        return getattr(owner, name)

    def operation(self, site: Site, op: Any, a: Any, b: Any) -> Any:
        name = op.__name__
        plain = name[1:] if name.startswith("i") else name
        if op is operator.getitem and holds_traced(b) and _is_table(a):
            if type(b) is not tuple and not np.shape(b) and is_caught() and (b < -len(a)) | (b >= len(a)):
                raise IndexError("index out of range")  # as a status, the model could not catch it
            return self._attempt(lambda: look_up(a, b), op, (a, b), {})
        candidates = dict.fromkeys([(0, name), (0, plain), *[(1, f"r{plain}")] * (op is not operator.getitem)])
        for side, method_name in candidates:
            pair = (b, a) if side else (a, b)
            method = getattr(type(pair[0]), f"__{method_name}__", None)
            if type(method) is types.FunctionType and (self._form(method, pair, {}) or self._python(method, pair, {})):
                if (result := self.call(site, method, *pair)) is not NotImplemented:
                    return result
            elif method and not side and not isinstance(a, _SCALARS):
                break
        rebinds = name != plain and not (isinstance(a, np.ndarray | list) or (isinstance(a, Traced) and a.shape))
        result = self._attempt(lambda: op(a, b), getattr(operator, plain) if rebinds else op, (a, b), {})
        return (
            self._new_array(site, result, op, (a, b)) if op is not operator.getitem or type(a) is np.ndarray else result
        )

    def store(self, value: Any, container: Any, key: Any) -> None:
        if type(container) is np.ndarray and container.dtype != object and objects.is_symbolic((value, key)):
            if not self.promote(container):
                remedy = "Create it inside the model, with np.zeros or .copy(), as an array of floats."
                self.recording.refusal = untraceable("A plain array cannot hold traced values.", remedy)
                raise self.recording.refusal
        elif type(method := getattr(type(container), "__setitem__", None)) is types.FunctionType:
            self.call(None, method, container, key, value)
        else:
            container[key] = value

    # Plain arrays that receive traced values

    def _new_array(self, site: Site | None, result: Any, function: Any, arguments: Any) -> Any:
        if site is None or not (type(result) is np.ndarray or type(result) in PROMOTIONS):
            return result
        if result.dtype not in (float, bool):
            return result
        if any(type(argument) is np.ndarray and np.may_share_memory(argument, result) for argument in arguments):
            return result
        if function is np.empty or function is np.empty_like:
            result[...] = 0
        if site in self._traced_sites:
            return PROMOTIONS.get(type(result), lift)(result)
        if (key := id(root := _root(result))) not in self._arrays:
            self._arrays[key] = weakref.ref(root, lambda _: self._arrays.pop(key, None)), site
        return result

    def promote(self, array: Any) -> bool:
        """Have a plain array made as a traced one in the next pass, if it can be. This pass goes on, to find more."""
        _, site = self._arrays.get(id(_root(array)), (None, None))
        if site is not None:
            self.hints.traced_sites.add(site)
        return site is not None


def _root(array: Any) -> Any:
    while isinstance(getattr(array, "base", None), np.ndarray):
        array = array.base
    return array


def _is_table(value: Any) -> bool:
    if type(value) is np.ndarray:
        return value.dtype.kind in "biuf"
    if type(value) not in (list, tuple) or not value:
        return False
    return all(isinstance(item, _SCALARS) and not np.shape(item) for item in value) or (
        all(_is_table(row) for row in value) and len({np.shape(row) for row in value}) == 1
    )


def _is_instrumented(function: types.FunctionType, arguments: Any, keywords: dict[str, Any]) -> bool:
    """An installed library's function is left as it is unless it gets traced values."""
    module = function.__globals__.get("__name__")
    if module == "graphuq.frontend.model":  # a model that calls another
        return function.__name__ == "__call__"
    if objects.is_opaque(module):
        return False
    return not is_installed_file(function.__code__.co_filename) or objects.is_symbolic((function, arguments, keywords))


def _natively(function: Any, arguments: Any, keywords: dict[str, Any]) -> Any:
    """SciPy's solvers would run a traced callback as far as they can, and may print what it raises."""
    remedy = solver_remedy(str(getattr(function, "__module__", ""))) if not isinstance(function, Deferred) else None
    calls_back = remedy and any(map(callable, [*arguments, *keywords.values()])) and _name(function) != "fixed_quad"
    if remedy and calls_back and objects.is_symbolic((arguments, keywords)):
        raise untraceable(f"{_name(function)} cannot be traced.", remedy)
    return function(*arguments, **keywords)


def _name(function: Any) -> str:
    function = function.func if isinstance(function, functools.partial) else function
    return str(getattr(function, "__name__", None) or type(function).__name__)


# Instrumented code may outlive its trace, as a generator does, and then runs as it was written.


def _interceptor() -> Interceptor | None:
    recording = active.get()
    return recording.interceptor if recording else None


def _callee(site: Site | None, function: Any) -> Any:
    interceptor = _interceptor()
    if interceptor is None or not callable(function) or id(function) in _UNTOUCHED:
        return function
    if function is eval:
        frame = sys._getframe(2)
        return functools.partial(_evaluated, frame.f_globals, frame.f_locals)
    return functools.partial(interceptor.call, site, function)


def _evaluated(caller_globals: Any, caller_locals: Any, source: Any, names: Any = None, local_names: Any = None) -> Any:
    """A model may take its formulas from text."""
    code = source if isinstance(source, types.CodeType) else compile(source.lstrip(), "<string>", "eval")
    if names is None:
        names, local_names = caller_globals, caller_locals if local_names is None else local_names
    return eval(instrumented_code(code, code.co_filename, HOOKS), names, local_names)


def _attribute(site: Site, name: str, owner: Any) -> Any:
    interceptor = _interceptor()
    return interceptor.attribute(site, name, owner) if interceptor else getattr(owner, name)


def _identity(op: Any, a: Any, b: Any) -> Any:
    """`is`. A joined condition stands for True or False, and a deferred object for one that differs by point."""
    for value, other in ((a, b), (b, a)):
        if isinstance(value, Deferred) and not isinstance(other, objects.Symbolic):
            return value._then(op, other)
        if isinstance(value, Traced) and type(other) is bool and value.boolean and not value.shape:
            return op(bool(value), other)
    return op(a, b)


_ARITHMETIC = {getattr(operator, prefix + name) for name in ("add", "sub", "mul", "truediv") for prefix in ("", "i")}


def _is_number(value: Any) -> bool:
    return not value.shape if type(value) is Traced else type(value) in (float, int, np.float64)


def _operation(site: Site, op: Any, a: Any, b: Any) -> Any:
    if op is operator.is_ or op is operator.is_not:
        return _identity(op, a, b)
    if (type(a) in _SCALARS and type(b) in _SCALARS) or (interceptor := _interceptor()) is None:
        return op(a, b)
    if op in _ARITHMETIC and _is_number(a) and _is_number(b):
        return op(a, b)  # which is always traced
    return interceptor.operation(site, op, a, b)


def _store(value: Any, container: Any, key: Any) -> None:
    if interceptor := _interceptor():
        interceptor.store(value, container, key)
    else:
        container[key] = value


HOOKS = Hooks(_callee, _attribute, _operation, _store)
