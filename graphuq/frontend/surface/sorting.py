"""Sorting. A short row is sorted by elementwise operations, which compile to native code, and a long one by NumPy."""

from typing import Any

import numpy as np

from graphuq.frontend.surface.constants import implements_uncertain
from graphuq.frontend.surface.lookup import put
from graphuq.frontend.traced import apply, implements, lift, record
from graphuq.ir import arrays
from graphuq.ir.builder import Builder

LONGEST_ELEMENTWISE = 64  # the work grows as the square of a row's length, and the trace takes 30 ms here


def by_transposition(array: Any) -> Any:
    """Odd-even transposition sort, whose comparisons do not depend on the data. NaN goes last."""
    array, count = array.copy(), array.shape[-1]
    for sweep in range(count):
        left, right = np.s_[..., sweep % 2 : count - 1 : 2], np.s_[..., sweep % 2 + 1 : count : 2]
        array[left], array[right] = np.fmin(array[left], array[right]), np.maximum(array[left], array[right])
    return array


def _by_ranks(array: Any) -> Any:
    """An element's rank is the number of elements that come before it. Ties keep their order, and NaN goes last."""
    length, this, other = array.shape[-1], array[..., :, None], array[..., None, :]
    after, before = ((x < y) | (np.isnan(y) & ~np.isnan(x)) for x, y in ((this, other), (other, this)))
    ranks = np.sum(apply("where", np.tri(length, k=-1, dtype=bool), ~after, before), axis=-1)
    positions = arrays.positions(array.shape)
    return put(np.zeros(array.shape), positions // length * length + ranks, positions % length)


def _along(op: str, a: Any, axis: int | None) -> Any:
    array = lift(a).reshape(-1) if axis is None else lift(a).swapaxes(axis, -1)
    if array.shape[-1] <= LONGEST_ELEMENTWISE or not array.size:
        result = by_transposition(array) if op == "sort" else _by_ranks(array)
    else:
        result = record(Builder.compute, op, (array.astype(float).node,))
        result = result.astype(array.dtype) if op == "sort" else result
    return result if axis is None else result.swapaxes(axis, -1)


@implements(np.sort)
def _sort(a: Any, axis: int | None = -1) -> Any:
    return _along("sort", a, axis)


@implements_uncertain(np.argsort)
def _argsort(a: Any, axis: int | None = -1, kind: Any = None, *, stable: Any = None) -> Any:
    return _along("argsort", a, axis)
