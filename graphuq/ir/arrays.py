"""Array operations on a Builder.

An array made of scalars, such as np.stack([a, b]), stays a `concat` of scalar nodes for as long as that
is useful, so that each element keeps its own dependencies.
"""

import math
from collections.abc import Sequence
from functools import reduce as fold
from itertools import accumulate

import numpy as np

from graphuq.ir.builder import Builder
from graphuq.ir.graph import Array, FrozenArray, Node, Shape
from graphuq.ir.ops import OPS
from graphuq.ir.ops.array import REPEATS
from graphuq.limits import enforce

ALWAYS_SCALAR = 8  # arrays this small run faster as scalars
LARGEST_SCALAR = 4096  # larger ones are kept apart only while their elements' dependencies differ
SCALAR_BUDGET = 200_000  # and only until the graph has this many nodes


def positions(shape: Shape) -> Array:
    """Number an array's elements. Any rearrangement of this array is a table for `gather`."""
    check_size(shape)
    return np.arange(math.prod(shape)).reshape(shape)


def check_size(shape: Shape) -> None:
    need = f"An array of shape {shape} takes {{}} bytes at each point"
    enforce("memory", 8 * math.prod(shape), need, "Check the broadcasting, or loop with graphuq.scan")


def is_stack(builder: Builder, index: int) -> bool:
    node = builder.nodes[index]
    return node.op == "concat" and len(node.operands) == node.size


def stack(builder: Builder, scalars: Sequence[int], shape: Shape) -> int:
    if not shape:
        return scalars[0]
    nodes = builder.nodes
    if all(nodes[scalar].op == "constant" for scalar in scalars):
        return builder.constant(np.array([builder.value(scalar) for scalar in scalars]).reshape(shape))
    source = nodes[scalars[0]].operands[:1]
    if all(nodes[scalar].op == "gather" and nodes[scalar].operands == source for scalar in scalars):
        return gather(builder, source[0], np.array([nodes[s].parameter.values for s in scalars]).reshape(shape))
    return builder.add("concat", tuple(scalars), shape, shape, nodes[scalars[0]].boolean)


def elements(builder: Builder, index: int) -> Array:
    """Return a scalar node for each element."""
    node = builder.nodes[index]
    if is_stack(builder, index):
        return np.array(node.operands).reshape(node.shape)
    if (values := builder.value(index)) is not None:
        return np.array([builder.constant(value) for value in values.ravel().tolist()], int).reshape(node.shape)
    return np.array([gather(builder, index, np.array(i)) for i in range(node.size)], int).reshape(node.shape)


def gather(builder: Builder, index: int, table: Array) -> int:
    """Return the array whose elements are those of node `index` at the flat positions in `table`."""
    node, table = builder.nodes[index], np.asarray(table, np.int64)
    if table.size == 0:
        return builder.constant(np.zeros(table.shape, bool if node.boolean else float))
    if table.shape == node.shape and (not node.shape or np.array_equal(table.ravel(), np.arange(table.size))):
        return index
    if node.op == "constant":
        return builder.constant(node.parameter.values.ravel()[table])
    if node.op == "gather":
        return gather(builder, node.operands[0], node.parameter.values.ravel()[table])
    if is_stack(builder, index) and table.size <= LARGEST_SCALAR:
        return stack(builder, [node.operands[i] for i in table.ravel().tolist()], table.shape)
    if node.op == "concat":
        return assemble(builder, node.operands, table)
    return builder.add("gather", (index,), FrozenArray(table), table.shape, node.boolean)


