"""Python's built-in functions and the math module."""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from graphuq.errors import EvaluationError
from graphuq.frontend.containers import Container
from graphuq.frontend.cut_out import Deferred
from graphuq.frontend.joining import DomainError, RangeError
from graphuq.frontend.recording import Check, current, is_caught, located, untraceable, user_line
from graphuq.frontend.surface.libraries import implements_library
from graphuq.frontend.traced import Traced, apply, holds_traced, lift

_NUMBERS = (Traced, float, int, np.number)


def _number(value: Any) -> Any:
    traced = lift(value)
    if traced.size != 1:
        raise TypeError("only an array of one element can be converted to a Python number")
    return traced.reshape(()).astype(float)


def _in_domain(outside: Traced) -> None:
    """Python raises where NumPy gives NaN, and the model may catch that, or hide a NaN in a comparison."""
    recording = current()
    if is_caught() or recording.paths.samples.everywhere(outside.node) is not None:
        if outside:
            raise DomainError("math domain error")
    else:
        message = located("The model raises ValueError{where}: math domain error", "Guard the argument.", user_line())
        recording.require(apply("logical_not", outside).node, Check(message, EvaluationError))


def _of_numbers(function: Callable[..., Any], outside: Callable[..., Any] | None = None) -> Callable[..., Any]:
    def form(*values: Any) -> Any:
        numbers = [_number(value) for value in values]
        if outside:
            _in_domain(outside(*numbers))
        return function(*numbers)

    return form


def _overflowing(function: Callable[..., Any]) -> Callable[..., Any]:
    """Python raises where NumPy gives infinity. Unless the model catches that, infinity serves as well."""

    def form(*numbers: Traced) -> Any:
        result = function(*numbers)
        if is_caught() and functools.reduce(operator.and_, map(np.isfinite, numbers), np.isinf(result)):
            raise RangeError("math range error")
        return result

    return form


def _fsum(items: Iterable[Any]) -> Any:
    items = list(items)
    return sum(items) if holds_traced(items) else math.fsum(items)


def _special(name: str) -> Callable[..., Any]:
    def form(x: Any) -> Any:
        from scipy import special

        return getattr(special, name)(x)

    return form


_EVERYWHERE = "cbrt sin cos tan tanh fabs copysign fmod degrees radians isnan isinf isfinite nextafter modf"
_MATH: dict[str, Callable[..., Any]] = {name: _of_numbers(getattr(np, name)) for name in _EVERYWHERE.split()} | {
    **{name: _of_numbers(_overflowing(getattr(np, name))) for name in ("exp", "exp2", "expm1", "sinh", "cosh")},
    "sqrt": _of_numbers(np.sqrt, lambda x: x < 0),
    "log2": _of_numbers(np.log2, lambda x: x <= 0),
    "log10": _of_numbers(np.log10, lambda x: x <= 0),
    "log1p": _of_numbers(np.log1p, lambda x: x <= -1),
    "asin": _of_numbers(np.arcsin, lambda x: abs(x) > 1),
    "acos": _of_numbers(np.arccos, lambda x: abs(x) > 1),
    "atanh": _of_numbers(np.arctanh, lambda x: abs(x) >= 1),
    "acosh": _of_numbers(np.arccosh, lambda x: x < 1),
    "pow": _of_numbers(_overflowing(np.power), lambda x, y: ((x < 0) & (y % 1 != 0)) | ((x == 0) & (y < 0))),
    "atan": _of_numbers(np.arctan),
    "atan2": _of_numbers(np.arctan2),
    "asinh": _of_numbers(np.arcsinh),
    "erf": _of_numbers(functools.partial(apply, "erf")),
    "erfc": _of_numbers(functools.partial(apply, "erfc")),
    "lgamma": _of_numbers(functools.partial(apply, "gammaln")),
    "gamma": _of_numbers(_special("gamma")),
    "hypot": _of_numbers(lambda *sides: functools.reduce(np.hypot, sides[1:], abs(sides[0]))),
    "ldexp": lambda x, exponent: np.ldexp(_number(x), exponent),
    "dist": lambda p, q: _MATH["hypot"](*(a - b for a, b in zip(p, q, strict=True))),
    "fsum": _fsum,
}
for _name, _form in _MATH.items():
    implements_library(f"math.{_name}")(_form)

