"""Finds the switches in time of rates that have no graph, by calling them with a time that logs what it meets."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from graphuq.frontend.integration.switches import TURNS, piece_of
from graphuq.ir.ops.pieces import PIECEWISE


class LoggedPieces:
    """A function of time that changes at each switch. It is `complete` while the rates use only NumPy's arithmetic."""

    def __init__(self, rates: Callable[[Any], Any]) -> None:
        self.rates, self.complete = rates, True

    def __call__(self, time: float) -> float:
        log: list[Any] = []
        try:
            self.rates(_Logging(np.float64(time), log))
        except Exception:  # if it is the model's own error, the steps meet it too
            self.complete = False
        return float(hash(tuple(log)))  # each branch may log another number of pieces


def _comparison(name: str) -> Callable[..., Any]:
    """A schedule of doses is mostly comparisons, which take far longer through a ufunc."""
    general, compare = getattr(NDArrayOperatorsMixin, name), getattr(operator, name)

    def method(self: "_Logging", other: Any) -> Any:
        if not (isinstance(self.value, float) and isinstance(other, float | int)):
            return general(self, other)
        self.log.append(holds := compare(self.value, other))
        return holds

    return method


class _Logging(NDArrayOperatorsMixin):
    """A value that depends on the time. It does not convert to a float, whose uses could not be seen."""

    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("__lt__", "__le__", "__gt__", "__ge__"))

    def __init__(self, value: Any, log: list[Any]) -> None:
        self.value, self.log = value, log

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = (), **options: Any) -> Any:
        if any(not isinstance(target, _Logging) for target in out):
            return NotImplemented
        values = [value.value if isinstance(value, _Logging) else value for value in inputs]
        result, op = getattr(ufunc, method)(*values, **options), ufunc.__name__
        if op in PIECEWISE or op in TURNS:
            self.log.append((piece_of(op, _on_numbers, *values) + 0.0).tobytes())
        return result if np.asarray(result).dtype == bool else _Logging(result, self.log)

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("the uses of an array of times cannot be seen")


def _on_numbers(op: str, *operands: Any) -> Any:
    return 1.0 * operands[0] if op == "to_float" else getattr(np, op)(*operands)