def assemble(builder: Builder, pieces: Sequence[int], table: Array) -> int:
    """Gather from the pieces laid end to end. Only the pieces that are read become operands."""
    nodes, table = builder.nodes, np.asarray(table, np.int64)
    if table.size == 0:
        return gather(builder, pieces[0], table)
    pieces, table = _flattened(builder, pieces, table)
    sizes = np.array([nodes[piece].size for piece in pieces])
    ends = np.cumsum(sizes)
    owner = np.searchsorted(ends, table, side="right")
    within = table - (ends - sizes)[owner]
    read = np.unique(owner)
    used = [pieces[i] for i in read]
    if len(used) == 1:
        return gather(builder, used[0], within)
    if table.size <= ALWAYS_SCALAR or (table.size <= LARGEST_SCALAR and all(_is_scalar(builder, p) for p in used)):
        scalars = np.array(np.array(pieces)[owner])
        for i, piece in zip(read, used, strict=True):
            if nodes[piece].shape:
                scalars[owner == i] = elements(builder, gather(builder, piece, within[owner == i]))
        return stack(builder, scalars.ravel().tolist(), table.shape)
    starts = np.zeros_like(sizes)
    starts[read] = np.cumsum(sizes[read]) - sizes[read]
    table, total, boolean = starts[owner] + within, int(sizes[read].sum()), nodes[used[0]].boolean
    if all(nodes[piece].op == "constant" for piece in used):
        return builder.constant(np.concatenate([nodes[piece].parameter.values.ravel() for piece in used])[table])
    # A concat with one operand per element must hold scalars, not arrays of one element.
    operands = tuple(reshape(builder, piece, ()) if nodes[piece].size == 1 else piece for piece in used)
    if np.array_equal(table.ravel(), np.arange(total)):
        return builder.add("concat", operands, table.shape, table.shape, boolean)
    joined = builder.add("concat", operands, (total,), (total,), boolean)
    return builder.add("gather", (joined,), FrozenArray(table), table.shape, boolean)


def _flattened(builder: Builder, pieces: Sequence[int], table: Array) -> tuple[Sequence[int], Array]:
    """Replace pieces that were themselves assembled by their parts, so that assignments build no chain."""
    nodes = builder.nodes
    sources = [nodes[piece].operands[0] if nodes[piece].op == "gather" else piece for piece in pieces]
    if all(nodes[source].op != "concat" for source in sources):
        return pieces, table
    parts: list[int] = []
    places, start = [], 0
    for piece, source in zip(pieces, sources, strict=True):
        opened = nodes[source].op == "concat"
        through = opened and source != piece
        places.append(start + (nodes[piece].parameter.values.ravel() if through else np.arange(nodes[piece].size)))
        parts += nodes[source].operands if opened else [piece]
        start += nodes[source if opened else piece].size
    return parts, np.asarray(np.concatenate(places)[table])


class Assignments:
    """An array that is written to and read in small parts, in time proportional to those parts.

    A node for each state of a large array would need a table of all its elements. So the pieces are only noted, with
    the piece and the position in it of each element, until the array is needed whole.
    """

    def __init__(self, builder: Builder, index: int) -> None:
        node = builder.nodes[index]
        self.pieces: list[int] = []
        self.owners, self.within = np.empty(node.size, np.int64), np.empty(node.size, np.int64)
        self.write(builder, positions(node.shape), index, positions(node.shape))

    @staticmethod
    def suit(builder: Builder, index: int, value: int, places: Array) -> bool:
        """Tell whether writing later gives the same graph. What stays scalar in a small array depends on each write."""
        size, new = builder.nodes[index].size, builder.nodes[value]
        stays_scalar = _is_scalar(builder, index) and not (new.shape or np.ndim(places)) and new.op != "gather"
        return size > LARGEST_SCALAR or (size > ALWAYS_SCALAR and stays_scalar)

    def write(self, builder: Builder, places: Array, value: int, picks: Array) -> None:
        """Put the elements of `value` at the positions `picks` into the array's `places`."""
        parts, picks = _flattened(builder, [value], picks)
        sizes = np.array([builder.nodes[part].size for part in parts])
        owners = np.searchsorted(ends := np.cumsum(sizes), picks, side="right")
        self.owners[places], self.within[places] = len(self.pieces) + owners, picks - (ends - sizes)[owners]
        self.pieces += parts

    def read(self, builder: Builder, places: Array) -> int:
        owners, within = self.owners[places], self.within[places]
        if np.size(places) <= 1:
            return gather(builder, self.pieces[np.max(owners, initial=0)], within)
        used = np.flatnonzero(np.bincount(owners.ravel())) if owners.size > len(self.pieces) else np.unique(owners)
        pieces = [self.pieces[owner] for owner in used.tolist()]
        sizes = np.array([builder.nodes[piece].size for piece in pieces])
        return assemble(builder, pieces, (np.cumsum(sizes) - sizes)[np.searchsorted(used, owners)] + within)


