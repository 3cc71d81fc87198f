"""Ufuncs. Most are rows of the op table; the rest are written here in terms of those rows."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from graphuq.errors import warn
from graphuq.frontend.recording import located, untraceable, user_line
from graphuq.frontend.traced import FUNCTIONS, UFUNCS, Traced, apply, holds_traced, lift, writable
from graphuq.ir import arrays
from graphuq.ir.ops import OPS


def _is_boolean(value: Any) -> bool:
    return not isinstance(value, float) and lift(value).boolean


def _logical_on_booleans(op: str, logical: str) -> Callable[..., Traced]:
    """In NumPy, True + True is True."""

    def ufunc(a: Any, b: Any) -> Traced:
        if not (_is_boolean(a) and _is_boolean(b)):
            return apply(op, a, b)
        result = apply(logical, a, b)
        if op == "add" and not result.shape and not result.recording.lost_booleans:
            cause = "Adding two conditions gives `or` here, as in NumPy, whereas plain Python counts them."
            warn(located(cause, "Write a | b, or 1 * a + b.", user_line()))
        return result

    return ufunc


def _at(ufunc: Callable[..., Traced]) -> Callable[..., None]:
    def at(array: Any, indices: Any, values: Any) -> None:
        """Repeated indices are taken in rounds, each of which meets an element at most once."""
        target = writable(array)
        if holds_traced(indices):  # which of them repeat is not known, so each is a round of its own
            places, flat = lift(arrays.positions(target.shape))[indices], target.flatten()
            for place, value in zip(*(part.flatten() for part in np.broadcast_arrays(places, values)), strict=True):
                flat[place] = ufunc(flat[place], value)
            target[...] = flat.reshape(target.shape)
            return
        places = arrays.positions(target.shape)[indices]
        flat, values, places = (
            target.flatten(),
            FUNCTIONS[np.broadcast_to](values, np.shape(places)).flatten(),
            np.ravel(places),
        )
        waiting = np.arange(places.size)
        while waiting.size:
            now = waiting[np.unique(places[waiting], return_index=True)[1]]
            flat[places[now]], waiting = ufunc(flat[places[now]], values[now]), np.setdiff1d(waiting, now)
        target[...] = flat.reshape(target.shape)

    return at


def _accumulate(ufunc: Callable[..., Traced]) -> Callable[..., Traced]:
    def accumulate(array: Any, axis: int = 0) -> Traced:
        rows = itertools.accumulate(FUNCTIONS[np.moveaxis](array, axis, 0), ufunc)
        return FUNCTIONS[np.stack](list(rows), axis)

    return accumulate


def _bitwise(logical: str) -> Callable[..., Traced]:
    def bitwise(*operands: Any) -> Traced:
        if not all(_is_boolean(operand) for operand in operands):
            raise untraceable(
                "&, |, ^ and ~ take booleans, and one of these is a number.",
                "Put each comparison in parentheses, as in (x > 0) & (y > 0). A power is written **.",
            )
        return apply(logical, *operands)

    return bitwise


def _outer(ufunc: Callable[..., Traced]) -> Callable[..., Traced]:
    return lambda a, b: ufunc(lift(a)[(..., *[None] * lift(b).ndim)], b)


def _modf(x: Any) -> tuple[Traced, Traced]:
    whole = apply("trunc", x)
    return apply("copysign", apply("where", apply("isinf", x), 0.0, x - whole), x), whole


UFUNCS.update({name: partial(apply, name) for name, op in OPS.items() if op.elementwise})
del UFUNCS["where"], UFUNCS["to_float"], UFUNCS["checked_index"], UFUNCS["assume"], UFUNCS["chain"], UFUNCS["emulated"]
UFUNCS.update(
    add=_logical_on_booleans("add", "logical_or"),
    multiply=_logical_on_booleans("multiply", "logical_and"),
    maximum=_logical_on_booleans("maximum", "logical_or"),
    minimum=_logical_on_booleans("minimum", "logical_and"),
    bitwise_and=_bitwise("logical_and"),
    bitwise_or=_bitwise("logical_or"),
    bitwise_xor=_bitwise("logical_xor"),
    invert=_bitwise("logical_not"),
    positive=lambda x: lift(x).copy(),
    conjugate=lambda x: lift(x).copy(),
    fabs=UFUNCS["absolute"],
    float_power=UFUNCS["power"],
    reciprocal=lambda x: 1.0 / x,
    deg2rad=lambda x: x * (math.pi / 180),
    radians=lambda x: x * (math.pi / 180),
    rad2deg=lambda x: x * (180 / math.pi),
    degrees=lambda x: x * (180 / math.pi),
    divmod=lambda a, b: (apply("floor_divide", a, b), apply("remainder", a, b)),
    modf=_modf,
    ldexp=lambda x, exponent: lift(x) * np.exp2(exponent),
    spacing=lambda x: apply("nextafter", x, apply("where", x < 0, -math.inf, math.inf)) - x,
    logit=lambda p: np.log(p / (1 - p)),
)
_BINARY = [name for name, op in OPS.items() if name in UFUNCS and op.arity == 2]
UFUNCS.update({f"{name}.outer": _outer(UFUNCS[name]) for name in _BINARY})
UFUNCS.update({f"{name}.at": _at(UFUNCS[name]) for name in _BINARY})
UFUNCS.update({f"{name}.accumulate": _accumulate(UFUNCS[name]) for name in _BINARY if name not in ("add", "multiply")})
