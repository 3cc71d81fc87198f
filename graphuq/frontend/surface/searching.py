"""Functions that find indices or take them."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from graphuq.frontend.recording import untraceable
from graphuq.frontend.surface.constants import implements_uncertain, is_uncertain, plain
from graphuq.frontend.surface.libraries import implements_library
from graphuq.frontend.surface.lookup import require_sorted, require_valid, search
from graphuq.frontend.traced import FUNCTIONS, Traced, apply, implements, lift


def _bounded(indices: Any, length: int, mode: str) -> Any:
    if mode not in ("raise", "wrap", "clip"):
        raise ValueError(f"the mode is 'raise', 'wrap' or 'clip', not {mode!r}")
    indices = lift(indices).astype(float)
    return indices % length if mode == "wrap" else np.clip(indices, 0, length - 1) if mode == "clip" else indices


@implements(np.take)
def _take(a: Any, indices: Any, axis: int | None = None, *, mode: str = "raise") -> Any:
    array = lift(a)
    if axis is None:
        array, axis = array.reshape(-1), 0
    axis = normalize_axis_index(axis, array.ndim)
    if not is_uncertain(indices):
        places = plain(indices).astype(int) if isinstance(indices, Traced) else indices
        return array.rearranged(np.take(array.positions, places, axis, mode=mode))  # type: ignore[call-overload]
    return array[(slice(None),) * axis + (_bounded(indices, array.shape[axis], mode),)].copy()


@implements(np.take_along_axis)
def _take_along_axis(arr: Any, indices: Any, axis: int | None = -1) -> Any:
    array = lift(arr)
    if axis is None:
        array, axis = array.reshape(-1), 0
    if np.ndim(indices) != array.ndim:
        raise ValueError("the indices and the array must have the same number of axes")
    key = list(np.indices(array.shape, sparse=True))
    key[axis] = indices
    return array[tuple(key)]


@implements(np.choose)
def _choose(a: Any, choices: Any, *, mode: str = "raise") -> Any:
    stacked = FUNCTIONS[np.stack](FUNCTIONS[np.broadcast_arrays](*choices))
    index = _bounded(a, len(stacked), mode)
    index = apply("where", index < 0, math.nan, index)  # np.choose does not count from the end
    if not is_uncertain(index) and np.isnan(plain(index)).any():
        raise ValueError("an entry of np.choose's first argument is negative")
    return stacked[(index, *np.indices(stacked.shape[1:], sparse=True))].copy()


@implements_uncertain(np.searchsorted)
def _searchsorted(a: Any, v: Any, side: str = "left", sorter: Any = None) -> Any:
    table = lift(a) if sorter is None else lift(a)[sorter]
    if table.ndim != 1:
        raise ValueError(f"a binary search needs a vector, not an array of shape {table.shape}")
    require_sorted(table)
    return search(table, v, side)


@implements_uncertain(np.digitize)
def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    edges, side = lift(bins), "left" if right else "right"
    if edges.size < 2:
        return _searchsorted(edges, x, side)
    falling = edges[0] > edges[-1]
    count = _searchsorted(apply("where", falling, edges[::-1], edges), x, side)
    return apply("where", falling, edges.size - count, count)


@implements_uncertain(np.unravel_index)
def _unravel_index(indices: Any, shape: Any) -> tuple[Any, ...]:
    flat: Any = lift(indices)
    shape = np.atleast_1d(shape).tolist()
    valid = (flat >= 0) & (flat < math.prod(shape)) & (np.floor(flat) == flat)
    require_valid(np.all(valid), f"An index is not a whole number from 0 to {math.prod(shape) - 1}", "Check the shape.")
    return tuple(flat // math.prod(shape[axis + 1 :]) % length for axis, length in enumerate(shape))


@implements_uncertain(np.isin)
def _isin(element: Any, test_elements: Any, assume_unique: bool = False, invert: bool = False) -> Any:
    found = np.any(lift(element)[..., None] == lift(test_elements).reshape(-1), axis=-1)
    return ~found if invert else found


def _bisect(side: str, a: Any, x: Any, lo: Any = 0, hi: Any = None, *, key: Any = None) -> Any:
    """Python's bisect finds that NaN is neither below nor above any entry."""
    if is_uncertain(lo) or is_uncertain(hi) or np.ndim(x):
        raise untraceable("bisect is traced for one number, between constant bounds.", "Use np.searchsorted.")
    if lo < 0 or (hi is not None and not 0 <= hi <= len(a)):
        raise ValueError("lo and hi must lie within the sequence")
    entries = a[lo:hi] if key is None else [key(entry) for entry in a[lo:hi]]
    count = _searchsorted(entries, x, side)
    return lo + (apply("where", np.isnan(x), 0.0, count) if side == "left" else count)


for _side in ("left", "right"):  # bisect.bisect is bisect_right
    implements_library(f"bisect.bisect_{_side}")(partial(_bisect, _side))
