"""Folds an output's values on a grid into its moments and chaos coefficients, block by block and on all threads.

The blocks depend on the grid alone, and are added in a fixed order.
"""

import itertools
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from graphuq.compiler import (
    Arena,
    Evaluation,
    Stream,
    Window,
    column_projection,
    even_parts,
    product,
    row_reduction,
    whole_axes,
)
from graphuq.errors import EvaluationError
from graphuq.ir.graph import Array
from graphuq.limits import limit
from graphuq.quadrature.basis import Basis, basis_of, projection
from graphuq.quadrature.rule import Axis
from graphuq.results.coefficients import Tensor, Terms
from graphuq.results.expansion import Expansion
from graphuq.results.statistics import Statistics, shape_of_powers
from graphuq.threads import run_blocks, serial_blas

LARGEST_TENSOR = 11_000_000  # values; a larger grid is streamed
COPIES = 5  # of a tensor, while its expansion is queried
STREAMED_TERMS = 250_000  # that the expansion of a streamed grid keeps
ROW_VALUES = 1 << 17  # a megabyte, about a core's own cache
BLOCK_VALUES = 1 << 19  # a call on so many outlasts the handing over of Python's lock between threads
FEWEST_COLUMNS = 256  # of a block, to repay BLAS's copy of a large matrix
NATIVE_VALUES = 4_000_000  # from so many, native reductions save their 20 ms of compiling within two studies
STACKED_VALUES = 1 << 21  # terms of a stream's windows that wait to be projected together
UNSCALED = 32  # values within 2 to this power of 1 are not rescaled, which saves a pass and changes no digit

PartialFold = tuple[Array, Array]  # power sums, and terms by component, index on the last cut axis, and term


