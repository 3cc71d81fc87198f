"""The elementwise operations that jump or have kinks, each with the smooth pieces that it consists of."""

from collections.abc import Callable
from typing import Any, NamedTuple

Formula = Callable[..., Any]  # of a function that adds an elementwise operation, and of nodes


class Piecewise(NamedTuple):
    """An operation that is smooth on each of its numbered pieces."""

    piece: Formula  # of the operands: the number of the piece that they lie on
    on_piece: Formula  # of such a number and the operands: that piece's value, continued beyond its ends


def _test(op: str) -> Piecewise:
    return Piecewise(lambda e, *x: e("to_float", e(op, *x)), lambda e, k, *x: e("greater", k, 0.5))


def _steps(op: str) -> Piecewise:
    return Piecewise(lambda e, *x: e(op, *x), lambda e, k, *x: k)


def _choice(test: str) -> Piecewise:
    return Piecewise(_test(test).piece, lambda e, k, a, b: e("where", e("greater", k, 0.5), a, b))


def _modulo(quotient: Formula) -> Piecewise:
    return Piecewise(quotient, lambda e, k, a, b: e("subtract", a, e("multiply", k, b)))


def _signs(e: Any, a: int) -> int:
    return e("copysign", 1.0, a)


PIECEWISE = {
    **{op: _test(op) for op in ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "signbit")},
    **{op: _steps(op) for op in ("sign", "heaviside", "floor", "ceil", "trunc", "rint", "floor_divide")},
    **dict.fromkeys(("maximum", "fmax"), _choice("greater")),
    **dict.fromkeys(("minimum", "fmin"), _choice("less")),
    "absolute": Piecewise(_signs, lambda e, k, a: e("multiply", k, a)),
    "copysign": Piecewise(lambda e, a, b: _signs(e, b), lambda e, k, a, b: e("multiply", k, e("absolute", a))),
    "remainder": _modulo(_steps("floor_divide").piece),
    "fmod": _modulo(lambda e, a, b: e("trunc", e("divide", a, b))),
}
