"""The eigenvalues of a general matrix and the roots of a polynomial, which may be complex."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from graphuq.frontend.containers import Container
from graphuq.frontend.surface.constants import implements_uncertain, is_uncertain, plain
from graphuq.frontend.surface.lookup import require_valid
from graphuq.frontend.traced import lift, record
from graphuq.ir.builder import Builder


class ComplexArray(Container):
    """Complex numbers, which can be taken apart, picked from and ordered. A graph holds only real ones."""

    what, remedy = "numbers that may be complex", "Take their .real, .imag or abs() first."

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = real, imag

    shape = property(lambda self: self.real.shape)
    size = property(lambda self: self.real.size)
    ndim = property(lambda self: self.real.ndim)

    @classmethod
    def call(cls, name: str, function: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
        form = _FORMS.get(function)
        if function is np.angle and options.keys() == {"deg"}:
            return np.angle(*arguments) * (180 / math.pi if options["deg"] else 1)
        if form is None or options or not isinstance(arguments[0], cls):
            cls.refuse(name)
        if len(arguments) != (function.nin if isinstance(function, np.ufunc) else 1):
            cls.refuse(f"{name} with these arguments")
        return form(*arguments)

    def __len__(self) -> int:
        return len(self.real)

    def __iter__(self) -> Iterator["ComplexArray"]:
        return map(type(self), self.real, self.imag)

    def __getitem__(self, key: Any) -> "ComplexArray":
        return type(self)(self.real[key], self.imag[key])

    def max(self) -> "ComplexArray":
        return self._extreme(np.max, -math.inf)

    def min(self) -> "ComplexArray":
        return self._extreme(np.min, math.inf)

    # NumPy orders complex numbers by their real parts, and then by their imaginary parts.

    def _extreme(self, extreme: Callable[[Any], Any], neutral: float) -> "ComplexArray":
        real = extreme(self.real)
        return ComplexArray(real, extreme(np.where(self.real == real, self.imag, neutral)))

    def _sorted(self) -> "ComplexArray":
        if self.ndim != 1:
            self.refuse("Sorting several rows")
        by_imag = self[np.argsort(self.imag)]
        return by_imag[np.argsort(by_imag.real)]

    def _compared(self, other: Any, holds: Callable[[Any, Any], Any]) -> Any:
        real, imag = (other.real, other.imag) if isinstance(other, ComplexArray) else (lift(other), 0.0)
        return np.where(self.real == real, holds(self.imag, imag), holds(self.real, real))


_FORMS: dict[Any, Callable[..., Any]] = {
    np.real: lambda z: z.real,
    np.imag: lambda z: z.imag,
    np.isreal: lambda z: z.imag == 0,
    np.iscomplex: lambda z: z.imag != 0,
    np.absolute: lambda z: np.hypot(z.real, z.imag),
    np.angle: lambda z: np.arctan2(z.imag, z.real),
    np.max: ComplexArray.max,
    np.min: ComplexArray.min,
    np.sort: ComplexArray._sorted,
    np.greater: partial(ComplexArray._compared, holds=operator.gt),
    np.greater_equal: partial(ComplexArray._compared, holds=operator.ge),
    np.less: partial(ComplexArray._compared, holds=operator.lt),
    np.less_equal: partial(ComplexArray._compared, holds=operator.le),
}


@implements_uncertain(np.linalg.eigvals)
def _eigvals(a: Any) -> ComplexArray:
    parts = record(Builder.compute, "eigvals", (lift(a).astype(float).node,))
    return ComplexArray(parts[..., 0, :], parts[..., 1, :])


@implements_uncertain(np.roots)
def _roots(p: Any) -> Any:
    """The eigenvalues of the companion matrix, as in NumPy, and so in its order."""
    if (vector := lift(p).astype(float)).ndim != 1:
        raise ValueError("np.roots takes a vector of coefficients")
    present = [i for i, term in enumerate(vector) if is_uncertain(term) or plain(term) != 0]
    terms, zeros = vector[present[0] : present[-1] + 1], np.zeros(vector.size - 1 - present[-1])
    if is_uncertain(terms[0]):
        require_valid(
            terms[0] != 0, "A polynomial's leading coefficient is 0, so it has fewer roots", "Treat that apart."
        )
    if terms.size == 1:
        return zeros
    found = _eigvals(np.vstack([-terms[1:] / terms[0], np.eye(terms.size - 2, terms.size - 1)]))
    return ComplexArray(np.append(found.real, zeros), np.append(found.imag, zeros))


implements_uncertain(np.imag)(lambda val: np.zeros(lift(val).shape)[()])
implements_uncertain(np.isreal)(lambda x: np.ones(lift(x).shape, bool)[()])
implements_uncertain(np.iscomplex)(lambda x: np.zeros(lift(x).shape, bool)[()])