def reshape(builder: Builder, index: int, shape: Shape) -> int:
    return index if builder.nodes[index].shape == shape == () else gather(builder, index, positions(shape))


def _is_scalar(builder: Builder, index: int) -> bool:
    node = builder.nodes[index]
    return node.size == 1 or node.op == "constant" or is_stack(builder, index)


def keeps_apart(builder: Builder, operands: Sequence[int], size: int) -> bool:
    """Decide whether an operation with `size` steps is done on scalars."""
    if not 0 < size <= LARGEST_SCALAR:
        return False
    stacks = [builder.nodes[operand].operands for operand in operands if is_stack(builder, operand)]
    if not stacks or size <= ALWAYS_SCALAR:
        return bool(stacks)
    if len(builder.nodes) > SCALAR_BUDGET or not all(_is_scalar(builder, operand) for operand in operands):
        return False
    return any(len({builder.variables[scalar] for scalar in scalars} - {0}) > 1 for scalars in stacks)


def elementwise(builder: Builder, op: str, operands: tuple[int, ...]) -> int:
    shapes = [builder.nodes[operand].shape for operand in operands]
    if not any(shapes):
        return builder.elementwise(op, operands)
    shape = np.broadcast_shapes(*shapes)
    check_size(shape)
    if 0 in shape:
        return gather(builder, builder.elementwise(op, operands, shape), positions(shape))
    if not keeps_apart(builder, operands, math.prod(shape)):
        return builder.elementwise(op, operands, shape)
    columns = [np.broadcast_to(elements(builder, operand), shape).ravel().tolist() for operand in operands]
    return stack(builder, [builder.elementwise(op, row) for row in zip(*columns, strict=True)], shape)


def along_last_axis(builder: Builder, op: str, index: int) -> int:
    """Apply a reduction or an accumulation."""
    node = builder.nodes[index]
    shape = OPS[op].shape([node], None)
    if not keeps_apart(builder, [index], node.size):
        return builder.compute(op, (index,))
    results = []
    for row in elements(builder, index).reshape(-1, node.shape[-1]).tolist():
        running = list(accumulate(row, lambda total, scalar: builder.elementwise(REPEATS[op], (total, scalar))))
        results += running if shape == node.shape else running[-1:]
    return stack(builder, results, shape)


def matmul(builder: Builder, left: int, right: int) -> int:
    """Multiply stacks of matrices whose leading shapes are equal."""
    *batch, rows, inner = builder.nodes[left].shape
    columns = builder.nodes[right].shape[-1]
    shape = (*batch, rows, columns)
    check_size(shape)
    if 0 in (*shape, inner):
        return builder.constant(np.zeros(shape))
    steps = rows * inner * columns
    # A large product depends on every element anyway, and runs faster whole.
    if batch or (steps > ALWAYS_SCALAR**2 and rows * columns > 1) or not keeps_apart(builder, (left, right), steps):
        return builder.compute("matmul", (left, right))

    def dot(row: list[int], column: list[int]) -> int:
        products = [builder.elementwise("multiply", pair) for pair in zip(row, column, strict=True)]
        return fold(lambda total, product: builder.elementwise("add", (total, product)), products)

    left_rows, right_columns = elements(builder, left).tolist(), elements(builder, right).T.tolist()
    return stack(builder, [dot(row, column) for row in left_rows for column in right_columns], shape)


def as_traced(builder: Builder, node: Node, operands: tuple[int, ...]) -> int | None:
    """A rewriting rule that builds each array operation as the tracer would, on scalars where that is useful."""
    if OPS[node.op].elementwise:
        return elementwise(builder, node.op, operands)
    if node.op in REPEATS:
        return along_last_axis(builder, node.op, *operands)
    if node.op == "concat":
        return assemble(builder, operands, positions(node.shape))
    return matmul(builder, *operands) if node.op == "matmul" else None
