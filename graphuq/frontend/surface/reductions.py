"""Reductions and accumulations."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from graphuq.frontend.traced import FUNCTIONS, UFUNCS, apply, implements, lift, record
from graphuq.ir import arrays

_EMPTY = {"sum": 0.0, "prod": 1.0}


def over_axes(reduce_last: Callable[[Any], Any], a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    """Move the axes to the end, merge them into one, and reduce that."""
    array = lift(a)
    axes = tuple(range(array.ndim)) if axis is None else normalize_axis_tuple(axis, array.ndim)
    kept = [i for i in range(array.ndim) if i not in axes]
    shape = [*(array.shape[i] for i in kept), math.prod(array.shape[i] for i in axes)]
    result = reduce_last(array.rearranged(array.positions.transpose(*kept, *axes).reshape(shape)))
    return result.reshape([1 if i in axes else n for i, n in enumerate(array.shape)]) if keepdims else result


def _reduce(op: str, array: Any) -> Any:
    if array.shape[-1] == 0:
        if op not in _EMPTY:
            raise ValueError(f"an empty array has no {op}")
        return lift(np.full(array.shape[:-1], _EMPTY[op]))
    result = record(arrays.along_last_axis, op, array.astype(float))
    return result.astype(bool) if array.boolean and op not in _EMPTY else result


def _accumulate(op: str, a: Any, axis: int | None = None) -> Any:
    array: Any = lift(a)
    if axis is None:
        array, axis = array.reshape(-1), 0
    if array.size == 0:
        return array
    return record(arrays.along_last_axis, op, array.swapaxes(axis, -1).astype(float)).swapaxes(axis, -1)


def _count(array: Any) -> Any:
    return _reduce("sum", array.astype(bool))


def _position(op: str, array: Any) -> Any:
    found = (array == _reduce(op, array)[..., None]) | np.isnan(array)
    return _reduce("min", apply("where", found, np.arange(array.shape[-1]), math.inf))


def _median(array: Any) -> Any:
    ordered, count = np.sort(array), array.shape[-1]
    middle = (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2
    return np.where(np.isnan(ordered[..., -1]), math.nan, middle)


_LAST_AXIS: dict[str, Callable[[Any], Any]] = {
    **{op: partial(_reduce, op) for op in ("sum", "prod", "max", "min")},
    "amax": partial(_reduce, "max"),
    "amin": partial(_reduce, "min"),
    "argmax": partial(_position, "max"),
    "argmin": partial(_position, "min"),
    "mean": lambda array: _reduce("sum", array) / array.shape[-1],
    "median": _median,
    "ptp": lambda array: _reduce("max", array) - _reduce("min", array),
    "count_nonzero": _count,
    "any": lambda array: _count(array) > 0,
    "all": lambda array: _count(array) == array.shape[-1],
    "nansum": lambda array: _reduce("sum", np.where(np.isnan(array), 0.0, array)),
}
FUNCTIONS.update({getattr(np, name): partial(over_axes, form) for name, form in _LAST_AXIS.items()})
FUNCTIONS.update({np.cumsum: partial(_accumulate, "cumsum"), np.cumprod: partial(_accumulate, "cumprod")})


def _from_first_axis(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda array, axis=0, **options: FUNCTIONS[function](array, axis, **options)


for _name, _function in {
    "add.reduce": np.sum,
    "multiply.reduce": np.prod,
    "maximum.reduce": np.max,
    "minimum.reduce": np.min,
    "logical_or.reduce": np.any,
    "logical_and.reduce": np.all,
    "add.accumulate": np.cumsum,
    "multiply.accumulate": np.cumprod,
}.items():
    UFUNCS[_name] = _from_first_axis(_function)  # type: ignore[arg-type]


@implements(np.var)
def _variance(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    def last(array: Any) -> Any:
        deviation = array - np.mean(array, axis=-1, keepdims=True)
        return _reduce("sum", deviation**2) / max(array.shape[-1] - ddof, 0)

    return over_axes(last, a, axis, keepdims=keepdims)


@implements(np.std)
def _std(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    return np.sqrt(_variance(a, axis, ddof=ddof, keepdims=keepdims))


@implements(np.average)
def _average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Any:
    array: Any = lift(a)
    if weights is None:
        return np.mean(array, axis, keepdims=keepdims)
    weights = lift(weights)
    if weights.shape != array.shape:
        if not isinstance(axis, int) or weights.shape != (array.shape[axis],):
            raise ValueError("the weights must have the array's shape, or the length of the axis")
        weights = np.broadcast_to(weights, array.swapaxes(axis, -1).shape).swapaxes(axis, -1)
    return np.sum(array * weights, axis, keepdims=keepdims) / np.sum(weights, axis, keepdims=keepdims)
