"""Traced values that mean more than an array does, such as a selection by a mask or a pandas Series.

A container answers every NumPy call that it takes part in, and refuses those that it does not cover. It never becomes
a traced array unasked, since that would lose its meaning in silence.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from graphuq.errors import TraceError
from graphuq.frontend.objects import Symbolic
from graphuq.frontend.recording import located, untraceable, user_line
from graphuq.ir.graph import Source

PANDAS_PRIORITY = 5000  # above a DataFrame's 4000, so that pandas leaves its operators to the other operand
_KINDS: list[type["Container"]] = []
_UNCLAIMED = (float, int, np.ndarray, Symbolic)


class Container(NDArrayOperatorsMixin, Symbolic):
    what: ClassVar[str]  # as a message names it
    remedy: ClassVar[str]
    _source: Source | None  # the line that made it
    __pandas_priority__ = PANDAS_PRIORITY

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        container = super().__new__(cls)
        container._source = user_line()
        return container

    def __init_subclass__(cls) -> None:
        _KINDS.append(cls)

    @classmethod
    def claims(cls, value: Any) -> bool:
        """Tell whether a call with this argument is this class's to answer."""
        return type(value) is cls

    @classmethod
    def call(cls, name: str, function: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
        """Answer NumPy's `function`, which is None for a method of a ufunc. `name` is "sin" or "numpy.sum"."""
        cls.refuse(name)

    @classmethod
    def update(cls, target: Any, result: Any) -> Any:
        """Carry out `out=target`, which is how `target += x` arrives."""
        cls.refuse("An update in place")

    @classmethod
    def refuse(cls, action: str) -> NoReturn:
        raise untraceable(f"{action} cannot be traced on {cls.what}.", cls.remedy)

    def as_array(self) -> Any:
        """Return what np.asarray would, for a caller that has no use for the rest of the meaning."""
        raise TraceError(located(f"An array is needed in the place of {self.what}.", self.remedy, self._source))

    def as_call(self) -> tuple[Callable[..., Any], Sequence[Any]] | None:
        """Return a function and traced arguments that make the plain value, so that a solver can be given it."""
        return None

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, out: Any = None, **options: Any) -> Any:
        if method != "__call__":
            return self.call(f"{ufunc.__name__}.{method}", None, operands, options)
        result = self.call(ufunc.__name__, ufunc, operands, options)
        return result if out is None else self.update(out[0], result)

    def __array_function__(self, function: Callable[..., Any], types: Any, arguments: Any, options: Any) -> Any:
        return self.call(f"{function.__module__}.{function.__name__}", function, arguments, options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> NoReturn:
        self.refuse("Conversion to a plain array")

    def __bool__(self) -> NoReturn:
        self.refuse("A test of truth")

    def __float__(self) -> NoReturn:
        self.refuse("Conversion to a number")

    def __repr__(self) -> str:
        return f"<traced {type(self).__name__}>"


def is_complex(value: Any) -> bool:
    """Tell whether a value is a plain complex number, or an array of them."""
    return isinstance(value, complex) or (type(value) is np.ndarray and value.dtype.kind == "c")


def container_kind(values: Iterable[Any]) -> type[Container] | None:
    """Return the class that answers a call with these arguments, if one does."""
    for value in values:
        if isinstance(value, list | tuple):
            if kind := container_kind(value):
                return kind
        elif isinstance(value, Container) or not isinstance(value, _UNCLAIMED) or is_complex(value):
            for kind in _KINDS:
                if kind.claims(value):
                    return kind
    return None


def as_array(value: Any) -> Any:
    """Return a container's values, and anything else as it is. Lists and tuples are looked into."""
    if type(value) in (list, tuple):
        return type(value)(map(as_array, value))
    return value.as_array() if isinstance(value, Container) else value
