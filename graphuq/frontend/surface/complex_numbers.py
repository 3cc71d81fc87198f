"""Complex arithmetic, as operations on the real and imaginary parts."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from graphuq.frontend.containers import Container, is_complex
from graphuq.frontend.objects import Symbolic
from graphuq.frontend.surface.eigenvalues import ComplexArray
from graphuq.frontend.surface.libraries import implements_library
from graphuq.frontend.traced import Traced, lift

LARGEST_POWER = 100  # up to which Python and NumPy also multiply, for a whole exponent

Parts = tuple[Any, Any]


class Complex(ComplexArray):
    """A number or an array that is complex at every point."""

    what, remedy = "complex numbers", "Write this step with real numbers, from .real, .imag or abs()."

    def __init__(self, real: Any, imag: Any) -> None:
        super().__init__(real, imag)
        self._sample = np.zeros(self.shape, complex)[()]  # for tests of its type

    node = property(lambda self: (self.real.node, self.imag.node))  # by which a snapshot knows it

    @classmethod
    def claims(cls, value: Any) -> bool:
        return type(value) is cls or is_complex(value)

    @classmethod
    def call(cls, name: str, function: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
        if function in _LINEAR and type(arguments[0]) is cls and options.keys() <= {"axis"} and len(arguments) < 3:
            return cls(*(function(part, *arguments[1:], **options) for part in _parts(arguments[0])))
        if function is np.power and not options and type(arguments[1]) is int and 0 < arguments[1] <= LARGEST_POWER:
            return reduce(operator.mul, [arguments[0]] * (arguments[1] - 1), +arguments[0])
        if function in _ARITHMETIC and not options:
            return _from_parts(*_ARITHMETIC[function](*(part for z in arguments for part in _parts(z))))
        return super().call(name, function, arguments, options)

    @classmethod
    def update(cls, target: Any, result: Any) -> Any:
        if type(target) is not cls:
            cls.refuse("An update in place")
        if not target.shape:  # a number is rebound
            return result
        target.real[...], target.imag[...] = _parts(result)
        return target

    def as_call(self) -> tuple[Callable[..., Any], Sequence[Any]]:
        return _plain, (self.real, self.imag)

    def conjugate(self) -> Any:
        return np.conjugate(self)

    conj = conjugate


def _plain(real: Any, imag: Any) -> Any:
    number = np.array(real, complex)
    number.imag = imag
    return number[()]


def _parts(z: Any) -> Parts:
    if type(z) is Complex:
        return z.real, z.imag
    if isinstance(z, Symbolic) and not isinstance(z, Traced):
        Complex.refuse("This operation")
    return (lift(z.real), lift(z.imag)) if is_complex(z) else (lift(z).astype(float), lift(0.0))


def _from_parts(real: Any, imag: Any) -> Complex:
    """The parts are copies, so that an update in place changes no other array."""
    parts = (real, imag) if real.shape == imag.shape else np.broadcast_arrays(real, imag)
    return Complex(*(part.copy() for part in parts))


def _quotient(a: Any, b: Any, c: Any, d: Any) -> Parts:
    size = np.hypot(c, d)  # squares could overflow
    return (a * (c / size) + b * (d / size)) / size, (b * (c / size) - a * (d / size)) / size


def _square_root(a: Any, b: Any) -> Parts:
    """Each part is a sine, so that it is exactly zero on its half of the real axis."""
    size = np.sqrt(np.hypot(a, b))
    return size * np.sin(np.arctan2(abs(b), -a) / 2), size * np.sin(np.arctan2(b, a) / 2)


# Each takes the real and imaginary parts of its operands, and returns those of its result.
_ARITHMETIC: dict[Any, Callable[..., Parts]] = {
    np.add: lambda a, b, c, d: (a + c, b + d),
    np.subtract: lambda a, b, c, d: (a - c, b - d),
    np.multiply: lambda a, b, c, d: (a * c - b * d, a * d + b * c),
    np.divide: _quotient,
    np.positive: lambda a, b: (a, b),
    np.negative: lambda a, b: (-a, -b),
    np.conjugate: lambda a, b: (a, -b),
    np.exp: lambda a, b: (np.exp(a) * np.cos(b), np.exp(a) * np.sin(b)),
    np.log: lambda a, b: (np.log(np.hypot(a, b)), np.arctan2(b, a)),
    np.sqrt: _square_root,
    np.sin: lambda a, b: (np.sin(a) * np.cosh(b), np.cos(a) * np.sinh(b)),
    np.cos: lambda a, b: (np.cos(a) * np.cosh(b), -np.sin(a) * np.sinh(b)),
    np.sinh: lambda a, b: (np.sinh(a) * np.cos(b), np.cosh(a) * np.sin(b)),
    np.cosh: lambda a, b: (np.cosh(a) * np.cos(b), np.sinh(a) * np.sin(b)),
    np.tanh: lambda a, b: _quotient(np.tanh(a), np.tan(b), 1.0, np.tanh(a) * np.tan(b)),
}
_LINEAR = (np.sum, np.mean)


@implements_library("builtins.complex")
def _complex(real: Any = 0.0, imag: Any = 0.0) -> Complex:
    (a, b), (c, d) = _parts(real), _parts(imag)
    return _from_parts(a - d, b + c if is_complex(real) or isinstance(real, Container) else c)


def _of_number(function: Callable[..., Any], z: Any) -> Any:
    return function(_from_parts(*_parts(z)))


for _name in ("exp", "log", "sqrt", "sin", "cos", "sinh", "cosh", "tanh"):
    implements_library(f"cmath.{_name}")(partial(_of_number, getattr(np, _name)))
implements_library("cmath.phase")(partial(_of_number, np.angle))
implements_library("cmath.polar")(partial(_of_number, lambda z: (abs(z), np.angle(z))))
implements_library("cmath.rect")(lambda r, phi: _from_parts(lift(r * np.cos(phi)), lift(r * np.sin(phi))))