_natural_log = _of_numbers(np.log, lambda x: x <= 0)


@implements_library("math.log")
def _log(x: Any, base: Any = None) -> Any:
    return _natural_log(x) if base is None else _natural_log(x) / _natural_log(base)


@implements_library("math.isclose")
def _isclose(a: Any, b: Any, *, rel_tol: Any = 1e-9, abs_tol: Any = 0.0) -> Any:
    a, b = _number(a), _number(b)
    near = abs(a - b) <= np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    return (a == b) | (near & np.isfinite(a) & np.isfinite(b))


implements_library("builtins.float", "numpy.float64")(
    lambda x: _number(x) if np.size(x) == 1 else lift(x).astype(float)
)
implements_library("builtins.int", "numpy.int64")(lambda x: _number(x).astype(int))


def _extreme(builtin: Callable[..., Any], op: str) -> Callable[..., Any]:
    def pair(a: Any, b: Any) -> Any:
        if not (isinstance(a, Traced) or isinstance(b, Traced)):
            return builtin(a, b)
        extreme = apply(op, a, b)
        if not isinstance(b, Traced) and not math.isnan(b):
            return extreme
        # Python keeps its first value where a comparison with NaN fails.
        return apply("where", apply("isnan", b), a, extreme)

    def form(*values: Any, **options: Any) -> Any:
        items = list(values[0]) if len(values) == 1 else list(values)
        numbers = all(isinstance(item, _NUMBERS) and not getattr(item, "shape", ()) for item in items)
        return (
            functools.reduce(pair, items) if items and numbers and not options.get("key") else builtin(items, **options)
        )

    return form


implements_library("builtins.max")(_extreme(max, "maximum"))
implements_library("builtins.min")(_extreme(min, "minimum"))


def _condition_of_all(builtin: Callable[..., Any], op: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """A list is already computed, so nothing is lost by not stopping early. A generator takes Python's own way."""

    def form(items: Iterable[Any]) -> Any:
        if not isinstance(items, list | tuple | Traced) or not all(isinstance(item, Traced | bool) for item in items):
            return builtin(items)
        return functools.reduce(op, (_number(item).astype(bool) for item in items))

    return form


implements_library("builtins.any")(_condition_of_all(any, operator.or_))
implements_library("builtins.all")(_condition_of_all(all, operator.and_))


def _like(value: Any) -> Any:
    """Return what a plain call of the model would have in a traced value's place, for a test of its type."""
    if isinstance(value, Traced):
        return np.zeros(value.shape, value.dtype)[()]
    if isinstance(value, Deferred):
        value._cutter.guard_layout(value)
    return vars(value).get("_sample", value) if isinstance(value, Deferred | Container) else value


for _test in (isinstance, hasattr, type, callable, np.isscalar, np.iterable):
    implements_library(f"{_test.__module__}.{_test.__name__}")(
        lambda value, *rest, test=_test: test(_like(value), *rest)
    )


@implements_library("numpy.vectorize.__call__")
def _vectorized(self: Any, *arguments: Any, **options: Any) -> Any:
    if self.signature or self.excluded or options:
        raise untraceable("np.vectorize is traced only without its options.", "Use a list comprehension.")
    columns = np.broadcast_arrays(*map(lift, arguments))
    rows = zip(*(column.reshape(-1) for column in columns), strict=True)
    results = [current().call(self.pyfunc, *row) for row in rows]
    if isinstance(results[0], tuple):
        return tuple(lift(part).reshape(columns[0].shape) for part in zip(*results, strict=True))
    return lift(results).reshape(columns[0].shape)


@implements_library("graphuq.frontend.traced.Traced.item")
def _item(self: Traced, *index: Any) -> Traced:
    return self.rearranged(self.positions.item(*index))


@implements_library("graphuq.frontend.traced.Traced.tolist")
def _tolist(self: Traced) -> Any:
    return [_tolist(row) for row in self] if self.shape else self