def is_streamed(points: int, components: int) -> bool:
    """A long array on a small grid is held whole if it can be, since its expansion is as large as its values."""
    values = points * components
    return (
        values > LARGEST_TENSOR
        and points > 1
        and (points > LARGEST_TENSOR // 100 or COPIES * 8 * values > limit("memory"))
    )


def streamed_terms(components: int) -> int:
    return max(min(STREAMED_TERMS, LARGEST_TENSOR // components), 1)


def _by_component(values: Array, rank: int) -> Array:
    """Move an output's own axes before those of the grid, where they are in a stage's buffer."""
    return values.reshape(*values.shape[:rank], -1).transpose(rank, *range(rank))


def _parts(count: int, most: int) -> list[slice]:
    return [slice(*ends) for ends in even_parts(count, math.ceil(count / most))]


def _magnitudes(rows: Array) -> Array:
    """Return each row's norm, which takes one pass; or its largest value, if the squares overflow or vanish."""
    norms = np.sqrt(np.einsum("rc,rc->r", rows, rows))
    if (doubtful := (norms == 0) | (norms == np.inf)).any():
        norms[doubtful] = abs(rows[doubtful]).max(axis=1)
    return norms


def _scales(magnitudes: Array) -> Array:
    """Return a power of two near each component's size, so that fourth powers neither overflow nor vanish."""
    exponents = np.maximum(np.frexp(magnitudes)[1] - 1, sys.float_info.min_exp)
    return np.ldexp(1.0, exponents * (abs(exponents) > UNSCALED))


def _statistics(bases: list[Basis], coefficients: Any, central: Array, scales: Array, sums: Array) -> Statistics:
    """`sums` are of deviations from the value at the node of largest weight, which limits cancellation."""
    variance = np.maximum(sums[1] - sums[0] ** 2, 0.0)
    expansion = Expansion(bases, coefficients, central + scales * sums[0], scales, variance)
    return Statistics(expansion, partial(shape_of_powers, sums))


@np.errstate(under="ignore")
def fold_whole(evaluation: Evaluation, place: int, output: int, values: Array, all_axes: Sequence[Axis]) -> Statistics:
    """Fold the values of a finished evaluation. They turn into the coefficients, if no other output shares them."""
    used, threads, arena = evaluation.axes(place), evaluation.threads, Arena()
    axes, tensor = [all_axes[axis] for axis in used], _by_component(values, len(used))
    weights, matrices = [axis.weights for axis in axes], list(map(projection, axes))
    native = evaluation.native and tensor.size >= NATIVE_VALUES
    # The last axes are folded row by row, and the first ones then column by column.
    cut = len(axes) - whole_axes([axis.size for axis in axes], ROW_VALUES)
    reduction, leading = row_reduction(weights[cut:], matrices[cut:], (), native), product(weights[:cut])
    tensor = tensor.astype(float, order="C", copy=not evaluation.has_own_buffer(place))
    rows = tensor.reshape(-1, reduction.size)
    blocks = _parts(len(rows), BLOCK_VALUES // reduction.size)
    magnitudes = np.concatenate(run_blocks(lambda block: _magnitudes(rows[block]), blocks, threads))
    if not np.isfinite(magnitudes).all():
        evaluation.require_finite(output, values, used, {})
    central = tensor.T[tuple(int(vector.argmax()) for vector in reversed(weights))].copy()
    scales = _scales(magnitudes.reshape(len(tensor), -1).max(axis=1))
    origins = np.array([central, scales]).repeat(len(leading), axis=1)
    parts = run_blocks(lambda block: reduction(rows[block], origins[:, block], rows[block], arena), blocks, threads)
    sums = np.concatenate(parts, axis=1).reshape(4, len(tensor), -1) @ leading
    if cut:
        spans = _parts(reduction.size, max((BLOCK_VALUES if native else ROW_VALUES) // len(leading), FEWEST_COLUMNS))
        columns = [whole[:, span] for whole in rows.reshape(len(tensor), len(leading), -1) for span in spans]
        run_blocks(partial(column_projection(matrices[:cut], native), arena=arena), columns, threads)
    tensor.reshape(len(tensor), -1)[:, 0] = 0.0
    bases = [basis_of(all_axes[axis], evaluation.groups[axis]) for axis in used]
    return _statistics(bases, Tensor(tensor, threads), central, scales, sums)


@serial_blas()
@np.errstate(under="ignore")
def fold_stream(evaluation: Evaluation, outputs: dict[int, int], all_axes: Sequence[Axis]) -> list[Statistics]:
    """Fold window by window. The moments are the whole grid's; the expansions are cut at a total degree.

    The `outputs`, by place, are those of one stage that keep the same number of terms.
    """
    windows = evaluation.stream(*outputs)
    axes = [all_axes[axis] for axis in windows.order]
    bases = [basis_of(all_axes[axis], evaluation.groups[axis]) for axis in windows.order]
    sizes = [evaluation.program.outputs[place].size for place in outputs]
    truncation = _Truncation(bases, streamed_terms(max(sizes)))

    def require_finite(window: Window, found: list[Array]) -> None:
        for output, values in zip(outputs.values(), found, strict=True):
            evaluation.require_finite(output, values, windows.order, windows.region(window))

    def joined(found: list[Array]) -> Array:
        return np.concatenate([_by_component(values, len(axes)) for values in found], dtype=float)

    def magnitudes(window: Window, found: list[Array]) -> Array:
        return _magnitudes(joined(found).reshape(sum(sizes), -1))

    def fold(scales: Array) -> PartialFold:
        folder = _StreamFolder(axes, truncation, windows.cut, central, scales, evaluation.native)
        with np.errstate(over="ignore", invalid="ignore"):
            if not (depth := windows.cluster_depth()):
                return folder(windows, (), require_finite)
            parts = windows.on_cluster(folder, depth)
            known = ((prefix, part or folder(windows, prefix, require_finite)) for prefix, part in parts)
            return folder.combine(0, depth, known)

    heaviest = [int(np.argmax(axis.weights)) for axis in axes]
    middle = tuple(slice(i, i + 1) if n < windows.cut else slice(0, axes[n].size) for n, i in enumerate(heaviest))
    require_finite(middle, found := windows.at(middle))
    within = tuple(i - part.start for i, part in zip(heaviest, middle, strict=True))
    central = np.moveaxis(joined(found), 0, -1)[within].copy()
    sums, terms = fold(scales := _scales(magnitudes(middle, found)))
    # If the middle window is nearly zero, as beside a narrow peak, the others' powers may overflow or vanish.
    if not np.isfinite(sums).all() or terms[sums[-1] < sys.float_info.min].any():
        sums, terms = fold(scales := _scales(reduce(np.maximum, (part for _, part in windows.map(magnitudes)))))
    terms[..., 0], rows = 0.0, truncation.rows()
    return [
        _statistics(bases, Terms(rows, terms[own, 0]), central[own], scales[own], sums[:, own])
        for own in itertools.starmap(slice, itertools.pairwise(itertools.accumulate(sizes, initial=0)))
    ]


def _raise_on_worker(window: Window, found: list[Array]) -> None:
    """Fail on a worker. The main process then repeats the window, and names the point in its error."""
    raise EvaluationError("a value is not finite")


class _StreamFolder:
    """Folds windows into power sums and terms. A window holds the axes from `cut` on whole.

    Partial results are added in a fixed tree, so they are the same whichever process computes which branch.
    """

    def __init__(
        self, axes: Sequence[Axis], truncation: "_Truncation", cut: int, central: Array, scales: Array, native: bool
    ):
        self.weights, self.cut, self.central, self.scales = [axis.weights for axis in axes], cut, central, scales
        steps = truncation.steps
        self.matrices = [projection(axis)[: rows.max() + 1] for axis, (rows, _) in zip(axes, steps, strict=True)]
        self.kept = [rows * (children.max() + 1) + children for rows, children in steps[:cut]]
        self.reduction = row_reduction(self.weights[cut:], self.matrices[cut:], truncation.counts(cut), native)

    def __call__(
        self, windows: Stream, within: Window, on_failure: Callable[[Window, list[Array]], None] = _raise_on_worker
    ) -> PartialFold:
        arena = Arena()

        def visit(window: Window, found: list[Array]) -> PartialFold:
            with np.errstate(all="ignore"):
                sums, terms = self._window(window, found, arena)
            if not np.isfinite(sums[0]).all():
                on_failure(window, found)
            return sums, terms

        rows = max(windows.window_points // self.reduction.size, 1) * len(self.central)
        with serial_blas():  # on a cluster's worker too
            return self.combine(len(within), self.cut, windows.map(visit, within, rows * self.reduction.terms))

    def _window(self, window: Window, found: list[Array], arena: Arena) -> PartialFold:
        weights = product([vector[part] for vector, part in zip(self.weights, window[: self.cut], strict=False)])
        parts = [_by_component(values, len(window)).reshape(-1, self.reduction.size) for values in found]
        rows = np.concatenate(parts) if len(parts) > 1 else parts[0]
        terms = np.empty((len(rows), self.reduction.terms))
        origins = np.repeat([self.central, self.scales], len(weights), axis=1)
        sums = self.reduction(rows, origins, terms, arena).reshape(4, -1, len(weights)) @ weights
        return sums, terms.reshape(len(self.central), len(weights), -1)

    def combine(self, number: int, depth: int, parts: Iterable[tuple[Window, PartialFold]]) -> PartialFold:
        """Add up parts that are folded over the axes from `depth` on, and fold them back to axis `number`."""
        if number == depth:
            ((_, part),) = parts
            return part
        sums: Any = 0.0
        terms: Any = 0.0
        matrix, stack, start, stop = self.matrices[number], [], 0, 0
        for _, group in itertools.groupby(parts, lambda item: item[0][number].start):
            part_sums, part_terms = self.combine(number + 1, depth, group)
            sums, stop = sums + part_sums, stop + part_terms.shape[1]
            stack.append(part_terms)
            if stop == matrix.shape[1] or len(stack) * part_terms.size >= STACKED_VALUES:
                projected = matrix[:, start:stop] @ np.concatenate(stack, axis=1)
                terms = terms + projected.reshape(len(projected), 1, -1).take(self.kept[number], axis=2)
                stack, start = [], stop
        return sums, terms


class _Truncation:
    """The terms up to the highest total degree that a budget allows, built from the last axis to the first.

    `steps[n]` lists the terms over axes n onwards, each as a row of axis n and a term over the axes after it.
    """

    def __init__(self, bases: Sequence[Basis], budget: int) -> None:
        self.degrees = degrees = [basis.degrees.sum(axis=1) for basis in bases]
        counts = np.ones(1)
        for on_axis in degrees:
            counts = np.convolve(counts, np.bincount(on_axis))
        self.highest = highest = max(int(np.searchsorted(np.cumsum(counts), budget, side="right")) - 1, 1)
        self.steps: list[tuple[Array, Array]] = []
        after = np.zeros(1, np.int64)
        for on_axis in reversed(degrees):
            rows, children = np.nonzero(on_axis[:, None] + after <= highest)
            self.steps.insert(0, (rows, children))
            after = on_axis[rows] + after[children]

    def counts(self, first: int) -> list[Array]:
        """For each axis from the `first`: how many of its rows follow each term over the axes from there to it."""
        counts, before = [], np.zeros(1, np.int64)
        for on_axis in self.degrees[first:]:
            totals = before[:, None] + on_axis
            counts.append(np.count_nonzero(totals <= self.highest, axis=1))
            before = totals[totals <= self.highest]
        return counts

    def rows(self) -> Array:
        terms, columns = np.arange(len(self.steps[0][0])), []
        for rows, children in self.steps:
            columns.append(rows[terms].astype(np.int32))
            terms = children[terms]
        return np.array(columns).T
