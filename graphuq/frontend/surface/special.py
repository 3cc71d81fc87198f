"""The ufuncs of scipy.special that have no row of their own. NumPy's protocol brings them here."""

import math
import sys
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from graphuq.frontend.surface.complex_numbers import Complex
from graphuq.frontend.surface.constants import is_uncertain, plain
from graphuq.frontend.traced import LIBRARY_UFUNCS, Traced, lift, record
from graphuq.ir import arrays
from graphuq.ir.builder import Builder
from graphuq.ir.ops.special import Method, Special

# Ufuncs that SciPy calls from a public function, with the arguments that it was given.
_WRAPPED = {"_lambertw": "lambertw", "_riemann_zeta": "zeta", "_zeta": "zeta"}
_COUNTING = ("bdtr", "bdtrc", "pdtr", "pdtrc")  # these round their first argument down
# SciPy crashes in these if an argument is not finite, as it may be on a branch that a point does not take.
_NEED_FINITE = ("mathieu_", "obl_", "pro_", "pbdv", "pbvv")


def _huber(delta: Any, r: Any) -> Any:
    return np.select([delta < 0, abs(r) <= delta], [math.inf, r * r / 2], delta * (abs(r) - delta / 2))


# Written out, so that the graph shows their jumps and kinks.
_COMPOSED: dict[str, Callable[..., Any]] = {"round": np.rint, "huber": _huber}


def vectorised(function: Special | Method, operands: Sequence[Any]) -> Any:
    """Record a function of SciPy's, whose operands broadcast."""
    values = [lift(operand).astype(float) for operand in operands]
    shape = np.broadcast_shapes(*(value.shape for value in values))
    if 0 in shape:
        return lift(np.zeros(shape))
    nodes = [(lift(np.broadcast_to(value, shape)) if value.shape else value).node for value in values]
    op = "special" if isinstance(function, Special) else "distribution"

    def build(builder: Builder) -> int:
        if not arrays.keeps_apart(builder, nodes, math.prod(shape)):
            return builder.compute(op, tuple(nodes), function)
        columns = [np.broadcast_to(arrays.elements(builder, node), shape).ravel().tolist() for node in nodes]
        return arrays.stack(builder, [builder.compute(op, row, function) for row in zip(*columns, strict=True)], shape)

    return record(build)


def special_function(name: str, *operands: Any, integers: tuple[int, ...] = ()) -> Any:
    """Record a real function of scipy.special."""
    return vectorised(Special(name, integers), operands)


def _is_integer(operand: Any) -> bool:
    return not is_uncertain(operand) and not isinstance(operand, Traced) and np.asarray(operand).dtype.kind in "iu"


def _call(ufunc: np.ufunc, name: str, *operands: Any) -> Any:
    if not any(map(is_uncertain, operands)):
        return ufunc(*map(plain, operands))
    if name in _COMPOSED:
        return _COMPOSED[name](*map(lift, operands))
    if name in _COUNTING and is_uncertain(operands[0]):
        operands = (np.floor(lift(operands[0])), *operands[1:])
    if not name.startswith("eval_"):  # any other function truncates what it would rather have as an integer
        whole = {position for types in ufunc.types for position, kind in enumerate(types) if kind in "ilpq"}
        operands = tuple(np.trunc(x) if i in whole and is_uncertain(x) else x for i, x in enumerate(operands))
    given = [np.dtype("long" if _is_integer(operand) else float) for operand in operands]
    kinds = [dtype.kind for dtype in ufunc.resolve_dtypes((*given, *[None] * ufunc.nout))]
    integers = tuple(position for position, kind in enumerate(kinds) if kind == "i")

    def result(output: int) -> Any:
        function = Special(name, integers, output if ufunc.nout > 1 else None)
        if name.startswith(_NEED_FINITE):
            finite = reduce(np.logical_and, [np.isfinite(lift(operand)) for operand in operands])
            return np.where(finite, vectorised(function, [np.where(finite, x, 0.0) for x in operands]), math.nan)
        if kinds[ufunc.nin + output] != "c":
            return vectorised(function, operands)
        return Complex(*(vectorised(function._replace(part=part), operands) for part in ("real", "imag")))

    return tuple(map(result, range(ufunc.nout))) if ufunc.nout > 1 else result(0)


def _form(ufunc: np.ufunc) -> Callable[..., Any] | None:
    """Another library's ufunc may have the same name, so the object itself is looked for."""
    name = ufunc.__name__
    module = sys.modules.get("scipy.special._ufuncs" if name in _WRAPPED else "scipy.special")
    return partial(_call, ufunc, _WRAPPED.get(name, name)) if getattr(module, name, None) is ufunc else None


LIBRARY_UFUNCS.append(_form)
